"""Pictures without a PSF: `estimate_psf`, and the estimate that `deblur` shares with it."""

import itertools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from pnpd_torch.blind.verdict import Estimate, estimate
from pnpd_torch.defects.survey import Survey, survey
from pnpd_torch.masks import split_mask
from pnpd_torch.operators.convolution import pad_psf
from pnpd_torch.psfs.arrays import in_kind_of
from pnpd_torch.restore.arrays import check_array, is_lazy, to_numpy
from pnpd_torch.restore.layout import find_layout
from pnpd_torch.restore.samples import Sample, sample_windows
from pnpd_torch.restore.scene import best_field, field_windows, scene_of
from pnpd_torch.restore.source import Source, stacked
from pnpd_torch.validation import check_count

NO_VOLUMES = (
    "a volume's blur cannot be estimated from the volume itself; measure its PSF on beads or "
    "compute it from the optics, with `pnpd psf`"
)


@torch.no_grad()
@torch.autocast("cpu", enabled=False)
def estimate_blur(
    fields: Sequence[Sample],
    survey: Survey | None,
    shape: Sequence[int],
    size: int | None = None,
    tick: Callable[[], None] = lambda: None,
) -> Estimate:
    """From the most telling field of a picture of this shape, without the defects in it."""
    field = fields[best_field([each.source for each in fields])]
    return estimate(scene_of(field.without_defects(survey, shape))._replace(tick=tick), size)


def estimate_psf(
    image: ArrayLike | Tensor,
    channel_axis: int | None = None,
    size: int | None = None,
    *,
    report: Callable[[str], object] | None = None,
) -> Any:
    """Estimate the shake, motion, defocus or softness of a photograph from the photograph itself.

    A sharp picture gives a single point. An estimate that is not to be trusted comes with a
    warning; `deblur(image)` would not use it.

    Args:
        image: one picture, as a NumPy array, a tensor or a Dask array. NaN marks a pixel that was
            not observed, as does the mask of a masked array.
        channel_axis: the axis of the colour channels, which share the PSF.
        size: the PSF's height and width, which bounds the blur that is sought. By default it
            follows the blur, up to 221 pixels.
        report: called once, with a line that gives the kind of blur and its size.

    Returns:
        The PSF, square, without negative values and of sum 1: a tensor if `image` is one, and
        otherwise a NumPy array.
    """
    image, hidden = split_mask(image)
    array = check_array("image", image)
    layout = find_layout(array.shape, (1, 1, 1, 1), channel_axis)
    if any(count > 1 for count in layout.stack):
        raise ValueError(
            f"image has shape {tuple(array.shape)}; give one picture of a stack, and channel_axis "
            f"if it has colours. If it is a volume: {NO_VOLUMES}"
        )
    if size is not None and check_count("size", size) > min(layout.spatial):
        raise ValueError(f"size {size} is more than the picture's {layout.spatial}; lower it")
    if report is not None and not callable(report):
        raise TypeError(f"report must be a function such as print, not {report!r}")
    mask = None if hidden is None else layout.arrange(hidden)
    picture = Source(layout.arrange(array), mask, True)[(0,) * len(layout.stack)]
    grids = field_windows(layout.spatial), sample_windows(layout.spatial, (1, 1))
    fields, samples = ([picture[:, *window] for window in itertools.product(*g)] for g in grids)
    if is_lazy(array):
        import dask

        computed = dask.compute(*([each.pixels for each in parts] for parts in (fields, samples)))
        fields, samples = ([Source(*split_mask(p), True) for p in parts] for parts in computed)
    placed = list(map(Sample, fields, itertools.product(*grids[0])))
    found = estimate_blur(placed, survey(*stacked(samples), None), layout.spatial, size)
    if found.doubt:
        warnings.warn(f"this PSF is not to be trusted: {found.doubt}", stacklevel=2)
    if report is not None:
        report(found.summary)
    psf = found.psf if size is None else pad_psf(found.psf, (size, size))
    values = to_numpy(psf)
    return in_kind_of(image, values / values.sum())
