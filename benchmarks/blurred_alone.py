"""A schedule learned from blurred pictures alone, against one learned from the sharp ones.

Both are `pnpd train` with the same PSF and settings, on seven pictures of scikit-image. The one
sees a single noisy exposure of each, and measures the noise, which also sets where its λ starts.
The other draws new noise for each patch.

A figure is the mean PSNR of whole pictures that neither saw: Set12, or without a data folder three
others of scikit-image.
"""

import contextlib
import io
import tempfile
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from benchmarks.progress import shown
from benchmarks.timing import table
from pnpd_torch import PNPD, Solver, airy_psf, disk_psf, gaussian_psf, load_model
from pnpd_torch.cli import main
from pnpd_torch.learning import BlurAndNoise
from pnpd_torch.learning.pictures import bundled_pictures
from pnpd_torch.learning.random_psfs import random_psf

# The PSF, the Gaussian noise, and the photons at white.
CASES = {
    "Gaussian of σ = 1.6, 1% noise": (gaussian_psf(1.6), 0.01, None),
    "Disk of radius 4, 2% noise": (disk_psf(4), 0.02, None),
    "Shake of 15 pixels, 3% noise": (random_psf("shake", 15, np.random.default_rng(1)), 0.03, None),
    "Airy, 3 pixels wide, 200 photons": (airy_psf(3.0, 15), 0.005, 200),
}
TRAINING = ["--data.patch_size=64", "--trainer.max_epochs=4", "--trainer.enable_progress_bar=false"]
TOY_TRAINING = ["--trainer.max_epochs=1", "--data.samples=2", "--data.validation_samples=2"]


def train(folder: Path, name: str, arguments: list[str]) -> Solver:
    model = folder / f"{name}.safetensors"
    with contextlib.redirect_stderr(io.StringIO()) as said:
        status = main(["train", f"--data.psf={folder / 'psf.npy'}", f"-o={model}", *arguments])
    if status != 0:
        raise RuntimeError(f"the training failed:\n{said.getvalue()}")
    return load_model(model)


def train_both(
    pictures: list[Tensor], psf: Tensor, noise: float, photons: float | None, settings: list[str]
) -> tuple[Solver, Solver]:
    degrade = BlurAndNoise(psf, noise, photons=photons)
    known = [f"--data.noise={noise}", f"--data.photons={photons or 'null'}", "--data.psf_error=0"]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        np.save(folder / "psf.npy", psf)
        for part, images in (("sharp", pictures), ("blurred", map(degrade, pictures))):
            (folder / part).mkdir()
            for number, image in enumerate(images):
                np.save(folder / part / f"{number}.npy", image)
        return (
            train(folder, "sharp", [f"--data.folder={folder / 'sharp'}", *known, *settings]),
            train(folder, "blurred", [f"--data.blurred={folder / 'blurred'}", *settings]),
        )


def mean_psnr(solver: Solver, pairs: list[tuple[Tensor, Tensor]], psf: Tensor) -> float:
    errors = [(solver(observed, psf) - sharp).square().mean() for observed, sharp in pairs]
    return float(-10 * torch.stack(errors).log10().mean())


def measure(data: Path | None, quick: bool) -> str:
    pictures, held_out = (
        list(map(torch.from_numpy, bundled_pictures(split))) for split in ("train", "validation")
    )
    if data is not None:
        files = sorted((data / "set12").glob("*.png"))
        held_out = [torch.from_numpy(np.array(Image.open(f).convert("L"))) / 255 for f in files]
    if quick:
        pictures, held_out = ([p[:64, :64] for p in each[:2]] for each in (pictures, held_out))
    rows = []
    for name, (psf, noise, photons) in shown(list(CASES.items())[-1 if quick else 0 :], "case"):
        torch.manual_seed(0)
        pairs = [(BlurAndNoise(psf, noise, photons=photons)(each), each) for each in held_out]
        models = train_both(pictures, psf, noise, photons, TRAINING + TOY_TRAINING * quick)
        start, supervised, alone = (
            mean_psnr(model, pairs, psf) for model in (PNPD(10, 0.01, boundary="open"), *models)
        )
        figures = (f"{figure:.2f}" for figure in (start, supervised, alone))
        rows.append([name, *figures, f"{alone - supervised:+.2f}"])
    return table(
        ["dB", "Untrained", "From sharp pictures", "From blurred ones", "Difference"], rows
    )
