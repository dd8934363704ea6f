"""Taking the light from far out of focus off a volume, as under a widefield PSF.

That light needs many steps to find its plane, and holds no fine detail. So it is found on planes
that are binned 2 × 2, and is then a known haze. What is left is a volume under the PSF's core,
which needs a small frame, and is like those that the network was trained on.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from pnpd_torch.batches import spread
from pnpd_torch.operators.blur import blurred_by
from pnpd_torch.operators.convolution import pad_psf
from pnpd_torch.operators.frame import centred_window
from pnpd_torch.priors.photons.binning import BIN, binned, binned_field
from pnpd_torch.priors.photons.roots import Counts, frame_of, root_blur
from pnpd_torch.priors.photons.warm_up import warmed_up
from pnpd_torch.solvers.driver import Tick
from pnpd_torch.tracking import is_readable

BINNED_STEPS = 40
# A PSF is split from this width on. Its core is as large as those in training.
_WIDE, CORE = 48, (21, 37, 37)
# With more of its light there, the binned steps only gather noise.
_MOST_IN_CORE = 0.6


def has_far_light(psf: Tensor, is_open: bool) -> bool:
    """Whether a volume's (B, 1, *spatial) PSF has its peak in the core, but not its light.

    A traced program cannot ask that, and takes every PSF whole.
    """
    if not (is_open and psf.ndim == 5 and is_readable(psf)) or min(psf.shape[3:]) < _WIDE:
        return False
    core = _core(psf)
    return bool((core.amax() > 0.9 * psf.amax()) & (core.sum() < _MOST_IN_CORE * psf.sum()))


def _binned_psf(psf: Tensor) -> Tensor:
    """From a bin of the scene to a bin of the data. Their two boxes make a tent on each axis."""
    for axis in (3, 4):
        lines = psf.movedim(axis, -1)
        size = lines.shape[-1]
        reach = (size // 2 + 1) // 2
        before = 2 * reach + 1 - size // 2
        lines = functional.pad(lines, [before, 4 * reach + 3 - size - before])
        psf = (lines[..., 1::2] + (lines[..., :-1:2] + lines[..., 2::2]) / 2).movedim(-1, axis)
    return psf


def _enlarged(
    coarse: Tensor, window: Sequence[slice], onto: Sequence[slice], shape: Sequence[int]
) -> Tensor:
    """From one frame to another with this shape, so that their windows meet. Frames wrap round."""
    for axis, step in enumerate(BIN):
        pixels = torch.arange(shape[axis], device=coarse.device) - onto[axis].start
        places = (pixels.to(coarse) + 0.5) / step - 0.5 + window[axis].start
        below, size = places.floor(), coarse.shape[axis + 2]
        first, second = (coarse.index_select(axis + 2, (below.long() + n) % size) for n in (0, 1))
        coarse = first.lerp(second, (places - below).view(-1, *[1] * (2 - axis)))
    return coarse


def _core(psf: Tensor) -> Tensor:
    """The middle, faded out so that the rest has no sharp edge either."""
    for axis, (most, size) in enumerate(zip(CORE, psf.shape[2:], strict=True), start=2):
        if size > most:
            offsets = torch.arange(most, device=psf.device) - most // 2
            fade = (2 * (1 - offsets.abs() / (most // 2 + 1))).clamp(max=1).to(psf)
            psf = psf.narrow(axis, size // 2 - most // 2, most) * fade.view(-1, *[1] * (4 - axis))
    return psf


def _far(psf: Tensor) -> Tensor:
    return _binned_psf(psf - pad_psf(_core(psf), psf.shape[2:]))


class Near(NamedTuple):
    """The same counts, with only the core of their PSF, and the rest of their light as a haze."""

    counts: Counts
    share: Tensor
    """Of the PSF's light in its core, and so of the scene's that the core is to find."""
    roots: Tensor
    """A first estimate, on a binned frame with this `window`."""
    window: Sequence[slice]

    def start(self) -> Tensor:
        """That estimate on the frame of the counts."""
        whole = frame_of(self.counts)
        window = centred_window(self.counts.observed.shape[2:], whole)
        return _enlarged(self.roots, self.window, window, whole)

    def whole(self, light: Tensor) -> Tensor:
        """The scene, from that share of it.

        Where it is empty, the network leaves up to a deviation of the noise above the floor. That
        is not multiplied, or it would fill the stack with a false glow.
        """
        floor = spread(self.counts.floor, light)
        heights = light - floor
        return light + (1 / self.share - 1) * heights**3 / (heights**2 + floor)


def without_far_light(counts: Counts, tick: Tick) -> Near:
    observed, psf, floor = counts[:3]
    coarse = root_blur(binned(counts, _binned_psf))
    least, core = spread(floor, observed), _core(psf)
    # So wide a PSF leaves everything faint, and averages the noise away.
    light = warmed_up(coarse, BINNED_STEPS, tick, faint_at=0).square() - least
    far = blurred_by(light, _far(psf), binned_field(counts.field, _far)).relu()
    haze = _enlarged(far, coarse.window, [slice(0, None)] * 3, observed.shape[2:])
    share = core.sum(dim=(2, 3, 4), keepdim=True)
    near = counts._replace(psf=core / share, haze=haze)
    roots = torch.addcmul(least, light, share).sqrt()
    if counts.field is not None:
        cores = counts.field.map_psfs(_core)
        near, share = near._replace(field=cores.normalised()), cores.sums()
    return Near(near, share, roots, coarse.window)
