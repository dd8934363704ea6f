"""All of a solver's values of λ, ν, α, β and γ, and the settings of each iteration from them."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from torch import Tensor, nn

from pnpd_torch.batches import Scalar, same
from pnpd_torch.iteration.state import Settings
from pnpd_torch.operators.data_term import DataTerm
from pnpd_torch.operators.preconditioner import Preconditioner
from pnpd_torch.regularizers.base import Regularizer
from pnpd_torch.schedules import ScaledLam
from pnpd_torch.solvers.values import LearnedValues, Relative, Spec, Values, expand, from_call
from pnpd_torch.tracking import is_untracked
from pnpd_torch.validation import check_choice, check_number

# A PSF that sums to 1 only up to rounding still gets the paper's α = 1.
_ALMOST_ONE = 1 - 1e-4
_STEPS = ("alpha", "beta")

Form = str | tuple[float, ...] | None
"""P: "shifted", "blended", the coefficients from c₁ on (c₀ is ν), or None for the identity."""


def choose_form(nu: Spec | None, preconditioner: str | Sequence[float] | None) -> tuple[Spec, Form]:
    """ν and the form of P, from the arguments of a preconditioned solver."""
    if preconditioner is None:
        preconditioner = "blended" if callable(nu) else "shifted"
    if isinstance(preconditioner, str) or not hasattr(preconditioner, "__len__"):
        form = check_choice("preconditioner", preconditioner, ("shifted", "blended"))
        return 0.1 if nu is None else nu, form
    if nu is not None or len(preconditioner) == 0:
        raise ValueError(
            "a polynomial preconditioner is (c0, c1, ...), where c0 takes the place of nu; "
            "give at least c0, and leave out nu"
        )
    first, *rest = (
        check_number(f"preconditioner[{degree}]", coefficient, zero=degree > 0)
        for degree, coefficient in enumerate(preconditioner)
    )
    return first, tuple(rest or [0.0])


def default_alpha(preconditioner: Preconditioner, norm_squared: Scalar) -> Scalar:
    """The paper's α = 1 where the convergence theorem allows it, and its bound elsewhere."""
    bound = preconditioner.step_bound(norm_squared)
    if isinstance(bound, Tensor):
        return bound.where(bound < _ALMOST_ONE, 1)
    return bound if bound < _ALMOST_ONE else 1.0


def _step_ceiling(start: Sequence[float]) -> float:
    """Twice the safe step is where a gradient step stops being a contraction."""
    return 2 * max(start)


