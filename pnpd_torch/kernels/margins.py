"""The step of the open boundary in one filter of the frame, and two on strips along its edges.

Let D(u) = u − αP⁻¹Aᵀ(Au − b) be the periodic step, E keep just the margin, and z = AᵀE(Au − b).
The open step is D(u) + αP⁻¹z. With P = c₀ + c₁AᵀA, that is

    D(u + (c₁/c₀)·z) + ((α − c₁)/c₀)·z.

z is zero farther than a PSF from the margin, and depends only on u that near it. So it is found on
two narrow periodic frames. The end strip has the margin's rows. Its mask is the same along each of
them, so it stays transformed along that axis. The side strip has the rest of the margin.
"""

from collections.abc import Sequence
from functools import lru_cache
from itertools import count

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from pnpd_torch.batches import Scalar
from pnpd_torch.kernels import fourier
from pnpd_torch.kernels.lanes import LINE_BYTES
from pnpd_torch.kernels.layout import Strip
from pnpd_torch.kernels.passes import (
    CORRECTION,
    DESCEND,
    ENDS,
    FORWARD,
    INVERSE,
    JOIN,
    MISFIT,
    NUMBERS,
    PART,
    PUT,
    SENSE,
    SIDES,
    TAKE,
    UNKNOWN,
    WITH_STRIPS,
)
from pnpd_torch.kernels.planar import Codes, Passes, grouped

# Two filters of the whole frame are as fast as strips that add up to this share of it.
_LARGEST_SHARE = 0.5
# Either side of the frame's edge holds at least one square of vectors.
_LEAST_SIDE = LINE_BYTES // 4

_FILTER = FORWARD | INVERSE
_STEP = (
    (SIDES | TAKE | PART, ENDS | TAKE | PART),
    (SIDES | _FILTER | MISFIT, ENDS | _FILTER | MISFIT | SENSE),
    (SIDES | JOIN | SENSE | PART,),
    (SIDES | _FILTER | CORRECTION, ENDS | _FILTER | CORRECTION),
    (SIDES | JOIN, TAKE | WITH_STRIPS | PART),
    (_FILTER | DESCEND | WITH_STRIPS,),
    (JOIN | WITH_STRIPS | PUT,),
)


@lru_cache(maxsize=32)
def _strip(whole: int, first: int, stop: int, extent: int) -> Strip:
    """For the window from `first` to `stop`, and a PSF of this `extent`."""
    before = max(whole - stop + (extent - 1) // 2, _LEAST_SIDE)
    after = max(first + extent // 2, _LEAST_SIDE)
    size = next(size for size in count(before + after) if size % 2 == 0 and fourier.radices(size))
    return Strip(size, whole - before, range(stop - whole + before, before + first))


def strips_for(
    shape: Sequence[int], window: Sequence[slice], extents: Sequence[int]
) -> tuple[Strip, Strip] | None:
    """For a 2D frame of which just the `window` was observed, if they are worth it."""
    ends, sides = (
        _strip(whole, part.start, part.stop, extent)
        for whole, part, extent in zip(shape, window, extents, strict=True)
    )
    return (ends, sides) if ends.size / shape[0] + sides.size / shape[1] < _LARGEST_SHARE else None


class Margins(Passes):
    """For one `observed` batch on the whole frame, which `Planar` serves."""

    def __init__(self, psf: Tensor, observed: Tensor, strips: tuple[Strip, Strip]) -> None:
        super().__init__(psf, observed.shape, strips)
        (ends, sides), height = strips, observed.shape[2]
        # A correction with these numbers is Aᵀ. The ends are transformed back along one axis only.
        own = [1 / (height * sides.size), -1, 1, 0], [1 / ends.size, -1, 1, 0]
        self._numbers[:, NUMBERS:] = np.ravel(own)
        codes = np.full((1, 1, height, sides.size), UNKNOWN, np.int8)
        rows = slice(ends.start + ends.margin.stop - height, ends.start + ends.margin.start)
        codes[..., rows, sides.margin.start : sides.margin.stop] = 0
        self._codes = Codes(grouped(codes, self._layout.parts[SIDES], self._layout.item))
        self._observed: NDArray = self.spectrum(observed)

    def descend(self, image: Tensor, *alpha_c0_c1: Scalar) -> Tensor:
        return self._run(_STEP, image, self._observed, alpha_c0_c1, self._codes)
