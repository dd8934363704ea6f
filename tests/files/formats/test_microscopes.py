"""The formats of microscopes are read with their geometry, and OME-TIFF keeps it."""

import mrcfile
import numpy as np
import ome_types
import pytest
import tifffile

from pnpd_torch.files.images import read_image, read_images, write_images
from tests.files.formats.makers import save_czi, save_lif
from tests.files.samples import copied, noise

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

LEICA = """<Attachment Name="HardwareSetting"><ATLConfocalSettingDefinition NumericalAperture="1.4"
RefractionIndex="1.518" PinholeAiry="1" EmissionWavelengthForPinholeAiryCalculation="580">
<MultiBand Channel="1" LeftWorld="500" RightWorld="540" DyeName="Leica/FITC"/>
<MultiBand Channel="3" LeftWorld="570" RightWorld="590" DyeName=""/>
<Detector Channel="1" IsActive="1"/><Detector Channel="2" IsActive="0"/>
<Detector Channel="3" IsActive="1" Name="PMT 3"/>
<LaserLineSetting LaserLine="488" IntensityDev="2"/>
<LaserLineSetting LaserLine="496" IntensityDev="0"/>
<LaserLineSetting LaserLine="561" IntensityDev="9"/>
</ATLConfocalSettingDefinition></Attachment>"""
ZEISS = """<ImageDocument><Metadata><Scaling><Items><Distance Id="X"><Value>1E-07</Value></Distance>
<Distance Id="Y"><Value>1E-07</Value></Distance><Distance Id="Z"><Value>3E-07</Value></Distance>
</Items></Scaling><Information><Image><Dimensions><Channels><Channel Name="GFP">
<EmissionWavelength>509</EmissionWavelength><PinholeSizeAiry>0.8</PinholeSizeAiry></Channel>
</Channels></Dimensions></Image></Information></Metadata></ImageDocument>"""


def through_ome(path, folder):
    """The pictures, once it is seen that a valid OME-TIFF gives them back."""
    write_images(pictures := read_images(path), copy := folder / "copy.ome.tif")
    assert len(ome_types.from_xml(tifffile.tiffcomment(copy)).images) == len(pictures)
    for old, new in zip(pictures, read_images(copy), strict=True):
        np.testing.assert_array_equal(new.pixels, old.pixels, strict=True)
        for field in ("axes", "spacing", "time_step", "origin", "optics"):
            assert getattr(new, field) == getattr(old, field)
        assert new.by_channel(new.channel_names) == new.by_channel(old.channel_names) or not any(
            old.channel_names
        )
    return pictures


def test_lif_gives_each_series_and_tile_with_its_optics(tmp_path):
    tiles, section = noise((2, 3, 2, 6, 7)), noise((2, 6, 7))
    images = {
        "tiles": (tiles, [(10, 1), (3, 3e-7), "C", (2, 1e-7), (1, 1e-7)]),
        "section": (section, ["C", (3, 3e-7), (1, 1e-7)]),
    }
    save_lif(path := tmp_path / "a.lif", images, LEICA)
    first, second, last = through_ome(path, tmp_path)
    assert [first.name, second.name, last.name] == ["tiles tile 0", "tiles tile 1", "section"]
    np.testing.assert_array_equal(second.pixels, tiles[1].swapaxes(0, 1))
    assert (second.axes, second.spacing) == ("CZYX", {"Z": 0.3, "Y": 0.1, "X": 0.1})
    assert (last.axes, last.side_view, last.spacing) == ("CYX", True, {"Y": 0.3, "X": 0.1})
    assert first.channel_names == ("FITC", "PMT 3")
    expected = {"na": 1.4, "index": 1.518, "wavelength": 520, "excitation": 488, "pinhole": 1.115}
    assert (first.optics[0], first.optics[1]["excitation"]) == (expected, 561)


@pytest.mark.parametrize("compression", [0, 5, 6])
def test_czi_gives_each_scene_without_its_pyramid(tmp_path, compression):
    scenes = noise((2, 3, 6, 8), "u2")
    blocks = [(scenes[s, z], {"X": 900 * s, "Z": z, "S": s}, 1) for s, z in np.ndindex(2, 3)]
    blocks.append((noise((3, 4), "u2"), {"Z": 0, "S": 0}, 2))
    save_czi(path := tmp_path / "a.czi", blocks, ZEISS, compression)
    pictures = through_ome(path, tmp_path)
    np.testing.assert_array_equal([each.pixels for each in pictures], scenes)
    assert pictures[1].spacing == {"Z": 0.3, "Y": 0.1, "X": 0.1}
    assert pictures[1].optics == ({"wavelength": 509, "pinhole": 0.8},)


def test_a_plane_that_was_not_taken_is_masked(tmp_path):
    save_czi(tmp_path / "a.czi", [(noise((6, 8), "u2"), {"Z": z}, 1) for z in (0, 2)])
    assert read_image(tmp_path / "a.czi").mask.all(axis=(1, 2)).tolist() == [False, True, False]


@pytest.mark.parametrize(
    ("name", "shapes", "across", "channel", "optics"),
    [
        ("cluster.nd2", [(3, 2, 10, 31, 38)], 0.1678, "5-FAM/pH 9.0", (0.95, 1, 525)),
        ("t3_c2_z5.czi", [(3, 2, 5, 170, 240)], 0.0906, "LED555", (1.2, 1.33, 568)),
        (
            "xz.lif",
            [(20, 2, 128, 128), (2, 128, 23, 128), (2, 512, 512)],
            0.1403,
            "FITC",
            (1.3, 1.46, 517),
        ),
    ],
)
def test_real_files(shared_data, tmp_path, name, shapes, across, channel, optics):
    first, *_ = pictures = through_ome(shared_data / "formats" / name, tmp_path)
    assert [each.pixels.shape for each in pictures] == shapes
    assert (round(first.spacing["X"], 4), first.channel_names[0]) == (across, channel)
    assert tuple(first.optics[0][key] for key in ("na", "index", "wavelength")) == optics


def test_mrc_keeps_its_header_and_tells_a_stack_from_a_volume(tmp_path):
    with mrcfile.new(path := tmp_path / "a.mrc", pixels := noise((3, 6, 7), "i2")) as file:
        file.voxel_size, file.header.origin = (1.5, 1.5, 4), (1, 2, 3)
        file.set_extended_header(np.frombuffer(b"tilt", "V1"))
        file.add_label("aligned")
    picture = read_image(path)
    assert (picture.axes, picture.spacing) == ("ZYX", {"Z": 4e-4, "Y": 1.5e-4, "X": 1.5e-4})
    with mrcfile.open(copied(path), "r+") as file:
        np.testing.assert_array_equal(file.data, pixels, strict=True)
        assert (file.header.origin.z, file.extended_header.tobytes()) == (3, b"tilt")
        assert "aligned" in file.get_labels()
        file.set_image_stack()
    assert read_image(tmp_path / "copy.mrc").axes == "QYX"


@pytest.mark.parametrize("name", ["a.lif", "a.czi"])
def test_a_claim_over_the_limit_and_a_cut_file_are_named(tmp_path, name):
    save_lif(tmp_path / "a.lif", {"one": (noise((1, 40, 50)), ["C", (2, 1), (1, 1)])})
    save_czi(tmp_path / "a.czi", [(noise((40, 50), "u2"), {}, 1)])
    with pytest.raises(ValueError, match="--max-size"):
        read_image(path := tmp_path / name, max_bytes=1999)
    path.write_bytes(path.read_bytes()[:-1500])
    with pytest.raises(ValueError, match="truncated"):
        read_image(path)
