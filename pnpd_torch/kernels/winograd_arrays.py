"""Laying tensors out as the arrays that Winograd's kernels take. Maps are (B, C, H, W)."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional

from pnpd_torch.kernels import winograd
from pnpd_torch.kernels.memory import array, lines, whole_lines
from pnpd_torch.kernels.threads import count_workers

_FLOAT = np.dtype(np.float32)


def channels_last(maps: Tensor) -> NDArray:
    """Filled up to whole vectors."""
    last, spare = maps.detach().movedim(1, -1), -maps.shape[1] % winograd.LANES
    return array(functional.pad(last, [0, spare]) if spare else last)


def _flat(maps: Tensor) -> NDArray:
    return channels_last(maps).reshape(-1)


def _layout(maps: Tensor, outputs: int) -> tuple[int, tuple[int, ...], NDArray]:
    """The workers, the maps' shape in memory, and the workers' scratch."""
    (batch, channels, height, width), workers = maps.shape, count_workers(maps.numel() // 8)
    inputs = whole_lines(channels)
    scratch = lines((workers, 3, winograd.BATCH * winograd.POINTS * max(inputs, outputs)), _FLOAT)
    # The last batch of tiles is rounded up, and stray denormals there would slow it down.
    scratch[:, 1] = 0
    return workers, (batch, height, width, inputs), scratch


def convolve(
    maps: Tensor, weight: Tensor, bias: Tensor | None, rectify: bool, skip: Tensor | None
) -> Tensor:
    """With zeros beyond the border. `bias` is (1|B, outputs)."""
    wanted, outputs = len(weight), whole_lines(len(weight))
    workers, shape, scratch = _layout(maps, outputs)
    taps = weight.new_zeros(3, 3, shape[3], outputs)
    taps[:, :, : weight.shape[1], :wanted] = weight.detach().permute(2, 3, 1, 0)
    weights = torch.from_numpy(winograd.WEIGHTS_AT_POINTS) @ taps.view(9, -1)
    biases = np.zeros((shape[0], outputs), _FLOAT)
    if bias is not None:
        biases[:, :wanted] = array(bias)
    # NumPy asks for huge pages. To touch torch's fresh memory takes as long as the convolution.
    result = lines((*shape[:3], outputs), _FLOAT)
    added = np.empty(0, _FLOAT) if skip is None else _flat(skip)
    arrays = (each.reshape(-1) for each in (array(weights), biases, added, result))
    winograd.convolve(workers, _flat(maps), *arrays, shape, outputs, int(rectify), scratch)
    return torch.from_numpy(result[..., :wanted].transpose(0, 3, 1, 2))


def weight_gradient(maps: Tensor, grad: Tensor) -> Tensor:
    outputs = whole_lines(grad.shape[1])
    workers, shape, scratch = _layout(maps, outputs)
    totals = maps.new_zeros(workers, winograd.POINTS * shape[3] * outputs)
    winograd.correlate(workers, _flat(maps), _flat(grad), array(totals), shape, outputs, scratch)
    total = totals[0] if workers == 1 else totals.sum(dim=0)
    taps = torch.from_numpy(winograd.WEIGHTS_AT_POINTS).T @ total.view(winograd.POINTS, -1)
    return taps.view(3, 3, -1, outputs).permute(3, 2, 0, 1)[: grad.shape[1], : maps.shape[1]]
