import itertools

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

from pnpd_torch import PSFField, deblur, disk_psf, estimate_psf, prepare
from pnpd_torch.blind.verdict import Estimate
from pnpd_torch.restore.opening import open_job
from pnpd_torch.restore.selection import Selection
from tests.blind.shots import SCENE, shot
from tests.restore.scenes import STREAK, photograph, psnr

TRUTH, BLURRED = photograph((60, 80))
BOX = np.s_[10:50, 20:68]
ROWS, COLUMNS = np.ogrid[:60, :80]
OVAL = (ROWS - 30) ** 2 / 24**2 + (COLUMNS - 40) ** 2 / 30**2 < 1
TV = {"prior": "tv", "guard": False}


def test_a_blurred_part_of_a_sharp_picture_is_found_and_mended():
    truth, blurred = shot(disk_psf(5))
    picture, part, lines = np.hstack([SCENE[:220], blurred]), np.s_[:, 230:], []
    assert_array_equal(estimate_psf(picture, estimate_from=part), estimate_psf(blurred))
    result = deblur(picture, only=part, prior="tv", report=lines.append)
    assert_array_equal(result[:, :230], picture[:, :230])
    assert psnr(result[part], truth) > psnr(blurred, truth) + 3
    assert lines[0].startswith("defocus of radius")
    assert lines[0].endswith("rows 0:220 and columns 230:450; the guard kept 100% of the result")


@pytest.mark.parametrize("lazy", [False, True])
def test_the_search_gets_the_kind_and_sees_only_the_largest_piece_of_its_region(lazy):
    seen = []

    def estimator(scene, size, kind, picture):
        seen.append((kind, scene.missing[0, 0].numpy()))
        return Estimate(torch.ones(1, 1), "no blur found")

    stack = np.stack([BLURRED] * 2)
    given = pytest.importorskip("dask.array").from_array(stack, 25) if lazy else stack
    region = OVAL | (ROWS + COLUMNS < 4)
    options = {"kind": "motion", "estimate_from": region, "only": np.s_[:9, :9]}
    assert_array_equal(open_job(given, **options, estimator=estimator).run().image, stack)
    assert [kind for kind, _ in seen] == ["motion"] * 2
    assert_array_equal(seen[0][1], ~OVAL[7:54, 11:70])


def test_a_region_is_a_picture_by_itself_that_fades_into_the_rest():
    result, alone = deblur(BLURRED, STREAK, only=BOX, **TV), deblur(BLURRED[BOX], STREAK, **TV)
    assert_allclose(result[BOX][4:-4, 4:-4], alone[4:-4, 4:-4], atol=1e-6)
    share = [np.abs(each - BLURRED[BOX])[0].sum() for each in (result[BOX], alone)]
    assert 0 < share[0] < share[1] / 4
    mask = np.zeros(BLURRED.shape, np.uint8)
    mask[BOX] = 255
    assert_array_equal(deblur(BLURRED, STREAK, only=mask, **TV), result)


def test_what_lies_outside_a_mask_is_neither_used_nor_changed():
    other = np.where(OVAL, BLURRED, np.nan)
    first, second = (prepare(x, STREAK, only=OVAL, **TV).run(misfit=True) for x in (BLURRED, other))
    assert_array_equal(first.image, np.where(OVAL, second.image, BLURRED))
    assert np.isnan(second.image[~OVAL]).all()
    assert_array_equal(np.isfinite(first.misfit_map), OVAL)
    assert psnr(first.image[OVAL], TRUTH[OVAL]) > psnr(BLURRED[OVAL], TRUTH[OVAL]) + 3


def test_masked_pixels_that_a_region_leaves_unfilled_are_warned_of():
    def marked(pixel):
        values = BLURRED.copy()
        values[pixel] = -9999
        return np.ma.masked_equal(values, -9999)

    assert deblur(marked((30, 40)), STREAK, only=OVAL, **TV).min() > -1
    with pytest.warns(UserWarning, match="masked pixels outside the region"):
        prepare(marked((8, 12)), STREAK, only=OVAL, **TV)


