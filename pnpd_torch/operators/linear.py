"""Any linear operator, given with its adjoint and perhaps with its own S⁻¹."""

import warnings
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

import torch
from torch import Tensor

from pnpd_torch.batches import Scalar, inner_products, norms, spread
from pnpd_torch.operators import frame
from pnpd_torch.operators.filters import MakeFilters
from pnpd_torch.operators.model import ForwardModel, ImagingOperator
from pnpd_torch.operators.spectrum import lanczos, probe, remembered, white
from pnpd_torch.operators.system import Map
from pnpd_torch.tracking import is_readable
from pnpd_torch.validation import check_count, check_number

_POWER_ITERATIONS = 30
_POWER_MARGIN = 1.05  # the power method approaches ‖A‖² from below

# The relative mismatch of ⟨Au, v⟩ and ⟨u, Aᵀv⟩. Projectors and backprojectors often match only
# roughly or up to a factor, and interpolations differ by 90% on white noise, yet runs converge.
# So a pair that is far off is refused only if some gradient steps with it amplify an error.
_ROUGH, _FAR = 0.02, 0.25
_TRIAL_STEPS, _MOST_GROWTH = 30, 3.0
# An S⁻¹ amplifies the finest detail, where such a pair matches least.
_WRONG_WITH_INVERSE = 0.1


@dataclass(frozen=True)
class LinearOperator(ImagingOperator):
    """An operator A, which a solver takes in place of a PSF.

    The solver's `observed` is then (B, C, ...), or has one or two axes for a single picture. u₀ is
    `observed` if that has the picture's shape, and otherwise Aᵀb/‖A‖². Both may be complex.

    Args:
        forward: maps images (B, C, H, W) or volumes (B, C, D, H, W) to data (B, C, ...).
        adjoint: its exact adjoint.
        precondition: S⁻¹ for PNPD and ITTA, as `precondition(residual, nu)`: any symmetric,
            positive definite map of data that is near (AAᵀ + νI)⁻¹. `nu` is a tensor that
            broadcasts to `residual`. The step follows from an estimate of ‖AᵀS⁻¹A‖. Without it,
            and for NPDIT, P⁻¹ takes conjugate gradients.
        norm: ‖A‖ or a bound on it. Without it the norm is estimated, and remembered for as long
            as the operator's values stay the same.
        cg_iterations: the most steps of conjugate gradients for one P⁻¹.
        cg_tolerance: the relative residual at which they stop.
    """

    forward: Map
    adjoint: Map
    _: KW_ONLY
    precondition: Callable[[Tensor, Tensor], Tensor] | None = None
    norm: float | None = None
    cg_iterations: int = 50
    cg_tolerance: float = 1e-5

    def __post_init__(self) -> None:
        if not (callable(self.forward) and callable(self.adjoint)):
            raise TypeError("forward and adjoint must be functions from a tensor to a tensor")
        if not (self.precondition is None or callable(self.precondition)):
            raise TypeError("precondition must be a function of the residual and nu")
        if self.norm is not None:
            check_number("norm", self.norm)
        check_count("cg_iterations", self.cg_iterations)
        check_number("cg_tolerance", self.cg_tolerance, zero=True)

    def added_axes(self, observed: Tensor) -> int:
        return 2 if observed.ndim < 3 else 0

    def tensors(self) -> None:
        return None

    def model(self, observed: Tensor, is_open: bool, filters: MakeFilters) -> ForwardModel:
        if is_open:
            raise ValueError(
                "boundary='open' needs a PSF; a LinearOperator's own functions say what lies "
                "beyond the edge, so leave the boundary at its default"
            )
        return FunctionModel(observed, self)


def _in_full_precision(name: str, function: Callable[..., Tensor], *arguments: Tensor) -> Tensor:
    """Under autocast a matrix product would be too coarse for conjugate gradients."""
    if arguments[0].is_meta:
        result = function(*arguments)
    else:
        with torch.autocast(arguments[0].device.type, enabled=False):
            result = function(*arguments)
    if not isinstance(result, Tensor):
        raise TypeError(f"the operator's {name} returns {type(result).__name__}, not a tensor")
    if result.is_complex():
        raise TypeError(
            f"the operator's {name} returns complex values where real ones are needed; take "
            "their real part, or give a complex observed, or a complex start for a complex picture"
        )
    return result


