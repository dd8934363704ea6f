"""Moving numbers between a picture, the lanes of its rows' FFT, and the bands of its spectrum.

With L lanes to a vector, a group of 2L real rows is taken as L complex ones, one in each lane.
After their FFT, the two half spectra in a lane are told apart by symmetry. They are stored in bands
of L frequencies, one in each lane, which are ready for the FFT along the other axis.
"""

from collections.abc import Callable, Iterator

from pnpd_torch.kernels.lanes import Complex, Index, Lanes, Memory, shared, transposed


def _squares(
    group: Memory, width: Index, top: Index, height: Index, start: Callable[[Index], Index]
) -> Iterator[tuple[Memory, list[Index]]]:
    """Each square of a group: its first vector, and where its rows begin, given each row's `start`.

    The last square overlaps the one before, and the last row stands in for any beyond it.
    """
    lanes = group.lanes
    for side in top.constant(2).turns():
        later = top.constant(1) - side
        rows = [start((top + later * lanes + k).at_most(height - 1)) for k in range(lanes)]
        for square in ((width + (lanes - 1)) // lanes).turns():
            left = (square * lanes).at_most(width - lanes)
            yield group + (left * 2 + later) * lanes, [row + left for row in rows]


@shared
def take_rows(
    group: Memory, image: Memory, width: Index, top: Index, height: Index, *rows: Index
) -> None:
    """`rows` are the image's own width, and the split and the two shifts of `layout.Sizes`."""
    pitch, *shifts = rows
    for vectors, starts in _squares(
        group, width, top, height, lambda y: (y + y.if_below(*shifts)) * pitch
    ):
        for k, column in enumerate(transposed([image.load(start) for start in starts])):
            vectors.store(2 * k * group.lanes, column)


def _rows_of(vectors: Memory, rows: list[Index]) -> Iterator[tuple[Index, Lanes]]:
    """From the bottom up, so that the last row is written after those that it stands in for."""
    columns = [vectors.load(2 * k * vectors.lanes) for k in range(vectors.lanes)]
    return zip(rows[::-1], transposed(columns)[::-1], strict=True)


@shared
def put_rows(group: Memory, out: Memory, top: Index, height: Index, width: Index) -> None:
    for square in _squares(group, width, top, height, width.__mul__):
        for row, values in _rows_of(*square):
            out.store(row, values)


@shared
def add_rows(
    group: Memory, out: Memory, image: Memory, top: Index, height: Index, width: Index
) -> None:
    """`put_rows` of the sum with another image."""
    for square in _squares(group, width, top, height, width.__mul__):
        for row, values in _rows_of(*square):
            out.store(row, values + image.load(row))


def _pairs(group: Memory, places: Memory) -> list[tuple[Memory, ...]]:
    """Where each frequency of a band lies, and its opposite."""
    return [
        tuple(group + places.whole(2 * k + side) * (2 * group.lanes) for side in range(2))
        for k in range(group.lanes)
    ]


@shared
def part_spectra(group: Memory, places: Memory, band: Memory) -> None:
    """The spectra of x and y from that of x + iy. One square at a time fits the registers."""
    lanes, pairs = group.lanes, _pairs(group, places)
    for is_y, is_imaginary in ((0, 0), (1, 1), (0, 1), (1, 0)):
        part = lanes * (is_y != is_imaginary)
        square = []
        for own, opposite in pairs:
            a, b = own.load(part), opposite.load(part)
            square.append((a + b if not is_imaginary else b - a if is_y else a - b) * 0.5)
        for k, values in enumerate(transposed(square), start=is_y * lanes):
            band.store((2 * k + is_imaginary) * lanes, values)


@shared
def join_spectra(group: Memory, places: Memory, band: Memory) -> None:
    lanes, pairs = group.lanes, _pairs(group, places)

    def joined(x: Complex, y: Complex, side: int) -> Complex:
        return (x + y.turned()).conj() if side else x - y.turned()

    for side, is_imaginary in ((1, 0), (0, 0), (1, 1), (0, 1)):
        sums = [joined(band[k], band[lanes + k], side) for k in range(lanes)]
        square = transposed([each.im if is_imaginary else each.re for each in sums])
        for pair, values in zip(pairs, square, strict=True):
            pair[side].store(is_imaginary * lanes, values)
