"""What was recorded: which values count, and which only bound the light."""

import math

from torch import Tensor

from pnpd_torch.batches import Scalar, spread


class Sensor:
    """The data b, of which only the `known` values count. A `window` says that just it is known."""

    def __init__(
        self, observed: Tensor, known: Tensor, window: tuple[slice, ...] | None = None
    ) -> None:
        self.observed, self.known, self.window = observed, known, window
        self.weight = known.to(observed.dtype)  # a product is much faster than a choice

    def misfit(self, predicted: Tensor) -> Tensor:
        """Au − b where it counts, and zero elsewhere."""
        return (predicted - self.observed) * self.weight

    def clipped(self) -> Tensor | None:
        """True where a value is only a bound."""
        return None

    def free_signs(self) -> Tensor | None:
        """1 where a positive misfit does not count, −1 where a negative one does not; as int8."""
        return None


class ClippingSensor(Sensor):
    """A value at or past the black or the white level gives only a bound on Au.

    Its misfit is zero once Au lies beyond it. Leaving such pixels out would lose the bound, and
    with it the white of a page. The levels apply to `recorded`, of which `observed` is a multiple.
    """

    def __init__(
        self, observed: Tensor, known: Tensor, levels: tuple[Scalar, Scalar], recorded: Tensor
    ) -> None:
        super().__init__(observed, known)
        black, white = (spread(level, observed) for level in levels)
        self.crushed = (recorded <= black) & known
        self.blown = (recorded >= white) & known
        free = observed.new_full((), math.inf)
        self._least = -free.where(known & ~self.crushed, 0)
        self._most = free.where(known & ~self.blown, 0)

    def misfit(self, predicted: Tensor) -> Tensor:
        return (predicted - self.observed).clamp(self._least, self._most)

    def clipped(self) -> Tensor:
        return self.crushed | self.blown

    def free_signs(self) -> Tensor:
        return self.blown.char() - self.crushed.char()


def relative_weights(weights: Tensor) -> tuple[Tensor, Tensor]:
    """Each image's largest weight, and the weights over it."""
    largest = weights.flatten(1).amax(dim=1)
    unit = largest.where(largest > 0, 1)
    return unit, weights / spread(unit, weights)
