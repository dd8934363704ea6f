"""A restoration's squared error without the sharp picture: Stein's unbiased risk estimate.

For b = Au + noise of variance σ², a restoration û(b) and any linear G,

    E‖GA(û − u)‖² = E‖G(Aû − b)‖² + 2·E[(Gη)ᵀ GA (∂û/∂b) η] − E‖Gη‖²,

where η is a second, independent noise of that variance. The derivative along η is a finite
difference (Ramani, Blu and Unser, 2008). G = I would judge only what the blur lets through, which
trains a worse schedule; so G undoes the blur as far as the noise allows (after Eldar, 2009).

Of the error in what the blur has erased, only the noise that û puts there can be known. Without it
in the loss, a schedule smooths flat areas too little.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from pnpd_torch.operators.blur import check_psf
from pnpd_torch.operators.convolution import convolve, to_image, to_spectrum, transfer_function
from pnpd_torch.validation import check_tensor

# |G| = |Ĥ|/(|Ĥ|² + this). A smaller one comes nearer to the error of û, with a noisier estimate.
_SHIFT = 0.003
# The weight of that noise. In full it smooths too much: detail that is regained there goes unseen.
_STRAY_WEIGHT = 0.4
# The finite difference, in standard deviations of the noise.
_STEP = 0.1
# For a flat patch the estimate lies around zero. Its logarithm is taken after adding this share of
# the noise's power, and the patch's detail after adding that share of the noise's slopes.
_ERROR_FLOOR, _DETAIL_FLOOR = 0.2, 0.1
_ROUNDING, _TINY = 1e-12, 1e-30  # about the square of float32's; and for a black patch


class Risk(NamedTuple):
    """Each with one value for each patch."""

    error: Tensor
    """The estimate of the mean square of GA(û − u). It may be negative."""
    stray: Tensor
    """The variance of û in the frequencies that GA does not pass."""
    noise: Tensor
    """The mean square of Gη."""
    detail: Tensor
    """The mean square of the blurred scene's slopes. It does not depend on the model."""

    def total(self) -> Tensor:
        return self.error + _STRAY_WEIGHT * self.stray

    def pooled(self) -> Tensor:
        """The mean of `total` in units of the noise, so that dim pictures train as fast."""
        return self.total().mean() / (self.noise.mean() + _TINY)

    def relative(self) -> Tensor:
        """The mean of `total`, with each patch weighted about as a mean PSNR weights it.

        That is by the inverse of its whole error, which is mostly detail that the blur has erased
        and that no estimate sees. The detail that is left stands for it.
        """
        return (self.total() / self.detail).mean()

    def decibels(self) -> Tensor:
        """Like a PSNR, for people to read."""
        floor = _ERROR_FLOOR * self.noise + _ROUNDING
        return -10 * (self.total().detach() + floor).maximum(floor / 10).log10().mean()


def _slopes(patches: Tensor) -> Tensor:
    """Their mean square within the planes, after a smoothing that removes most of the noise."""
    planes = patches.flatten(1, -3)
    for _ in range(2):
        planes = functional.avg_pool2d(planes, 3, 1)
    return planes.diff(dim=2).square().mean((1, 2, 3)) + planes.diff(dim=3).square().mean((1, 2, 3))


def _interior(observed: Tensor, psf: Tensor) -> Tensor:
    """1 where Aû is known, since the PSF reaches no pixel beyond the patch, and 0 elsewhere."""
    sides = zip(observed.shape[2:], psf.shape[2:], strict=True)
    mask = observed.new_zeros(observed.shape[2:])
    mask[tuple(slice((width - 1) // 2, size - width // 2) for size, width in sides)] = 1
    return mask


def estimate_risk(
    restore: Callable[[Tensor, Tensor], Tensor],
    observed: Tensor,
    psf: Tensor,
    variance: Tensor,
    generator: torch.Generator,
) -> Risk:
    """Of restoring (B, C, *spatial) patches.

    `variance` is the noise's in each pixel. `generator` is one of the CPU.
    """
    kernel = check_psf(psf, observed).to(observed)
    variance = check_tensor("variance", variance).to(observed)
    if variance.ndim not in (0, observed.ndim) or kernel.ndim != observed.ndim:
        raise ValueError(
            f"observed has shape {tuple(observed.shape)} and variance {tuple(variance.shape)}; "
            "give both as (B, C, H, W) or (B, C, D, H, W), where the variance's sizes may be 1"
        )
    signs = torch.randint(2, observed.shape, generator=generator, device="cpu") * 2 - 1
    probe = signs.to(observed) * variance.clamp(min=0).sqrt()
    plain, probed = (restore(each, psf) for each in (observed, observed + _STEP * probe))

    shape, interior = observed.shape[2:], _interior(observed, kernel)
    magnitude = transfer_function(kernel, shape).abs()
    gain = magnitude / (magnitude.square() + _SHIFT)
    derivative = (probed - plain) / _STEP

    def filtered(image: Tensor, by: Tensor = gain) -> Tensor:
        return to_image(to_spectrum(image * interior) * by, shape)

    def mean(image: Tensor) -> Tensor:
        return image.flatten(1).mean(dim=1) / interior.mean()

    residual, noise = filtered(convolve(plain, kernel) - observed), filtered(probe)
    response = filtered(convolve(derivative, kernel))
    error = mean(residual.square() + 2 * noise * response - noise.square())
    stray = mean(
        filtered(derivative, (1 - (gain * magnitude).square()).clamp(min=0).sqrt()).square()
    )
    of_noise = _slopes(probe)
    rounding = _ROUNDING * observed.square().flatten(1).mean(dim=1) + _TINY
    detail = (_slopes(observed) - of_noise).clamp(min=0) + _DETAIL_FLOOR * of_noise + rounding
    return Risk(error, stray, mean(noise.square()), detail)
