"""A linear fit to figures from windows, some of which are far off."""

from typing import NamedTuple

import torch
from torch import Tensor

_STEPS, _DEGREES_OF_FREEDOM = 15, 3


class Fit(NamedTuple):
    numbers: Tensor
    covariance: Tensor
    """From the scatter about the fit."""

    def significance(self, *factors: float) -> float:
        """The sum of the numbers with these factors, over its standard error."""
        mix = self.numbers.new_tensor(factors)
        return float(mix @ self.numbers / (mix @ self.covariance @ mix + 1e-12).sqrt())


def robust_fit(terms: Tensor, values: Tensor, errors: Tensor, quantile: float = 0.5) -> Fit:
    """Of (N, P) terms to N values, by reweighting for Student's t.

    The values above the fit weigh `quantile`, and those below it the rest.
    """
    weights, ridge = errors**-2, 1e-3 * torch.eye(terms.shape[1]).to(terms)
    for _ in range(_STEPS):
        inverse = torch.linalg.inv(terms.T * weights @ terms + ridge)
        numbers = inverse @ (terms.T * weights @ values)
        misfits = values - terms @ numbers
        sides = torch.where(misfits > 0, quantile, 1 - quantile)
        weights = 2 * sides / (errors**2 + misfits**2 / _DEGREES_OF_FREEDOM)
    scatter = weights @ misfits**2 / max(len(values) - len(numbers), 1)
    return Fit(numbers, inverse * scatter)
