"""The candidates that one or two numbers describe: a disk, a Gaussian and a straight line."""

from pnpd_torch.blind.candidates import TIE, Candidate
from pnpd_torch.blind.defocus import find_rings
from pnpd_torch.blind.forms import Form, Likeness
from pnpd_torch.blind.regions import best_window
from pnpd_torch.blind.scores import Scorer
from pnpd_torch.blind.search import LARGEST

_RING_EVIDENCE, _RING_SHARE = 40, 0.27
# Any lens and any sensor leave a sharp picture this soft.
_SHARP_SIGMA = 0.85
# How far an estimate may be from a form. A hand that moves almost straight is not a straight line.
_NEAR = {"softness": 2.5, "defocus": 2.5, "motion": 1.2}
# A PSF that is near a form is still preferred if its misfit is this share of that's.
_FINER = 0.92
# The ratio of a PSF's variances from which a line is tried, and not a disk.
_ELONGATED = 6
# A disk whose radius is below this share of a PSF's extent leaves out branches of that PSF.
_BRANCHED = 0.28


def ringed_disk(scorer: Scorer, largest: int, insist: bool = False) -> Candidate | None:
    """A disk's dark rings leave no doubt about its radius. To `insist` is to take unclear ones."""
    picture, largest = scorer.scene.picture, min(largest, LARGEST)
    rings = find_rings(picture[0, 0][best_window(picture, 768)], max(largest / 2 - 1, 1))
    is_clear = rings.evidence > _RING_EVIDENCE and rings.share > _RING_SHARE and rings.roundness > 0
    if not (insist or (is_clear and rings.radius < largest / 2)):
        return None
    form = Form.of("defocus", (rings.radius,), picture)
    return Candidate(form, scorer(form.psf))


def nearest_form(scorer: Scorer, shake: Candidate, kind: str) -> Candidate:
    """Of that kind. A Gaussian has no dark lines by which the spectrum could place it better."""
    form = Likeness(shake.form.psf).nearest(kind)[0]
    form = form if kind == "softness" else scorer.fitted(form)
    return shake._replace(form=form, score=scorer(form.psf))


def with_forms(scorer: Scorer, shake: Candidate) -> list[Candidate]:
    """The shake and the forms near it, the best first; nothing if it is about a point.

    A form of one or two numbers has none of an estimate's noise.
    """
    likeness = Likeness(shake.form.psf)
    bell, misfit = likeness.nearest("softness")
    # Haze and soft backgrounds add a faint skirt, which widens the bell and is no blur.
    if bell.numbers[0] < _SHARP_SIGMA + 0.1 * min(misfit, 1.5):
        return []
    fits = {"softness": (bell, misfit)} | {k: likeness.nearest(k) for k in ("defocus", "motion")}
    form, distance = min(fits.values(), key=lambda each: each[1])
    found = [shake]
    if distance < min(bell.numbers[0] * 1.2, _NEAR[form.kind]):
        near = shake._replace(form=form, score=scorer(form.psf))
        found = [shake, near] if shake.score.misfit < _FINER * near.score.misfit else [near, shake]
    (narrow, wide), extent = likeness.variances, shake.form.numbers[0]
    fitted = scorer.fitted(fits["motion" if wide > _ELONGATED * narrow else "defocus"][0])
    exact = shake._replace(form=fitted, score=scorer(fitted.psf))
    is_better = exact.score.total + TIE < min(each.score.total for each in found)
    # A search often adds false branches to a disk, and the edge test, which it was fitted to,
    # prefers them. So the spectrum decides here.
    if len(found) == 1 and fitted.kind == "defocus" and fitted.numbers[0] < _BRANCHED * extent:
        is_better |= exact.score.evidence > max(shake.score.evidence - TIE, 0)
    return [exact, *found] if is_better else [*found, exact]
