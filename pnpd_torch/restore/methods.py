"""The ways of restoring a tile. Each holds all that was chosen for its picture."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol

import torch
from numpy.typing import NDArray
from torch import Tensor

from pnpd_torch.operators.field import PlacedField
from pnpd_torch.operators.field_blocks import stored_values
from pnpd_torch.operators.frame import fill
from pnpd_torch.priors.linear_light import check_white, from_light, straightened, to_light
from pnpd_torch.priors.photons import smoothness, unrolled
from pnpd_torch.priors.photons.calibration import Calibration
from pnpd_torch.priors.photons.counting import restore_counts
from pnpd_torch.priors.photons.far_light import CORE, has_far_light
from pnpd_torch.priors.photons.layer import PhotonLayer
from pnpd_torch.priors.photons.roots import Counts
from pnpd_torch.priors.reading import Reading
from pnpd_torch.priors.saturation import recovery_iterations
from pnpd_torch.priors.shipped import shipped_photons
from pnpd_torch.regularizers.filters import FilterBank
from pnpd_torch.restore.devices import on_device
from pnpd_torch.restore.measurements import model_for
from pnpd_torch.restore.psf import typical_psfs
from pnpd_torch.restore.request import COUNTING, Request
from pnpd_torch.restore.tiles import Footprint, Window, margins
from pnpd_torch.solvers.problem import Observation, observe
from pnpd_torch.solvers.solver import Solver

Tick = Callable[[], None]

# The deep prior's features, counted in float32 values for each pixel.
_NETWORK_VALUES = 48
_USUAL_EXTENT, _USUAL_MARGIN = 25, 64


class Tile(NamedTuple):
    """A part of a picture, in the chosen units and on the chosen device."""

    observed: Tensor
    """(1, C, *spatial)"""
    missing: Tensor | None
    clipping: tuple[float, float] | None
    """Black and white, if the tile reaches either."""
    window: Window
    """Where it lies in its picture."""
    field: PlacedField | None = None
    """Its part of a blur that varies."""

    def psf(self, psf: NDArray) -> Tensor:
        """The picture's PSF as this tile needs it."""
        return torch.tensor(psf, dtype=self.observed.dtype, device=self.observed.device)

    def observation(self, psf: NDArray, boundary: str) -> Observation:
        return observe(
            self.observed, self.field or self.psf(psf), boundary, self.missing, self.clipping
        )

    def converted(self, convert: Callable[[Tensor], Tensor]) -> "Tile":
        """The levels go the way of the pixels, in their precision, to stay equal to them."""
        if self.clipping is None:
            return self._replace(observed=convert(self.observed))
        black, white = convert(self.observed.new_tensor(self.clipping)).tolist()
        return self._replace(observed=convert(self.observed), clipping=(black, white))


class Method(Protocol):
    """A way of restoring."""

    @property
    def footprint(self) -> Footprint:
        """Its memory and its margin."""

    @property
    def steps(self) -> int:
        """About how often it ticks for a tile."""

    def restore(self, tile: Tile, tick: Tick) -> Tensor:
        """A new tensor like the tile's. It ticks often enough to be cancelled."""


def _working_memory(
    request: Request, prior: str, shape: tuple[int, ...], dtype: torch.dtype
) -> int:
    """The bytes for each pixel of the frame of a (C, *spatial) picture."""
    channels, dimensions = shape[0], len(shape) - 1
    if prior in COUNTING:  # whose channels go one by one
        return 4 * ((48 if prior == "hessian" or dimensions == 2 else 20) + 2 * channels)
    holder = request.model or model_for(request, prior, torch.device("cpu"))
    filters = max((m.filters for m in holder.modules() if isinstance(m, FilterBank)), default=0)
    values = channels * (16 + 2 * dimensions + 2 * filters)
    if prior == "deep":
        values += _NETWORK_VALUES * (1 if channels == 3 else channels)
    return values * (dtype.itemsize if request.keeps_units else 4)


