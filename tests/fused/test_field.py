import pytest
import torch

from pnpd_torch.fused.field import FusedBlocks
from pnpd_torch.operators.field import PSFField, place_field
from pnpd_torch.operators.field_blocks import Blocks
from pnpd_torch.operators.preconditioner import Preconditioner


@pytest.mark.parametrize(
    ("psfs", "shape"),
    [
        ((5, 4, 7, 6), (2, 3, 97, 130)),
        ((3, 1, 2, 9, 9), (2, 3, 40, 600)),
        ((2, 1, 15, 15), (1, 1, 9, 7)),
    ],
)
def test_the_kernel_agrees_with_torch(psfs, shape):
    torch.manual_seed(0)
    field, image = place_field(PSFField(torch.rand(psfs)), shape).normalised(), torch.randn(shape)
    fused, plain = FusedBlocks(field, shape), Blocks(field, shape, whole=False)
    factors = torch.rand(shape[0])
    for _ in range(2):  # the second call finds its buffers used
        torch.testing.assert_close(fused.forward(image), plain.forward(image))
        torch.testing.assert_close(fused.backward(image, factors), plain.backward(image, factors))
    shifted = Preconditioner(0.1 + factors, 1.0)
    torch.testing.assert_close(*(each.backward(image, 1.0, shifted) for each in (fused, plain)))
