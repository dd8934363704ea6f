"""`pnpd psf`, and the ways in which `pnpd deblur` gets a PSF that fits the picture."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from astropy.io import fits

import pnpd_torch as p
from pnpd_torch.cli import main
from pnpd_torch.files.psfs.reading import read_psf
from tests.psfs.skies import recorded, sky

QUICK, FLAGS = {"lam": 0.01, "iterations": 2}, "--lam 0.01 --iterations 2"
VOXEL = (0.4, 0.2, 0.2)
LENSES = """<Instrument ID="Instrument:0">
<Objective ID="Objective:0" LensNA="0.3" Immersion="Air"/>
<Objective ID="Objective:1" LensNA="1.2" Immersion="Water"/></Instrument>"""


def noise(*shape):
    return np.random.default_rng(0).random(shape, np.float32)


def save_stack(name, pixels, voxel):
    metadata = {"axes": "ZYX", "spacing": voxel[0], "unit": "um"}
    resolution = (1 / voxel[2], 1 / voxel[1])
    tifffile.imwrite(name, pixels, imagej=True, resolution=resolution, metadata=metadata)


@pytest.fixture
def cells(pnpd):
    """Two stains, seen through the second of two objectives."""
    sizes = {f"PhysicalSize{axis}": step for axis, step in zip("ZYX", VOXEL, strict=True)}
    channels = [
        {"EmissionWavelength": 460, "ExcitationWavelength": 405},
        {"EmissionWavelength": 0.6, "EmissionWavelengthUnit": "µm"},
    ]
    metadata = {"axes": "CZYX", "Channel": channels} | sizes
    tifffile.imwrite("cells.ome.tif", pixels := noise(2, 7, 24, 24), metadata=metadata)
    xml = tifffile.tiffcomment("cells.ome.tif").replace("<Image ", LENSES + "<Image ")
    xml = xml.replace("<Pixels ", '<ObjectiveSettings ID="Objective:1"/><Pixels ')
    tifffile.tiffcomment("cells.ome.tif", xml.encode())
    return pixels


@pytest.mark.parametrize(
    ("form", "expected"),
    [
        ("gaussian:2,1,1 -o k.npy", lambda: p.gaussian_psf((2, 1, 1))),
        ("airy:3 --size 21 -o k.fits", lambda: p.airy_psf(3, 21)),
        ("moffat:3,4 -o k.png", lambda: p.moffat_psf(3, 4)),
        (
            "confocal:na=1.2,wavelength=520,index=1.33,pinhole=2 --spacing 0.1 --size 9,7 -o k.tif",
            lambda: p.confocal_psf(1.2, 520, 1.33, 0.1, pinhole=2, size=(9, 7)),
        ),
    ],
)
def test_a_form_is_written_and_reads_back(pnpd, form, expected):
    assert pnpd(f"psf {form}") == (0, [])
    values = read_psf(form.split()[-1]).values
    np.testing.assert_allclose(values / values.sum(), expected(), rtol=1e-4, atol=2e-6)


def test_stars_give_a_psf_with_its_scale_and_its_widths_are_printed(pnpd, capsys):
    header = fits.Header({"CTYPE1": "RA---TAN", "CD1_2": 0.5 / 3600, "CD2_1": -0.5 / 3600})
    fits.writeto("sky.fits", image := recorded(sky((5, 3))), header)
    assert main(["psf", "sky.fits", "--points", "-o", "k.fits"]) == 0
    used, widths, _ = capsys.readouterr().out.splitlines()
    assert used == "used 16 points"
    numbers = [float(word.strip("(")) for word in widths.split() if word[-1].isdigit()]
    assert (numbers, "arcsec" in widths) == (pytest.approx([5, 2.5, 3, 1.5], rel=0.03), True)
    np.testing.assert_allclose(fits.getdata("k.fits"), p.psf_from_points(image), atol=1e-7)
    assert fits.getval("k.fits", "PIXSCALE") == pytest.approx(0.5)


def test_each_channel_gets_its_own_points(pnpd):
    np.save("sky.npy", np.stack([recorded(sky((2, 2))), recorded(sky((4, 4)))]))
    assert pnpd("psf sky.npy --points --axes CYX -o k.tif") == (0, [])
    psf = read_psf("k.tif")
    centre = psf.values.shape[1] // 2
    assert psf.axes == "CYX"
    assert np.divide(*psf.values[:, centre, centre]) == pytest.approx(4, rel=0.1)


def test_optics_come_from_ome_metadata_unless_given(pnpd, cells):
    assert pnpd("psf confocal:index=1.4 --like cells.ome.tif --size 5 -o k.tif") == (0, [])
    psf = read_psf("k.tif")
    assert (psf.axes, psf.sampling.along("ZYX")) == ("CZYX", pytest.approx(VOXEL))
    for values, (emission, laser) in zip(psf.values, [(460, 405), (600, None)], strict=True):
        expected = p.confocal_psf(1.2, emission, 1.4, VOXEL, excitation=laser, size=5)
        np.testing.assert_allclose(values, expected, atol=1e-7)


def test_a_stack_is_restored_with_what_fits_of_its_own_optics(pnpd, cells):
    status, lines = pnpd(f"deblur cells.ome.tif --psf widefield -o out.tif {FLAGS}")
    assert status == 0
    assert "widefield:na=1.2,wavelength=460/600,index=1.333 on pixels of 0.4 x 0.2" in lines[0]
    assert "to 13 x 23 x 23, which hold" in lines[1]
    psf = p.widefield_psf(1.2, 600, 1.333, VOXEL, size=(13, 23, 23))
    expected = p.deblur(cells[1], psf, spacing=VOXEL, **QUICK)
    np.testing.assert_allclose(tifffile.imread("out.tif")[1], expected, atol=1e-4)


@pytest.mark.parametrize(
    ("picture", "own", "flag", "factor"),
    [
        ({"CTYPE1": "RA---TAN", "CDELT1": -1e-4, "CDELT2": 1e-4}, {"PIXELSCL": 0.09}, "", 4),
        ({"CDELT1": 1, "CDELT2": 1}, {"OVERSAMP": 4, "PIXELSCL": 0.09}, "", 4),
        ({}, {}, "--psf-oversampling 4", 4),
        ({}, {"OVERSAMP": 4}, "--psf-oversampling 1", 1),
        ({"PIXSCALE": 0.2}, {"PIXSCALE": 0.201}, "", 1),
    ],
)
def test_a_psf_on_another_grid_is_resampled(pnpd, picture, own, flag, factor):
    fits.writeto("in.fits", pixels := noise(36, 36), fits.Header(picture))
    fits.writeto("k.fits", psf := p.gaussian_psf(4).double().numpy(), fits.Header(own))
    status, lines = pnpd(f"deblur in.fits --psf k.fits -o out.fits {FLAGS} {flag}")
    assert (status, "oversampling of 4 x 4" in lines[0]) == (0, factor == 4)
    expected = p.deblur(pixels, p.resample_psf(psf, factor), **QUICK)
    np.testing.assert_allclose(fits.getdata("out.fits"), expected, atol=1e-5)


@pytest.mark.parametrize(
    ("voxel", "said"),
    [((0.2, 0.2, 0.1), "oversampling of 2 x 1 x 2 by"), ((1, 1, 1), "--psf-oversampling 0.4,0.2,")],
)
def test_voxel_sizes_are_compared_unless_one_is_a_placeholder(pnpd, voxel, said):
    save_stack("in.tif", noise(9, 16, 16), VOXEL)
    save_stack("k.tif", p.gaussian_psf((1, 1, 1)).numpy(), voxel)
    status, [line, _] = pnpd(f"deblur in.tif --psf k.tif -o out.tif {FLAGS}")
    assert (status, said in line) == (0, True)


@pytest.mark.parametrize(
    ("psf", "said"),
    [
        ("field.npy", "pnpd psf field.npy --points"),
        ("gaussian:1,5", "sigma is 1 along Y, 5 along X"),
    ],
)
def test_a_psf_that_may_not_be_what_was_meant_is_noticed(pnpd, psf, said):
    np.save("in.npy", noise(5, 60, 60))
    np.save("field.npy", sky(shape=(60, 60)))
    status, [line, _] = pnpd(f"deblur in.npy --psf {psf} -o out.npy {FLAGS}")
    assert (status, said in line) == (0, True)


@pytest.mark.parametrize(
    ("words", "status", "cause"),
    [
        ("in.npy --size 5,7", 1, "an estimated PSF is square"),
        ("in.npy --points", 1, "in.npy: found no"),
        ("in.npy --points --force -o in.npy", 1, "would overwrite the input"),
        ("disk:2 -o in.npy", 1, "exists"),
        ("disk:2 -o k.jpg", 1, "JPEG would spoil"),
        ("disk:2 --points", 1, "is a form"),
        ("disk:2 --size 3,5", 1, "is square"),
        ("moffat:3,1", 1, "beta must be above 1"),
        ("widefield:1.4,520", 2, "as in widefield:na=1.4"),
        ("widefield:na=1,4", 2, "not '4'"),
        ("widefield:na=1.4 --spacing 0.1", 1, "needs wavelength, index"),
        ("widefield:na=1,wavelength=500,index=1.3 --like in.npy", 1, "needs the voxel size"),
        ("widefield:na=1,wavelength=500/600,index=1.3 --like in.npy", 1, "2 values for 1 channel"),
    ],
)
def test_a_mistake_gets_one_line_and_changes_no_file(pnpd, words, status, cause):
    np.save("in.npy", pixels := noise(40, 40))
    found, [line] = pnpd(f"psf -o k.tif {words}")
    assert (found, cause in line) == (status, True), line
    assert list(Path().iterdir()) == [Path("in.npy")]
    np.testing.assert_array_equal(np.load("in.npy"), pixels)
