"""Two ways to improve a camera's poses: by the edges of the windows, and by their spectra.

The edges place the light exactly, but lose the faint parts of a path and say little in a texture.
The spectra find those parts, and leave a haze around them.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional

from pnpd_torch.blind.least_squares import Quadratic
from pnpd_torch.blind.local_spectra import TILE, Model, Spectra, deviations
from pnpd_torch.blind.poses import Poses, connected, nearby
from pnpd_torch.operators.filters import squared_modulus

# Of the least squares, whose Hessian has a diagonal of 1: the penalties on a change of the PSFs and
# on the weights' slope along the angle, and the coupling, relaxation and steps of ADMM.
_DAMPING, _SMOOTHNESS, _COUPLING, _RELAXATION, _STEPS = 0.02, 0.02, 0.3, 1.6, 15
# The ℓ¹ weight times half the blur's extent, and the share of the largest weight that halves it.
_SPARSITY, _HEAVY = 0.07, 0.05
# The descent on the spectra: its steps, their first length, its momentum, and how often the scenes'
# models follow.
_DESCENTS, _RATE, _MOMENTUM, _REFIT = 30, 0.05, 0.85, 4
# The share of the light that is spread out beforehand, since a weight of 0 cannot grow.
_SEED = 0.1
# What light far from the path costs, and the share of the path's level that halves that.
_COST_OF_HAZE, _NEAR_THE_PATH = 0.1, 0.3
# A cell's weight falls with its frequency plus this; and as `_FILL` in `spectrum.py`.
_LOW, _FILL, _HARMONICS = 0.05, 0.02, 4


def _by_frequency(spectra: Tensor) -> Tensor:
    """(count, ...) as (frequencies, count, 1)."""
    return spectra.flatten(1).T[..., None]


def _on_grid(columns: Tensor, grid: int) -> Tensor:
    return columns[..., 0].T.reshape(columns.shape[1], grid, -1)


def _mixing(poses: Poses, places: Tensor, grid: int) -> Tensor:
    """For each frequency, the matrix from the angles' spectra to the windows'."""
    return poses.transfers(places, grid).flatten(2).permute(2, 0, 1).contiguous()


def _weighted(quadratic: Quadratic, psfs: Tensor) -> tuple[Tensor, Tensor]:
    """The spectra of each window's Hessian and pull, times its share of the evidence.

    The sure edges are only a part of the scene, so least squares ask for more light than there is.
    The pull is scaled to ask for no more.
    """
    size, grid = psfs.shape[-1], (quadratic.eigenvalues.shape[2],) * 2
    curved = torch.fft.irfft2(quadratic.eigenvalues * torch.fft.rfft2(psfs, grid), grid)
    curved = curved[..., :size, :size]
    wanted, had = ((each * psfs).sum(dim=(2, 3), keepdim=True) for each in (quadratic.pull, curved))
    pull = (quadratic.pull + curved) / (1 + wanted / (had + 1e-6)).clamp(0.7, 3) - curved
    shares = quadratic.evidence / quadratic.evidence.sum()
    return shares * (quadratic.eigenvalues + _DAMPING), torch.fft.rfft2(shares * pull, grid)


def by_edges(poses: Poses, places: Tensor, psfs: Tensor, quadratic: Quadratic) -> Poses:
    """The sparse weights, nowhere negative, that minimise the sum of the windows' quadratics.

    That sum couples only the angles of one frequency, so each step of ADMM is exact.
    """
    size, grid = psfs.shape[-1], (quadratic.eigenvalues.shape[2],) * 2

    curvature, pulls = _weighted(quadratic, psfs)
    targets = curvature * torch.fft.rfft2(psfs, grid) + pulls
    mixing = _mixing(poses, places, grid[0])
    identity = torch.eye(len(poses.turns)).to(psfs)
    slope = identity.diff(dim=0)
    hessian = mixing.mH @ (_by_frequency(curvature) * mixing)
    inverse = torch.linalg.inv(hessian + _SMOOTHNESS * slope.T @ slope + _COUPLING * identity)
    pull = mixing.mH @ _by_frequency(targets)

    near = nearby(poses.weights) + 0.2 * poses.weights
    penalty = _SPARSITY / poses.turns.max() / (1 + near / (_HEAVY * near.max()))
    padding = [0, grid[0] - size] * 2
    threshold = functional.pad(penalty / _COUPLING, padding, value=math.inf)
    kept = point = functional.pad(poses.weights, padding)
    for _ in range(_STEPS):
        spectra = inverse @ (pull + _COUPLING * _by_frequency(torch.fft.rfft2(2 * kept - point)))
        free = torch.fft.irfft2(_on_grid(spectra, grid[0]), grid)
        point = point + _RELAXATION * (free - kept)
        kept = (point - threshold).relu()
    return poses._replace(weights=connected(kept[:, :size, :size])) if kept.sum() > 0 else poses


def _lag_window(like: Tensor) -> Tensor:
    """By how much a tile's window weakens each lag of a PSF's autocorrelation."""
    window = torch.hann_window(TILE + 2, False).to(like)[1:-1]
    overlap = torch.fft.irfft(squared_modulus(torch.fft.rfft(window, 2 * TILE)))
    overlap = torch.cat([overlap[: TILE // 2], overlap[-TILE // 2 :]]) / overlap[0]
    short = overlap.clamp(min=0.6) ** 32
    return overlap.outer(overlap).lerp(short.outer(short), _FILL)


def by_spectra(poses: Poses, spectra: Spectra) -> Poses:
    """Descend on Whittle's misfit of all windows. The weights are squares, and so stay positive."""
    size, grid = poses.weights.shape[-1], (TILE, TILE)
    mixing, lags = _mixing(poses, spectra.places, TILE), _lag_window(poses.weights)
    rows, columns = (spectra.frequencies * TILE).round().long().T
    heed = 1 / (spectra.frequencies.norm(dim=1) + _LOW)
    heed *= TILE**2 / heed.sum() / len(spectra.places)

    def windowed(power: Tensor) -> Tensor:
        return torch.fft.rfft2(torch.fft.irfft2(power, grid) * lags).real

    near = nearby(poses.weights)
    seed = nearby(nearby(nearby(near))) + 0.2 / near.numel()
    roots = (poses.weights.lerp(near, 0.3) + _SEED * seed).sqrt()
    model, velocity = Model(spectra, _HARMONICS), torch.zeros_like(roots)
    for step in range(_DESCENTS):
        roots = roots / roots.norm()
        weights = roots.square()
        transfers = _on_grid(mixing @ _by_frequency(torch.fft.rfft2(weights, grid)), TILE)
        gains = windowed(squared_modulus(transfers))[:, rows, columns].clamp(min=1e-6)
        if step % _REFIT == 0:
            for _ in range(1 if step else 6):
                model.improve(gains.log())
            near = nearby(weights)
            cost = _COST_OF_HAZE / (1 + near / (_NEAR_THE_PATH * near.square().sum()))
        errors, share = model.errors(gains.log())
        pull = torch.zeros_like(transfers.real)
        pull[:, rows, columns] = heed * deviations(errors) * share / gains
        pulls = _on_grid(mixing.mH @ _by_frequency(windowed(pull) * transfers), TILE)
        gradient = (
            cost * min(3 * step / _DESCENTS, 1) - torch.fft.irfft2(pulls, grid)[:, :size, :size]
        )
        gradient = roots * (gradient - (gradient * weights).sum())
        velocity = _MOMENTUM * velocity + gradient / (gradient.norm() + 1e-20)
        roots = roots - _RATE * (1 - 0.7 * step / _DESCENTS) * velocity
    return poses._replace(weights=connected(roots.square()))
