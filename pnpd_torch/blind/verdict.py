"""The estimate of a scene's blur: which candidate it is, and how far it can be trusted."""

import math
from typing import NamedTuple

from torch import Tensor

from pnpd_torch.blind import supports
from pnpd_torch.blind.candidates import Candidate
from pnpd_torch.blind.crispness import crispness
from pnpd_torch.blind.parametric import nearest_form, ringed_disk, with_forms
from pnpd_torch.blind.scores import Scorer
from pnpd_torch.blind.search import Scene
from pnpd_torch.blind.shakes import polished, shakes
from pnpd_torch.operators.field import PSFField
from pnpd_torch.validation import check_choice

KINDS = ("shake", "motion", "defocus", "softness")
_LEAST_SIDE = 48
_USUAL_SIZE, _LARGEST_SIZE = 221, 255
# Generated blurs leave edges of up to 0.55. Above the first of these the arms of a PSF are lines
# of the scene, and above the second any blur is that of a background.
_CRISP, _SURELY_CRISP = 0.6, 0.66
# Three times the most that a sharp validation photograph had.
_CLEAR_EVIDENCE = 0.36
# Shorter bright shapes are often windows and reflections.
_LONG_STREAK = 25


class Estimate(NamedTuple):
    psf: Tensor
    """(size, size)"""
    summary: str
    doubt: str = ""
    """Why it is not to be trusted, if so."""
    caution: float = 1.0
    """The factor on the restoration's strength."""
    candidates: tuple[Candidate, ...] = ()
    """All that were scored at full size, the best first."""
    field: PSFField | None = None
    """The blur, if it varies over the picture. `psf` is then still the best single one."""
    is_uncertain: bool = False
    """Whether it is used although the tests do not confirm it."""

    @property
    def is_sharp(self) -> bool:
        return self.psf.numel() == 1 and self.field is None

    @property
    def warning(self) -> str:
        """For one that is used although it is uncertain."""
        return self.is_uncertain * (
            f"the estimate ({self.summary.removesuffix(', uncertain')}) is uncertain: a pattern of "
            "the scene could explain the picture as well. Compare the result with the input; if it "
            "is worse, give the kind of blur, a region that shows it, or the PSF"
        )


def _sharp(scene: Scene, candidates: list[Candidate] | None = None) -> Estimate:
    point = scene.picture.new_ones(1, 1)
    return Estimate(point, "no blur found", candidates=tuple(candidates or ()))


def _unless_streaked(sharp: Estimate) -> Estimate:
    """The searches take long streaks for sharp lines, and must not call such a picture sharp."""
    last = sharp.candidates[-1]
    if last.source != "streaks" or last.form.numbers[0] < _LONG_STREAK:
        return sharp
    doubt = (
        f"its lights seem to have left streaks of {last.form.numbers[0]:.0f} pixels, but no PSF "
        "was found that explains them"
    )
    return sharp._replace(summary=f"{sharp.summary}, in doubt", doubt=doubt)


def _doubt(best: Candidate) -> str:
    if best.score.is_pattern:
        return f"the picture is a pattern, which the best guess, {best.form}, does not explain"
    if best.is_needless:
        return f"the best guess, {best.form}, explains the picture no better than no blur"
    if not best.is_trusted:
        return f"the best guess, {best.form}, would add about as much error as it removes"
    return ""


def _verdict(candidates: list[Candidate], largest: int) -> Estimate:
    best = candidates[0]
    psf, summary = supports.cropped(best.form.psf, largest), str(best.form)
    summary += ", from the streaks of lights" * (best.source == "streaks")
    if supports.extent(psf) >= largest - 2:
        summary += f", at the limit of {largest} pixels"
    if doubt := _doubt(best):
        return Estimate(psf[0, 0], f"{summary}, in doubt", doubt, 1.0, tuple(candidates))
    caution = max(math.exp((best.artefacts + 1) / 4), 1)
    # Dark rings, which alone give a candidate no expected gain, are proof enough.
    is_uncertain = not best.is_confirmed and math.isfinite(best.gain)
    summary += ", uncertain" * is_uncertain
    return Estimate(psf[0, 0], summary, "", caution, tuple(candidates), is_uncertain=is_uncertain)


def _of_kind(scorer: Scorer, largest: int, kind: str) -> list[Candidate]:
    if kind == "defocus" and (disk := ringed_disk(scorer, largest)):
        return [disk]
    found = shakes(scorer, largest)
    if kind == "shake":
        return [polished(scorer, largest, found[0]), *found[1:]]
    found = [nearest_form(scorer, each, kind) for each in found]
    if kind == "defocus" and (disk := ringed_disk(scorer, largest, insist=True)):
        found.append(disk)
    return sorted(found, key=lambda each: each.score.total)


def estimate(scene: Scene, size: int | None, kind: str | None = None) -> Estimate:
    """`size` bounds the PSF's. With one of the `KINDS`, the picture is taken to have that blur."""
    if kind is not None:
        check_choice("kind", kind, KINDS)
    largest = scene.room(min(size or _USUAL_SIZE, _LARGEST_SIZE))
    if min(scene.picture.shape[2:]) < _LEAST_SIDE:
        doubt = f"a picture needs {_LEAST_SIDE} pixels each way to show its blur"
        return _sharp(scene)._replace(doubt=doubt)
    if scene.picture.min() == scene.picture.max() or largest == 1:
        return _sharp(scene)
    gaps = scene.missing
    edges = crispness(scene.picture if gaps is None else scene.picture.masked_fill(gaps, 1))
    if (edges > _SURELY_CRISP and kind is None) or (scorer := Scorer.of(scene)) is None:
        return _sharp(scene)
    if kind is not None:
        return _verdict(_of_kind(scorer, largest, kind), largest)
    if disk := ringed_disk(scorer, largest):
        # The squares of a code leave dark lines that pass for rings.
        return _sharp(scene, [disk]) if disk.score.is_needless else _verdict([disk], largest)
    best, *others = found = shakes(scorer, largest)
    is_crisp = edges > _CRISP and best.is_mostly_core and best.score.evidence < _CLEAR_EVIDENCE
    if is_crisp:
        return _sharp(scene, found)
    forms = with_forms(scorer, best)
    # The network takes the slopes of a smooth scene, such as a terrain, for blurred edges.
    if not forms or (forms[0].is_needless and forms[0].is_trusted):
        return _unless_streaked(_sharp(scene, (forms or [best]) + others))
    if forms[0] is best:
        forms[0] = polished(scorer, largest, best)
    return _verdict(forms + others, largest)
