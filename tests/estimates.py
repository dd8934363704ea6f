"""Estimates that no search has made."""

from types import SimpleNamespace

from pnpd_torch.blind.verdict import Estimate


def found_among(*forms):
    """With these as its candidates, of which the first is chosen."""
    candidates = tuple(SimpleNamespace(form=form) for form in forms)
    return Estimate(forms[0].psf[0, 0], str(forms[0]), candidates=candidates)
