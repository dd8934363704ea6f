"""Whether a field of PSFs explains a picture clearly better than its one estimated PSF.

A lens and a turning camera are each looked for at a glance, so that most pictures cost little. A
field that is found must then pass tests on windows from all over the picture.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from pnpd_torch.blind import edges, maps, supports
from pnpd_torch.blind.alternation import View, one_round
from pnpd_torch.blind.fringes import Fringes
from pnpd_torch.blind.lens import Lens, Widths
from pnpd_torch.blind.local_spectra import TILE
from pnpd_torch.blind.network import trained
from pnpd_torch.blind.poses import Poses, size_for, trimmed
from pnpd_torch.blind.search import Scene
from pnpd_torch.blind.spectrum import Periodogram, warp
from pnpd_torch.blind.turning import Search
from pnpd_torch.blind.verdict import Estimate, estimate
from pnpd_torch.blind.windows import Picture
from pnpd_torch.operators.field import PSFField

_NODES, _LEAST_SIDE = 9, 256
_LENS_WINDOWS, _LARGE_PICTURE = 6, 1280
# The tiles of the spectra cannot show a Gaussian that is wider, in pixels.
_WIDEST_LENS = 6.0
# The figures below come from generated blur on photographs, many of them with soft backgrounds.
# A lens grows by so many pixels, and so many standard errors; its windows scatter by this share.
_GROWTH, _CLEAR_GROWTH, _SCATTER = 0.5, 5.5, 0.33
# A sharp subject before a soft background grows too, but is not astigmatic and has no such fringes.
_CLEAR_ASTIGMATISM, _WIDE_FRINGES = 6.0, 1.0
# What rough poses, and then fair ones, must lead by for the search to go on: over the one PSF and
# over the opposite windows' PSFs. Shake without a turn gave false turns of 2 to 5 pixels.
_ROUGH_LEADS, _FAIR_LEADS, _LEAST_TURN = (0.008, 0.008), (0.012, 0.025), 4.0
# Misfits this close are equal. Poses are fitted to the spectra, so they must lead by more, and by
# so many standard errors.
_TIE, _LEAST_LEAD, _CLEAR_LEAD = 0.01, 0.02, 2.5
_WEIGHT_OF_EDGES, _EDGE_STEPS, _LARGEST_TILE = 1 / 3, 6, 96
# The gains at which a lens is used, and at which a field lifts a doubt about the one PSF.
_LEAST_GAIN, _SURE_GAIN = 0.1, 0.3


def _misfits(scene: Scene, *batches: Tensor) -> Tensor:
    """Of the windows' spectra, as (batches, windows). Each batch has a PSF for each window."""
    side = min(scene.picture.shape[-1] * 2 // 3 // 8 * 8, _LARGEST_TILE)
    unmoved, misfits = scene.picture.new_tensor([warp(1, 0)]), []
    for slopes, *psfs in zip(maps.slopes(scene.picture)[..., :-1, :-1], *batches, strict=True):
        if spectrum := Periodogram.of(slopes[None], side):
            gains = torch.cat([spectrum.gains_of(each[0])(unmoved) for each in psfs])
            misfits.append(spectrum.misfits(gains).mean(dim=1))
    scene.tick()
    return torch.stack(misfits, dim=1)


def _lead_of_edges(scene: Scene, own: Tensor, others: Tensor) -> float:
    """The mean logarithm of the windows' energy with other PSFs, over that with their own."""
    known = None if scene.missing is None else ~scene.missing
    first, second = (
        edges.energies(scene.picture, known, each, _EDGE_STEPS).sum(dim=(1, 2, 3)) + 1e-9
        for each in (own, others)
    )
    scene.tick()
    return float((second / first).log().mean())


class _Found(NamedTuple):
    psfs: Tensor
    """(nodes², 1|C, size, size)"""
    summary: str
    artefacts: float
    gain: float
    """These two are the critic's, as in `Finding`."""

    @classmethod
    def judged(cls, psfs: Tensor, summary: str, scene: Scene, own: Tensor) -> "_Found":
        """On windows, each with its `own` PSF."""
        view = View.of(scene.picture, own.shape[-1], scene.missing)
        errors = one_round(trained(own.device), view, own, None).errors
        scene.tick()
        artefacts, restored, blurred = errors.mean(dim=0).tolist()
        return cls(psfs, summary, artefacts, blurred - restored)

    def in_place_of(self, single: Estimate) -> Estimate:
        field = PSFField(self.psfs.transpose(0, 1).unflatten(1, (_NODES, _NODES)).squeeze(0))
        # The blur of a picture that passed for sharp is too slight for its errors to ring.
        caution = 1.0 if single.is_sharp else max(math.exp((self.artefacts + 1) / 3), 1)
        is_uncertain = bool(single.doubt) or (single.is_uncertain and self.gain <= _SURE_GAIN)
        summary = self.summary + ", uncertain" * is_uncertain
        return single._replace(
            summary=summary, doubt="", caution=caution, field=field, is_uncertain=is_uncertain
        )


def _lens(picture: Picture, single: Estimate) -> _Found | None:
    if supports.spread(single.psf) > _WIDEST_LENS:
        return None
    tiles = 2 if picture.side < _LARGE_PICTURE else 3
    if (windows := picture.windows((tiles + 1) * TILE // 2 + 1, _LENS_WINDOWS)) is None:
        return None
    widths, fringes = Widths.of(windows), Fringes.of(windows)
    windows.scene.tick()
    fit = widths.fit()
    lens, astigmatism = Lens(fit.numbers), abs(fit.significance(0, 1, -1))
    clarity = math.hypot(max(fit.significance(0, 1, 1), 0), astigmatism)
    grows = fit.numbers[1:].max() > _GROWTH and clarity > _CLEAR_GROWTH
    if single.is_sharp:
        grows = grows and astigmatism > _CLEAR_ASTIGMATISM
    has_fringes = fringes is not None and fringes.width > _WIDE_FRINGES
    nodes = picture.nodes(_NODES, single.psf)
    fits = widths.scatter(lens) < _SCATTER and lens.widths(nodes).max() < _WIDEST_LENS
    if not (fits and (grows or has_fringes)):
        return None
    own, lens = lens.psfs(windows.places), lens._replace(fringes=fringes)
    one = single.psf.expand(len(own), 1, -1, -1)
    if _misfits(windows.scene, own, one).diff(dim=0).mean() < -_TIE:
        return None
    found = _Found.judged(lens.psfs(nodes), str(lens), windows.scene, own)
    return found if found.gain > _LEAST_GAIN else None


def _resized(psfs: Tensor, scale: float) -> Tensor:
    if scale == 1:
        return psfs
    return supports.zoomed(psfs, scale, size_for(scale * supports.extent(psfs)))


def _seems_to_turn(search: Search, poses: Poses, least: tuple[float, float]) -> bool:
    """Whether the windows' own PSFs beat the one PSF, and those of the windows opposite them.

    The second shows that the blur varies, and not only that the one PSF could be better.
    """
    scale, places = search.finest / 2, search.windows.places
    small = poses.zoomed(scale, size_for(scale * search.extent))
    one = _resized(search.psf, scale).expand(len(places), -1, -1, -1)
    own, *others = _misfits(
        search.windows.scene.resized(scale), small.psfs(places), one, small.psfs(-places)
    )
    return all((each - own).mean() > lead for each, lead in zip(others, least, strict=True))


def _turning(picture: Picture, single: Estimate) -> _Found | None:
    if single.is_sharp or single.candidates[0].form.kind not in ("shake", "motion"):
        return None
    search = Search.of(picture, single.psf[None, None])
    if search is None or not _seems_to_turn(search, rough := search.rough(), _ROUGH_LEADS):
        return None
    if not _seems_to_turn(search, fair := search.fair(rough), _FAIR_LEADS):
        return None
    if (poses := search.finished(fair)).turn < _LEAST_TURN:
        return None
    scene, own = search.windows.scene, trimmed(poses.psfs(search.windows.places))
    one = search.psf.expand(len(own), -1, -1, -1)
    leads = _misfits(scene, own, one).diff(dim=0)
    if leads.mean() < max(_LEAST_LEAD, _CLEAR_LEAD * float(leads.std()) / math.sqrt(leads.numel())):
        return None
    scene, own = scene.resized(search.finest), _resized(own, search.finest)
    edges_lead = _lead_of_edges(scene, own, _resized(one, search.finest))
    if leads.mean() + _WEIGHT_OF_EDGES * edges_lead < _TIE:
        return None
    psfs = trimmed(poses.psfs(picture.nodes(_NODES, own)))
    extent = supports.extent(psfs[len(psfs) // 2, None])
    degrees = math.degrees(poses.turn / picture.radius)
    summary = f"shake of {extent} pixels with a turn of {degrees:.1f} degrees"
    return _Found.judged(psfs, summary, scene, own)


def with_field(picture: Picture, single: Estimate) -> Estimate:
    """The estimate of one PSF, with a field if one is clearly better."""
    is_pattern = bool(single.doubt and single.candidates and single.candidates[0].score.is_pattern)
    if min(picture.shape) < _LEAST_SIDE or is_pattern:
        return single
    for find in (_lens, _turning):
        found = find(picture, single)
        if found and (found.gain > _SURE_GAIN or not single.doubt):
            return found.in_place_of(single)
    return single


def estimate_over(
    scene: Scene, size: int | None, kind: str | None, picture: Picture | None
) -> Estimate:
    """As `estimate`. Given the whole `picture` that the scene is from, it may have a field."""
    single = estimate(scene, size, kind)
    return single if picture is None else with_field(picture, single)
