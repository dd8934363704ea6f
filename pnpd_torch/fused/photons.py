"""A twin of the steps of a volume's warm-up, for calls that nothing tracks."""

import numpy as np
import torch
from torch import Tensor

from pnpd_torch.fused import availability
from pnpd_torch.tracking import is_untracked


def serves(first: Tensor, *others: Tensor) -> bool:
    # Inside `torch.func.grad` even an empty tensor is wrapped.
    is_free = first.is_cpu and is_untracked(first, *others, first.new_empty(0))
    return is_free and availability.kernels_work(first.dtype, False, False)


class WarmUpSteps:
    """`Steps` of priors/photons/warm_up.py. It overwrites the roots, each light and each ascent."""

    def __init__(
        self, roots: Tensor, light: Tensor, floor: Tensor, least: float, boost: float
    ) -> None:
        from pnpd_torch.kernels.memory import lines, scratch, table
        from pnpd_torch.kernels.photon_warm_up import CONSTANTS
        from pnpd_torch.kernels.threads import count_workers

        self.roots, self.light, self._floor = roots.contiguous(), light.contiguous(), floor
        dtype, self._workers = self.roots.numpy().dtype, count_workers(roots.numel())
        self._ahead = torch.from_numpy(lines(roots.shape, dtype)).copy_(roots)
        values = floor.flatten(), 0.0, least, 1 / boost, *CONSTANTS
        self._numbers = np.empty((len(roots), len(values)), dtype)
        table(values, self._numbers.T)
        self._scratch = scratch((self._workers, 2, roots.shape[-1] + 2), dtype)

    def take(self, ascent: Tensor, rates: Tensor, inertia: float) -> None:
        from pnpd_torch.kernels.memory import array
        from pnpd_torch.kernels.photon_warm_up import step

        self._numbers[:, 1] = inertia
        volumes = (
            array(each[:, 0]) for each in (self.roots, self._ahead, ascent, rates, self.light)
        )
        step(self._workers, *volumes, self._numbers, self._scratch)

    def finished(self) -> Tensor:
        return self.roots.clamp_(min=self._floor)