class FunctionModel(ForwardModel):
    """A `LinearOperator`, checked against the batch `observed`."""

    def __init__(self, observed: Tensor, operator: LinearOperator) -> None:
        self.operator, self.has_inverse = operator, operator.precondition is not None
        self.cg_limits = operator.cg_iterations, operator.cg_tolerance
        self._observed, self._backprojected = observed, self.adjoint(observed)
        self.window = tuple(slice(None) for _ in self._backprojected.shape[2:])
        self._check_shape(observed, self._backprojected)
        # A traced call makes no checks, and so needs it only for the step of an S⁻¹.
        is_needed = self.has_inverse or is_readable(self._backprojected)
        self._of_noise = super().of_noise(self._backprojected) if is_needed else None
        with torch.no_grad():
            response = self._check(observed, self._backprojected)
            self._norm_squared: Scalar = (
                self._estimate_norm_squared(response) if operator.norm is None else operator.norm**2
            )

    def _check_shape(self, observed: Tensor, backprojected: Tensor) -> None:
        if backprojected.ndim not in (4, 5) or backprojected.shape[0] != observed.shape[0]:
            raise ValueError(
                f"the operator's adjoint maps observed {tuple(observed.shape)} to "
                f"{tuple(backprojected.shape)}; it must map (B, C, ...) to (B, C, H, W) or "
                "(B, C, D, H, W)"
            )

    def _check(self, observed: Tensor, backprojected: Tensor) -> Tensor | None:
        """AᵀA of white noise, if the values can be read."""
        if (projected := self.forward(backprojected)).shape != observed.shape:
            raise ValueError(
                f"the operator's forward returns {tuple(projected.shape)}, but observed is "
                f"{tuple(observed.shape)}; forward and adjoint must be each other's transpose"
            )
        if not is_readable(projected):
            return None
        noise, seen = white(backprojected), self.of_noise(backprojected)
        response = self.adjoint(seen)
        self._check_transpose(
            _mismatch(inner_products(projected, observed), norms(backprojected).square()),
            _mismatch(inner_products(noise, response), norms(seen).square()),
            response,
        )
        if self.has_inverse:
            self._check_inverse(observed, seen)
        return response

    def _check_transpose(self, on_data: float, on_noise: float, response: Tensor) -> None:
        worst = max(on_data, on_noise)
        fault = "the operator's adjoint is not the transpose of its forward"
        fix = f"⟨forward(u), v⟩ and ⟨u, adjoint(v)⟩ differ by {worst:.0%}; make them equal"
        if self.has_inverse and worst > _WRONG_WITH_INVERSE:
            raise ValueError(f"{fault}: {fix}, or leave out precondition, which needs a close pair")
        if worst > _FAR and (remembered("growth", response, self._growth) > _MOST_GROWTH).any():
            raise ValueError(f"{fault}, and gradient steps with it diverge: {fix}")
        if worst > _ROUGH:
            warnings.warn(f"{fault}, so the run may not converge: {fix}", RuntimeWarning, 2)

    def _growth(self) -> Tensor:
        """Of an error under Landweber's iteration. With a true adjoint it is at most 1."""
        noise = error = white(self._backprojected)
        top = spread(self._by_powers(), noise)
        for _ in range(_TRIAL_STEPS):
            error = error - self.normal(error) / top
        return norms(error) / norms(noise)

    def _check_inverse(self, observed: Tensor, seen: Tensor) -> None:
        """`StepSize` finds an S⁻¹ that is negative only in part."""
        # ν is on the scale of AAᵀ.
        nu = spread(0.1 * norms(seen).square().clamp(min=1e-12), seen)
        first, second = seen, white(observed).flip(-1)
        one, other = self.inverse(first, nu), self.inverse(second, nu)
        if not (one.isfinite().all() and other.isfinite().all()) and seen.isfinite().all():
            raise ValueError("the operator's precondition returns NaN or infinite values")
        if (inner_products(second, other) <= 0).any():
            raise ValueError(
                "the operator's precondition is not positive definite; it must be near "
                "(AAᵀ + νI)⁻¹, whose gains are all above 0"
            )
        # A symmetric map has ⟨r, S⁻¹S⁻¹r⟩ = ‖S⁻¹r‖².
        twice = inner_products(second, self.inverse(other, nu))
        if _mismatch(twice, norms(other).square()) > _WRONG_WITH_INVERSE:
            raise ValueError(
                "the operator's precondition is not symmetric; make ⟨precondition(r, nu), s⟩ "
                "equal ⟨r, precondition(s, nu)⟩, as a filter with real gains does"
            )

    def _by_powers(self) -> Tensor:
        vector = probe(self._backprojected)
        for _ in range(_POWER_ITERATIONS):
            vector = self.normal(vector / spread(norms(vector), vector))
        return norms(vector)

    def _by_lanczos(self) -> Tensor:
        return lanczos(self.normal, white(self._backprojected))[1]

    def _estimate_norm_squared(self, response: Tensor | None) -> Tensor:
        # Lanczos is sooner; but α depends on the estimate, so an operator of old keeps its own.
        method = self._by_lanczos if self.has_inverse else self._by_powers
        estimate = method() if response is None else remembered(method.__name__, response, method)
        if is_readable(estimate) and not (estimate > 0).all():
            raise ValueError("the operator returns only zeros or NaN; check forward and adjoint")
        return _POWER_MARGIN * estimate

    def forward(self, image: Tensor) -> Tensor:
        return _in_full_precision("forward", self.operator.forward, image)

    def adjoint(self, data: Tensor) -> Tensor:
        return _in_full_precision("adjoint", self.operator.adjoint, data)

    def inverse(self, residual: Tensor, nu: Tensor) -> Tensor:
        assert self.operator.precondition is not None
        weighted = _in_full_precision("precondition", self.operator.precondition, residual, nu)
        if weighted.shape != residual.shape:
            raise ValueError(
                f"the operator's precondition maps {tuple(residual.shape)} to "
                f"{tuple(weighted.shape)}; it acts on the residual, and must keep its shape"
            )
        return weighted

    def of_noise(self, like: Tensor) -> Tensor:
        return super().of_noise(like) if self._of_noise is None else self._of_noise

    def norm_squared(self) -> Scalar:
        return self._norm_squared

    def start(self, observed: Tensor, missing: Tensor | None) -> Tensor:
        if self._backprojected.shape == observed.shape:
            return observed if missing is None else frame.fill(observed, missing)
        back = self._backprojected if observed is self._observed else self.adjoint(observed)
        return back / spread(self._norm_squared, back)


def _mismatch(found: Tensor, expected: Tensor) -> float:
    """The largest relative one of a batch. It is 0 where both are zero, or NaN."""
    return float(((found - expected).abs() / found.abs().maximum(expected)).nan_to_num(0).max())
