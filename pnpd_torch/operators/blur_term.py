"""The data term of deblurring, where A and P are diagonal in the Fourier basis."""

import math

import torch
from torch import Tensor

from pnpd_torch.batches import Scalar, inner_products, spread
from pnpd_torch.kernels.dispatch import is_untracked, pack
from pnpd_torch.operators import frame
from pnpd_torch.operators.convolution import to_image, to_spectrum, transfer_function
from pnpd_torch.operators.data_term import DataTerm
from pnpd_torch.operators.preconditioner import Preconditioner


class PeriodicBlur(DataTerm):
    """The paper's model: the picture wraps round. A step costs one real FFT pair."""

    def __init__(self, observed: Tensor, psf: Tensor, fused: bool) -> None:
        self.start = observed
        self.shape = observed.shape[2:]
        self.window = tuple(slice(None) for _ in self.shape)
        self.transfer = transfer_function(psf, self.shape)
        self.fused = fused and is_untracked(observed, psf)
        self._power = None if self.fused else self._squared_modulus()
        self._inverse: tuple[Preconditioner, Tensor] | None = None
        self._prepare()

    def _prepare(self) -> None:
        self.observed_spectrum = to_spectrum(self.start)

    def _squared_modulus(self) -> Tensor:
        return self.transfer.real.square() + self.transfer.imag.square()

    def power(self) -> Tensor:
        """|Ĥ|², the eigenvalues of AᵀA. The fused step does without them."""
        if self._power is None:
            self._power = self._squared_modulus()
        return self._power

    def inverse(self, preconditioner: Preconditioner) -> Tensor:
        """The eigenvalues of P⁻¹, kept while P stays the same."""
        if self._inverse is not None and self._inverse[0] is preconditioner:
            return self._inverse[1]
        inverse = preconditioner.eigenvalues(self.power()).reciprocal().to(self.transfer.dtype)
        # A checkpoint must find the same graph when it recomputes, so no graph is kept here.
        if is_untracked(inverse):
            self._inverse = preconditioner, inverse
        return inverse

    def filter(self, image: Tensor, gain: Tensor) -> Tensor:
        return to_image(to_spectrum(image) * gain, self.shape)

    def norm_squared(self) -> Scalar:
        return self.power().flatten(1).amax(dim=1)

    def apply(self, image: Tensor) -> Tensor:
        return self.filter(image, self.transfer)

    def residual(self, image: Tensor) -> Tensor:
        return self.apply(image) - self.start

    def precondition(self, image: Tensor, preconditioner: Preconditioner) -> Tensor:
        return self.filter(image, self.inverse(preconditioner))

    def metric(self, image: Tensor, preconditioner: Preconditioner) -> Tensor:
        return self.filter(image, preconditioner.eigenvalues(self.power()))

    def value(self, image: Tensor, preconditioner: Preconditioner) -> Tensor:
        residual = self.residual(image)
        return inner_products(residual, self.precondition(residual, preconditioner)) / 2

    def descend(self, image: Tensor, alpha: Scalar, preconditioner: Preconditioner) -> Tensor:
        # A checkpoint recomputes from an alias of a tracked start, and must find the same graph.
        known = image is self.start and not image.requires_grad
        spectrum = self.observed_spectrum.clone() if known else to_spectrum(image)
        if self._can_fuse(image, alpha, preconditioner):
            return self._fused_step(spectrum, alpha, preconditioner, self.observed_spectrum)
        residual = self.transfer * spectrum - self.observed_spectrum
        return to_image(spectrum - self._gain(alpha, preconditioner) * residual, self.shape)

    def _gain(self, alpha: Scalar, preconditioner: Preconditioner) -> Tensor:
        """The eigenvalues of αP⁻¹Aᵀ."""
        return spread(alpha, self.transfer) * self.inverse(preconditioner) * self.transfer.conj()

    def _can_fuse(self, image: Tensor, alpha: Scalar, preconditioner: Preconditioner) -> bool:
        constant, linear, higher = preconditioner
        return self.fused and not higher and is_untracked(image, alpha, constant, linear)

    def _fused_step(
        self,
        spectrum: Tensor,
        alpha: Scalar,
        preconditioner: Preconditioner,
        observed: Tensor | None,
    ) -> Tensor:
        from pnpd_torch.kernels.spectral import spectral_step

        spectrum = spectrum.contiguous()
        scalars = pack((alpha, preconditioner.constant, preconditioner.linear), self.start)
        spectral_step(spectrum, self.transfer, observed, scalars, 1 / math.prod(self.shape))
        return to_image(spectrum, self.shape, scaled=True)


class MaskedBlur(PeriodicBlur):
    """Only part of a periodic frame was observed: not its margin, nor any `missing` pixel.

    Before each step the rest of b is replaced by that of Aū, which zeroes the residual there. P
    stays that of the whole frame. A step costs two real FFT pairs.
    """

    def __init__(
        self, observed: Tensor, psf: Tensor, fused: bool, missing: Tensor | None, margin: bool
    ) -> None:
        shape = observed.shape[2:]
        whole = frame.open_frame(shape, psf.shape[2:]) if margin else tuple(shape)
        known = observed.new_ones(1, 1, *shape)
        if missing is not None:
            observed, known = frame.fill(observed, missing), (~missing).to(observed.dtype)
        super().__init__(frame.extend(observed, whole), psf, fused)
        self.window = frame.centred_window(shape, whole)
        sides = zip(reversed(self.window), reversed(whole), strict=True)
        padding = [width for part, size in sides for width in (part.start, size - part.stop)]
        self.known = torch.nn.functional.pad(known, padding)
        self.negated = -self.known * self.start

    def _prepare(self) -> None:
        # Scaling here spares every inverse FFT of `residual` a pass over the image.
        self.scaled_transfer = self.transfer * (1 / math.prod(self.shape))

    def enlarge(self, image: Tensor) -> Tensor:
        return frame.extend(image, self.shape)

    def apply(self, image: Tensor) -> Tensor:
        return self.known * super().apply(image)

    def residual(self, image: Tensor) -> Tensor:
        blurred = to_image(to_spectrum(image) * self.scaled_transfer, self.shape, scaled=True)
        return torch.addcmul(self.negated, self.known, blurred)

    def descend(self, image: Tensor, alpha: Scalar, preconditioner: Preconditioner) -> Tensor:
        residual = self.residual(image)
        if self._can_fuse(image, alpha, preconditioner):
            step = self._fused_step(to_spectrum(residual), -alpha, preconditioner, None)
            return step.add_(image)
        return image - self.filter(residual, self._gain(alpha, preconditioner))
