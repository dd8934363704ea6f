"""A folder of numbered files is one stack, in the order of the numbers."""

from dataclasses import replace

import numpy as np
import pytest

from pnpd_torch.files.images import read_slices, write_image
from pnpd_torch.files.picture import Picture
from tests.files.samples import noise

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def save(folder, *names, shape=(6, 7)):
    for name in names:
        np.save(folder / name, noise(shape))
    return folder


def test_the_numbers_give_the_order_and_other_files_are_left_out(tmp_path):
    planes = noise((11, 6, 7, 4))
    for number, plane in enumerate(planes):
        picture = Picture(plane[..., :3], "YXC", "rgb", alpha=plane[..., 3:])
        write_image(picture, tmp_path / f"2024 scan{5 * number}.png")
    (save(tmp_path, "sum.npy", ".scan1.npy") / "notes.txt").touch()
    with pytest.warns(UserWarning, match=r"left out .*: sum\.npy$"):
        stack = read_slices(tmp_path)
    assert (stack.axes, stack.colour) == ("QYXC", "rgb")
    np.testing.assert_array_equal(np.concatenate([stack.pixels, stack.alpha], -1), planes)


def test_each_number_is_an_axis_and_a_channel_keeps_its_optics(tmp_path):
    planes, steps = noise((3, 2, 6, 7), "u2"), {"Y": 0.1, "X": 0.1}
    for z, c in np.ndindex(3, 2):
        optics = {"wavelength": (450, 610)[c]}
        picture = Picture(planes[z, c], "YX", spacing=steps, unit="µm", optics=(optics,))
        write_image(picture, tmp_path / f"a_Z{z:02}_w{optics['wavelength']}.tif")
    stack = read_slices(tmp_path)
    np.testing.assert_array_equal(stack.pixels, planes, strict=True)
    assert (stack.axes, stack.spacing) == ("ZCYX", steps)
    assert stack.optics == ({"wavelength": 450}, {"wavelength": 610})
    assert read_slices(tmp_path, axes="TCYX").axes == "TCYX"


def test_the_mask_of_one_slice_stays_in_its_place(tmp_path):
    plain = Picture(noise((6, 7)), "YX")
    for number, picture in enumerate([plain, replace(plain, mask=np.eye(6, 7, dtype=bool))]):
        write_image(picture, tmp_path / f"{number}.tif")
    assert read_slices(tmp_path).mask.sum(axis=(1, 2)).tolist() == [0, 6]


@pytest.mark.parametrize(
    ("names", "cause"),
    [
        (["z01", "z02", "z04"], "lacks z03.npy"),
        (["z1", "z2", "z99999999999"], "lacks z3.npy"),
        (["t1z1", "t1z2", "t2z1"], "lacks t2z2.npy"),
        (["z1", "z01"], "the same number"),
        (["a1", "a2", "b1", "b2"], "2 series"),
        (["a", "b1"], "no numbered pictures"),
    ],
)
def test_what_is_no_whole_series_is_refused(tmp_path, names, cause):
    with pytest.raises(ValueError, match=cause):
        read_slices(save(tmp_path, *names))


def test_the_files_must_be_alike_and_fit_the_limit_together(tmp_path):
    with pytest.raises(ValueError, match="--max-size"):
        read_slices(save(tmp_path, "1", "2"), max_bytes=83)
    with pytest.raises(ValueError, match=r"3\.npy is uint8 \(7, 6\)"):
        read_slices(save(tmp_path, "3", shape=(7, 6)))


def test_files_that_each_open_a_whole_set_are_not_stacked_again(tmp_path):
    for number in range(2):
        write_image(Picture(noise((2, 6, 7)), "ZYX"), tmp_path / f"z{number}.ome.tif")
    with pytest.raises(ValueError, match=r"give just .*z0\.ome\.tif"):
        read_slices(tmp_path)
