"""How long the window's preview of 512 x 512 pixels takes to follow a change of the strength.

The picture is scikit-image's `astronaut`, tiled to 1024 x 1024, with 15 pixels of motion blur and
1% noise, in 8 bits. The time is that of the session, without napari's drawing. The first change to
a prior also measures the picture for it, which is timed apart.
"""

from functools import partial
from pathlib import Path

import numpy as np
from scipy.signal import fftconvolve
from skimage import data

from benchmarks.timing import medians, table
from pnpd_torch import motion_psf
from pnpd_torch.files.picture import Picture
from pnpd_torch.viewer.documents import Document
from pnpd_torch.viewer.regions import in_view
from pnpd_torch.viewer.session import Session
from pnpd_torch.viewer.settings import Origin, Settings


def _quiet(*_: object) -> None:
    pass


def measure(_: Path | None, quick: bool) -> str:
    side = 64 if quick else 1024
    sharp = np.tile(data.astronaut(), (2, 2, 1))[:side, :side]
    blurred = fftconvolve(sharp, motion_psf(15, 30).numpy()[..., None], "same")
    blurred += np.random.default_rng(0).normal(0, 2.55, blurred.shape)
    colour = blurred.round().clip(0, 255).astype(np.uint8)
    pictures = {"Grey": Picture(colour[..., 1], "YX"), "Colour": Picture(colour, "YXC", "rgb")}
    region = in_view(np.array([[0, 0], [side, side]]), (side, side))
    priors, rows = ("tv", "learned", "deep"), []
    for name, picture in pictures.items():
        document = Document(picture, name)

        def preview(settings: Settings, session: Session | None, of: Document = document) -> None:
            (session or Session(of)).preview(settings, region, [], _quiet)

        for change, session in (("strength", Session(document)), ("prior", None)):
            settings = {p: Settings(Origin.FORM, "motion:15,30", None, p, 1.5) for p in priors}
            runs = {prior: partial(preview, settings[prior], session) for prior in priors}
            times = medians(runs, 1 if quick else 3)
            rows.append([f"{name}, new {change}", *(f"{times[prior]:.2f}" for prior in priors)])
    return table(["Seconds", *(f"`{prior}`" for prior in priors)], rows)
