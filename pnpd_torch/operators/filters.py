"""A and P of a periodic convolution, which are diagonal in the Fourier basis."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from pnpd_torch.batches import Scalar, spread
from pnpd_torch.operators.convolution import to_image, to_spectrum, transfer_function
from pnpd_torch.operators.preconditioner import Preconditioner
from pnpd_torch.operators.sensor import Sensor


def squared_modulus(spectrum: Tensor) -> Tensor:
    return spectrum.real.square() + spectrum.imag.square()


class Filters:
    """The filters of one PSF on images of one `shape`. Each costs one real FFT pair."""

    def __init__(self, psf: Tensor, shape: Sequence[int]) -> None:
        self.shape = tuple(shape[2:])
        self.transfer = transfer_function(psf, self.shape)  # Ĥ
        self.power = squared_modulus(self.transfer)  # the eigenvalues of AᵀA

    def _filter(self, image: Tensor, gain: Tensor) -> Tensor:
        return to_image(to_spectrum(image) * gain, self.shape)

    def _inverse(self, preconditioner: Preconditioner) -> Tensor:
        return preconditioner.eigenvalues(self.power).reciprocal()

    def _gain(self, alpha: Scalar, preconditioner: Preconditioner) -> Tensor:
        return spread(alpha, self.transfer) * self._inverse(preconditioner) * self.transfer.conj()

    def blur(self, image: Tensor) -> Tensor:
        """Au."""
        return self._filter(image, self.transfer)

    def metric(self, image: Tensor, preconditioner: Preconditioner) -> Tensor:
        """Pu."""
        return self._filter(image, preconditioner.eigenvalues(self.power))

    def precondition(self, image: Tensor, preconditioner: Preconditioner) -> Tensor:
        """P⁻¹u."""
        return self._filter(image, self._inverse(preconditioner))

    def correction(self, residual: Tensor, alpha: Scalar, preconditioner: Preconditioner) -> Tensor:
        """−αP⁻¹Aᵀr."""
        return self._filter(residual, self._gain(-alpha, preconditioner))

    def correct(
        self, image: Tensor, residual: Tensor, alpha: Scalar, preconditioner: Preconditioner
    ) -> Tensor:
        """u − αP⁻¹Aᵀr."""
        return image + self.correction(residual, alpha, preconditioner)

    def target(self, observed: Tensor) -> Any:
        """b, in the form in which `descend` takes it."""
        return to_spectrum(observed)

    def descend(
        self, image: Tensor, target: Any, alpha: Scalar, preconditioner: Preconditioner
    ) -> Tensor:
        """u − αP⁻¹Aᵀ(Au − b)."""
        spectrum, gain = to_spectrum(image), self._gain(alpha, preconditioner)
        return to_image(spectrum - gain * (self.transfer * spectrum - target), self.shape)

    def descend_sensed(
        self, image: Tensor, sensor: Sensor, alpha: Scalar, preconditioner: Preconditioner
    ) -> Tensor:
        """`descend`, with the sensor's misfit in place of Au − b."""
        return self.correct(image, sensor.misfit(self.blur(image)), alpha, preconditioner)


MakeFilters = Callable[[Tensor, Sequence[int]], Filters]
"""`Filters` or a twin of it, from a PSF and the shape (B, C, *spatial) of the images."""
