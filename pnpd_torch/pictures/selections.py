"""The regions of `--only` and `--estimate-from`: rows and columns, or the file of a mask."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from pnpd_torch.files import formats
from pnpd_torch.files.images import read_image
from pnpd_torch.files.picture import MAX_BYTES

Box = tuple[slice, slice]


def read_region(region: Box | Path | None, max_bytes: int = MAX_BYTES) -> Box | NDArray | None:
    """As `deblur` takes it. A mask is what is not black, or what is painted on a clear ground."""
    if not isinstance(region, Path):
        return region
    picture = read_image(region, max_bytes=max_bytes)
    plane = picture.length("Y"), picture.length("X")
    if picture.alpha is not None and not picture.alpha.all():
        marks = picture.alpha[..., 0]
    else:
        marks = np.moveaxis(np.asarray(picture.pixels), list(map(picture.axes.index, "YX")), [0, 1])
        if picture.colour is not None:
            marks = marks.reshape(*plane, -1).max(axis=2)
    if marks.size != plane[0] * plane[1]:
        raise ValueError(
            f"{region} has the shape {picture.pixels.shape}; give a mask of one plane, since all "
            "channels, planes and frames share it"
        )
    marks = np.nan_to_num(marks.reshape(plane))
    is_lossy = formats.by_name(region) in (formats.JPEG, formats.WEBP, formats.AVIF)
    return marks > marks.max() / 2 if is_lossy else marks != 0
