"""What a clipped sky costs: `deblur` by default, over the same with `clipping=None`.

With the data, the picture is hard/daylight.jpg, whose PSF is estimated. Without, it is
scikit-image's `camera`, mirrored out to that size and tinted until its sky is clipped in blue, with
five lamps, 45 pixels of motion and 1% noise; that PSF is given.
"""

from functools import partial
from pathlib import Path

import numpy as np
from PIL import Image
from skimage.data import camera

from benchmarks.pictures import photograph
from benchmarks.timing import medians, table
from pnpd_torch import motion_psf, prepare


def _blue_sky(height: int, width: int, length: int) -> tuple[np.ndarray, np.ndarray]:
    rng, psf = np.random.default_rng(0), motion_psf(length, 10).numpy()
    rows, columns = height + psf.shape[0] - 1, width + psf.shape[1] - 1
    grey = np.pad(camera() / 255, [(0, rows), (0, columns)], "symmetric")[:rows, :columns]
    scene = grey[..., None] * [0.7, 0.9, 1.3]
    for top, left in rng.integers((height, width), size=(5, 2)):
        scene[top : top + 6, left : left + 6] = 10
    return np.round(255 * photograph(scene, psf, 0.01, rng)[1]).astype(np.uint8), psf


def measure(data: Path | None, quick: bool) -> str:
    if data is None or quick:
        name, (picture, psf) = (
            "A blue sky",
            _blue_sky(*((48, 64, 5) if quick else (1365, 2048, 45))),
        )
    else:
        name, picture, psf = (
            "daylight.jpg",
            np.asarray(Image.open(data / "hard/daylight.jpg")),
            None,
        )
    runs = {}
    for clipping in ("auto", None):
        measuring = partial(prepare, picture, psf, channel_axis=-1, clipping=clipping)
        runs |= {f"prepare {clipping}": measuring, f"run {clipping}": measuring().run}
    seconds = np.reshape(list(medians(runs, 1 if quick else 3).values()), (2, 2))
    parts = {"The whole call": seconds.sum(axis=1), "Restoring alone": seconds[:, 1]}
    rows = [
        [part, f"{on:.2f}", f"{off:.2f}", f"{on / off:.2f}"] for part, (on, off) in parts.items()
    ]
    return table([name, "By default, s", "Without clipping, s", "Ratio"], rows)
