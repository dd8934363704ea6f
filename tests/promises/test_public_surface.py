"""Released names, arguments and flags stay. Optional ones may be added."""

import json
from pathlib import Path

import pytest
import torch

import pnpd_torch
from tests.promises import surface

RELEASES = {
    name: json.loads((Path(__file__).parent / name / "surface.json").read_text("utf-8"))
    for name in ("release_0_1", "release_7699f11")
}


@pytest.mark.parametrize("release", RELEASES)
def test_every_released_call_is_still_valid(release):
    released, present = RELEASES[release]["python"], surface.python_names()
    assert set(released) <= set(present)
    if release == "release_0_1":  # The default prior is the package's choice, and became "auto".
        choice = present["pnpd_torch.deblur"]
        choice["prior"] = choice["prior"].replace("'auto'", "'tv'")
    broken = {n: surface.broken_arguments(old, present[n]) for n, old in released.items()}
    assert {name: arguments for name, arguments in broken.items() if arguments} == {}


def test_the_members_to_read_are_still_there():
    solver, history = pnpd_torch.PNPD(2, backend="torch"), pnpd_torch.History()
    state = solver.run(torch.eye(8), torch.ones(3, 3) / 9, callback=history)
    members = {
        solver: "iterations inner_iterations boundary backend checkpoint regularizer",
        state: "iteration elapsed image objective relative_change",
        history: "iteration elapsed objective rre ssim images",
    }
    assert [
        n for each, names in members.items() for n in names.split() if not hasattr(each, n)
    ] == []


@pytest.mark.parametrize(
    ("release", "command"), [(r, name) for r, each in RELEASES.items() for name in each["commands"]]
)
def test_every_released_flag_is_still_valid(release, command):
    released = RELEASES[release]["commands"][command]
    assert surface.broken_flags(released, surface.flags(command)) == []


@pytest.mark.parametrize(
    ("function", "broken"),
    [
        (lambda a, b=1, new=0, *, c=2, other=3: None, []),
        (lambda a=None, b=1, c=2: None, []),
        (lambda a, new=0, b=1, *, c=2: None, ["b"]),
        (lambda a, *, b=1, c=2: None, ["b"]),
        (lambda a, b=5: None, ["b", "c"]),
        (lambda a, b=1, *, c=2, new: None, ["new"]),
    ],
)
def test_only_a_change_that_breaks_a_call_counts(function, broken):
    released = surface.arguments(lambda a, b=1, *, c=2: None)
    assert surface.broken_arguments(released, surface.arguments(function)) == broken


def test_only_a_change_that_breaks_a_command_line_counts():
    old = {"values": None, "required": False, "choices": ["a", "b"]}
    wider = {"--x": old | {"choices": ["a", "b", "c"]}, "--y": old}
    assert surface.broken_flags({"--x": old | {"required": True}}, wider) == []
    for change in ({"choices": ["a"]}, {"required": True}, {"values": 0}):
        assert surface.broken_flags({"--x": old}, {"--x": old | change}) == ["--x"]
    assert surface.broken_flags({"--x": old}, {"--y": old | {"required": True}}) == ["--x", "--y"]
