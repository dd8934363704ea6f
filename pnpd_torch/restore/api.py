"""`deblur`: one call, with nothing to tune."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from numpy.typing import ArrayLike
from torch import Tensor

from pnpd_torch.masks import either, split_mask
from pnpd_torch.priors.photons.calibration import Detector
from pnpd_torch.priors.shipped import Shipped
from pnpd_torch.restore.arrays import Array, check_array, is_lazy
from pnpd_torch.restore.blind import NO_VOLUMES, BlindJob, restore_blind
from pnpd_torch.restore.choosing.job import Job
from pnpd_torch.restore.choosing.request import Levels, Request
from pnpd_torch.restore.layout import Layout, find_layout
from pnpd_torch.restore.missing import check_mask
from pnpd_torch.restore.psf import fit_psf, prepare_psf
from pnpd_torch.restore.survey import field_windows
from pnpd_torch.restore.tiling.eager import restore_now
from pnpd_torch.restore.tiling.memory import parse_memory
from pnpd_torch.restore.tiling.tiles import Tiling, cut
from pnpd_torch.solvers.solver import Solver


def deblur(
    image: ArrayLike | Tensor,
    psf: ArrayLike | Tensor | None = None,
    channel_axis: int | None = None,
    prior: str = "auto",
    *,
    strength: float = 1.0,
    noise: float | None = None,
    gain: float | None = None,
    offset: float | None = None,
    read_noise: float | None = None,
    lam: float | None = None,
    nu: float | None = None,
    iterations: int | None = None,
    method: str = "pnpd",
    model: Solver | Shipped | None = None,
    boundary: str = "open",
    spacing: Sequence[float] | None = None,
    missing: str | ArrayLike | Tensor | None = None,
    linear: bool = False,
    clipping: Levels | str = "auto",
    memory: float | str | None = None,
    progress: Callable[[int, int], object] | None = None,
    report: Callable[[str], object] | None = None,
) -> Any:
    """Restore a picture, a volume or a stack of them that was blurred by a PSF, known or not.

    The result has the kind, shape, dtype and intensity scale of `image`. Integers are rounded and
    saturate; floats are not clipped. For gradients, use `pretrained` or a solver.

    Args:
        image: a NumPy array, a tensor, or a Dask array, which gives a lazy result. Apart from
            `channel_axis`, its last 2 axes (3 with a 3D PSF) are the picture. Earlier ones are a
            stack, whose pictures are each restored as if passed alone.
        psf: (h, w) or (d, h, w), centred at size // 2; or one for each channel, as (1, C, h, w) or
            (1, C, d, h, w). It is scaled to sum 1. Without it, each 2D picture's own is estimated
            as by `estimate_psf`. A sharp picture then comes back as it is, and so does, with a
            warning, one whose estimate cannot be trusted.
        channel_axis: the axis of the colour channels, which are restored together.
        prior: "deep" is a network, and the best on photographs. "tv" is the fastest, and invents
            no detail. "learned" lies between them. For counted photons "photons" is a network, and
            "hessian" has none. "auto" takes "photons" where the noise follows the light, and else
            "deep", or "tv" for a volume.
        strength: above 1 gives a smoother result, below 1 a sharper and noisier one.
        noise: the noise's standard deviation in the units of `image`, in place of the estimate.
        gain: the units of `image` for one photon, in place of the estimate.
        offset: the value of no light, likewise. No result lies below it.
        read_noise: the sensor's own noise in photons, likewise. With any of these three, "auto"
            takes "photons".
        lam: run the paper's solver with this fixed λ. It applies to floats as they are, and to
            integers divided by their dtype's maximum.
        nu: the shift ν of the paper's preconditioner.
        iterations: the number of outer iterations.
        method: "pnpd", "npd" or "npdit". Like `lam`, each of `nu`, `iterations` and `method` runs
            the paper's solver in place of the shipped model; λ then follows the estimated noise.
        model: a fine-tuned model or a trained solver, to run in place of `prior`. A solver sees
            the same units as `lam`.
        boundary: "open" if the picture is a window on a larger scene, "periodic" if it wraps round.
        spacing: the distance between pixels along each axis of the PSF.
        missing: "nan", or a boolean array that is True where a pixel was not observed. Such pixels
            come back filled in, as do those that a masked array of NumPy, Dask or astropy hides.
        linear: `image` is under sRGB's curve, and the blur acted on its light. White is 1 for
            floats, and their dtype's maximum for integers. `noise` is then that of the light.
        clipping: the sensor's white level, or (black, white), in the units of `image`; None turns
            it off. A pixel at a level says only that the light reached it. "auto" finds the
            levels for a prior, and is off for the paper's solvers and a given one.
        memory: the working memory, besides `image` and the result, past which the work goes in
            tiles: bytes, or text such as "2GiB". The default is 512 MiB, and 2.5 GiB for a volume,
            or more if a large PSF or a periodic boundary needs it. With Dask it is for each task.
        progress: called with the iterations done and their total, after each one. Not with Dask.
        report: called once, with a line that says what was chosen.

    Raises:
        DivergenceError: if the iterates blow up under the given `lam`, `nu` or `model`.

    Example:
        >>> from skimage.data import astronaut
        >>> from pnpd_torch import deblur, gaussian_psf
        >>> deblur(astronaut(), gaussian_psf(1.0), channel_axis=-1).shape
        (512, 512, 3)
    """
    image, hidden = split_mask(image)
    array = check_array("image", image)
    kernel = prepare_psf([[1]] if psf is None else psf)
    layout = find_layout(array.shape, kernel.shape, channel_axis)
    kernel = fit_psf(kernel, layout.spatial, boundary == "periodic", array.ndim > 2)
    request = Request(
        prior,
        strength,
        noise,
        lam,
        nu,
        iterations,
        method,
        model,
        boundary,
        spacing,
        clipping,
        linear,
        Detector(gain, offset, read_noise),
    )
    if request.spacing is not None and len(request.spacing) != len(layout.spatial):
        if psf is None and len(request.spacing) == 3:
            raise ValueError(f"spacing has 3 values, and no psf is given: {NO_VOLUMES}")
        raise ValueError(
            f"spacing has {len(request.spacing)} values, but psf has {len(layout.spatial)} axes; "
            "give one for each"
        )
    for name, function in (("progress", progress), ("report", report)):
        if function is not None and not callable(function):
            raise TypeError(f"{name} must be a function such as print, not {function!r}")
    mask = either(check_mask(missing, array, layout), hidden)
    job = Job(request, kernel, nan_is_missing=isinstance(missing, str))
    budget, samples = None if memory is None else parse_memory(memory), None
    if psf is None:
        if not is_lazy(array):
            fitted = partial(_fitted, image=array, layout=layout, memory=budget)
            return restore_blind(job, array, mask, layout, fitted, progress, report)
        job, samples = BlindJob.like(job, layout.spatial), field_windows(layout.spatial)
    job, tiling = _fitted(job, array, layout, budget)
    if not is_lazy(array):
        return restore_now(job, array, mask, layout, tiling, progress, report)

    from pnpd_torch.restore.tiling.lazy import restore_later

    if progress is not None:
        raise ValueError(
            "progress cannot follow a Dask array, which is computed later; leave it out, and use "
            "dask.diagnostics.ProgressBar or distributed.progress"
        )
    if report is not None:
        tasks = math.prod(layout.stack) * math.prod(map(len, tiling))
        report(f"{tasks} tile{'s' * (tasks > 1)}; the parameters are chosen as Dask computes them")
    return restore_later(job, array, mask, layout, tiling, samples)


def _fitted(job: Job, image: Array, layout: Layout, memory: int | None) -> tuple[Job, Tiling]:
    """The job with its tiles. "auto" makes do with TV where the network would not fit `memory`."""
    request, size = job.request, job.bytes_per_pixel(image, layout.channels)
    try:
        return job, cut(layout.spatial, job.psf, size, memory, request.boundary == "periodic")
    except ValueError:
        if request.prior != "auto":
            raise
    return _fitted(replace(job, request=replace(request, prior="tv")), image, layout, memory)
