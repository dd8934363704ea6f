"""The layer that all methods share: its arguments, its call, and its trainable schedule."""

import copy
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, ClassVar, Self, Unpack

import torch
from torch import Tensor, nn

from pnpd_torch.fused.tv import is_bounded_tv
from pnpd_torch.iteration.inertia import nesterov_weights
from pnpd_torch.iteration.state import Settings
from pnpd_torch.operators.masked_blur import MaskedBlur
from pnpd_torch.operators.psf_axes import doubt_a_piece
from pnpd_torch.operators.weighted_blur import WeightedBlur
from pnpd_torch.regularizers.base import Regularizer
from pnpd_torch.regularizers.denoiser import Denoiser
from pnpd_torch.regularizers.mapped import with_map
from pnpd_torch.regularizers.modulus import for_complex
from pnpd_torch.regularizers.sparsity import L1
from pnpd_torch.regularizers.tv import TV
from pnpd_torch.schedules import ScaledLam
from pnpd_torch.solvers.algorithm import Algorithm, Backtracking
from pnpd_torch.solvers.complex_data import is_complex_call, observe_complex
from pnpd_torch.solvers.data_terms import symmetric_form
from pnpd_torch.solvers.driver import Driver, Fallback
from pnpd_torch.solvers.fixed_point import at_fixed_point, can_be_implicit
from pnpd_torch.solvers.identity import decode, differences, encode, identity
from pnpd_torch.solvers.options import CallOptions, check_regularizers
from pnpd_torch.solvers.parameters import Form, Parameters
from pnpd_torch.solvers.parts import Use, choose_parts
from pnpd_torch.solvers.problem import Operator, observe
from pnpd_torch.solvers.symmetry import may_constrain, may_drift
from pnpd_torch.solvers.values import Relative, Spec
from pnpd_torch.solvers.watching import State
from pnpd_torch.tracking import is_readable
from pnpd_torch.validation import check_choice, check_count, check_number, check_tensor, is_finite

# The options of a call that `observe` takes, in its order.
_OF_THE_DATA = ("missing", "clipping", "weights", "likelihood")


def _each(
    adapt: Callable[..., Regularizer], regularizers: Sequence[Regularizer], *arguments: Any
) -> list[Regularizer]:
    """Iterations that share a regulariser share its adapted form, so that their dual carries on."""
    adapted: list[Regularizer] = []
    for n, each in enumerate(regularizers):
        adapted.append(
            adapted[-1] if n and each is regularizers[n - 1] else adapt(each, *arguments)
        )
    return adapted


