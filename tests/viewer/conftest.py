import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from pnpd_torch.files.images import write_image
from pnpd_torch.files.picture import Picture


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The working folder, with a blurred photograph and a film of two channels in it."""
    monkeypatch.chdir(tmp_path)
    random = np.random.default_rng(0)
    sharp = np.kron(random.integers(30, 220, (2, 3, 4, 5)), np.ones((8, 8)))
    blurred = gaussian_filter(sharp, (0, 0, 1, 1)) + random.normal(0, 1, sharp.shape)
    photo = np.moveaxis(blurred[0], 0, -1).round().astype(np.uint8)
    write_image(Picture(photo, "YXC", "rgb", dpi=(300, 300)), "a photo.png")
    film = Picture(
        blurred[:, :2].round().astype(np.uint16),
        "TCYX",
        channel_names=("DAPI", "GFP"),
        channel_tints=("0000FF", "00FF00"),
        spacing={"Y": 0.1, "X": 0.2},
        unit="µm",
    )
    write_image(film, "film.ome.tif")
    return tmp_path
