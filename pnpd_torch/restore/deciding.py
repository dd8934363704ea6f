"""From the request and the measurements to the choice. Nothing here looks at a pixel."""

import copy
import math
from functools import partial
from typing import NamedTuple

import torch
from numpy.typing import NDArray

from pnpd_torch.priors.conditions import Rule, channel_factor
from pnpd_torch.priors.photons import smoothness, unrolled
from pnpd_torch.priors.photons.calibration import Calibration
from pnpd_torch.priors.reading import Reading
from pnpd_torch.priors.statistics import Statistics
from pnpd_torch.regularizers.tv import TV
from pnpd_torch.restore.choice import Choice, NoiseModel
from pnpd_torch.restore.guard import Guard
from pnpd_torch.restore.measurements import Measurements, model_for
from pnpd_torch.restore.methods import (
    Method,
    PhotographMethod,
    PhotonMethod,
    SolverMethod,
    Unchanged,
    footprint_of,
)
from pnpd_torch.restore.psf import typical_psfs
from pnpd_torch.restore.request import COUNTING, Request
from pnpd_torch.restore.tiles import Footprint, check_memory, excess, least_memory
from pnpd_torch.solvers.nested import NPD, NPDIT, PNPD
from pnpd_torch.solvers.problem import check_clipping
from pnpd_torch.solvers.solver import Solver

_ITERATIONS = {"pnpd": 50, "npdit": 50, "npd": 200}
_PAPER_NU = 0.1
# A volume is mostly rim, where a small ν and the schedules trained on pictures keep swinging.
_VOLUME_ITERATIONS, _VOLUME_NU = 30, 0.7
# The rule of thumb is where training starts. A solver that runs to its limit wants a smaller λ.
_SHARE_OF_THE_RULE = 0.7
WIDEST_ESTIMATED_MARGIN = 512
"""Dask must know how far a task reads before the PSF is estimated."""

_CPU, _UNCLIPPED = torch.device("cpu"), (-math.inf, math.inf)


class _Case(NamedTuple):
    """What is settled before the method is built."""

    request: Request
    measured: Measurements
    prior: str
    psf: NDArray
    footprint: Footprint
    strength: float


class _Built(NamedTuple):
    method: Method
    text: str
    noise: tuple[NoiseModel, ...] = ()
    guard: Guard | None = None


def decide(request: Request, measured: Measurements) -> Choice:
    """The one place where the method, the noise and the clipping are chosen."""
    estimate, units = measured.estimate, measured.units
    reasons = {"psf": "given" if estimate is None else f"estimated: {estimate.summary}"}
    start = "" if estimate is None else f"{estimate.summary}; "
    if estimate is not None and (region := request.search.region) not in (None, request.only):
        start = f"{estimate.summary}, estimated in {region}; "
    if measured.psf_field is not None:
        grid = " x ".join(str(len(places)) for places in measured.psf_field.positions)
        field = ("" if estimate is None else f"{estimate.summary}, as ") + f"a field of {grid} PSFs"
        reasons["psf"] = f"{'given' if estimate is None else 'estimated'}: {field}"
        start = f"{field}; "
    if measured.psf is None:
        doubt = "" if estimate is None else estimate.doubt
        warning = (
            f"no estimate of the blur can be trusted, so the picture is left as it is: {doubt}. "
            "Give its kind, a region that shows it, or the PSF"
        )
        reasons |= {
            "prior": doubt or "the picture is sharp",
            "noise": "unused",
            "clipping": "unused",
        }
        method = Unchanged(Footprint(64 * measured.shape[0], (1, 1), (16, 16)))
        summary, warnings = f"{start}the picture is left as it is", (warning,) * bool(doubt)
        return Choice(
            None,
            (),
            _UNCLIPPED,
            tuple(reasons.items()),
            warnings,
            summary,
            method,
            measured,
            _UNCLIPPED,
        )

    prior, footprint, reasons["prior"] = _prior(request, measured, measured.psf)
    strength = request.strength * (1 if estimate is None else estimate.caution)
    is_solver = request.runs_a_solver or (prior == "tv" and len(measured.shape) == 4)
    build = _photons if prior in COUNTING else _solver if is_solver else _photograph
    built = build(_Case(request, measured, prior, measured.psf, footprint, strength))
    given = ["noise"] * (request.noise is not None) + request.detector.given
    reasons["noise"] = (
        f"given: {', '.join(given)}" if given else "unused" if request.keeps_units else "estimated"
    )
    levels, ceiling, reasons["clipping"] = _clipping(request, measured)
    black, white = (level * units.scale + units.offset for level in levels)

    summary = f"{start}{built.text}, {request.boundary} boundary"
    summary += ", in linear light (noise over white)" * request.linear
    summary += f" (intensities in units of {units.scale:.4g})" * (units.scale != 1)
    for name, level in (("black", black), ("white", white)):
        summary += f", clipping {name} at {level:g}" * math.isfinite(level)
    levels = levels[0], min(levels[1], ceiling)
    mismatch = "" if measured.mismatch is None else measured.mismatch.sentence
    uncertainty = "" if estimate is None else estimate.warning
    warnings = tuple(
        filter(None, [mismatch, uncertainty, excess(measured.shape[1:], footprint, request.memory)])
    )
    return Choice(
        prior,
        built.noise,
        (black, white),
        tuple(reasons.items()),
        warnings,
        summary,
        built.method,
        measured,
        levels,
        built.guard,
    )


