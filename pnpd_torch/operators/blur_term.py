"""The data term of deblurring, where A and P are diagonal in the Fourier basis."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from pnpd_torch.batches import Scalar, inner_products, spread
from pnpd_torch.kernels.dispatch import is_untracked
from pnpd_torch.operators import frame
from pnpd_torch.operators.convolution import to_image, to_spectrum, transfer_function
from pnpd_torch.operators.data_term import DataTerm
from pnpd_torch.operators.preconditioner import Preconditioner

if TYPE_CHECKING:
    from pnpd_torch.kernels.spectral import FusedFilters


class PeriodicBlur(DataTerm):
    """The paper's model: the picture wraps round. A step costs one real FFT pair.

    `fused` hands the filters to a kernel, so it is only for calls that nothing tracks.
    """

    def __init__(self, observed: Tensor, psf: Tensor, fused: bool) -> None:
        self.start = observed
        self.shape = observed.shape[2:]
        self.window = tuple(slice(None) for _ in self.shape)
        self.transfer = transfer_function(psf, self.shape)
        self.observed_spectrum = to_spectrum(observed)
        self._fused: FusedFilters | None = None
        if fused and self.shape[-1] % 2 == 0:
            from pnpd_torch.kernels import spectral

            self._fused = spectral.FusedFilters(self.transfer, observed)
        self._power = None if self._fused else self._squared_modulus()
        self._inverse: tuple[Preconditioner, Tensor] | None = None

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
        # A checkpoint must find the same graph when it recomputes, so no graph is kept here. Nor is
        # an inverse that has lost its graph, as under a callback's `no_grad`.
        sources = self.transfer, *preconditioner[:2]
        if is_untracked(inverse) and not any(getattr(s, "requires_grad", False) for s in sources):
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
        if self._fused and not preconditioner.higher:
            return self._fused.precondition(to_spectrum(image), *preconditioner[:2])
        return self.filter(image, self.inverse(preconditioner))

    def metric(self, image: Tensor, preconditioner: Preconditioner) -> Tensor:
        return self.filter(image, preconditioner.eigenvalues(self.power()))

    def value(self, image: Tensor, preconditioner: Preconditioner) -> Tensor:
        residual = self.residual(image)
        return inner_products(residual, self.precondition(residual, preconditioner)) / 2

    def descend(self, image: Tensor, alpha: Scalar, preconditioner: Preconditioner) -> Tensor:
        # A checkpoint recomputes from an alias of a tracked start, and must find the same graph.
        known = image is self.start and not image.requires_grad
        spectrum = self.observed_spectrum if known else to_spectrum(image)
        observed = self._completed(spectrum)
        if self._fused and not preconditioner.higher:
            return self._fused.descend(spectrum, observed, alpha, *preconditioner[:2])
        gain = spread(alpha, self.transfer) * self.inverse(preconditioner) * self.transfer.conj()
        return to_image(spectrum - gain * (self.transfer * spectrum - observed), self.shape)

    def _completed(self, spectrum: Tensor) -> Tensor:
        """The spectrum of b for a step from the image with this spectrum."""
        return self.observed_spectrum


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
        self.observed = observed if missing is None else frame.fill(observed, missing)
        super().__init__(frame.extend(self.observed, whole), psf, fused)
        self.window = frame.centred_window(shape, whole)
        self.missing = missing
        known = observed.new_ones(shape, dtype=torch.bool) if missing is None else ~missing
        sides = zip(reversed(self.window), reversed(whole), strict=True)
        padding = [width for part, size in sides for width in (part.start, size - part.stop)]
        self.known = torch.nn.functional.pad(known, padding)

    def enlarge(self, image: Tensor) -> Tensor:
        return frame.extend(image, self.shape)

    def apply(self, image: Tensor) -> Tensor:
        return super().apply(image).where(self.known, 0)

    def residual(self, image: Tensor) -> Tensor:
        return super().residual(image).where(self.known, 0)

    def _completed(self, spectrum: Tensor) -> Tensor:
        fused = self._fused
        blurred = fused.blur(spectrum) if fused else to_image(self.transfer * spectrum, self.shape)
        if fused and self.missing is None:
            blurred[slice(None), slice(None), *self.window] = self.observed
            return to_spectrum(blurred)
        return to_spectrum(self.start.where(self.known, blurred))
