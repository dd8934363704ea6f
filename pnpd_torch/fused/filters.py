"""`Filters` on the kernels, for calls that nothing tracks."""

import threading
from collections.abc import Sequence
from functools import cached_property
from typing import Any

from torch import Tensor

from pnpd_torch.batches import Scalar
from pnpd_torch.operators.convolution import transfer_function
from pnpd_torch.operators.filters import Filters, squared_modulus
from pnpd_torch.operators.preconditioner import Preconditioner
from pnpd_torch.operators.sensor import Sensor


class _Exclusive:
    """A kernel's filters, for one thread at a time: they share its work arrays.

    A `State` holds them, and may be read by any thread while the run goes on.
    """

    def __init__(self, kernel: Any) -> None:
        self._kernel, self._lock = kernel, threading.Lock()

    def __call__(self, name: str, *arguments: Any) -> Any:
        with self._lock:
            return getattr(self._kernel, name)(*arguments)


class FusedFilters(Filters):
    """For a P of the form c₀ + c₁AᵀA, and images of a shape that it `serves`."""

    @staticmethod
    def serves(shape: Sequence[int]) -> bool:
        from pnpd_torch.kernels.planar import Planar

        return shape[-1] % 2 == 0 or Planar.serves(shape)

    def __init__(self, psf: Tensor, shape: Sequence[int]) -> None:
        from pnpd_torch.kernels.packed import Packed
        from pnpd_torch.kernels.planar import Planar

        self.shape, self._psf = tuple(shape[2:]), psf.clone()
        self._kernel = _Exclusive(
            Planar(psf, shape) if Planar.serves(shape) else Packed(self.transfer, shape)
        )
        self._whole_shape, self._is_planar = tuple(shape), Planar.serves(shape)
        self._sensed: tuple[Any, ...] = (None,)

    def __reduce__(self) -> tuple[Any, ...]:
        """The kernel's arrays are laid out for this processor."""
        return type(self), (self._psf, self._whole_shape)

    @cached_property
    def transfer(self) -> Tensor:  # type: ignore[override]
        return transfer_function(self._psf, self.shape)

    @cached_property
    def power(self) -> Tensor:  # type: ignore[override]
        return squared_modulus(self.transfer)

    def target(self, observed: Tensor) -> Any:
        return self._kernel("spectrum", observed)

    def blur(self, image: Tensor) -> Tensor:
        return self._kernel("blur", image)

    def precondition(self, image: Tensor, preconditioner: Preconditioner) -> Tensor:
        return self._kernel("precondition", image, *preconditioner[:2])

    def correct(
        self, image: Tensor, residual: Tensor, alpha: Scalar, preconditioner: Preconditioner
    ) -> Tensor:
        return self.correction(residual, alpha, preconditioner).add_(image)

    def correction(self, residual: Tensor, alpha: Scalar, preconditioner: Preconditioner) -> Tensor:
        return self._kernel("correction", residual, alpha, *preconditioner[:2])

    def descend(
        self, image: Tensor, target: Any, alpha: Scalar, preconditioner: Preconditioner
    ) -> Tensor:
        return self._kernel("descend", image, target, alpha, *preconditioner[:2])

    def descend_sensed(
        self, image: Tensor, sensor: Sensor, alpha: Scalar, preconditioner: Preconditioner
    ) -> Tensor:
        if not self._is_planar:
            return super().descend_sensed(image, sensor, alpha, preconditioner)
        if self._sensed[0] is not sensor:
            known = sensor.known[(None,) * (image.ndim - sensor.known.ndim)]
            codes = self._kernel("codes", ~known, sensor.free_signs())
            self._sensed = sensor, self.target(sensor.observed), codes
        return self._kernel("descend_sensed", image, *self._sensed[1:], alpha, *preconditioner[:2])
