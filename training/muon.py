"""Muon (Jordan and others, 2024): momentum whose matrices are made orthogonal.

torch's own takes no convolutions, and is too slow for many small matrices. This one batches them.
"""

from collections import defaultdict

import torch
from torch import Tensor

from pnpd_torch.priors.blocks import has_bfloat16


def _orthogonal(matrices: Tensor) -> Tensor:
    """Five Newton–Schulz steps, with the authors' coefficients, on wide (N, rows, columns)."""
    x = matrices / (matrices.norm(dim=(1, 2), keepdim=True) + 1e-12)
    x = x.bfloat16() if has_bfloat16() else x
    for _ in range(5):
        gram = x @ x.mT
        x = torch.baddbmm(
            x, torch.baddbmm(gram, gram, gram, beta=-4.775, alpha=2.0315), x, beta=3.4445
        )
    return x.float()


class Muon(torch.optim.Optimizer):
    def __init__(self, weights: list[Tensor], lr: float, weight_decay: float) -> None:
        super().__init__(weights, {"lr": lr, "weight_decay": weight_decay})

    @torch.no_grad()
    def step(self) -> None:
        (group,) = self.param_groups
        alike = defaultdict(list)
        for weight in group["params"]:
            if weight.grad is not None:
                momentum = self.state[weight].setdefault("momentum", torch.zeros_like(weight))
                ahead = weight.grad.lerp(momentum.lerp_(weight.grad, 0.05), 0.95)
                alike[weight.shape].append((weight, ahead.permute(0, 2, 3, 1).flatten(1)))
        for (rows, inputs, *kernel), pairs in alike.items():
            stack = torch.stack([ahead for _, ahead in pairs])
            updates = _orthogonal(stack) if rows <= stack.shape[2] else _orthogonal(stack.mT).mT
            for (weight, _), update in zip(pairs, updates, strict=True):
                weight.mul_(1 - group["lr"] * group["weight_decay"])
                weight.sub_(
                    update.view(rows, *kernel, inputs).permute(0, 3, 1, 2), alpha=group["lr"]
                )
