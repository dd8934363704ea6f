"""A PSF that a search has proposed, with its score and the trust that it earns."""

import math
from typing import NamedTuple

from torch.nn import functional

from pnpd_torch.blind.forms import Form
from pnpd_torch.blind.scores import Score
from pnpd_torch.blind.search import RUIN

# Scores this close are equal, and the earlier candidate stays.
TIE = 0.05
# The expected gain from which a PSF is used although the tests do not confirm it.
LEAST_GAIN = 0.55
# The share of a PSF's light in its middle 3 × 3 pixels from which it is mostly a core.
_CORE = 0.4
# With these weights in the rank, the best search was most often first on generated blur.
_WEIGHT_OF_WIDTH, _WEIGHT_OF_GAIN = 0.3, 0.15


class Candidate(NamedTuple):
    form: Form
    score: Score
    gain: float = math.inf
    """What the network expects, as in `Finding`. A form has that of the PSF it was fitted to."""
    artefacts: float = -math.inf
    source: str = ""
    """It is "streaks" or "page" for the searches that serve only those."""
    is_disputed: bool = False
    """Whether the test of a page's ink hardly prefers it to no blur."""

    @property
    def rank(self) -> float:
        """Less is better."""
        gain = min(max(self.gain, RUIN), 1)
        return self.score.total + _WEIGHT_OF_WIDTH * self.score.width - _WEIGHT_OF_GAIN * gain

    @property
    def is_confirmed(self) -> bool:
        """The network has seen few long blurs and doubts right ones, so it may only veto."""
        return self.score.evidence > 0 and self.gain > RUIN and not self.is_disputed

    @property
    def is_trusted(self) -> bool:
        return self.is_confirmed or self.gain >= LEAST_GAIN

    @property
    def is_needless(self) -> bool:
        """The edge test takes streaks for sharp lines, so it has no say in their PSF."""
        return self.score.is_needless and self.source != "streaks"

    @property
    def is_mostly_core(self) -> bool:
        return bool(9 * functional.avg_pool2d(self.form.psf, 3, 1, 1).max() > _CORE)
