"""The kernel of `planar`: passes over a spectrum, in pieces that stay in the cache.

A pass works on groups of rows, on bands of frequencies, or along the depth of a volume. Its flags
say which of the steps below it takes, in their order. A program is (phases, passes) of such flags,
filled up with zeros.

With L lanes to a vector, the spectrum of a plane is (bands, rows, 2L), with the rows filled up to
whole groups. A volume's spectrum is kept with the depth as its last axis but the lanes.
"""

from typing import Any, NamedTuple

from numpy.typing import NDArray

from pnpd_torch.kernels.compilation import Kernel, routine
from pnpd_torch.kernels.fourier import transform, transform_back
from pnpd_torch.kernels.lanes import LINE_BYTES, Complex, Index, Memory, native, shared
from pnpd_torch.kernels.transposition import (
    add_rows,
    join_spectra,
    part_spectra,
    put_rows,
    take_rows,
)

# On groups of rows: from the image or the spectrum, through the sensor, to either.
TAKE, JOIN, SENSE, PART, PUT, ADD = (1 << n for n in range(6))
# On bands, or along the `DEPTH`. There `KEEP` ends with the spectrum.
FORWARD, BLUR, MISFIT, PRECONDITION, CORRECTION, DESCEND, INVERSE = (1 << n for n in range(6, 13))
DEPTH, KEEP = 1 << 13, 1 << 14
# A pass `ON_SEEN` planes skips those of which the sensor has recorded nothing. Along the depth they
# are not written after `MISFIT`, and else taken as zero.
ON_SEEN = 1 << 15

_ON_ROWS = TAKE | JOIN
_GAINS = BLUR | MISFIT | PRECONDITION | CORRECTION | DESCEND

# So many bytes of each plane are fetched together, which the prefetcher can follow.
RUN_BYTES = 1024

UNKNOWN = 2
"""The sensor's code for a pixel that does not count. Otherwise a misfit of its sign does not."""


class Sizes(NamedTuple):
    """They reach the kernel as an array, which is quicker to pass."""

    channels: int
    depth: int
    height: int
    width: int
    group: int
    """2L, which is both the rows in a group and the real numbers in an item of a band."""
    groups: int
    bands: int
    run: int
    """The items in `RUN_BYTES`."""
    plane: int
    """The numbers from one plane's spectrum to the next."""
    is_whole: int
    """Whether a worker takes whole planes through all passes of a phase."""
    is_private: int
    """Whether it then has one spectrum for all of them."""


@shared
def _filter_band(
    band: Memory, transfer: Memory, observed: Memory, numbers: Memory, count: Index, gain: Index
) -> None:
    scale, alpha, constant, linear = map(numbers.repeated, range(4))
    for kind in (BLUR, MISFIT, PRECONDITION, CORRECTION, DESCEND):
        with gain.being(kind):
            for x in count.turns():
                s, h, b = band[x], transfer[x], observed[x]
                inverse = scale / (constant + linear * (h.re * h.re + h.im * h.im))
                if kind in (BLUR, MISFIT):
                    band[x] = (h * s if kind == BLUR else h * s - b) * scale
                elif kind == PRECONDITION:
                    band[x] = s * inverse
                elif kind == CORRECTION:
                    band[x] = h.conj() * s * -(alpha * inverse)
                else:
                    band[x] = s * scale - h.conj() * (h * s - b) * (alpha * inverse)


def _filter(flags: Index, band: Memory, spectra: tuple[Any, ...], plan: tuple[Memory, ...]) -> None:
    with flags.having(FORWARD):
        transform(band, *plan)
    _filter_band(band, *spectra, flags & _GAINS)
    with flags.having(INVERSE):
        transform_back(band, *plan)


