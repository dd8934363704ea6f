"""Laying a network out as the arrays that its kernel takes."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional

from pnpd_torch.kernels import network
from pnpd_torch.kernels.memory import array, lines, scratch, whole_lines
from pnpd_torch.kernels.network_layers import Layer
from pnpd_torch.kernels.threads import count_workers
from pnpd_torch.kernels.winograd import LANES, POINTS, WEIGHTS_AT_POINTS

_FLOAT = np.dtype(np.float32)
# Of a band. With fewer the weights are fetched too often; more leave the cache.
_PIXELS = 8192
# With fewer, a worker would mostly compute the rows above its own.
_LEAST_ROWS = 24


def new_maps(batch: int, height: int, width: int, channels: int) -> NDArray:
    # NumPy asks for huge pages. To touch torch's fresh memory takes as long as a layer.
    return lines((batch, height, width, whole_lines(channels)), _FLOAT)


def _taps(layer: Layer) -> Tensor:
    """(rows, columns, vector of outputs, input, lane), with both filled up to whole vectors."""
    weight = layer.weight.detach().unflatten(0, (-1, layer.spread**2)).transpose(0, 1)
    outputs, inputs = (-size % LANES for size in weight.shape[1:3])
    if outputs or inputs:
        weight = functional.pad(weight, [0, 0, 0, 0, 0, inputs, 0, outputs])
    return weight.reshape(-1, LANES, *weight.shape[2:]).permute(3, 4, 0, 2, 1)


def _weights(layers: Sequence[Layer]) -> tuple[NDArray, NDArray]:
    """Those of all layers in one array, and where each starts."""
    all_taps = [_taps(layer) for layer in layers]
    sizes = [
        taps[0, 0].numel() * (POINTS if len(taps) == 3 else len(taps) ** 2) for taps in all_taps
    ]
    weights = lines([sum(sizes)], _FLOAT)
    for taps, own in zip(all_taps, torch.from_numpy(weights).split(sizes), strict=True):
        if len(taps) == 3:
            points = torch.from_numpy(WEIGHTS_AT_POINTS)
            torch.mm(points, taps.reshape(9, -1), out=own.view(POINTS, -1))
        else:
            cells = taps.permute(2, 0, 1, 3, 4)
            own.view(cells.shape).copy_(cells)
    return weights, np.cumsum([0, *sizes[:-1]])


def _vectors(layers: Sequence[Layer], batch: int) -> NDArray:
    vectors = np.zeros((batch, len(layers), 3, network.MOST_CHANNELS), _FLOAT)
    vectors[:, :, network.GATE] = 1
    for n, layer in enumerate(layers):
        vectors[:, n, network.FLOOR] = 0 if layer.rectify else -np.inf
        for row, given in ((network.BIAS, layer.bias), (network.GATE, layer.gate)):
            if given is not None:
                vectors[:, n, row, : given.shape[1]] = array(given)
    return vectors


def _table(
    layers: Sequence[Layer], starts: NDArray, names: list[str], size: Sequence[int]
) -> NDArray:
    """Each layer follows the one before. `size` is that of the finest grid."""
    scale, lag, rows = 1, 0, []
    for layer in layers:
        outputs, inputs, side, _ = layer.weight.shape
        reach, gather = (1, 1) if side == 3 else (0, side)
        scale, lag = scale * gather, -(-lag // gather) + reach
        skip = network.NO_MAP if layer.skip is None else names.index(layer.skip)
        maps = names.index(layer.source), names.index(layer.target), skip
        channels = whole_lines(inputs), whole_lines(outputs // layer.spread**2)
        grid = scale, size[0] // scale, size[1] // scale, lag
        rows.append((*maps, *channels, reach, gather, layer.spread, *grid))
        scale, lag = scale // layer.spread, lag * layer.spread
    leads: list[int] = []
    needed = lag  # how far above a worker's first row the next layer reads
    for *_, reach, gather, spread, _, _, _, lag in reversed(rows):
        lead = -(-needed // spread) - lag
        leads.insert(0, lead + -lead % 4 * reach)
        needed = (leads[0] + lag + reach) * gather
    whole = [(*row, lead, start) for row, lead, start in zip(rows, leads, starts, strict=True)]
    table = np.array(whole, network.LAYER)
    cells = table["inputs"] * table["gather"] ** 2, table["outputs"] * table["spread"] ** 2
    if np.max(cells) > network.MOST_CHANNELS:  # the kernel checks no bound
        raise ValueError(f"a layer may have at most {network.MOST_CHANNELS} channels in a cell")
    return table


def _layouts(table: NDArray, band: int) -> tuple[NDArray, NDArray]:
    """For each map, how many rows are in use at once, and the length of one."""
    lags: dict[int, list[int]] = defaultdict(list)
    rows, lengths = np.ones((2, network.MAPS), int)
    for source, target, skip, *layer in table.tolist():
        inputs, outputs, reach, gather, spread, scale, _, width, lag, *_ = layer
        uses = [(source, gather, inputs, lag + reach)]
        uses += [(each, spread, outputs, lag) for each in {target, skip} - {network.NO_MAP}]
        for number, cell, channels, behind in uses:
            lags[number].append(behind * cell)
            rows[number] = band * cell // scale + max(lags[number]) - min(lags[number])
            lengths[number] = width * cell * channels
    return rows, lengths


def _cuts(rows: int, lead: int, workers: int) -> NDArray:
    """All workers but the first also compute rows above their own, on average half the `lead`."""
    shares = np.linspace(0, rows - lead / 2, workers + 1)[1:-1] + lead / 2
    return np.array([0, *(8 * np.round(shares / 8)), rows + -rows % 8], np.int64)


def run(layers: Sequence[Layer], maps: Mapping[str, NDArray]) -> None:
    """`maps` are like `new_maps`, and only the last 3 × 3 layer or a later one writes to any.

    Those that are not given exist only as rings. The first layer's source has the finest grid, and
    the coarsest has half its even sides.
    """
    batch, height, width, _ = maps[layers[0].source].shape
    names = list(dict.fromkeys([*maps, *(layer.target for layer in layers)]))
    weights, starts = _weights(layers)
    table = _table(layers, starts, names, (height, width))
    workers = max(min(count_workers(4 * height * width), height // _LEAST_ROWS), 1)
    cuts = _cuts(height + table[-1]["lag"], table[0]["lead"], workers)
    band = 8 * max(round(_PIXELS / (8 * width)), 1)

    rows, lengths = _layouts(table, band)
    is_ring = np.arange(network.MAPS) >= len(maps)
    rows = np.where(is_ring, rows.clip(max=height), height)
    sizes = rows * lengths * is_ring
    rings = [lines([workers * size], _FLOAT) for size in sizes[is_ring]]
    places = np.zeros((workers, network.MAPS + 1, max(height, 6)), np.int64)
    places[:, :-1, :height] = np.arange(height) % rows[:, None] * lengths[:, None]
    places[:, :-1] += np.outer(range(workers), sizes)[..., None]
    places[:, -1, :6] = network.PATCH_PITCH * np.arange(6)
    # The last group of a batch is rounded up, and stray denormals there would slow it down.
    work = scratch((workers, network.SCRATCH), _FLOAT)
    for picture, vectors in enumerate(_vectors(layers, batch)):
        flat = *(each[picture].reshape(-1) for each in maps.values()), *rings
        network.run(workers, weights, flat, places, table, vectors, cuts, band, work)
