"""Tuning a rival with the true picture at hand."""

import itertools
from collections.abc import Callable
from functools import cache
from typing import Any

from benchmarks.progress import shown

Point = tuple[int, ...]


def climb(score: Callable[[Point], Any], start: Point) -> tuple[Point, Any]:
    """Walk over a grid to a point that scores no less than any of its neighbours."""
    score, point, best = cache(score), None, start
    while best != point:
        point = best
        near = list(itertools.product(*[(i, i - 1, i + 1) for i in point]))
        best = max(shown(near, f"tuning at {point}, neighbour"), key=score)
    return best, score(best)
