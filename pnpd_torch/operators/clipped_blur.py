"""The data term of a sensor that clips."""

import math

from torch import Tensor

from pnpd_torch.batches import Scalar, spread
from pnpd_torch.operators.filters import Filters, MakeFilters
from pnpd_torch.operators.masked_blur import MaskedBlur


class ClippedBlur(MaskedBlur):
    """A pixel at or past the black or the white level gives only a bound on Au.

    Its residual is zero once Au lies beyond it. Leaving such pixels out would lose the bound, and
    with it the white of a page.
    """

    def __init__(
        self,
        observed: Tensor,
        psf: Tensor,
        missing: Tensor | None,
        margin: bool,
        levels: tuple[Scalar, Scalar],
        filters: MakeFilters = Filters,
    ) -> None:
        super().__init__(observed, psf, missing, margin, filters)
        black, white = (spread(level, self.start) for level in levels)
        self.crushed = (self.start <= black) & self.known
        self.blown = (self.start >= white) & self.known
        free = self.start.new_full((), math.inf)
        self._least = -free.where(self.known & ~self.crushed, 0)
        self._most = free.where(self.known & ~self.blown, 0)

    def misfit(self, blurred: Tensor) -> Tensor:
        return (blurred - self.start).clamp(self._least, self._most)
