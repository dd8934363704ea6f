"""The losses of a restored batch against the sharp one, where white is 1."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

Loss = Callable[[Tensor, Tensor], Tensor]

# Caps the PSNR at 60 dB, so that an empty patch, restored perfectly, does not rule the loss.
_LEAST_ERROR = 1e-6
_MOST_PSNR = -10 * math.log10(_LEAST_ERROR)
_SSIM_WINDOW, _SSIM_CONSTANTS = 7, (0.01**2, 0.03**2)


def mean_psnr(restored: Tensor, sharp: Tensor) -> Tensor:
    errors = (restored - sharp).square().flatten(1).mean(dim=1)
    return -10 * (errors + _LEAST_ERROR).log10().mean()


def _psnr_loss(restored: Tensor, sharp: Tensor) -> Tensor:
    # Lightning's search for a learning rate takes a negative loss for one that has diverged.
    return _MOST_PSNR - mean_psnr(restored, sharp)


def _ssim_loss(restored: Tensor, sharp: Tensor) -> Tensor:
    """1 − SSIM (Wang et al., 2004) of each plane, with scikit-image's window and constants."""
    x, y = (each.flatten(0, -3).float() for each in (restored, sharp))
    # Without the mean, float32 keeps the digits of a small variance.
    mean = y.detach().mean(dim=(1, 2), keepdim=True)
    x, y = x - mean, y - mean
    moments = torch.stack([x, y, x * x + y * y, x * y], dim=1)
    x, y, squares, product = functional.avg_pool2d(moments, _SSIM_WINDOW, 1).unbind(1)
    unbiased, (first, second) = 1 / (1 - _SSIM_WINDOW**-2), _SSIM_CONSTANTS
    variances, covariance = unbiased * (squares - x * x - y * y), unbiased * (product - x * y)
    x, y = x + mean, y + mean
    luminance = (2 * x * y + first) / (x * x + y * y + first)
    return 1 - (luminance * (2 * covariance + second) / (variances + second)).mean()


LOSSES: dict[str, Loss] = {
    "psnr": _psnr_loss,
    "mse": functional.mse_loss,
    "l1": functional.l1_loss,
    "ssim": _ssim_loss,
}
