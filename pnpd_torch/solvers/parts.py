"""Picking the parts of a step. Nothing below asks whether a call is fused, tracked or watched."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from pnpd_torch.fused import availability
from pnpd_torch.fused.field import FusedBlocks
from pnpd_torch.fused.filter_bank import BandedFilterBank, FusedFilterBank
from pnpd_torch.fused.filters import FusedFilters
from pnpd_torch.fused.inertia import EagerInertia, InPlaceInertia
from pnpd_torch.fused.recorded_filters import RecordedFilters
from pnpd_torch.fused.tv import BufferedTV, FusedMetricTV, FusedTV, is_bounded_tv
from pnpd_torch.iteration.inertia import Inertia
from pnpd_torch.iteration.nested import MetricProx, NestedProx
from pnpd_torch.iteration.positive import PositiveClosedForm, PositiveInertia, ScaledProx
from pnpd_torch.iteration.prox import ClosedForm, Prox
from pnpd_torch.iteration.rescaled import RescaledProx
from pnpd_torch.iteration.step import Parts
from pnpd_torch.operators.counts import PoissonTerm
from pnpd_torch.operators.data_term import DataTerm
from pnpd_torch.operators.field import PlacedField
from pnpd_torch.operators.field_blocks import Blocks
from pnpd_torch.operators.field_filters import FieldFilters, LocalFilters, MetricFieldFilters
from pnpd_torch.operators.filters import Filters, MakeFilters
from pnpd_torch.operators.matrix_filters import MatrixFilters
from pnpd_torch.operators.model import ImagingOperator
from pnpd_torch.regularizers.base import Regularizer
from pnpd_torch.regularizers.denoiser import Denoiser
from pnpd_torch.regularizers.filters import FilterBank
from pnpd_torch.regularizers.mapped import couples_channels
from pnpd_torch.regularizers.tv import TV
from pnpd_torch.solvers.algorithm import Algorithm
from pnpd_torch.solvers.data_terms import choose_data_term
from pnpd_torch.solvers.problem import Observation
from pnpd_torch.tracking import is_eager, is_exporting, is_untracked, needs_gradient


class Use(NamedTuple):
    """How a call is used."""

    backend: str = "auto"
    inputs: Sequence[object] = ()
    """All that it computes from, besides the observation and the regularisers."""
    watched: bool = False
    lam_map: Tensor | None = None


class _Freedom(NamedTuple):
    """What a call may do to be faster."""

    eager: bool
    """Read values, and run kernels that only autograd's backward mode can follow."""
    untracked: bool
    in_place: bool
    fused: bool
    """Run TV on the kernels."""
    banded: bool
    """Run a `FilterBank` band by band."""
    fused_bank: bool
    """Run it on its kernel instead."""


def choose_parts(
    observation: Observation, algorithm: Algorithm, regularizers: Sequence[Regularizer], use: Use
) -> Parts:
    noisy = observation.weights is not None or observation.photons is not None
    may = _freedom(observation, algorithm, regularizers, use)
    filters: MakeFilters = Filters
    if (
        (may.fused or may.fused_bank)
        and may.eager
        and not algorithm.polynomial
        and not needs_gradient(*(_tensors(observation.operator) or ()))
    ):
        filters = _where_it_serves(FusedFilters if may.untracked else RecordedFilters)
    elif not may.eager:
        filters = _plain_filters()
    if observation.field is not None:
        fused = may.untracked and use.backend != "torch" and not algorithm.polynomial
        filters = _field_filters(observation.field, algorithm, fused)
    data = choose_data_term(observation, algorithm, filters)
    if use.lam_map is not None:
        may = _under_a_map(may, use, regularizers, data.start.ndim - 2)
    inertia = InPlaceInertia if may.in_place else EagerInertia if may.eager else Inertia
    parts = Parts(inertia(algorithm.safeguarded), data, _prox(algorithm, regularizers, data, may))
    return _for_the_noise(parts, algorithm, regularizers[0], use) if noisy else parts


def _tensors(operator: Tensor | ImagingOperator) -> Sequence[Tensor] | None:
    return operator.tensors() if isinstance(operator, ImagingOperator) else (operator,)


def _freedom(
    observation: Observation, algorithm: Algorithm, regularizers: Sequence[Regularizer], use: Use
) -> _Freedom:
    observed, operator = observation[:2]
    if use.backend == "fused" and not observed.is_cpu:
        raise ValueError(f"backend='fused' needs the CPU, not {observed.device}; use 'auto'")
    # A subclass may differ from the kernels in any way.
    is_tv = all(type(each) is TV for each in regularizers)
    is_bank = not is_tv and all(type(each) is FilterBank for each in regularizers)
    is_bounded = not is_tv and all(is_bounded_tv(each) for each in regularizers)
    weights = [w for each in regularizers for w in each.parameters()] if is_bank else []
    of_operator = _tensors(operator)
    inputs = observed, *(of_operator or ()), *use.inputs, *weights
    if observation.field is not None:
        inputs += (observation.field.psfs,)
    if observation.weights is not None or observation.photons is not None:
        inputs += (observation.weights, *(observation.photons or ()))

    # Only of our own operators, TV and a bank is it known what they compute from. Inside
    # `torch.func.grad` even a new tensor is wrapped.
    known = observed.is_cpu and of_operator is not None and (is_tv or is_bank or is_bounded)
    eager = known and is_eager(observed.new_empty(0), *inputs)
    untracked = eager and not needs_gradient(*inputs)
    in_place = untracked and not use.watched and algorithm.backtracking is None
    # Bounds keep their second derivatives, which the kernels lack, unless those are asked for.
    served = is_tv or (is_bounded and (untracked or use.backend == "fused"))
    # A program that leaves Python cannot take the kernels with it.
    fused = use.backend != "torch" and served and observed.is_cpu and (eager or not is_exporting())
    backward = torch.is_grad_enabled() and not untracked
    fused = fused and _kernels_work(observed.dtype, backward, use.backend == "fused")
    banded = is_bank and in_place
    fused_bank = (
        banded and use.backend != "torch" and FusedFilterBank.serves(regularizers, observed)
    )
    return _Freedom(eager, untracked, in_place, fused, banded, fused_bank)


