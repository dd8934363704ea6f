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
from pnpd_torch.kernels.lanes import Complex, Index, Memory, traced
from pnpd_torch.kernels.rows import Array

_RADICES = (8, 4, 2, 3, 5, 7)


@lru_cache(maxsize=64)
def radices(size: int) -> tuple[int, ...]:
    """The factors of a length, or none if it has a prime factor above 7."""
    found = []
    for radix in _RADICES:
        while size % radix == 0:
            found.append(radix)
            size //= radix
    return tuple(found) if size == 1 else ()


def places(size: int) -> NDArray:
    """Where `forward` puts each frequency."""
    return np.arange(size).reshape(radices(size)).T.ravel()


def plan(size: int, dtype: np.dtype) -> tuple[NDArray, NDArray]:
    """The radices, and the real and imaginary part of each root of unity."""
    roots = np.exp(-2j * np.pi * np.arange(size) / size)
    return np.array(radices(size), np.intp), roots.view(np.float64).astype(dtype)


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


def _butterfly(
    data: Memory, roots: Memory, radix: Index, first: Index, stride: Index, turn: Index, back: bool
) -> None:
    def twiddled(values: list[Complex]) -> list[Complex]:
        offsets = [turn * (2 * q) for q in range(1, len(values))]
        factors = [Complex(roots.repeated(each), roots.repeated(each + 1)) for each in offsets]
        return [values[0], *map(Complex.__mul__, values[1:], factors)]

    for size in _RADICES:
        with radix.being(size):
            where = [first + stride * q for q in range(size)]
            x = [data[each] for each in where]
            if back:  # swapping real and imaginary parts turns a DFT into its inverse
                y = [each.swapped() for each in _dft(twiddled([each.swapped() for each in x]))]
            else:
                y = twiddled(_dft(x))
            for each, value in zip(where, y, strict=True):
                data[each] = value


_forward_butterfly = traced(lambda *arguments: _butterfly(*arguments, back=False))  # type: ignore[misc]
_inverse_butterfly = traced(lambda *arguments: _butterfly(*arguments, back=True))  # type: ignore[misc]


@routine
def forward(data: Array, factors: NDArray, roots: Array) -> None:
    span, groups = roots.size // 2, 1
    for radix in factors:
        stride = span // radix
        for group in range(groups):
            for j in range(stride):
                _forward_butterfly((data, roots, radix, group * span + j, stride, j * groups))
        span, groups = stride, groups * radix


@routine
def inverse(data: Array, factors: NDArray, roots: Array) -> None:
    """Without the division by the length."""
    stride, groups = 1, roots.size // 2
    for stage in range(len(factors) - 1, -1, -1):
        radix = factors[stage]
        span, groups = stride * radix, groups // radix
        for group in range(groups):
            for j in range(stride):
                _inverse_butterfly((data, roots, radix, group * span + j, stride, j * groups))
        stride = span
