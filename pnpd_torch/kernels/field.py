"""A field of PSFs on real 2D pictures: `planar`'s filter for each block, within the cache.

The corners of a block that lie above each other share their transform downwards, so a block takes
twice the transforms of one PSF. Blocks' windows overlap. So that no two workers add to one pixel,
each row of blocks fills a strip of its own, and a second phase sums the strips.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from pnpd_torch.batches import Scalar
from pnpd_torch.kernels import fourier, transposition
from pnpd_torch.kernels.compilation import Kernel, routine
from pnpd_torch.kernels.lanes import Complex, Index, Memory, native
from pnpd_torch.kernels.layout import plans_for
from pnpd_torch.kernels.memory import array, array_dtype, lines, scratch, table
from pnpd_torch.kernels.planar import Planar, cornered
from pnpd_torch.kernels.threads import count_workers

Axis = tuple[NDArray, NDArray, NDArray]
"""For each block: its window's pixels, its corners' nodes, and their weights."""


@native
def _take_row(columns: Memory, row: Index, image: Memory, offset: Index) -> None:
    columns[row] = Complex(image.load(offset), image.load(offset + image.lanes))


@native
def _put_row(columns: Memory, row: Index, image: Memory, offset: Index) -> None:
    image.store(offset, columns[row].re)
    image.store(offset + image.lanes, columns[row].im)


@native
def _part_spectra(columns: Memory, places: Memory, band: Memory, left: Index) -> None:
    transposition.part_spectra(columns, places, band + left * (2 * band.lanes))


@native
def _join_spectra(columns: Memory, places: Memory, band: Memory, left: Index) -> None:
    transposition.join_spectra(columns, places, band + left * (2 * band.lanes))


@native
def _weigh(target: Memory, source: Memory, weights: Memory, x: Index) -> None:
    target[x] = source[x] * weights.repeated(x)


@native
def _add_weighted(target: Memory, source: Memory, weights: Memory, x: Index) -> None:
    target[x] = target[x] + source[x] * weights.repeated(x)


@native
def _add_blurred(target: Memory, source: Memory, transfer: Memory, x: Index) -> None:
    target[x] = target[x] + source[x] * transfer[x]


@native
def _correct(target: Memory, source: Memory, transfer: Memory, numbers: Memory, x: Index) -> None:
    h, (factor, constant, linear) = transfer[x], map(numbers.repeated, range(3))
    target[x] = h.conj() * source[x] * (factor / (constant + linear * (h.re * h.re + h.im * h.im)))


@routine
def _clear(values: Any, start: int) -> None:
    for n in range(np.uintp(start), np.uintp(len(values))):
        values[n] = 0


@routine
def _add_times(target: Any, source: Any, factor: float, count: int) -> None:
    for n in range(count):
        target[n] += factor * source[n]


@routine
def _down(spectrum: Any, patch: Any, rows: int, width: int, columns: Any, plans: Any) -> None:
    """Transform the first `width` columns of a patch, which is taken as zero past `rows`."""
    down, roots, _, _, places = plans
    wide = places.shape[1]
    for left in range(0, width, wide):
        for row in range(rows):
            _take_row((columns, row, patch, row * patch.shape[1] + left))
        _clear(columns, rows * wide)
        fourier.forward(columns, down, roots)
        for k in range(len(places)):
            _part_spectra((columns, places[k], spectrum[k], left))


@routine
def _up(patch: Any, spectrum: Any, rows: int, width: int, columns: Any, plans: Any) -> None:
    down, roots, _, _, places = plans
    for left in range(0, width, places.shape[1]):
        for k in range(len(places)):
            _join_spectra((columns, places[k], spectrum[k], left))
        fourier.inverse(columns, down, roots)
        for row in range(rows):
            _put_row((columns, row, patch, row * patch.shape[1] + left))


@routine
def _spread(strip: Any, image: Any, transfers: Any, i: int, j: int, cuts: Any, own: Any) -> None:
    """Add Σ Hₖ(wₖu) of one block to its strip."""
    rows, row_nodes, row_weights, heights, runs, nodes, weights, widths = cuts
    patch, spectra, band, columns, numbers, plans = own
    height, width, left, total = heights[i], widths[j], runs[j, 0, 1], spectra[2]
    length, wide = len(plans[3]) // 2, plans[4].shape[1]
    for a in range(row_nodes.shape[1]):
        for row in range(height):
            _clear(patch[row], 0)
            factor = numbers[0] * row_weights[i, a, row]
            _add_times(patch[row], image[rows[i, row], left:], factor, width)
        _down(spectra[a], patch, height, width, columns, plans)
    for k in range(len(total)):
        _clear(total[k], 0)
        for a in range(row_nodes.shape[1]):
            for c in range(nodes.shape[1]):
                source, tent = spectra[a, k], weights[j, c]
                for x in range(width):
                    _weigh((band, source, tent, x))
                _clear(band, width * wide)
                fourier.forward(band, plans[2], plans[3])
                target, transfer = total[k], transfers[row_nodes[i, a], nodes[j, c], k]
                for x in range(length):
                    _add_blurred((target, band, transfer, x))
        fourier.inverse(total[k], plans[2], plans[3])
    _up(patch, total, len(patch), length, columns, plans)
    for row in range(len(patch)):
        for n in range(runs.shape[1]):
            source = patch[row, runs[j, n, 0] :]
            _add_times(strip[row, runs[j, n, 1] :], source, numbers[2], runs[j, n, 2])


@routine
def _gather(out: Any, data: Any, transfers: Any, i: int, j: int, cuts: Any, own: Any) -> None:
    """Add Σ wₖ·Pₖ⁻¹Hₖᵀr on one block to `out`."""
    rows, row_nodes, row_weights, heights, runs, nodes, weights, widths = cuts
    patch, spectra, band, columns, numbers, plans = own
    height, width, left, whole = heights[i], widths[j], runs[j, 0, 1], spectra[2]
    length = len(plans[3]) // 2
    for row in range(len(patch)):
        for n in range(runs.shape[1]):
            target, source = patch[row, runs[j, n, 0] :], data[rows[i, row], runs[j, n, 1] :]
            for x in range(runs[j, n, 2]):
                target[x] = source[x]
        _clear(patch[row], length)
    _down(whole, patch, len(patch), length, columns, plans)
    for k in range(len(whole)):
        spectrum = whole[k]
        fourier.forward(spectrum, plans[2], plans[3])
        for a in range(row_nodes.shape[1]):
            target = spectra[a, k]
            _clear(target, 0)
            for c in range(nodes.shape[1]):
                transfer, tent = transfers[row_nodes[i, a], nodes[j, c], k], weights[j, c]
                for x in range(length):
                    _correct((band, spectrum, transfer, numbers, x))
                fourier.inverse(band, plans[2], plans[3])
                for x in range(width):
                    _add_weighted((target, band, tent, x))
    for a in range(row_nodes.shape[1]):
        _up(patch, spectra[a], height, width, columns, plans)
        for row in range(height):
            _add_times(out[rows[i, row], left:], patch[row], row_weights[i, a, row], width)


@Kernel
def _blocks(turn: int, workers: int, arguments: Any) -> None:
    out, image, strips, transfers, numbers, is_forward, sources = arguments[0][:7]
    cuts, plans, patches, spectra, bands, columns = arguments[0][7:]
    (phase, worker), (batch, channels, height, _) = divmod(turn, workers), image.shape
    pieces = height if phase else len(cuts[0])
    tasks = batch * channels * pieces
    for task in range(tasks * worker // workers, tasks * (worker + 1) // workers):
        plane, i = divmod(task, pieces)
        n, channel = divmod(plane, channels)
        if phase:
            _clear(out[n, channel, i], 0)
            for block, row in sources[i]:
                if block >= 0:
                    summand = strips[plane, block, row]
                    _add_times(out[n, channel, i], summand, numbers[n, 2], len(summand))
            continue
        h = transfers[min(n, len(transfers) - 1), min(channel, transfers.shape[1] - 1)]
        own = patches[worker], spectra[worker], bands[worker], columns[worker], numbers[n], plans
        if is_forward:
            for row in range(strips.shape[2]):
                _clear(strips[plane, i, row], 0)
            for j in range(len(cuts[4])):
                _spread(strips[plane, i], image[n, channel], h, i, j, cuts, own)
        else:
            for row in range(cuts[3][i]):
                _clear(out[n, channel, cuts[0][i, row]], 0)
            for j in range(len(cuts[4])):
                _gather(out[n, channel], image[n, channel], h, i, j, cuts, own)


def _padded(lists: Sequence[Sequence[tuple[int, ...]]], filler: tuple[int, ...]) -> NDArray:
    most = max(map(len, lists))
    return np.array([[*each, *[filler] * (most - len(each))] for each in lists], np.intp)


def _runs(pixels: NDArray) -> list[tuple[int, ...]]:
    """Each stretch of neighbouring pixels in a window, as (its place, its pixel, its length)."""
    starts = np.flatnonzero(np.diff(pixels, prepend=-2) != 1)
    lengths = np.diff(starts, append=len(pixels))
    return [tuple(run) for run in np.column_stack([starts, pixels[starts], lengths]).tolist()]


class FieldKernel:
    """For (1|B, 1|C, rows, columns, h, w) PSFs on images of `shape`, with two corners an axis."""

    def __init__(self, psfs: Tensor, shape: Sequence[int], down: Axis, across: Axis) -> None:
        dtype, window = array_dtype(psfs.dtype), (down[0].shape[1], across[0].shape[1])
        self._workers = workers = count_workers(math.prod(shape))
        plans, self._scale = plans_for(*window, dtype), 1 / math.prod(window)
        bands, wide = plans[-1].shape
        # A block's columns are transformed first, so its spectrum is `planar`'s of its transpose.
        turned = psfs.flatten(1, 3).mT
        planar = Planar(turned[:1, :1], (1, 1, *window[::-1]))
        spectra = planar.spectrum(psfs.new_tensor(cornered(array(turned), window[::-1])))
        self._transfers = spectra.reshape(*psfs.shape[:4], bands, -1)

        def cut(pixels: NDArray, nodes: NDArray, weights: NDArray) -> tuple[NDArray, ...]:
            sizes = np.count_nonzero(weights.sum(axis=1), axis=1)
            return pixels, nodes.astype(np.intp), weights.astype(dtype), sizes.astype(np.intp)

        sources: list[list[tuple[int, ...]]] = [[] for _ in range(shape[2])]
        for block, pixels in enumerate(down[0].tolist()):
            for row, pixel in enumerate(pixels):
                sources[pixel].append((block, row))
        runs = _padded([_runs(each) for each in across[0]], (0, 0, 0))
        width = -(-window[1] // wide) * wide
        self._constants = (
            _padded(sources, (-1, 0)),
            (*cut(*down), *cut(runs, *across[1:])),
            plans,
            scratch((workers, window[0], width), dtype),
            scratch((workers, 3, bands, width * wide), dtype),
            scratch((workers, window[1] * wide), dtype),
            scratch((workers, (window[0] + 1) * wide), dtype),
        )
        self._strips = lines((shape[0] * shape[1], *down[0].shape, shape[3]), dtype)
        self._numbers = np.empty((shape[0], 3), dtype)

    def _run(self, image: Tensor, is_forward: bool, *numbers: Scalar) -> Tensor:
        table(numbers, self._numbers.T)
        out = image.new_empty(image.shape)
        arrays = out.numpy(), array(image), self._strips, self._transfers, self._numbers
        _blocks(self._workers, *arrays, int(is_forward), *self._constants, phases=1 + is_forward)
        return out

    def forward(self, image: Tensor) -> Tensor:
        """Σ Hₖ(wₖu)."""
        return self._run(image, True, self._scale, 1.0, 1.0)

    def backward(self, data: Tensor, factor: Scalar, c0: Scalar, c1: Scalar) -> Tensor:
        """The factor times Σ wₖ·Pₖ⁻¹Hₖᵀr, where Pₖ is c₀ + c₁|Ĥₖ|²."""
        return self._run(data, False, factor * self._scale, c0, c1)
