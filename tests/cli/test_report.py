import hashlib
import json
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pytest
import tifffile

from tests.mock_device import mock_device


def test_the_report_has_each_pictures_choice_and_each_files_fate(pnpd, scene):
    Path("in").mkdir()
    tifffile.imwrite("in/a.tif", scene[2].transpose(2, 0, 1), imagej=True, metadata={"axes": "CYX"})
    np.save("in/b.npy", np.full((20, 20), np.nan))
    np.save("in/c.npy", scene[2][..., 0])
    assert pnpd("deblur in --psf disk:1 --prior tv -o out --report out/r.json")[0] == 1
    report = json.loads(Path("out/r.json").read_text("utf-8"), parse_constant=pytest.fail)
    assert (report["version"], report["options"]) == (
        version("pnpd-torch"),
        "--psf disk:1 --prior tv",
    )
    first, failed, _ = report["files"]
    assert first["sha256"] == hashlib.sha256(Path("in/a.tif").read_bytes()).hexdigest()
    pictures = first["images"][0]["pictures"]
    assert [(each["index"], each["prior"]) for each in pictures] == [
        ({"C": n}, "tv") for n in range(3)
    ]
    assert all(0 < each["noise"][0]["deviation"] < 5 and each["reasons"] for each in pictures)
    assert (first["error"], "400 blank" in failed["error"]) == (None, True)


def test_a_batch_that_is_resumed_adds_to_its_report(pnpd, scene):
    for inputs in ("a.npy", "a.npy b.npy"):
        np.save(inputs[-5:], scene[2])
        words = f"deblur {inputs} --psf disk:1 --lam 0.01 -o out/ --report r.json --skip-existing"
        assert pnpd(words)[0] == 0
    files = json.loads(Path("r.json").read_text("utf-8"))["files"]
    assert [(file["input"], len(file["images"])) for file in files] == [("a.npy", 1), ("b.npy", 1)]
    Path("r.json").write_text("[1]")
    assert "r.json exists" in pnpd(words)[1][0]


def test_the_report_has_the_warnings_of_each_file(pnpd, scene):
    for name in "ab":
        np.save(f"{name}.npy", scene[2][..., 0])
    status, lines = pnpd("deblur a.npy b.npy -o out -q --report r.json")
    assert (status, [line[:21] for line in lines]) == (
        0,
        [f"pnpd: warning: {n}.npy:" for n in "ab"],
    )
    for file in json.loads(Path("r.json").read_text("utf-8"))["files"]:
        (choice,) = file["images"][0]["pictures"]
        assert (choice["prior"], choice["warnings"]) == (None, file["warnings"])
        assert "left as it is" in file["warnings"][0]


@pytest.mark.parametrize(
    ("report", "said"), [("in.npy", "the input"), ("out.npy", "both"), ("r", "exists")]
)
def test_the_report_overwrites_nothing(pnpd, scene, report, said):
    np.save("in.npy", scene[2])
    Path("r").write_text("mine")
    status, [line] = pnpd(f"deblur in.npy --psf disk:1 -o out.npy --report {report}")
    assert (status, said in line, Path("out.npy").exists()) == (1, True, False)


def test_the_command_uses_a_device_and_names_one_that_is_not_there(pnpd, scene):
    np.save("in.npy", scene[2])
    status, [line] = pnpd("deblur in.npy --psf disk:1 -o out.npy --device cuda:99")
    assert (status, "--device is 'cuda:99'" in line, "--device auto" in line) == (1, True, True)
    with mock_device() as device:
        status, [line] = pnpd("deblur in.npy --psf disk:1 --prior tv -o out.npy --device mps")
    assert (status, line.endswith("on mps"), device.operations > 0) == (0, True, True)


def test_an_interrupted_batch_reports_what_it_finished_and_goes_on_under_other_spellings(
    pnpd, scene, before_each_job
):
    def interrupt(*_, **__):
        if Path("out/a.npy").exists():
            raise KeyboardInterrupt

    def listed():
        files = json.loads(Path("r.json").read_text("utf-8"))["files"]
        return [(file["input"], len(file["images"])) for file in files]

    for name in "ab":
        np.save(name, scene[2])
    words = "deblur a.npy b.npy --psf disk:1 --lam 0.01 --iterations 1 --report r.json -o"
    before_each_job(interrupt)
    assert (pnpd(words, "out")[0], listed()) == (130, [("a.npy", 1)])
    before_each_job(lambda *_, **__: None)
    assert pnpd(words, str(Path("out").resolve()), "--skip-existing")[0] == 0
    assert listed() == [("a.npy", 1), ("b.npy", 1)]
