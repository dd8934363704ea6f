import numpy as np
import pytest
from scipy import signal

from pnpd_torch import airy_psf, confocal_psf, light_sheet_psf, spinning_disk_psf, widefield_psf
from pnpd_torch.psfs.widths import widths_of

OIL = {"na": 1.4, "wavelength": 520, "index": 1.515}


def relative(psf):
    return np.asarray(psf / psf.max(), float)


def test_a_high_aperture_agrees_with_psf_generator():
    # Recorded from its VectorialSphericalPropagator (0.1.0), circularly polarised and apodised:
    # rows are 0, 0.2, 0.4 and 0.8 µm from the focus, columns 0, 0.1, 0.2 and 0.4 µm from the axis.
    expected = [
        [1.0, 0.53316, 0.0616, 0.00717],
        [0.65674, 0.36945, 0.08654, 0.01377],
        [0.14504, 0.11457, 0.0933, 0.02966],
        [0.04811, 0.03347, 0.01589, 0.0193],
    ]
    psf = relative(widefield_psf(**OIL, spacing=(0.2, 0.002, 0.002), size=(9, 1, 401)))
    np.testing.assert_allclose(psf[[4, 5, 6, 8], 0][:, [200, 250, 300, 400]], expected, atol=1e-4)


def test_a_point_deep_in_water_agrees_with_psf_generator():
    # Recorded likewise with gibson_lanni=True, and with the immersion's index in its Bessel terms:
    # rows are −0.6, 0, 0.3, 0.6 and 1.2 µm from the brightest plane, 12.3101 µm of travel in.
    expected = [
        [0.62872, 0.47832, 0.19706, 0.01567],
        [1.0, 0.66769, 0.16856, 0.05374],
        [0.79255, 0.49173, 0.1196, 0.09418],
        [0.36563, 0.20203, 0.0793, 0.10925],
        [0.21052, 0.10756, 0.02658, 0.02756],
    ]
    grid = {"spacing": (0.3, 0.002, 0.002), "size": (9, 1, 401)}
    psf = relative(widefield_psf(1.25, 520, 1.515, **grid, sample_index=1.33, depth=10))
    found = psf[[2, 4, 5, 6, 8], 0][:, [200, 250, 300, 400]]
    np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.parametrize(("sample_index", "depth"), [(1.515, 30), (1.33, 0), (1.33, 1e-5)])
def test_a_matched_sample_or_a_point_on_the_cover_slip_has_no_aberration(sample_index, depth):
    grid = {"spacing": (0.2, 0.1, 0.1), "size": 9}
    psf = widefield_psf(**OIL, **grid, sample_index=sample_index, depth=depth)
    np.testing.assert_allclose(relative(psf), relative(widefield_psf(**OIL, **grid)), atol=1e-3)


def test_a_range_of_depths_gives_a_psf_for_each():
    sample = OIL | {"spacing": (0.3, 0.1, 0.1), "size": 9, "sample_index": 1.33}
    down, up = (confocal_psf(**sample, depth=ends) for ends in ((2, 12), (12, 2)))
    assert down.nodes[0] > 2
    assert down.nodes[1:] == (1, 1)
    np.testing.assert_allclose(down.psfs[-1, 0, 0], confocal_psf(**sample, depth=12), atol=1e-7)
    np.testing.assert_allclose(up.psfs, down.psfs.flip(0, 3), atol=1e-7)


def test_a_wide_open_pinhole_leaves_the_laser_alone():
    grid = {"spacing": (0.3, 0.01, 0.01), "size": (3, 41, 41)}
    expected = relative(widefield_psf(**OIL, **grid))
    np.testing.assert_allclose(
        relative(confocal_psf(**OIL, **grid, pinhole=50)), expected, atol=3e-3
    )


