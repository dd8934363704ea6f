"""Draw the figures in this folder again: python docs/figures/make.py [NAME ...]

The photographs ship with scikit-image. `camera` is by Lav Varshney, `chelsea` by Stefan van der
Walt and `coffee` by Rachel Michetti, all under CC0. The other scenes, and all blur and noise, are
generated here.
"""

import argparse
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import torch
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage, signal
from skimage import data, metrics

import pnpd_torch as pnpd

Row = dict[str, NDArray]
_SIDE, _GAP, _TITLE = 280, 8, 30  # in pixels


def sheet(*rows: Row) -> Image.Image:
    """Panels under their titles. Their values run from 0 for black to 1 for white."""
    columns = max(map(len, rows))
    heights = [round(_SIDE * max(p.shape[0] / p.shape[1] for p in row.values())) for row in rows]
    size = columns * (_SIDE + _GAP) + _GAP, sum(heights) + len(rows) * _TITLE + _GAP
    page, top = Image.new("RGB", size, "white"), 0
    for row, height in zip(rows, heights, strict=True):
        for column, (title, values) in enumerate(row.items()):
            left = _GAP + column * (_SIDE + _GAP)
            panel = Image.fromarray((255 * values.clip(0, 1)).round().astype(np.uint8))
            page.paste(
                panel.resize((_SIDE, height), Image.Resampling.NEAREST), (left, top + _TITLE)
            )
            middle, font = (left + _SIDE // 2, top + _TITLE // 2 + 2), ImageFont.load_default(15)
            ImageDraw.Draw(page).text(middle, title, "#222", font, anchor="mm")
        top += _TITLE + height
    return page


def photograph(scene: NDArray, psf: NDArray, window: Any, noise: float = 0.01) -> NDArray:
    """The window is cut after the blur, so that light from outside it comes in, as in a camera."""
    blurred = ndimage.convolve(scene, psf if scene.ndim == 2 else psf[..., None])[window]
    return blurred + np.random.default_rng(0).normal(0, noise, blurred.shape)


def exposure(scene: NDArray, psf: NDArray) -> NDArray:
    """Counts with shot noise and read noise. The scene must be larger by the PSF."""
    rng, light = np.random.default_rng(0), signal.fftconvolve(scene, psf, "valid")
    return rng.poisson(light.clip(0)) + rng.normal(0, 1.5, light.shape)


def scored(row: Row, sharp: NDArray) -> Row:
    return {
        f"{title}, {metrics.peak_signal_noise_ratio(sharp, values, data_range=1):.1f} dB": values
        for title, values in row.items()
    }


def drawn(psf: NDArray, side: int) -> NDArray:
    """The square root shows a PSF's faint parts."""
    psf = np.pad(np.asarray(psf), side)
    middle = tuple(slice(n // 2 - side // 2, n // 2 + side // 2 + 1) for n in psf.shape)
    return np.sqrt(psf[middle].clip(0) / psf.max())


def shake(length: int) -> NDArray:
    """A hooked path, as a hand makes it."""
    time = np.linspace(0, 1, 500)
    path = np.stack([0.7 * np.sin(4.5 * time) * time, time + 0.2 * np.sin(5 * time)])
    path = (path - path.mean(axis=1, keepdims=True)) * length / np.ptp(path, axis=1).max()
    rows, columns = np.exp(-((np.arange(-length, length + 1) - path[..., None]) ** 2) / 0.6)
    return rows.T @ columns / (rows.T @ columns).sum()


def blind() -> Image.Image:
    """The whole photograph is restored, and a part of it is shown."""
    shaken = photograph(data.coffee() / 255, shake(19), np.s_[20:-20, 20:-20], 0.005)
    job = pnpd.prepare((255 * shaken.clip(0, 1)).round().astype(np.uint8), channel_axis=-1)
    part = np.s_[20:300, 140:420]
    return sheet(
        {
            "Shaken": shaken[part],
            "Restored, without being told the blur": job.run(part).image / 255,
            "The estimated blur (PSF), enlarged": drawn(job.choices[0].psf, 35),
        }
    )


def fields() -> Image.Image:
    """Each colour goes through 9 × 9 PSFs. The border is cut off, and a corner is shown."""
    scene, steps = data.coffee() / 255, np.arange(-14, 15)
    time, offsets = np.linspace(-0.5, 0.5, 100), steps + 1j * steps[:, None]

    def turning(place: complex, _: int) -> NDArray:
        path = 10 * time + 2.5j * np.sin(6 * time + 1) + 13j * time * place
        path -= path.mean()
        down, across = ((1 - abs(steps - p[:, None])).clip(0) for p in (path.imag, path.real))
        return down.T @ across

    def lens(place: complex, colour: int) -> NDArray:
        turned = offsets * np.exp(-1j * np.angle(place)) - (1.5, 0, -1)[colour] * abs(place)
        along, across = 0.9 + np.array([2.2, 1.0]) * abs(place) ** 2
        return np.exp(-((turned.real / along) ** 2 + (turned.imag / across) ** 2) / 2)

    rows, sharp, corner = [], scene[14:-14, 14:-14], np.s_[-140:, 60:200]
    nodes = (3 * np.linspace(-1, 1, 9) + 2j * np.linspace(-1, 1, 9)[:, None]) / abs(3 + 2j)
    for title, local, kind in (
        ("A turning camera", turning, "shake"),
        ("A lens", lens, "softness"),
    ):
        psfs = np.array([[[local(place, n) for place in row] for row in nodes] for n in range(3)])
        field = pnpd.PSFField(psfs / psfs.sum(axis=(3, 4), keepdims=True))
        blurred = pnpd.blur(torch.tensor(scene).permute(2, 0, 1), field).permute(1, 2, 0).numpy()
        blurred = (blurred + np.random.default_rng(0).normal(0, 0.005, scene.shape))[14:-14, 14:-14]
        one, own = (pnpd.deblur(blurred, channel_axis=-1, kind=each) for each in (kind, None))
        row = {title: blurred, "With one PSF": one, "With a field": own}
        rows.append({name: values[corner] for name, values in scored(row, sharp).items()})
    return sheet(*rows)


def priors() -> Image.Image:
    scene, psf, window = data.camera() / 255, pnpd.disk_psf(4).numpy(), np.s_[60:340, 140:420]
    blurred, part = photograph(scene, psf, window), np.s_[40:180, 50:190]
    row = {f'"{name}"': pnpd.deblur(blurred, psf, prior=name) for name in ("tv", "learned", "deep")}
    row = scored({"Defocused": blurred} | row, scene[window])
    return sheet({title: values[part] for title, values in row.items()})


def _filaments(rng: np.random.Generator, side: int) -> NDArray:
    angles = rng.uniform(0, 7, (30, 1)) + rng.normal(0, 0.025, (30, 900)).cumsum(axis=1)
    steps = 0.2 * np.stack([np.sin(angles), np.cos(angles)])
    points = rng.uniform(0, side, (2, 30, 1)) + steps.cumsum(axis=2)
    counts, *_ = np.histogram2d(*points.reshape(2, -1), bins=side, range=[(0, side)] * 2)
    return 3 + 45 * ndimage.gaussian_filter(counts, 0.7)


def photons() -> Image.Image:
    rng, sky = np.random.default_rng(1), np.full((164, 164), 40.0)
    places = rng.normal(82, 30, (2, 260)).astype(int) % 164
    np.add.at(sky, tuple(places), 10 ** rng.uniform(2.6, 4.6, 260))
    cases = {
        "Stars": (sky, pnpd.moffat_psf(4.0, 3.5, size=25), lambda x: np.log(x / 35) / np.log(60)),
        "Filaments": (_filaments(rng, 164), pnpd.airy_psf(5.0, size=25), lambda x: x / 220),
    }
    rows = []
    for name, (scene, psf, tone) in cases.items():
        frame = exposure(scene, psf.numpy())
        row = {f'"{p}"': pnpd.deblur(frame, psf, prior=p) for p in ("photons", "hessian")}
        row = {f"{name}, as recorded": frame} | row | {"The true scene": scene[12:-12, 12:-12]}
        rows.append({title: tone(values.clip(1)) for title, values in row.items()})
    return sheet(*rows)


def psfs() -> Image.Image:
    optics = {"na": 1.4, "wavelength": 520, "index": 1.515, "spacing": (0.06,) * 3, "size": 55}
    shapes = {
        "gaussian:3": pnpd.gaussian_psf(3.0),
        "disk:8": pnpd.disk_psf(8.0),
        "motion:25,30": pnpd.motion_psf(25.0, 30.0),
        "airy:5": pnpd.airy_psf(5.0),
    }
    volumes = {
        "widefield": pnpd.widefield_psf(**optics),
        "widefield, 10 microns deep in water": pnpd.widefield_psf(
            **optics, sample_index=1.33, depth=10
        ),
        "confocal": pnpd.confocal_psf(**optics),
        "light-sheet, 1 micron thick": pnpd.light_sheet_psf(**optics, thickness=1.0),
    }
    return sheet(
        {title: drawn(psf, 35) for title, psf in shapes.items()},
        {title: drawn(psf[:, 27], 55) for title, psf in volumes.items()},
    )


def trust() -> Image.Image:
    right, wrong = (pnpd.motion_psf(13.0, angle).numpy() for angle in (30.0, 60.0))
    blurred, rows = photograph(data.camera() / 255, right, np.s_[60:340, 140:420]), []
    for name, psf in {"right": right, "wrong": wrong}.items():
        result = pnpd.prepare(blurred, psf).run(misfit=True)
        # As in the figure of --compare: noise cancels in a local mean, and a fault does not.
        misfit = ndimage.uniform_filter(np.nan_to_num(result.misfit_map), 3)
        rows.append(
            {
                "Blurred": blurred,
                f"Restored with the {name} PSF": result.image,
                f"Misfit {result.misfit:.2f}": plt.get_cmap("bwr")(0.5 + misfit / 6)[..., :3],
            }
        )
    return sheet(*rows)


def defects() -> Image.Image:
    psf = pnpd.disk_psf(4).numpy()
    blurred = photograph(data.chelsea() / 255, psf, np.s_[10:290, 100:380], 0.005)
    marked = Image.fromarray((255 * blurred.clip(0, 1)).round().astype(np.uint8))
    pen = ImageDraw.Draw(marked)
    pen.rectangle((0, 0, 279, 279), outline="black", width=10)
    pen.text((24, 236), "2024-05-17 14:32", "yellow", ImageFont.load_default(20))
    pen.line((235, 0, 235, 279), "black")
    results = (pnpd.deblur(np.array(marked), psf, -1, defects=on) / 255 for on in (False, True))
    titles = "A frame, a caption, a dead column", "defects=False", "The default"
    return sheet(dict(zip(titles, (np.array(marked) / 255, *results), strict=True)))


def boundary() -> Image.Image:
    scene, psf, window = data.camera() / 255, pnpd.motion_psf(13.0, 30.0), np.s_[100:240, 190:330]
    blurred = torch.from_numpy(photograph(scene, psf.numpy(), window)).float()
    row = {"Blurred": blurred.numpy()}
    for name in ("periodic", "open"):
        row[f'boundary="{name}"'] = pnpd.PNPD(30, 8e-3, boundary=name)(blurred, psf).numpy()
    return sheet(scored(row, scene[window]))


def views() -> Image.Image:
    scene, window = data.camera() / 255, np.s_[100:240, 190:330]
    kernels = [pnpd.motion_psf(17.0, angle).numpy() for angle in (0.0, 60.0, 120.0)]
    frames = np.stack([ndimage.convolve(scene, psf)[window] for psf in kernels])
    frames += np.random.default_rng(0).normal(0, 0.02, frames.shape)
    row = {
        "One of three views": frames[0],
        "That view restored": pnpd.deblur(frames[0], kernels[0]),
        "All restored together": pnpd.deblur(frames, kernels, view_axis=0),
    }
    return sheet(scored(row, scene[window]))


FIGURES = {
    f.__name__: f for f in (blind, fields, priors, photons, psfs, trust, defects, boundary, views)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(FIGURES)}")
    names = parser.parse_args().names or FIGURES
    if unknown := set(names) - set(FIGURES):
        parser.error(f"no figure is named {min(unknown)}; choose among {', '.join(FIGURES)}")
    for name in names:
        path = Path(__file__).with_name(f"{name}.jpg")
        FIGURES[name]().save(path, quality=88, subsampling=0, optimize=True)
        print(f"wrote {path.name}")


if __name__ == "__main__":
    main()
