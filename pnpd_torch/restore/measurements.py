"""What is measured of a picture, on samples and on the CPU, before anything is decided."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache

import torch
from numpy.typing import NDArray
from torch import Tensor

from pnpd_torch.blind.mismatch import Mismatch, find_mismatch
from pnpd_torch.blind.verdict import Estimate
from pnpd_torch.defects.survey import Survey, survey
from pnpd_torch.operators.field import PlacedField
from pnpd_torch.priors.layer import Pretrained
from pnpd_torch.priors.linear_light import check_white, to_light
from pnpd_torch.priors.photons import smoothness
from pnpd_torch.priors.photons.calibration import Calibration
from pnpd_torch.priors.photons.layer import white_level
from pnpd_torch.priors.photons.noise_law import NoiseLaw, with_own_darkness
from pnpd_torch.priors.shipped import shipped
from pnpd_torch.priors.statistics import Statistics
from pnpd_torch.restore import arrays
from pnpd_torch.restore.counting import sign_of_photons
from pnpd_torch.restore.devices import on_device
from pnpd_torch.restore.errors import NothingObservedError
from pnpd_torch.restore.psf import prepare_field, prepare_psf
from pnpd_torch.restore.request import COUNTING, Request
from pnpd_torch.restore.samples import Sample
from pnpd_torch.restore.source import observed_part, stacked
from pnpd_torch.restore.units import Units

_CPU = torch.device("cpu")


@dataclass(frozen=True)
class Measurements:
    """Of one picture, or of a series. Only what the request can use is measured."""

    shape: tuple[int, ...]
    """(C, *spatial) of the whole picture."""
    psf: NDArray | None
    """(1, 1|C, *spatial), as given or estimated. None if there is no blur to remove."""
    units: Units
    """Those of all the figures that follow."""
    estimate: Estimate | None = None
    """Of the blur, if no PSF was given."""
    white: float = 1.0
    """The largest integer of the picture's type, or 1 for floats."""
    extremes: tuple[float, float] = (0.0, 1.0)
    clipping: tuple[float, float] = (-math.inf, math.inf)
    """Black and white, where pixels pile up at them."""
    ceiling: float = math.inf
    """The largest integer, if no sample reaches it. They may have missed a few highlights."""
    statistics: Mapping[str, Statistics] = field(default_factory=dict)
    """For each prior that the request leaves open, unless the picture has `laws`."""
    light: Mapping[str, Statistics] = field(default_factory=dict)
    """The same in linear light, if that was asked for. Both then have white at 1."""
    laws: tuple[NoiseLaw, ...] = ()
    """For each channel, if the picture is made of counted photons."""
    sign_of_photons: str = ""
    """What shows that it is, unless the user said so."""
    roughness: tuple[float, ...] = ()
    """Of each channel, for the prior "hessian"."""
    psf_field: PlacedField | None = None
    """The blur, if it varies over the picture. `psf` is then the mean of its PSFs."""
    survey: Survey | None = None
    """By which tiles are searched for defects. None if they need not be."""
    mismatch: Mismatch | None = None
    """How a given PSF contradicts the picture, if it does."""


def model_for(request: Request, prior: str, device: torch.device) -> Pretrained:
    """The given model, or else the shipped one."""
    if isinstance(request.model, Pretrained):
        return on_device(request.model, device)
    return shipped(prior, device)


@torch.no_grad()
@torch.autocast("cpu", enabled=False)
def measure(
    request: Request,
    shape: tuple[int, ...],
    psf: NDArray | None,
    psf_field: PlacedField | None,
    samples: Sequence[Sample],
    fields: Sequence[Sample],
    tick: Callable[[], None],
) -> Measurements:
    """From `samples` of a (C, *spatial) picture. Without a PSF, one is sought in its `fields`."""
    pixels, estimate, defects = samples[0].source.pixels, None, None
    if request.series:  # a dropped frame tells nothing of the others
        samples = [each for each in samples if not each.is_flat] or samples
    patches, missing = stacked([each.source for each in samples])
    if request.finds_defects:
        given = None if psf is None else torch.from_numpy(psf)
        defects = survey(patches, missing, given if psf_field is None else psf_field.sharpest())
    if psf is None:
        if (region := request.search.region) is None:
            estimate = request.search.run(fields, shape[1:], defects, tick)
        else:
            estimate = request.search.run_in_region(region, fields, request.finds_defects, tick)
        if estimate.doubt or estimate.is_sharp:
            return Measurements(shape, None, _units(request, patches.dtype), estimate)
        if estimate.field is None:
            psf = prepare_psf(estimate.psf)
        else:
            psf, psf_field = prepare_field(estimate.field, shape, request.boundary == "periodic")
    cleaned = [each.without_defects(defects, shape[1:]) for each in samples]
    if any(new is not old.source for new, old in zip(cleaned, samples, strict=True)):
        with suppress(NothingObservedError):  # as in a frame of a film that is all empty
            patches, missing = stacked(cleaned)
    elif patches.shape == (1, *shape) and not request.series:
        defects = None  # all of the picture has been searched
    patches, missing = observed_part(patches, missing)

    extremes = torch.stack((patches if missing is None else patches[~missing]).aminmax())
    units = _units(request, patches.dtype, extremes)
    white = 1 if arrays.is_float(pixels) else arrays.integer_range(pixels)[1]
    ceiling = math.inf if arrays.is_float(pixels) or extremes[1] >= white else white
    darkest, brightest = units.enter(extremes).tolist()
    found = Measurements(shape, psf, units, estimate, float(white), (darkest, brightest))
    found = replace(found, psf_field=psf_field)
    if request.keeps_units:
        return found
    found = replace(found, ceiling=units.level(ceiling, patches.dtype), survey=defects)
    patches = units.enter(patches)
    if missing is not None:
        patches.masked_fill_(missing, 0)
    found = _counted(request, found, patches, missing) or _even(
        request, found, patches, missing, tick
    )
    if estimate is not None or psf_field is not None:  # the test is of one given PSF
        return found
    light = to_light(patches / white) if request.linear else patches
    kernel = torch.from_numpy(psf).to(light)
    return replace(
        found, mismatch=find_mismatch(light, missing, kernel, bool(found.laws), lambda: None)
    )


