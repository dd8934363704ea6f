import numpy as np
import pytest
import tifffile
import zarr

from pnpd_torch.files.images import read_image, write_image
from tests.files.samples import copied, noise


def ome_zarr(path, pixels, version):
    axes = [{"name": name, "type": "space", "unit": "micrometer"} for name in "zyx"]
    datasets = [
        {"path": str(n), "coordinateTransformations": [{"type": "scale", "scale": [2, s, s]}]}
        for n, s in enumerate((0.5, 1.0))
    ]
    attributes = {"multiscales": [{"axes": axes, "datasets": datasets}], "omero": {"name": "cells"}}
    attributes = {"ome": attributes} if version == 3 else attributes
    group = zarr.create_group(path, zarr_format=version, attributes=attributes)
    group.create_array("0", data=pixels, chunks=(2, 4, 4))
    group.create_array("1", data=np.zeros_like(pixels[:, ::2, ::2]))
    return attributes


@pytest.mark.parametrize("version", [2, 3])
def test_ome_zarr_keeps_its_metadata_and_gets_a_new_pyramid(tmp_path, version):
    attributes = ome_zarr(path := tmp_path / "a.zarr", pixels := noise((2, 8, 7), "u2"), version)
    picture = read_image(path)
    assert (picture.axes, picture.spacing) == ("ZYX", {"Z": 2, "Y": 0.5, "X": 0.5})
    assert not isinstance(picture.pixels, np.ndarray)
    group = zarr.open(copied(path), mode="r")
    assert (dict(group.attrs), group.metadata.zarr_format) == (attributes, version)
    assert group["0"].chunks == (2, 4, 4)
    np.testing.assert_array_equal(group["0"][:], pixels, strict=True)
    assert group["1"][1, 1, 2] == round(pixels[1, 2:4, 4:6].mean())


def test_axes_and_voxel_size_cross_between_tiff_and_zarr(tmp_path):
    metadata, pixels = {"axes": "ZCYX", "spacing": 2, "unit": "um"}, noise((5, 2, 6, 7), "u2")
    tifffile.imwrite(tmp_path / "a.tif", pixels, imagej=True, resolution=(2, 2), metadata=metadata)
    picture = read_image(copied(copied(tmp_path / "a.tif", ".ome.zarr"), ".tif"))
    assert (picture.axes, picture.spacing) == ("CZYX", {"Z": 2, "Y": 0.5, "X": 0.5})
    np.testing.assert_array_equal(picture.pixels, pixels.swapaxes(0, 1))


def test_force_replaces_a_store_but_no_other_folder(tmp_path):
    zarr.create_array(tmp_path / "a.zarr", data=noise((6, 7)), dimension_names=["y", "x"])
    zarr.create_array(tmp_path / "b.zarr", data=noise((9, 9)))
    (tmp_path / "c.zarr").mkdir()
    (tmp_path / "c.zarr" / "thesis.tex").touch()
    picture = read_image(tmp_path / "a.zarr")
    write_image(picture, tmp_path / "b.zarr", force=True)
    assert zarr.open(tmp_path / "b.zarr").shape == (6, 7)
    with pytest.raises(FileExistsError, match="other things"):
        write_image(picture, tmp_path / "c.zarr", force=True)
    assert len(list(tmp_path.iterdir())) == 3


def test_a_damaged_chunk_is_named_and_leaves_no_output(tmp_path):
    zarr.create_array(tmp_path / "a.zarr", data=noise((6, 7)))
    (tmp_path / "a.zarr/c/0/0").write_bytes(b"broken")
    with pytest.raises(ValueError, match=r"a\.zarr is truncated, damaged"):
        copied(tmp_path / "a.zarr")
    assert [path.name for path in tmp_path.iterdir()] == ["a.zarr"]


def test_a_group_lists_what_is_in_it(tmp_path):
    zarr.create_group(tmp_path / "a.zarr").create_array("raw", data=noise((6, 7)))
    with pytest.raises(ValueError, match=r"group.*\(raw\)"):
        read_image(tmp_path / "a.zarr")
    assert read_image(tmp_path / "a.zarr/raw").pixels.shape == (6, 7)


@pytest.mark.parametrize("version", [2, 3])
def test_force_replaces_an_image_but_no_group_with_more_in_it(tmp_path, version):
    ome_zarr(path := tmp_path / "a.zarr", noise((2, 8, 7)), version)
    np.save(tmp_path / "b.npy", noise((6, 7)))
    picture = read_image(tmp_path / "b.npy")
    write_image(picture, copied(path), force=True)
    zarr.create_group(tmp_path / "plain.zarr", zarr_format=version)
    for group in (path, tmp_path / "plain.zarr"):
        zarr.open_group(group).create_array("raw", data=noise((6, 7)))
        with pytest.raises(FileExistsError, match="holds raw, which not even --force"):
            write_image(picture, group, force=True)
        assert "raw" in zarr.open_group(group)


@pytest.mark.parametrize("version", [2, 3])
def test_other_groups_and_the_fill_value_are_carried(tmp_path, version):
    ome_zarr(path := tmp_path / "a.zarr", pixels := noise((2, 8, 7)), version)
    group = zarr.open_group(path)
    group.create_array("0", data=pixels, fill_value=7, overwrite=True)
    group.create_group("tables").create_array("roi", data=np.arange(4))
    copy = zarr.open(copied(path))
    assert (copy["0"].fill_value, copy["tables/roi"][:].tolist()) == (7, [0, 1, 2, 3])


def test_ome_zarr_gets_the_channel_names_and_no_invented_unit(tmp_path):
    metadata = {"axes": "CYX", "Channel": {"Name": ["DAPI", "GFP"]}}
    tifffile.imwrite(tmp_path / "a.ome.tif", noise((2, 6, 7)), metadata=metadata)
    ome = zarr.open(copied(tmp_path / "a.ome.tif", ".ome.zarr")).attrs["ome"]
    assert [channel["label"] for channel in ome["omero"]["channels"]] == ["DAPI", "GFP"]
    assert not any("unit" in axis for axis in ome["multiscales"][0]["axes"])
