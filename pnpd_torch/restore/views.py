"""The user's views of one scene as one image with one PSF, which is then restored as any other."""

import itertools
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from pnpd_torch.masks import either
from pnpd_torch.operators.field import is_field
from pnpd_torch.operators.psfs import stack_psfs
from pnpd_torch.priors.clipping import piles
from pnpd_torch.priors.photons.calibration import Detector
from pnpd_torch.priors.photons.layer import PhotonLayer
from pnpd_torch.priors.photons.noise_law import NoiseLaw
from pnpd_torch.priors.shipped import shipped
from pnpd_torch.priors.views import Merger
from pnpd_torch.restore import arrays
from pnpd_torch.restore.arrays import Array
from pnpd_torch.restore.counting import sign_of_photons
from pnpd_torch.restore.job import warn
from pnpd_torch.restore.layout import Layout, find_layout
from pnpd_torch.restore.memory import parse_memory
from pnpd_torch.restore.psf import fit_psf, prepare_psf
from pnpd_torch.restore.request import COUNTING
from pnpd_torch.restore.samples import sample_windows
from pnpd_torch.restore.source import Source, check_mask, observed_part, stacked
from pnpd_torch.restore.tiles import Grid, Window, sizes, within
from pnpd_torch.solvers.problem import check_clipping
from pnpd_torch.validation import check_choice, check_number

_MEMORY = 2**30
_VALUES_FOR_A_VIEW, _OTHER_VALUES = 8, 16  # that the merging holds for each pixel of its frame
_UNEQUAL = 0.05  # the views' means differ by more than this share of their size


class Merged(NamedTuple):
    """The arguments of `deblur` that the merging changes."""

    image: Array
    psf: NDArray
    channel_axis: int | None
    missing: Any
    noise: float | None
    """That of `image`, if that of the views was given."""


def check_view_axis(axis: object, shape: Sequence[int]) -> int:
    if isinstance(axis, bool) or not isinstance(axis, numbers.Integral):
        raise TypeError(f"view_axis must be a whole number such as 0, or None, not {axis!r}")
    if not -len(shape) <= int(axis) < len(shape):
        raise ValueError(f"view_axis is {axis}, but image has shape {tuple(shape)}; name an axis")
    return int(axis) % len(shape)


def _refuse(options: Mapping[str, Any]) -> None:
    """Those of `deblur` that would not hold for the merged picture."""
    for name in ("gain", "offset", "read_noise", "linear"):
        if options.get(name) is not None and options[name] is not False:
            fix = "decode the views to linear light" if name == "linear" else "it is estimated"
            raise ValueError(
                f"{name} is for one exposure, not for merged views; leave it out: {fix}"
            )


def _psfs(given: Any, views: int) -> list[NDArray]:
    if is_field(given):
        raise ValueError(
            "view_axis takes one PSF for each view, and no PSFField; restore each view by itself"
        )
    is_many = isinstance(given, list | tuple) or getattr(given, "ndim", 0) >= 3
    if not is_many or len(given) != views:
        raise ValueError(
            f"image has {views} views, so psf must hold {views} PSFs, as ({views}, h, w), "
            f"({views}, d, h, w) or a list; not {getattr(given, 'shape', type(given).__name__)}"
        )
    return [prepare_psf(each) for each in given]


def _given_noise(noise: Any, views: int) -> list[float] | None:
    if noise is None:
        return None
    levels = list(noise) if np.ndim(noise) else [noise] * views
    if len(levels) != views:
        raise ValueError(
            f"noise has {len(levels)} values; give one, or one for each of {views} views"
        )
    return [check_number("noise", each) for each in levels]


def _arranged(array: Array, view_axis: int, layout: Layout) -> Array:
    """A view of the array as (*stack, C, V, *spatial), where `layout` is that of one view."""
    move = Tensor.movedim if isinstance(array, Tensor) else np.moveaxis
    return move(layout.arrange(move(array, view_axis, -1)), -1, len(layout.stack) + 1)


