"""Gradients of a run's limit, which need none of the iterations that led there.

At a fixed point z = T(z, θ) of the step, with z the picture and the prox's state, a gradient g for
z gives θ the gradient (∂T/∂θ)ᵀw, where w = g + (∂T/∂z)ᵀw.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from pnpd_torch.batches import norms
from pnpd_torch.iteration.state import Iterate
from pnpd_torch.solvers.buffers import Rewound
from pnpd_torch.solvers.driver import Driver
from pnpd_torch.tracking import is_eager, is_tracing

# GMRES holds this many vectors, and starts again after some steps of the plain iteration.
_RESTART, _PLAIN_STEPS = 10, 15
_TOLERANCE = 1e-5
# Past these, relative to the picture and to g, the gradient is only a rough one.
_MOST_MOVE, _MOST_RESIDUAL = 1e-4, 2e-2
_REMEDY = "raise iterations, or use extrapolate=False, which settles, or leave out implicit"


def can_be_implicit(driver: Driver) -> bool:
    """Whether autograd's backward mode, and nothing else, follows the call."""
    if is_tracing() or not torch.is_grad_enabled():
        return False
    # Only a step can tell what an operator or a network computes from.
    with Rewound(driver.modules()):
        trial = driver.step(driver.init(), 0).current
    return trial.requires_grad and is_eager(trial)


def at_fixed_point(driver: Driver, last: Iterate, iterations: int) -> Iterate:
    """`last`, which ends an untracked run of `iterations`, with the gradient of its limit."""
    prox, settings = driver.parts.prox, driver.plan[iterations - 1]
    point = [last.current, *prox.keep(last.carried, None, settings)]
    rewound = Rewound(driver.modules())

    def step(image: Tensor, *carried: Tensor) -> list[Tensor]:
        still = last._replace(current=image, previous=image, carried=carried)
        with rewound:
            new = driver.step(still, iterations - 1)
        return [new.current, *prox.keep(new.carried, None, settings)]

    stepped = step(*point)
    if (norms(stepped[0].detach() - last.current) > _MOST_MOVE * norms(last.current)).any():
        warnings.warn(
            f"the run has not settled, so its implicit gradient is rough; {_REMEDY}",
            RuntimeWarning,
            stacklevel=5,
        )
    return last._replace(current=_Limit.apply(step, point, iterations, *stepped))


class _Limit(torch.autograd.Function):
    """The picture of `point`. Its backward pass hands w to the step that was taken from there."""

    @staticmethod
    def forward(
        ctx: Any, step: Callable[..., list[Tensor]], point: list[Tensor], most: int, *_: Tensor
    ) -> Tensor:
        ctx.step, ctx.most = step, most
        ctx.save_for_backward(*point)
        return point[0].clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        if torch.is_grad_enabled():
            raise RuntimeError("implicit=True gives no second derivatives; leave it out for those")
        with torch.enable_grad():
            point = [each.detach().requires_grad_() for each in ctx.saved_tensors]
            stepped = ctx.step(*point)

        def apart(vector: Tensor) -> list[Tensor]:
            pieces = vector.split([each[0].numel() for each in point], dim=1)
            return [piece.reshape(each.shape) for piece, each in zip(pieces, point, strict=True)]

        def matrix(vector: Tensor) -> Tensor:
            pulled = torch.autograd.grad(
                stepped, point, apart(vector), retain_graph=True, materialize_grads=True
            )
            return vector - _joined(pulled)

        target = _joined([grad, *map(torch.zeros_like, point[1:])])
        solution, residual = gmres(matrix, target, ctx.most)
        if (residual > _MOST_RESIDUAL).any():
            warnings.warn(
                f"the implicit gradient has not settled within {ctx.most} steps; {_REMEDY}",
                RuntimeWarning,
                stacklevel=2,
            )
        return None, None, None, *apart(solution)


def _joined(parts: Sequence[Tensor]) -> Tensor:
    return torch.cat([each.flatten(1) for each in parts], dim=1)


def gmres(matrix: Callable[[Tensor], Tensor], target: Tensor, most: int) -> tuple[Tensor, Tensor]:
    """Solve matrix(x) = target for each row, in `most` steps or less. Also the relative residuals.

    Inertia would speed up the plain iteration, but makes it blow up on the duals.
    """
    peak = target.abs().amax(dim=1, keepdim=True)
    unit = peak.where(peak > 0, 1)
    residual, solution = target / unit, torch.zeros_like(target)
    first = norms(residual).clamp(min=1)
    done = 0
    while done < most and (norms(residual) > _TOLERANCE * first).any():
        steps = min(_RESTART, most - done)
        move, residual = _cycle(matrix, residual, steps, _TOLERANCE * first)
        solution += move
        # Restarts can stall. The plain iteration cannot, and gives the next a new direction.
        for _ in range(min(_PLAIN_STEPS, most - done - steps)):
            solution += residual
            residual = residual - matrix(residual)
        done += steps + _PLAIN_STEPS
    return solution * unit, norms(residual) / first


def _cycle(
    matrix: Callable[[Tensor], Tensor], residual: Tensor, steps: int, enough: Tensor
) -> tuple[Tensor, Tensor]:
    """The best move within the Krylov space, and the residual that it leaves.

    With r and an orthonormal Q, the matrix maps (r, q₁, …, q_{k−1}) to QR, for a triangular R.
    """
    basis = residual.new_zeros(len(residual), steps + 1, residual.shape[1])
    triangle = torch.diag_embed(residual.new_ones(len(residual), steps))
    shares = residual.new_zeros(len(residual), steps, 1)
    basis[:, 0] = residual / norms(residual).clamp(min=_TOLERANCE)[:, None]
    for k in range(steps):
        if not (active := norms(residual) > enough).any():
            break
        mapped, earlier = matrix(basis[:, k]), basis[:, 1 : k + 1]
        along = earlier @ mapped[..., None]
        mapped = mapped - (along.mT @ earlier)[:, 0]
        length = norms(mapped)
        active &= length > math.sqrt(torch.finfo(length.dtype).eps)
        triangle[:, :k, k], triangle[:, k, k] = along[..., 0], length.where(active, 1)
        basis[:, k + 1] = mapped * (active / triangle[:, k, k])[:, None]
        shares[:, k, 0] = (basis[:, k + 1] * residual).sum(dim=1)
        residual = residual - shares[:, k] * basis[:, k + 1]
    weights = torch.linalg.solve_triangular(triangle, shares, upper=True)
    return (weights.mT @ basis[:, :-1])[:, 0], residual
