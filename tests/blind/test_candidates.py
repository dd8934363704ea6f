"""The searches that propose, the tests that choose, and each verdict."""

import numpy as np
import pytest
import torch
from scipy import ndimage, signal
from skimage import data

from pnpd_torch import deblur, disk_psf, estimate_psf, gaussian_psf, motion_psf
from pnpd_torch.blind import fixed_supports, parametric, shakes, supports, verdict
from pnpd_torch.blind.candidates import Candidate
from pnpd_torch.blind.forms import Form, Likeness
from pnpd_torch.blind.scores import Score, Scorer
from pnpd_torch.blind.search import Finding, Scene
from pnpd_torch.learning.pictures import fractal_noise
from pnpd_torch.learning.random_psfs import random_psf
from tests.blind.shots import SCENE, SHAKE, STREAK, shot


def batch(array):
    return torch.tensor(np.array(array), dtype=torch.float32)[None, None]


def scene_of(picture):
    return Scene(0.9 * batch(picture), None)


@pytest.fixture
def searches_find(monkeypatch):
    """Spares the searches: they all end at this PSF, with this expected gain."""

    def find(psf, gain):
        monkeypatch.setattr(shakes, "search", lambda *_, **__: Finding(batch(psf), -2, gain))
        monkeypatch.setattr(fixed_supports, "drafts", lambda *_: [])

    return find


def test_the_right_psf_has_the_best_score():
    scorer = Scorer.of(scene_of(shot(SHAKE)[1]))
    right = scorer(batch(SHAKE))
    assert right.evidence > 0
    for wrong in (SHAKE[::-1, ::-1], SHAKE.T, STREAK, gaussian_psf(2).numpy(), np.ones((1, 1))):
        assert scorer(batch(wrong)).total > right.total + 0.1


def test_a_long_shake_is_found_on_a_fixed_support():
    truth, ticks = random_psf("shake", 65, np.random.default_rng(3)).numpy(), []
    scene = scene_of(shot(truth, data.camera()[40:380, 100:440] / 255)[1])
    scene = scene._replace(tick=lambda: ticks.append(1))
    scorer = Scorer.of(scene)
    drafts = fixed_supports.drafts(scene, 127)
    best = shakes.best_draft(scorer, drafts, shakes.from_afar(scene, drafts[0].level))[0]
    found = fixed_supports.finished(scene, best).psf
    assert supports.extent(found) == pytest.approx(supports.extent(batch(truth)), rel=0.15)
    assert scorer(found).drop > 0.8 * scorer(batch(truth)).drop
    assert len(ticks) > 30


def test_a_faint_path_stays_beside_the_spot_where_the_hand_rested():
    psf = torch.zeros(1, 1, 35, 35)
    psf[..., 17, 3:32], psf[..., 17, 3], psf[..., 2, 30] = 1, 100, 1
    kept = supports.only_path(psf / psf.sum(), 0.45)[0, 0]
    assert kept[17, 3:32].min() > 0 == kept[2, 30]


def test_the_spectrum_corrects_the_length_and_angle_of_a_line():
    scorer = Scorer.of(scene_of(shot(motion_psf(21, 30))[1]))
    fitted = scorer.fitted(Form.of("motion", (18, 32), scorer.scene.picture))
    assert fitted.numbers == pytest.approx((21, 30), abs=1)


def test_a_small_shake_is_not_replaced_by_the_gaussian_near_it():
    psf = np.zeros((13, 13))
    psf[[4, 8, 6, 6], [6, 6, 4, 8]] = 0.25
    psf = batch(ndimage.gaussian_filter(psf, 0.95))
    scorer = Scorer.of(scene_of(shot(psf[0, 0].numpy(), noise=0.002)[1]))
    assert Likeness(psf).nearest("softness")[1] < 1.5
    shake = Candidate(Form("shake", (7,), psf), scorer(psf))
    assert parametric.with_forms(scorer, shake)[0].form.kind != "softness"


@pytest.mark.parametrize("cell", [5, 8])
def test_a_sharp_code_is_no_defocus(cell):
    code = np.kron(np.random.default_rng(0).random((29, 29)) < 0.5, np.ones((cell, cell)))
    found = verdict.estimate(Scene(batch(np.pad(code, 20, constant_values=1)), None), None)
    assert found.summary == "no blur found"


def test_a_smooth_terrain_is_sharp_whatever_the_network_says(searches_find):
    searches_find(SHAKE, gain=1)
    terrain = fractal_noise(200, 2, np.random.default_rng(0))
    assert verdict.estimate(scene_of((terrain - terrain.min()) / np.ptp(terrain)), None).is_sharp


def test_a_guess_for_a_pattern_is_in_doubt(searches_find):
    searches_find(SHAKE, gain=1)
    down, across = np.indices((200, 200))
    windows = ndimage.gaussian_filter(0.7 - 0.5 * ((down % 9 < 5) & (across % 13 < 7)), 1.2)
    assert "pattern" in verdict.estimate(scene_of(windows), None, "shake").doubt


@pytest.mark.parametrize(
    ("gain", "drop", "width", "is_confirmed", "is_trusted"),
    [
        (0.9, 0.6, -3, True, True),
        (0.9, 0.2, -3, False, True),
        (0.0, 0.35, -3, True, True),
        (0.0, 0.35, -2, False, False),
        (0.9, 0.03, -6, False, True),
        (-2.0, 0.6, -3, False, False),
    ],
)
def test_a_wider_psf_needs_more_evidence(gain, drop, width, is_confirmed, is_trusted):
    found = Candidate(Form("shake", (13,), batch(SHAKE)), Score(0.2, drop, 0.1, width), gain)
    assert (found.is_confirmed, found.is_trusted) == (is_confirmed, is_trusted)


