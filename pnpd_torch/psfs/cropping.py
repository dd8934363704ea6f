"""What matters of a PSF that is larger than the picture."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray


def crop_psf(psf: NDArray, shape: Sequence[int], *, periodic: bool = False) -> NDArray:
    """A PSF whose last axes are no longer than `shape`, with the same centre. It is not rescaled.

    Its outskirts are cut off, or with `periodic` wrapped around, which changes no result. But light
    from out of focus reaches every plane, so a PSF may stay twice as deep as an open stack.

    Raises:
        ValueError: if the PSF's core does not fit, which points to wrong axes or units.
    """
    given = psf.shape[-len(shape) :]
    for axis, size in enumerate(shape, start=-len(shape)):
        if psf.shape[axis] <= size:
            continue
        lines = np.moveaxis(psf, axis, 0)
        offsets = np.arange(len(lines)) - len(lines) // 2
        heights = np.abs(lines).reshape(len(lines), -1).max(axis=1)
        kept = (-(size // 2) <= offsets) & (offsets <= (size - 1) // 2)
        # A stack may be thinner than the focus, but no picture is narrower than its blur.
        if heights[~kept].max() > (heights[kept].max() if axis == -3 else heights.max() / 2):
            raise ValueError(
                f"psf {given} is larger than the image {tuple(shape)} even in its bright core; "
                "centre it, and see that it is sampled on the image's pixels"
            )
        if periodic:
            fitted = np.zeros((size, *lines.shape[1:]), psf.dtype)
            np.add.at(fitted, (offsets + size // 2) % size, lines)
        elif axis == -3 and heights[~kept].any():
            fitted = lines[np.abs(offsets) < size]
        elif heights[~kept].any():
            fitted = lines[np.abs(offsets) <= (size - 1) // 2]  # an uneven cut would shift it
        else:
            fitted = lines[kept]
        psf = np.moveaxis(fitted, 0, axis)
    return psf
