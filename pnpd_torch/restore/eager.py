"""Scheduling the work on an array that is at hand: picture by picture, and block by block."""

import itertools
from collections.abc import Sequence

import numpy as np

from pnpd_torch.restore import arrays
from pnpd_torch.restore.choice import Choice
from pnpd_torch.restore.progress import Progress
from pnpd_torch.restore.source import Source, count_unusable, refuse_unusable
from pnpd_torch.restore.tally import Tally
from pnpd_torch.restore.tiles import Window, whole, within
from pnpd_torch.restore.work import Target, Work

# Forecasts for the progress, until the methods are chosen.
_ESTIMATING_STEPS, _TILE_STEPS = 80, 20


def choose_now(work: Work, source: Source, uncropped: Source, progress: Progress) -> list[Choice]:
    """For each picture of the stack. The blur may be sought outside of what is restored."""
    indices = list(np.ndindex(work.layout.stack))
    blocks = list(itertools.product(*work.blocks(whole(work.layout.spatial))))
    if arrays.is_float(source.pixels):
        # A bad value in the last block must not wait for all the others to be restored.
        parts = (source[*index, :, *block] for index in indices for block in blocks)
        counts = np.sum([count_unusable(part.read_unchecked()[0]) for part in parts], axis=0)
        refuse_unusable(*counts.tolist())

    # One picture with its PSF is measured in an instant, and so are many for a given λ.
    is_quick = len(indices) == 1 or work.request.keeps_units
    steps = _ESTIMATING_STEPS if work.fields else int(not is_quick)
    progress.expect((steps + _TILE_STEPS * len(blocks)) * len(indices))
    choices, shared, dimensions = [], None, len(work.layout.spatial)
    for index in indices:
        picture = source[index]
        samples = (
            []
            if shared
            else (source if work.request.series else picture).parts(work.samples, dimensions)
        )
        fields = uncropped[index].parts(work.fields, dimensions) if work.fields else []
        with progress.part(steps) as tick:
            choice = shared or work.choose(samples, fields, tick)
            shared = choice if work.is_measured_once else None
            if grid := work.frame_samples:
                choice = work.choose_for_frame(choice, picture.parts(grid, dimensions))
        choices.append(choice)
    return choices


def restore_now(
    work: Work,
    source: Source,
    choices: Sequence[Choice],
    region: Window,
    target: Target,
    progress: Progress,
) -> list[Tally]:
    """Restore a region of each picture of `source`."""
    blocks, held = list(itertools.product(*work.blocks(region))), whole(work.layout.spatial)
    progress.expect(sum(c.method.steps * len(work.tiles(c, b)) for c in choices for b in blocks))
    stack = target.image.shape[: -len(region) - 1]
    tallies = []
    for index, choice in zip(np.ndindex(stack), choices, strict=True):
        parts = [(block, target.part(*index, ..., *within(block, region))) for block in blocks]
        counts = (work.restore(choice, source[index], held, *part, progress) for part in parts)
        tallies.append(Tally.total(counts))
    return tallies
