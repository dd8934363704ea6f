"""What the data terms share whose noise differs from pixel to pixel."""

from torch import Tensor

from pnpd_torch.operators.masked_blur import MaskedBlur
from pnpd_torch.operators.periodic_blur import Blur


class NoisyBlur(Blur):
    """The frame, the mask and the clipping of `sensor`, whose misfit a subclass weighs."""

    def __init__(self, sensor: MaskedBlur) -> None:
        self.sensor, self.filters = sensor, sensor.filters
        self.start, self.window = sensor.start, sensor.window

    def enlarge(self, image: Tensor) -> Tensor:
        return self.sensor.enlarge(image)
