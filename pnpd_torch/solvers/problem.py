"""From the arguments of a call to a checked data term."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from pnpd_torch.operators.blur import check_psf
from pnpd_torch.operators.blur_term import MaskedBlur, PeriodicBlur
from pnpd_torch.operators.data_term import DataTerm
from pnpd_torch.operators.linear import LinearOperator, OperatorTerm
from pnpd_torch.validation import check_finite, check_tensor

Operator = Tensor | Sequence[Tensor] | LinearOperator
"""A PSF, a list with one PSF for each image, or any linear operator."""


class Problem(NamedTuple):
    """A data term on (B, C, *spatial), and the way back to the caller's shape and dtype."""

    data: DataTerm
    added_axes: int
    dtype: torch.dtype

    def to_caller(self, image: Tensor) -> Tensor:
        window = image[slice(None), slice(None), *self.data.window]
        return window[(0,) * self.added_axes].to(self.dtype).contiguous()

    def from_caller(self, start: Tensor) -> Tensor:
        expected = self.to_caller(self.data.start).shape
        if check_tensor("start", start).shape != expected:
            raise ValueError(
                f"start has shape {tuple(start.shape)}; give it the result's, {tuple(expected)}"
            )
        check_finite("start", start, "replace them")
        return self.data.enlarge(start[(None,) * self.added_axes].to(self.data.start))


def _check_missing(missing: Tensor, observed: Tensor) -> Tensor:
    if not isinstance(missing, Tensor) or missing.dtype != torch.bool:
        raise TypeError("missing must be a boolean tensor, True where a pixel was not observed")
    try:
        return missing.to(observed.device).expand_as(observed)
    except RuntimeError:
        raise ValueError(
            f"missing has shape {tuple(missing.shape)}; it must broadcast to observed's, "
            f"{tuple(observed.shape)}"
        ) from None


def pose(
    observed: Tensor, psf: Operator, missing: Tensor | None, boundary: str, fused: bool
) -> Problem:
    """Check a call's data, and compute in at least float32, which the FFT needs."""
    dtype = observed.dtype
    observed = observed.to(torch.promote_types(dtype, torch.float32)).contiguous()
    if missing is not None:
        missing = _check_missing(missing, observed)
        observed = observed.masked_fill(missing, 0)
    check_finite("observed", observed, "replace them, or mark them with missing=")

    if isinstance(psf, LinearOperator):
        if boundary != "periodic" or missing is not None:
            raise ValueError(
                "boundary='open' and missing= need a PSF; build them into the LinearOperator"
            )
        added = 2 if observed.ndim < 3 else 0
        return Problem(OperatorTerm(observed[(None,) * added], psf), added, dtype)

    psf = check_psf(psf, observed).to(observed)
    batched = (None,) * (psf.ndim - observed.ndim)
    if boundary == "periodic" and missing is None:
        return Problem(PeriodicBlur(observed[batched], psf, fused), len(batched), dtype)
    missing = None if missing is None else missing[batched]
    data = MaskedBlur(observed[batched], psf, fused, missing, margin=boundary == "open")
    return Problem(data, len(batched), dtype)
