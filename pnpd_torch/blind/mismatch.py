"""Whether a given PSF is plainly not the picture's: too wide, turned or flipped.

A PSF is blamed only where a narrower, turned or flipped copy of it explains the picture far better,
and does so in most directions of the spectrum or in most parts of the picture.
"""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from pnpd_torch.blind import edges, spectrum, supports
from pnpd_torch.blind.crispness import crispness
from pnpd_torch.blind.regions import best_window
from pnpd_torch.blind.spectrum import Periodogram
from pnpd_torch.operators.convolution import pad_psf
from pnpd_torch.operators.frame import fast_size, fill

Flip = Literal["", "both", "rows", "columns", "diagonal", "antidiagonal"]

_LEAST_SIDE, _MOST_CHANNELS = 48, 4
# A narrower PSF leaves no mark below a quarter of the sampling rate.
_LEAST_SPREAD = 0.9
# A tile's side in the PSF's standard deviations: what is wanted, and what will do.
_SPREADS, _FEWEST_SPREADS = 10, 3.5
_LEAST_TILE, _MOST_CELLS = 64, 20
# The exponent of the slopes' spectrum: 0 for photographs, 2 for stars, and cells lie between.
_EXPONENT_OF_COUNTS = 1.0
# A rough PSF may be off by these factors and this angle. A picture that is best explained at the
# doubtful scale or above gets no warning.
_ROUGH_SCALES, _DOUBTFUL_SCALE = (0.88, 1, 1.08, 1.18, 1.3, 1.45, 1.6), 0.75
_WRONG_SCALES = (0, 0.25, 0.34, 0.42, 0.5, 0.58, 0.67)
_ROUGH_ANGLE = 12
# A copy must lower the spectrum's misfit by this much, and by this factor.
_LEAST_DROP, _LEAST_DROP_OF_A_TURN, _LEAST_FACTOR = 0.015, 0.04, 1.25
# Student's t of its lead, over the directions of the spectrum or the parts of the picture.
_SURE = 2.5
# With a misfit above this, the best copy does not explain the picture either: it is a pattern.
_PATTERN = 0.7
# With this share of the power in one direction, the blur in the others cannot be seen.
_STRIPES = 0.85
_ROUND = 0.15
# The share of a PSF's power that a half turn must change, and the shares of the edges' energy
# that it must save: at a glance, and on a closer look.
_ASYMMETRY, _PERHAPS_FLIPPED, _FLIPPED = 0.01, 0.003, 0.015
_SHARP = 0.45
# The shares of pixels at the top and at the bottom of the range that show clipping. Zeros among
# counts or in the noise of a shadow are common, and do no harm.
_BLOWN, _CRUSHED = 1e-3, 0.5
_EDGE_SPREAD = 5.0
_GLANCE, _CLOSER_LOOK = (120, 3), (256, 6)  # the window's side, and the cartoon's steps

_ADVICE = {
    "both": "turning it by 180 degrees, psf[..., ::-1, ::-1]; it may be meant for correlation",
    "rows": "flipping it upside down, psf[..., ::-1, :]",
    "columns": "flipping it from left to right, psf[..., ::-1]",
    "diagonal": "swapping its rows and columns, psf.swapaxes(-1, -2)",
    "antidiagonal": "mirroring it across its other diagonal, psf.swapaxes(-1, -2)[..., ::-1, ::-1]",
}
_HALF_TURNED: dict[Flip, Flip] = {"rows": "columns", "diagonal": "antidiagonal"}