def _prior(request: Request, measured: Measurements, psf: NDArray) -> tuple[str, Footprint, str]:
    """The best one for the picture's kind of noise that fits the memory, and the reason."""
    shape, left_open = measured.shape[1:], request.priors(psf.ndim - 2)
    fitting = [name for name in left_open if (name in COUNTING) == bool(measured.laws)]
    for prior in fitting:
        footprint = footprint_of(
            request, prior, measured.shape, measured.units.dtype, psf, measured.psf_field
        )
        if measured.estimate is not None and footprint.margins is not None:
            margins = tuple(min(each, WIDEST_ESTIMATED_MARGIN) for each in footprint.margins)
            footprint = footprint._replace(margins=margins)
        if prior == fitting[-1] or least_memory(shape, footprint) <= request.memory.limit:
            break
    check_memory(shape, footprint, request.memory, f"the {prior} prior")
    if prior != fitting[0]:
        return prior, footprint, f"one tile of the {fitting[0]} prior would not fit the memory"
    if request.may_count_photons and not request.counts_photons:
        return (
            prior,
            footprint,
            measured.sign_of_photons or "its background is bright, or its noise is uniform",
        )
    return prior, footprint, "it follows from the arguments"


def _clipping(request: Request, measured: Measurements) -> tuple[tuple[float, float], float, str]:
    """The levels and the measured ceiling as the method sees them, and the reason."""
    if not isinstance(request.clipping, str):
        levels = check_clipping(request.clipping)
        black, white = (measured.units.level(float(each), torch.float64) for each in levels)
        return (black, white), math.inf, "given"
    if request.runs_a_solver:
        return _UNCLIPPED, math.inf, "a solver takes only levels that are given"
    found = "no pixels" if measured.clipping == _UNCLIPPED else "pixels"
    return measured.clipping, measured.ceiling, f"{found} pile up at an end of the range"


def _read(case: _Case, statistics: Statistics, noise: float | None) -> Reading:
    psf = torch.tensor(
        typical_psfs(case.psf, case.measured.psf_field), dtype=torch.float32, device=_CPU
    )
    return model_for(case.request, case.prior, _CPU).read(statistics, psf, noise, case.strength)


def _given_noise(case: _Case) -> float | None:
    """In the units of the statistics."""
    unit = case.measured.white if case.request.linear else case.measured.units.scale
    return None if case.request.noise is None else case.request.noise / unit


def _even_noise(
    case: _Case, statistics: Statistics, given: float | None
) -> tuple[str, tuple[NoiseModel, ...]]:
    measured = case.measured
    noise = statistics.noise if given is None else given
    deviation = noise * (measured.white if case.request.linear else measured.units.scale)
    text = f"{'an estimated' if given is None else 'the given'} noise of {noise:.3g}"
    return text, (NoiseModel(deviation),) * measured.shape[0]


def _is_guarded(request: Request, measured: Measurements) -> bool:
    """A given PSF is trusted, unless it is that of a region, which may hold sharp background."""
    is_unsure = measured.estimate is not None or request.only is not None
    return request.guard and is_unsure and measured.extremes[0] < measured.extremes[1]


