"""Checks of what a call says of each pixel: `weights`, a `likelihood` and a `lam_map`."""

import math

from torch import Tensor

from pnpd_torch.operators.poisson_blur import Poisson
from pnpd_torch.tracking import is_readable
from pnpd_torch.validation import check_number, check_tensor, has_overflowed


def _check_map(name: str, values: Tensor, observed: Tensor, whose: str = "observed") -> Tensor:
    """`values` with the dtype and the number of axes of `observed`."""
    values = check_tensor(name, values).to(observed)
    sizes = zip(reversed(values.shape), reversed(observed.shape), strict=False)
    if values.ndim > observed.ndim or any(size not in (1, whole) for size, whole in sizes):
        raise ValueError(
            f"{name} has shape {tuple(values.shape)}; it must broadcast to {whose}'s, "
            f"{tuple(observed.shape)}"
        )
    return values[(None,) * (observed.ndim - values.ndim)]


def _check_range(name: str, values: Tensor, fix: str) -> None:
    if is_readable(values):
        least, most = values.detach().aminmax()
        if not (least >= 0 and most < math.inf):
            raise ValueError(f"{name} holds negative, NaN or infinite values; {fix}")


def check_weights(weights: Tensor, observed: Tensor, missing: Tensor | None) -> Tensor:
    """A weight for each pixel, which is zero where it is `missing`."""
    weights = _check_map("weights", weights, observed).expand_as(observed)
    weights = weights if missing is None else weights.masked_fill(missing, 0)
    _check_range("weights", weights, "give 1/variance, and 0 for a pixel that is not to count")
    return weights


def check_lam_map(lam_map: Tensor, result: Tensor) -> Tensor:
    factors = _check_map("lam_map", lam_map, result, "the result")
    if not has_overflowed("lam_map", lam_map):
        _check_range("lam_map", factors, "give factors from 0 on, as softplus does")
    return factors


def check_light(psf: Tensor) -> None:
    _check_range("psf", psf, "a Poisson likelihood needs light, so clamp it at 0")


def check_likelihood(likelihood: object, observed: Tensor, added: int) -> tuple[Tensor, Tensor]:
    """The read noise and the background, each with `added` more axes than `observed`."""
    if not isinstance(likelihood, Poisson):
        raise TypeError(
            f"likelihood must be Poisson(read_noise=..., background=...), not {likelihood!r}; "
            "leave it out for Gaussian noise"
        )

    def checked(name: str, value: float | Tensor) -> Tensor:
        if not isinstance(value, Tensor):
            number = check_number(name, value, zero=True)
            return observed.new_full((1,) * (added + observed.ndim), number)
        value = _check_map(name, value, observed)
        _check_range(name, value, "give it in photons, from 0 on")
        return value[(None,) * added]

    return (
        checked("read_noise", likelihood.read_noise),
        checked("background", likelihood.background),
    )
