import torch
from torch.testing import assert_close

from pnpd_torch import blur, motion_psf
from pnpd_torch.restore.guard import Guard

PSF = motion_psf(15, 0)[None, None]


def guarded(scene, result):
    observed = blur(scene, PSF)
    return Guard(0.0, 1.0)(observed, result, PSF, torch.inf), observed


def test_thin_dark_things_come_back_in_full():
    page = torch.full((1, 1, 96, 96), 0.8)
    page[..., 30:60, 47:49] = 0.05
    assert_close(guarded(page, page)[0], page)


def test_dark_ringing_around_a_highlight_is_filled():
    night = torch.full((1, 1, 96, 96), 0.2)
    night[..., 44:52, 46:50] = 3
    ringed = night.clone()
    ringed[..., 44:52, 52] = 0
    result, _ = guarded(night, ringed)
    assert result.min() > 0.17
    assert result.max() > 2.9


def test_the_input_stays_where_the_result_does_not_explain_it():
    scene = torch.full((1, 1, 96, 192), 0.3)
    scene[..., 30:60, 30:60] = 0.6
    wrong = scene.clone()
    wrong[..., 30:60, 130:160] = 0.9
    result, observed = guarded(scene, wrong)
    assert_close(result[..., :80], scene[..., :80])
    assert_close(result[..., 30:60, 130:160], observed[..., 30:60, 130:160])
