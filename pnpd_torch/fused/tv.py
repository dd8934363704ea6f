"""The nested prox of TV, alone or within bounds, on the kernel for all inner iterations."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from pnpd_torch.batches import Scalar
from pnpd_torch.fused.tv_operator import Triple, tv_step
from pnpd_torch.iteration.nested import MetricProx, NestedProx
from pnpd_torch.iteration.prox import Outcome
from pnpd_torch.iteration.state import Iterate, Settings
from pnpd_torch.regularizers.base import Regularizer
from pnpd_torch.regularizers.bounds import Bounds
from pnpd_torch.regularizers.mapped import Mapped
from pnpd_torch.regularizers.tv import TV


def is_bounded_tv(regularizer: Regularizer) -> bool:
    """A subclass may differ from the kernels in any way."""
    return type(regularizer) is Bounds and type(regularizer.beside) is TV


def _tv_and_map(regularizer: Regularizer) -> tuple[TV, Tensor | None]:
    own = regularizer.beside if type(regularizer) is Bounds else regularizer
    tv, lam_map = (own.inner, own.factors) if isinstance(own, Mapped) else (own, None)
    assert isinstance(tv, TV)
    return tv, lam_map


def _options(
    regularizer: Regularizer, like: Tensor, inner: int
) -> tuple[Sequence[float], int, bool, bool]:
    tv, _ = _tv_and_map(regularizer)
    return tv.axis_weights(like.ndim - 2), inner, tv.coupled, tv.isotropic


def _scalars(settings: Settings) -> tuple[Scalar, ...]:
    own = settings.regularizer
    steps = settings.alpha, settings.beta / settings.alpha, settings.lam
    return (*steps, own.lower, own.upper) if type(own) is Bounds else steps


def _packed(values: tuple[Scalar, ...], like: Tensor) -> Tensor:
    """A tensor with a row for each value and a column for each image of the batch."""
    batch = like.shape[0]
    if not any(isinstance(value, Tensor) for value in values):
        return torch.tensor([[value] * batch for value in values], dtype=like.dtype, device="cpu")
    return torch.stack(
        [v.expand(batch) if isinstance(v, Tensor) else like.new_full((batch,), v) for v in values]
    )


def _step(point: Tensor, dual: Tensor, current: Tensor, settings: Settings, inner: int) -> Triple:
    """With no `inner` iterations, one dual step from `point` itself."""
    options = _options(settings.regularizer, point, inner or 1)
    _, lam_map = _tv_and_map(settings.regularizer)
    lam_map = point.new_empty(point.shape[0], 0) if lam_map is None else lam_map
    scalars = _packed(_scalars(settings), point)
    return tv_step(point, dual, current, lam_map, scalars, *options, inner == 0)


class FusedTV(NestedProx):
    """Through an operator that autograd, `torch.func` and the compiler can follow."""

    def __call__(
        self, half: Tensor, extrapolated: Tensor, iterate: Iterate, settings: Settings
    ) -> Outcome:
        dual, inner = iterate.carried[0], self.inner_iterations
        image, dual, change = _step(half, dual, iterate.current, settings, inner)
        return Outcome(image, change, (dual,))


class BufferedTV(NestedProx):
    """For one regulariser throughout a run. It overwrites the dual and u_{n−1}."""

    _forward: Any = None

    def __call__(
        self, half: Tensor, extrapolated: Tensor, iterate: Iterate, settings: Settings
    ) -> Outcome:
        carried, own = iterate.carried, settings.regularizer
        _, lam_map = _tv_and_map(own)
        if self._forward is None:  # only the settings have the regulariser with its map
            from pnpd_torch.kernels.tv_arrays import Forward

            kind = False, type(own) is Bounds, lam_map is not None
            self._forward = Forward(half, *_options(own, half, self.inner_iterations), *kind)
        image, _, change = self._forward(
            half, carried[0], iterate.current, lam_map, _scalars(settings)
        )
        return Outcome(image, change, carried)


class FusedMetricTV(MetricProx):
    """P⁻¹ comes between NPDIT's dual steps, so the kernel takes them one at a time."""

    def dual_step(self, dual: Tensor, inner: Tensor, settings: Settings) -> tuple[Tensor, Tensor]:
        adjoint, dual, _ = _step(inner, dual, inner, settings, inner=0)
        return dual, adjoint
