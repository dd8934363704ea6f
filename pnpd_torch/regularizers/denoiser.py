"""Plug-and-play: a denoiser in place of the prox."""

import torch
from torch import Tensor, nn

from pnpd_torch.batches import Scalar
from pnpd_torch.regularizers.base import Regularizer


class Denoiser(Regularizer):
    """Any network in place of the prox, applied once an iteration. It trains with the solver.

    Args:
        network: maps (B, C, *spatial) to the same shape.
        takes_sigma: call it as `network(image, sigma)`, with the noise level σ = √(α_n·λ_n) of
            shape (B,), as deepinv's denoisers expect. Otherwise λ has no effect.
    """

    def __init__(self, network: nn.Module, *, takes_sigma: bool = False) -> None:
        super().__init__()
        if not isinstance(network, nn.Module):
            raise TypeError(f"network must be a torch.nn.Module, not {type(network).__name__}")
        self.network, self.takes_sigma = network, takes_sigma

    def norm_squared(self, dimensions: int) -> float:
        return 1.0

    def prox(self, image: Tensor, weight: Scalar) -> Tensor:
        if self.takes_sigma:
            variance = torch.as_tensor(weight, dtype=image.dtype, device=image.device)
            denoised = self.network(image, variance.reshape(-1).expand(len(image)).sqrt())
        else:
            denoised = self.network(image)
        if denoised.shape != image.shape:
            raise ValueError(
                f"the denoiser maps {tuple(image.shape)} to {tuple(denoised.shape)}; "
                "it must keep the shape"
            )
        return denoised.to(image.dtype)  # autocast may have narrowed it; the FFT needs it whole
