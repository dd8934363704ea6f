"""A call with complex data, as one with twice as many real channels."""

import torch
from torch import Tensor

from pnpd_torch.operators.complex_parts import as_complex, on_parts
from pnpd_torch.operators.linear import LinearOperator
from pnpd_torch.operators.model import ImagingOperator
from pnpd_torch.operators.poisson_blur import Poisson
from pnpd_torch.solvers.problem import Clipping, Observation, Operator, observe


def _twice(channels: Tensor | None) -> Tensor | None:
    return None if channels is None else torch.cat([channels] * 2, dim=1)


def observe_complex(
    observed: Tensor,
    psf: Operator,
    boundary: str,
    missing: Tensor | None = None,
    clipping: Clipping = None,
    weights: Tensor | None = None,
    likelihood: Poisson | None = None,
) -> Observation:
    """As `observe`. Its dtype is complex unless the operator's images are real."""
    if clipping is not None or likelihood is not None:
        raise ValueError(
            "observed is complex, but clipping and likelihood are for light; leave them out"
        )
    real, imaginary = (
        observe(part, psf, boundary, missing, None, weights)
        for part in (observed.real, observed.imag)
    )
    parts, dtype = torch.cat([real.observed, imaginary.observed], dim=1), observed.dtype
    operator, channels = real.operator, real.observed.shape[1]
    if isinstance(operator, LinearOperator):
        with torch.no_grad():
            image = operator.adjoint(as_complex(parts))
        is_complex = isinstance(image, Tensor) and image.is_complex()
        operator = on_parts(operator, is_complex)
        dtype, channels = (dtype, image.shape[:2][-1]) if is_complex else (real.dtype, 0)
    elif isinstance(operator, Tensor) and operator.shape[1] > 1:
        operator = torch.cat([operator] * 2, dim=1)
    elif isinstance(operator, ImagingOperator):
        try:
            operator.added_axes(parts)
        except ValueError:
            raise ValueError(
                f"with a complex observed, the channels must share the PSFs of a "
                f"{type(operator).__name__}; restore each channel by itself"
            ) from None
    return real._replace(
        observed=parts,
        operator=operator,
        dtype=dtype,
        complex_channels=channels,
        missing=_twice(real.missing),
        weights=_twice(real.weights),
    )
