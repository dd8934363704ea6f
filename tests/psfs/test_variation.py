import numpy as np
import pytest

from pnpd_torch import PSFField, psf_from_points
from tests.psfs.skies import point, recorded, sky, starry, true_psf, widths_at


@pytest.mark.parametrize("galaxies", [0, 1])
def test_the_field_follows_the_points_and_not_the_galaxies(galaxies):
    lines = []
    field = psf_from_points(starry(galaxies=galaxies), report=lines.append, field=True)
    psfs = field.psfs.numpy()
    for node in np.ndindex(field.nodes):
        expected = true_psf(
            psfs.shape[2:], widths_at(*np.divide(node, np.subtract(field.nodes, 1)))
        )
        assert np.linalg.norm(psfs[node] - expected) < 0.08 * np.linalg.norm(expected)
    assert psfs.min() >= 0
    np.testing.assert_allclose(psfs.sum(axis=(2, 3)), 1)
    assert "misses held-out points by" in lines[0]
    assert ("5 of another shape" in lines[0]) == bool(galaxies)


@pytest.mark.parametrize(
    ("frame", "reason"),
    [(recorded(sky(shape=(180, 180))), "no sign of variation"), (starry(90), "needs 10 usable")],
)
def test_without_grounds_for_a_field_it_gives_one_psf_and_says_so(frame, reason):
    with pytest.warns(UserWarning, match=f"{reason}.*so this is one PSF"):
        psf = psf_from_points(frame, field=True)
    np.testing.assert_array_equal(psf, psf_from_points(frame))


def test_beads_at_several_depths_give_nodes_along_the_depth_alone():
    random, light = np.random.default_rng(0), np.full((44, 120, 120), 20.0)
    for node in np.ndindex(4, 4):
        centre = [random.uniform(9, 35), *(30 * np.array(node) + 15)]
        light += 3000 * point(light.shape, centre, (2.5 + centre[0] / 15, 2.6, 2.6))
    field = psf_from_points(recorded(light), (13, 11, 11), report=print, field=True)
    assert isinstance(field, PSFField)
    assert field.nodes[1:] == (1, 1)
    assert field.psfs[0].max() > 1.3 * field.psfs[-1].max()
