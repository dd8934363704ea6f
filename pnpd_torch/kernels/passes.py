"""The kernel of `planar`: passes over a spectrum, in pieces that stay in the cache.

A pass works on groups of rows, on bands of frequencies, or along the depth of a volume. Its flags
say which of the steps below it takes, in their order. A program is (phases, passes) of such flags,
filled up with zeros. Passes of one phase may depend on each other only piece by piece, unless
workers take whole planes.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

from pnpd_torch.kernels.compilation import Kernel
from pnpd_torch.kernels.fourier import transform, transform_back
from pnpd_torch.kernels.lanes import LINE_BYTES, Complex, Index, Lanes, Memory, native, shared
from pnpd_torch.kernels.layout import RUN, Shared, Sizes
from pnpd_torch.kernels.transposition import (
    add_rows,
    join_spectra,
    part_spectra,
    put_rows,
    take_rows,
)

# A pass is on the whole frame, or on the strip of its left and right or its upper and lower edge.
SIDES, ENDS = 1, 2
# On groups of rows: from the image or the spectrum, through the sensor, to either.
TAKE, JOIN, SENSE, PART, PUT, ADD = (1 << n for n in range(2, 8))
# On bands, or along the `DEPTH`. `KEEP` stores the spectrum as the observed one.
FORWARD, KEEP, BLUR, MISFIT, PRECONDITION, CORRECTION, DESCEND, INVERSE, DEPTH = (
    1 << n for n in range(8, 17)
)
# A pass `ON_SEEN` planes skips those of which the sensor has recorded nothing. Along the depth they
# are not written after `MISFIT`, and else taken as zero.
ON_SEEN = 1 << 17
# Add what the strips hold on the way there and on the way back, as `margins` explains.
WITH_STRIPS = 1 << 18
# The image is a PSF, and black in a span of groups. Their spectra are just `_BLANK`.
SPARSE, _BLANK = 1 << 19, 1 << 20

_ON_ROWS = TAKE | JOIN | _BLANK
_GAINS = BLUR | MISFIT | PRECONDITION | CORRECTION | DESCEND

UNKNOWN = 2
"""The sensor's code for a pixel that does not count. Otherwise a misfit of its sign does not."""

NUMBERS = 4
"""For each image and each of its three parts: the FFT's scale, α, c₀ and c₁."""


class _Arrays(NamedTuple):
    """Each from where it concerns one plane, or one volume for a pass along the depth."""

    out: Memory
    image: Memory
    work: Memory
    transfer: Memory
    observed: Memory
    numbers: Memory
    codes: Memory
    buffer: Memory
    table: Memory
    roots: Memory

    def shared(self) -> Shared:
        return Shared(*map(self.table.whole, range(len(Shared._fields))))

    def sizes(self, part: Index | int) -> Sizes:
        own = self.table + len(Shared._fields) + part * len(Sizes._fields)
        return Sizes(*map(own.whole, range(len(Sizes._fields))))

    def strip_factor(self, is_back: bool) -> Lanes:
        _, alpha, c0, c1 = map(self.numbers.repeated, range(NUMBERS))
        return (alpha - c1 if is_back else c1) / c0


@shared
def _filter_band(
    band: Memory, transfer: Memory, observed: Memory, numbers: Memory, count: Index, gain: Index
) -> None:
    scale, alpha, constant, linear = map(numbers.repeated, range(NUMBERS))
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


def _filter(flags: Index, spectra: tuple[Memory, ...], count: Index, *plan: Memory) -> None:
    band, _, observed, _ = spectra
    with flags.having(FORWARD):
        transform(band, *plan)
    with flags.having(KEEP):
        for x in count.turns():
            observed[x] = band[x]
    _filter_band(*spectra, count, flags & _GAINS)
    with flags.having(INVERSE):
        transform_back(band, *plan)


@shared
def _clear_outside(items: Memory, first: Index, count: Index, length: Index) -> None:
    for start, stop in ((0, first), (first + count, length)):
        for x in (stop - start).turns():
            items[x + start] = Complex(items.zero(), items.zero())


