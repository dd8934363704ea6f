"""A PSF or a field of them, with what its file says of it."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

import pnpd_torch
from pnpd_torch.files.psfs.grids import Grid
from pnpd_torch.files.sampling import Sampling


@dataclass(frozen=True)
class Psf:
    """Values whose `axes` are YX, ZYX, CYX or CZYX, or QYX if it is not known whether Z or C."""

    values: NDArray[np.float64]
    axes: str = "YX"
    sampling: Sampling = field(default_factory=Sampling)
    oversampling: float | None = None  # of the detector's pixels, if its file says so
    grid: Grid | None = None  # of a field, whose values have the nodes before the spatial axes

    @property
    def spatial_axes(self) -> str:
        return self.axes.removeprefix("C")

    @property
    def channels(self) -> NDArray[np.float64]:
        """(channels, *spatial), or (channels, *nodes, *spatial)"""
        return self.values if "C" in self.axes else self.values[None]

    @property
    def listed(self) -> NDArray[np.float64]:
        """Those of all channels and nodes, as (count, *spatial)."""
        return self.values.reshape(-1, *self.values.shape[-len(self.spatial_axes) :])

    def relisted(self, listed: NDArray) -> "Psf":
        """With each of the `listed` PSFs replaced."""
        outer = self.values.shape[: -len(self.spatial_axes)]
        return replace(self, values=listed.reshape(*outer, *listed.shape[1:]))

    def for_deblur(self, channel: int | None) -> "NDArray | pnpd_torch.PSFField":
        """That of one channel, or of all together."""
        is_one = channel is not None or "C" not in self.axes
        values = self.channels[(channel or 0) % len(self.channels)] if is_one else self.values
        if self.grid is not None:
            return self.grid.field(values)
        return values if is_one else values[None]