class Parameters(nn.ModuleDict):
    """The `Values` of each parameter that the method has, by name."""

    def __init__(
        self, iterations: int, form: Form, specs: Mapping[str, Spec | Relative | ScaledLam | None]
    ) -> None:
        super().__init__()
        self.iterations, self.form = iterations, form
        for name, spec in specs.items():
            if isinstance(spec, ScaledLam):
                if name != "lam" or form is None:
                    raise ValueError(
                        f"ScaledLam is for lam of a solver with nu; give {name} a number"
                    )
                spec = Relative(spec.lam)
            if spec is not None:
                plain = spec.factors if isinstance(spec, Relative) else spec
                start = expand(name, plain, iterations, *self._range(name))
                self[name] = Values(start, relative=isinstance(spec, Relative))

    def _range(self, name: str) -> tuple[bool, float]:
        """Whether zero is allowed, and the largest value."""
        capped = name == "gamma" or (name == "nu" and self.form == "blended")
        return name in ("lam", "gamma"), 1.0 if capped else math.inf

    def of(self, name: str) -> Values:
        values = self[name]
        assert isinstance(values, Values)
        return values

    def learn(self, names: Collection[str], shared: bool = False) -> None:
        for name in names:
            if name not in self:
                raise ValueError(
                    f"learnable names {name!r}, which this solver does not use; "
                    f"choose from {', '.join(map(repr, self))}"
                )
            fixed = self.of(name)
            if name == "lam" and min(fixed.start) == 0:
                raise ValueError("lam is trained in its logarithm; start it above 0")
            if max(fixed.start) == 0 and self.iterations > 2:
                raise ValueError(f"{name} is trained in its log-odds; start it above 0")
            ceiling = _step_ceiling(fixed.start) if name in _STEPS else self._range(name)[1]
            self[name] = LearnedValues(fixed, ceiling if ceiling < math.inf else None, shared)

    def take_units(self, relative: Collection[str], saved: Mapping[str, Any], prefix: str) -> None:
        """Fit each parameter's unit and ceiling to the values that it will take from `saved`."""
        for name in self:
            own = self.of(name)
            if (start := own.start_in(saved, f"{prefix}{name}.")) is not None:
                own.relative = name in relative and (name != "lam" or self.form is not None)
                if name in _STEPS and isinstance(own, LearnedValues):
                    own.ceiling = _step_ceiling(start.tolist())

    def trained(self) -> list[Tensor]:
        return [values.offset for values in self.values() if isinstance(values, LearnedValues)]

    def read(self) -> dict[str, Tensor]:
        """The present values; those of α and β as they were given, relative or not."""
        values = {name: self.of(name).read() for name in self}
        if self.of("lam").relative:
            values["lam"] = values["lam"] / values["nu"]
        return values

    def frozen(self, inertia: list[float], last: Mapping[str, float | None]) -> "Parameters":
        """The present values as fixed ones, and one more iteration for each γ of `inertia`."""
        extra = len(inertia)
        specs: dict[str, Spec | Relative] = {}
        for name, values in self.read().items():
            head, own = values.tolist(), self.of(name)
            if name == "gamma":
                specs[name] = head + inertia
            elif name in last:
                specs[name] = head + [head[-1] if last[name] is None else last[name]] * extra
            elif own.relative:
                specs[name] = Relative(head + [1.0] * extra)
            else:
                specs[name] = head + [own.start[-1]] * extra
        return Parameters(self.iterations + extra, self.form, specs)

    def _columns(
        self, own: Mapping[str, Values], like: Tensor, given: Mapping[str, Scalar]
    ) -> dict[str, Sequence[Scalar]]:
        if unknown := [name for name in given if name not in own]:
            raise TypeError(
                f"this solver has no argument {unknown[0]!r}; its call takes "
                f"{', '.join(self)}, lam_map, start, missing, clipping, weights, likelihood and "
                "symmetric"
            )
        return {
            name: from_call(name, given[name], like, self.iterations, *self._range(name))
            if name in given
            else values.for_call(like)
            for name, values in own.items()
        }

    def _preconditioner(self, nu: Scalar) -> Preconditioner:
        if isinstance(self.form, tuple):
            return Preconditioner(nu, self.form[0], self.form[1:])
        if self.form is None:
            return Preconditioner()
        return Preconditioner(nu, 1.0 if self.form == "shifted" else 1 - nu)

    def plan(
        self,
        data: DataTerm,
        regularizers: Sequence[Regularizer],
        given: Mapping[str, Scalar],
        metric_margin: float | None,
    ) -> list[Settings]:
        """The settings of each iteration. Values `given` to the call replace the solver's own.

        `metric_margin` is NPDIT's ε in β = ε/(‖P⁻¹‖‖W‖²), and None for the other methods.
        """
        like = data.start
        own: dict[str, Any] = dict(self.items())
        columns = self._columns(own, like, given)
        relative = {name: name not in given and values.relative for name, values in own.items()}
        # With AᵀA + νI the bound on α is above 1 for every A.
        bounded = relative["alpha"] and self.form != "shifted"
        norm_squared = _as_number(data.norm_squared()) if bounded else None
        step_size = data.step_size if relative["alpha"] else None

        plan: list[Settings] = []
        unit_alpha: Scalar = 1.0
        for n, regularizer in enumerate(regularizers):
            nu = columns["nu"][n] if "nu" in columns else 1.0
            if n == 0 or not same(nu, plan[-1].preconditioner.constant):
                preconditioner = self._preconditioner(nu)
                unit_alpha = 1.0
                if norm_squared is not None:
                    unit_alpha = default_alpha(preconditioner, norm_squared)
                if step_size is not None:
                    unit_alpha = _as_number(step_size(preconditioner, unit_alpha))
            lam, alpha = columns["lam"][n], columns["alpha"][n]
            beta = columns["beta"][n] if "beta" in columns else 0.0
            if relative.get("beta", False):
                if n == 0 or regularizer is not regularizers[n - 1]:
                    reach = regularizer.norm_squared(like.ndim - 2)
                    reach = reach.to(like.device) if isinstance(reach, Tensor) else reach
                beta = beta * (0.99 if metric_margin is None else metric_margin * nu) / reach
            plan.append(
                Settings(
                    n,
                    lam / nu if relative["lam"] else lam,
                    alpha * unit_alpha if bounded or step_size is not None else alpha,
                    beta,
                    columns["gamma"][n] if "gamma" in columns else 0.0,
                    preconditioner,
                    regularizer,
                )
            )
        return plan


def _as_number(value: Scalar) -> Scalar:
    """A float where nothing is lost by it: arithmetic on tiny tensors slows a small iteration."""
    single = isinstance(value, Tensor) and value.numel() == 1 and value.is_cpu
    return float(value) if single and is_untracked(value) else value
