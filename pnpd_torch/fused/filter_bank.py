"""The nested prox of a `FilterBank`, in place: on its kernel, or band by band."""

from collections.abc import Sequence
from itertools import product

import torch
from torch import Tensor
from torch.nn import functional

from pnpd_torch.batches import spread
from pnpd_torch.fused import availability
from pnpd_torch.iteration.nested import NestedProx
from pnpd_torch.iteration.state import Carried, Settings
from pnpd_torch.regularizers.base import Regularizer
from pnpd_torch.regularizers.filters import FilterBank, inverse_square, mix

_BAND = 2**18  # values; a few bands of this size stay in the cache


class BandedFilterBank(NestedProx):
    """It overwrites the dual, so that a large picture needs no more maps than that."""

    @torch.autocast("cpu", enabled=False)  # 1/λ² would overflow half precision
    def dual_step(self, dual: Tensor, inner: Tensor, settings: Settings) -> tuple[Tensor, Tensor]:
        bank, (batch, channels, height, width) = settings.regularizer, inner.shape
        assert isinstance(bank, FilterBank)
        kernels, ones = bank.kernels(dual), dual.new_ones(bank.filters)
        mixings = bank.mixing(dual) * inverse_square(spread(settings.lam, dual), dual)
        mixings = mixings.expand(batch, -1, -1, -1, -1)
        planes = bank.padded(spread(settings.beta / settings.alpha, inner) * inner)
        rows = max(_BAND // (bank.filters * width), 1)
        for n, channel, top in product(range(batch), range(channels), range(0, height, rows)):
            source = planes[None, n * channels + channel, :, top : top + rows + bank.size - 1]
            band = dual[None, n, channel, :, top : top + rows]
            ascended = functional.conv2d(source, kernels).add_(band)
            torch.div(ascended, mix(ascended * ascended, mixings[n], ones), out=band)
        return dual, bank.adjoint(dual)


class FusedFilterBank(NestedProx):
    """It keeps the dual in the kernel's own layout, and overwrites it."""

    @staticmethod
    def serves(banks: Sequence[Regularizer], observed: Tensor) -> bool:
        return (
            observed.dtype == torch.float32
            and observed.ndim == 4
            and min(observed.shape[2:]) >= 2
            and all(each.size == 5 for each in banks)
            and availability.filter_bank_works()
        )

    def init(self, start: Tensor, settings: Settings) -> Carried:
        from pnpd_torch.kernels.bank_arrays import Dual

        assert isinstance(settings.regularizer, FilterBank)
        self._dual = Dual(start.shape, settings.regularizer.filters)
        return self._dual.tensor, torch.zeros_like(start)

    @torch.autocast("cpu", enabled=False)
    def dual_step(self, dual: Tensor, inner: Tensor, settings: Settings) -> tuple[Tensor, Tensor]:
        bank = settings.regularizer
        assert isinstance(bank, FilterBank)
        mixings = bank.mixing(dual) * inverse_square(spread(settings.lam, dual), dual)
        planes, step = bank.rotate(inner, back=False), spread(settings.beta / settings.alpha, inner)
        adjoint = self._dual.step(planes, step, bank.kernels(dual)[:, 0], mixings[..., 0, 0])
        return dual, bank.rotate(adjoint, back=True)
