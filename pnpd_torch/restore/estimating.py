"""Pictures without a PSF: `estimate_psf`, and the estimate that `deblur` shares with it."""

import itertools
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from pnpd_torch.blind.search import Scene
from pnpd_torch.blind.varying import estimate_over
from pnpd_torch.blind.verdict import KINDS, Estimate
from pnpd_torch.blind.windows import Picture
from pnpd_torch.defects.survey import Survey, survey
from pnpd_torch.masks import split_mask
from pnpd_torch.operators.convolution import pad_psf
from pnpd_torch.operators.field import PSFField
from pnpd_torch.psfs.arrays import in_kind_of
from pnpd_torch.restore.arrays import check_array, is_lazy, to_numpy
from pnpd_torch.restore.layout import find_layout
from pnpd_torch.restore.samples import Sample, sample_windows
from pnpd_torch.restore.scene import best_field, field_windows, scene_of
from pnpd_torch.restore.selection import Selection, check_selection
from pnpd_torch.restore.source import Source, stacked
from pnpd_torch.restore.tiles import Grid, sizes, within
from pnpd_torch.restore.windows import picture_of
from pnpd_torch.validation import check_choice, check_count

Estimator = Callable[[Scene, int | None, str | None, Picture | None], Estimate]

NO_VOLUMES = (
    "a volume's blur cannot be estimated from the volume itself; measure its PSF on beads or "
    "compute it from the optics, with `pnpd psf`"
)


def _surveyed(samples: Sequence[Source]) -> Survey | None:
    return survey(*stacked(samples), None)


@dataclass(frozen=True)
class Search:
    """Where a picture's blur is sought, and what is known of it."""

    kind: str | None = None
    region: Selection | None = None
    size: int | None = None
    estimator: Estimator = estimate_over
    """The viewer's remembers what it has found."""
    may_vary: bool = True
    """Whether the blur may be a field. With a kind or a region it is one PSF."""

    def __post_init__(self) -> None:
        if self.kind is not None:
            check_choice("kind", self.kind, KINDS)
        if self.region is not None:  # the gaps between pieces would spoil the spectrum
            object.__setattr__(self, "region", self.region.largest_piece())

    def fields(self, shape: Sequence[int]) -> Grid:
        """The windows to choose from, in a picture of this shape."""
        if self.region is None:
            return field_windows(shape)
        grid = self.region.aimed(field_windows(sizes(self.region.box)))
        return [
            [slice(side.start + each.start, side.start + each.stop) for each in windows]
            for side, windows in zip(self.region.box, grid, strict=True)
        ]

    @torch.no_grad()
    @torch.autocast("cpu", enabled=False)
    def run(
        self,
        fields: Sequence[Sample],
        shape: Sequence[int],
        defects: Survey | None,
        tick: Callable[[], None] = lambda: None,
    ) -> Estimate:
        """In the most telling of a picture's fields. The `defects` are left out of it."""
        best, parts = best_field([each.source for each in fields]), list(fields)
        parts[best] = parts[best]._replace(source=parts[best].without_defects(defects, shape))
        varies = self.may_vary and self.kind is None
        return self._in(
            parts[best].source, tick, picture_of(parts, shape, tick) if varies else None
        )

    @torch.no_grad()
    @torch.autocast("cpu", enabled=False)
    def run_in_region(
        self,
        region: Selection,
        fields: Sequence[Sample],
        finds_defects: bool,
        tick: Callable[[], None] = lambda: None,
    ) -> Estimate:
        """The same for a region, which counts as a picture by itself."""
        parts = []
        for source, placed in fields:
            window = within(placed, region.box)
            parts.append(Sample(source.without(~region.inside(window)), window))
        field = parts[best_field([each.source for each in parts])]
        defects = _surveyed([field.source]) if finds_defects else None
        return self._in(field.without_defects(defects, sizes(region.box)), tick)

    def _in(
        self, field: Source, tick: Callable[[], None], picture: Picture | None = None
    ) -> Estimate:
        return self.estimator(scene_of(field)._replace(tick=tick), self.size, self.kind, picture)


