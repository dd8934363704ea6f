"""`tv_forward` for the commonest cases, with all the work on a row in one loop.

They are isotropic TV of a grey or a coupled colour picture and of a grey volume, without bounds and
with one λ. Level k + 1 follows one row behind level k, and overwrites the dual where it lies. So a
level keeps just one row of its own, the last of uᵏ.

The arrays are those of `tv_forward`. In a first phase each worker copies the rows of the dual
beside its share, which its neighbours will overwrite. It then works on those copies.
"""

from functools import reduce
from operator import add
from typing import Any, NamedTuple

from pnpd_torch.kernels.compilation import Kernel, routine
from pnpd_torch.kernels.lanes import Index, Lanes, Memory, native

CASES = ((1, 2), (3, 2), (1, 3))
"""The channels and the axes."""

# Every open frame is a multiple of this.
_NARROW = 8
# So many pixels ahead are fetched, as the processor follows too few streams by itself.
_AHEAD = 128

# Besides uᵏ of a row: find vᵏ⁺¹ of the row above, and add uᵏ to the mean. The last level only sums.
_ASCEND, _SUM, _FIRST_ROW = 1, 2, 4
_WORKS = _ASCEND, _ASCEND | _SUM, _SUM, _SUM | _FIRST_ROW


class _Line(NamedTuple):
    """Pixels along the last axis. The lists have an entry for each channel or component."""

    point: list[Memory]
    dual: list[Memory]
    above: list[Memory]
    primal: list[Memory]
    summed: list[Memory]
    mean: list[Memory]
    current: list[Memory]
    reach: Memory
    """The weight of the last axis between a pixel and the one before it."""
    behind: Index
    ahead: Index
    """How far the neighbours along the middle axis of a volume lie."""


class _Numbers(NamedTuple):
    """Those after `share` are α or σ times an axis's weight, or zero where no neighbour lies."""

    alpha: Lanes
    sigma: Lanes
    lam: Lanes
    share: Lanes
    down: Lanes
    up: Lanes
    sigma_down: Lanes
    middle: Lanes
    middle_behind: Lanes
    sigma_middle: Lanes
    right: Lanes


def _numbers(
    axes: int, own: tuple[Lanes, ...], weights: Memory, has_above: Index, has_below: Index
) -> _Numbers:
    alpha, sigma, lam, share = own
    down, middle, right = map(weights.narrowed(1).load, (0, 1, axes - 1))
    up, below = down * has_above.real(down), down * has_below.real(down)
    vertical = alpha * down, alpha * up, sigma * below
    across = alpha * middle, alpha * middle, sigma * middle, alpha * right
    return _Numbers(alpha, sigma, lam, share, *vertical, *across)


