from dataclasses import replace

import numpy as np
import pytest
import tifffile
import zarr
from ome_zarr_models import v04

from pnpd_torch.files.images import read_image, read_images, write_image, write_images
from tests.files.samples import copied, noise, remarks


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


def space(name, unit=None):
    return {"name": name, "type": "space"} | ({"unit": unit} if unit else {})


def level(path, scale, translation=None):
    changes = [{"type": "scale", "scale": scale}]
    changes += [{"type": "translation", "translation": translation}] * bool(translation)
    return {"path": path, "coordinateTransformations": changes}


def pyramid(*levels, axes=None, **more):
    axes = axes or [space("y"), space("x")]
    return {"version": "0.4", "axes": axes, "datasets": list(levels), **more}


def save(path, arrays, *multiscales, **attributes):
    group = zarr.create_group(
        path, zarr_format=2, attributes={"multiscales": multiscales, **attributes}
    )
    for name, values in arrays.items():
        group.create_array(name, data=np.asarray(values), chunks=(7,) * np.ndim(values))
    return path


def test_every_transformation_and_each_unit_counts(tmp_path):
    axes = [
        {"name": "when", "type": "time", "unit": "millisecond"},
        {"name": "dye", "type": "channel"},
    ]
    axes += [space("k", "micrometer"), space("j", "nanometer"), space("i", "nanometer")]
    outer = [
        {"type": "scale", "path": "factors"},
        {"type": "translation", "translation": [0, 0, 1, 0, 0]},
    ]
    first = level("0", [1, 1, 0.3, 50, 50], [0, 0, 0, 500, 0])
    arrays = {"0": noise((2, 2, 3, 6, 7)), "factors": [250.0, 1, 1, 2, 2]}
    omero = {"channels": [{"label": "DAPI"}, {"label": "GFP"}]}
    multiscale = pyramid(first, axes=axes, coordinateTransformations=outer)
    path = save(tmp_path / "a.zarr", arrays, multiscale, omero=omero)
    for each in (path, copied(path, ".ome.tif"), copied(path)):
        found = read_image(each)
        assert (found.axes, found.spacing) == ("TCZYX", {"Z": 0.3, "Y": 0.1, "X": 0.1})
        assert (found.time_step, found.origin) == (0.25, {"Z": 1, "Y": 1})
        assert found.channel_names == ("DAPI", "GFP")
    assert len(v04.Image.from_zarr(zarr.open(each)).attributes.omero.channels) == 2


@pytest.mark.parametrize(("factor", "shift"), [(1.5, None), (2.5, 0.75), (3, None), (2, 2.5)])
def test_a_level_of_any_factor_shows_what_its_place_shows(tmp_path, factor, shift):
    ramp, small = np.add.outer(np.arange(30.0), 100 * np.arange(30.0)), int(30 / factor)
    levels = level("0", [1, 1]), level("1", [factor] * 2, shift and [shift] * 2)
    path = save(tmp_path / "a.zarr", {"0": ramp, "1": np.zeros((small, small))}, pyramid(*levels))
    centres = ((factor - 1) / 2 if shift is None else shift) + factor * np.arange(small - 1)
    copy = zarr.open(copied(path))
    np.testing.assert_allclose(copy["1"][:-1, :-1], np.add.outer(centres, 100 * centres), atol=9)
    assert v04.Image.from_zarr(copy).attributes.multiscales[0].datasets[1].path == "1"


def test_each_multiscale_is_restored_with_its_levels_and_a_record(tmp_path):
    arrays = {
        name: np.zeros((side, side)) for name, side in (("a", 8), ("a2", 4), ("a4", 2), ("b", 6))
    }
    first = level("a", [1, 1])
    multiscales = pyramid(first, level("a2", [2, 2])), pyramid(first, level("a4", [4, 4]))
    path = save(
        tmp_path / "a.zarr", arrays, *multiscales, pyramid(level("b", [1, 1]), name="other")
    )
    zarr.consolidate_metadata(path)
    pictures = enumerate(read_images(path), 1)
    results = [
        replace(p, pixels=(p.pixels + n).astype("f4"), record=f"run {n}") for n, p in pictures
    ]
    for force in (False, True):
        write_images(results, tmp_path / "b.zarr", force=force)
    group = zarr.open_consolidated(tmp_path / "b.zarr")
    assert [group[name][:].mean() for name in arrays] == [1, 1, 1, 2]
    assert (group["a"].dtype, group.attrs["pnpd-torch"]) == ("f4", ["run 1", "run 2"])
    assert read_images(path, image="other")[0].pixels.shape == (6, 6)


def test_each_field_of_a_plate_is_a_picture(tmp_path):
    plate = zarr.create_group(path := tmp_path / "a.zarr", zarr_format=2, attributes={"plate": {}})
    for name in ("A/1", "B/2"):
        plate.create_group(name, attributes={"well": {}})
        save(path / name / "0", {"0": noise((6, 7))}, pyramid(level("0", [1, 1])))
    assert [each.name for each in read_images(copied(path))] == ["A/1/0", "B/2/0"]


def test_a_newer_version_is_refused_by_name(tmp_path):
    zarr.create_group(
        tmp_path / "a.zarr", attributes={"ome": {"version": "0.6", "multiscales": [{}]}}
    )
    with pytest.raises(ValueError, match=r"OME-Zarr 0\.6, and pnpd reads the versions up to 0\.5"):
        read_image(tmp_path / "a.zarr")


@pytest.mark.parametrize("extra", ["s0/x/0", "s0/image/notes.txt", ".git/HEAD"])
def test_what_lies_beside_a_level_is_copied_and_never_deleted(tmp_path, extra):
    path = save(
        tmp_path / "a.zarr", {"s0/image": noise((6, 7))}, pyramid(level("s0/image", [1, 1]))
    )
    (path / extra).parent.mkdir(exist_ok=True)
    (path / extra).write_text("mine")
    copy = copied(path)
    assert (copy / extra).read_text() == "mine"
    assert "rest of the store" in remarks(path, ".tif")
    with pytest.raises(FileExistsError, match="not even --force"):
        write_image(read_image(path), copy, force=True)


@pytest.mark.parametrize(
    ("fill", "attributes", "no_data"),
    [
        (0, {}, None),
        (7, {}, None),
        (-9999, {}, -9999),
        (0, {"missing_value": 5}, 5),
        (7, {"_ARRAY_DIMENSIONS": ["y", "x"]}, 7),
        (0, {"_FillValue": "AAAAAICHw8A="}, -9999),
    ],
)
def test_a_no_data_value_is_told_from_a_plain_fill_value(tmp_path, fill, attributes, no_data):
    path = tmp_path / "a.zarr"
    zarr.create_array(path, data=noise((6, 7), "f4"), fill_value=fill, attributes=attributes)
    assert read_image(path).no_data == no_data
