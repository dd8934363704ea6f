"""Wedges, scale bars and plain captions: areas of one value that end in a sudden step.

A clipped sky or lamp has one value too, but the blur leads up to it.
"""

from collections.abc import Sequence

import numpy as np
import scipy  # loads a submodule at first use, which keeps the command's start short
from numpy.typing import NDArray

from pnpd_torch.defects.noise import Noise
from pnpd_torch.defects.outlines import LONG, Outline, trace
from pnpd_torch.defects.planes import MARGIN, Planes

# The share of an outline's steps that must be sudden, and the share that must be steps at all.
_AGREEMENT, _CONTRASTED = 0.8, 0.25
_FEWEST_STEPS = 4
# Letters lie within so many pixels of one another. Fewer pixels together are a sensor's defect.
_SPACING, _LEAST_MARK, _LEAST_LETTERS = 8, 30, 3
# How far a straight edge strays from its line, in pixels.
_STRAIGHT = 0.5
# Letters and arrows fill more of the box around them.
_SPARSE = 0.08
_WIDEST_COLUMN, _SOLID = 3, 5
_EIGHT = np.ones((3, 3), bool)
_INNER = (slice(MARGIN, -MARGIN),) * 2


class _Areas:
    """The connected parts of a padded plane's mask, with counts over the outline of each."""

    def __init__(self, planes: Planes, plane: int, mask: NDArray, value: float, noise: Noise):
        self.outline = outline = trace(planes, plane, mask, value, noise)
        self.labels, self.count = scipy.ndimage.label(mask, _EIGHT)
        self.owner = self.labels[outline.row, outline.column]
        self.hard, self.soft, self.steps, self.judged = map(
            self.tally, (outline.hard, outline.soft, outline.step, outline.judged)
        )
        self.is_rim = self.tally(~outline.judged) >= LONG / 2
        self.is_clear = self.steps >= np.maximum(_CONTRASTED * self.judged, _FEWEST_STEPS)
        self.is_white = not (planes.padded[plane] > value).any()
        self.is_black = not (planes.padded[plane] < value).any()
        self._outside = mask | np.isnan(planes.padded[plane])

    def tally(self, chosen: NDArray) -> NDArray:
        return np.bincount(self.owner[chosen], minlength=self.count + 1)

    def is_straight(self, label: int) -> bool:
        """Whether most of an outline halves the squares around its pixels, as a wedge's does."""
        own = np.flatnonzero((self.owner == label) & self.outline.step)
        if self.is_white and self.hard[label] < _AGREEMENT * self.steps[label]:
            # An overexposed sky ends nearly as suddenly, but not in a single line.
            points = np.stack([self.outline.row[own], self.outline.column[own]])
            return bool(np.linalg.eigvalsh(np.cov(points))[0] < _STRAIGHT**2)
        own, span = own[:: len(own) // 256 + 1, None, None], np.arange(-MARGIN, MARGIN + 1)
        rows, columns = self.outline.row[own] + span[:, None], self.outline.column[own] + span
        lines = self._outside[rows, columns].sum(axis=(1, 2)) / len(span)
        return bool(np.mean(np.abs(lines - MARGIN - 1) <= 0.8) >= 0.7)

    def columns(self, chosen: NDArray) -> NDArray:
        """Those of the `chosen` areas that are long, thin lines from a side of the plane."""
        chosen = chosen & (self.judged >= 2 * LONG) & (self.tally(~self.outline.judged) > 0)
        for label in np.flatnonzero(chosen):
            own = (self.owner == label) & self.outline.step
            places = np.stack([self.outline.row[own], self.outline.column[own]])
            chosen[label] = (
                np.diff(np.percentile(places, (5, 95), axis=1), axis=0).min() < _WIDEST_COLUMN
            )
        return chosen

    def wedges(self, chosen: NDArray) -> NDArray:
        """Those of the `chosen` areas that run along the plane's side, and have a straight edge."""
        chosen = chosen & self.is_rim & (self.steps >= LONG / 2)
        for label in np.flatnonzero(chosen):
            chosen[label] = self.is_straight(int(label))
        return chosen


def find_areas(
    planes: Planes, plane: int, value: float, noise: Noise, blurred: Sequence[bool], core: NDArray
) -> tuple[NDArray, NDArray] | None:
    """The marks of exactly this `value` in a plane, and its dead clusters, as masks.

    `blurred` says for each axis whether the picture has no sudden steps of its own. `core` is the
    shape that a bright lamp would clip.
    """
    values = planes.padded[plane]
    areas = _Areas(planes, plane, values == value, value, noise)
    outline, hard, steps = areas.outline, areas.hard, areas.steps
    # In a sharp picture, only a straight edge between no noise and noise is no part of the scene.
    tells = np.asarray(blurred)[outline.axis]
    telling = areas.tally(outline.hard & tells)
    noisy = areas.tally(outline.hard & outline.varies) >= hard / 2
    is_hard = areas.is_clear & (hard >= _AGREEMENT * steps)
    is_drawn = is_hard & (telling >= hard / 5)
    # Paper runs between the lines of its text, and shows within its letters.
    is_paper = areas.is_rim & (areas.tally(outline.hard & outline.returns) > hard / 2)
    if (is_paper & (hard >= 2 * LONG) & (areas.steps > areas.tally(~outline.judged))).any():
        return None
    across = areas.tally(outline.soft & tells) >= areas.soft / 2
    sudden = (across & (areas.soft >= _AGREEMENT * steps)) | (is_hard & noisy)
    is_rim = (is_drawn & areas.is_rim) | areas.wedges(sudden & ~is_drawn)
    if is_rim.any():  # then the other corners need less proof
        is_rim |= areas.wedges(~is_rim & (areas.soft >= steps / 2))
    tells &= ~outline.returns
    is_merged = areas.is_rim & ~is_rim & noisy & (areas.tally(outline.hard & tells) >= LONG / 2)
    is_drawn &= ~is_rim
    is_column = areas.columns(is_drawn)
    is_drawn &= ~is_column
    if not (is_rim | is_drawn | is_merged | is_column).any():
        return None
    kept, filled = is_rim[areas.labels], is_column[areas.labels]
    ragged = is_rim & (steps < _AGREEMENT * areas.judged)
    if ragged.any():  # single pixels of a noisy sky have been clipped to the same value
        loose = ragged[areas.labels]
        solid = scipy.ndimage.grey_opening(loose | np.isnan(values), _SOLID)
        solid[outline.row[outline.hard], outline.column[outline.hard]] = True
        kept &= solid | ~loose
    smoothed = is_rim & (areas.tally(outline.mixed) > steps / 4)
    if smoothed.any():
        kept |= scipy.ndimage.maximum_filter(smoothed[areas.labels], 3)
    if is_merged.any():
        own = is_merged[areas.owner]
        kept |= _beside_long_steps(is_merged[areas.labels], outline, own, own & tells)
    if is_drawn.any():
        small = _keep_drawn(areas, is_drawn, core if areas.is_white else None, kept)
        if areas.is_black:
            filled |= small
    return kept[_INNER], (filled & ~kept)[_INNER]


def _beside_long_steps(area: NDArray, outline: Outline, own: NDArray, tells: NDArray) -> NDArray:
    """Where a mark has merged with a clipped part, what is nearest to its long, sudden steps."""
    sudden, other = np.zeros_like(area), np.zeros_like(area)
    for marked, chosen in (sudden, tells & outline.hard), (other, own & outline.judged):
        marked[outline.row[chosen], outline.column[chosen]] = True
    runs = scipy.ndimage.label(sudden, _EIGHT)[0]
    sudden[sudden] = np.bincount(runs[sudden])[runs[sudden]] >= LONG / 2
    if not sudden.any():
        return sudden
    nearest = scipy.ndimage.distance_transform_edt(~other, None, False, True)
    return area & sudden[*nearest]


def _is_contour(group: NDArray) -> bool:
    """Without noise, each pixel of a straight, blurred edge begins a line of one value."""
    return bool(min(group.shape) == 1 or group.mean() < _SPARSE)


def _keep_drawn(areas: _Areas, chosen: NDArray, core: NDArray | None, kept: NDArray) -> NDArray:
    """Set the `chosen` areas in `kept`, and return those that are too small to be meant.

    A `core` says that they are white, and so may be lamps.
    """
    edge = chosen[areas.owner]
    box = tuple(
        slice(max(x.min() - 3 * _SPACING, 0), x.max() + 3 * _SPACING + 1)
        for x in (areas.outline.row[edge], areas.outline.column[edge])
    )
    small = np.zeros_like(kept)
    labels, kept = areas.labels[box], kept[box]
    marks, sizes = chosen[labels], np.bincount(areas.labels.ravel())
    groups = scipy.ndimage.label(scipy.ndimage.maximum_filter(marks, (3, _SPACING + 1)))[0] * marks
    for n, part in enumerate(scipy.ndimage.find_objects(groups), 1):
        group = groups[part] == n
        size, (short, long) = group.sum(), sorted(group.shape)
        is_text = len(np.unique(labels[part][group])) >= _LEAST_LETTERS and long >= 2 * _SPACING
        is_text &= long >= 1.5 * short
        is_bar = group.all() and long >= 3 * _SPACING and short >= 2
        if size >= _LEAST_MARK and not (areas.is_white or areas.is_black) and _is_contour(group):
            continue
        if core is not None and not (is_text or is_bar):
            # A lamp so bright as to end in a sudden step has clipped the core of its PSF.
            if size >= _LEAST_MARK and not scipy.ndimage.binary_erosion(group, core).any():
                kept[part] |= group
        elif size < _LEAST_MARK:
            small[box][part] |= group
        else:
            kept[part] |= group
        if is_text and size >= _LEAST_MARK:
            # Dots, and letters on a ground of nearly their own value, have too few steps to tell.
            line = labels[
                max(part[0].start - 2, 0) : part[0].stop + 2,
                max(part[1].start - 3 * _SPACING, 0) : part[1].stop + 3 * _SPACING,
            ]
            enclosed = np.bincount(line.ravel(), minlength=len(sizes)) >= sizes / 2
            enclosed[0] = False
            kept |= enclosed[labels]
    return small
