"""From the arguments of a call to checked data, and from a result back to the caller."""

import math
import numbers
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from pnpd_torch.batches import Scalar
from pnpd_torch.operators.blur import check_psf
from pnpd_torch.operators.complex_parts import as_complex, as_parts
from pnpd_torch.operators.convolution import wrapped
from pnpd_torch.operators.data_term import DataTerm
from pnpd_torch.operators.field import AnyField, PlacedField, is_field, place_field
from pnpd_torch.operators.frame import cropped
from pnpd_torch.operators.model import ImagingOperator
from pnpd_torch.operators.poisson_blur import Poisson
from pnpd_torch.solvers.noise import check_lam_map, check_light, check_likelihood, check_weights
from pnpd_torch.tracking import is_readable
from pnpd_torch.validation import check_finite, check_tensor

Operator = Tensor | Sequence[Tensor] | AnyField | ImagingOperator
"""A PSF or a field of them, a list with one for each image, or any linear operator."""

Clipping = Scalar | tuple[Scalar | None, Scalar | None] | None
"""The white level, or (black, white)."""


class Problem(NamedTuple):
    """A data term on (B, C, *spatial), and the way back to the caller's shape and dtype."""

    data: DataTerm
    added_axes: int
    dtype: torch.dtype

    def to_caller(self, image: Tensor) -> Tensor:
        window = cropped(image, self.data.window)
        window = as_complex(window) if self.dtype.is_complex else window
        window = window[(0,) * self.added_axes]
        return (window if window.dtype == self.dtype else window.to(self.dtype)).contiguous()

    def from_caller(self, start: Tensor) -> Tensor:
        expected = self.to_caller(self.data.start).shape
        is_complex = self.dtype.is_complex and isinstance(start, Tensor)
        if check_tensor("start", start.real if is_complex else start).shape != expected:
            raise ValueError(
                f"start has shape {tuple(start.shape)}; give it the result's, {tuple(expected)}"
            )
        batch = start[(None,) * self.added_axes]
        batch = as_parts(batch) if is_complex else batch
        check_finite("start", batch, "replace them", start)
        return self.data.enlarge(batch.to(self.data.start))

    def factors(self, lam_map: Tensor) -> Tensor:
        """A checked `lam_map` as (B, 1|C, *frame)."""
        result = cropped(self.data.start, self.data.window)
        result = result[:, : result.shape[1] // 2] if self.dtype.is_complex else result
        factors = check_lam_map(lam_map, result[(0,) * self.added_axes])[(None,) * self.added_axes]
        return self.data.enlarge(factors.expand(result.shape[0], -1, *result.shape[2:]))


class Observation(NamedTuple):
    """A call's data as (B, C, *spatial), in at least float32, which the FFT needs."""

    observed: Tensor
    operator: Tensor | ImagingOperator
    is_open: bool
    missing: Tensor | None
    levels: tuple[Scalar, Scalar] | None
    """Black and white, if the sensor clips. One may be infinite."""
    added_axes: int
    dtype: torch.dtype
    weights: Tensor | None = None
    """Each pixel's inverse variance. It is zero just where the pixel is `missing`."""
    photons: tuple[Tensor, Tensor] | None = None
    """The read noise and the background of a Poisson likelihood."""
    field: PlacedField | None = None
    """The blur, if it varies over the picture. `operator` is then the mean of its PSFs."""
    complex_channels: int = 0
    """How many the picture has. Its real channels are then twice as many."""

    def posed(self, data: DataTerm) -> Problem:
        return Problem(data, self.added_axes, self.dtype)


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


def _check_level(level: object, default: float, batch: int) -> Scalar:
    if level is None:
        return default
    if isinstance(level, Tensor) and level.ndim <= 1 and level.numel() in (1, batch):
        return level.detach()
    if isinstance(level, bool) or not isinstance(level, numbers.Real):
        raise TypeError(
            "clipping must be the white level or a pair (black, white), each a number, None, or "
            f"a tensor with one for each image, ({batch},); not {level!r}"
        )
    return float(level)


def check_clipping(
    clipping: object, batch: int = 1, device: torch.device | None = None
) -> tuple[Scalar, Scalar]:
    """Black and white. A level that is not given is infinite."""
    low, high = None, clipping
    if isinstance(clipping, (tuple, list)) and len(clipping) == 2:
        low, high = clipping
    levels = _check_level(low, -math.inf, batch), _check_level(high, math.inf, batch)
    black, white = (each.to(device) if isinstance(each, Tensor) else each for each in levels)
    ordered = black < white
    if ordered is False or (ordered is not True and is_readable(ordered) and not ordered.all()):
        raise ValueError(f"clipping must have its black level below its white, not {clipping!r}")
    return black, white


def observe(
    observed: Tensor,
    psf: Operator,
    boundary: str,
    missing: Tensor | None = None,
    clipping: Clipping = None,
    weights: Tensor | None = None,
    likelihood: Poisson | None = None,
) -> Observation:
    given, dtype = observed, check_tensor("observed", observed).dtype
    observed = (observed.float() if dtype.itemsize < 4 else observed).contiguous()
    if missing is not None:
        missing = _check_missing(missing, observed)
    if weights is not None:
        if likelihood is not None:
            raise ValueError("weights and likelihood both give the noise; leave out one of them")
        weights = check_weights(weights, observed, missing)
        missing = weights == 0
    if missing is not None:
        observed = observed.masked_fill(missing, 0)
    check_finite("observed", observed, "replace them, or mark them with missing=", given)

    is_open = boundary == "open"
    operator: Tensor | ImagingOperator
    field = None
    if is_field(psf):
        field = place_field(psf, observed.shape).to(observed)
        psf, field = field.mean(), None if field.is_uniform() else field
    if isinstance(psf, ImagingOperator):
        operator, added = psf, psf.added_axes(observed)
    else:
        operator = check_psf(psf, observed, is_open=is_open).to(observed)  # type: ignore[arg-type]
        added = operator.ndim - observed.ndim
        operator = operator if is_open else wrapped(operator, observed.shape[2 - added :])
    photons = None if likelihood is None else check_likelihood(likelihood, observed, added)
    if photons is not None and not isinstance(operator, ImagingOperator):
        check_light(operator if field is None else field.psfs)
    batched = (None,) * added
    observed = observed[batched] if added else observed
    missing = None if missing is None else missing[batched]
    levels = (
        None if clipping is None else check_clipping(clipping, observed.shape[0], observed.device)
    )
    weights = None if weights is None else weights[batched]
    return Observation(
        observed, operator, is_open, missing, levels, added, dtype, weights, photons, field
    )
