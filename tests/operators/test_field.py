import itertools

import numpy as np
import pytest
import torch

from pnpd_torch.operators.field import PSFField, place_field
from pnpd_torch.operators.field_blocks import Blocks, cut_frame
from pnpd_torch.operators.field_filters import FieldFilters
from pnpd_torch.operators.filters import Filters
from pnpd_torch.operators.preconditioner import Preconditioner


def random(*shape):
    return torch.rand(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def dense(psfs, positions, shape):
    """Each column is the PSF of its pixel, mixed from the nodes and wrapped round the frame."""
    psfs, matrix = np.asarray(psfs), np.zeros(shape * 2)
    for pixel in np.ndindex(shape):
        psf = psfs
        for place, places in zip(pixel, positions, strict=True):
            shares = [np.interp(place, places, row) for row in np.eye(len(places))]
            psf = np.tensordot(shares, psf, 1)
        axes = zip(pixel, psf.shape, shape, strict=True)
        reached = np.ix_(*((p + np.arange(e) - e // 2) % n for p, e, n in axes))
        np.add.at(matrix[(..., *pixel)], reached, psf)
    return torch.tensor(matrix.reshape(np.prod(shape), -1))


@pytest.mark.parametrize(
    ("psfs", "shape", "positions"),
    [
        ((6, 7, 4, 3), (29, 32), None),
        ((2, 3, 5, 5), (9, 11), None),
        ((1, 8, 3, 2), (5, 41), None),
        ((2, 1, 3, 1), (300, 2), None),
        ((2, 2, 9, 9), (6, 5), None),
        ((3, 6, 3, 3), (14, 30), [[-9, 2.5, 4], [3, 3.5, 9, 20, 40, 50]]),
        ((7, 1, 1, 3, 3, 2), (30, 4, 5), None),
        ((2, 2, 6, 3, 2, 3), (4, 5, 27), None),
    ],
)
def test_the_operator_and_its_adjoint_are_the_dense_matrix(psfs, shape, positions):
    psfs, image = random(*psfs) - 0.2, random(1, 1, *shape)
    even = [np.linspace(0, n - 1, k) for n, k in zip(shape, psfs.shape, strict=False)]
    matrix = dense(psfs, positions or even, shape)
    blocks = Blocks(place_field(PSFField(psfs, positions=positions), shape), image.shape)
    torch.testing.assert_close(blocks.forward(image).flatten(), matrix @ image.flatten())
    torch.testing.assert_close(blocks.backward(image).flatten(), matrix.T @ image.flatten())


def test_each_image_and_channel_has_its_own_field():
    psfs, images = random(2, 3, 5, 5, 3, 3), random(2, 3, 24, 24)
    placed = place_field([PSFField(each) for each in psfs], images.shape)
    blurred = Blocks(placed, images.shape).forward(images)
    for n, c in itertools.product(range(2), range(3)):
        alone = Blocks(place_field(PSFField(psfs[n, c]), (24, 24)), (1, 1, 24, 24))
        torch.testing.assert_close(blurred[n, c], alone.forward(images[None, None, n, c])[0, 0])


def test_a_window_of_a_field_blurs_as_the_whole_does():
    image, window = random(1, 1, 60, 50), np.s_[21:44, 0:20]
    whole = place_field(PSFField(random(7, 6, 5, 5)), image.shape)
    part = whole.window(window)
    assert part.psfs.shape[2:4] == (5, 4)
    expected = Blocks(whole, image.shape).forward(image)[0, 0][window]
    found = Blocks(part, (1, 1, 23, 20)).forward(image[:, :, *window])[0, 0]
    torch.testing.assert_close(found[2:-2, 2:-2], expected[2:-2, 2:-2])


def test_the_work_grows_with_the_picture_and_not_with_the_nodes():
    for nodes in (3, 9, 17):
        field = place_field(PSFField(torch.ones(nodes, nodes, 21, 21)), (2048, 2048))
        for cut in cut_frame(field, field.size, whole=True):
            assert cut.nodes.shape[1] * cut.pixels.size < 3.1 * 2048


@pytest.mark.parametrize("extents", [(5, 4), (3, 3, 3)])
def test_equal_psfs_have_the_filters_of_that_psf(extents):
    psf, image = random(*extents), random(1, 1, *(9, 20, 21)[-len(extents) :])
    field = PSFField(psf.expand(*[3] * len(extents), *extents))
    many = FieldFilters(place_field(field, image.shape), image.shape)
    one, shifted = Filters(psf[None, None], image.shape), Preconditioner(0.01, 1.0)
    torch.testing.assert_close(many.blur(image), one.blur(image))
    torch.testing.assert_close(*(f.correction(image, 0.7, shifted) for f in (many, one)))


@pytest.mark.parametrize("sharpness", [1, 30])
def test_the_step_of_one_psf_is_safe_for_unrelated_psfs(sharpness):
    psfs = random(3, 3, 5, 5) ** sharpness
    field = place_field(PSFField(psfs), (16, 16)).normalised()
    filters = FieldFilters(field, (1, 1, 16, 16))
    blurred = filters.blur(torch.eye(256, dtype=torch.float64).reshape(256, 1, 16, 16))
    assert torch.linalg.matrix_norm(blurred.flatten(1), 2) ** 2 <= filters.power.max()
    for nu in (1e-4, 0.1):
        hessian = filters.correction(blurred, -1.0, Preconditioner(nu, 1.0)).flatten(1)
        torch.testing.assert_close(hessian, hessian.T)
        # With inertia, a step is stable up to 4/3 of the usual bound.
        assert 0.5 < torch.linalg.eigvalsh(hessian).max() < 1.1


def test_lists_of_tensors_keep_their_gradients():
    psf = random(3, 3).requires_grad_()
    PSFField([[psf, 2 * psf]]).psfs.sum().backward()
    assert (psf.grad == 3).all()


def with_an_empty_node():
    psfs = np.ones((3, 3, 5, 5))
    psfs[2, 1] = 0
    return psfs


@pytest.mark.parametrize(
    ("psfs", "positions", "message"),
    [
        (np.ones((9, 5, 5)), None, r"shape \(9, 5, 5\); give \(rows, columns, h, w\)"),
        (np.ones((0, 3, 5, 5)), None, "is empty"),
        (with_an_empty_node(), None, r"psfs\[2, 1\] is all zero"),
        (np.full((2, 2, 3, 3), np.nan), None, "NaN"),
        (np.ones((100, 100, 3, 3)), None, "10000 nodes, over the limit"),
        (np.ones((40, 2, 3, 3)), None, "more than the picture has pixels"),
        (np.ones((2, 2, 2, 3, 3)), None, "PSFs for 2 channels"),
        (np.ones((2, 1, 1, 3, 3, 3)), None, r"must be \(D, H, W\)"),
        ([[np.ones((3, 3)), np.ones((5, 5))]], None, "give all PSFs one size"),
        (np.ones((2, 2, 3, 3)), [[0, 9]], "a list for each of the 2 axes"),
        (np.ones((2, 2, 3, 3)), [[0, 9], [9, 0]], "rise along each axis"),
    ],
)
def test_a_bad_field_is_named(psfs, positions, message):
    with pytest.raises(ValueError, match=message):
        place_field(PSFField(psfs, positions=positions), (32, 32))
