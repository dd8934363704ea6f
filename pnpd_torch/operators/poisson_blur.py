"""The data term of counted photons."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from pnpd_torch.batches import Scalar, spread
from pnpd_torch.operators.convolution import transfer_function
from pnpd_torch.operators.filters import squared_modulus
from pnpd_torch.operators.masked_blur import MaskedBlur
from pnpd_torch.operators.noisy_blur import NoisyBlur
from pnpd_torch.operators.preconditioner import Preconditioner

# In photons. Without any variance in the dark, a pixel that reached zero could never leave it.
_LEAST_VARIANCE = 1e-3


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


class PoissonBlur(NoisyBlur):
    """f(u) = Σ z − c + c·log(c/z) for u ≥ 0, with z = Au + background + v and c = max(b + v, 0).

    Adding the read variance v to both makes the noise Poisson's in its first two moments. The
    curvature of f is about 1/z, so no one step suits both dark and bright parts. The gradient is
    therefore multiplied by `scale`, which gives Richardson and Lucy's step. PNPD's S⁻¹ acts on
    the misfit in units of its noise: Aᵀ z^−½ S⁻¹ z^−½ (z − c) takes the gradient's place.
    """

    def __init__(
        self,
        observed: Tensor,
        psf: Tensor,
        read_noise: Tensor,
        background: Tensor,
        make_sensor: Callable[[Tensor], MaskedBlur],
    ) -> None:
        variance = read_noise.square()
        super().__init__(make_sensor(observed.maximum(-variance)))
        self._spatial = spatial = tuple(range(2, observed.ndim))
        dark = (background + variance).clamp(min=_LEAST_VARIANCE)
        self._darkest = dark.amin(spatial, keepdim=True)
        self._light = psf.sum(spatial, keepdim=True)
        self._dark, self._variance = (
            self.enlarge(each.expand_as(observed)) if each.shape[2:].numel() > 1 else each
            for each in (dark, variance)
        )
        root = psf.clamp(min=torch.finfo(psf.dtype).tiny).sqrt()
        star = squared_modulus(transfer_function(root, self.filters.shape))
        # An exported program may hold whole spectra.
        self._half = slice(self.filters.shape[-1] // 2 + 1)
        self._star = star[..., self._half] / star[..., self._half].sum(spatial, keepdim=True)
        # b itself would be a poor start: this step is slow to take its noise out again.
        scene = (self.start + self._variance - self._dark) / self._light.square()
        self.start = self._back(scene).clamp(min=0)

    def _back(self, data: Tensor) -> Tensor:
        """Aᵀ."""
        return self.filters.correct(data.new_zeros(()), data, -1.0, Preconditioner())

    def _compare(self, image: Tensor) -> tuple[Tensor, Tensor]:
        """z, and z − c where that counts."""
        # The FFT's rounding leaves a little negative light beside a bright star.
        expected = self.filters.blur(image).clamp(min=0) + self._dark
        return expected, self.sensor.misfit(expected - self._variance)

    def _stiffening(self, preconditioner: Preconditioner) -> Tensor:
        """How much more S⁻¹ amplifies the whitened misfit of a lone star than that of a flat field.

        That misfit has the shape of the PSF's root. The plain step is just right for a star, so a
        longer one would swing.
        """
        gains = self._star / preconditioner.eigenvalues(self.filters.power[..., self._half])
        flat = preconditioner.eigenvalues(self._light.square())
        return gains.sum(self._spatial, keepdim=True) * flat

    def scale(self, image: Tensor) -> Tensor:
        """The step of each pixel of an image that is nowhere negative."""
        return torch.addcmul(self._darkest, image, self._light)

    def residual(self, image: Tensor) -> Tensor:
        expected, misfit = self._compare(image)
        return misfit / expected

    def descend(self, image: Tensor, alpha: Scalar, preconditioner: Preconditioner) -> Tensor:
        if preconditioner.is_identity():
            residual = self.residual(image)
        else:
            # P⁻¹ on the gradient would push pixels that no count depends on, such as the margin's,
            # and a step that multiplies lets those grow without bound.
            expected, misfit = self._compare(image)
            whitening = expected.rsqrt() * self.sensor.known
            residual = whitening * self.precondition(whitening * misfit, preconditioner)
            residual = residual / self._stiffening(preconditioner)
        return torch.addcmul(image, self.scale(image), self._back(spread(-alpha, image) * residual))

    def value(self, image: Tensor, preconditioner: Preconditioner) -> Tensor:
        """f(u), whatever P is: the preconditioned step is the gradient of no function."""
        expected, misfit = self._compare(image)
        ratio = (1 - misfit / expected).clamp(min=torch.finfo(image.dtype).tiny)
        return (misfit + (expected - misfit) * ratio.log()).flatten(1).sum(dim=1)
