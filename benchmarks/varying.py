"""A blur that varies over the picture: its cost, a race with deepinv, and a deep stack.

The lens has a Gaussian PSF of σ = 1 in the centre, which grows to 3.2 by 1.6 in the corners.

- Cost: `deblur` with the lens's 9 × 9 field, in turn with the PSF of one corner. The peak memory is
  that of a fresh process less that after the import, so it counts the picture and the result.
- Race: to within 1% of the error of converged TV, on a periodic picture of 256². Each solver gets
  the best of a few settings, and the first of a ladder of lengths that reaches the goal. deepinv
  also gets the field as its 8 principal components, which is not exact and costs a tenth. Its
  `PDCP` takes five steps of conjugate gradients for each prox.
- Stack: threads and spots in water under an oil lens, 20 µm deep, with shot noise. Each plane of
  the scene is blurred by the PSF of its own depth.
"""

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import ndimage, signal
from skimage import data as pictures
from torch import Tensor

from benchmarks import rivals
from benchmarks.memory import peak_above_import
from benchmarks.pictures import psnr
from benchmarks.progress import shown
from benchmarks.timing import medians, table
from pnpd_torch import (
    NPDIT,
    PNPD,
    PSFField,
    blur,
    confocal_psf,
    deblur,
    psf_from_points,
    widefield_psf,
)
from pnpd_torch.operators.nodes import tents

PICTURE = Path("build") / "corner-stars.png"
LAM, LENGTHS = 4e-4, (6, 8, 11, 16, 22, 32, 45, 64)
Solve = Callable[[int, float, float], Tensor]


def lens_psf(y: float, x: float, down: NDArray, across: NDArray) -> NDArray:
    """The light at these offsets, of a point whose place runs from −1 to 1 along each axis."""
    turned = (across + 1j * down) * np.exp(-1j * np.arctan2(y, x))
    long, short = 1 + np.array([1.1, 0.3]) * (y * y + x * x)
    light = np.exp(-((turned.real / long) ** 2 + (turned.imag / short) ** 2) / 2)
    return light / light.sum()


def lens() -> PSFField:
    nodes, offsets = np.linspace(-1, 1, 9), np.indices((23, 23)) - 11
    return PSFField(np.float32([[lens_psf(y, x, *offsets) for x in nodes] for y in nodes]))


def _photograph(source: NDArray, shape: tuple[int, int]) -> tuple[Tensor, Tensor]:
    """The source mirrored out to the shape, and its view through the lens with 1% noise."""
    scene = np.pad(source / np.float32(255), [(0, size) for size in shape], mode="symmetric")
    sharp = torch.from_numpy(scene[: shape[0], : shape[1]].copy())
    noise = torch.randn(shape, generator=torch.Generator().manual_seed(0))
    return sharp, blur(sharp, lens()) + 0.01 * noise


def _in_8_bits(source: NDArray, shape: tuple[int, int]) -> NDArray:
    return (255 * _photograph(source, shape)[1]).round().clamp(0, 255).byte().numpy()


def _cost(quick: bool) -> str:
    small, large = [(64, 64)] * 2 if quick else [(1024, 1024), (4000, 6000)]
    picture, field, rows = _in_8_bits(pictures.camera(), small), lens(), []
    for prior in ("deep", "tv"):
        psfs = {"field": field, "one": field.psfs[0, 0]}
        runs = {name: partial(deblur, picture, psf, prior=prior) for name, psf in psfs.items()}
        seconds = medians(runs, 1 if quick else 7)
        times = f"{seconds['field']:.2f} s / {seconds['one']:.2f} s"
        name = f"Time of `{prior}` on {small[0]}², over that with one PSF"
        rows.append([name, f"{seconds['field'] / seconds['one']:.2f} ({times})"])
    colour = np.dstack([_in_8_bits(plane, large) for plane in pictures.astronaut().T])
    peak = peak_above_import(colour, field, channel_axis=-1)
    name = f"Peak memory for {colour[..., 0].size / 1e6:.2g} megapixels in colour"
    return table(["A field of 9 × 9", "Measured"], [*rows, [name, f"{peak / 2**30:.2f} GiB"]])


