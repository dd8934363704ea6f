"""A solver as plain settings and named tensors, and back.

The names here are those of the file format, and stay when the code's names change.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn

from pnpd_torch.regularizers.catalogue import BUILT_IN
from pnpd_torch.regularizers.filters import FilterBank
from pnpd_torch.solvers.algorithm import Backtracking
from pnpd_torch.solvers.nested import NPD, NPDIT, PNPD
from pnpd_torch.solvers.parameters import Parameters
from pnpd_torch.solvers.solver import Solver
from pnpd_torch.solvers.thresholding import FISTA, ISTA, ITTA
from pnpd_torch.solvers.values import LearnedValues, Relative

Plain = dict[str, Any]

_NESTED = {"NPD": NPD, "NPDIT": NPDIT, "PNPD": PNPD}
_METHODS: dict[str, Any] = {**_NESTED, "ISTA": ISTA, "FISTA": FISTA, "ITTA": ITTA}


def describe_solver(solver: Solver) -> tuple[Plain, dict[str, Tensor]]:
    """Settings that JSON can hold, and the trained tensors."""
    if not isinstance(solver, Solver):
        raise TypeError(f"solver must be a solver such as PNPD, not {type(solver).__name__}")
    method = _name_among({kind: name for name, kind in _METHODS.items()}, solver)
    tensors: dict[str, Tensor] = {}
    table = _RegularizerTable(tensors)
    own = solver.regularizer
    used = [table.add(each) for each in own] if isinstance(own, nn.ModuleList) else table.add(own)
    settings = {
        "method": method,
        "iterations": solver.iterations,
        "boundary": solver.boundary,
        "checkpoint": solver.checkpoint,
        "preconditioner": solver.steps.form,
        "schedule": {name: _describe_values(solver, name, tensors) for name in solver.steps},
        "regularizers": table.entries,
        "regularizer": used,
    }
    if method in _NESTED:
        settings |= {"inner_iterations": solver.inner_iterations, "backend": solver.backend}
    if solver.implicit:
        settings["implicit"] = True
    if solver.algorithm.backtracking is not None:
        settings["backtracking"] = dataclasses.asdict(solver.algorithm.backtracking)
    for name, tensor in tensors.items():
        if not tensor.isfinite().all():
            raise ValueError(
                f"the solver's {name} holds NaN or infinite values; "
                "train it again with a lower learning rate"
            )
    return settings, {name: t.detach().cpu().contiguous().clone() for name, t in tensors.items()}


def _name_among(names: Mapping[type, str], module: nn.Module) -> str:
    if type(module) not in names:
        raise ValueError(
            f"a model file holds no code, so it cannot hold a {type(module).__name__}, only "
            f"{', '.join(names.values())}; save the solver's state_dict() instead"
        )
    return names[type(module)]


def _describe_values(solver: Solver, name: str, tensors: dict[str, Tensor]) -> Plain:
    values = solver.steps.of(name)
    entry = {"values": values.read().tolist(), "relative": values.relative}
    if isinstance(values, LearnedValues):
        # The values alone define the model. These two let it compute and train on to the last bit.
        entry["start"] = values.start
        tensors[f"schedule.{name}"] = values.offset
    return entry


class _RegularizerTable:
    """Each regulariser once, however many iterations share it, and after any that it holds."""

    def __init__(self, tensors: dict[str, Tensor]) -> None:
        self.entries: list[Plain] = []
        self._indices: dict[nn.Module, int] = {}
        self._tensors = tensors

    def add(self, regularizer: nn.Module) -> int:
        if regularizer not in self._indices:
            names = {kind: name for name, (kind, _) in BUILT_IN.items()}
            name = _name_among(names, regularizer)
            arguments = {key: self._plain(getattr(regularizer, key)) for key in BUILT_IN[name][1]}
            index = self._indices[regularizer] = len(self.entries)
            self.entries.append({"kind": name, **arguments})
            if isinstance(regularizer, FilterBank):
                for key, tensor in regularizer.state_dict().items():
                    self._tensors[f"regularizers.{index}.{key}"] = tensor
        return self._indices[regularizer]

    def _plain(self, value: object) -> object:
        if isinstance(value, nn.Module):
            return self.add(value)
        return None if isinstance(value, float) and math.isinf(value) else value


def build_solver(settings: Plain, tensors: Mapping[str, Tensor]) -> Solver:
    """The inverse of `describe_solver`. The constructors check the settings."""
    table = _build_regularizers(settings["regularizers"], tensors)
    used, schedule, form = settings["regularizer"], settings["schedule"], settings["preconditioner"]
    options = {
        "boundary": settings["boundary"],
        "checkpoint": settings["checkpoint"],
        "implicit": settings.get("implicit", False),
        "regularizer": [table[i] for i in used] if isinstance(used, list) else table[used],
    }
    if settings["method"] in _NESTED:
        options |= {key: settings[key] for key in ("inner_iterations", "backend")}
        options["extrapolate"] = "gamma" in schedule
        if form is not None:
            options["preconditioner"] = form if isinstance(form, str) else [1.0, *form]
    if "backtracking" in settings:
        options["backtracking"] = Backtracking(**settings["backtracking"])
    solver = _METHODS[settings["method"]](settings["iterations"], **options)

    # The constructors take no list for a polynomial's c₀, which a trained solver may have.
    entries = {name: schedule[name] for name in solver.steps}
    starts = {name: entry.get("start", entry["values"]) for name, entry in entries.items()}
    specs = {name: Relative(s) if entries[name]["relative"] else s for name, s in starts.items()}
    solver.steps = Parameters(solver.iterations, solver.steps.form, specs)
    for name in (name for name, entry in entries.items() if "start" in entry):
        solver.steps.learn([name], shared=solver.implicit)
        state = solver.steps[name].state_dict() | {"offset": tensors[f"schedule.{name}"]}
        solver.steps[name].load_state_dict(state, assign=True)
    return solver


def _build_regularizers(entries: list[Plain], tensors: Mapping[str, Tensor]) -> list[nn.Module]:
    table: list[nn.Module] = []
    for index, entry in enumerate(entries):
        kind, keys = BUILT_IN[entry["kind"]]
        arguments = {key: entry[key] for key in keys if key in entry}
        if arguments.get("beside") is not None:
            arguments["beside"] = table[arguments["beside"]]
        table.append(kind(**arguments))
        if kind is FilterBank:
            prefix = f"regularizers.{index}."
            own = {k.removeprefix(prefix): t for k, t in tensors.items() if k.startswith(prefix)}
            table[-1].load_state_dict(own, assign=True)
    return table
