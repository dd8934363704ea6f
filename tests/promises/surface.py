"""The public names, arguments and flags as plain data, and what breaks a released copy of it."""

import argparse
import inspect
import typing
from importlib import import_module

import pnpd_torch
import pnpd_torch.learning

_MEMBERS = {
    "Solver": ("forward", "run", "schedule", "freeze"),
    "BoundSolver": ("forward",),
    "Regularizer": (
        *("forward", "adjoint", "norm_squared", "prox_conjugate"),
        *("penalty", "prox", "finish", "zero_dual"),
    ),
}
# Solvers and states are made by the package, so their constructors are not public.
_NOT_BUILT_BY_USERS = ("Solver", "State", "DivergenceError", "Regularizer")
_REQUIRED = "required"


def arguments(function):
    """Each argument's kind and default, with those behind a typed ** spelled out."""
    found = {}
    for name, each in inspect.signature(function).parameters.items():
        if each.kind is each.VAR_KEYWORD and typing.get_origin(each.annotation) is typing.Unpack:
            keys = typing.get_args(each.annotation)[0].__annotations__
            found |= {key: _shared_argument(function, key) for key in keys}
        else:
            default = _REQUIRED if each.default is each.empty else repr(each.default)
            found[name] = f"{each.kind.name} = {default}"
    return found


def _shared_argument(function, key):
    shared = inspect.signature(pnpd_torch.Solver).parameters if inspect.isclass(function) else {}
    return f"KEYWORD_ONLY = {shared[key].default if key in shared else None!r}"


def python_names():
    found = {}
    for module in (pnpd_torch, pnpd_torch.learning):
        for name in module.__all__:
            value, key = getattr(module, name), f"{module.__name__}.{name}"
            found[key] = {} if name in _NOT_BUILT_BY_USERS else arguments(value)
            found |= {f"{key}.{m}": arguments(getattr(value, m)) for m in _MEMBERS.get(name, ())}
    for name in ("tv", "photons"):
        found[f"pnpd_torch.pretrained({name!r})"] = arguments(pnpd_torch.pretrained(name).forward)
    return found


def flags(command):
    parser = argparse.ArgumentParser()
    import_module(f"pnpd_torch.cli.{command}").add_arguments(parser)
    return {
        name: {
            "values": action.nargs,
            "required": action.required,
            "choices": action.choices and list(action.choices),
        }
        for action in parser._actions
        for name in action.option_strings or [action.dest]
    }


def broken_arguments(released, present):
    """The arguments by which a call that once worked would now fail or mean something else."""
    broken = []
    for place, (name, old) in enumerate(released.items()):
        kind, default = old.split(" = ", 1)
        new_kind, new_default = present.get(name, " = ").split(" = ", 1)
        if kind == "KEYWORD_ONLY":
            reachable = new_kind in (kind, "POSITIONAL_OR_KEYWORD")
        else:
            reachable = new_kind == kind and list(present).index(name) == place
        if not reachable or default not in (new_default, _REQUIRED):
            broken.append(name)
    added = {name: text for name, text in present.items() if name not in released}
    return broken + [n for n, t in added.items() if t.endswith(_REQUIRED) and "VAR_" not in t]


def broken_flags(released, present):
    """The same for the flags of a command."""

    def serves(new, old):
        choices = new["choices"] is None or set(old["choices"] or [None]) <= set(new["choices"])
        return new["values"] == old["values"] and new["required"] <= old["required"] and choices

    lost = [n for n, old in released.items() if n not in present or not serves(present[n], old)]
    return lost + [
        name for name, new in present.items() if name not in released and new["required"]
    ]