def _physics(side: int, components: int | None, cg_iterations: int = 50):
    import deepinv

    psfs = lens().psfs.flatten(0, 1)
    weights = torch.tensor(tents(np.linspace(0, side - 1, 9).tolist(), np.arange(side))).float()
    multipliers = torch.einsum("ay,bx->abyx", weights, weights).flatten(0, 1)
    if components is not None:
        basis = torch.linalg.svd(psfs.flatten(1), full_matrices=False).Vh[:components]
        multipliers = torch.tensordot(basis @ psfs.flatten(1).T, multipliers, 1)
        psfs = basis.unflatten(1, psfs.shape[1:])
    limits = {"max_iter": cg_iterations, "implicit_backward_solver": False}
    return deepinv.physics.SpaceVaryingBlur(
        psfs[None, None], multipliers[None, None], "circular", use_fft=True, **limits
    )


@torch.no_grad()
def _fista(observed: Tensor, physics, iterations: int, lam: float, inner: int) -> Tensor:
    import deepinv

    prior = deepinv.optim.TVPrior(n_it_max=inner)
    # Its own primal step of 0.01 needs hundreds of inner iterations.
    prior.TVModel.tau = 0.5
    model = deepinv.optim.FISTA(
        data_fidelity=deepinv.optim.L2(),
        prior=prior,
        lambda_reg=lam,
        stepsize=1.0,
        max_iter=iterations,
        custom_init=lambda y, _: {"est": (y, y)},
    )
    model.has_cost = model.fixed_point.iterator.has_cost = False
    return model(observed[None, None], physics)[0, 0]


@torch.no_grad()
def _pdcp(observed: Tensor, physics, iterations: int, lam: float, step: float) -> Tensor:
    start = {"est": (*[observed[None, None]] * 2, observed.new_zeros(1, 1, *observed.shape, 2))}
    model = rivals.pdcp_model(iterations, lam, step, lambda *_: start)
    return model(observed[None, None], physics)[0, 0]


def _race(quick: bool) -> str:
    side, field = 32 if quick else 256, lens()
    sharp, observed = _photograph(pictures.camera()[::2, ::2], (side, side))
    exact, compressed, short_cg = _physics(side, None), _physics(side, 8), _physics(side, 8, 5)

    def rre(image: Tensor) -> float:
        return float(((image - sharp).norm() / sharp.norm()).nan_to_num(torch.inf))

    goal = 1.01 * rre(NPDIT(5 if quick else 500, LAM, 0.1, inner_iterations=10)(observed, field))

    def tuned(solve: Solve, *grid: Sequence[float]) -> tuple:
        """The fewest iterations that reach the goal with any settings, or else the most."""
        points = list(itertools.product(*grid))[: 1 if quick else None]
        for count in shown(LENGTHS[: 1 if quick else None], "race, length"):
            error, best = min((rre(solve(count, *point)), point) for point in points)
            if error <= goal:
                break
        return count, *best

    def pnpd(iterations: int, lam: float, nu: float) -> Tensor:
        return PNPD(iterations, lam / nu**0.8, nu)(observed, field)

    fista, lams = partial(_fista, observed, compressed), (LAM, 0.7 * LAM)
    pdcp = partial(_pdcp, observed, short_cg)
    of_fista = tuned(fista, lams, [3])
    runs = {
        "PNPD": partial(pnpd, *tuned(pnpd, (LAM, 1.2 * LAM), (0.05, 0.1))),
        "deepinv `FISTA`, 8 components": partial(fista, *of_fista),
        "deepinv `PDCP`, 8 components": partial(pdcp, *tuned(pdcp, [LAM], (40.0, 80.0))),
        "deepinv `FISTA`, exact": partial(_fista, observed, exact, *of_fista),
    }
    seconds, rows = medians(runs, 1 if quick else 3), []
    for name, run in runs.items():
        error, count = rre(run()), run.args[-3]
        reached = f"{error:.4f}" + " (never there)" * (error > goal)
        times = f"{1e3 * seconds[name]:.0f}", f"{seconds[name] / seconds['PNPD']:.1f}"
        rows.append([name, count, reached, *times])
    return table([f"Goal {goal:.4f}", "Iterations", "RRE", "ms", "Over PNPD"], rows)