class Mismatch(NamedTuple):
    """What is wrong with a PSF, as the change that makes it fit."""

    kind: Literal["too wide", "turned", "flipped"]
    scale: float = 1.0
    """The factor on its width. It is 0 for a picture that shows no blur."""
    angle: float = 0.0
    """Degrees to turn it by, anticlockwise."""
    flip: Flip = ""
    """What to reverse, or the diagonal to mirror it across."""
    evidence: float = 0.0
    """Student's t of the changed PSF's lead."""
    channel: int | None = None
    """Where each has its own PSF."""

    @property
    def sentence(self) -> str:
        whose = "psf" if self.channel is None else f"the psf of channel {self.channel}"
        if self.kind == "flipped":
            advice = f"try {_ADVICE[self.flip]}"
        elif self.kind == "turned":
            way = "anticlockwise" if self.angle > 0 else "clockwise"
            advice = f"try turning it {way} by about {abs(self.angle):.0f} degrees"
        elif self.scale:
            advice = f"try one about {self.scale:.2f} times as wide, and check its pixel size"
        else:
            advice = "the picture shows next to no blur, so check that it is the right one"
        return f"{whose} seems {self.kind} for this picture, and the result may ring: {advice}"

    def warp(self) -> list[list[float]]:
        """The matrix that moves the PSF's light, at (down, across), up to a half turn."""
        if self.flip:
            return [[-1, 0], [0, 1]] if self.flip == "rows" else [[0, 1], [1, 0]]
        return spectrum.warp(self.scale, self.angle)


def _lead(differences: Tensor) -> float:
    """Student's t of their mean."""
    return float(differences.mean() / (differences.std() + 1e-9)) * len(differences) ** 0.5


class _Picture(NamedTuple):
    grey: Tensor
    """(N, 1, H, W) from 0 to 1, with missing pixels filled in."""
    unknown: Tensor | None
    """Where a channel is missing or clipped."""

    @classmethod
    def of(cls, samples: Tensor, missing: Tensor | None) -> "_Picture":
        known = samples if missing is None else fill(samples, missing)
        low, high = known.aminmax()
        known = ((known / 2 - low / 2) / (high / 2 - low / 2)).nan_to_num_(0).float()
        unknown = missing
        for level, share in ((1, _BLOWN), (0, _CRUSHED)):
            if (clipped := known == level).count_nonzero() > share * clipped.numel():
                unknown = clipped if unknown is None else clipped | unknown
        return cls(known.mean(1, True), None if unknown is None else unknown.any(1, True))

    def part(self, side: int) -> "_Picture":
        """The most telling window of about this side, in the most telling sample."""
        best = int(self.grey[..., ::8, ::8].diff().abs().mean(dim=(1, 2, 3)).argmax())
        window = slice(best, best + 1), slice(None), *best_window(self.grey[best, None], side)
        return _Picture(self.grey[window], None if self.unknown is None else self.unknown[window])


def _edge_savings(picture: _Picture, psf: Tensor, side: int, steps: int) -> tuple[float, float]:
    """The share of the edges' energy that a half turn of the PSF saves, and its Student's t."""
    scale = min(_EDGE_SPREAD / supports.spread(psf), 1)
    grey, unknown = picture.part(round(side / scale))
    psf, seen = psf[None, None], None if unknown is None else (~unknown).float()
    size = math.ceil(scale * supports.extent(psf)) + 2 | 1
    psf = supports.zoomed(psf, scale, min(size, psf.shape[-1] + 2 | 1))
    if scale < 1:
        grey = functional.interpolate(grey, scale_factor=scale, mode="bilinear", antialias=True)
        seen = None if seen is None else functional.interpolate(seen, grey.shape[2:], mode="area")
    known = None if seen is None else seen > 0.7
    energy = edges.energies(grey, known, torch.cat([psf, psf.flip(2, 3)]), steps)
    given, turned = functional.adaptive_avg_pool2d(energy, 5).flatten(1) + 1e-12
    both = given + turned
    return float(1 - turned.sum() / given.sum()), _lead((given - turned) / (both + both.mean()))


def _is_round(psf: Tensor) -> bool:
    """Whether a quarter turn leaves its autocorrelation much as it is."""
    side = len(psf)
    power = torch.fft.rfft2(psf, (fast_size(2 * side),) * 2).abs().square()
    lags = torch.fft.irfft2(power).roll((side, side), (0, 1))[1 : 2 * side, 1 : 2 * side]
    return bool((lags - lags.rot90()).norm() < _ROUND * lags.norm())


