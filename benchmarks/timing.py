"""Timing rivals in turn, and laying the figures out."""

import statistics
import time
from collections.abc import Callable, Iterable, Mapping, Sequence

from benchmarks.progress import shown

_SHORT, _WAKING = 0.05, 0.25


def _seconds(run: Callable[[], object]) -> float:
    began = time.perf_counter()
    run()
    return time.perf_counter() - began


def medians(runs: Mapping[str, Callable[[], object]], repeats: int) -> dict[str, float]:
    """The median seconds of each run. They take turns, so a busy spell slows them all alike.

    A short run is done twice in its turn, and the second counts: the first finds the processor's
    caches full of its rival. After a long run it is repeated for longer: a core that was left idle
    can take that long to come back on a shared host.
    """
    times: dict[str, list[float]] = {name: [] for name in runs}
    last = 0.0
    for turn in range(1 + repeats):
        for name, run in shown(runs.items(), f"timing, round {turn + 1} of {1 + repeats}, rival"):
            awake = time.perf_counter() + _WAKING * (last > _SHORT and repeats > 5)
            last = _seconds(run)
            while last < _SHORT and time.perf_counter() < awake:
                run()
            last = _seconds(run) if last < _SHORT else last
            times[name].append(last)
    return {name: statistics.median(spans[1:]) for name, spans in times.items()}


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