def _specimen(shape: tuple[int, int, int], rng: np.random.Generator) -> NDArray:
    scene = np.zeros(shape)
    for _ in range(scene.size // 8000):
        steps = rng.normal(size=3) * (0.3, 1, 1) + rng.normal(0, 0.05, (200, 3)).cumsum(axis=0)
        steps /= 2 * np.linalg.norm(steps, axis=1, keepdims=True)
        path = (rng.uniform(0, shape) + steps.cumsum(axis=0)).astype(int)
        np.add.at(scene, tuple(path[((path >= 0) & (path < shape)).all(axis=1)].T), 1)
        scene[tuple(rng.integers(0, shape))] += 12
    return ndimage.gaussian_filter(scene, (0.6, 0.9, 0.9))


def _stack(quick: bool) -> str:
    rng, rows = np.random.default_rng(0), []
    shape = (8, 32, 32) if quick else (64, 96, 96)
    optics = {"na": 1.4, "wavelength": 520, "index": 1.515, "sample_index": 1.33}
    optics |= {"spacing": (0.39, 0.1, 0.1), "size": (5, 9, 9) if quick else (31, 63, 63)}
    scene = _specimen(shape, rng)
    for name, model in (("Confocal", confocal_psf), ("Widefield", widefield_psf)):
        reach = optics["size"][0] // 2
        light = np.zeros((shape[0] + 2 * reach, *shape[1:]))
        for n, depth in enumerate(np.linspace(0, 20, shape[0])):
            psf = model(**optics, depth=depth).numpy()
            planes = np.broadcast_to(scene[n], (len(psf), *shape[1:]))
            light[n : n + len(psf)] += signal.fftconvolve(planes, psf, "same", axes=(1, 2))
        gain = 1000 / light.max()
        counts = rng.poisson(gain * light[reach:-reach].clip(min=0)).astype(np.float32)
        truth, scale = scene / scene.max(), gain * scene.max()
        psfs = [model(**optics, depth=depth) for depth in (10, (0, 20))]
        for prior in shown(("photons", "hessian"), f"{name} stack, prior"):
            results = [counts, *(deblur(counts, psf, prior=prior) for psf in psfs)]
            scores = (f"{psnr(each / scale, truth):.2f}" for each in results)
            rows.append([f"{name}, `{prior}`", *scores])
    return table(["A deep stack, dB", "Input", "The middle's PSF", "The field"], rows)


def _stars(quick: bool) -> str:
    """Draw the corner of a star field, and what one PSF and a field make of it."""
    from matplotlib.figure import Figure

    rng, side = np.random.default_rng(0), 150 if quick else 480
    light, offsets = np.full((side + 30,) * 2, 50.0), np.indices((31, 31)) - 15
    for node in np.ndindex(side // 30, side // 30):
        centre = 30 * np.array(node) + 15 + rng.uniform(-4, 4, 2)
        top, left = corner = centre.round().astype(int)
        spot = lens_psf(
            *(2 * centre / (side - 1) - 1), *(offsets - (centre - corner)[:, None, None])
        )
        light[top : top + 31, left : left + 31] += 10 ** rng.uniform(4, 5.2) * spot
    frame, lines = rng.poisson(light[15:-15, 15:-15]).astype(np.float32), []
    panels = {
        "The top left corner": frame,
        "Restored with one PSF": deblur(frame, psf_from_points(frame)),
        "With the field": deblur(frame, psf_from_points(frame, field=True, report=lines.append)),
    }
    figure = Figure(figsize=(9, 3.25), layout="constrained")
    for axes, (title, image) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        axes.imshow(np.arcsinh((image[:90, :90] - 50) / 200), "gray", vmin=0, vmax=4.5)
        axes.set(title=title, xticks=[], yticks=[])
    PICTURE.parent.mkdir(exist_ok=True)
    figure.savefig(PICTURE, dpi=90)
    return f"Stars, drawn in {PICTURE}: {lines[0]}"


def measure(data: Path | None, quick: bool) -> str:
    return "\n\n".join(part(quick) for part in (_cost, _race, _stack, _stars))