@torch.no_grad()
def measure_frame(series: Measurements, samples: Sequence[Sample]) -> Measurements:
    """Those of a series, for one of its pictures, which may be darker than the others."""
    patches, missing = stacked([each.source for each in samples])  # it refuses an empty one
    if not series.laws:
        return series
    with suppress(NothingObservedError):
        shape = series.shape[1:]
        patches, missing = stacked([each.without_defects(series.survey, shape) for each in samples])
    patches, gaps = series.units.enter(patches), [None] * len(series.laws)
    masks = gaps if missing is None else missing.unbind(1)
    return replace(
        series, laws=tuple(map(with_own_darkness, series.laws, patches.unbind(1), masks))
    )


def _units(request: Request, stored: torch.dtype, extremes: Tensor | None = None) -> Units:
    if extremes is None or request.keeps_units:
        return Units(torch.float32 if request.device.type == "mps" else stored)
    # sRGB's curve needs to know where black and white are.
    return Units(torch.float32) if request.linear else Units.for_float32(extremes)


def _counted(
    request: Request, found: Measurements, patches: Tensor, missing: Tensor | None
) -> Measurements | None:
    """None unless the picture is made of counted photons."""
    if not request.may_count_photons:
        return None
    detector = found.units.convert(request.detector)

    @cache
    def law(channel: int) -> NoiseLaw:
        return detector.measure(
            patches[:, channel], None if missing is None else missing[:, channel]
        )

    sign = (
        ""
        if request.counts_photons
        else request.instrument or sign_of_photons(patches, missing, law)
    )
    if not (sign or request.counts_photons):
        return None
    laws, roughness = tuple(map(law, range(patches.shape[1]))), []
    if request.prior == "hessian":
        seen = patches if missing is None else patches.masked_fill(missing, math.nan)
        for channel, each in zip(seen.unbind(1), laws, strict=True):
            gain, zero, *_ = Calibration.of(each, detector, 1.0)
            roughness.append(smoothness.roughness((channel - zero) / gain))
    clipping = -math.inf, white_level(patches, missing)
    return replace(
        found, laws=laws, sign_of_photons=sign, roughness=tuple(roughness), clipping=clipping
    )


def _even(
    request: Request,
    found: Measurements,
    patches: Tensor,
    missing: Tensor | None,
    tick: Callable[[], None],
) -> Measurements:
    """For a picture whose noise is taken to be the same at every level."""
    psf = torch.tensor(found.psf, dtype=patches.dtype, device=_CPU)
    typical = psf if found.psf_field is None else found.psf_field.sample().to(psf)
    priors = [name for name in request.priors(psf.ndim - 2) if name not in COUNTING]

    def statistics(values: Tensor) -> dict[str, Statistics]:
        return {
            name: model_for(request, name, _CPU).measure(values, typical, missing)
            for name in priors
        }

    if request.linear:
        encoded = check_white(patches / found.white)
        found = replace(found, statistics=statistics(encoded), light=statistics(to_light(encoded)))
    else:
        found = replace(found, statistics=statistics(patches))
    if request.clipping != "auto" or request.runs_a_solver:
        return found
    # All shipped models have the same estimator.
    is_same = request.model is None and typical is psf and not request.linear
    measured = found.statistics[priors[-1]] if is_same and priors else None
    levels = shipped("tv", _CPU).find_levels(patches, psf, missing, tick, measured)
    return replace(found, clipping=levels)
