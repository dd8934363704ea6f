"""The likelihood of counted photons, and its data term for a blur."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from pnpd_torch.operators.blur_model import BlurModel
from pnpd_torch.operators.convolution import transfer_function
from pnpd_torch.operators.counts import LEAST_VARIANCE, PoissonTerm
from pnpd_torch.operators.filters import squared_modulus
from pnpd_torch.operators.masked_blur import MaskedBlur
from pnpd_torch.operators.preconditioner import Preconditioner


@dataclass(frozen=True, eq=False, kw_only=True)
class Poisson:
    """The likelihood of counted photons, for a solver's call as `likelihood=Poisson(...)`.

    `observed` is then in photons, (frame − offset)/gain, with the mean Au + background and the
    variance Au + background + read_noise². The result is u ≥ 0, without the background. Each
    argument is a number, or a tensor that broadcasts to `observed` and may ask for a gradient.

    Args:
        read_noise: the standard deviation of the sensor's own noise, in photons.
        background: the photons in a pixel that are not the scene's, such as the sky's.
    """

    read_noise: float | Tensor = 0.0
    background: float | Tensor = 0.0


class PoissonBlur(PoissonTerm):
    """It reads what it needs of A off the PSF. `masked` gives the frame and the sensor."""

    def __init__(
        self,
        observed: Tensor,
        psf: Tensor,
        read_noise: Tensor,
        background: Tensor,
        masked: Callable[[Tensor], MaskedBlur],
    ) -> None:
        variance = read_noise.square()
        blur = masked(observed.maximum(-variance))
        self.filters, model = blur.filters, BlurModel(blur)
        self._spatial = spatial = tuple(range(2, observed.ndim))
        dark = (background + variance).clamp(min=LEAST_VARIANCE)
        self._darkest = dark.amin(spatial, keepdim=True)
        self._light = psf.sum(spatial, keepdim=True)
        dark, variance = (
            blur.enlarge(each.expand_as(observed)) if each.shape[2:].numel() > 1 else each
            for each in (dark, variance)
        )
        root = psf.clamp(min=torch.finfo(psf.dtype).tiny).sqrt()
        star = squared_modulus(transfer_function(root, self.filters.shape))
        # An exported program may hold whole spectra.
        self._half = slice(self.filters.shape[-1] // 2 + 1)
        self._star = star[..., self._half] / star[..., self._half].sum(spatial, keepdim=True)
        # b itself would be a poor start: this step is slow to take its noise out again.
        scene = (blur.start + variance - dark) / self._light.square()
        super().__init__(model, blur.sensor, model.adjoint(scene).clamp(min=0), variance, dark)

    def scale(self, image: Tensor) -> Tensor:
        return torch.addcmul(self._darkest, image, self._light)

    def stiffening(self, preconditioner: Preconditioner) -> Tensor:
        gains = self._star / preconditioner.eigenvalues(self.filters.power[..., self._half])
        flat = preconditioner.eigenvalues(self._light.square())
        return gains.sum(self._spatial, keepdim=True) * flat
