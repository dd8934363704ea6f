"""The formats of microscopes are read with their geometry, and OME-TIFF keeps it."""

import gzip
from types import SimpleNamespace

import mrcfile
import numpy as np
import ome_types
import pytest
import tifffile

from pnpd_torch.files.formats import nikon
from pnpd_torch.files.images import read_image, read_images, write_images
from tests.files.formats.makers import save_czi, save_dv, save_lif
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
        assert list(filter(None, new.modalities)) == list(filter(None, old.modalities))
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
        ("toxo.dv", [(2, 17, 128, 128)], 0.1326, "525 nm", (1.35, 1.515, 525)),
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


@pytest.mark.parametrize("name", ["a.lif", "a.czi", "a.dv", "a.map.gz"])
def test_a_claim_over_the_limit_and_a_cut_file_are_named(tmp_path, name):
    save_lif(tmp_path / "a.lif", {"one": (noise((1, 40, 50)), ["C", (2, 1), (1, 1)])})
    save_czi(tmp_path / "a.czi", [(noise((40, 50), "u2"), {}, 1)])
    save_dv(tmp_path / "a.dv", noise((2, 1, 1, 40, 50), "u2"), "CTZ", "<")
    mrcfile.new(tmp_path / "a.map.gz", noise((40, 50), "i2"), "gzip").close()
    with pytest.raises(ValueError, match="--max-size"):
        read_image(path := tmp_path / name, max_bytes=1999)
    path.write_bytes(path.read_bytes()[:-1500])
    with pytest.raises(ValueError, match="truncated"):
        read_image(path)


@pytest.mark.parametrize("name", ["a.map.gz", "nameless"])
def test_a_packed_map_is_read_and_written(tmp_path, name):
    with mrcfile.new(path := tmp_path / name, pixels := noise((3, 6, 7), "f4"), "gzip") as file:
        file.voxel_size = 2
    assert read_image(path).spacing == dict.fromkeys("ZYX", 2e-4)
    plain = gzip.decompress(copied(path, ".map.gz").read_bytes())
    assert plain[1024:] == pixels.tobytes()


@pytest.mark.parametrize(("axes", "order"), [("CTZ", "<"), ("TZC", ">"), ("TCZ", "<")])
def test_deltavision_gives_its_axes_and_optics_in_any_order(tmp_path, axes, order):
    pixels = noise((3, 2, 4, 6, 7), "u2")
    save_dv(path := tmp_path / "a", pixels.transpose(*map("TCZ".index, axes), 3, 4), axes, order)
    (picture,) = through_ome(path, tmp_path)
    np.testing.assert_array_equal(picture.pixels, pixels, strict=True)
    assert (picture.axes, picture.spacing["Z"], picture.time_step) == ("TCZYX", 0.2, 5)
    lens = {"na": 1.42, "index": 1.515, "magnification": 60}
    assert picture.optics[1] == lens | {"wavelength": 632, "excitation": 575}


def test_the_steps_of_a_leica_sweep_are_channels_with_their_own_wavelengths(tmp_path):
    before = '<PreLambdaSpectro><MultiBand Channel="1" LeftWorld="380" RightWorld="397"/>'
    settings = LEICA.replace('IsActive="1" Name', 'IsActive="0" Name').replace(
        "</ATL", f"{before}</PreLambdaSpectro></ATL"
    )
    plane = ["C", (2, 1e-7), (1, 1e-7)]
    images = {
        "emission": (noise((3, 1, 6, 7)), [(5, 1e-8, 5.5e-7), *plane]),
        "excitation": (noise((2, 1, 6, 7)), [(9, 5e-9, 4.7e-7), *plane]),
        "both": (noise((2, 3, 1, 6, 7)), [(9, 5e-9, 4.7e-7), (5, 1e-8, 5.5e-7), *plane]),
    }
    save_lif(path := tmp_path / "a.lif", images, settings)
    pictures = read_images(path)
    assert [[(c["excitation"], c["wavelength"]) for c in each.optics] for each in pictures] == [
        [(488, 550), (488, 560), (561, 570)],
        [(470, 520), (475, 520)],
        [(472.5, 560)],
    ]
    assert (pictures[0].axes, pictures[0].channel_names[2]) == ("CYX", "570 nm")


@pytest.mark.parametrize(
    ("fields", "modality"),
    [
        ("<AcquisitionMode>WideField</AcquisitionMode>", None),
        ("<AiryscanSettings><Mode>Off</Mode></AiryscanSettings>", None),
        ("<AiryscanSettings><Mode>SuperResolution</Mode></AiryscanSettings>", "Airyscan"),
        ("<AcquisitionMode>SPIM</AcquisitionMode>", "light-sheet"),
        ("<AcquisitionMode>SpinningDiskConfocal</AcquisitionMode>", "spinning-disk"),
        ("<IlluminationType>Transmitted</IlluminationType>", "transmitted light"),
    ],
)
def test_czi_names_the_kind_of_microscope(tmp_path, fields, modality):
    xml = ZEISS.replace("<Emission", fields + "<Emission", 1)
    save_czi(path := tmp_path / "a.czi", [(noise((6, 8), "u2"), {}, 1)], xml)
    assert read_image(path).modalities == (modality,)
    if modality != "Airyscan":  # for which OME has no word
        through_ome(path, tmp_path)


def test_nikons_excitation_is_the_line_that_was_on():
    channel = SimpleNamespace(channel=SimpleNamespace(emissionLambdaNm=512, excitationLambdaNm=405))
    lines = "Line:2; ExW:488; Power: 9.5; On\r\nExW:505; Power: 1; Off\r\nExW:561; Power: 3; On"
    assert [nikon._excitation(channel, text) for text in (lines, "")] == [488, 405]


def test_real_files_of_a_spinning_disk(shared_data, tmp_path):
    (stack,) = through_ome(shared_data / "formats" / "zstack.nd2", tmp_path)
    assert stack.modalities == ("spinning-disk",)
    assert (stack.optics[0]["excitation"], stack.optics[0]["pinhole_size"]) == (488, 50)
    optics = read_image(shared_data / "formats" / "multichannel.nd2").optics
    assert [each.get("excitation") for each in optics] == [None, 405, 488, 561]


def test_lif_tells_sted_and_the_detector_of_transmitted_light(tmp_path):
    settings = LEICA.replace("PinholeAiry=", 'IsSTEDActive="1" PinholeAiry=').replace(
        'Channel="3" IsActive="1" Name="PMT 3"', 'Channel="100" IsActive="1" Name="PMT Trans"'
    )
    images = {"one": (noise((2, 6, 7)), ["C", (2, 1e-7), (1, 1e-7)])}
    save_lif(path := tmp_path / "a.lif", images, settings)
    assert through_ome(path, tmp_path)[0].modalities == ("STED", "transmitted light")
