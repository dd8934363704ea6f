"""Functions of float32 in plain arithmetic, so that a loop over them vectorises.

Numba would call the C library for each number. These err by about 2e-7.
"""

import math
from typing import Any

import numpy as np

from pnpd_torch.kernels.compilation import routine

_single = np.float32
ZERO, HALF, ONE, TWO = map(_single, (0, 0.5, 1, 2))
_LN2, _LOG2E, _LEAST_POWER = map(_single, (math.log(2), 1 / math.log(2), -60))
_BITS_OF_ROOT_HALF = int(_single(0.5**0.5).view(np.int32))
_L3, _L5, _L7 = (_single(2 / n) for n in (3, 5, 7))
_E2, _E3, _E4, _E5, _E6 = (_single(1 / math.factorial(n)) for n in range(2, 7))


@routine
def log(x: Any) -> Any:
    """Of a positive number: its exponent, and the series of artanh for the rest."""
    bits = _single(x).view(np.int32)
    exponent = np.int32(bits - _BITS_OF_ROOT_HALF) >> 23
    rest = np.int32(bits - (exponent << 23)).view(_single)
    s = (rest - ONE) / (rest + ONE)
    square = s * s
    series = s * (TWO + square * (_L3 + square * (_L5 + square * _L7)))
    return _single(np.int32(exponent)) * _LN2 + series


@routine
def decay(x: Any) -> Any:
    """exp(−|x|)."""
    powers = max(-abs(x) * _LOG2E, _LEAST_POWER)
    whole = np.floor(powers + HALF)
    r = (powers - whole) * _LN2
    series = ONE + r * (ONE + r * (_E2 + r * (_E3 + r * (_E4 + r * (_E5 + r * _E6)))))
    return series * np.int32((np.int32(whole) + 127) << 23).view(_single)


@routine
def tanh(x: Any) -> Any:
    small = decay(TWO * x)
    return np.copysign((ONE - small) / (ONE + small), x)


@routine
def softplus(x: Any) -> Any:
    return max(x, ZERO) + log(ONE + decay(x))
