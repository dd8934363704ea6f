"""Several aligned views of one scene, each with its own PSF and noise level."""

from collections.abc import Sequence

import torch
from torch import Tensor

from pnpd_torch.batches import Scalar, spread
from pnpd_torch.operators import frame
from pnpd_torch.operators.blur import blur, check_psf
from pnpd_torch.operators.convolution import to_image, to_spectrum, transfer_function, wrapped
from pnpd_torch.operators.filters import MakeFilters, squared_modulus
from pnpd_torch.operators.model import ForwardModel, ImagingOperator
from pnpd_torch.operators.preconditioner import Preconditioner
from pnpd_torch.operators.psfs import stack_psfs
from pnpd_torch.tracking import is_readable
from pnpd_torch.validation import check_tensor

_ROUNDING = 1e-5  # above that of a PSF's spectrum in float32


class MultiView(ImagingOperator):
    """Several blurred views of one scene. A solver takes it in place of a PSF.

    `observed` has the views just before its spatial axes: (V, H, W), (C, V, H, W) or
    (B, C, V, H, W), and likewise for volumes. The result lacks that axis. The data term is
    ½Σ w_k‖H_k u − b_k‖² with w_k = (least noise / noise_k)², so λ is that of the cleanest view.
    Calling it on an image gives the views, periodically.

    Args:
        psfs: (V, h, w) or (V, d, h, w), or a list of V PSFs of any sizes. With one for each image
            or channel, (1|B, 1|C, V, h, w) and so on. They may ask for a gradient.
        noise: each view's standard deviation, as (V,) or (B, V). Only the ratios count. By
            default they are equal.
    """

    def __init__(
        self, psfs: Tensor | Sequence[Tensor], noise: Tensor | Sequence[float] | None = None
    ) -> None:
        if isinstance(psfs, list | tuple):
            stacked = stack_psfs(psfs)
            psfs = stacked[:, 0] if stacked.shape[1] == 1 else stacked.movedim(0, 1)[None]
        psfs = check_tensor("psfs", psfs)
        if not 3 <= psfs.ndim <= 6:
            raise ValueError(
                f"psfs has shape {tuple(psfs.shape)}; give one for each view, as (V, h, w) or "
                "(V, d, h, w), or with (1|B, 1|C) before that"
            )
        self.psfs, self.views = psfs, psfs.shape[0 if psfs.ndim < 5 else 2]
        if noise is not None:
            noise = noise if isinstance(noise, Tensor) else torch.tensor(noise, dtype=torch.float64)
            if noise.ndim not in (1, 2) or noise.shape[-1] != self.views:
                raise ValueError(
                    f"noise has shape {tuple(noise.shape)}; give one level for each of the "
                    f"{self.views} views"
                )
            if is_readable(noise) and not ((noise > 0) & noise.isfinite()).all():
                raise ValueError("noise must be finite and above 0 for each view")
        self.noise = noise

    def _batched(self) -> Tensor:
        return self.psfs[None, None] if self.psfs.ndim < 5 else self.psfs

    def __call__(self, image: Tensor) -> Tensor:
        psfs = self._batched()
        return torch.stack([blur(image, psf) for psf in psfs.unbind(2)], dim=2 - psfs.ndim)

    def added_axes(self, observed: Tensor) -> int:
        psfs = self._batched()
        added, axis = psfs.ndim - observed.ndim, 2 - psfs.ndim
        if not 0 <= added <= 2 or observed.shape[axis] != self.views:
            axes = f"{self.views}, {'D, ' * (psfs.ndim == 6)}H, W"
            raise ValueError(
                f"observed has shape {tuple(observed.shape)}; with psfs of shape "
                f"{tuple(self.psfs.shape)} it must be ({axes}), (C, {axes}) or (B, C, {axes})"
            )
        batch = observed[(None,) * added]
        for psf in psfs.unbind(2):
            check_psf(psf, batch[:, :, 0], "a view", is_open=True)
        if self.noise is not None and self.noise.shape[:-1].numel() not in (1, len(batch)):
            raise ValueError(
                f"noise has shape {tuple(self.noise.shape)}; its first axis must be 1 or "
                f"{len(batch)} (images)"
            )
        return added

    def tensors(self) -> Sequence[Tensor]:
        return (self.psfs,) if self.noise is None else (self.psfs, self.noise)

    def model(self, observed: Tensor, is_open: bool, filters: MakeFilters) -> "ViewsModel":
        gains = None
        if self.noise is not None:
            noise = self.noise.to(observed).reshape(-1, 1, self.views, *[1] * (observed.ndim - 3))
            gains = noise.amin(dim=2, keepdim=True) / noise
        return ViewsModel(observed, self._batched().to(observed), gains, is_open)


