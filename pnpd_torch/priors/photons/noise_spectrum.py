"""How the noise's power falls towards fine detail, in a picture that was resampled or smoothed."""

from typing import NamedTuple

import numpy as np
import scipy  # loads a submodule at first use, which keeps the command's start short
from numpy.typing import NDArray

from pnpd_torch.priors.photons.noise_blocks import OBLIQUE, ORDER, POLYNOMIALS, SIDE, Blocks

_COARSE = (ORDER > 0) & (ORDER <= 3)
_FLAT_SHARE, _LEAST_FLAT = 0.05, 30
# White noise has the same power in two bands. A faint scene may add this much to the coarser.
_WHITE_ENOUGH = 1.08
_WIDTHS = np.arange(0.25, 1.6, 0.025)


def _bands(order: int) -> tuple[NDArray, NDArray]:
    """The waves from `order` on, and the three orders before them."""
    beyond = ORDER - order
    return beyond >= 0, OBLIQUE & (beyond >= -3) & (beyond < 0)


class Spectrum(NamedTuple):
    power: NDArray
    """The noise's power in each wave, over that at the frequency zero."""
    fine: NDArray
    """The waves in which to measure the noise."""
    guard: NDArray
    """Coarser ones, in which a scene shows before it reaches those."""
    rounding: float = 0.0
    """The variance of white noise that came after the smoothing, and is no part of `power`."""

    def finer(self) -> "Spectrum":
        """With fewer waves to measure in, which a sharper scene leaves free."""
        return Spectrum(self.power, *_bands(ORDER[self.fine].min() + 2), self.rounding)

    def variances(self, blocks: Blocks, band: NDArray) -> NDArray:
        """Each block's noise before the smoothing, if `band` holds nothing else."""
        return (blocks.power(band) - self.rounding) / self.power[band].mean()


WHITE = Spectrum(np.ones(len(ORDER)), *_bands(10))


def _smoothed(width: float) -> NDArray:
    """The power along one axis of white noise that went through a Gaussian of sum 1."""
    kernel = np.exp(-0.5 * (np.arange(-SIDE, SIDE + 1) / width) ** 2)
    covariances = np.correlate(kernel, kernel, "full")[2 * SIDE :] / kernel.sum() ** 2
    return np.diag(POLYNOMIALS @ scipy.linalg.toeplitz(covariances[:SIDE]) @ POLYNOMIALS.T)


def _before_smoothing(power: NDArray) -> NDArray:
    """`power` over that of the white noise which, smoothed along each axis, matches it best."""
    along = np.array([_smoothed(width) for width in _WIDTHS])
    models = np.kron(along, along)
    # The scene hides the coarsest waves, and the weakest tell little of the smoothing's top.
    fitted = (ORDER > 3) & (power > 0.1 * power[ORDER > 3].max())
    gaps = np.log(power[fitted] / models[:, fitted])
    best = gaps.var(axis=1).argmin()
    return np.where(ORDER > 3, power / np.exp(gaps[best].mean()), models[best])


def measure_spectrum(blocks: Blocks, variances: NDArray, rounding: float) -> Spectrum:
    """From the flattest blocks. `variances` is each block's, up to a common factor."""
    if blocks.blank < np.inf:  # smoothing would have left no lone photons
        return WHITE
    shares = blocks.waves**2 / variances[:, None]
    # They are picked by waves that are not measured, so that picking lowers no estimate.
    coarse, rest = shares[:, _COARSE].mean(axis=1), shares[:, ORDER > 3].mean(axis=1)
    count = max(np.sum(coarse <= 2 * np.quantile(coarse, _FLAT_SHARE)), _LEAST_FLAT)
    flat = np.argsort(coarse)[:count]
    flat = flat[rest[flat] <= 3 * np.median(rest[flat])]
    power, rounded = shares[flat].mean(axis=0), np.mean(rounding / variances[flat])
    chance = 3 * np.sqrt(2 * blocks.overlap / (len(flat) * WHITE.fine.sum()))
    if power[WHITE.guard].mean() <= (_WHITE_ENOUGH + chance) * power[WHITE.fine].mean():
        return WHITE
    # Noise too faint to reach the next value is rounded by less than a uniform error.
    if rounded > power[WHITE.fine].mean():
        rounding, rounded = 0.0, 0.0
    order = next((n for n in (10, 9, 8) if power[n <= ORDER].mean() >= 2 * rounded), 7)
    power = _before_smoothing(np.maximum(power - rounded, 1e-6 * power[ORDER > 3].max()))
    return Spectrum(power, *_bands(order), rounding)