def test_tiles_dask_tensors_and_parts_of_a_stack_agree():
    da = pytest.importorskip("dask.array")
    stack, mask = np.uint8(250 * photograph((40, 300))[1][None]), np.zeros((40, 300), bool)
    mask[5:, 10:60] = mask[:30, 250:290] = True
    options = {"only": mask, "prior": "tv", "memory": "500kB"}
    job = prepare(stack, STREAK, **options)
    whole = job.run().image
    assert " tiles" in job.describe()
    assert_array_equal(whole[:, ~mask], stack[:, ~mask])
    untiled = deblur(torch.tensor(stack), STREAK, only=mask, prior="tv").int().numpy()
    assert np.abs(whole - untiled)[:, mask].mean() < 0.2
    lazy = prepare(da.from_array(stack, 64), STREAK, **options)
    assert_array_equal(lazy.run().image.compute(scheduler="sync"), whole)
    for each, part in itertools.product((job, lazy), (np.s_[0, :, :30], np.s_[..., 295:])):
        assert np.abs(each.run(part).image - whole[part].astype(int)).mean() < 0.1


def test_a_field_stays_where_it_lies_in_the_picture():
    psfs = np.stack([STREAK, STREAK, STREAK[::-1, ::-1], STREAK[::-1, ::-1]])[None]
    options = {"only": np.s_[:, 58:], "prior": "tv"}
    result, expected = (deblur(BLURRED, psf, **options) for psf in (PSFField(psfs), psfs[0, -1]))
    assert np.abs(result - expected).mean() < 0.1 * np.abs(result - BLURRED).mean()


def test_the_guard_spares_sharp_background_in_a_region_unless_it_is_off():
    sharp, options = np.random.default_rng(0).random((8, 40)).repeat(8, 0)[:60], {"prior": "tv"}
    picture = np.hstack([shot(disk_psf(4))[1][:60, :80], sharp])
    on, off = (
        prepare(picture, disk_psf(4), only=np.s_[:, :], guard=guard, **options).run()
        for guard in (True, False)
    )
    assert (off.guard_kept, on.guard_kept) == (None, pytest.approx(0.6, abs=0.15))
    assert psnr(on.image[:, 84:], sharp[:, 4:]) > psnr(off.image[:, 84:], sharp[:, 4:]) + 10


def test_samples_find_a_mask_that_fills_little_of_its_box():
    mask = np.zeros((900, 900), bool)
    mask[:20, :20] = mask[-20:, -20:] = True
    grid = Selection.of_mask(mask).aimed([[slice(200, 300), slice(600, 700)]] * 2)
    assert sum(mask[window].sum() for window in itertools.product(*grid)) == mask.sum()


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"kind": "wobble"}, "kind must be one of"),
        ({"kind": "shake", "psf": STREAK}, "kind is for estimating"),
        ({"estimate_from": BOX, "psf": STREAK}, "estimate_from is for estimating"),
        ({"only": np.s_[70:90, :]}, "rows 70:90, and the picture has 60"),
        ({"only": np.s_[::2, :]}, "without a step"),
        ({"only": np.s_[:9.5, :]}, "whole pixels"),
        ({"only": np.s_[:9]}, "rows and columns"),
        ({"only": (1, 2, 30, 40)}, "rows and columns"),
        ({"only": OVAL * 0.5}, "an array of float64"),
        ({"only": OVAL[:9]}, r"one plane, \(60, 80\)"),
        ({"estimate_from": OVAL & False}, "empty mask"),
        ({"only": np.s_[:2, :2], "psf": disk_psf(9)}, "smaller than the PSF"),
        ({"only": BOX, "boundary": "periodic"}, "does not wrap"),
        ({"guard": "off"}, "True or False"),
    ],
)
def test_bad_steering_is_named(options, said):
    with pytest.raises((ValueError, TypeError), match=said):
        deblur(BLURRED, **options)