def _pixels(line: _Line, x: Index, lanes: int, numbers: _Numbers, work: int) -> Lanes:
    """uᵏ here, and that `work`. Returns (mean − current)²."""
    ascends, sums = work & _ASCEND, work & _SUM
    alpha, sigma, lam, share, *factors = (each.spread(lanes) for each in numbers)
    down, up, sigma_down, middle, middle_behind, sigma_middle, right = factors
    axes = len(line.dual) // len(line.point)

    def at(memory: Memory, shift: Index | int = 0) -> Lanes:
        return memory.narrowed(lanes).load(x + shift)

    def put(memory: Memory, values: Lanes) -> None:
        memory.narrowed(lanes).store(x, values)

    for memory in (*line.point, *line.dual, *line.mean * bool(sums), *line.current * (not ascends)):
        memory.prefetch(x + _AHEAD)
    left, sigma_right = alpha * at(line.reach), sigma * at(line.reach, 1)
    primals, means, ascended = [], [], []
    for channel, point in enumerate(line.point):
        v, above = (each[channel * axes :][:axes] for each in (line.dual, line.above))
        u = (
            at(point)
            + down * at(v[0])
            - up * at(above[0])
            + right * at(v[-1])
            - left * at(v[-1], -1)
        )
        if axes == 3:
            u = u + middle * at(v[1]) - middle_behind * at(v[1], line.behind)
        primals.append(u)
        means.append(at(line.summed[channel]) + share * u)
        if ascends:
            old = line.primal[channel]
            slopes = [
                (sigma_down, u),
                (sigma_middle, at(old, line.ahead)),
                (sigma_right, at(old, 1)),
            ]
            for dual, (step, ahead) in zip(above, slopes[:: 4 - axes], strict=True):
                ascended.append(at(dual) + step * (ahead - at(old)))
    gaps = [mean - at(current) for mean, current in zip(means, line.current, strict=True)]
    for memory, values in zip(line.primal, primals, strict=True):
        if work != _SUM:
            put(memory, values)
    for memory, values in zip(line.mean, means, strict=True):
        if sums:
            put(memory, values)
    if ascends:
        squared = reduce(add, (each * each for each in ascended))
        scale = squared.if_above(lam * lam, lam / squared.root(), 1.0)
        for memory, values in zip(line.above, ascended, strict=True):
            put(memory, values * scale)
    return reduce(add, (gap * gap for gap in gaps))


def _along(line: _Line, width: Index, numbers: _Numbers, work: int) -> Lanes:
    """Whole vectors, then narrower ones, then single pixels. Returns ‖mean − current‖²."""
    widest, done, totals = line.reach.lanes, width.constant(0), []
    for lanes in sorted({widest, min(widest, _NARROW), 1}, reverse=True):

        def step(
            turn: Index, sums: list[Lanes], lanes: int = lanes, done: Index = done
        ) -> list[Lanes]:
            squares = _pixels(line, done + turn * lanes, lanes, numbers, work)
            return [sums[0] + squares] if work == _SUM else sums

        turns = (width - done) // lanes
        totals.append(turns.fold([line.reach.narrowed(lanes).zero()], step)[0].total())
        done += turns * lanes
    return reduce(add, totals)


def _lines(
    rows: list[list[Memory]],
    reach: Memory,
    sizes: tuple[Index, ...],
    numbers: _Numbers,
    work: int,
) -> Lanes:
    """The row of a picture, or the plane of a volume. Returns ‖mean − current‖²."""
    lines, width = sizes
    if len(rows[1]) == 2 * len(rows[0]):
        return _along(_Line(*rows, reach, width, width), width, numbers, work)  # type: ignore[call-arg, arg-type]

    def step(y: Index, total: list[Lanes]) -> list[Lanes]:
        has_behind, has_ahead = y.at_most(1), (lines - y - 1).at_most(1)
        own: Any = [[memory + y * width for memory in each] for each in rows]
        line = _Line(*own, reach, has_behind * width * -1, has_ahead * width)  # type: ignore[call-arg]
        weighted = numbers._replace(
            middle_behind=numbers.middle_behind * has_behind.real(numbers.alpha),
            sigma_middle=numbers.sigma_middle * has_ahead.real(numbers.alpha),
        )
        return [total[0] + _along(line, width, weighted, work)]

    return lines.fold([reach.narrowed(1).zero()], step)[0]


@native
def _row_of_a_level(
    case: Index,
    work: Index,
    rows: tuple[tuple[Any, ...], ...],
    reach: Memory,
    sizes: tuple[Index, ...],
    numbers: tuple[Any, ...],
    moved: tuple[Any, ...],
) -> None:
    """Each of the `rows` is an array, a place in it, and the step to its next channel."""
    for number, (channels, axes) in enumerate(CASES):
        counts = channels, channels * axes, channels * axes, *[channels] * 4
        with case.being(number):
            parts = [
                [memory + (place + step * n) for n in range(count)]
                for (memory, place, step), count in zip(rows, counts, strict=True)
            ]
            given = parts, reach, sizes, _numbers(axes, *numbers)
            for kind in _WORKS:
                with work.being(kind):
                    moved[0].narrowed(1).store(moved[1], _lines(*given, kind))


