import math

import pytest
import torch
from torch.testing import assert_close

from pnpd_torch import blur, motion_psf
from pnpd_torch.restore.guard import Guard, Shot

PSF = motion_psf(15, 0)[None, None]


def guarded(scene, result, white=math.inf, missing=None):
    observed = blur(scene, PSF).clamp(max=white)
    guard = Guard(float(observed.min()), min(float(observed.max()), 1), 0)
    shot = Shot(observed if missing is None else observed * ~missing, missing, PSF, None, white)
    return guard(shot, result)[0], observed


@pytest.mark.parametrize(("offset", "error"), [(0, 1e-5), (-1, 0.1)])
def test_letters_come_back_though_no_blurred_pixel_is_as_dark(offset, error):
    page = torch.full((1, 1, 96, 96), 0.8 + offset)
    page[..., 30:60, 20:80:9] = 0.05 + offset
    assert_close(guarded(page, page)[0], page, atol=error, rtol=0)


def test_dark_ringing_around_a_highlight_is_filled():
    night = torch.full((1, 1, 96, 96), 0.2)
    night[..., 44:52, 46:50] = 3
    ringed = night.clone()
    ringed[..., 44:52, 52] = 0
    result, _ = guarded(night, ringed)
    assert result.min() > 0.17
    assert result.max() > 2.9


def test_a_clipped_lamp_that_is_recovered_in_part_does_not_get_its_streak_back():
    night = torch.full((1, 1, 96, 96), 0.2)
    night[..., 44:52, 46:50] = 6
    assert_close(guarded(night, night.clamp(max=2), white=1)[0], night.clamp(max=2))


def test_a_clipped_streak_comes_back_where_the_result_spreads_too_much_light():
    night = torch.full((1, 1, 96, 96), 0.2)
    night[..., 44:52, 46:50] = 6
    spread = night.clone()
    spread[..., 40:56, 40:56] += 0.8
    result, observed = guarded(night, spread, white=1)
    assert_close(result[..., 40:56, 40:56], observed[..., 40:56, 40:56])


def test_missing_pixels_are_no_misfit_and_stay_filled():
    scene = torch.full((1, 1, 96, 96), 0.6)
    scene[..., ::7] = 0.3
    missing = torch.zeros_like(scene, dtype=torch.bool)
    missing[..., 30:60, 30:60] = True
    assert_close(guarded(scene, scene, missing=missing)[0], scene)


def test_the_input_stays_where_the_result_does_not_explain_it():
    scene = torch.full((1, 1, 96, 192), 0.3)
    scene[..., 30:60, 30:60] = 0.6
    wrong = scene.clone()
    wrong[..., 30:60, 130:160] = 0.9
    result, observed = guarded(scene, wrong)
    assert_close(result[..., :80], scene[..., :80], atol=2e-3, rtol=0)
    assert_close(result[..., 30:60, 130:160], observed[..., 30:60, 130:160])
