"""A blur that varies over the picture: its cost, a race with deepinv, and a deep stack.

The lens has a Gaussian PSF of σ = 1 in the centre, which grows to 3.2 by 1.6 in the corners.

- Cost: `deblur` with the lens's 9 × 9 field, in turn with the PSF of one corner. The peak memory is
  that of a fresh process less that after the import, so it counts the picture and the result.
- Race: to within 1% of the error of converged TV, on a periodic picture of 256². Each solver's two
  settings are tuned on that picture for the fewest iterations; of ADMM's, only the step. deepinv
  also gets the field as its 8 principal components, which is not exact and costs a tenth.
- Stack: threads and spots in water under an oil lens, 20 µm deep, with shot noise. Each plane of
  the scene is blurred by the PSF of its own depth.
"""

from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import ndimage, signal
from skimage import data as pictures
from torch import Tensor

from benchmarks.memory import peak_above_import
from benchmarks.pictures import psnr
from benchmarks.search import climb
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
from pnpd_torch.operators.field import tents

PICTURE = Path("build") / "corner-stars.png"
LAM, LONGEST = 4e-4, 40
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


def _deepinv(observed: Tensor, method: str, components: int | None) -> Solve:
    import deepinv

    psfs, side = lens().psfs.flatten(0, 1), len(observed)
    weights = torch.tensor(tents(np.linspace(0, side - 1, 9).tolist(), np.arange(side))).float()
    multipliers = torch.einsum("ay,bx->abyx", weights, weights).flatten(0, 1)
    if components is not None:
        basis = torch.linalg.svd(psfs.flatten(1), full_matrices=False).Vh[:components]
        multipliers = torch.tensordot(basis @ psfs.flatten(1).T, multipliers, 1)
        psfs = basis.unflatten(1, psfs.shape[1:])
    physics = deepinv.physics.SpaceVaryingBlur(
        psfs[None, None], multipliers[None, None], "circular", use_fft=True, max_iter=3
    )

    @torch.no_grad()
    def solve(iterations: int, lam: float, step: float) -> Tensor:
        model = getattr(deepinv.optim, method)(
            data_fidelity=deepinv.optim.L2(),
            prior=deepinv.optim.TVPrior(n_it_max=3),
            lambda_reg=lam,
            stepsize=step,
            max_iter=iterations,
            custom_init=lambda y, _: {"est": (y, y if method == "FISTA" else 0 * y)},
        )
        model.has_cost = model.fixed_point.iterator.has_cost = False
        return model(observed[None, None], physics)[0, 0]

    return solve


def _race(quick: bool) -> str:
    side, field = 32 if quick else 256, lens()
    sharp, observed = _photograph(pictures.camera()[::2, ::2], (side, side))

    def rre(image: Tensor) -> float:
        return float(((image - sharp).norm() / sharp.norm()).nan_to_num(torch.inf))

    goal = 1.01 * rre(NPDIT(5 if quick else 500, LAM, 0.1, inner_iterations=10)(observed, field))

    def tuned(solve: Solve, lam: float, other: float) -> tuple[int, float, float]:
        def settings(point: tuple[int, ...]) -> tuple[float, float]:
            return lam * 2 ** (point[0] / 2), other * 2 ** (point[1] / 2)

        @cache
        def score(point: tuple[int, ...]) -> tuple[int, float]:
            error = cache(lambda n: rre(solve(n, *settings(point))))
            low, high = 0, next((n for n in (3, 6, 12, 24) if error(n) <= goal), LONGEST)
            while high - low > 1 and error(high) <= goal:
                middle = (low + high) // 2
                low, high = (low, middle) if error(middle) <= goal else (middle, high)
            return -high, -error(high)

        point = (0, 0) if quick else climb(score, (0, 0))[0]
        return 1 if quick else -score(point)[0], *settings(point)

    entries: dict[str, tuple[Solve, float, float]] = {
        "PNPD": (lambda n, lam, nu: PNPD(n, lam, nu)(observed, field), 8 * LAM, 0.03),
        "deepinv `FISTA`, 8 components": (_deepinv(observed, "FISTA", 8), LAM, 1.0),
    }
    runs = {name: partial(entry[0], *tuned(*entry)) for name, entry in entries.items()}
    # Its conjugate gradients make each trial too slow for a search.
    admm = _deepinv(observed, "ADMM", 8)
    trials = [(n, LAM, step) for n in (2, 4, 8) for step in (15.0, 30.0, 60.0)][: 1 if quick else 9]
    reaching = next((each for each in trials if rre(admm(*each)) <= goal), trials[-1])
    runs["deepinv `ADMM`, 8 components"] = partial(admm, *reaching)
    exact = _deepinv(observed, "FISTA", None)
    runs["deepinv `FISTA`, exact"] = partial(exact, *runs["deepinv `FISTA`, 8 components"].args)
    seconds, rows = medians(runs, 1 if quick else 7), []
    for name, run in runs.items():
        error, ratio = rre(run()), seconds[name] / seconds["PNPD"]
        missed = " (never there)" * (error > goal)
        rows.append(
            [
                name,
                run.args[0],
                f"{error:.4f}{missed}",
                f"{1e3 * seconds[name]:.3g}",
                f"{ratio:.1f}",
            ]
        )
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
    shape = (6, 24, 24) if quick else (64, 96, 96)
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
        for prior in ("photons", "hessian"):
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
