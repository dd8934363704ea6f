"""A parameter with one value an iteration, fixed or trained."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from pnpd_torch.batches import Scalar
from pnpd_torch.tracking import is_readable, is_untracked
from pnpd_torch.validation import check_number, has_overflowed

Spec = float | Sequence[float] | Tensor | np.ndarray | Callable[[int], float]
"""A number, a sequence with one value an iteration, or a function of the iteration."""

# Training moves a value by at most this factor of e, so that it can neither vanish nor overflow.
_REACH = 15.0


@dataclass(frozen=True)
class Relative:
    """Values given as multiples of a unit: 1/ν_n for λ, and the default for α and β."""

    factors: Spec


def expand(name: str, spec: Spec, iterations: int, zero: bool, most: float) -> tuple[float, ...]:
    """The checked value of each iteration."""
    if isinstance(spec, Tensor) and spec.requires_grad:
        raise ValueError(
            f"{name} requires a gradient, which the constructor would cut; "
            f"pass it to the call, as solver(observed, psf, {name}=...), or use learnable=True"
        )
    given: object = spec.tolist() if isinstance(spec, (Tensor, np.ndarray)) else spec
    if callable(given):
        given = [given(n) for n in range(iterations)]
    if isinstance(given, str) or not isinstance(given, Iterable):
        return (check_number(name, given, zero=zero, most=most),) * iterations
    values = list(given)
    if len(values) != iterations:
        raise ValueError(
            f"{name} has {len(values)} values, but iterations is {iterations}; "
            "give one value for each iteration, or a single number"
        )
    return tuple(
        check_number(f"{name}[{n}]", v, zero=zero, most=most) for n, v in enumerate(values)
    )


def _summed(state: Tensor) -> Tensor:
    """The values in a state_dict. Earlier releases stored them whole, as one float64 each."""
    return state.cpu().double().reshape(len(state), -1).sum(dim=1)


class Values(nn.Module):
    """The values of one of λ, ν, α, β and γ, which may be `Relative`."""

    def __init__(self, start: tuple[float, ...], *, relative: bool = False) -> None:
        super().__init__()
        self.start, self.relative = start, relative

    def extra_repr(self) -> str:
        if any(each.is_meta for each in self.parameters()):
            return "on the meta device"
        values = self.read().tolist()
        text = f"{values[0]:.3g}" + (f" … {values[-1]:.3g}" if len(set(values)) > 1 else "")
        return text + ", relative" * self.relative

    def for_call(self, like: Tensor) -> Sequence[Scalar]:
        return self.start

    def read(self) -> Tensor:
        """The present values, in float64 on the CPU."""
        return torch.tensor(self.start, dtype=torch.float64, device="cpu")

    # The values travel in a state_dict. A buffer would be rounded by .float().
    def get_extra_state(self) -> Tensor:
        """(iterations, 3) in float32, since MPS has no float64. A row's sum is the exact value."""
        rest, parts = Values.read(self), []
        for _ in range(3):
            parts.append(rest.float())
            rest = rest - parts[-1]
        return torch.stack(parts, dim=1)

    def set_extra_state(self, state: Tensor) -> None:
        if len(state) == len(self.start):  # otherwise the mismatch is reported
            self.start = tuple(_summed(state).tolist())

    def start_in(self, saved: Mapping[str, Any], prefix: str) -> Tensor | None:
        """The start in a state_dict, if it fits. Fixed values cannot add the offsets to one."""
        start = saved.get(f"{prefix}_extra_state")
        stranded = f"{prefix}offset" in saved and not isinstance(self, LearnedValues)
        fits = start is not None and not stranded and len(start) == len(self.start)
        return _summed(saved[f"{prefix}_extra_state"]) if fits else None

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *rest: Any) -> None:
        # Release 0.1 kept no fixed values.
        if self.start_in(state_dict, prefix) is None and not isinstance(self, LearnedValues):
            state_dict[f"{prefix}_extra_state"] = self.get_extra_state()
        super()._load_from_state_dict(state_dict, prefix, *rest)


class LearnedValues(Values):
    """Values that training moves away from their start by an `offset`.

    The offset acts on the logarithm, or on the log-odds where there is a `ceiling`. So no offset
    leaves the valid range, and the offset zero gives the start, in every dtype. A
    `shared` offset moves the values of all iterations together.
    """

    def __init__(self, fixed: Values, ceiling: float | None, shared: bool = False) -> None:
        super().__init__(fixed.start, relative=fixed.relative)
        self.ceiling = ceiling
        self.offset = nn.Parameter(torch.zeros(1 if shared else len(self.start)))

    def _values(self, offset: Tensor) -> Tensor:
        start = torch.tensor(self.start, dtype=offset.dtype, device=offset.device)
        factor = offset.clamp(-_REACH, _REACH).exp()
        if self.ceiling is None:
            return start * factor
        share = start / self.ceiling
        return (start * factor / (1 - share + share * factor)).clamp(max=self.ceiling)

    def for_call(self, like: Tensor) -> Sequence[Scalar]:
        if is_readable(self.offset) and self.offset.isnan().any():
            raise ValueError(
                "training has left NaN in the solver's schedule; go back to a checkpoint, and look "
                "for NaN in the loss and its data"
            )
        values = self._values(self.offset.to(like))
        # Arithmetic on tiny tensors would slow a small iteration.
        return values.tolist() if values.is_cpu and is_untracked(values) else values.unbind()

    def read(self) -> Tensor:
        if self.offset.is_meta:
            raise ValueError(
                "the solver is on the meta device, so it has no schedule; load its weights"
            )
        return self._values(self.offset.detach().cpu().double())


def from_call(
    name: str, value: Scalar, like: Tensor, iterations: int, zero: bool, most: float
) -> Sequence[Scalar]:
    """The value of each iteration, for an argument of a call."""
    if not isinstance(value, Tensor):
        return expand(name, value, iterations, zero, most)
    batch, shape, overflowed = like.shape[0], tuple(value.shape), has_overflowed(name, value)
    if value.ndim > 2 and value.numel() == shape[0]:
        value = value.flatten()
    table = value.reshape(-1, 1) if value.ndim < 2 else value
    if table.ndim != 2 or table.shape[0] not in (1, batch) or table.shape[1] not in (1, iterations):
        raise ValueError(
            f"{name} has shape {shape}; give one value for each image, ({batch},), or one for each "
            f"image and iteration, ({batch}, {iterations}) or (1, {iterations})"
        )
    table = table.to(like)
    if is_readable(table) and not overflowed:
        for extreme in table.detach().aminmax():
            check_number(name, extreme, zero=zero, most=most)
    columns = table.unbind(1)
    return columns if len(columns) == iterations else columns * iterations


def for_each_image(name: str, value: Scalar, like: Tensor, zero: bool = False) -> Scalar:
    """A checked number, or a tensor (1|B,) for the batch `like`."""
    if not isinstance(value, Tensor):
        return check_number(name, value, zero=zero)
    if value.numel() != 1 and (value.numel(), value.shape[0]) != (like.shape[0],) * 2:
        raise ValueError(
            f"{name} has shape {tuple(value.shape)}; give one number, or one for each image, "
            f"({like.shape[0]},)"
        )
    return from_call(name, value.reshape(-1), like, 1, zero, math.inf)[0]
