"""A call with complex data, as one with twice as many real channels."""

import torch
from torch import Tensor

from pnpd_torch.operators.complex_parts import as_complex, on_parts
from pnpd_torch.operators.linear import LinearOperator
from pnpd_torch.operators.model import ImagingOperator
from pnpd_torch.operators.poisson_blur import Poisson
from pnpd_torch.solvers.problem import Clipping, Observation, Operator, observe

_SHARED = (
    "with a complex observed, the channels must share the PSFs of a {}; restore each by itself"
)


def _twice(channels: Tensor | None) -> Tensor | None:
    return None if channels is None else torch.cat([channels] * 2, dim=1)


def is_complex_call(observed: object, psf: object, start: object) -> bool:
    """A `LinearOperator` may make real data of a complex picture, which its start then shows."""
    if isinstance(observed, Tensor) and observed.is_complex():
        return True
    return isinstance(start, Tensor) and start.is_complex() and isinstance(psf, LinearOperator)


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
    if not (isinstance(observed, Tensor) and observed.is_complex()):
        return _of_any_operator(
            observe(observed, psf, boundary, missing, clipping, weights, likelihood), False
        )
    if clipping is not None or likelihood is not None:
        raise ValueError(
            "observed is complex, but clipping and likelihood are for light; leave them out"
        )
    real, imaginary = (
        observe(part, psf, boundary, missing, None, weights)
        for part in (observed.real, observed.imag)
    )
    both = real._replace(
        observed=torch.cat([real.observed, imaginary.observed], dim=1),
        missing=_twice(real.missing),
        weights=_twice(real.weights),
    )
    operator = real.operator
    if isinstance(operator, LinearOperator):
        return _of_any_operator(both, True)
    if isinstance(operator, Tensor) and operator.shape[1] > 1:
        if real.field is not None:
            raise ValueError(_SHARED.format("PSFField"))
        operator = torch.cat([operator] * 2, dim=1)
    elif isinstance(operator, ImagingOperator):
        try:
            operator.added_axes(both.observed)
        except ValueError:
            raise ValueError(_SHARED.format(type(operator).__name__)) from None
    channels = real.observed.shape[1]
    return both._replace(operator=operator, dtype=observed.dtype, complex_channels=channels)


def _of_any_operator(observation: Observation, complex_data: bool) -> Observation:
    observed, operator = observation[:2]
    assert isinstance(operator, LinearOperator)
    with torch.no_grad():
        image = operator.adjoint(as_complex(observed) if complex_data else observed)
    is_complex = isinstance(image, Tensor) and image.is_complex()
    observation = observation._replace(operator=on_parts(operator, is_complex, complex_data))
    if not is_complex:
        return observation
    if observation.photons is not None:
        raise ValueError("the picture is complex, but likelihood is for light; leave it out")
    dtype = observed.dtype.to_complex()
    return observation._replace(dtype=dtype, complex_channels=image.shape[:2][-1])
