"""The command as a process, and what it says when something is wrong."""

import logging
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import pnpd_torch
from pnpd_torch.cli import messages


def imported_by(*words, status=0):
    """Run the real process, and give the packages that it imports."""
    command = [sys.executable, "-X", "importtime", "-m", "pnpd_torch", *words]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == status, done.stderr
    return {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}


def test_a_bad_path_is_found_before_torch_is_imported(tmp_path):
    np.save(source := tmp_path / "in.npy", np.ones((8, 8)))
    modules = imported_by("deblur", source, "--psf", "disk:2", "-o", tmp_path / "a.xyz", status=1)
    assert "pnpd_torch.cli.batch" in modules
    assert "torch" not in modules


@pytest.mark.parametrize("command", [[], ["deblur"], ["demo"], ["psf"]])
def test_help_needs_neither_torch_nor_numpy(command):
    modules = imported_by(*command, "--help")
    assert "argparse" in modules
    assert not modules & {"torch", "numpy"}


def test_a_png_needs_no_library_of_another_format(tmp_path, scene):
    Image.fromarray(scene[2]).save(source := tmp_path / "in.png")
    modules = imported_by("deblur", source, "--psf", "disk:2", "-o", tmp_path / "out.png")
    assert Image.open(tmp_path / "out.png").size == (48, 40)
    assert "torch" in modules
    assert "scipy.linalg" not in modules
    assert not modules & {"PIL", "skimage", "matplotlib", "tifffile", "h5py", "dask", "astropy"}


@pytest.mark.parametrize(
    ("words", "status", "cause"),
    [
        ("in.npy --psf gauss:2", 2, "no file 'gauss:2'; give a file or one of gaussian:SIGMA"),
        ("in.npy --psf disk:1,5", 2, "write disk:RADIUS"),
        ("in.npy --psf gaussian:1,0", 2, "write gaussian:SIGMA"),
        ("in.npy --psf motion:0,nan", 2, "write motion:LENGTH,ANGLE"),
        ("in.npy --psf disk:2 --lam -1", 2, "--lam: give a number of at least 0"),
        ("in.npy --psf disk:2 --nu 0", 2, "--nu: give a number above 0"),
        ("in.npy --psf disk:2 --memory lots", 2, "--memory: give a size"),
        ("in.npy --psf-flip", 1, "--psf-flip is for a PSF from a file"),
        ("gone.png --psf disk:2", 1, "gone.png: No such file"),
        ("in.npy --psf disk:30", 1, "larger than the image"),
        ("in.npy --psf disk:2 --psf-flip", 1, "--psf-flip is for a PSF from a file"),
        ("in.npy --psf disk:2 --lam 1 --noise 1", 1, "--noise has no effect with --lam 1"),
        ("in.npy --psf disk:2 --memory 100", 1, "at least --memory "),
        ("in.npy --psf disk:2 --max-size 1kB", 1, "raise --max-size"),
        ("in.npy --psf disk:2 --model in.npy", 1, "in.npy"),
        ("in.npy --psf disk:2 --axes ZYX", 1, "one letter an axis"),
        ("in.npy --psf cube.npy", 1, "the PSF is a volume"),
    ],
)
def test_a_mistake_gets_one_line_and_no_output(pnpd, scene, words, status, cause):
    np.save("in.npy", scene[2][..., 0])
    np.save("cube.npy", np.ones((5, 5, 5)))
    found, [line] = pnpd(f"deblur -o out.npy {words}")
    assert (found, Path("out.npy").exists()) == (status, False)
    assert line.startswith("pnpd: error: ")
    assert cause in line


@pytest.mark.parametrize(
    ("failure", "cause"),
    [
        (pnpd_torch.DivergenceError("diverged; use more inner iterations (…)"), "larger --nu"),
        (MemoryError(), "--memory"),
        (ModuleNotFoundError(name="astropy.io"), "pip install 'pnpd-torch[fits]'"),
    ],
)
def test_a_failure_names_its_remedy(pnpd, scene, before_each_job, failure, cause):
    def fail(*_, **__):
        raise failure

    np.save("in.npy", scene[2])
    before_each_job(fail)
    status, [line] = pnpd("deblur in.npy --psf disk:2 -o out.npy")
    assert (status, cause in line) == (1, True)


def test_a_warning_is_one_line_in_the_words_of_the_command(pnpd, scene, before_each_job):
    def warn(*_, **__):
        warnings.warn("it is diverging;\nuse more inner iterations (…)", stacklevel=1)

    np.save("in.npy", scene[2].astype("f4"))
    before_each_job(warn)
    status, [line] = pnpd("deblur in.npy --psf disk:2 -o model.npy -q")
    assert (status, line.startswith("pnpd: warning: "), "--nu" in line) == (0, True, True)
    assert ": model.npy exists" in pnpd("deblur in.npy --psf disk:2 -o model.npy")[1][0]


def test_the_log_of_the_package_is_shown_while_a_command_runs(capsys):
    with messages.one_line_notices():
        logging.getLogger("pnpd_torch.kernels").info("compiling\nonce")
    logging.getLogger("pnpd_torch.kernels").info("later")
    assert capsys.readouterr().err == "pnpd: compiling once\n"
