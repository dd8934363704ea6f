"""The S⁻¹ of those physics of deepinv that have a cheap one."""

from collections.abc import Callable

import torch
from deepinv.physics import (
    DecomposablePhysics,
    Downsampling,
    DynamicMRI,
    LinearPhysics,
    Tomography,
    TomographyWithAstra,
    Upsampling,
)
from torch import Tensor

from pnpd_torch.batches import inner_products, spread
from pnpd_torch.learning.varying import fitted_field
from pnpd_torch.operators.field_filters import envelope

Inverse = Callable[[Tensor, Tensor], Tensor]
"""From a residual in the form of y, and a ν that broadcasts to it."""


def known_inverse(physics: LinearPhysics, x: Tensor, y: Tensor) -> Inverse | None:
    """For signals like `x` and measurements like `y`."""
    if type(physics).A in (DecomposablePhysics.A, DynamicMRI.A):
        return _of_a_decomposition(physics)
    if isinstance(physics, Downsampling) and not isinstance(physics, Upsampling):
        return _of_downsampling(physics, y)
    if isinstance(physics, Tomography):
        return _of_projections(physics, x, detector=-2, angles=y.shape[-1])
    if isinstance(physics, TomographyWithAstra):
        return _of_projections(physics, x, detector=-1, angles=y.shape[-2])
    if (fit := fitted_field(physics)) is not None:
        return _filter(envelope(fit.field, [2 * size for size in y.shape[-2:]]), (-2, -1))
    return None


def _of_a_decomposition(physics: DecomposablePhysics) -> Inverse:
    """AAᵀ is U·|mask|²·Uᵀ. What lies outside the range of U may get any positive gain."""

    def inverse(residual: Tensor, nu: Tensor) -> Tensor:
        parts, outside = physics.U_adjoint(residual), 1 / (1 + nu)
        shift, gain = spread(nu, parts), spread(outside, parts)
        return outside * residual + physics.U(parts * (1 / (abs(physics.mask) ** 2 + shift) - gain))

    return inverse


def _mirrored(values: Tensor, axes: tuple[int, ...]) -> Tensor:
    for axis in axes:
        values = torch.cat([values, values.flip(axis)], dim=axis)
    return values


def _filter(power: Tensor, axes: tuple[int, ...]) -> Inverse:
    """1/(power + ν) on the mirrored residual, whose edges would otherwise count as detail."""

    def inverse(residual: Tensor, nu: Tensor) -> Tensor:
        whole = _mirrored(residual, axes)
        spectrum = torch.fft.rfftn(whole, dim=axes) / (power + nu)
        whole = torch.fft.irfftn(spectrum, s=[whole.shape[axis] for axis in axes], dim=axes)
        for axis in axes:
            own, reflected = whole.chunk(2, dim=axis)
            whole = (own + reflected.flip(axis)) / 2
        return whole

    return inverse


def _of_downsampling(physics: Downsampling, y: Tensor) -> Inverse:
    """Away from the edges AAᵀ is a convolution, which its response to a point gives."""
    (height, width), point = y.shape[-2:], torch.zeros_like(y)
    point[..., height // 2, width // 2] = 1
    response = physics.A(physics.A_adjoint(point))
    return _filter(torch.fft.rfft2(response, s=(2 * height, 2 * width)).abs(), (-2, -1))


def _of_projections(physics: LinearPhysics, x: Tensor, detector: int, angles: int) -> Inverse:
    """A ramp along the detector. It levels off where the angles no longer share a frequency."""
    flat = torch.ones_like(x)
    shadow = physics.A(flat)
    top = inner_products(shadow, shadow) / inner_products(flat, flat)
    size = shadow.shape[detector]
    cycles = torch.arange(size + 1).to(shadow) * (x.shape[-1] / size / 2)  # across the picture
    ramp = (1 / (1 + (1.4 * cycles) ** 2).sqrt()).clamp(min=1 / angles)
    return _filter(spread(top, shadow) * ramp.reshape(-1, *[1] * (-1 - detector)), (detector,))