def estimate_blur(
    image: ArrayLike | Tensor,
    channel_axis: int | None = None,
    size: int | None = None,
    kind: str | None = None,
    estimate_from: object = None,
    estimator: Estimator = estimate_over,
    tick: Callable[[], None] = lambda: None,
    field: bool = False,
) -> Estimate:
    """What `estimate_psf` finds, with its candidates."""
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
    region = check_selection("estimate_from", estimate_from, layout.spatial)
    search = Search(kind, region, size, estimator, field)
    mask = None if hidden is None else layout.arrange(hidden)
    picture = Source(layout.arrange(array), mask, True)[(0,) * len(layout.stack)]

    def read(grid: Grid) -> list[Source]:
        parts = [picture[:, *window] for window in itertools.product(*grid)]
        if not is_lazy(array):
            return parts
        import dask

        computed = dask.compute(*(each.pixels for each in parts))
        return [Source(*split_mask(pixels), True) for pixels in computed]

    grid = search.fields(layout.spatial)
    fields = list(map(Sample, read(grid), itertools.product(*grid)))
    if search.region is not None:
        return search.run_in_region(search.region, fields, True, tick)
    defects = _surveyed(read(sample_windows(layout.spatial, (1, 1))))
    return search.run(fields, layout.spatial, defects, tick)


def psf_of(
    found: Estimate, size: int | None, report: Callable[[str], object] | None
) -> NDArray | PSFField:
    """Its values or its field, once it has been reported and any doubt has been voiced."""
    if found.doubt:
        warnings.warn(f"this PSF is not to be trusted: {found.doubt}", stacklevel=3)
    elif found.warning:
        warnings.warn(found.warning, stacklevel=3)
    if report is not None:
        report(found.summary)
    psfs = found.psf if found.field is None else found.field.psfs
    values = to_numpy(psfs if size is None else pad_psf(psfs, (size, size)))
    values = values / values.sum(axis=(-2, -1), keepdims=True)
    return values if found.field is None else PSFField(values)


def estimate_psf(
    image: ArrayLike | Tensor,
    channel_axis: int | None = None,
    size: int | None = None,
    *,
    kind: str | None = None,
    estimate_from: tuple[slice, slice] | ArrayLike | Tensor | None = None,
    field: bool = False,
    report: Callable[[str], object] | None = None,
) -> Any:
    """Estimate the shake, motion, defocus or softness of a photograph from the photograph itself.

    A sharp picture gives a single point. An estimate that is not to be trusted comes with a
    warning; `deblur(image)` would not use it. One that is only uncertain warns too, and is used.

    Args:
        image: one picture, as a NumPy array, a tensor or a Dask array. NaN marks a pixel that was
            not observed, as does the mask of a masked array.
        channel_axis: the axis of the colour channels, which share the PSF.
        size: the PSF's height and width, which bounds the blur that is sought. By default it
            follows the blur, up to 221 pixels.
        kind: "shake", "motion" along a straight line, "defocus" or "softness", if you know which
            blur it is. The picture is then never taken for sharp on account of its edges.
        estimate_from: the region that shows the blur, as slices of the rows and columns such as
            `numpy.s_[40:200, 100:300]`, or as a boolean mask of them. The rest is not looked at.
        field: look also for a camera that turned and for a lens with soft corners or colour
            fringes, as `deblur(image)` does. With `kind` or `estimate_from` it has no effect.
        report: called once, with a line that gives the kind of blur and its size.

    Returns:
        The PSF, square, without negative values and of sum 1: a tensor if `image` is one, and
        otherwise a NumPy array. With `field`, a `PSFField` if one explains the picture clearly
        better.
    """
    if report is not None and not callable(report):
        raise TypeError(f"report must be a function such as print, not {report!r}")
    found = estimate_blur(image, channel_axis, size, kind, estimate_from, field=field)
    psf, given = psf_of(found, size, report), split_mask(image)[0]
    if isinstance(psf, PSFField):
        return PSFField(in_kind_of(given, to_numpy(psf.psfs)))
    return in_kind_of(given, psf)
