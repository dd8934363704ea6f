"""Any linear operator, given with its adjoint. P⁻¹ is applied by conjugate gradients."""

import warnings
from dataclasses import KW_ONLY, dataclass
from functools import partial

import torch
from torch import Tensor

from pnpd_torch.batches import Scalar, inner_products, norms, spread
from pnpd_torch.operators.data_term import DataTerm
from pnpd_torch.operators.preconditioner import Preconditioner
from pnpd_torch.operators.system import Map, System
from pnpd_torch.tracking import is_readable
from pnpd_torch.validation import check_count, check_number

_POWER_ITERATIONS = 30
_POWER_MARGIN = 1.05  # the power method approaches ‖A‖² from below
_MISMATCH = 0.02


@dataclass(frozen=True)
class LinearOperator:
    """An operator A, which a solver takes in place of a PSF.

    The solver's `observed` is then (B, C, ...), or has one or two axes for a single picture. u₀ is
    `observed` if that has the picture's shape, and otherwise Aᵀb/‖A‖².

    Args:
        forward: maps images (B, C, H, W) or volumes (B, C, D, H, W) to data (B, C, ...).
        adjoint: its exact adjoint.
        norm: ‖A‖ or a bound on it. Without it every call estimates it by the power method.
        cg_iterations: the most steps of conjugate gradients for one P⁻¹.
        cg_tolerance: the relative residual at which they stop.
    """

    forward: Map
    adjoint: Map
    _: KW_ONLY
    norm: float | None = None
    cg_iterations: int = 50
    cg_tolerance: float = 1e-5

    def __post_init__(self) -> None:
        if not (callable(self.forward) and callable(self.adjoint)):
            raise TypeError("forward and adjoint must be functions from a tensor to a tensor")
        if self.norm is not None:
            check_number("norm", self.norm)
        check_count("cg_iterations", self.cg_iterations)
        check_number("cg_tolerance", self.cg_tolerance, zero=True)


def _in_full_precision(function: Map, batch: Tensor) -> Tensor:
    """Under autocast a matrix product would be too coarse for conjugate gradients."""
    if batch.is_meta:
        return function(batch)
    with torch.autocast(batch.device.type, enabled=False):
        return function(batch)


class OperatorTerm(DataTerm):
    """½‖Au − b‖² for a `LinearOperator`."""

    def __init__(self, observed: Tensor, operator: LinearOperator) -> None:
        self.observed, self.operator = observed, operator
        backprojected = self._adjoint(observed)
        self._check_transpose(backprojected)
        norm = operator.norm
        self._norm_squared = self._estimate_norm_squared(backprojected) if norm is None else norm**2
        self.window = tuple(slice(None) for _ in backprojected.shape[2:])
        if backprojected.shape == observed.shape:
            self.start = observed
        else:
            self.start = backprojected / spread(self._norm_squared, backprojected)

    def _check_transpose(self, backprojected: Tensor) -> None:
        observed = self.observed
        if backprojected.ndim not in (4, 5) or backprojected.shape[0] != observed.shape[0]:
            raise ValueError(
                f"the operator's adjoint maps observed {tuple(observed.shape)} to "
                f"{tuple(backprojected.shape)}; it must map (B, C, ...) to (B, C, H, W) or "
                "(B, C, D, H, W)"
            )
        if (projected := self.apply(backprojected)).shape != observed.shape:
            raise ValueError(
                f"the operator's forward returns {tuple(projected.shape)}, but observed is "
                f"{tuple(observed.shape)}; forward and adjoint must be each other's transpose"
            )
        if is_readable(projected):
            left, right = inner_products(projected, observed), norms(backprojected).square()
            # Only a warning, since projectors and backprojectors often match only roughly.
            if ((left - right).abs() > _MISMATCH * right).any():
                warnings.warn(
                    "the operator's adjoint is not the transpose of its forward, so the run may "
                    "not converge; make ⟨forward(u), v⟩ equal ⟨u, adjoint(v)⟩",
                    RuntimeWarning,
                    stacklevel=2,
                )

    @torch.no_grad()
    def _estimate_norm_squared(self, like: Tensor) -> Tensor:
        noise = torch.rand(like.shape[1:], generator=torch.Generator().manual_seed(0), device="cpu")
        vector = noise.to(like).expand_as(like)
        for _ in range(_POWER_ITERATIONS):
            vector = self._normal(vector / spread(norms(vector), vector))
        estimate = norms(vector)
        if is_readable(estimate) and not (estimate > 0).all():
            raise ValueError("the operator returns only zeros or NaN; check forward and adjoint")
        return _POWER_MARGIN * estimate

    def _adjoint(self, data: Tensor) -> Tensor:
        return _in_full_precision(self.operator.adjoint, data)

    def _normal(self, image: Tensor) -> Tensor:
        return self._adjoint(self.apply(image))

    def _solve(self, normal: Map, target: Tensor, preconditioner: Preconditioner) -> Tensor:
        if preconditioner.is_identity():
            return target
        # The spectrum of P lies between p(0) and p(‖A‖²).
        top = target.new_ones(target.shape[0]) * self._norm_squared
        bounds = preconditioner.eigenvalues(0 * top), preconditioner.eigenvalues(top)
        limits = self.operator.cg_iterations, self.operator.cg_tolerance
        return System(partial(preconditioner.apply, normal), bounds, *limits).solve(target)

    def norm_squared(self) -> Scalar:
        return self._norm_squared

    def apply(self, image: Tensor) -> Tensor:
        return _in_full_precision(self.operator.forward, image)

    def descend(self, image: Tensor, alpha: Scalar, preconditioner: Preconditioner) -> Tensor:
        gradient = self._adjoint(self.apply(image) - self.observed)
        return image - spread(alpha, image) * self.precondition(gradient, preconditioner)

    def precondition(self, image: Tensor, preconditioner: Preconditioner) -> Tensor:
        return self._solve(self._normal, image, preconditioner)

    def metric(self, image: Tensor, preconditioner: Preconditioner) -> Tensor:
        return preconditioner.apply(self._normal, image)

    def value(self, image: Tensor, preconditioner: Preconditioner) -> Tensor:
        residual = self.apply(image) - self.observed
        weighted = self._solve(
            lambda data: self.apply(self._adjoint(data)), residual, preconditioner
        )
        return inner_products(residual, weighted) / 2
