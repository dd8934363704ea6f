"""The layer that all methods share: its arguments, its call, and its trainable schedule."""

import copy
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, ClassVar, Self, Unpack

import torch
from torch import Tensor, nn

from pnpd_torch.kernels.dispatch import is_untracked
from pnpd_torch.operators.linear import LinearOperator
from pnpd_torch.regularizers.base import Regularizer
from pnpd_torch.regularizers.denoiser import Denoiser
from pnpd_torch.regularizers.sparsity import L1
from pnpd_torch.regularizers.tv import TV
from pnpd_torch.schedules import ScaledLam
from pnpd_torch.solvers.algorithm import Algorithm, Backtracking
from pnpd_torch.solvers.driver import Driver
from pnpd_torch.solvers.inertia import nesterov_weights
from pnpd_torch.solvers.options import CallOptions, check_regularizers
from pnpd_torch.solvers.parameters import Form, Parameters
from pnpd_torch.solvers.problem import Operator, pose
from pnpd_torch.solvers.values import Relative, Spec
from pnpd_torch.solvers.watching import State
from pnpd_torch.validation import check_choice, check_count, check_number, check_tensor


class Solver(nn.Module):
    """The base of all solvers, which minimise ½‖Au − b‖² + λ·h(Wu) or its S-weighted form.

    `lam`, `nu`, `alpha`, `beta` and `gamma` are each a number, a sequence with one value an
    iteration, or a function of the iteration n, counted from 0.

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
        regularizer: `TV()` by default; or a list with one regulariser an iteration.
        learnable: True trains λ_n and ν_n; or name some of "lam", "nu", "alpha", "beta", "gamma".
        checkpoint: recompute iterations in the backward pass instead of keeping them.
        backend: "fused" is the Numba kernel for TV on the CPU, "torch" serves everything, and
            "auto" takes the first wherever it applies.
    """

    _variable_metric: ClassVar[bool] = False
    _safeguarded: ClassVar[bool] = True
    _exact: ClassVar[bool] = False
    _backtracking: Backtracking | None = None
    _should_settle = True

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
        backend: str = "auto",
    ) -> None:
        super().__init__()
        iterations = check_count("iterations", iterations)
        self.inner_iterations = check_count("inner_iterations", inner_iterations)
        self.boundary = check_choice("boundary", boundary, ("periodic", "open"))
        self.backend = check_choice("backend", backend, ("auto", "torch", "fused"))
        self.checkpoint = bool(checkpoint)
        if regularizer is None:
            regularizer = L1() if self._exact else TV()
        self.regularizer = check_regularizers(regularizer, iterations)
        regularizers = self._regularizers(iterations)
        self._exact_prox = self._exact or isinstance(regularizers[0], Denoiser)
        self._fusable = all(type(each) is TV for each in regularizers)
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
        self.steps.learn([learnable] if isinstance(learnable, str) else learnable or [])

    def _default_gamma(self, iterations: int) -> list[float]:
        return nesterov_weights(iterations)

    def _check_method(self, regularizers: Sequence[Regularizer]) -> None:
        if self.backend == "fused" and not self._fusable:
            raise ValueError("backend='fused' serves only TV; use backend='auto' or 'torch'")
        if self._variable_metric and self._exact_prox:
            raise ValueError("a Denoiser is no prox in NPDIT's metric; use PNPD or NPD")
        for each in regularizers:
            if self._exact and type(each).prox is Regularizer.prox:
                raise ValueError(
                    f"regularizer {type(each).__name__} has no prox in closed form, which "
                    f"{type(self).__name__} needs; use L1 or WaveletL1, or the solver PNPD"
                )

    @property
    def iterations(self) -> int:
        return self.steps.iterations

    def extra_repr(self) -> str:
        return (
            f"iterations={self.iterations}, inner_iterations={self.inner_iterations}, "
            f"preconditioner={self.steps.form!r}, boundary={self.boundary!r}"
        )

    def _regularizers(self, iterations: int) -> list[Any]:
        own = self.regularizer
        return list(own) if isinstance(own, nn.ModuleList) else [own] * iterations

    def _prepare(
        self,
        observed: Tensor,
        psf: Operator,
        options: Mapping[str, Any],
        resumed: Iterable[object] | None = None,
    ) -> tuple[Driver, Tensor | None]:
        """The run and its start. A watched run gives the tensors that it is `resumed` from."""
        on_cpu = check_tensor("observed", observed).is_cpu
        if self.backend == "fused" and not on_cpu:
            raise ValueError(f"backend='fused' needs the CPU, not {observed.device}; use 'auto'")
        fused = self.backend != "torch" and self._fusable and on_cpu
        given = {name: value for name, value in options.items() if value is not None}
        psfs = psf if isinstance(psf, list | tuple) else [psf]
        inputs = observed, *psfs, *given.values(), *self.steps.trained(), *(resumed or ())
        # Inside `torch.func.grad` even a new tensor is wrapped.
        untracked = fused and is_untracked(observed.new_empty(0), *inputs)
        start, missing = given.pop("start", None), given.pop("missing", None)
        problem = pose(observed, psf, missing, self.boundary, untracked)
        search = self._backtracking
        if search is not None and "alpha" in given:
            raise ValueError("backtracking chooses alpha; leave out one of them")
        margin = (0.99 if search is None else search.epsilon) if self._variable_metric else None
        plan = self.steps.plan(problem.data, self._regularizers(self.iterations), given, margin)
        owns = resumed is None and search is None and not self._checkpointed()
        # Only a PSF's data term is known to hold nothing that is tracked.
        buffered = owns and untracked and not isinstance(psf, LinearOperator)
        algorithm = Algorithm(
            problem.data,
            self.inner_iterations,
            self._variable_metric,
            self._exact_prox,
            self._safeguarded,
            fused,
            search,
            owns,
            self._buffered_tv(problem.data.start) if buffered else None,
        )
        return Driver(problem, algorithm, plan), start

    def _checkpointed(self) -> bool:
        return self.checkpoint and torch.is_grad_enabled()

    def _buffered_tv(self, like: Tensor) -> Callable[..., Any] | None:
        if self._variable_metric or not isinstance(self.regularizer, TV):
            return None
        from pnpd_torch.kernels.tv_arrays import Forward

        return Forward(like, *self.regularizer._kernel_options(like, self.inner_iterations), False)

    def forward(self, observed: Tensor, psf: Operator, **options: Unpack[CallOptions]) -> Tensor:
        """Restore `observed`. The result has its shape, dtype and device.

        Args:
            observed: (H, W), (C, H, W) or (B, C, H, W); with a 3D PSF, (D, H, W) and so on.
            psf: (h, w) or (1|B, 1|C, h, w), and likewise (d, h, w), centred at size // 2 and used
                as given. Or a list with a PSF for each image, or a `LinearOperator`.
            lam, nu, alpha, beta, gamma: values for this call, in place of the solver's own: a
                number, a tensor (B,) with one for each image, or a tensor (1|B, iterations).
            start: u₀, in place of `observed`.
            missing: True where a pixel was not observed; `observed` may be NaN there.

        Raises:
            DivergenceError: if the iterates blow up.
        """
        return self._restore(observed, psf, options, None)

    def _restore(
        self,
        observed: Tensor,
        psf: Operator,
        options: Mapping[str, Any],
        tick: Callable[[], None] | None,
    ) -> Tensor:
        """`tick` follows each iteration. It sees no state, so the run is as fast as without."""
        driver, start = self._prepare(observed, psf, options)
        iterate = driver.advance(driver.init(start), 0, self.iterations, self._checkpointed(), tick)
        driver.check(iterate, self.iterations, self._should_settle)
        result = driver.problem.to_caller(driver.plan[-1].regularizer.finish(iterate.current))
        # The backward pass needs the last iterate, and the next layer may work in place.
        return result.clone() if result.requires_grad else result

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
        observed = check_tensor("observed", observed).clone()
        driver, start = self._prepare(observed, psf, options, state._iterate if state else ())
        if state is not None and start is not None:
            raise ValueError("state and start both say where to begin; leave out one of them")
        first = driver.state(driver.init(start), 0, 0.0) if state is None else driver.resume(state)
        last = driver.watch(first, tolerance, callback)
        driver.check(last._iterate, last.iteration, self._should_settle)
        return last

    def schedule(self) -> dict[str, Tensor]:
        """The present values of each parameter, one an iteration, in float64 on the CPU.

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
