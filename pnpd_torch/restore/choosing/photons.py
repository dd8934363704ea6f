"""Whether a picture is made of counted photons, and the plan for one that is."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor
from torch.nn import functional

from pnpd_torch.priors.photons import smoothness, unrolled
from pnpd_torch.priors.photons.calibration import Calibration
from pnpd_torch.priors.photons.counting import restore_counts
from pnpd_torch.priors.photons.layer import PhotonLayer
from pnpd_torch.priors.photons.noise_law import NoiseLaw
from pnpd_torch.priors.shipped import shipped_photons
from pnpd_torch.restore.choosing.plans import Clipped, relative_spacing
from pnpd_torch.restore.choosing.request import Request
from pnpd_torch.solvers.driver import Tick
from pnpd_torch.solvers.problem import observe

# A colour or 8-bit picture with more photons than this, or with noise that is correlated over
# more pixels than that, has been through a camera's processing.
_WELL_LIT, _PROCESSED = 2000, 1.5


@dataclass(frozen=True)
class PhotonPlan:
    """A prior for counts and a calibration, for each channel."""

    lights: tuple[Callable[..., Tensor], ...]
    iterations: int
    psf: Tensor
    calibrations: list[Calibration]
    boundary: str
    summary: str

    def __call__(
        self, observed: Tensor, missing: Tensor | None, levels: Clipped, tick: Tick
    ) -> Tensor:
        channels = []
        for n, calibration in enumerate(self.calibrations):
            gaps = None if missing is None else missing[:, n, None]
            psf = self.psf[:, n % self.psf.shape[1], None]
            observation = observe(observed[:, n, None], psf, self.boundary, gaps, levels)
            channels.append(
                restore_counts(observation, [calibration], partial(self.lights[n], tick=tick))
            )
        return torch.cat(channels, dim=1)


def _may_follow_light(planes: Tensor) -> bool:
    """A glance that spares most photographs the estimate: is any bright part the noisier?"""
    if min(planes.shape[-2:]) < 10:
        return False
    planes = planes.reshape(-1, 1, *planes.shape[-2:])
    planes = planes / planes.abs().amax().clamp(min=torch.finfo(planes.dtype).tiny)
    levels = functional.avg_pool2d(planes[..., 1:-1, 1:-1], 8).flatten()
    energies = functional.avg_pool2d(planes.diff(2, dim=2).diff(2, dim=3).square(), 8).flatten()
    ranked, count = energies[levels.argsort()], len(levels)
    dark, *bright = (
        ranked[int(low * count) : int(high * count) + 1].median()
        for low, high in ((0, 0.2), (0.5, 0.9), (0.9, 0.98), (0.98, 1), (0.997, 1))
    )
    return bool(max(bright) > 1.3 * dark)


def _is_a_sky(values: Tensor) -> bool:
    """A few lights far above a dark ground. Their noise may be all the sky's, and not grow."""
    some = values[:: len(values) // 2**16 | 1].float()
    low, ground = some.quantile(some.new_tensor([0.05, 0.5]))
    return bool(values.max() - ground > max(50 * (ground - low), 25 * (some.mean() - ground)))


def _is_photograph(patches: Tensor, law: NoiseLaw) -> bool:
    """A camera's noise follows the light too, but its pictures are better off with "deep"."""
    if law.correlation < _PROCESSED and law.highest - law.lowest < _WELL_LIT * law.gain:
        return False
    return patches.ndim == 4 and (patches.shape[1] == 3 or law.distinct <= 256)


def photon_plan(
    request: Request, patches: Tensor, missing: Tensor | None, psf: Tensor, origin: float
) -> PhotonPlan | None:
    """None if the request, or under "auto" the picture, asks for another prior.

    `origin` was taken off the patches, and is put back in the summary.
    """
    if not request.may_count_photons:
        return None
    detector, laws = request.detector, {}

    def law(channel: int) -> NoiseLaw:
        if channel not in laws:
            gaps = None if missing is None else missing[:, channel]
            laws[channel] = detector.measure(patches[:, channel], gaps)
        return laws[channel]

    channels = range(patches.shape[1])
    if not request.counts_photons:
        busiest = int(patches.transpose(0, 1).flatten(1).std(dim=1, correction=0).argmax())
        values = patches[:, busiest]
        known = values.flatten() if missing is None else values[~missing[:, busiest]]
        is_sky = known.numel() > 0 and _is_a_sky(known)
        if not (is_sky or (_may_follow_light(values) and law(busiest).follows_light)):
            return None
        if _is_photograph(patches, law(busiest)):
            return None

    calibrations = [Calibration.of(law(n), detector, request.strength) for n in channels]
    lights: list[Callable[..., Tensor]]
    if request.prior == "hessian":
        seen = patches if missing is None else patches.masked_fill(missing, math.nan)
        weights = (
            smoothness.weight((seen[:, n] - each.zero) / each.gain, psf[:, n % psf.shape[1], None])
            for n, each in enumerate(calibrations)
        )
        spacing = relative_spacing(request.spacing)
        lights = [partial(smoothness.smooth_light, lam=lam, spacing=spacing) for lam in weights]
        name, iterations = "NPD with the hessian prior", smoothness.ITERATIONS
    else:
        model = request.model or shipped_photons(patches.device)
        assert isinstance(model, PhotonLayer)
        if next(model.parameters()).device != patches.device:
            model = copy.deepcopy(model).to(patches.device)
        name = f"PNPD with the {'given ' * (request.model is not None)}photons prior"
        lights, iterations = [model.light] * len(channels), unrolled.STEPS[patches.ndim - 2]
    laws_text = _laws_text([law(n) for n in channels], calibrations, detector.given, origin)
    summary = f"{name}, {iterations} iterations for {laws_text}, strength {request.strength:g}"
    return PhotonPlan(
        tuple(lights),
        iterations * len(channels),
        psf,
        calibrations,
        request.boundary,
        f"{summary}, {request.boundary} boundary",
    )


def _laws_text(
    laws: list[NoiseLaw], calibrations: list[Calibration], given: list[str], origin: float
) -> str:
    def named(name: str, values: list[float], digits: int = 3) -> str:
        source = "the given" if name.replace(" ", "_") in given else "an estimated"
        return f"{source} {name} of " + " / ".join(f"{value:.{digits}g}" for value in values)

    dark = " / ".join(f"{each.floor + origin:.5g}" for each in calibrations)
    if any(law.gain == 0 for law in laws):
        return f"{named('noise', [law.floor for law in laws])}, dark level {dark}"
    gain, offset = [law.gain for law in laws], [law.offset + origin for law in laws]
    read = named("read noise", [law.read_noise for law in laws])
    return f"{named('gain', gain)}, {named('offset', offset, 5)} and {read}, dark level {dark}"
