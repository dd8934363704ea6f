"""Solving Px = t for a symmetric, positive P, with the gradient of the solution itself.

Conjugate gradients are not linear in t. Where they end early, as on a black picture, the derivative
of their steps is far from P⁻¹.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from pnpd_torch.batches import inner_products, spread
from pnpd_torch.tracking import is_eager, is_exporting, is_readable

Map = Callable[[Tensor], Tensor]


def conjugate_gradients(matrix: Map, target: Tensor, iterations: int, tolerance: float) -> Tensor:
    """Solve matrix(x) = target from x = 0. Each image of the batch stops by itself."""
    # The squares of a faint gradient would underflow.
    peak = target.flatten(1).abs().amax(dim=1)
    unit = spread(peak.where(peak > 0, 1), target)
    solution, residual = torch.zeros_like(target), target / unit
    direction, squared = residual, inner_products(residual, residual)
    enough = max(tolerance, torch.finfo(target.dtype).eps) ** 2 * squared
    for _ in range(iterations):
        active = ~(squared <= enough)  # so that a NaN is passed on
        if is_readable(active) and not active.any():
            break
        mapped = matrix(direction)
        length = spread(
            active * squared / inner_products(direction, mapped).where(active, 1), target
        )
        solution = solution + length * direction
        residual = residual - length * mapped
        previous, squared = squared, inner_products(residual, residual)
        direction = (
            residual + spread(active * squared / previous.where(active, 1), target) * direction
        )
    return solution * unit


@dataclass
class System:
    """One solve. `matrix` may compute from tensors that ask for gradients."""

    matrix: Map
    bounds: tuple[Tensor, Tensor]
    """On its eigenvalues, for each image."""
    iterations: int
    tolerance: float
    backward_is_recorded: bool = False

    def solve(self, target: Tensor) -> Tensor:
        with torch.no_grad():
            solution = conjugate_gradients(self.matrix, target, self.iterations, self.tolerance)
        if is_exporting() or (not torch.is_grad_enabled() and is_eager(solution)):
            return solution
        solution = solution.detach()
        mapped = self.matrix(solution)
        residual = target - mapped
        if not is_eager(residual):
            return solution + self._chebyshev(residual - residual.detach())
        if mapped.requires_grad:
            # The gradient for the matrix holds the solution, so a second derivative needs its own.
            solution = _Solution.apply(self, True, residual, solution)
            residual = target - self.matrix(solution)
        return _Solution.apply(self, False, residual, solution)

    def _chebyshev(self, residual: Tensor) -> Tensor:
        """P⁻¹r as a fixed polynomial of P, whose derivative is right under any transform."""
        least, most = (spread(bound.detach(), residual) for bound in self.bounds)
        centre, radius = (most + least) / 2, (most - least) / 2
        solution = move = residual / centre
        length = 2 / centre
        for _ in range(self.iterations - 1):
            residual = residual - self.matrix(move)
            damping = radius * radius * length / 4
            length = 1 / (centre - damping)
            move = length * (residual + damping * move)
            solution = solution + move
        return solution


class _Solution(torch.autograd.Function):
    """x + P⁻¹(t − Px) at a solution x, where the second term is zero and only its change counts."""

    @staticmethod
    def forward(
        ctx: Any, system: System, is_second_order: bool, residual: Tensor, solution: Tensor
    ) -> Tensor:
        ctx.system, ctx.is_second_order = system, is_second_order
        return solution.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        system = ctx.system
        system.backward_is_recorded |= torch.is_grad_enabled()
        if ctx.is_second_order and not system.backward_is_recorded:
            return None, None, None, None
        return None, None, replace(system, backward_is_recorded=False).solve(grad), grad
