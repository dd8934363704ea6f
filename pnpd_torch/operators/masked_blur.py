"""The data term of the open boundary and of missing pixels."""

import copy

import torch
from torch import Tensor

from pnpd_torch.batches import Scalar
from pnpd_torch.operators import frame
from pnpd_torch.operators.filters import Filters, MakeFilters
from pnpd_torch.operators.periodic_blur import Blur
from pnpd_torch.operators.preconditioner import Preconditioner
from pnpd_torch.operators.sensor import Sensor


class MaskedBlur(Blur):
    """Only part of a periodic frame was observed: not its `margin`, nor any `missing` pixel.

    The residual is zero there, as if the rest of b were that of Aū. P stays that of the whole
    frame.
    """

    rounds = 0
    """Of completing b in each step; see `completing`."""

    def __init__(
        self,
        observed: Tensor,
        psf: Tensor,
        missing: Tensor | None,
        margin: bool,
        filters: MakeFilters = Filters,
    ) -> None:
        shape = observed.shape[2:]
        whole = frame.open_frame(shape, psf.shape[2:]) if margin else tuple(shape)
        filled = observed if missing is None else frame.fill(observed, missing)
        super().__init__(frame.extend(filled, whole), psf, filters)
        self.window = frame.centred_window(shape, whole)
        known = observed.new_ones(shape, dtype=torch.bool) if missing is None else ~missing
        sides = zip(reversed(self.window), reversed(whole), strict=True)
        padding = [width for part, size in sides for width in (part.start, size - part.stop)]
        self.known = torch.nn.functional.pad(known, padding)
        self._is_complete = missing is None
        self.sensor = self._sensor()

    def _sensor(self) -> Sensor:
        return Sensor(self.start, self.known, self.window if self._is_complete else None)

    def enlarge(self, image: Tensor) -> Tensor:
        return frame.extend(image, self.start.shape[2:])

    def apply(self, image: Tensor) -> Tensor:
        return super().apply(image) * self.sensor.weight

    def residual(self, image: Tensor) -> Tensor:
        return self.sensor.misfit(self.filters.blur(image))

    def completing(self, rounds: int) -> "MaskedBlur":
        """With steps that take the rest of b from their own result, in so many `rounds`.

        Taken from Aū, it holds the rim back where it was. Each round costs two FFT pairs.
        """
        other = copy.copy(self)
        other.rounds = rounds
        return other

    def descend(self, image: Tensor, alpha: Scalar, preconditioner: Preconditioner) -> Tensor:
        if not self.rounds:
            return self.filters.descend_sensed(image, self.sensor, alpha, preconditioner)
        blurred = self.filters.blur(image)
        residual = previous = self.sensor.misfit(blurred)
        for _ in range(self.rounds):
            change = self.filters.blur(self.filters.correction(residual, 1.0, preconditioner))
            completed = self.sensor.misfit(blurred + change) - change
            residual, previous = completed.lerp(previous, -0.5), completed  # with inertia
        return self.filters.correct(image, residual, alpha, preconditioner)
