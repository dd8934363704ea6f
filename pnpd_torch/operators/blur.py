"""Blurring an image, and the check that a PSF fits it."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from pnpd_torch.operators.convolution import convolve
from pnpd_torch.operators.field import AnyField, PlacedField, is_field, place_field
from pnpd_torch.operators.field_blocks import Blocks
from pnpd_torch.operators.psf_axes import FlatPSF, doubt_a_volume
from pnpd_torch.operators.psfs import stack_psfs
from pnpd_torch.tracking import is_readable
from pnpd_torch.validation import check_finite, check_tensor

_MOST_CHANNELS = 4


def _check_core(psf: Tensor, shape: Sequence[int], is_open: bool) -> None:
    """A PSF may be larger than the picture. If its bright core is, the axes are probably wrong.

    Not so for a window on a larger scene, as under a lensless camera's PSF.
    """
    for axis, size in enumerate(shape, start=2):
        extent, is_last = psf.shape[axis], axis == psf.ndim - 1
        if extent <= size or not is_readable(psf):
            continue
        if is_open and not (is_last and size <= _MOST_CHANNELS):
            continue
        heights = psf.detach().abs().movedim(axis, 0).flatten(1).amax(dim=1)
        first = extent // 2 - size // 2
        outside = torch.cat([heights[:first], heights[first + size :]]).max()
        # A stack may be thinner than the focus, but no picture is narrower than its blur.
        if outside > (
            heights[first : first + size].max() if axis < psf.ndim - 2 else heights.max() / 2
        ):
            raise ValueError(
                f"psf {tuple(psf.shape[2:])} is larger than the image {tuple(shape)} even in its "
                "bright core; crop the PSF or use boundary='open', and see that channels come "
                "before rows and columns"
            )


def check_psf(
    psf: Tensor | Sequence[Tensor], observed: Tensor, name: str = "observed", is_open: bool = False
) -> Tensor:
    """The PSF as (1|B, 1|C, *spatial), if it fits `observed`. It may be the larger of the two."""
    # The compiler of torch 2.9 takes no union of types.
    psf = check_tensor("psf", stack_psfs(psf) if isinstance(psf, (list, tuple)) else psf)
    psf = psf.batched() if isinstance(psf, FlatPSF) else psf
    given, argument = tuple(psf.shape), psf
    if not 2 <= psf.ndim <= 5:
        raise ValueError(
            f"psf has shape {given}; give (h, w) or (1|B, 1|C, h, w), "
            "or for volumes (d, h, w) or (1|B, 1|C, d, h, w)"
        )
    psf = psf[None, None] if psf.ndim < 4 else psf
    if not psf.ndim - 2 <= observed.ndim <= psf.ndim:
        axes = "H, W" if psf.ndim == 4 else "D, H, W"
        raise ValueError(
            f"{name} has shape {tuple(observed.shape)}; with a psf of shape {given} "
            f"it must be ({axes}), (C, {axes}) or (B, C, {axes})"
        )
    if len(given) == 3:
        doubt_a_volume(given, observed.shape, name)
    shape = (1,) * (psf.ndim - observed.ndim) + tuple(observed.shape)
    if psf.shape[0] not in (1, shape[0]) or psf.shape[1] not in (1, shape[1]):
        raise ValueError(
            f"psf of shape {given} does not fit {name} of shape {tuple(observed.shape)}; "
            f"its first axis must be 1 or {shape[0]} (images), "
            f"its second 1 or {shape[1]} (channels)"
        )
    _check_core(psf, shape[2:], is_open)
    # One sum vouches for a single PSF, unless its values cancel or overflow.
    if is_readable(psf) and not (
        psf.shape[:2] == (1, 1) and 0 < psf.detach().sum().item() < math.inf
    ):
        weakest, strongest = psf.detach().flatten(2).abs().amax(dim=2).aminmax()
        if not math.isfinite(strongest):
            check_finite("psf", psf, "replace them with 0", argument)
        if float(weakest) == 0:
            raise ValueError("psf is all zero for an image or channel; give one that holds light")
    return psf


def blurred_by(batch: Tensor, psf: Tensor, field: PlacedField | None) -> Tensor:
    """Au on a periodic frame, by the `field` if there is one."""
    return convolve(batch, psf) if field is None else Blocks(field, batch.shape).forward(batch)


def blur(image: Tensor, psf: Tensor | Sequence[Tensor] | AnyField) -> Tensor:
    """Au: periodic convolution, with the shapes and the centre that the solvers use.

    A plane without negative values stays so under a PSF that has none.
    """
    wide = check_tensor("image", image).to(torch.promote_types(image.dtype, torch.float32))
    field = place_field(psf, image.shape, "image").to(wide) if is_field(psf) else None
    psf = check_psf(psf if field is None else field.mean(), image, "image").to(wide)  # type: ignore[arg-type]
    batch = wide[(None,) * (psf.ndim - image.ndim)]
    blurred, spatial = blurred_by(batch, psf, field), tuple(range(2, psf.ndim))
    lowest = psf if field is None else field.listed.amin(dim=2)
    is_light = (batch.amin(spatial, keepdim=True) >= 0) & (lowest.amin(spatial, keepdim=True) >= 0)
    # What the FFT leaves below zero is rounding, so the gradient stays that of a linear map.
    blurred = blurred - blurred.detach().clamp(max=0) * is_light
    return blurred.reshape(image.shape).to(image.dtype)