class ViewsModel(ForwardModel):
    """AᵀA is the filter Σ|Ĥ_k|², and S⁻¹ is the inverse of that plus ν on each view.

    That gives the same step as (AAᵀ + νI)⁻¹, and does not amplify what the views disagree on.
    """

    has_inverse = True

    def __init__(self, observed: Tensor, psfs: Tensor, gains: Tensor | None, is_open: bool) -> None:
        shape, self._gains, self.is_exact = observed.shape[3:], gains, not is_open
        self.frame = frame.open_frame(shape, psfs.shape[3:]) if is_open else tuple(shape)
        self.window = frame.centred_window(shape, self.frame)
        psfs = psfs if gains is None else gains * psfs
        transfer = transfer_function(wrapped(psfs.flatten(1, 2), self.frame), self.frame)
        self.transfer = transfer.unflatten(1, psfs.shape[1:3])
        self.power = squared_modulus(self.transfer).sum(dim=2)
        self._light = psfs.sum(tuple(range(3, psfs.ndim)), keepdim=True)
        scaled = observed if gains is None else gains * observed
        self._target = None if is_open else self._gathered(scaled)

    def _spectra(self, views: Tensor) -> Tensor:
        spectra = to_spectrum(frame.padded(views.flatten(1, 2), self.frame))
        return spectra.unflatten(1, views.shape[1:3])

    def _views(self, spectra: Tensor) -> Tensor:
        views = to_image(spectra.flatten(1, 2), self.frame)[:, :, *self.window]
        return views.unflatten(1, spectra.shape[1:3])

    def _gathered(self, views: Tensor) -> Tensor:
        """The spectrum of Aᵀr."""
        return (self._spectra(views) * self.transfer.conj()).sum(dim=2)

    def merged(self, views: Tensor) -> Tensor:
        """The spectrum of Aᵀr/√(AᵀA), in which white noise stays white.

        Where no PSF passes anything, it is that of the views' mean.
        """
        transfer = self.transfer + _ROUNDING * self._light
        modulus = squared_modulus(transfer).sum(dim=2).sqrt().clamp(min=_ROUNDING**2)
        return (self._spectra(views) * transfer.conj()).sum(dim=2) / modulus

    def gains(self) -> Tensor | None:
        return self._gains

    def forward(self, image: Tensor) -> Tensor:
        return self._views(to_spectrum(image).unsqueeze(2) * self.transfer)

    def adjoint(self, data: Tensor) -> Tensor:
        return to_image(self._gathered(data), self.frame)

    def inverse(self, residual: Tensor, nu: Tensor) -> Tensor:
        return self._views(self._spectra(residual) * (self.power.unsqueeze(2) + nu).reciprocal())

    def descend(
        self, image: Tensor, observed: Tensor, alpha: Scalar, preconditioner: Preconditioner
    ) -> Tensor:
        if self._target is None:
            return super().descend(image, observed, alpha, preconditioner)
        # One FFT pair, however many views there are.
        spectrum = to_spectrum(image)
        gain = spread(alpha, image) / preconditioner.eigenvalues(self.power)
        return to_image(spectrum - gain * (self.power * spectrum - self._target), self.frame)

    def norm_squared(self) -> Tensor:
        return self.power.flatten(1).amax(dim=1)

    def precondition(self, image: Tensor, preconditioner: Preconditioner) -> Tensor:
        gain = preconditioner.eigenvalues(self.power).reciprocal()
        return to_image(to_spectrum(image) * gain, self.frame)

    def metric(self, image: Tensor, preconditioner: Preconditioner) -> Tensor:
        return to_image(to_spectrum(image) * preconditioner.eigenvalues(self.power), self.frame)

    def start(self, observed: Tensor, missing: Tensor | None) -> Tensor:
        """The mean of the views, weighed as the data term weighs them."""
        if missing is not None:
            observed = frame.fill(observed.flatten(1, 2), missing.flatten(1, 2)).view_as(observed)
        scaled = observed if self._gains is None else self._gains * observed
        total = self._light.square().sum(dim=2)
        return self.enlarge((scaled * self._light).sum(dim=2) / total.where(total > 0, 1))

    def enlarge(self, image: Tensor) -> Tensor:
        return frame.extend(image, self.frame)