@routine
def _copy_halos(halos: Any, dual: Any, item: int, first: int, stop: int) -> None:
    for component in range(dual.shape[1]):
        for row in range(first, stop):
            target, source = halos[component, row - first], dual[item, component, row]
            for i in range(len(source)):
                target[i] = source[i]


@routine
def _row(dual: Any, halos: Any, item: int, row: int, share: tuple[int, ...], worker: int) -> Any:
    """Where a worker finds a row of the dual, as `_row_of_a_level` takes it."""
    (first, start, stop), (_, components, height, length) = share, dual.shape
    if start <= row < stop:
        return dual, (item * components * height + row) * length, height * length
    side, place = (2 * worker, row - first) if row < start else (2 * worker + 1, row - stop)
    return halos, (side * components * halos.shape[2] + place) * length, halos.shape[2] * length


@Kernel
def tv_plain(turn: int, workers: int, arguments: Any) -> None:
    """Fill `mean`, and `moved` with each row's ‖mean − current‖². With one worker it has one phase.

    `own` has for each worker a row of uᵏ for each level, one of zeros, and a spare one.
    """
    point, dual, current, mean, moved, scalars, weights, reach, halos, own, case = arguments[0]
    items, channels, height, length = point.shape
    inner, width = halos.shape[2] - 1, len(reach) - 1
    worker, lines = turn % workers, length // width
    share, plane, padded = point.dtype.type(1 / inner), height * length, own.shape[3]
    begin, end = items * height * worker // workers, items * height * (worker + 1) // workers
    if workers > 1 and turn < workers:
        start, stop = begin % height, end % height
        _copy_halos(halos[2 * worker], dual, begin // height, max(start - inner - 1, 0), start)
        beyond = min(stop + inner, height) if stop else 0
        _copy_halos(halos[2 * worker + 1], dual, end // height, stop, beyond)
        return

    rows_at = worker * own.shape[1] * channels * padded
    zeros = rows_at + (inner + 1) * channels * padded
    spare = zeros + channels * padded
    for item in range(begin // height, (end + height - 1) // height):
        image = item * scalars.shape[1] // items
        alpha, sigma, lam = scalars[0, image], scalars[1, image], scalars[2, image]
        start, stop = max(begin - item * height, 0), min(end - item * height, height)
        first = max(start - inner - 1, 0)
        for front in range(start - inner, stop + inner):
            for level in range(inner + 1):
                # Each level reaches one row less far beyond the share. The last row's dual is
                # found on a row past the picture.
                row, spread = front - level, inner - level
                lowest = max(start - spread, 0)
                if row < lowest or row >= min(stop + spread, height + 1):
                    continue
                here, over = min(row, height - 1), max(row - 1, 0)
                v = _row(dual, halos, item, here, (first, start, stop), worker)
                above = _row(dual, halos, item, over, (first, start, stop), worker)
                pixels = item * channels * plane + here * length
                is_kept = level > 0 and start <= row < stop
                result = (mean, pixels, plane) if is_kept else (own, spare, padded)
                rows = (
                    (point, pixels, plane),
                    v,
                    above,
                    (own, rows_at + level * channels * padded, padded),
                    result if is_kept and level > 1 else (own, zeros, padded),
                    result,
                    (current, pixels, plane),
                )
                if level == inner:
                    work = _SUM
                elif row == lowest:
                    work = _SUM | _FIRST_ROW
                else:
                    work = _ASCEND | _SUM * is_kept
                numbers = (alpha, sigma, lam, share), weights, row > 0, row < height
                total = own, spare + padded - 1
                _row_of_a_level((case, work, rows, reach, (lines, width), numbers, total))
                if level == inner:
                    moved[item, row] = own[worker, inner + 2, 0, padded - 1]
