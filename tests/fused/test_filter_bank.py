"""The kernel of a filter bank against torch."""

import pytest
import torch

from pnpd_torch import PNPD, FilterBank


@pytest.mark.parametrize(("shape", "filters"), [((2, 3, 21, 35), 24), ((1, 1, 2, 16), 7)])
@torch.no_grad()
def test_a_solver_gives_the_same_on_either_backend(shape, filters):
    generator, bank = torch.Generator().manual_seed(0), FilterBank(filters, coupled=True)
    bank.weight += 0.02 * torch.randn(bank.weight.shape, generator=generator)
    bank.log_mixing += torch.randn(bank.log_mixing.shape, generator=generator)
    observed, psf = torch.rand(shape, generator=generator), torch.ones(1, 3) / 3
    fused, plain = (
        PNPD(4, 0.05, inner_iterations=2, regularizer=bank, backend=backend)(observed, psf)
        for backend in ("auto", "torch")
    )
    assert 0 < (fused - plain).abs().max() < 1e-5
