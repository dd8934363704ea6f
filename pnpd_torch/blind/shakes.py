"""The candidates of any shape: which searches run, and in which order their PSFs stand."""

import math
from collections.abc import Callable
from functools import cache, partial

from torch import Tensor
from torch.nn import functional

from pnpd_torch.blind import fixed_supports, supports
from pnpd_torch.blind.alternation import CLIPPED
from pnpd_torch.blind.candidates import LEAST_GAIN, TIE, Candidate
from pnpd_torch.blind.cartoons import outlined
from pnpd_torch.blind.fixed_supports import Draft
from pnpd_torch.blind.forms import Form
from pnpd_torch.blind.pages import Page, ink_of
from pnpd_torch.blind.scores import Scorer
from pnpd_torch.blind.search import JUDGED_EXTENT, LARGEST, ZOOM, Finding, Scene, search
from pnpd_torch.blind.streaks import streaks

# No other search has been seen to beat a confirmed PSF with this expected gain and such edges.
_GOOD_GAIN, _CLEAN_EDGES = 0.75, 0.15
# Taking a draft to full size seldom improves its score by more than this.
_IN_REACH = 0.35
_WEIGHT_FROM_AFAR = 2
# The share of clipped pixels from which a picture has lights, and how many streaks are tried.
_LIGHTS, _STREAKS = 5e-4, 10
# On generated pages no harmful PSF scored below the first, and few good ones above the second.
_CLEAR_INK, _WEAK_INK = -0.3, -0.15
_FINEST_LAM = 3e-4


def from_afar(scene: Scene, level: int) -> Callable[[Tensor], float]:
    """The total score of a PSF in a copy of the scene that is smaller by ZOOM to this power.

    At full size the spot where the hand rested explains the spectrum nearly as well as the whole
    path, since the low frequencies are few.
    """
    scale = ZOOM**-level
    if (scorer := Scorer.of(scene.resized(scale))) is None:
        return lambda _: 0.0

    def total(psf: Tensor) -> float:
        size = math.ceil(supports.extent(psf) * scale) + 8 | 1
        return scorer(supports.zoomed(psf, scale, size)).total

    return total


def best_draft(
    scorer: Scorer, drafts: list[Draft], afar: Callable[[Tensor], float]
) -> tuple[Draft, float, float]:
    """With its totals at full size, where the finer drafts have an unfair lead, and from afar."""
    psfs = [draft.enlarged(draft.level) for draft in drafts]
    totals = [(d, scorer(psf).total, afar(psf)) for d, psf in zip(drafts, psfs, strict=True)]
    return min(totals, key=lambda each: each[1] + _WEIGHT_FROM_AFAR * each[2])


def _scored(scorer: Scorer, largest: int, found: Finding) -> Candidate:
    psf = supports.cropped(supports.centred(found.psf, largest), largest)
    form = Form("shake", (supports.extent(psf),), psf)
    return Candidate(form, scorer(psf), found.gain, found.artefacts)


def best_streak(scorer: Scorer, largest: int) -> Candidate | None:
    """Windows and letters repeat too, so it is trusted only if the spectrum confirms it."""
    if not (psfs := streaks(scorer.scene.picture, largest, _STREAKS)):
        return None
    found = _scored(scorer, largest, Finding(min(psfs, key=scorer.misfit), 0.0, 0.0))
    return found._replace(source="streaks")


def _searched(scorer: Scorer, largest: int) -> list[Candidate]:
    """The best first. A search is spared if one before it leaves no doubt."""
    scene, scored = scorer.scene, partial(_scored, scorer, largest)
    first = scored(search(scene, min(largest, LARGEST)))
    # The streaks of lights pass for sharp lines.
    has_lights = first.is_mostly_core and (scene.picture >= CLIPPED).float().mean() > _LIGHTS
    is_good = first.is_confirmed and first.gain > _GOOD_GAIN and first.score.edges < _CLEAN_EDGES
    if is_good and first.form.numbers[0] <= JUDGED_EXTENT and not has_lights:
        return [first]

    drafts = fixed_supports.drafts(scene, largest)
    afar = cache(from_afar(scene, drafts[0].level)) if drafts else lambda _: 0.0

    def order(each: Candidate) -> tuple[bool, float]:
        rank = each._replace(score=each.score._replace(edges=0)).rank if has_lights else each.rank
        return not each.is_trusted, rank + _WEIGHT_FROM_AFAR * afar(each.form.psf)

    found = [first]
    if drafts:
        draft, near, far = best_draft(scorer, drafts, afar)
        if has_lights or near < first.score.total + _IN_REACH or far < afar(first.form.psf):
            found.append(scored(fixed_supports.finished(scene, draft)))
    best, streak = min(found, key=order), best_streak(scorer, largest)
    if streak and streak.score.evidence > max(0, *(each.score.evidence for each in found)):
        return [streak, *sorted(found, key=order)]
    is_lost = not (best.is_trusted or first.is_mostly_core)
    if is_lost or (has_lights and best.is_mostly_core):
        found.append(scored(search(scene, min(largest, LARGEST), wary=True)))
    found.sort(key=order)
    return [*found, streak] if streak and (has_lights or streak.is_trusted) else found


def shakes(scorer: Scorer, largest: int) -> list[Candidate]:
    """PSFs of any shape, the best first."""
    if largest < supports.LEAST_SIZE or (ink := ink_of(scorer.scene)) is None:
        return _searched(scorer, largest)
    page = Page(ink, largest)
    energy = page.test(psf := page.best_psf())
    own = _scored(scorer, largest, Finding(psf, -1.0, LEAST_GAIN))
    score = own.score._replace(edges=energy)
    own = own._replace(score=score, source="page", is_disputed=energy > _WEAK_INK)
    if energy < _CLEAR_INK and own.is_confirmed:
        return [own]
    found = _searched(scorer, largest)
    return [own, *found] if energy < min(page.test(found[0].form.psf), -TIE) else found


def polished(scorer: Scorer, largest: int, shake: Candidate) -> Candidate:
    """After one more round with the finest edges, if the tests prefer that."""
    if shake.source:
        return shake
    start = functional.pad(shake.form.psf, [2] * 4) + 1e-12
    psf = outlined(scorer.scene.view(start.shape[-1]), start, 1, _FINEST_LAM)
    found = Finding(supports.without_specks(psf), shake.artefacts, shake.gain)
    return min(shake, _scored(scorer, largest, found), key=lambda each: each.score.total)
