"""`deblur`, one call with nothing to tune, and `prepare`, its first half."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from pnpd_torch.operators.field import PSFField
from pnpd_torch.priors.shipped import Shipped
from pnpd_torch.restore.job import Job
from pnpd_torch.restore.opening import open_job
from pnpd_torch.restore.request import Levels
from pnpd_torch.restore.tally import Tally
from pnpd_torch.solvers.solver import Solver

_Arguments = ParamSpec("_Arguments")


def deblur(
    image: ArrayLike | Tensor,
    psf: ArrayLike | Tensor | PSFField | None = None,
    channel_axis: int | str | None = None,
    prior: str = "auto",
    *,
    view_axis: int | str | None = None,
    kind: str | None = None,
    estimate_from: tuple[slice, slice] | ArrayLike | Tensor | None = None,
    only: tuple[slice, slice] | ArrayLike | Tensor | None = None,
    guard: bool = True,
    strength: float = 1.0,
    noise: float | Sequence[float] | None = None,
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
    defects: bool = True,
    linear: bool = False,
    clipping: Levels | str = "auto",
    series: bool = False,
    memory: float | str | None = None,
    device: str | torch.device | None = None,
    progress: Callable[[int, int], object] | None = None,
    report: Callable[[str], object] | None = None,
) -> Any:
    """Restore a picture, a volume or a stack of them that was blurred by a PSF, known or not.

    The result has the kind, shape, dtype and intensity scale of `image`. Integers are rounded and
    saturate; floats are not clipped. For gradients, use `pretrained` or a solver.

    Args:
        image: a NumPy array, a tensor, or a Dask array, which gives a lazy result. Apart from
            `channel_axis`, its last 2 axes (3 with a 3D PSF) are the picture. Earlier ones are a
            stack, whose pictures are each restored as if passed alone. An `xarray.DataArray`
            comes back as one, with its labels.
        psf: (h, w) or (d, h, w), centred at size // 2; or one for each channel, as (1, C, h, w) or
            (1, C, d, h, w); or a `PSFField`. It is scaled to sum 1. Without it, each 2D picture's
            own is estimated as by `estimate_psf` with `field`. A sharp picture then comes back as
            it is, and so does, with a warning, one whose estimate cannot be trusted. One given PSF
            that is plainly too wide, turned or flipped gets a warning.
        channel_axis: the axis of the colour channels, which are restored together. Of a DataArray
            it may be a dimension's name.
        prior: "deep" is a network, and the best on photographs. "tv" is the fastest, and invents
            no detail. "learned" lies between them. For counted photons "photons" is a network, and
            "hessian" has none. "auto" takes "photons" where the noise grows with the signal,
            and else "deep", or "tv" for a volume.
        view_axis: the axis along which `image` holds aligned views of one scene, which give one
            result without that axis. `psf` then has a PSF for each view, as (V, h, w),
            (V, d, h, w) or a list, and `noise` may have a level for each.
        kind: the blur to estimate, if you know it: "shake", "motion" along a straight line,
            "defocus" or "softness".
        estimate_from: the region in which the blur is estimated, given as for `only`. The default
            is that of `only`, or else the whole picture.
        only: restore just this region of each plane, and fade it into the rest, which comes back
            as it is. Give slices of the rows and columns, such as `numpy.s_[40:200, 100:300]`, or
            a boolean mask of one plane. The region is measured and restored as a picture by itself.
        guard: with an estimated PSF or with `only`, keep the input wherever the result does not
            explain it, and fill the dark rings around highlights.
        strength: above 1 gives a smoother result, below 1 a sharper and noisier one.
        noise: the noise's standard deviation in the units of `image`, in place of the estimate.
        gain: the units of `image` for one photon, in place of the estimate.
        offset: the pixel value that no light gives, likewise. No result lies below it.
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
        defects: find the pixels that the blur never touched, and leave them out. Frames, empty
            wedges and captions come back as they were; dead and hot pixels, bad columns and cosmic
            rays are filled in. The paper's solvers and a given one never look for them.
        linear: `image` is sRGB-encoded, and the blur is removed in linear light. White is 1 for
            floats, and their dtype's maximum for integers. `noise` is then that of the light.
        clipping: the sensor's white level, or (black, white), in the units of `image`; None turns
            it off. A pixel at a level says only that the light reached it. "auto" finds the
            levels for a prior, and is off for the paper's solvers and a given one.
        series: the pictures of the stack are frames of one film or planes of one specimen. They
            get one method and one noise model, from samples of them all.
        memory: the working memory, besides `image` and the result, past which the work goes in
            tiles: bytes, or text such as "2GiB". The default is 512 MiB, and 2.5 GiB for a volume,
            or more if a large PSF or a periodic boundary needs it. With Dask it is for each task.
        device: "cpu", "cuda", "cuda:1", "mps" or "auto". Each tile is sent there and back, and fits
            its memory. The default is where `image` lies. Measuring stays on the CPU.
        progress: called with the steps done and their total, after each step of estimating,
            warming up and restoring. The total is a forecast, which the last call meets. To
            cancel, raise an exception in it. Not with Dask.
        report: called once, after the restoration, with a line that says what was chosen, how many
            bad pixels were filled in, and what share of the result the guard kept. `prepare` gives
            the choices beforehand.

    Raises:
        DivergenceError: if the iterates blow up under the given `lam`, `nu` or `model`.

    Example:
        >>> from skimage.data import astronaut
        >>> from pnpd_torch import deblur, gaussian_psf
        >>> deblur(astronaut(), gaussian_psf(1.0), channel_axis=-1).shape
        (512, 512, 3)
    """
    arguments: dict[str, Any] = locals() | {"report": None}
    if report is not None and not callable(report):
        raise TypeError(f"report must be a function such as print, not {report!r}")
    job = prepare(**arguments)
    result = job.run()
    if report is not None:
        report("; ".join([job.describe(), *Tally.total(result.tallies).remarks()]))
    return result.image


def _with_arguments_of(
    function: Callable[_Arguments, object],
) -> Callable[[Callable[..., Job]], Callable[_Arguments, Job]]:
    def decorate(other: Callable[..., Job]) -> Callable[_Arguments, Job]:
        vars(other)["__signature__"] = inspect.signature(function).replace(return_annotation=Job)
        return other

    return decorate


@_with_arguments_of(deblur)
def prepare(*arguments: Any, **options: Any) -> Job:
    """Measure and decide as `deblur` does, with the same arguments, and restore nothing yet.

    The job's `choices` say what was decided for each picture and why, and its `run` restores the
    image or a region of it. `report` gets what was chosen, without what only a run can count.

    Example:
        >>> import numpy as np
        >>> from skimage.data import camera
        >>> from pnpd_torch import gaussian_psf, prepare
        >>> job = prepare(camera(), gaussian_psf(1.0))
        >>> job.choices[0].prior
        'deep'
        >>> job.run(region=np.s_[:64, :96], strength=2).image.shape
        (64, 96)
    """
    return open_job(**inspect.signature(deblur).bind(*arguments, **options).arguments)
