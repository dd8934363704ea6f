"""Any picture in any format is refused before the work, or comes back from a valid file."""

import io
import math
import shutil
import warnings

import mrcfile
import numpy as np
import ome_types
import pytest
import tifffile
import zarr
from astropy.io import fits
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from ome_zarr_models import v05
from ome_zarr_models.v05.bioformats2raw import BioFormats2Raw
from PIL import Image

from pnpd_torch.files.images import check_fit, read_images, write_images
from pnpd_torch.files.picture import Picture, with_alpha
from tests.files.samples import noise

FLAT = [".png", ".jpg", ".webp", ".avif", ".bmp"]
ANY = [".tif", ".ome.tif", ".ome.btf", ".npy", ".fits", ".fits.fz", ".zarr", ".ome.zarr", ".mrc"]
DTYPES = ["u1", "u2", "f4", "i1", "i2", "u4", "i4", "u8", "i8", "f2", "f8"]
AXES = ["YX", "YXC", "CYX", "ZYX", "TYX", "QYX", "YXZ", "ZCYX", "CZYX", "ZYXC", "QQYX", "TZCYX"]


@st.composite
def pictures(draw, flat):
    axes = draw(st.sampled_from(AXES[:3] if flat else AXES))
    dtype = draw(st.sampled_from(["u1", "u1", "u1", "u2"] if flat else DTYPES))
    sizes = {name: draw(st.integers(1, 5)) for name in dict.fromkeys(axes)}
    colour = "rgb" if "C" in axes and (flat or draw(st.booleans())) else None
    sizes |= {"C": 3} if colour else {}
    shape = [sizes[name] for name in axes]
    details = {}
    if (colour or axes == "YX") and draw(st.booleans()):
        details["alpha"] = (
            noise([*(sizes[name] for name in axes if name != "C"), 1], dtype) | 1
            if dtype[0] != "f"
            else None
        )
    if not flat and draw(st.booleans()):
        steps = {"Z": 0.5, "Y": 0.25, "X": 0.125}
        details |= {"spacing": {a: steps[a] for a in "ZYX" if a in axes}, "unit": "µm"}
    if "C" in axes and not colour and draw(st.booleans()):
        details["channel_names"] = tuple(f"dye <{n}>" for n in range(sizes["C"]))
    pixels = noise(shape, dtype)
    # mrcfile's validator sums squares in the data's own type.
    return Picture(pixels / 100 if dtype == "f2" else pixels, axes, colour, **details)


def validate(path):
    """With the strictest reader of each format."""
    if path.suffix in (".tif", ".btf"):
        with tifffile.TiffFile(path) as tiff:
            assert tiff.is_ome or ".ome." not in path.name
            assert not tiff.is_ome or ome_types.from_xml(tiff.ome_metadata).images
    elif ".fits" in path.name:
        with fits.open(path) as units:
            units.verify("exception")
    elif path.suffix == ".zarr" and isinstance(node := zarr.open(path, mode="r"), zarr.Group):
        (v05.Image if "multiscales" in node.attrs["ome"] else BioFormats2Raw).from_zarr(node)
    elif path.suffix == ".mrc":
        assert mrcfile.validate(path, report := io.StringIO()), report.getvalue()
    elif path.suffix in FLAT:
        Image.open(path).load()


def planes(picture):
    """The values as (plane, rows, columns), with the planes in an order of their own."""
    pixels, axes = with_alpha(picture)
    pixels = np.moveaxis(np.asarray(pixels), [axes.index("Y"), axes.index("X")], [-2, -1])
    return sorted(pixels.reshape(-1, *pixels.shape[-2:]).tolist())


def written(originals, path):
    """What comes back, and the warnings; or nothing if the format refuses."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            check_fit(originals, path)
        except ValueError as error:
            assert "cannot hold" in str(error)  # noqa: PT017
            return None, ""
    write_images(originals, path)
    validate(path)
    return read_images(path, is_psf=True), " ".join(str(each.message) for each in caught)


def compare(old, new, suffix, said):
    assert (new.length("Y"), new.length("X")) == (
        old.length("Y"),
        old.length("X"),
    ) or suffix == ".npy"
    if suffix == ".npy":
        np.testing.assert_array_equal(new.pixels, with_alpha(old)[0], strict=True)
    elif suffix == ".webp" and not old.colour:
        np.testing.assert_array_equal(new.pixels[..., 1], old.pixels)
    elif suffix not in (".jpg", ".avif"):
        assert planes(new) == planes(old)
        assert new.pixels.dtype == old.pixels.dtype or "gets 16 bits" in said
    for axis, step in old.spacing.items():
        if old.length(axis) > 1 and "pixel size" not in said:
            assert math.isclose(new.spacing[axis], step)
    assert (
        not any(old.channel_names)
        or "channel names" in said
        or new.channel_names == old.channel_names
    )


@pytest.mark.parametrize("suffix", FLAT + ANY)
@settings(max_examples=10, phases=[Phase.generate])  # to shrink a failure takes minutes
@given(data=st.data())
def test_an_output_is_refused_or_valid_and_can_be_the_next_input(tmp_path_factory, suffix, data):
    folder, flat = tmp_path_factory.mktemp("trip"), suffix in FLAT
    originals = data.draw(st.lists(pictures(flat), min_size=1, max_size=1 if flat else 2))
    for step, each in enumerate([suffix, data.draw(st.sampled_from([suffix, *ANY]))]):
        found, said = written(originals, folder / f"{step}{each}")
        if found is None:
            assert not (folder / f"{step}{each}").exists()
            break
        for old, new in zip(originals, found, strict=True):
            compare(old, new, each, said)
        originals = found
    shutil.rmtree(folder)
