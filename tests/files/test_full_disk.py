"""A write that fails at any size is an error, and leaves the old file and nothing else."""

import sys
from contextlib import contextmanager
from dataclasses import replace

import pytest
from PIL import Image

from pnpd_torch import PNPD, save_model
from pnpd_torch.files import formats
from pnpd_torch.files.images import write_image
from pnpd_torch.files.picture import Picture
from tests.files.samples import noise

resource = pytest.importorskip("resource", reason="Windows cannot limit the size of a file")

SUFFIXES = [*formats.SUFFIXES.split(", "), ".ome.tif", ".btf", ".fits.gz", ".fits.fz", ".map.gz"]


@pytest.fixture(autouse=True)
def _no_bytecode(monkeypatch):
    """Python would keep a module's bytecode that was cut short."""
    monkeypatch.setattr(sys, "dont_write_bytecode", True)


@contextmanager
def room_for(size):
    """Python ignores SIGXFSZ, so a write past the limit is cut short as on a full disk."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def fail_at_many_sizes(write, folder, step):
    write()
    before = contents(folder)
    needed = max(map(len, before.values()))
    for size in {*range(0, needed, step), needed - 1, needed - 9}:
        with pytest.raises(OSError, match=r"cannot write .*a\."), room_for(size):
            write()
        assert contents(folder) == before, size
    with room_for(needed):
        write()


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_picture(tmp_path, suffix):
    path = tmp_path / f"a{suffix}"
    is_flat = formats.by_name(path).longest_side
    picture = Picture(noise((64, 46), "u1" if is_flat else "f4"), "YX", record="pnpd-torch 0: a")
    step = 4000 if suffix == ".zarr" else 1100
    fail_at_many_sizes(lambda: write_image(picture, path, force=True), tmp_path, step)


@pytest.mark.parametrize("suffix", [".npy", ".tif"])
def test_a_stack_whose_last_bytes_are_pixels_or_exif(tmp_path, suffix):
    exif, path = Image.Exif(), tmp_path / f"a{suffix}"
    exif.get_ifd(0x8825)[1] = "N"
    stack = Picture(noise((3, 40, 23), "f4"), "ZYX")
    for picture in (stack, replace(stack, exif=exif.tobytes()[6:])):
        fail_at_many_sizes(lambda each=picture: write_image(each, path, force=True), tmp_path, 900)


def test_a_model(tmp_path):
    path = tmp_path / "a.safetensors"
    fail_at_many_sizes(lambda: save_model(PNPD(3), path, force=True), tmp_path, 200)
