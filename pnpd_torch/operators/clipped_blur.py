"""The data term of a blur on a sensor that clips."""

from torch import Tensor

from pnpd_torch.batches import Scalar
from pnpd_torch.operators.filters import Filters, MakeFilters
from pnpd_torch.operators.masked_blur import MaskedBlur
from pnpd_torch.operators.sensor import ClippingSensor, Sensor


class ClippedBlur(MaskedBlur):
    """A `MaskedBlur` with a `ClippingSensor`."""

    def __init__(
        self,
        observed: Tensor,
        psf: Tensor,
        missing: Tensor | None,
        margin: bool,
        levels: tuple[Scalar, Scalar],
        filters: MakeFilters = Filters,
    ) -> None:
        self._levels = levels
        super().__init__(observed, psf, missing, margin, filters)

    def _sensor(self) -> Sensor:
        sensor = ClippingSensor(self.start, self.known, self._levels, self.start)
        self.crushed, self.blown = sensor.crushed, sensor.blown
        return sensor
