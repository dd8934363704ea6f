"""Training steps shared among processes, which write to the same weights without waiting.

This is Hogwild (Niu and others, 2011). A batch is too small for torch's threads to share well, and
batches differ too much in cost for the processes to keep step. Such a run cannot be repeated to the
last bit.
"""

import multiprocessing
import os
from collections.abc import Callable, Iterator

import torch
from torch import nn


def shared_steps(
    model: nn.Module, learn: Callable[[int], None], steps: range, workers: int
) -> Iterator[int]:
    """Call `learn` once for each step, and yield those that this process took."""
    if workers == 1:
        for step in steps:
            learn(step)
            yield step
        return
    # A fork shares the gigabytes of examples.
    context, threads = multiprocessing.get_context("fork"), torch.get_num_threads()
    taken, leader = context.Value("q", 0), os.getpid()

    def own_steps() -> Iterator[int]:
        while leader in (os.getpid(), os.getppid()):
            with taken.get_lock():
                turn = taken.value
                taken.value += 1
            if turn >= len(steps):
                return
            learn(steps[turn])
            yield steps[turn]

    model.share_memory()
    torch.set_num_threads(1)
    others = [context.Process(target=list, args=[own_steps()]) for _ in range(workers - 1)]
    try:
        for each in others:
            each.start()
        yield from own_steps()
        for each in others:
            each.join()
    finally:
        for each in filter(lambda each: each.is_alive(), others):
            each.terminate()
        torch.set_num_threads(threads)
    if any(each.exitcode for each in others):
        raise RuntimeError("a worker failed, as printed above; run again to go on")
