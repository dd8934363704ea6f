"""Blur a picture that ships with scikit-image, add noise and restore it. Print PSNR and SSIM
before and after, and write a figure."""

import argparse
import itertools
import os
from pathlib import Path

import pnpd_torch
from pnpd_torch.cli import messages
from pnpd_torch.cli.messages import printable
from pnpd_torch.cli.progress import progress_bar

_LENGTH, _ANGLE, _NOISE = 15, 30, 0.005
_WINDOW = slice(6, 294), slice(100, 388)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="FILE",
        help="the figure (default: pnpd-demo.png, or the next free name)",
    )
    parser.add_argument("--force", action="store_true", help="replace the file given with -o")


def _free_name() -> Path:
    numbered = (f"pnpd-demo-{number}.png" for number in itertools.count(2))
    names = itertools.chain(["pnpd-demo.png"], numbered)
    return Path(next(name for name in names if not os.path.lexists(name)))


def run(arguments: argparse.Namespace) -> int:
    import numpy as np
    from scipy.ndimage import convolve
    from skimage import data, metrics

    from pnpd_torch.cli.figure import check_figure, write_figure
    from pnpd_torch.files.picture import Picture

    output = arguments.output or _free_name()
    check_figure(output, force=arguments.force)
    scene, psf = data.chelsea(), pnpd_torch.motion_psf(_LENGTH, _ANGLE).numpy()
    # The frame is cut after the blur, so that light from outside it comes in, as in a camera.
    sharp, blurred = scene[_WINDOW], convolve(scene.astype(np.float32), psf[..., None])[_WINDOW]
    blurred = blurred + np.random.default_rng(0).normal(0, 255 * _NOISE, blurred.shape)
    blurred = blurred.round().clip(0, 255).astype(np.uint8)
    print(f"Chelsea the cat, {_LENGTH} pixels of motion blur, {_NOISE:.1%} noise")
    with progress_bar("demo") as progress:
        restored = pnpd_torch.deblur(blurred, psf, -1, progress=progress, report=messages.say)
    panels = {"Sharp": sharp}
    for name, pixels in (("Blurred", blurred), ("Restored", restored)):
        psnr = metrics.peak_signal_noise_ratio(sharp, pixels)
        ssim = metrics.structural_similarity(sharp, pixels, channel_axis=-1)
        print(f"{name + ':':9} PSNR {psnr:.2f} dB, SSIM {ssim:.3f}")
        panels[f"{name}, {psnr:.1f} dB"] = pixels
    pictures = {title: Picture(pixels, "YXC", "rgb") for title, pixels in panels.items()}
    write_figure(pictures, output, force=arguments.force)
    print(printable(f"Wrote {output}"))
    return 0