def test_the_grain_of_a_scene_is_no_evidence_of_motion():
    rng, side = np.random.default_rng(0), 220
    down, across = np.meshgrid(*[np.fft.fftfreq(side)] * 2, indexing="ij")
    upright = 0.05 + np.exp(-((np.arctan2(np.abs(down), np.abs(across)) / 0.25) ** 2))
    grass = np.fft.ifft2(rng.normal(size=(side, side)) * upright / (np.hypot(down, across) + 0.01))
    scorer = Scorer.of(scene_of(0.5 + grass.real / np.abs(grass.real).max() / 2))
    assert max(scorer(batch(motion_psf(n, 90).numpy())).evidence for n in (7, 15, 31)) < 0


def test_an_estimate_that_the_spectrum_does_not_confirm_is_used_with_a_warning(
    searches_find, monkeypatch
):
    searches_find(SHAKE, gain=1)
    observed = shot(SHAKE)[1]
    assert not verdict.estimate(scene_of(observed), None).warning
    monkeypatch.setattr(Score, "evidence", -0.1)
    with pytest.warns(UserWarning, match="shake of .* is uncertain"):
        estimate_psf(observed)
    with pytest.warns(UserWarning, match="shake of .* is uncertain"):
        assert not np.allclose(deblur(observed, prior="tv"), observed, atol=0.05)


def night(psf):
    lights, rng = np.zeros((300, 300)), np.random.default_rng(1)
    lights[*rng.integers(35, 265, (2, 7))] = rng.uniform(10, 120, 7)
    scene = 0.2 * data.camera()[30:330, 100:400] / 255 + ndimage.gaussian_filter(lights, 0.8)
    return shot(psf, scene)[1]


def test_the_streaks_of_lights_give_the_psf_that_the_searches_miss(searches_find):
    searches_find(gaussian_psf(0.5).numpy(), gain=1)
    truth = random_psf("shake", 31, np.random.default_rng(3)).numpy()
    found = verdict.estimate(Scene(batch(night(truth)), None), None)
    assert "from the streaks of lights" in found.summary
    assert not found.doubt
    overlaps = [signal.correlate(found.psf, each).max() for each in (truth, truth[::-1, ::-1])]
    assert overlaps[0] > max(0.8 * np.linalg.norm(found.psf) * np.linalg.norm(truth), overlaps[1])


def test_lit_windows_repeat_but_are_no_streaks():
    picture = 0.3 * SCENE
    for top, left in np.random.default_rng(0).integers(10, 200, (8, 2)):
        picture[top : top + 20, left : left + 4] = 0.7
    scene = scene_of(picture)
    assert not shakes.best_streak(Scorer.of(scene), 63).is_trusted


def test_a_picture_with_streaks_that_nothing_explains_is_not_called_sharp(
    searches_find, monkeypatch
):
    searches_find(gaussian_psf(0.5).numpy(), gain=1)
    monkeypatch.setattr(Score, "evidence", -0.1)
    truth = random_psf("shake", 31, np.random.default_rng(3)).numpy()
    assert "streaks" in verdict.estimate(Scene(batch(night(truth)), None), None).doubt


def test_a_disk_replaces_an_estimate_with_false_arms():
    disk = np.pad(disk_psf(6).numpy(), 14)
    armed = disk.copy()
    armed[:, len(disk) // 2] += 0.15 / len(disk)
    scorer, psf = Scorer.of(scene_of(shot(disk)[1])), batch(armed / armed.sum())
    best = parametric.with_forms(scorer, Candidate(Form("shake", (41,), psf), scorer(psf)))[0]
    assert (best.form.kind, best.form.numbers[0]) == ("defocus", pytest.approx(6, abs=0.4))


@pytest.mark.parametrize(("gain", "leads"), [(1, True), (-2, False)])
def test_a_later_search_displaces_a_trusted_psf_only_if_it_is_trusted(gain, leads, monkeypatch):
    draft, right = fixed_supports.Draft(batch(SHAKE), 0), Finding(batch(SHAKE), -2, gain)
    monkeypatch.setattr(shakes, "search", lambda *_: Finding(batch(STREAK), -2, 0.6))
    monkeypatch.setattr(fixed_supports, "drafts", lambda *_: [draft])
    monkeypatch.setattr(fixed_supports, "finished", lambda *_: right)
    best = shakes.shakes(Scorer.of(scene_of(shot(SHAKE)[1])), 63)[0]
    assert (best.gain == gain) == leads


def test_an_estimate_that_runs_into_its_limit_says_so(searches_find):
    searches_find(SHAKE, gain=1)
    scene = scene_of(shot(SHAKE)[1])
    assert "at the limit of 13 pixels" in verdict.estimate(scene, 13).summary
    assert "limit" not in verdict.estimate(scene, 31).summary


@pytest.mark.parametrize("kind", verdict.KINDS)
def test_the_kind_can_be_named(kind, searches_find):
    searches_find(disk_psf(3).numpy(), gain=1)
    found = verdict.estimate(scene_of(shot(disk_psf(3))[1]), None, kind)
    assert {each.form.kind for each in found.candidates} == {kind}
    torch.testing.assert_close(found.psf, found.candidates[0].form.psf[0, 0])


def test_an_unknown_kind_is_refused():
    with pytest.raises(ValueError, match="kind"):
        verdict.estimate(scene_of(SCENE), None, "fog")
