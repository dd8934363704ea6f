"""Plug-and-play: a denoiser in place of the prox."""

import torch
from torch import Tensor, nn

from pnpd_torch.batches import Scalar
from pnpd_torch.regularizers.base import Regularizer

_HALF = (torch.float16, torch.bfloat16)


class Denoiser(Regularizer):
    """Any network in place of the prox, applied once an iteration. It trains with the solver.

    Args:
        network: maps (B, C, *spatial) to the same shape.
        takes_sigma: call it as `network(image, sigma)`, with the noise level σ = √(α_n·λ_n) of
            shape (B,), as deepinv's denoisers expect. Under a `lam_map` σ is a map,
            (B, 1|C, *spatial). Otherwise λ has no effect.
    """

    def __init__(self, network: nn.Module, *, takes_sigma: bool = False) -> None:
        super().__init__()
        if not isinstance(network, nn.Module):
            raise TypeError(f"network must be a torch.nn.Module, not {type(network).__name__}")
        self.network, self.takes_sigma = network, takes_sigma

    def norm_squared(self, dimensions: int) -> float:
        return 1.0

    def prox(self, image: Tensor, weight: Scalar) -> Tensor:
        arguments = [image]
        if self.takes_sigma:
            variance = weight * image.new_ones(image.shape[0], *[1] * (image.ndim - 1))
            variance = variance.flatten() if variance.shape[1:].numel() == 1 else variance
            # The floor keeps the root's gradient finite at λ = 0.
            arguments.append(variance.clamp(min=torch.finfo(image.dtype).tiny).sqrt())
        # The solver widens a half-precision image, which a half-precision network would refuse.
        own = [p.dtype for p in self.network.parameters() if p.dtype in _HALF]
        denoised = self.network(*[each.to(own[0]) if own else each for each in arguments])
        if denoised.shape != image.shape:
            raise ValueError(
                f"the denoiser maps {tuple(image.shape)} to {tuple(denoised.shape)}; "
                "it must keep the shape"
            )
        return denoised.to(image.dtype)  # autocast may have narrowed it; the FFT needs it whole