def _is_lopsided(psf: Tensor) -> bool:
    """Whether a half turn does more than shift it."""
    grid = fast_size(2 * len(psf))
    transfer = torch.fft.rfft2(psf, (grid, grid))
    # A PSF's convolution with itself peaks at its sum of squares only if it is symmetric.
    likeness = torch.fft.irfft2(transfer.square()).max() / psf.square().sum()
    return bool(1 - likeness > _ASYMMETRY)


def _half_turn(picture: _Picture, psf: Tensor, tick: Callable[[], object]) -> Mismatch | None:
    if not _is_lopsided(psf) or _edge_savings(picture, psf, *_GLANCE)[0] < _PERHAPS_FLIPPED:
        return None
    tick()
    saved, lead = _edge_savings(picture, psf, *_CLOSER_LOOK)
    is_plain = saved > _FLIPPED and lead > _SURE
    return Mismatch("flipped", flip="both", evidence=lead) if is_plain else None


def _right_way_round(picture: _Picture, psf: Tensor, fault: Mismatch) -> Mismatch:
    """The spectrum leaves a half turn open, and the edges settle it."""
    inverse = psf.new_tensor(fault.warp()).T.flip(0, 1)
    roomy = functional.pad(psf, [len(psf) // 4 + 1] * 4)[None, None]
    grid = functional.affine_grid(functional.pad(inverse, [0, 1])[None], list(roomy.shape), False)
    changed = functional.grid_sample(roomy, grid, align_corners=False)[0, 0]
    if _edge_savings(picture, changed / changed.sum(), *_CLOSER_LOOK)[0] <= 0:
        return fault
    if fault.flip:
        return fault._replace(flip=_HALF_TURNED[fault.flip])
    return fault._replace(angle=fault.angle - math.copysign(180, fault.angle))


def _spectral_fault(
    periodogram: Periodogram, psf: Tensor, exponent: float, may_turn: bool
) -> Mismatch | None:
    gains = periodogram.gains_of(psf)

    def best_of(
        *groups: list[Mismatch], steps: int = spectrum.STEPS
    ) -> list[tuple[Mismatch, Tensor]]:
        warps = psf.new_tensor([copy.warp() for group in groups for copy in group])
        misfits = periodogram.misfits(gains(warps), exponent, steps).split(list(map(len, groups)))
        firsts = [int(each.mean(dim=1).argmin()) for each in misfits]
        return [(group[n], each[n]) for group, each, n in zip(groups, misfits, firsts, strict=True)]

    def scaled(*scales: float) -> list[Mismatch]:
        return [Mismatch("too wide", scale) for scale in scales]

    def turned(*angles: float) -> list[Mismatch]:
        return [Mismatch("turned", angle=angle) for angle in angles]

    rough, wrong = scaled(*_ROUGH_SCALES), scaled(*_WRONG_SCALES)
    if may_turn:
        rough += turned(-_ROUGH_ANGLE, _ROUGH_ANGLE)
        wrong += turned(*range(-78, -23, 13), *range(26, 92, 13))
        if _is_lopsided(psf):
            wrong += [Mismatch("flipped", flip=flip) for flip in _HALF_TURNED]
    # Most PSFs are right, and a hasty fit shows that.
    (_, given), (_, changed) = best_of(scaled(1), wrong, steps=2)
    if changed.mean() >= given.mean():
        return None
    (_, given), (fault, changed), (_, doubtful) = best_of(rough, wrong, scaled(_DOUBTFUL_SCALE))
    if fault.angle:
        ((fault, changed),) = best_of(turned(*(fault.angle + 2.6 * n for n in range(-2, 3))))
    elif fault.kind == "too wide":
        ((fault, changed),) = best_of(scaled(*(fault.scale * 1.04**n for n in range(-2, 3))))
    if doubtful.mean() < changed.mean():
        return None
    before, after, lead = float(given.mean()), float(changed.mean()), _lead(given - changed)
    least = _LEAST_DROP if fault.kind == "too wide" else _LEAST_DROP_OF_A_TURN
    is_plain = before > max(after + least, _LEAST_FACTOR * after) and lead > _SURE
    return fault._replace(evidence=lead) if is_plain and after < _PATTERN else None


def _fault(
    picture: _Picture, psf: Tensor, counts: bool, is_volume: bool, tick: Callable[[], object]
) -> Mismatch | None:
    spread, room = supports.spread(psf), min(picture.grey.shape[2:]) - 1
    side = fast_size(max(round(_SPREADS * spread), _LEAST_TILE))
    side = min(side, max(2 * room // 3 // 8 * 8, _LEAST_TILE), room)
    if spread < _LEAST_SPREAD or side < _FEWEST_SPREADS * spread:
        return None
    highest = min(spectrum.HIGHEST, _MOST_CELLS / side)
    periodogram = Periodogram.of(spectrum.faded_slopes(*picture), side, highest)
    if periodogram is None or periodogram.share_of_one_direction() > _STRIPES:
        return None
    tick()
    exponent = _EXPONENT_OF_COUNTS * counts
    fault = _spectral_fault(periodogram, psf, exponent, not is_volume and not _is_round(psf))
    tick()
    if fault is None:
        if is_volume or (fault := _half_turn(picture, psf, tick)) is None:
            return None
        # The parts of a pattern all agree, whatever they say.
        misfit = periodogram.misfits(
            periodogram.gains_of(psf)(torch.eye(2).to(psf)[None]), exponent
        )
        return fault if misfit.mean() < _PATTERN else None
    if fault.kind == "too wide":
        if fault.scale * spread > _LEAST_SPREAD:
            return fault
        # In a faint picture, the errors of JPEG can pass for detail. They leave no steep edges.
        is_sharp = counts or crispness(picture.part(_CLOSER_LOOK[0]).grey) > _SHARP
        return fault._replace(scale=0.0) if is_sharp else None
    return _right_way_round(picture, psf, fault) if _is_lopsided(psf) else fault


def _sharpest_plane(psf: Tensor, room: int) -> Tensor:
    """Square, and of sum 1. No plane of a volume can be sharper than that of its PSF."""
    planes = psf.float().relu().reshape(-1, *psf.shape[-2:])
    plane = planes[planes.square().sum(dim=(1, 2)).argmax()]
    plane = pad_psf(plane, (min(max(plane.shape), room) | 1,) * 2)
    return plane / plane.sum()


@torch.no_grad()
def find_mismatch(
    samples: Tensor, missing: Tensor | None, psf: Tensor, counts: bool, tick: Callable[[], object]
) -> Mismatch | None:
    """What is plainly wrong with a (1, 1|C, *extent) PSF for (N, C, *spatial) samples, if anything.

    A volume is judged by its planes, and only for the width. `counts` says that the scene may be
    stars or puncta. `tick` is called between the steps, and may raise to cancel.
    """
    is_volume, room = samples.ndim == 5, min(samples.shape[-2:])
    if room < _LEAST_SIDE:
        return None
    if missing is not None:
        missing = missing.expand_as(samples) if missing.any() else None

    def planes(batch: Tensor, channels: slice) -> Tensor:
        return batch[:, channels].movedim(1, -3).flatten(0, -4)

    is_shared = psf.shape[1] == 1
    with torch.autocast(samples.device.type, enabled=False):
        for channel in range(min(psf.shape[1], _MOST_CHANNELS)):
            tick()
            own = slice(None) if is_shared else slice(channel, channel + 1)
            picture = _Picture.of(
                planes(samples, own), None if missing is None else planes(missing, own)
            )
            plane = _sharpest_plane(psf[0, channel].to(samples.device), room)
            if fault := _fault(picture, plane, counts, is_volume, tick):
                return fault._replace(channel=None if is_shared else channel)
    return None
