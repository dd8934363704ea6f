"""A volume's warm-up: Richardson–Lucy steps with inertia, which are shorter where it is faint.

A blur passes little fine detail, so the steps may fit counts that are binned 2 × 2, with FFTs of a
quarter of the size. The roots stay at full size: it is the floor under each voxel that makes a
point sharp, and a point cannot be smaller than its grid.
"""

from torch import Tensor

from pnpd_torch.fused import photons as fused
from pnpd_torch.operators.frame import centred_window
from pnpd_torch.priors.photons.binning import binned, doubled, halved, psf_for_halved, softened
from pnpd_torch.priors.photons.roots import LEAST_FACTOR, Counts, RootBlur, frame_of, root_blur
from pnpd_torch.solvers.driver import Tick

# At this height of the roots above the floor, it takes half a step.
_FAINT = 10.0
# The inertia also follows the last step itself, as in Kim and Fessler's optimised gradient method.
# At 1 it would be Nesterov's, and at 2 theirs.
_BOOST = 1.6
# Narrower planes have too few bins to tell a scene from its margin.
_LEAST_SIDE = 8


class Steps:
    """The roots, and the `light` that the counts are to be compared with, which may be `halved`."""

    def __init__(self, roots: Tensor, light: Tensor, floor: Tensor) -> None:
        self.roots = self._ahead = roots
        self.light, self._floor = light, floor

    def take(self, ascent: Tensor, rates: Tensor, inertia: float) -> None:
        growth, has_bins = ascent * rates, self.light.shape[3:] != self.roots.shape[3:]
        factors = ((doubled(growth) if has_bins else growth) + 1).clamp(min=LEAST_FACTOR)
        behind = self._ahead.lerp(self.roots, 1 / _BOOST).maximum(self._floor)
        self.roots = self._ahead * factors.sqrt()
        self._ahead = self.roots.lerp(behind, -inertia).maximum(self._floor)
        self.light = halved(self._ahead.square()) if has_bins else self._ahead.square()

    def finished(self) -> Tensor:
        return self.roots.maximum(self._floor)


def _run(
    data: RootBlur, roots: Tensor, seen: Tensor, count: int, tick: Tick, faint_at: float
) -> Tensor:
    """From `roots` that are the term's start, or have it for their bins. It may overwrite them."""
    heights = (data.start - data.floor).square()
    rates, light = 1 / (seen * (1 + faint_at**2 / heights.clamp(min=1e-4))), data.start.square()
    steps: Steps | fused.WarmUpSteps
    if fused.serves(roots, rates):
        steps = fused.WarmUpSteps(roots, light, data.floor, LEAST_FACTOR, _BOOST)
    else:
        steps = Steps(roots, light, data.floor)
    for n in range(count):
        steps.take(data.ascent(*data.compare_light(steps.light)), rates, _BOOST * n / (n + 2))
        if tick is not None:
            tick()
    return steps.finished()


def warmed_up(data: RootBlur, count: int, tick: Tick = None, faint_at: float = _FAINT) -> Tensor:
    """The roots after so many steps from the term's start."""
    return _run(data, data.start.clone(), data.seen, count, tick, faint_at)


def can_bin(counts: Counts) -> bool:
    sides = zip(counts.observed.shape[3:], frame_of(counts)[1:], counts.psf.shape[3:], strict=True)
    return all(size >= _LEAST_SIDE and whole % 2 == 0 and n > 1 for size, whole, n in sides)


def warmed_up_on_bins(counts: Counts, count: int, tick: Tick = None) -> Tensor:
    """The same on binned counts, if one `can_bin` them."""
    depth, height, width = whole = frame_of(counts)
    half = depth, height // 2, width // 2
    data = root_blur(binned(counts, lambda psf: psf_for_halved(psf, half)), whole=half)
    light = data.start.square()
    data.start = softened(light).sqrt_()
    # The negative values of the bins' PSF leave ripples in the share seen, which would grow.
    roots = _run(data, doubled(light).sqrt(), softened(data.seen), count, tick, _FAINT)
    # Each window is centred in its own frame, so the two may lie a voxel apart.
    windows = zip(centred_window(counts.observed.shape[2:], whole), data.window, strict=True)
    _, *shifts = (fine.start - 2 * bins.start for fine, bins in windows)
    return roots.roll(shifts, (3, 4)) if any(shifts) else roots