def _mask(missing: object, image: Array, view_axis: int, layout: Layout) -> Array | None:
    axis = layout.channel_axis
    axis = None if axis is None else axis + (axis >= view_axis)
    grey = tuple(size for n, size in enumerate(image.shape) if n != axis)
    stack, spatial = grey[: -len(layout.spatial)], grey[-len(layout.spatial) :]
    return check_mask(missing, image, Layout(axis, stack, layout.channels, spatial))


def _measure(
    views: Sequence[Source], psfs: Tensor, layout: Layout
) -> tuple[list[float], float, tuple[Tensor, Tensor | None]]:
    """Each view's noise, the level at which they saturate, and the last one's samples."""
    grid = sample_windows((*layout.stack, *layout.spatial), psfs.shape[3:])
    noise, means, whites = [], [], []
    for view, psf in zip(views, psfs.unbind(2), strict=True):
        patches, missing = observed_part(*stacked(view.parts(grid, len(layout.spatial))))
        found = shipped("tv", patches.device).measure(patches, psf.to(patches), missing)
        noise.append(found.noise)
        means.append((float(found.offset), float(found.scale)))
        whites.append(piles(patches if missing is None else patches[~missing])[1])
    offsets = [offset for offset, _ in means]
    if max(offsets) - min(offsets) > _UNEQUAL * max(math.hypot(*each) for each in means):
        warn(
            f"the views differ in brightness (means {', '.join(f'{m:.3g}' for m in offsets)}), "
            "and the merging takes them as equal; scale them to one exposure"
        )
    white = max((each for each in whites if each < math.inf), default=math.inf)
    return noise, white, (patches, missing)


def _is_for_photons(options: Mapping[str, Any], patches: Tensor, missing: Tensor | None) -> bool:
    """Whether the merged picture will go to a prior for them, as far as a view can tell."""
    prior, model = options.get("prior", "auto"), options.get("model")
    if prior != "auto" or model is not None:
        return prior in COUNTING or isinstance(model, PhotonLayer)

    def law(channel: int) -> NoiseLaw:
        gaps = None if missing is None else missing[:, channel]
        return Detector(None, None, None).measure(patches[:, channel].float(), gaps)

    return options.get("noise") is None and bool(sign_of_photons(patches, missing, cache(law)))


