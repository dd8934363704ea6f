"""The FFT of many sequences at once, one in each lane of a vector.

It works in place and leaves the frequencies in the order of `places`. The inverse takes them in
that order, so a filter never has to sort them.
"""

import math
from functools import lru_cache, reduce
from operator import add

import numpy as np
from numpy.typing import NDArray

from pnpd_torch.kernels.compilation import routine
from pnpd_torch.kernels.lanes import Complex, Memory, native, shared
from pnpd_torch.kernels.rows import Array

_RADICES = (2, 3, 4, 5, 6, 7, 8)


@lru_cache(maxsize=256)
def radices(size: int) -> tuple[int, ...]:
    """The fewest and most even factors of a length, or none if it has a prime factor above 7.

    The largest comes last, where it needs no twiddle factors.
    """
    if size in _RADICES:
        return (size,)
    rests = {radix: radices(size // radix) for radix in _RADICES if size % radix == 0}
    choices = [tuple(sorted((radix, *rest))) for radix, rest in rests.items() if rest]
    return min(choices, key=lambda each: (len(each), sum(each)), default=())


def places(size: int) -> NDArray:
    """Where `forward` puts each frequency."""
    return np.arange(size).reshape(radices(size)).T.ravel()


def plan(size: int, dtype: np.dtype) -> tuple[NDArray, NDArray]:
    """The stages, and `size` twiddle factors with their real and imaginary parts side by side.

    The first holds the number of stages, and of each its radix, stride, groups and first factor.
    """
    stages, twiddles, used, span = [len(radices(size))], np.ones(size, complex), 0, size
    for radix in radices(size):
        stride = span // radix
        turns = np.outer(np.arange(stride), np.arange(1, radix)).ravel() / span
        twiddles[used : used + len(turns)] = np.exp(-2j * np.pi * turns)
        stages += [radix, stride, size // span, used]
        used, span = used + len(turns), stride
    return np.array(stages, np.intp), twiddles.view(np.float64).astype(dtype)


def _rotated(value: Complex, turns: float) -> Complex:
    """Times exp(−2πi·turns)."""
    if turns in (0, 0.25):
        return value.turned() if turns else value
    return value * math.cos(math.tau * turns) + value.turned() * math.sin(math.tau * turns)


def _dft(x: list[Complex]) -> list[Complex]:
    size, half = len(x), len(x) // 2
    if size % 2 == 0:
        even, odd = _dft(x[::2]), [_rotated(y, k / size) for k, y in enumerate(_dft(x[1::2]))]
        return [*map(Complex.__add__, even, odd), *map(Complex.__sub__, even, odd)]
    # Opposite terms share their cosine, and their sine but for its sign.
    pairs = [(n, x[n] + x[-n], x[n] - x[-n]) for n in range(1, half + 1)]
    result = [reduce(add, (total for _, total, _ in pairs), x[0])] * size
    for k in range(1, half + 1):
        angle = math.tau * k / size
        cosines = reduce(add, (total * math.cos(n * angle) for n, total, _ in pairs), x[0])
        sines = reduce(add, (gap * math.sin(n * angle) for n, _, gap in pairs)).turned()
        result[k], result[-k] = cosines + sines, cosines - sines
    return result


def _twiddled(values: list[Complex], roots: Memory) -> list[Complex]:
    factors = [Complex(*map(roots.repeated, (2 * q, 2 * q + 1))) for q in range(len(values) - 1)]
    return [values[0], *map(Complex.__mul__, values[1:], factors)]


def _stage(data: Memory, stage: Memory, roots: Memory, back: bool) -> None:
    radix, stride, groups, first = map(stage.whole, range(4))
    item = 2 * data.lanes
    for size in _RADICES:
        with radix.being(size):
            for group in groups.turns():
                for j in stride.turns():
                    start = data + (group * stride * size + j) * item
                    own = roots + (first + j * (size - 1)) * 2
                    x = [start[stride * q] for q in range(size)]
                    if back:  # swapping real and imaginary parts turns a DFT into its inverse
                        y = _dft(_twiddled([each.swapped() for each in x], own))
                    else:
                        y = _twiddled(_dft(x), own)
                    for q, value in enumerate(y):
                        start[stride * q] = value.swapped() if back else value


@shared
def _last_stage(real: Memory, imaginary: Memory, stage: Memory) -> None:
    item = 2 * real.lanes
    for size in _RADICES:
        with stage.whole(0).being(size):
            for group in stage.whole(2).turns():
                re, im = (each + group * (size * item) for each in (real, imaginary))
                x = [Complex(re.load(q * item), im.load(q * item)) for q in range(size)]
                for q, value in enumerate(_dft(x)):
                    re.store(q * item, value.re)
                    im.store(q * item, value.im)


@shared
def transform(data: Memory, stages: Memory, roots: Memory) -> None:
    """`forward`, for traced code."""
    last = stages.whole(0) - 1
    for n in last.turns():
        _stage(data, stages + (n * 4 + 1), roots, back=False)
    _last_stage(data, data + data.lanes, stages + (last * 4 + 1))


@shared
def transform_back(data: Memory, stages: Memory, roots: Memory) -> None:
    """`inverse`, for traced code."""
    last = stages.whole(0) - 1
    _last_stage(data + data.lanes, data, stages + (last * 4 + 1))
    for n in last.turns():
        _stage(data, stages + ((last - n) * 4 - 3), roots, back=True)


_forward, _inverse = native(transform), native(transform_back)


@routine
def forward(data: Array, stages: NDArray, roots: Array) -> None:
    _forward((data, stages, roots))


@routine
def inverse(data: Array, stages: NDArray, roots: Array) -> None:
    """Without the division by the length."""
    _inverse((data, stages, roots))
