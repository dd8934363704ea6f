"""`Filters` on the kernels, for calls that nothing tracks."""

import threading
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any

from torch import Tensor

from pnpd_torch.batches import Scalar
from pnpd_torch.operators.convolution import transfer_function
from pnpd_torch.operators.filters import Filters, squared_modulus
from pnpd_torch.operators.preconditioner import Preconditioner
from pnpd_torch.operators.sensor import Sensor

# The rounding of a step by strips grows with c₁/c₀. At this it is a few times that of two filters.
_MOST_GAIN = 100


class Target:
    """b, and the kernel's forms of it and of its sensor, each from the first step that needs it."""

    def __init__(self, observed: Tensor) -> None:
        self.observed = observed
        self.spectrum: Any = None
        self.codes: Any = None
        self.margins: Any = None

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.observed,)


class FusedFilters(Filters):
    """For a P of the form c₀ + c₁AᵀA, and images of a shape that it `serves`.

    The filters share their work arrays. A `State` holds them, and may be read by any thread while
    the run goes on, so they serve one thread at a time.
    """

    @staticmethod
    def serves(shape: Sequence[int]) -> bool:
        return shape[-1] % 2 == 0 or _is_planar(tuple(shape))

    def __init__(self, psf: Tensor, shape: Sequence[int]) -> None:
        self.shape, self.psf, self._whole_shape = tuple(shape[2:]), psf.clone(), tuple(shape)
        self._lock, self._is_planar = threading.Lock(), _is_planar(self._whole_shape)
        self._built: Any = None
        self._zero: Any = None
        self._sensed: dict[Sensor, Target] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        """The kernel's arrays are laid out for this processor."""
        return type(self), (self.psf, self._whole_shape)

    @property
    def _kernel(self) -> Any:
        if self._built is None:
            from pnpd_torch.kernels import packed, planar

            shape = self._whole_shape
            self._built = (
                planar.Planar(self.psf, shape)
                if self._is_planar
                else packed.Packed(self.transfer, shape)
            )
        return self._built

    @cached_property
    def transfer(self) -> Tensor:  # type: ignore[override]
        return transfer_function(self.psf, self.shape)

    @cached_property
    def power(self) -> Tensor:  # type: ignore[override]
        return squared_modulus(self.transfer)

    def target(self, observed: Tensor) -> Any:
        return Target(observed)

    def _spectrum(self, target: Target) -> Any:
        if target.spectrum is None:
            target.spectrum = self._kernel.spectrum(target.observed)
        return target.spectrum

    def _into(self, out: Tensor | None) -> dict[str, Tensor]:
        return {"out": out} if self._is_planar and out is not None and out.is_contiguous() else {}

    def blur(self, image: Tensor, out: Tensor | None = None) -> Tensor:
        """The result may take the memory of `out`, which has the image's shape and may be it."""
        with self._lock:
            return self._kernel.blur(image, **self._into(out))

    def precondition(self, image: Tensor, preconditioner: Preconditioner) -> Tensor:
        with self._lock:
            return self._kernel.precondition(image, *preconditioner[:2])

    def correct(
        self, image: Tensor, residual: Tensor, alpha: Scalar, preconditioner: Preconditioner
    ) -> Tensor:
        return self.correction(residual, alpha, preconditioner).add_(image)

    def correction(
        self,
        residual: Tensor,
        alpha: Scalar,
        preconditioner: Preconditioner,
        out: Tensor | None = None,
    ) -> Tensor:
        """With an `out` as for `blur`."""
        with self._lock:
            return self._kernel.correction(residual, alpha, *preconditioner[:2], **self._into(out))

    def descend(
        self, image: Tensor, target: Any, alpha: Scalar, preconditioner: Preconditioner
    ) -> Tensor:
        with self._lock:
            if image is target.observed and self._is_planar:
                half, target.spectrum = self._kernel.descend_from(image, alpha, *preconditioner[:2])
                return half
            return self._kernel.descend(image, self._spectrum(target), alpha, *preconditioner[:2])

    def descend_to_zero(
        self, image: Tensor, alpha: Scalar, preconditioner: Preconditioner
    ) -> Tensor:
        """`descend` with b = 0."""
        with self._lock:
            self._zero = self._kernel.zero_spectrum() if self._zero is None else self._zero
            return self._kernel.descend(image, self._zero, alpha, *preconditioner[:2])

    def descend_sensed(
        self, image: Tensor, sensor: Sensor, alpha: Scalar, preconditioner: Preconditioner
    ) -> Tensor:
        if not self._is_planar:
            return super().descend_sensed(image, sensor, alpha, preconditioner)
        with self._lock:
            if sensor not in self._sensed:
                self._sensed[sensor] = Target(sensor.observed)
            target, numbers = self._sensed[sensor], (alpha, *preconditioner[:2])
            if (margins := self._margins(sensor, target, preconditioner)) is not None:
                return margins.descend(image, *numbers)
            if target.codes is None:
                known = sensor.known[(None,) * (image.ndim - sensor.known.ndim)]
                target.codes = self._kernel.codes(known, sensor.free_signs())
            return self._kernel.descend_sensed(
                image, self._spectrum(target), target.codes, *numbers
            )

    def _margins(self, sensor: Sensor, target: Target, preconditioner: Preconditioner) -> Any:
        """The kernel for a sensor that lacks just the margin, if it is fast and exact enough."""
        if sensor.window is None or len(self.shape) != 2:
            return None
        is_exact = preconditioner.linear <= _MOST_GAIN * preconditioner.constant
        if not (is_exact.all() if isinstance(is_exact, Tensor) else is_exact):
            return None
        if target.margins is None:
            from pnpd_torch.kernels import margins

            strips = margins.strips_for(self.shape, sensor.window, self.psf.shape[2:])
            target.margins = strips and margins.Margins(self.psf, sensor.observed, strips)
        return target.margins


@lru_cache(maxsize=64)
def _is_planar(shape: tuple[int, ...]) -> bool:
    from pnpd_torch.kernels.planar import Planar

    return Planar.serves(shape)