def _cores(shape: Sequence[int], margins: Sequence[int], most: float) -> list[list[slice]]:
    """For each axis, the parts of tiles that have at most `most` pixels, as far as that helps."""
    counts = [1] * len(shape)
    while True:
        sides = [-(-size // count) for size, count in zip(shape, counts, strict=True)]
        roomy = [axis for axis, side in enumerate(sides) if side > 4 * margins[axis]]
        if not roomy or math.prod(n + 3 * m for n, m in zip(sides, margins, strict=True)) <= most:
            break
        counts[max(roomy, key=lambda axis: sides[axis] / margins[axis])] += 1
    return [
        [slice(first, min(first + side, size)) for first in range(0, size, side)]
        for size, side in zip(shape, sides, strict=True)
    ]


def _tile(
    merge: Callable[..., Tensor],
    core: Window,
    nan_is_missing: bool,
    pixels: Array,
    mask: Array | None,
) -> Array:
    """(C, V, *spatial) pixels as the (C, *core) of one picture, in their kind and dtype."""
    values, missing = Source(pixels, mask, nan_is_missing).read()
    merged = merge(values[None], missing=None if missing is None else missing[None])
    first = pixels[:, 0][:, *core]
    result = arrays.empty_like(first, first.shape)
    arrays.store(merged[0][:, *core], result)
    if missing is not None:  # what no view has seen is still missing
        arrays.copy_where(first, result, missing.all(dim=1)[:, *core])
    return result


def _nested(parts: list[Any], counts: Sequence[int]) -> Any:
    if not counts:
        return parts[0]
    step = len(parts) // counts[0]
    return [_nested(parts[n : n + step], counts[1:]) for n in range(0, len(parts), step)]


def _merge(
    source: Source,
    like: Array,
    layout: Layout,
    merge: Callable[..., Tensor],
    grid: Grid,
    margins: Sequence[int],
) -> Array:
    """`source` is (*stack, C, V, *spatial), and the result is laid out as `like`."""
    is_lazy, later = arrays.is_lazy(like), []
    result = None if is_lazy else arrays.empty_like(like, like.shape)
    for index, core in itertools.product(np.ndindex(layout.stack), itertools.product(*grid)):
        window = tuple(
            slice(max(part.start - margin, 0), min(part.stop + margin, size))
            for part, margin, size in zip(core, margins, layout.spatial, strict=True)
        )
        part = source[*index, :, :, *window]
        tile = partial(_tile, merge, within(core, window), source.nan_is_missing)
        if result is not None:
            layout.arrange(result)[*index, :, *core] = tile(part.pixels, part.mask)
            continue
        import dask.array

        task = dask.delayed(tile)(part.pixels, part.mask)
        later.append(dask.array.from_delayed(task, (layout.channels, *sizes(core)), like.dtype))
    if result is not None:
        return result
    return layout.put_back(dask.array.block(_nested(later, [*layout.stack, 1, *map(len, grid)])))


@torch.no_grad()
def merge_views(
    image: Array,
    psf: object,
    view_axis: int,
    channel_axis: int | None,
    missing: object,
    hidden: NDArray | None,
    options: Mapping[str, Any],
) -> Merged:
    """`hidden` is the mask that the image came with, and the rest are arguments of `deblur`."""
    _refuse(options)
    boundary, clipping = options.get("boundary", "open"), options.get("clipping", "auto")
    count = image.shape[view_axis]
    is_open = check_choice("boundary", boundary, ("open", "periodic")) == "open"
    if isinstance(channel_axis, numbers.Integral) and -image.ndim <= channel_axis < image.ndim:
        if (channel_axis := int(channel_axis) % image.ndim) == view_axis:
            raise ValueError(f"view_axis and channel_axis are both {view_axis}; name two axes")
        channel_axis -= channel_axis > view_axis
    first, kernels = image[*[slice(None)] * view_axis, 0], _psfs(psf, count)
    layout, *_ = (find_layout(first.shape, each.shape, channel_axis) for each in kernels)
    fitted = [fit_psf(each, layout.spatial, not is_open, first.ndim > 2) for each in kernels]
    psfs = stack_psfs([torch.from_numpy(each) for each in fitted]).movedim(0, 1)[None]

    mask = either(_mask(missing, image, view_axis, layout), hidden)
    pixels, gaps = (None if a is None else _arranged(a, view_axis, layout) for a in (image, mask))
    source = Source(pixels, gaps, isinstance(missing, str))

    views = [source[*[slice(None)] * (len(layout.stack) + 1), n] for n in range(count)]
    given, (measured, white, sample) = (
        _given_noise(options.get("noise"), count),
        _measure(views, psfs, layout),
    )
    noise = torch.tensor(given or measured, dtype=torch.float64)
    merger = Merger(psfs, noise, layout.spatial, _is_for_photons(options, *sample))
    if isinstance(clipping, str):
        clipping = None if white == math.inf else white
    levels = None if clipping is None else check_clipping(clipping)

    margins = [max(pair) for pair in zip(psfs.shape[3:], merger.psf.shape[2:], strict=True)]
    values = layout.channels * (_VALUES_FOR_A_VIEW * count + _OTHER_VALUES)
    limit = parse_memory(options.get("memory") or _MEMORY)
    most = limit / (values * arrays.exact_dtype(image).itemsize)
    grid = _cores(layout.spatial, margins, most if is_open else math.inf)
    merge = partial(merger, boundary=boundary, clipping=levels)
    merged = _merge(source, first, layout, merge, grid, margins)
    if mask is not None:
        unseen = mask.all(axis=view_axis)
        missing = (
            unseen | np.isnan(merged if arrays.is_lazy(merged) else arrays.to_numpy(merged))
            if isinstance(missing, str)
            else unseen
        )
    return Merged(
        merged, merger.psf.numpy(), channel_axis, missing, merger.noise if given else None
    )
