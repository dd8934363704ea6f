"""The candidates of an estimate, each in a form that `--psf` takes."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pnpd_torch.blind.forms import Form
from pnpd_torch.blind.verdict import Estimate
from pnpd_torch.files.sampling import Sampling
from pnpd_torch.pictures.forms import PsfShape, parse_psf
from pnpd_torch.pictures.generating import generate_psf, in_channels

MOST_PROPOSALS = 6
_NAMES = {"softness": "gaussian", "defocus": "disk", "motion": "motion"}
# The share of a PSF's light that may lie elsewhere once its numbers are rounded.
_SAME = 0.02


@dataclass(frozen=True, eq=False)
class Proposal:
    title: str
    psf: NDArray
    """With the precision of a PSF's file."""
    shape: PsfShape | None = None
    """The form that gives it. Without one it needs a file."""

    @property
    def is_sharp(self) -> bool:
        return self.psf.size == 1


_NO_BLUR = Proposal("no blur", np.ones((1, 1)))


def _of(form: Form) -> Proposal:
    psf = form.psf[0, 0].float().numpy(force=True).astype(float)
    if form.kind in _NAMES and psf.size > 1:
        numbers = ",".join(f"{round(number, 2):g}" for number in form.numbers)
        if isinstance(shape := parse_psf(f"{_NAMES[form.kind]}:{numbers}"), PsfShape):
            named = generate_psf(shape, None, None, print).values
            if np.abs(np.diff(in_channels([psf, named], Sampling()).values, axis=0)).sum() < _SAME:
                return Proposal(str(form), named, shape)
    return Proposal(str(form), psf)


def proposals(found: Estimate) -> list[Proposal]:
    """The best first. No blur is always among them."""
    distinct: dict[object, Proposal] = {}
    for each in (_of(candidate.form) for candidate in found.candidates):
        if not each.is_sharp:
            distinct.setdefault(each.psf.tobytes(), each)
    blurs = list(distinct.values())[: MOST_PROPOSALS - 1]
    return [_NO_BLUR, *blurs] if found.is_sharp else [*blurs, _NO_BLUR]