def footprint_of(
    request: Request,
    prior: str,
    shape: tuple[int, ...],
    dtype: torch.dtype,
    psf: NDArray | None,
    field: PlacedField | None,
) -> Footprint:
    """For a (C, *spatial) picture. A PSF that is still to be estimated is taken for a usual one."""
    extents = (_USUAL_EXTENT,) * 2 if psf is None else psf.shape[2:]
    if prior in COUNTING and psf is not None and psf.ndim == 5:
        if prior == "photons" and has_far_light(torch.from_numpy(psf), request.boundary == "open"):
            extents = tuple(map(min, extents, CORE))
        extents = tuple(each // 2 + 1 for each in extents)  # the margins of its sides overlap
    reach = (_USUAL_MARGIN,) * 2 if psf is None else margins(typical_psfs(psf, field))
    size, has_network = _working_memory(request, prior, shape, dtype), prior in ("deep", "photons")
    size += 0 if field is None else 4 * stored_values(field, shape[0])
    return Footprint(size, extents, reach if request.boundary == "open" else None, has_network)


@dataclass(frozen=True)
class Unchanged:
    """For a picture that stays as it is. Missing pixels get the mean of their neighbours."""

    footprint: Footprint
    steps: int = 1

    def restore(self, tile: Tile, tick: Tick) -> Tensor:
        return tile.observed if tile.missing is None else fill(tile.observed, tile.missing)


@dataclass(frozen=True)
class SolverMethod:
    """One of the paper's solvers or a given one, which takes `white` as 1."""

    footprint: Footprint
    psf: NDArray
    solver: Solver
    white: float
    linear: bool

    @property
    def steps(self) -> int:
        return self.solver.iterations

    def restore(self, tile: Tile, tick: Tick) -> Tensor:
        tile = tile.converted(lambda each: each / self.white)
        if self.linear:
            check_white(tile.observed)
            tile = tile.converted(to_light)
        solver = on_device(self.solver, tile.observed.device)
        options = {"missing": tile.missing, "clipping": tile.clipping}
        restored = solver.driver(tile.observed, tile.field or tile.psf(self.psf), options).restore(
            tick
        )
        return (from_light(restored) if self.linear else restored).mul_(self.white)


def _moved(reading: Reading, tile: Tile) -> Reading:
    return Reading(*(each.to(tile.observed.device) for each in reading))


@dataclass(frozen=True)
class PhotographMethod:
    """A shipped or fine-tuned prior for even noise, and what it has read off the whole picture.

    Under sRGB's curve it runs on the encoded values, once these are `straightened` by what it has
    read off the `light`. Both readings then take `white` as 1.
    """

    footprint: Footprint
    psf: NDArray
    request: Request
    prior: str
    reading: Reading
    light: Reading | None
    white: float

    @property
    def steps(self) -> int:
        psf = torch.from_numpy(self.psf)
        prior = model_for(self.request, self.prior, psf.device).prior
        straightening = 0 if self.light is None else recovery_iterations(psf)
        return straightening + prior.steps(psf, self.request.boundary == "open")

    def restore(self, tile: Tile, tick: Tick) -> Tensor:
        if self.light is not None:
            tile = tile.converted(lambda each: each / self.white)
            check_white(tile.observed)
            observation = tile.observation(self.psf, self.request.boundary)
            straight = straightened(observation, _moved(self.light, tile), tick).observed
            return self._restore(tile._replace(observed=straight, clipping=None), tick) * self.white
        return self._restore(tile, tick)

    def _restore(self, tile: Tile, tick: Tick) -> Tensor:
        request, device = self.request, tile.observed.device
        observation, reading = (
            tile.observation(self.psf, request.boundary),
            _moved(self.reading, tile),
        )
        model = model_for(request, self.prior, device)
        # A given model gives what it gives as a layer, which is how it was tuned.
        is_shipped = request.model is None
        return model.restore(observation, reading, request.relative_spacing, tick, is_shipped)


@dataclass(frozen=True)
class PhotonMethod:
    """A prior for counts, and a calibration for each channel. With λ for each it is "hessian"."""

    footprint: Footprint
    psf: NDArray
    request: Request
    calibrations: tuple[Calibration, ...]
    lams: tuple[float, ...] = ()

    @property
    def steps(self) -> int:
        each = unrolled.count_steps(torch.from_numpy(self.psf), self.request.boundary == "open")
        return (smoothness.ITERATIONS if self.lams else each) * len(self.calibrations)

    def restore(self, tile: Tile, tick: Tick) -> Tensor:
        channels = []
        for n, calibration in enumerate(self.calibrations):
            missing = None if tile.missing is None else tile.missing[:, n, None]
            own = tile._replace(observed=tile.observed[:, n, None], missing=missing)
            if tile.field is not None:
                own = own._replace(field=tile.field.of_channel(n))
            psf = self.psf[:, n % self.psf.shape[1], None]
            observation = own.observation(psf, self.request.boundary)
            channels.append(
                restore_counts(observation, [calibration], partial(self._light, n, tick))
            )
        return torch.cat(channels, dim=1)

    def _light(self, channel: int, tick: Tick, counts: Counts) -> Tensor:
        if self.lams:
            return smoothness.smooth_light(
                counts, self.lams[channel], self.request.relative_spacing, tick
            )
        given, device = self.request.model, counts.observed.device
        model = (
            on_device(given, device) if isinstance(given, PhotonLayer) else shipped_photons(device)
        )
        return model.light(counts, tick)
