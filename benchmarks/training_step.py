"""A training step of learnable PNPD: the fused backward pass against plain autograd.

A step is a forward and a backward pass on 8×1×128² float32 images, with 10 iterations of 3 inner
ones, trainable λ_n and ν_n, and a mean squared error. Times are medians of runs taken in turn.

Memory is what the step keeps for its backward pass: the bytes of the tensors that it made and that
are still alive, counted whenever the graph is at rest, which is after the forward pass and before
each node of the backward pass. The figure is the largest count, so it includes what a checkpoint
recomputes.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
from torch import Tensor
from torch.multiprocessing.reductions import StorageWeakRef
from torch.utils._python_dispatch import TorchDispatchMode

from benchmarks.timing import medians, table
from pnpd_torch import PNPD, blur, gaussian_psf


class _Ledger(TorchDispatchMode):
    """Follows the memory of every result. Hooks on saved tensors would miss a checkpoint's."""

    def __init__(self) -> None:
        super().__init__()
        self.sizes: dict[StorageWeakRef, int] = {}
        self.peak = 0

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        result = operator(*args, **(kwargs or {}))
        for each in result if isinstance(result, tuple | list) else [result]:
            if isinstance(each, Tensor):
                storage = each.untyped_storage()
                self.sizes[StorageWeakRef(storage)] = storage.nbytes()
        if operator is torch.ops.aten.linalg_solve_triangular.default:
            self.count()  # the end of a cycle of GMRES, inside one node of the backward pass
        return result

    def count(self, *_: object) -> None:
        self.sizes = {ref: size for ref, size in self.sizes.items() if not ref.expired()}
        self.peak = max(self.peak, sum(self.sizes.values()))


def kept_bytes(forward: Callable[[], Tensor]) -> int:
    """The most memory that the loss `forward()` holds on to until its backward pass is done."""
    with _Ledger() as ledger:
        loss = forward()
        ledger.count()
        nodes, seen = [loss.grad_fn], set()
        while nodes:
            if (node := nodes.pop()) is not None and node not in seen:
                seen.add(node)
                node.register_prehook(ledger.count)
                nodes += [following for following, _ in node.next_functions]
        loss.backward()
    return ledger.peak


def measure(data: Path | None, quick: bool) -> str:
    generator = torch.Generator().manual_seed(0)
    sharp = torch.rand((2, 1, 4, 4) if quick else (8, 1, 16, 16), generator=generator)
    sharp, psf = torch.nn.functional.interpolate(sharp, scale_factor=8), gaussian_psf(2.0)
    observed = blur(sharp, psf) + 0.01 * torch.randn(sharp.shape, generator=generator)

    def loss(iterations: int, **options) -> Callable[[], Tensor]:
        solver = PNPD(iterations, learnable=True, **options)
        return lambda: (solver(observed, psf) - sharp).square().mean()

    def step(forward: Callable[[], Tensor]) -> None:
        forward().backward()

    losses = {backend: loss(10, backend=backend) for backend in ("torch", "fused")}
    seconds = medians({name: partial(step, f) for name, f in losses.items()}, 1 if quick else 15)
    slow, fast = (1e3 * seconds[name] for name in losses)
    plain, fused = (kept_bytes(forward) / 2**20 for forward in losses.values())
    few, many = (kept_bytes(loss(n, checkpoint=True)) / 2**20 for n in (20, 200))
    rows = [
        ("ms a step: fused, autograd", fast, slow),
        ("MiB kept: fused, autograd", fused, plain),
        ("MiB kept: 20, 200 checkpointed iterations", few, many),
    ]
    return table(
        ["Training step", "First", "Second", "Second / first"],
        [(name, f"{one:.1f}", f"{other:.1f}", f"{other / one:.2f}") for name, one, other in rows],
    )