class Solver(nn.Module):
    """The base of all solvers, which minimise ½‖Au − b‖² + λ·h(Wu) or its S-weighted form.

    `lam`, `nu`, `alpha`, `beta` and `gamma` are each a number, a sequence with one value for
    each iteration, or a function of the iteration n, counted from 0.

    Args:
        iterations: the number of outer iterations.
        lam: the weight λ ≥ 0 of the regulariser, or a `ScaledLam`.
        nu: the shift ν > 0 of the preconditioner. Smaller is faster and less stable.
        preconditioner: "shifted" is AᵀA + νI and "blended" is (1 − ν)AᵀA + νI. The default is
            "blended" if `nu` is a function, else "shifted". Coefficients (c₀, c₁, …), in place of
            `nu`, give the polynomial c₀I + c₁AᵀA + ….
        inner_iterations: the number of dual steps that approximate each prox.
        extrapolate: use inertia. False is the paper's PNPD_NE.
        alpha: the primal step. The default is 1, or the bound c₁ + c₀/‖A‖² where that is smaller.
        beta: the dual step. The default is 0.99/‖W‖², for NPDIT times ν.
        gamma: the inertia, from 0 to 1, in place of Nesterov's. The paper's safeguard caps it.
        boundary: "periodic", as in the paper, or "open": the picture is a window on a larger scene.
        regularizer: `TV()` by default; or a list with one regulariser for each iteration.
        learnable: True trains λ_n and ν_n; or name some of "lam", "nu", "alpha", "beta", "gamma".
        checkpoint: recompute iterations in the backward pass instead of keeping them.
        implicit: give the gradient of the run's limit, in constant memory, in place of that of its
            iterations. The run must settle. A learnable parameter is then one number for them all.
        backend: "fused" is the Numba kernel for TV on the CPU, also within `Bounds`. "torch" runs
            everything. "auto" takes the first for TV, and for `Bounds` where no gradient is needed.
    """

    _variable_metric: ClassVar[bool] = False
    _safeguarded: ClassVar[bool] = True
    _exact: ClassVar[bool] = False
    _backtracking: Backtracking | None = None
    implicit = False  # for a solver that was pickled without it

    def __init__(
        self,
        iterations: int,
        lam: Spec | ScaledLam,
        shift: Spec | None,
        form: Form,
        /,
        *,
        inner_iterations: int = 3,
        extrapolate: bool = True,
        alpha: Spec | Relative | None = None,
        beta: Spec | Relative | None = None,
        gamma: Spec | None = None,
        boundary: str = "periodic",
        regularizer: Regularizer | Sequence[Regularizer] | None = None,
        learnable: bool | Collection[str] = False,
        checkpoint: bool = False,
        implicit: bool = False,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        iterations = check_count("iterations", iterations)
        self.inner_iterations = check_count("inner_iterations", inner_iterations)
        self.boundary = check_choice("boundary", boundary, ("periodic", "open"))
        self.backend = check_choice("backend", backend, ("auto", "torch", "fused"))
        self.checkpoint, self.implicit = bool(checkpoint), bool(implicit)
        if checkpoint and implicit:
            raise ValueError("checkpoint and implicit are two ways to a gradient; choose one")
        if regularizer is None:
            regularizer = L1() if self._exact else TV()
        self.regularizer = check_regularizers(regularizer, iterations)
        regularizers = self._regularizers(iterations)
        self._exact_prox = self._exact or isinstance(regularizers[0], Denoiser)
        self._check_method(regularizers)

        if gamma is not None and not extrapolate:
            raise ValueError("gamma has no effect with extrapolate=False; leave out one of them")
        if gamma is None and extrapolate:
            gamma = self._default_gamma(iterations)
        alpha, beta = (Relative(1.0) if step is None else step for step in (alpha, beta))
        specs = {"lam": lam, "nu": shift, "alpha": alpha, "beta": beta, "gamma": gamma}
        if self._exact_prox:
            del specs["beta"]
        self.steps = Parameters(iterations, form, specs)
        if learnable is True:
            blind = all(isinstance(r, Denoiser) and not r.takes_sigma for r in regularizers)
            learnable = ["lam"] * (not blind) + ["nu"] * (shift is not None)
        names = [learnable] if isinstance(learnable, str) else learnable or []
        self.steps.learn(names, shared=self.implicit)

    def _default_gamma(self, iterations: int) -> list[float]:
        return nesterov_weights(iterations)

    def _check_method(self, regularizers: Sequence[Regularizer]) -> None:
        if self.backend == "fused" and not (
            all(type(each) is TV for each in regularizers) or all(map(is_bounded_tv, regularizers))
        ):
            raise ValueError(
                "backend='fused' serves only TV and Bounds(beside=TV()); "
                "use backend='auto' or 'torch'"
            )
        if self._variable_metric and self._exact_prox:
            raise ValueError("a Denoiser is not a prox in NPDIT's metric; use PNPD or NPD")
        for each in regularizers:
            if self._exact and type(each).prox is Regularizer.prox:
                raise ValueError(
                    f"regularizer {type(each).__name__} has no prox in closed form, which "
                    f"{type(self).__name__} needs; use L1 or WaveletL1, or the solver PNPD"
                )

    @property
    def iterations(self) -> int:
        return self.steps.iterations

    @property
    def is_left_preconditioned(self) -> bool:
        """Whether its step has an S⁻¹, as that of PNPD and ITTA does."""
        return self.steps.form is not None and not self._variable_metric

    def extra_repr(self) -> str:
        return (
            f"iterations={self.iterations}, inner_iterations={self.inner_iterations}, "
            f"preconditioner={self.steps.form!r}, boundary={self.boundary!r}"
        )

    def _identity(self) -> dict[str, Any]:
        regularizers = self._regularizers(self.iterations)
        return identity(self.algorithm, self.steps, self.boundary, regularizers)

    def get_extra_state(self) -> Tensor:
        relative = [name for name in self.steps if self.steps.of(name).relative]
        return encode(self._identity() | {"relative": relative})

    def set_extra_state(self, state: Tensor) -> None:
        """The units that it names are set together with the values, while those are loaded."""

    def _load_from_state_dict(
        self,
        state_dict: Any,
        prefix: str,
        local_metadata: Any,
        strict: bool,
        missing_keys: list[str],
        unexpected_keys: list[str],
        error_msgs: list[str],
    ) -> None:
        # Release 0.1 had no such entry.
        saved = decode(state_dict.setdefault(f"{prefix}_extra_state", self.get_extra_state()))
        # As keys they are refused by default, and only reported with strict=False.
        unexpected_keys += [prefix + each for each in differences(saved, self._identity())]
        self.steps.take_units(saved["relative"], state_dict, f"{prefix}steps.")
        reports = missing_keys, unexpected_keys, error_msgs
        super()._load_from_state_dict(state_dict, prefix, local_metadata, strict, *reports)

    def _regularizers(self, iterations: int) -> list[Any]:
        own = self.regularizer
        return list(own) if isinstance(own, nn.ModuleList) else [own] * iterations

    @property
    def algorithm(self) -> Algorithm:
        prox: Any = (
            "closed" if self._exact_prox else "metric" if self._variable_metric else "nested"
        )
        polynomial = isinstance(form := self.steps.form, tuple) and len(form) > 1
        return Algorithm(
            prox, self.inner_iterations, self._safeguarded, self._backtracking, polynomial
        )

    def driver(
        self,
        observed: Tensor,
        psf: Operator,
        options: Mapping[str, Any],
        resumed: Iterable[Tensor] | None = None,
    ) -> Driver:
        """A call that is ready to run. A watched one gives the tensors it is `resumed` from."""
        given = {name: value for name, value in options.items() if value is not None}
        start, lam_map = given.pop("start", None), given.pop("lam_map", None)
        symmetric = given.pop("symmetric", None)
        if not (symmetric is None or isinstance(symmetric, bool)):
            raise TypeError(f"symmetric must be True, False or None, not {symmetric!r}")
        of_data = [given.pop(key, None) for key in _OF_THE_DATA] if given else ()
        algorithm, steps = self.algorithm, self.steps
        search, regularizers = algorithm.backtracking, self._regularizers(steps.iterations)
        if search is not None and "alpha" in given:
            raise ValueError("backtracking chooses alpha; leave out one of them")
        if getattr(self, "_is_replica", False):
            doubt_a_piece(psf)
        checked = observe_complex if is_complex_call(observed, psf, start) else observe
        observation = checked(observed, psf, self.boundary, *of_data)
        if observation.complex_channels:
            regularizers = _each(for_complex, regularizers, observation.complex_channels)
        lam_map = None if lam_map is None else check_tensor("lam_map", lam_map)
        inputs = start, lam_map, *given.values(), *steps.trained(), *(resumed or ())
        use = Use(self.backend, inputs, resumed is not None, lam_map)
        if symmetric and self.is_left_preconditioned:
            algorithm = algorithm._replace(symmetric=True)
        parts = choose_parts(observation, algorithm, regularizers, use)
        problem = observation.posed(parts.data)
        if lam_map is not None:
            factors = problem.factors(lam_map)
            regularizers = _each(with_map, regularizers, factors, parts.data.start.shape[1])
        margin = (0.99 if search is None else search.epsilon) if self._variable_metric else None
        plan = steps.plan(parts.data, regularizers, given, margin)
        first = parts.data.start if start is None else problem.from_caller(start)
        for value in (lam_map, *given.values()):
            # An infinite λ would give a finite result, and a gradient scaler would miss it.
            if isinstance(value, Tensor) and is_readable(value) and not is_finite(value):
                first = first + 0 * value.sum()
        fallback = None
        if isinstance(parts.data, (MaskedBlur, WeightedBlur)) and self.is_left_preconditioned:
            again = partial(self.driver, observed, psf, {**options, "symmetric": True})
            fallback = self._fallback(parts.data, plan, again if symmetric is None else None)
        return Driver(problem, algorithm, parts, plan, first, (*observation[:2], *inputs), fallback)

    def _fallback(
        self,
        data: MaskedBlur | WeightedBlur,
        plan: Sequence[Settings],
        again: Callable[[], Driver] | None,
    ) -> Fallback | None:
        if not is_readable(data.start.new_empty(0)) or not is_readable(data.start):
            return None
        is_constrained = may_constrain(self._regularizers(self.iterations)[-1])
        again = again if is_constrained or may_drift(plan) else None
        # A schedule that is being trained must not change its method from one batch to the next.
        is_automatic = is_constrained and not any(each.requires_grad for each in self.parameters())
        return Fallback(partial(symmetric_form, data), again, is_automatic, is_constrained)

    def forward(self, observed: Tensor, psf: Operator, **options: Unpack[CallOptions]) -> Tensor:
        """Restore `observed`. The result has its shape, dtype and device.

        Args:
            observed: (H, W), (C, H, W) or (B, C, H, W); with a 3D PSF, (D, H, W) and so on.
                It may be complex.
            psf: (h, w) or (1|B, 1|C, h, w), and likewise (d, h, w), centred at size // 2 and used
                as given. Or a list with a PSF for each image, or an operator such as a
                `LinearOperator`.
            lam, nu, alpha, beta, gamma: values for this call, in place of the solver's own: a
                number, a tensor (B,) with one for each image, or a tensor (1|B, iterations).
            lam_map: a non-negative factor on λ for each pixel and channel. It broadcasts to the
                result, and may require a gradient.
            start: u₀, in place of `observed`.
            missing: True where a pixel was not observed; `observed` may be NaN there.
            clipping: the sensor's white level, or (black, white), where either may be None. A
                pixel at or past a level says only that the light reached its value. Each level
                is a number, or a tensor (B,).
            weights: each pixel's inverse variance w, for the data term ½Σw(Au − b)². It
                broadcasts to `observed`, and a weight of 0 marks a pixel as missing.
            likelihood: `Poisson(read_noise=..., background=...)` if `observed` counts photons.
                The result is then nowhere negative. For PNPD and NPD.
            symmetric: for PNPD and ITTA with a PSF and the open boundary, `missing`, `clipping` or
                `weights`. True puts their mask on both sides of S⁻¹, so that the theorems hold,
                for one more FFT pair. By default that form replaces a run with `Bounds` that has
                failed; False never takes it.

        Raises:
            DivergenceError: if the iterates blow up.
        """
        driver = self.driver(observed, psf, options)
        if not (self.implicit and can_be_implicit(driver)):
            return driver.restore(checkpoint=self.checkpoint)
        with torch.no_grad():
            untracked = self.driver(observed, psf, options)
            last = untracked.mended(untracked.run(), self.iterations, warn=True)
        return driver.result(at_fixed_point(driver, last, self.iterations))

    def run(
        self,
        observed: Tensor,
        psf: Operator,
        *,
        callback: Callable[[State], object] | None = None,
        tolerance: float | None = None,
        state: State | None = None,
        **options: Unpack[CallOptions],
    ) -> State:
        """Like a call, but it can be watched, stopped and resumed. It keeps no checkpoints.

        Args:
            callback: gets the `State` at the start and after each iteration, as `History` does.
                It stops the run by returning True, or booleans that are all true.
            tolerance: an image stops once ‖u_n − u_{n−1}‖ ≤ tolerance·‖u_n‖.
            state: go on from this state, of this or another solver, up to iteration `iterations`.
        """
        if tolerance is not None:
            tolerance = check_number("tolerance", tolerance, zero=True)
        if state is not None and not isinstance(state, State):
            raise TypeError(f"state must be what run() returned, not {type(state).__name__}")
        # The state outlives the call, and the caller may fill `observed` anew.
        check_tensor("observed", observed.real if isinstance(observed, Tensor) else observed)
        observed = observed.clone()
        if tolerance is not None and observed.is_meta:
            raise ValueError("tolerance needs values, which the meta device lacks; leave it out")
        if state is not None and options.get("start") is not None:
            raise ValueError("state and start both say where to begin; leave out one of them")
        resumed = state.snapshot.iterate.tensors() if state else ()
        driver = self.driver(observed, psf, options, resumed)
        if not (self.implicit and can_be_implicit(driver)):
            return driver.watch(state, tolerance, callback)
        with torch.no_grad():
            # With a callback a spoilt run gets a warning, and stays a run of this driver's step.
            untracked = self.driver(observed, psf, options, resumed)
            end = untracked.watch(state, tolerance, callback or (lambda _: None))
        last = at_fixed_point(driver, end.snapshot.iterate, max(end.iteration, 1))
        return driver.state(last, end.iteration, end.elapsed)

    def schedule(self) -> dict[str, Tensor]:
        """The present values of each parameter, one for each iteration, in float64 on the CPU.

        "alpha" and "beta" are multiples of their defaults, unless they were given as numbers.
        """
        return self.steps.read()

    def freeze(
        self, extra_iterations: int = 0, *, lam: float | None = None, nu: float | None = None
    ) -> Self:
        """A copy with the present schedule as fixed values and nothing left to train.

        `extra_iterations` follow it with a constant `lam` and `nu` (by default its last ones), the
        untrained α and β, and the paper's inertia, so the convergence theorems hold for them.
        """
        extra = check_count("extra_iterations", extra_iterations, least=0)
        if (extra == 0 and (lam, nu) != (None, None)) or (
            nu is not None and "nu" not in self.steps
        ):
            raise ValueError("lam and nu are for extra_iterations, and nu for a solver that has it")
        frozen = copy.deepcopy(self).requires_grad_(False)
        inertia = self._default_gamma(self.iterations + extra)[self.iterations :]
        frozen.steps = self.steps.frozen(inertia, {"lam": lam, "nu": nu}).train(self.training)
        if isinstance(frozen.regularizer, nn.ModuleList):
            frozen.regularizer.extend([frozen.regularizer[-1]] * extra)
        return frozen