def _fetch(memory: Memory, items: int) -> None:
    for offset in range(0, items * 2 * memory.lanes, 8 * LINE_BYTES // memory.zero().bits()):
        memory.prefetch(offset)


def _add_strip(items: Memory, strip: Memory, factor: Lanes, length: Index, *axis: Index) -> None:
    split, early, late = axis
    for x in length.turns():
        place = x + x.if_below(split, early, late)
        items[place] = items[place] + strip[x] * factor


def _on_rows(flags: Index, piece: Index, arrays: _Arrays) -> None:
    frame, size, sides = arrays.sizes(0), arrays.sizes(flags & (SIDES | ENDS)), arrays.sizes(SIDES)
    item, table = 2 * arrays.work.lanes, arrays.table
    strip = arrays.work + arrays.shared().sides + piece * (sides.width + 1) * item
    group = (flags & SIDES).if_below(1, arrays.buffer, strip)
    plan, top = (table + size.across, arrays.roots + size.across_roots), piece * item

    def bands() -> Iterator[tuple[Memory, Memory]]:
        stride = size.groups * item * item
        for k in size.bands.turns():
            band = arrays.work + (size.start + top * item + k * stride)
            _fetch(band + stride, item)
            yield table + (size.places + k * item), band

    def add_sides(is_back: bool) -> None:
        with flags.having(WITH_STRIPS):
            axis = sides.column_split, sides.early_columns, sides.late_columns
            _add_strip(group, strip, arrays.strip_factor(is_back), sides.width, *axis)

    with flags.having(TAKE):
        rows = top, size.height, frame.width, size.row_split, size.early_rows, size.late_rows
        split = size.column_split
        take_rows(group, arrays.image + size.early_columns, split, *rows)
        late = arrays.image + (split + size.late_columns)
        take_rows(group + split * item, late, size.width - split, *rows)
        add_sides(is_back=False)
    with flags.having(JOIN):
        for places, band in bands():
            join_spectra(group, places, band)
        transform_back(group, *plan)
        add_sides(is_back=True)
    with flags.having(SENSE):
        codes = arrays.codes + top * size.width
        for x in (size.width * 2).turns():
            misfit = group.load(x * group.lanes)
            code = codes.converted(x * group.lanes, misfit)
            heeded = (misfit * code).if_above(0.0, 0.0, misfit)
            group.store(x * group.lanes, code.if_above(UNKNOWN - 1, 0.0, heeded))
    with flags.having(PART):
        transform(group, *plan)
        for places, band in bands():
            part_spectra(group, places, band)
    with flags.having(_BLANK):
        for _, band in bands():
            _clear_outside(band, top.constant(0), top.constant(0), top.constant(item))
    with flags.having(PUT):
        put_rows(group, arrays.out, top, size.height, size.width)
    with flags.having(ADD):
        add_rows(group, arrays.out, arrays.image, top, size.height, size.width)


def _on_band(flags: Index, piece: Index, arrays: _Arrays) -> None:
    part, item = flags & (SIDES | ENDS), 2 * arrays.work.lanes
    size, ends, numbers = arrays.sizes(part), arrays.sizes(ENDS), arrays.numbers
    start, strip = (each.start + piece * each.groups * item * item for each in (size, ends))
    band, *spectra = (each + start for each in (arrays.work, arrays.transfer, arrays.observed))

    def add_ends(factor: Lanes) -> None:
        with flags.having(WITH_STRIPS):
            axis = ends.row_split, ends.early_rows, ends.late_rows
            _add_strip(band, arrays.work + strip, factor, ends.height, *axis)

    add_ends(arrays.strip_factor(is_back=False))
    plan = arrays.table + size.down, arrays.roots + size.down_roots
    _filter(flags, (band, *spectra, numbers + part * NUMBERS), size.height, *plan)
    # By now the band is also divided by the width.
    add_ends(arrays.strip_factor(is_back=True) / size.width.real(band.zero()))
    with flags.having(SENSE):
        _clear_outside(band, arrays.shared().first_unseen, arrays.shared().unseen, size.height)
    # The spare rows share their lanes with real ones, whose rounding must not grow.
    _clear_outside(band, part.constant(0), size.height, size.groups * item)


def _along_depth(flags: Index, piece: Index, arrays: _Arrays, seen: tuple[Index, Index]) -> None:
    frame, size, item = arrays.shared(), arrays.sizes(0), 2 * arrays.work.lanes
    depth, first, is_late = frame.depth, piece * RUN, flags & MISFIT
    count, work = (size.bands * size.groups * item - first).at_most(RUN), arrays.work + first * item
    pairs = list(zip(seen, (depth.constant(0), depth), strict=True))
    first_read, read = (is_late.if_below(1, some, every) for some, every in pairs)
    first_written, written = (is_late.if_below(1, every, some) for some, every in pairs)

    def column(k: Index) -> Memory:
        """One item longer, so that the columns do not all fall in one set of the cache."""
        return arrays.buffer + k * (depth + 1) * item

    for z in read.turns():
        plane = work + (first_read + z) * frame.plane
        _fetch(plane + frame.plane * 2, RUN)
        for k in count.turns():
            column(k)[first_read + z] = plane[k]
    for k in count.turns():
        _clear_outside(column(k), first_read, read, depth)
        spectra = (each + (first + k) * depth * item for each in (arrays.transfer, arrays.observed))
        plan = arrays.table + frame.deep, arrays.roots + frame.deep_roots
        _filter(flags, (column(k), *spectra, arrays.numbers), depth, *plan)
    with flags.having(INVERSE):
        for z in written.turns():
            plane = work + (first_written + z) * frame.plane
            for k in count.turns():
                plane[k] = column(k)[first_written + z]


def _share(tasks: Index, worker: Index, workers: Index) -> tuple[Index, Index]:
    """The first of a worker's tasks, and their number."""
    first = tasks * worker // workers
    return first, tasks * (worker + 1) // workers - first


def _start(shape: tuple[Index, ...], n: Index, channel: Index) -> Index:
    """Where an image's channel begins in an array of (1|B, 1|C, length)."""
    images, channels, length = shape
    return (n.at_most(images - 1) * channels + channel.at_most(channels - 1)) * length


@native
def _phase(
    worker: Index,
    workers: Index,
    given: tuple[Memory, ...],
    program: tuple[Memory, Index, Index],
    counts: tuple[Index, ...],
    shapes: tuple[tuple[Index, ...], ...],
) -> None:
    arrays, (batch, buffer, first_spanned, spanned) = _Arrays(*given), counts
    frame, whole, item = arrays.shared(), arrays.sizes(0), 2 * arrays.work.lanes
    passes, zero = program[0] + program[1] * program[2], worker.constant(0)
    opening, volumes = passes.whole(0), batch * frame.channels
    lowest = (opening & ON_SEEN).if_below(1, zero, first_spanned)
    planes = (opening & ON_SEEN).if_below(1, frame.depth, spanned)

    def at(volume: Index, z: Index) -> _Arrays:
        n, channel, plane = volume // frame.channels, volume % frame.channels, volume * frame.depth
        pixels = (plane + z) * whole.height * whole.width
        starts = (
            pixels,
            pixels,
            frame.is_private.if_below(1, plane + z, worker) * frame.plane,
            _start(shapes[0], n, channel),
            plane * frame.plane,
            n * (3 * NUMBERS),
            _start(shapes[1], n, channel) + z * whole.groups * item * whole.width,
            worker * buffer,
        )
        return _Arrays(*map(Memory.__add__, arrays, (*starts, zero, zero)))

    with opening.having(DEPTH):
        runs = (whole.bands * whole.groups * item + (RUN - 1)) // RUN
        first, count = _share(volumes * runs, worker, workers)
        for task in count.turns():
            volume = at((first + task) // runs, zero)
            _along_depth(opening, (first + task) % runs, volume, (lowest, planes))
    with (opening & DEPTH).being(0):
        first_plane, own_planes = _share(volumes * planes, worker, workers)
        for turn in frame.is_whole.if_below(1, 1, own_planes).turns():
            for index in program[2].turns():
                flags = passes.whole(index)
                size = arrays.sizes(flags & (SIDES | ENDS))
                pieces = flags.if_below(
                    1, 0, (flags & _ON_ROWS).if_below(1, size.bands, size.groups)
                )
                shares = _share(volumes * planes * pieces, worker, workers)
                first, count = (
                    frame.is_whole.if_below(1, *choices)
                    for choices in zip(shares, ((first_plane + turn) * pieces, pieces), strict=True)
                )
                for task in count.turns():
                    plane, piece = (first + task) // pieces, (first + task) % pieces
                    own = at(plane // planes, lowest + plane % planes)
                    with (flags & _ON_ROWS).at_most(1).being(1):
                        black = piece.if_below(
                            first_spanned + spanned, piece.if_below(first_spanned, 0, SPARSE), 0
                        )
                        _on_rows((flags & black).if_below(1, flags, _BLANK), piece, own)
                    with (flags & _ON_ROWS).being(0):
                        _on_band(flags, piece, own)


@Kernel
def run_passes(turn: int, workers: int, arguments: Any) -> None:
    """All is flat but `numbers`, `program`, and the `transfer` and `codes` of (1|B, 1|C, …).

    The span is of the planes for `ON_SEEN`, or of the groups for `SPARSE`.
    """
    arrays, (program, first_spanned, spanned) = arguments[0][:10], arguments[0][10:]
    _, _, _, transfer, _, numbers, codes, buffers, _, _ = arrays
    counts = len(numbers), len(buffers) // workers, first_spanned, spanned
    passes = program, turn // workers, program.shape[1]
    _phase((turn % workers, workers, arrays, passes, counts, (transfer.shape, codes.shape)))