def _under_a_map(
    may: _Freedom, use: Use, regularizers: Sequence[Regularizer], dimensions: int
) -> _Freedom:
    """The kernel gives coupled channels one factor, and the bands of a bank have none."""
    assert use.lam_map is not None
    by_channel = use.lam_map.shape[-dimensions - 1 : -dimensions].numel() > 1
    served = not (by_channel and any(couples_channels(each) for each in regularizers))
    if use.backend == "fused" and not served:
        raise ValueError(
            "backend='fused' gives coupled channels one factor; give lam_map a single channel, "
            "or use backend='auto'"
        )
    return may._replace(fused=may.fused and served, banded=False, fused_bank=False)


def _prox(
    algorithm: Algorithm, regularizers: Sequence[Regularizer], data: DataTerm, may: _Freedom
) -> Prox:
    inner, first = algorithm.inner_iterations, regularizers[0]
    if algorithm.prox == "closed":
        return ClosedForm()
    if algorithm.prox == "metric":
        return (FusedMetricTV if may.fused else MetricProx)(inner, data)
    if may.fused_bank:
        return FusedFilterBank(inner)
    if not may.fused:
        return (BandedFilterBank if may.banded else NestedProx)(inner)
    if may.in_place and all(each is first for each in regularizers):
        return BufferedTV(inner)
    return FusedTV(inner)


def _field_filters(field: PlacedField, algorithm: Algorithm, untracked: bool) -> MakeFilters:
    """They take no notice of the PSF that they are made with, which is the field's mean."""
    if is_exporting():
        raise ValueError("a PSFField cannot be exported; export the layer with one PSF")
    fused = untracked and _kernels_work(field.psfs.dtype, False, False)
    blocks = FusedBlocks if fused and field.ndim == 4 else Blocks
    if algorithm.local:
        return lambda _, shape: LocalFilters(field, shape, blocks)
    kind = MetricFieldFilters if algorithm.prox == "metric" else FieldFilters
    twin = _where_it_serves(FusedFilters) if fused else None
    return lambda _, shape: kind(field, shape, blocks, twin)


def choose_filters(
    observed: Tensor, psf: Tensor, inputs: Sequence[object], field: PlacedField | None = None
) -> MakeFilters:
    """For a data term that is built elsewhere. `inputs` are all else that its run computes from."""
    inputs = observed, psf, *inputs
    if field is not None:
        untracked = observed.is_cpu and is_untracked(observed.new_empty(0), *inputs)
        return _field_filters(field, Algorithm("closed", 1, local=True), untracked)
    if not (observed.is_cpu and is_eager(observed.new_empty(0), *inputs)) or needs_gradient(psf):
        return _plain_filters()
    if not _kernels_work(observed.dtype, False, False):
        return Filters
    return _where_it_serves(RecordedFilters if needs_gradient(*inputs) else FusedFilters)


def _for_the_noise(parts: Parts, algorithm: Algorithm, first: Regularizer, use: Use) -> Parts:
    """The inertia and the prox that go with a weighted or a Poisson data term."""
    inertia, data, prox = parts
    if data.unit is not None:
        return Parts(inertia, data, RescaledProx(prox, data.unit))
    assert isinstance(data, PoissonTerm)
    if use.backend == "fused":
        raise ValueError("backend='fused' has no prox for a Poisson likelihood; use 'auto'")
    if isinstance(first, Denoiser):
        return Parts(PositiveInertia(inertia), data, PositiveClosedForm())
    if algorithm.prox != "nested":
        raise ValueError(
            "a Poisson likelihood gives each pixel its own step, which neither NPDIT's metric "
            "nor a prox in closed form allows; use NPD or PNPD"
        )
    return Parts(PositiveInertia(inertia), data, ScaledProx(algorithm.inner_iterations, data.scale))


def _kernels_work(dtype: torch.dtype, backward: bool, required: bool) -> bool:
    if not torch.compiler.is_compiling():
        return availability.kernels_work(dtype, backward, required)
    from pnpd_torch.fused import for_compiler

    return for_compiler.kernels_work(dtype, backward, required)


def _plain_filters() -> MakeFilters:
    return MatrixFilters if is_exporting() and torch.onnx.is_in_onnx_export() else Filters


def _where_it_serves(twin: MakeFilters) -> MakeFilters:
    return lambda psf, shape: (twin if FusedFilters.serves(shape) else Filters)(psf, shape)
