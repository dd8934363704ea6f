"""From the arguments of a call to a job. They are checked here, once."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from pnpd_torch.blind.varying import estimate_over
from pnpd_torch.masks import either, split_mask
from pnpd_torch.operators.field import PSFField
from pnpd_torch.priors.photons.calibration import Detector
from pnpd_torch.restore import labels
from pnpd_torch.restore.arrays import check_array, exact_dtype, is_lazy
from pnpd_torch.restore.devices import find_device, free_memory, installed_memory
from pnpd_torch.restore.estimating import Estimator, Search
from pnpd_torch.restore.job import Job, warn
from pnpd_torch.restore.layout import Layout, find_layout
from pnpd_torch.restore.memory import parse_memory
from pnpd_torch.restore.progress import Show
from pnpd_torch.restore.psf import fit_psf, prepare_field, prepare_psf
from pnpd_torch.restore.request import Request
from pnpd_torch.restore.selection import Selection, check_selection
from pnpd_torch.restore.source import Source, check_mask
from pnpd_torch.restore.tiles import Memory, sizes
from pnpd_torch.restore.views import check_view_axis, merge_views
from pnpd_torch.restore.work import Work
from pnpd_torch.solvers.solver import Solver


def open_job(
    image: object,
    psf: object = None,
    channel_axis: int | str | None = None,
    *,
    view_axis: int | str | None = None,
    missing: object = None,
    kind: str | None = None,
    estimate_from: object = None,
    only: object = None,
    estimator: Estimator = estimate_over,
    on_step: Callable[[], None] | None = None,
    memory: float | str | None = None,
    device: str | torch.device | None = None,
    progress: Show | None = None,
    report: Callable[[str], object] | None = None,
    **options: Any,
) -> Job:
    """The arguments are those of `deblur`, and the further fields of `Request` and `Work`."""
    like: Any = image if labels.is_labelled(image) else None
    missing, channel_axis = labels.plain(missing, like), labels.axis_number(like, channel_axis)
    image, hidden = split_mask(labels.plain(image))
    array = check_array("image", image)
    if view_axis is not None:
        axis = check_view_axis(labels.axis_number(like, view_axis, "view_axis"), array.shape)
        array, psf, channel_axis, missing, noise = merge_views(
            array, psf, axis, channel_axis, missing, hidden, options | {"memory": memory}
        )
        # With a fixed λ, the views' noise only weighs them.
        has_lam = options.get("lam") is not None or isinstance(options.get("model"), Solver)
        options["noise"], hidden = None if has_lam else noise, None
        like = None if like is None else like.isel({like.dims[axis]: 0}, drop=True)
    kernel, field = None, None
    psf_shape: tuple[int, ...] = (1, 1, 1, 1)
    if isinstance(psf, PSFField):
        psf_shape = (1, 1, *psf.psfs.shape[-psf.dimensions :])
    elif psf is not None:
        psf_shape = (kernel := prepare_psf(psf)).shape
    layout = find_layout(array.shape, psf_shape, channel_axis)
    home = array.device if isinstance(array, Tensor) else torch.device("cpu")
    place = home if device is None else find_device(device)
    given = None if memory is None else parse_memory(memory)
    # A cluster's workers are other computers.
    limits = Memory(given, free_memory(place), math.inf if is_lazy(array) else installed_memory())
    detector = Detector(*(options.pop(name, None) for name in ("gain", "offset", "read_noise")))
    part = check_selection("only", only, layout.spatial)
    region = check_selection("estimate_from", estimate_from, layout.spatial)
    if psf is not None and (name := "kind" if kind is not None else region and "estimate_from"):
        raise ValueError(f"{name} is for estimating the blur, and a PSF is given; leave out one")
    search = Search(kind, (region or part) if psf is None else None, None, estimator)
    options |= {"search": search, "only": part}
    request = Request(**options, detector=detector, memory=limits, device=place)
    request.check_axes(len(layout.spatial), has_psf=psf is not None)
    if isinstance(psf, PSFField):
        kernel, field = prepare_field(
            psf, (layout.channels, *layout.spatial), request.boundary == "periodic"
        )
    elif kernel is not None:
        kernel = fit_psf(kernel, layout.spatial, request.boundary == "periodic", array.ndim > 2)
    for name, function in (("progress", progress), ("report", report)):
        if function is not None and not callable(function):
            raise TypeError(f"{name} must be a function such as print, not {function!r}")
    if device is None and request.model is not None:
        _warn_of_a_copy(request.model, home)
    mask = either(check_mask(missing, array, layout), hidden)
    mask = None if mask is None else layout.arrange(mask)
    source = Source(layout.arrange(array), mask, nan_is_missing=isinstance(missing, str))
    if part is not None:
        if hidden is not None:
            _warn_of_unmasking(layout.arrange(hidden), part)
        layout = replace(layout, spatial=(*layout.spatial[:-2], *sizes(part.box)))
        kernel = kernel if kernel is None or field is not None else _fitted(kernel, layout, part)
    work = Work(request, layout, kernel, exact_dtype(array), field, on_step)
    job = Job(work, array, source, progress, like)
    if report is not None:
        report(job.describe())
    return job


def _fitted(psf: NDArray, layout: Layout, part: Selection) -> NDArray:
    try:
        return fit_psf(psf, layout.spatial, periodic=False, has_channels=False)
    except ValueError:
        raise ValueError(f"only is {part}, which is smaller than the PSF; enlarge it") from None


def _warn_of_unmasking(hidden: NDArray, part: Selection) -> None:
    outside = hidden.any(axis=tuple(range(hidden.ndim - 2))) & ~part.as_mask()
    if outside.any():
        warn(
            "image has masked pixels outside the region to restore, and the result has no mask, so "
            "it shows the values that were hidden there; put the image's mask back on it"
        )


def _warn_of_a_copy(model: nn.Module, home: torch.device) -> None:
    own = next((each.device for each in model.parameters()), home)
    if home.type == "cpu" and own.type != "cpu":
        warn(
            f"model lies on {own}, but image on the CPU, so a copy of it runs there; pass "
            f"device='{own}' to send the tiles to the model, or device='cpu' if you mean this"
        )
