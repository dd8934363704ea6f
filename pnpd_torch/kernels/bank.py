"""The dual step of a bank of 5 × 5 filters and its adjoint, in one pass over the dual.

Each lane holds another pixel of a row. The dual is (plane, row, filter, column), and the planes and
the adjoint are (plane, row, column) with a rim of two pixels. All have rows of one pitch. Those of
the dual begin with a vector of zeros and end with one.
"""

from typing import Any

from pnpd_torch.kernels.compilation import Kernel
from pnpd_torch.kernels.lanes import LINE_BYTES, Index, Lanes, Memory, traced

LANES, SIZE = LINE_BYTES // 4, 5
GROUP = 6  # filters, whose sums fill the registers of AVX2
# A band adds to the first rows of the next, so the even ones go first and the odd ones after.
_BAND, PHASES = 8, 2


@traced
def _ascend(
    planes: Memory, pitch: Index, kernels: Memory, groups: Index, dual: Memory, work: Memory
) -> None:
    """The dual plus the responses, and their squares, go to `work` in turn."""
    for group in groups.turns():
        first = group * GROUP

        def add_row(y: Index, sums: list[Lanes], first: Index = first) -> list[Lanes]:
            for x in range(SIZE):
                pixels, taps = planes.load(y * pitch + x), kernels + first * SIZE**2 + y * SIZE + x
                sums = [s + taps.repeated(n * SIZE**2) * pixels for n, s in enumerate(sums)]
            return sums

        start = [dual.load((first + n) * pitch) for n in range(GROUP)]
        for n, value in enumerate(pitch.constant(SIZE).fold(start, add_row)):
            dual.prefetch((first + n) * pitch + 2 * LANES)
            work.store((first + n) * (2 * LANES), value)
            work.store((first + n) * (2 * LANES) + LANES, value * value)


@traced
def _shrink(
    work: Memory, mixing: Memory, groups: Index, inside: Memory, dual: Memory, pitch: Index
) -> None:
    """`mixing` is (group, filter, filter of the group). `inside` is 0 beyond the row's end."""
    for group in groups.turns():

        def add_group(other: Index, sums: list[Lanes], group: Index = group) -> list[Lanes]:
            squares = work + other * (2 * LANES * GROUP) + LANES
            factors = mixing + (group * groups + other) * GROUP**2
            for k in range(GROUP):
                square = squares.load(2 * LANES * k)
                sums = [s + factors.repeated(k * GROUP + n) * square for n, s in enumerate(sums)]
            return sums

        for n, energy in enumerate(groups.fold([work.zero()] * GROUP, add_group)):
            own = group * GROUP + n
            shrunk = work.load(own * (2 * LANES)) / (energy + 1.0)  # type: ignore[operator]
            dual.store(own * pitch, inside.load(0).if_above(0.0, shrunk, 0.0))


@traced
def _spread(dual: Memory, pitch: Index, kernels: Memory, filters: Index, adjoint: Memory) -> None:
    def add_filter(n: Index, sums: list[Lanes]) -> list[Lanes]:
        for x in range(SIZE):
            values, taps = dual.load(n * pitch + LANES - x), kernels + n * SIZE**2 + x
            sums = [s + taps.repeated(y * SIZE) * values for y, s in enumerate(sums)]
        return sums

    start = [adjoint.load(pitch * y) for y in range(SIZE)]
    for y, total in enumerate(filters.fold(start, add_filter)):
        adjoint.store(pitch * y, total)


@Kernel
def step(turn: int, workers: int, arguments: Any) -> None:
    """For one picture's planes. The filters are filled up to whole groups with zeros."""
    planes, kernels, mixing, inside, dual, adjoint, scratch = arguments[0]
    (count, height, filters, pitch), worker = dual.shape, turn % workers
    pairs, groups, work = (height + 2 * _BAND - 1) // (2 * _BAND), filters // GROUP, scratch[worker]
    for pair in range(count * pairs * worker // workers, count * pairs * (worker + 1) // workers):
        plane, top = pair // pairs, (2 * (pair % pairs) + turn // workers) * _BAND
        for y in range(top, min(top + _BAND, height)):
            source, row, target = planes[plane, y], dual[plane, y, 0], adjoint[plane, y]
            for x in range(0, len(inside), LANES):
                _ascend((source[x:], pitch, kernels, groups, row[x + LANES :], work))
                _shrink((work, mixing, groups, inside[x:], row[x + LANES :], pitch))
            for x in range(0, len(inside) + LANES, LANES):
                _spread((row[x:], pitch, kernels, filters, target[x:]))
