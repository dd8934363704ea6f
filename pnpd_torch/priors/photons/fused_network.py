"""`Network` on the kernels, for a volume in float32 on the CPU that nothing tracks."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from pnpd_torch.fused import network as fused
from pnpd_torch.kernels.network_layers import Layer
from pnpd_torch.priors.photons.network import (
    CELLS_TO_A_TICK,
    SOFTNESS,
    WIDTH,
    Guidance,
    Network,
    Views,
)
from pnpd_torch.solvers.driver import Tick

_FLOAT = np.dtype(np.float32)


class FusedNetwork:
    """For the steps of one run, in their order, on one layer of cells at a time.

    The features lie in a ring with two spare places. A layer's new ones take the place of the old
    ones of the second layer before it, which nothing reads any more.
    """

    @staticmethod
    def serves(roots: Tensor) -> bool:
        return roots.ndim == 5 and fused.serves(roots)

    def __init__(self, network: Network, steps: int, batch: int, window: Sequence[slice]) -> None:
        from pnpd_torch.kernels.memory import lines, scratch
        from pnpd_torch.kernels.network_arrays import new_maps
        from pnpd_torch.kernels.photon_cells import INPUTS, SCRATCH_ROWS
        from pnpd_torch.kernels.threads import count_workers

        depth, *sides = (part.stop - part.start for part in window)
        rows, columns = ((side + 3) // 4 * 2 for side in sides)
        self._network, self._steps, self._last = network, 0, steps - 1
        self._window = *(part.start for part in window), depth, *sides
        self._inputs = new_maps(batch, rows, columns, INPUTS)
        self._outputs = new_maps(batch, rows, columns, network.unet.tail.out_channels)
        self._features = lines(((depth + 1) // 2 + 2, batch, rows, columns, WIDTH), _FLOAT)
        self._workers = count_workers(4 * batch * rows * columns)
        self._buffers = (
            lines((2, batch, 2, 2 * rows, 2 * columns), _FLOAT),
            lines((batch, rows, 3, columns), _FLOAT),
            scratch((self._workers, SCRATCH_ROWS, 2 * columns + 2), _FLOAT),
        )

    def _layers(self, cues: Tensor) -> list[Layer]:
        unet, across = self._network.unet, self._network.across
        if self._steps == 0:
            return unet.layers(None, cues)
        assert across is not None
        lower, upper = across.weight[..., None, None].chunk(2, dim=1)
        handed = (
            Layer(lower, "below", "fine", skip="own"),
            Layer(upper, "above", "fine", skip="fine"),
        )
        return [*handed, *unet.layers("fine", cues)]

    def __call__(self, frames: Views, given: Guidance, tick: Tick) -> Tensor:
        """The next roots, written over the plain step."""
        from pnpd_torch.kernels import network_arrays, photon_cells
        from pnpd_torch.kernels.memory import array, table

        result = frames.plain.contiguous()
        *moves, seen = (array(each[:, 0]) for each in frames._replace(plain=result))
        layers, numbers = self._layers(given.cues), np.empty((len(result), 6), _FLOAT)
        table((*given[:-1], SOFTNESS), numbers.T)
        ring, inputs = self._features, self._inputs.reshape(*self._inputs.shape[:2], -1)
        count, shift = len(ring) - 2, -2 * self._steps
        to_a_tick = max(CELLS_TO_A_TICK * WIDTH // ring[0].size, 1)
        for n in range(count):
            places = {"below": max(n - 1, 0), "own": n, "above": min(n + 1, count - 1)}
            places = places if self._steps else {}
            places |= {"features": n - 2} if self._steps < self._last else {}
            maps = {name: ring[(place + shift) % len(ring)] for name, place in places.items()}
            shared = tuple(moves), self._window, 2 * n, numbers
            photon_cells.gather(self._workers, inputs, seen, *shared, self._buffers[-1])
            network_arrays.run(layers, {"inputs": self._inputs, "outputs": self._outputs, **maps})
            photon_cells.scatter(self._workers, self._outputs, *shared, *self._buffers, phases=3)
            if tick is not None and (n + 1) % to_a_tick == 0:
                tick()
        self._steps += 1
        return result