def _ahead(memory: Memory, numbers: int) -> None:
    for offset in range(0, numbers, 8 * LINE_BYTES // memory.zero().bits()):
        memory.prefetch(offset)


@native
def _on_rows(
    flags: Index, piece: Index, starts: tuple[Index, ...], arrays: tuple[Memory, ...], sizes: tuple
) -> None:
    out, image, work, codes, group = map(Memory.__add__, arrays[:5], starts)
    places, *plan = arrays[5:]
    size: Any = Sizes(*sizes)
    item = 2 * group.lanes
    rows, band = (piece * item, size.height, size.width), size.groups * item * item
    work += piece * item * item
    with flags.having(TAKE):
        take_rows(group, image, *rows)
    with flags.having(JOIN):
        for k in size.bands.turns():
            _ahead(work + (k + 1) * band, item * item)
            join_spectra(group, places + k * item, work + k * band)
        transform_back(group, *plan)
    with flags.having(SENSE):
        codes += piece * size.width * item
        for x in (size.width * 2).turns():
            misfit = group.load(x * group.lanes)
            code = codes.converted(x * group.lanes, misfit)
            heeded = (misfit * code).if_above(0.0, 0.0, misfit)
            group.store(x * group.lanes, code.if_above(UNKNOWN - 1, 0.0, heeded))
    with flags.having(PART):
        transform(group, *plan)
        for k in size.bands.turns():
            _ahead(work + (k + 1) * band, item * item)
            part_spectra(group, places + k * item, work + k * band)
    with flags.having(PUT):
        put_rows(group, out, *rows)
    with flags.having(ADD):
        add_rows(group, out, image, *rows)


@native
def _on_band(
    flags: Index, piece: Index, starts: tuple[Index, ...], arrays: tuple[Memory, ...], sizes: tuple
) -> None:
    work, transfer, observed, numbers = map(Memory.__add__, arrays[:4], starts)
    size: Any = Sizes(*sizes)
    rows = size.groups * size.group
    band, transfer, observed = (m + piece * rows * size.group for m in (work, transfer, observed))
    _filter(flags, band, (transfer, observed, numbers, size.height), arrays[4:])
    # The spare rows share their lanes with real ones, whose rounding must not grow.
    for spare in (rows - size.height).turns():
        band[size.height + spare] = Complex(band.zero(), band.zero())


@native
def _along_depth(
    flags: Index,
    piece: Index,
    starts: tuple[Index, ...],
    arrays: tuple[Memory, ...],
    sizes: tuple,
    *planes: tuple[Index, Index],
) -> None:
    work, transfer, observed, numbers, columns = map(Memory.__add__, arrays[:5], starts)
    size: Any = Sizes(*sizes)
    (first_read, read), (first_written, written) = planes
    item, first = 2 * work.lanes, piece * size.run
    count = (size.bands * size.groups * item - first).at_most(size.run)
    column, work = size.depth * item, work + first * item
    # One item more, so that the columns do not all fall in one set of the cache.
    stride = column + item
    for z in read.turns():
        plane = work + (first_read + z) * size.plane
        _ahead(plane + size.plane * 2, 8 * RUN_BYTES // work.zero().bits())
        for k in count.turns():
            (columns + k * stride)[first_read + z] = plane[k]
    for k in count.turns():
        own, h, b = columns + k * stride, *(m + (first + k) * column for m in (transfer, observed))
        for z in first_read.turns():
            own[z] = Complex(own.zero(), own.zero())
        for z in (size.depth - first_read - read).turns():
            own[first_read + read + z] = Complex(own.zero(), own.zero())
        _filter(flags, own, (h, b, numbers, size.depth), arrays[5:])
        with flags.having(KEEP):
            for z in size.depth.turns():
                b[z] = own[z]
    for z in written.turns():
        plane = work + (first_written + z) * size.plane
        for k in count.turns():
            plane[k] = (columns + k * stride)[first_written + z]


@routine
def _read(s: NDArray) -> Sizes:
    return Sizes(s[0], s[1], s[2], s[3], s[4], s[5], s[6], s[7], s[8], s[9], s[10])


@routine
def _start(array: NDArray, n: int, channel: int) -> int:
    """Where an image's channel begins in an array of (1|B, 1|C, …)."""
    images, channels, length = array.shape
    return (min(n, images - 1) * channels + min(channel, channels - 1)) * length


@Kernel
def run_passes(turn: int, workers: int, arguments: Any) -> None:
    """The arrays are flat but `program`, and `transfer` and `codes`, which are (1|B, 1|C, …)."""
    out, image, work, transfer, observed, numbers, codes, seen, program = arguments[0][:9]
    sizes, buffers, places, across, across_roots, down, down_roots = arguments[0][9:16]
    deep, deep_roots = arguments[0][16:]
    of_rows = out, image, work, codes, buffers, places, across, across_roots
    of_bands = work, transfer, observed, numbers, down, down_roots
    of_depth = work, transfer, observed, numbers, buffers, deep, deep_roots
    size = _read(sizes)
    phase, worker = turn // workers, turn % workers
    depth, pixels, opening = size.depth, size.height * size.width, program[phase, 0]
    lowest, planes = (seen[0], seen[1]) if opening & ON_SEEN else (0, depth)
    buffer, rows = worker * (buffers.size // workers), size.groups * size.group

    units, pieces = planes, size.groups if opening & _ON_ROWS else size.bands
    if opening & DEPTH:
        units, pieces = 1, (size.bands * rows + size.run - 1) // size.run
    elif size.is_whole:
        pieces = 1
    tasks = image.size // (depth * pixels) * units * pieces
    for task in range(tasks * worker // workers, tasks * (worker + 1) // workers):
        piece, z, volume = task % pieces, lowest + task // pieces % units, task // (pieces * units)
        n, channel, plane = volume // size.channels, volume % size.channels, volume * depth + z
        h, b = _start(transfer, n, channel), volume * depth * size.plane
        if opening & DEPTH:
            read = (0, depth) if opening & MISFIT else (lowest, planes)
            written = (lowest, planes) if opening & MISFIT else (0, 0 if opening & KEEP else depth)
            _along_depth((opening, piece, (b, h, b, 4 * n, buffer), of_depth, size, read, written))
            continue
        own = (worker if size.is_private else plane) * size.plane
        recorded = _start(codes, n, channel) + z * rows * size.width
        starts = plane * pixels, plane * pixels, own, recorded, buffer
        for index in range(program.shape[1]):
            flags = program[phase, index]
            every = 0 if flags == 0 else size.groups if flags & _ON_ROWS else size.bands
            for each in range(piece, every if size.is_whole else piece + 1):
                if flags & _ON_ROWS:
                    _on_rows((flags, each, starts, of_rows, size))
                else:
                    _on_band((flags, each, (own, h, b, 4 * n), of_bands, size))
