"""Telling a batch of 2D PSFs from a volume, which has the same three axes."""

import copy
import warnings
from collections.abc import Callable, Sequence
from multiprocessing.reduction import ForkingPickler
from typing import Any

from torch import Tensor, nn

from pnpd_torch.tracking import is_tracing


def _keeping(name: str) -> Callable[..., Any]:
    def method(self: Tensor, *arguments: Any, **options: Any) -> Tensor:
        return getattr(Tensor, name)(self, *arguments, **options).as_subclass(FlatPSF)

    return method


class FlatPSF(Tensor):
    """A PSF that is known to be 2D, (h, w) or (1, C, h, w); with one more axis, a batch of them.

    It stays one while it is moved, cast or copied. All else gives plain tensors, as does a file.
    """

    __torch_function__ = nn.Parameter.__torch_function__  # which turns the protocol off

    to, cpu, cuda, pin_memory = map(_keeping, ("to", "cpu", "cuda", "pin_memory"))
    float, double, half, bfloat16 = map(_keeping, ("float", "double", "half", "bfloat16"))
    clone, detach, contiguous = map(_keeping, ("clone", "detach", "contiguous"))

    def __deepcopy__(self, memo: Any) -> Tensor:
        return _from_plain(copy.deepcopy(self.plain()))

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.plain().__reduce_ex__(protocol)

    def plain(self) -> Tensor:
        """The same values without the class, as a leaf. A parameter stays one."""
        values = self.detach().as_subclass(Tensor)
        if isinstance(self, nn.Parameter):
            return nn.Parameter(values, self.requires_grad)
        return values.requires_grad_(self.requires_grad)

    def batched(self) -> Tensor:
        """As (1|B, 1|C, h, w), if it has more than two axes."""
        return self[:, None] if self.ndim == 3 else self[:, 0] if self.ndim == 5 else self[...]


def flat(psf: Tensor) -> Tensor:
    return psf.as_subclass(FlatPSF)


def _from_plain(psf: Tensor) -> Tensor:
    leaf = flat(psf.detach()).requires_grad_(psf.requires_grad)
    return nn.Parameter(leaf, psf.requires_grad) if isinstance(psf, nn.Parameter) else leaf


# The way from a DataLoader's worker, unlike that into a file, keeps the class.
ForkingPickler.register(FlatPSF, lambda psf: (_from_plain, (psf.plain(),)))


def doubt_a_volume(psf: Sequence[int], observed: Sequence[int], name: str) -> None:
    """Speak up if a PSF of three axes has as many planes as there are images or channels."""
    planes, leading = psf[0], tuple(observed[:-2])
    if is_tracing() or len(leading) > 2 or planes not in leading or max(leading) == 1:
        return
    whose = "channel, pass psf[None]"
    if len(leading) == 2 and planes == leading[0]:
        whose = "image, pass psf[:, None]"
    shapes = f"psf of shape {tuple(psf)} with {name} of shape {tuple(observed)}"
    if planes > leading[-1]:
        raise ValueError(
            f"{shapes} is read as a volume, and is then larger than the image; for a 2D PSF for "
            f"each {whose}"
        )
    warnings.warn(
        f"{shapes} is read as one 3D PSF for a volume, but may be a batch of 2D PSFs. For a 2D PSF "
        f"for each {whose}; for the volume, pass psf[None, None]",
        stacklevel=4,
    )


def doubt_a_piece(psf: object) -> None:
    """For a replica of `DataParallel`, which cuts every argument along its first axis."""
    if isinstance(psf, Tensor) and psf.ndim < (3 if isinstance(psf, FlatPSF) else 4):
        warnings.warn(
            f"psf of shape {tuple(psf.shape)} is read as a whole PSF, but may be a piece of one "
            "that DataParallel has cut up. Pass one for each image, psf.expand(B, 1, "
            "*psf.shape), or use BoundSolver; if it is whole, pass psf[None, None]",
            stacklevel=3,
        )