def test_a_spinning_disk_is_the_emission_times_the_foci_on_the_pinhole():
    grid = {"spacing": (0.7, 0.02, 0.02), "size": (3, 61, 61)}
    psf = spinning_disk_psf(**OIL, **grid, excitation=440, pitch=2)
    excited = widefield_psf(**OIL | {"wavelength": 440}, **grid | {"size": (3, 241, 241)}).numpy()
    radius, places = 0.61 * 0.52 / 1.4 / 0.02, np.arange(-150, 151)
    places, holes = places[:, None] + 1j * places, 0
    for turn in np.exp(1j * np.pi * np.arange(12) / 36):
        centres = 4 * radius * turn * np.append(np.exp(1j * np.pi * np.arange(6) / 3), 0)
        centres = np.append(centres, centres[:6] + np.roll(centres[:6], 1))
        holes += (radius + 0.5 - abs(places[..., None] - centres)).clip(0, 1).sum(axis=2)
    passed = signal.fftconvolve(holes[None], excited, axes=(1, 2), mode="valid")
    expected = widefield_psf(**OIL, **grid).numpy() * passed
    np.testing.assert_allclose(relative(psf), relative(expected), atol=0.005)
    lone = spinning_disk_psf(**OIL, **grid, excitation=440, pitch=50)
    assert psf[0].sum() > 1.5 * lone[0].sum()


def test_a_light_sheet_lights_the_planes_by_its_thickness():
    psf = light_sheet_psf(0.8, 520, 1.33, (0.5, 0.15, 0.15), thickness=2, size=(5, 121, 121))
    np.testing.assert_allclose(relative(psf.sum((1, 2)))[[0, 2, 4]], [0.5, 1, 0.5], rtol=0.005)


def test_a_low_aperture_gives_airys_pattern_summed_over_each_pixel():
    fine = airy_psf(0.5145 * 0.5 / 0.05 / (2 / 9), size=9 * 15).numpy()
    binned = fine.reshape(15, 9, 15, 9).sum(axis=(1, 3))
    np.testing.assert_allclose(widefield_psf(0.05, 500, 1, 2, size=15), binned, atol=3e-4)


def test_widefield_planes_hold_equal_light():
    light = widefield_psf(0.8, 520, 1.33, (0.5, 0.15, 0.15), size=(5, 121, 121)).sum(dim=(1, 2))
    np.testing.assert_allclose(light, 0.2, rtol=0.003)


@pytest.mark.parametrize("pinhole", [0, 1, 2])
def test_a_confocal_is_the_focus_times_the_emission_through_the_pinhole(pinhole):
    grid = {"spacing": (0.3, 0.01, 0.01), "size": (3, 181, 181)}
    emitted = widefield_psf(**OIL, **grid).numpy()
    excited = widefield_psf(**OIL | {"wavelength": 440}, **grid).numpy()
    radii = np.hypot(*np.mgrid[-50:51, -50:51])
    hole = (pinhole * 61 * 0.52 / 1.4 + 0.5 - radii).clip(0, 1)
    expected = excited * signal.fftconvolve(emitted, hole[None], "same")
    psf = confocal_psf(**OIL, **grid, excitation=440, pinhole=pinhole)
    np.testing.assert_allclose(relative(psf), relative(expected), atol=0.003)


@pytest.mark.parametrize("generate", [widefield_psf, confocal_psf])
def test_a_picture_gets_the_focal_plane_and_pixels_may_be_oblong(generate):
    volume = generate(**OIL, spacing=(0.25, 0.04, 0.08))
    plane = generate(**OIL, spacing=(0.04, 0.08), size=volume.shape[1:])
    assert volume.sum() == pytest.approx(1)
    np.testing.assert_allclose(relative(volume[len(volume) // 2]), relative(plane), atol=1e-5)
    down, across = widths_of(plane.numpy())
    assert down == pytest.approx(2 * across, rel=0.04)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"index": 1.33}, "below the refractive index"),
        ({"wavelength": 0.52}, "wavelength must be in nm"),
        ({"spacing": (300, 100, 100)}, "spacing in µm"),
        ({"spacing": (300, 0.1, 0.1)}, "spacing in µm"),
        ({"spacing": 1e-7}, "spacing in µm"),
        ({"spacing": (1, 1, 1, 1)}, "spacing has 4 values"),
        ({"pinhole": 100}, "in Airy units"),
        ({"depth": (0, 9), "sample_index": 1.33}, "range of depths is for a stack"),
        ({"depth": 10}, "sample_index and depth go together"),
        ({"depth": 10000, "sample_index": 1.33}, "depth in µm"),
    ],
)
def test_a_wrong_unit_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        confocal_psf(**OIL | {"spacing": 0.05} | change)