def _photograph(case: _Case) -> _Built:
    request, measured, prior, psf, footprint, strength = case
    statistics, given, light, guard = measured.statistics[prior], _given_noise(case), None, None
    if request.linear:
        light = _read(case, measured.light[prior], given)
        if given is not None:  # which is that of the light
            given *= statistics.noise / measured.light[prior].noise
    elif _is_guarded(request, measured):
        guard = Guard(*measured.extremes, measured.units.level(0, torch.float64))
    reading, (noise_text, noise) = (
        _read(case, statistics, given),
        _even_noise(case, statistics, given),
    )
    method = PhotographMethod(footprint, psf, request, prior, reading, light, measured.white)
    text = (
        f"PNPD with the {'given ' * (request.model is not None)}{prior} prior, "
        f"{model_for(request, prior, _CPU).prior.iterations} iterations for {noise_text}, "
        f"strength {strength:g}"
    )
    return _Built(method, text, noise, guard)


def _solver(case: _Case) -> _Built:
    request, measured = case.request, case.measured
    method = partial(
        SolverMethod, case.footprint, case.psf, white=measured.white, linear=request.linear
    )
    if isinstance(request.model, Solver):
        solver = copy.deepcopy(request.model).eval()
        solver.boundary = request.boundary
        return _Built(
            method(solver),
            f"the given {type(solver).__name__} model, {solver.iterations} iterations",
        )
    count, nu = (
        (request.iterations, request.nu) if request.fixed else (_VOLUME_ITERATIONS, _VOLUME_NU)
    )
    lam, reason = request.lam, ""
    noise: tuple[NoiseModel, ...] = ()
    if lam is None:
        statistics = (measured.light if request.linear else measured.statistics)["tv"]
        rule = Rule.of_thumb(_read(case, statistics, _given_noise(case)).conditions)
        nu = nu or max(float(rule.nu), _PAPER_NU)
        lam = _SHARE_OF_THE_RULE * float(
            rule.lam(nu) if request.method == "pnpd" else rule.plain_lam
        )
        lam *= float(statistics.scale) / (1 if request.linear else measured.white)
        lam *= channel_factor(measured.shape[0])
        reason, noise = _even_noise(case, statistics, _given_noise(case))
        noise = () if request.linear else noise  # it is that of the light
    count, nu, boundary = count or _ITERATIONS[request.method], nu or _PAPER_NU, request.boundary
    tv = TV(coupled=True, spacing=request.relative_spacing)
    if request.method == "npd":
        solver = NPD(count, lam, boundary=boundary, regularizer=tv)
    else:
        kind = PNPD if request.method == "pnpd" else NPDIT
        solver = kind(count, lam, nu, boundary=boundary, regularizer=tv)
    text = f"{type(solver).__name__} with TV, {count} iterations, "
    text += (
        f"nu {nu:.3g}, " * (request.method != "npd")
        + f"lam {lam:.3g}"
        + f" for {reason}" * bool(reason)
    )
    return _Built(method(solver), text, noise)


def _photons(case: _Case) -> _Built:
    request, measured, prior, psf, footprint, strength = case
    laws, units = measured.laws, measured.units
    calibrations = tuple(
        Calibration.of(law, units.convert(request.detector), strength) for law in laws
    )
    kernels = torch.tensor(psf, dtype=torch.float32, device=_CPU)
    lams = tuple(
        smoothness.weight(roughness / strength**2, kernels[:, n % psf.shape[1], None])
        for n, roughness in enumerate(measured.roughness)
    )
    name = (
        f"Unrolled Richardson-Lucy with the {'given ' * (request.model is not None)}photons prior"
    )
    text = f"{name}, {unrolled.STEPS[psf.ndim - 2]} iterations"
    if prior == "hessian":
        text = f"NPD with the hessian prior, {smoothness.ITERATIONS} iterations"

    def named(name: str, values: list[float], digits: int = 3) -> str:
        source = "the given" if name.replace(" ", "_") in request.detector.given else "an estimated"
        return f"{source} {name} of " + " / ".join(f"{value:.{digits}g}" for value in values)

    origin = units.offset / units.scale
    if any(law.gain == 0 for law in laws):
        text += f" for {named('noise', [law.floor for law in laws])}"
    else:
        text += f" for {named('gain', [law.gain for law in laws])}"
        text += f", {named('offset', [law.offset + origin for law in laws], 5)}"
        text += f" and {named('read noise', [law.read_noise for law in laws])}"
    text += ", dark level " + " / ".join(f"{each.floor + origin:.5g}" for each in calibrations)
    noise = tuple(
        NoiseModel(*(units.scale * each for each in (law.floor, law.gain, law.offset + origin)))
        for law in laws
    )
    method = PhotonMethod(footprint, psf, request, calibrations, lams)
    return _Built(method, f"{text}, strength {strength:g}", noise)
