"""Many files, and the care that nothing of the user's is lost."""

from pathlib import Path

import numpy as np
import pytest
import zarr
from PIL import Image

import pnpd_torch

DEBLUR = "deblur --psf k.png --lam 0.01 --iterations 1 -q"


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.fixture(autouse=True)
def pictures(pnpd, scene):
    for name in ("in/a.png", "in/b c.JPG", "other/A.png"):
        Path(name).parent.mkdir(exist_ok=True)
        Image.fromarray(scene[2]).save(name)
    Image.fromarray(scene[1].astype(np.uint8)).save("k.png")


def test_one_bad_file_is_named_and_the_rest_are_done(pnpd):
    Path("in/0.png").write_bytes(Path("in/a.png").read_bytes()[:200])
    Path("in/notes.txt").touch()
    status, lines = pnpd(f"{DEBLUR} in -o new/out")
    assert status == 1
    assert sorted(path.name for path in Path("new/out").iterdir()) == ["a.png", "b c.JPG"]
    assert "notes.txt" in lines[0]
    assert lines[1].startswith("pnpd: error: in/0.png is truncated")
    assert lines[2:] == ["pnpd: wrote 2 of 3 pictures to new/out; 1 failed"]


def test_existing_outputs_stay_without_force(pnpd):
    Path("out").mkdir()
    Path("out/a.png").write_text("mine")
    assert pnpd(f"{DEBLUR} in -o out")[0] == 1
    assert (Path("out/a.png").read_text(), Path("out/b c.JPG").exists()) == ("mine", True)
    assert pnpd(f"{DEBLUR} in/a.png -o out --force") == (0, [])
    assert Image.open("out/a.png").size == (48, 40)


def test_the_psf_in_the_input_folder_is_no_input(pnpd):
    Path("other/k.png").hardlink_to("k.png")
    assert pnpd(f"{DEBLUR} other -o out") == (0, [])
    assert [path.name for path in Path("out").iterdir()] == ["A.png"]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("in/a.png -o in/a.png", "overwrite the input in/a.png"),
        ("in/a.png -o other/../k.png", "overwrite the input k.png"),
        ("in/a.png -o soft.png", "overwrite the input in/a.png"),
        ("in/a.png -o hard.png", "overwrite the input in/a.png"),
        ("in -o in", "overwrite the input"),
        ("in/a.png -o o.png --compare in/a.png", "overwrite the input"),
        ("s.zarr/raw -o s.zarr", "overwrite the input"),
        ("s.zarr/raw -o s.zarr/raw/c/o.png", "overwrite the input"),
        ("in/a.png -o o.png --compare o.png", "both be written"),
        ("in other -o out", "both be written"),
        ("in -o o.png", "need a folder"),
        ("in -o out --compare c.png", "one picture"),
        ("in/a.png -o nowhere/o.png", "no folder nowhere"),
        ("in/a.png -o o.gif", "does not name a format"),
        ("in/a.png -o o.png --compare c.pdf", "format for a figure"),
        ("in -o other/A.png/out", "Not a directory"),
    ],
)
def test_a_bad_output_is_found_before_the_work_even_with_force(pnpd, monkeypatch, words, cause):
    Path("soft.png").symlink_to("in/a.png")
    Path("hard.png").hardlink_to("in/a.png")
    if "zarr" in words:
        zarr.create_group("s.zarr").create_array("raw", data=np.ones((9, 9)))
    monkeypatch.setattr(pnpd_torch, "deblur", lambda *_, **__: pytest.fail("the work began"))
    before = contents()
    status, [line] = pnpd(f"{DEBLUR} --force {words}")
    assert (status, contents()) == (1, before)
    assert cause in line


def test_an_interrupted_write_leaves_nothing(pnpd, monkeypatch):
    def interrupted(_, path):
        path.write_text("half")
        raise KeyboardInterrupt

    monkeypatch.setattr("pnpd_torch.files.formats.png.write", interrupted)
    before = contents()
    assert pnpd(f"{DEBLUR} in/a.png -o o.png") == (130, ["pnpd: interrupted"])
    assert contents() == before
