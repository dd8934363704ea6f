"""Volumes whose planes are binned 2 × 2."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.nn import functional

from pnpd_torch.operators.convolution import wrapped
from pnpd_torch.operators.field import PlacedField
from pnpd_torch.priors.photons.roots import Counts

BIN = (1, 2, 2)

# Halving what was doubled blurs it by (3, 10, 3)/16. The inverse of that is 2·(−1/3)^|n|, which
# is followed for this many bins.
_REACH = 5


def binned_field(
    field: PlacedField | None, change: Callable[[Tensor], Tensor]
) -> PlacedField | None:
    return None if field is None else field.map_psfs(change).binned(BIN)


def binned(counts: Counts, change: Callable[[Tensor], Tensor]) -> Counts:
    """The mean count of each bin. `change` makes a PSF for the bins."""
    observed, missing = counts.observed, counts.missing

    def means(values: Tensor) -> Tensor:
        return functional.avg_pool2d(values[:, 0].to(observed), BIN[1:], ceil_mode=True)[:, None]

    if missing is None:
        values = means(observed)
    else:
        seen = means(~missing)
        values, missing = means(observed.masked_fill(missing, 0)) / seen.clamp(min=0.25), seen == 0
    return counts._replace(
        observed=values,
        psf=change(counts.psf),
        missing=missing,
        clipped=None if counts.clipped is None else means(counts.clipped).sign(),
        field=binned_field(counts.field, change),
    )


def halved(volume: Tensor) -> Tensor:
    """Means by the weights (1, 3, 3, 1)/8 down and across, on a frame that wraps round."""
    for axis in (3, 4):
        even, odd = volume.unflatten(axis, (-1, 2)).unbind(axis + 1)
        volume = (even + odd).lerp(odd.roll(1, axis) + even.roll(-1, axis), 0.25) / 2
    return volume


def doubled(volume: Tensor) -> Tensor:
    """Linear interpolation, which is 4 times the adjoint of `halved`."""
    around = functional.pad(volume[:, 0], [1] * 4, mode="circular")
    return functional.interpolate(around, scale_factor=2.0, mode="bilinear")[:, None, :, 2:-2, 2:-2]


def softened(volume: Tensor) -> Tensor:
    """`halved(doubled(volume))`."""
    for axis in (3, 4):
        volume = (
            (volume.roll(1, axis) + volume.roll(-1, axis)).mul_(3 / 16).add_(volume, alpha=5 / 8)
        )
    return volume


def psf_for_halved(psf: Tensor, frame: Sequence[int]) -> Tensor:
    """From a `halved` scene to the bins of its blur, exactly if the scene is a `doubled` one.

    It fits a `frame` of bins, and may have negative values.
    """
    for axis in (3, 4):
        extent = psf.shape[axis]
        reach = (extent // 2 + 2) // 2 + _REACH
        bins = torch.arange(-reach, reach + 1, device=psf.device)
        pixels = torch.arange(extent, device=psf.device) - extent // 2
        # Doubling and binning together weigh by (1, 4, 6, 4, 1)/8.
        gaps = (2 * bins[:, None] - pixels).abs()
        matrix = (6 * (gaps == 0) + 4 * (gaps == 1) + (gaps == 2)).to(psf)
        gaps = (bins[:, None] - bins).abs()
        matrix = ((1 - 2 * (gaps % 2)) * 3 ** -gaps.to(psf)) @ matrix
        psf = (psf.movedim(axis, -1) @ (matrix / matrix.sum(dim=0)).T).movedim(-1, axis)
    return wrapped(psf, frame)
