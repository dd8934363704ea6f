"""How the PSF varies over a picture, from stamps of its points.

The stamps are their mean plus a few principal components, each of which has a smooth curve over the
picture as its factor. Points that the fit has not seen decide whether that is better than the mean.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from pnpd_torch.operators.nodes import tents
from pnpd_torch.psfs import stamps as stamping
from pnpd_torch.psfs.smoothing import Curve, smooth_curves
from pnpd_torch.psfs.spots import scatter

FEWEST_POINTS = 10
_COMPONENTS, _ROUNDS, _FOLDS = 14, 4, 5
_CORE = 1.5  # widths (FWHM), within which shapes are compared
_SIGNIFICANT = 3  # standard errors
_NODES = (1, 2, 3, 5, 7, 9, 13, 17)
# As shares of a PSF: a difference that is not worth a node, and one that no point is left out for.
_NEGLIGIBLE, _ALIKE = 0.015, 0.05


class Variation(NamedTuple):
    nodes: NDArray | None
    """(*grid, *stamp), or None if nothing shows that the PSF varies."""
    used: int
    """How many points it rests on."""
    misfit: float
    """The median for held-out points, with their noise, as a share of the PSF."""
    misfit_of_one: float


class _Model(NamedTuple):
    """On flattened stamps."""

    mean: NDArray
    components: NDArray
    curves: list[Curve]

    @classmethod
    def fit(cls, shapes: NDArray, places: NDArray, weights: NDArray, core: NDArray) -> "_Model":
        weights = weights / weights.mean()
        mean = np.average(shapes, axis=0, weights=weights).astype(shapes.dtype)
        rest, roots = shapes - mean, np.sqrt(weights)
        weighted = roots[:, None] * rest[:, core]
        values, vectors = np.linalg.eigh(weighted @ weighted.T)
        vectors = vectors[:, values > 1e-9 * values[-1]][:, ::-1][:, :_COMPONENTS]
        # The cores give the factors, and the wings follow them.
        components = (vectors.T * roots).astype(shapes.dtype) @ rest
        return cls(mean, components, smooth_curves(places, vectors / roots[:, None], weights))

    def _mixed(self, factors: list[NDArray], count: int) -> NDArray:
        table = np.reshape(factors, (-1, count)).T.astype(self.mean.dtype)
        return self.mean + table @ self.components

    def __call__(self, places: NDArray) -> NDArray:
        return self._mixed([curve(places) for curve in self.curves], len(places))

    def cut_to(self, pixels: NDArray) -> "_Model":
        return _Model(self.mean[pixels], self.components[:, pixels], self.curves)


def _misfits(shapes: NDArray, predicted: NDArray, core: NDArray, widths: NDArray) -> NDArray:
    """Between the smoothed cores, whatever their brightness."""
    box = ndimage.find_objects(core.astype(np.int8))[0]

    def direction(flat: NDArray) -> NDArray:
        cores = flat.reshape(-1, *core.shape)[:, *box]
        cores = ndimage.gaussian_filter(cores, [0, *(widths / 8)])[:, core[box]]
        return cores / np.linalg.norm(cores, axis=1, keepdims=True)

    return np.linalg.norm(direction(shapes) - direction(predicted), axis=1)


def _held_out(shapes: NDArray, places: NDArray, weights: NDArray, core: NDArray) -> list[NDArray]:
    """What a field and one PSF that were fitted without it predict for each point."""
    by_field, by_one = np.empty_like(shapes), np.empty_like(shapes)
    folds = np.argsort(np.lexsort(places.T)) % _FOLDS
    for fold in range(_FOLDS):
        out = folds == fold
        model = _Model.fit(shapes[~out], places[~out], weights[~out], core)
        by_field[out], by_one[out] = model(places[out]), model.mean
    return [by_field, by_one]


def _refitted(light: NDArray, predicted: NDArray, core: NDArray) -> tuple[NDArray, NDArray]:
    """Stamps of flux 1 with the prediction where they are unknown or hold another point; fluxes."""
    own = np.where(np.isnan(light), 0, predicted)[:, core]
    fluxes = np.nansum(light[:, core], axis=1) / own.sum(axis=1) * predicted.sum(axis=1)
    expected = predicted / predicted.sum(axis=1, keepdims=True)
    errors = light / fluxes[:, None] - expected
    noises = np.array([scatter(each[~np.isnan(each)]) for each in errors])
    is_foreign = ~core & (np.abs(errors) > 4 * noises[:, None] + 0.5 * np.abs(expected))
    return expected + np.where(is_foreign | np.isnan(errors), 0, errors), fluxes


def _grid(counts: list[int]) -> NDArray:
    axes = [np.linspace(0, 1, count) if count > 1 else [0.5] for count in counts]
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(counts))


def _node_counts(model: _Model, places: NDArray, tolerance: float) -> list[int]:
    """Along each axis, the fewest between which straight lines follow the model at the points."""
    exact, counts = model(places), []
    for axis, own in enumerate(places.T):
        for count in _NODES:
            nodes, mixed = _grid([count])[:, 0], np.zeros_like(exact)
            for node, shares in zip(nodes, tents(nodes.tolist(), own), strict=True):
                moved = np.where(np.arange(places.shape[1]) == axis, node, places)
                mixed[shares > 0] += shares[shares > 0, None] * model(moved)[shares > 0]
            errors = np.linalg.norm(mixed - exact, axis=1) / np.linalg.norm(exact, axis=1)
            if np.quantile(errors, 0.9) < tolerance or count**2 > len(places):
                break
        counts.append(count)
    return counts


def find_variation(
    stamps: NDArray, pixels: NDArray, shape: tuple[int, ...], widths: NDArray
) -> Variation:
    """From centred `stamps` without a background, and their `pixels` in a picture of `shape`."""
    places, light = pixels / (np.array(shape) - 1), stamps.reshape(len(stamps), -1)
    region = stamping.from_middle(stamps.shape[1:], widths) <= _CORE
    core, kept = region.ravel(), np.ones(len(light), bool)
    usual = np.nan_to_num(stamping.median(light / np.nansum(light[:, core], 1, keepdims=True)))
    predicted = np.broadcast_to(usual, light.shape)
    for n in range(_ROUNDS):
        # At first the wings of a wide point would pass for other points.
        near = stamping.from_middle(region.shape, widths).ravel() <= _CORE + (n == 0)
        shapes, fluxes = _refitted(light, predicted, near)
        kept &= fluxes > 0
        # The brightest points are no more exact than their centring is.
        weights = np.clip(fluxes, 0, np.quantile(fluxes[kept], 0.8))
        model = _Model.fit(shapes[kept], places[kept], weights[kept], core)
        predicted = model(places)
        if n < _ROUNDS - 1:
            misfits = _misfits(shapes, predicted, region, widths) * weights**0.25
            # A fit leans towards a point that has no neighbours, which hides its misfit.
            misfits[kept] /= np.sqrt(model.curves[0].freedom) if model.curves else 1
            kept = misfits <= np.maximum(_ALIKE * weights**0.25, 3 * np.median(misfits))

    shapes, places, weights = shapes[kept], places[kept], weights[kept]
    predictions = _held_out(shapes, places, weights, core)
    of_field, of_one = (_misfits(shapes, each, region, widths) for each in predictions)
    gains = (of_one - of_field) / (of_one + of_field + 1e-9)
    misfit, nodes = float(np.median(of_field)), None
    if gains.mean() * len(gains) ** 0.5 > _SIGNIFICANT * gains.std():
        counts = _node_counts(model.cut_to(core), places, max(_NEGLIGIBLE, misfit / 4))
        if max(counts) > 1:
            nodes = model(_grid(counts)).reshape(*counts, *region.shape)
    return Variation(nodes, len(shapes), misfit, float(np.median(of_one)))
