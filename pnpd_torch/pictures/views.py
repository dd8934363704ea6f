"""Several pictures of one scene, each with its PSF, as one picture with one PSF."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pnpd_torch.files.picture import Picture
from pnpd_torch.files.psfs.psf import Psf
from pnpd_torch.pictures import gaps
from pnpd_torch.restore.views import merge_views


def _form(picture: Picture, psf: Psf) -> str:
    pixels = picture.pixels
    return f"{pixels.dtype} {picture.axes} {pixels.shape} under a {len(psf.spatial_axes)}D PSF"


def merged(
    views: Sequence[tuple[Picture, Psf]], missing: str | float | Picture | None, **options: Any
) -> tuple[Picture, Psf, float | None]:
    """With the metadata of the first, and its noise if `options` of `deblur` give the views'."""
    if any(psf.grid is not None for _, psf in views):
        raise ValueError(
            "views are merged under one PSF each, and no field; restore each by itself"
        )
    (first, psf), forms = views[0], [_form(*view) for view in views]
    if len(set(forms)) > 1:
        raise ValueError(f"the views differ in form ({'; '.join(forms)}); put them on one grid")
    spatial = [first.axes.index(name) for name in psf.spatial_axes]
    order = [axis for axis in range(first.pixels.ndim) if axis not in spatial] + spatial
    masks = None
    if missing is not None:
        marks = (
            gaps.blanks(each) if isinstance(missing, str) else gaps.marked(each, missing)
            for each, _ in views
        )
        masks = np.stack([each.transpose(order) for each in marks])
    if first.sensor is not None:
        options = {"clipping": (-np.inf, first.sensor.white)} | options
    found = merge_views(
        np.stack([each.pixels.transpose(order) for each, _ in views]),
        [own.channels[None] for _, own in views],
        0,
        None if first.channel_axis is None else 1 + order.index(first.channel_axis),
        masks,
        None,
        options,
    )
    pixels = found.image.transpose(np.argsort(order).tolist())
    if first.passing:
        axis = first.axes.index("C")
        passes = np.isin(np.arange(pixels.shape[axis]), list(first.passing))
        pixels = np.where(passes.reshape(-1, *[1] * (pixels.ndim - axis - 1)), first.pixels, pixels)
    values = found.psf[0] if found.psf.shape[1] > 1 else found.psf[0, 0]
    axes = "C" * (found.psf.shape[1] > 1) + psf.spatial_axes
    return replace(first, pixels=pixels), replace(psf, values=values, axes=axes), found.noise
