"""Where to look: the part of a picture whose edges say most about its blur."""

import torch
from torch import Tensor
from torch.nn import functional

from pnpd_torch.blind import maps

_CELL = 8
_NEARLY_WHITE = 0.97


def promise(picture: Tensor) -> Tensor:
    """For each cell of (B, 1, H, W), the strength of its edges in four directions.

    Clipped light counts for nothing, and a few strong edges for less than many fair ones.
    """
    height, width = (side // _CELL * _CELL for side in picture.shape[2:])
    half = maps.shrunk(picture[..., :height, :width], 2)
    down, across = maps.slopes(half).split(1, dim=1)
    down[:, :, -1], across[..., -1] = 0, 0
    directions = torch.cat([down, across, 0.7 * (down + across), 0.7 * (down - across)], dim=1)
    lit = functional.max_pool2d(half, _CELL // 2) > _NEARLY_WHITE
    strength = maps.shrunk(directions.square(), _CELL // 2).sqrt()
    return strength.clamp(max=3 * float(strength.mean())) * (1 - 0.9 * lit)


def best_window(picture: Tensor, side: int) -> tuple[slice, slice]:
    """Of about side² pixels. Near the middle is better, as its blur is the picture's average."""
    height, width = picture.shape[2:]
    rows = min(height, max(side, side * side // width))
    columns = min(width, max(side, side * side // height))
    if rows * columns > 0.8 * height * width:
        return slice(None), slice(None)
    cells = [rows // _CELL, columns // _CELL]
    means = functional.avg_pool2d(promise(picture), (cells[0], 1), 1)
    score = functional.avg_pool2d(means, (1, cells[1]), 1)[0].amin(dim=0)
    down, across = (
        (torch.arange(count).to(score) - (count - 1) / 2) * _CELL / max(height, width)
        for count in score.shape
    )
    best = int((score * (1 - 2 * (down[:, None] ** 2 + across**2))).argmax())
    top, left = (_CELL * place for place in divmod(best, score.shape[1]))
    return slice(top, top + rows), slice(left, left + columns)
