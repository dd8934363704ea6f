"""The nested prox of a `FilterBank`, band by band and in place."""

from itertools import product

import torch
from torch import Tensor
from torch.nn import functional

from pnpd_torch.batches import spread
from pnpd_torch.iteration.nested import NestedProx
from pnpd_torch.iteration.state import Settings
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
