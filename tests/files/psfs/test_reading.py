import h5py
import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy.io import savemat

from pnpd_torch.files.psfs.reading import read_psf

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

LOPSIDED = np.array([[0, 10, 20, 0], [30, 90, 200, 40], [0, 50, 60, 0]], np.uint8)


def spot(size, sigma=1.5, row=0, column=0):
    rows, columns = np.indices((size, size)) - size // 2
    return np.exp(-((rows - row) ** 2 + (columns - column) ** 2) / (2 * sigma**2))


@pytest.fixture
def read(tmp_path):
    def through_a_file(values, **options):
        np.save(tmp_path / "psf.npy", values)
        return read_psf(tmp_path / "psf.npy", **options)

    return through_a_file


def save_mat_73(path, values):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["psf"], file["sigma"] = values.T, [[2.0]]


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("grey.png", lambda path, psf: Image.fromarray(psf).save(path)),
        ("rgba.png", lambda path, psf: Image.fromarray(psf).convert("RGBA").save(path)),
        ("psf.tif", lambda path, psf: tifffile.imwrite(path, psf.astype("f4"))),
        ("psf.MAT", lambda path, psf: savemat(path, {"k": psf, "sigma": 2, "note": "text"})),
        ("v73.mat", save_mat_73),
        ("psf.npz", lambda path, psf: np.savez(path, k=psf)),
        ("psf.dat", np.savetxt),
    ],
)
def test_every_format_gives_the_same_psf(tmp_path, name, save):
    save(tmp_path / name, LOPSIDED)
    psf = read_psf(tmp_path / name)
    assert (psf.axes, psf.values.tolist()) == ("YX", LOPSIDED.tolist())


def test_one_of_several_variables_must_be_chosen(tmp_path):
    savemat(path := tmp_path / "psf.mat", {"a": np.eye(3), "b": LOPSIDED})
    with pytest.raises(ValueError, match="one of a, b with --psf-variable"):
        read_psf(path)
    assert read_psf(path, variable="b").values.tolist() == LOPSIDED.tolist()


def test_channels_and_depth_come_first(read, tmp_path):
    colours = np.stack([LOPSIDED, LOPSIDED // 2, LOPSIDED // 3], axis=-1)
    assert (read(colours).axes, read(colours).values.shape) == ("CYX", (3, 3, 4))
    assert (read(np.ones((3, 3, 3))).axes, read(np.ones((3, 5, 5)), axes="zyx").axes) == (
        "QYX",
        "ZYX",
    )
    savemat(tmp_path / "volume.mat", {"psf": np.ones((4, 6, 5))})
    assert read_psf(tmp_path / "volume.mat").values.shape == (5, 4, 6)


def test_flip_turns_it_by_180_degrees(read):
    assert read(LOPSIDED, flip=True).values.tolist() == np.rot90(LOPSIDED, 2).tolist()


@pytest.mark.parametrize("size", [64, 65])
def test_a_wide_margin_is_cut_and_the_centre_stays(read, size):
    frame = np.zeros((size, size))
    frame[31:34, 30:34] = LOPSIDED
    assert read(frame).values.tolist() == np.pad(LOPSIDED, [(0, 0), (0, 1)]).tolist()


@pytest.mark.parametrize("faulty", [spot(64, row=-15, column=9), np.fft.ifftshift(spot(64))])
def test_off_centre_is_told_and_mended(read, faulty):
    with pytest.warns(UserWarning, match="off centre.*--psf-centre"):
        read(faulty)
    np.testing.assert_allclose(read(faulty, centre=True).values, read(spot(64)).values, atol=1e-9)


@pytest.mark.parametrize("size", [15, 64])
def test_a_background_is_told_and_mended(read, size):
    faulty = spot(size) + np.random.default_rng(0).normal(0.05, 0.001, (size, size))
    with pytest.warns(UserWarning, match="constant background.*--psf-background"):
        read(faulty)
    assert read(faulty, background=True).values.sum() == pytest.approx(spot(size).sum(), rel=0.02)


def test_dark_on_light_is_told(read):
    with pytest.warns(UserWarning, match="invert it"):
        read(1 - spot(21))


@pytest.mark.parametrize(
    "sound", [np.ones((7, 7)), np.ones((1, 9)), np.eye(9), spot(7, 2), spot(7, 5), spot(15, 4)]
)
def test_a_sound_psf_is_left_alone_without_a_warning(read, sound):
    np.testing.assert_array_equal(read(sound).values, sound)


def test_real_camera_shake_gets_no_warning(shared_data):
    path = shared_data / "levin_kernels.npz"
    for name, kernel in np.load(path).items():
        assert read_psf(path, variable=name).values.sum() == pytest.approx(kernel.sum())


@pytest.mark.parametrize(("value", "cause"), [(0, "all zero"), (np.nan, "NaN"), (1j, "complex")])
def test_unusable_values_are_named(read, value, cause):
    with pytest.raises(ValueError, match=rf"psf\.npy: .*{cause}"):
        read(np.full((3, 3), value))


def test_one_of_several_images_can_be_chosen(tmp_path):
    for values in (np.ones((3, 3), "u1"), LOPSIDED):
        tifffile.imwrite(tmp_path / "psf.tif", values, append=True)
    with pytest.warns(UserWarning, match="--psf-variable takes another"):
        read_psf(tmp_path / "psf.tif")
    assert read_psf(tmp_path / "psf.tif", variable="1").values.tolist() == LOPSIDED.tolist()
