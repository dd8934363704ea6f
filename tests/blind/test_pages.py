"""Shaken text."""

import numpy as np
import pytest
import torch
from PIL import Image, ImageDraw, ImageFont
from scipy import signal

from pnpd_torch.blind import pages, verdict
from pnpd_torch.blind.search import Scene
from pnpd_torch.learning.random_psfs import random_psf
from tests.blind.shots import SCENE, SHAKE, shot

PSF = random_psf("shake", 19, np.random.default_rng(2)).numpy()


def scene_of(picture):
    return Scene(torch.tensor(picture, dtype=torch.float32)[None, None], None)


@pytest.fixture(scope="module")
def page():
    rng, sheet = np.random.default_rng(0), Image.new("L", (280, 240), 200)
    for top in range(4, 240, 34):
        line = "".join(rng.choice(list("etaoinshrdlcumwfgyp    "), 30))
        ImageDraw.Draw(sheet).text((4, top), line, 40, ImageFont.load_default(24))
    return scene_of(shot(PSF, np.asarray(sheet) / 255 * np.linspace(0.9, 1.1, 280))[1])


def test_the_shake_of_a_page_is_found(page):
    found = verdict.estimate(page, None)
    assert found.candidates[0].source == "page"
    assert not found.doubt
    overlap = signal.correlate(found.psf, PSF).max()
    assert overlap > 0.85 * np.linalg.norm(found.psf) * np.linalg.norm(PSF)


def test_the_ink_prefers_the_right_psf_to_no_blur_and_to_its_half_turn(page):
    test, psf = pages.Page(pages.ink_of(page), 63).test, torch.tensor(PSF)[None, None].float()
    assert test(psf) < min(-0.2, test(psf.flip(2, 3)) - 0.2)


def test_a_psf_that_the_ink_hardly_prefers_is_uncertain(page, monkeypatch):
    psf = torch.tensor(PSF)[None, None].float()
    monkeypatch.setattr(pages.Page, "best_psf", lambda _: psf)
    monkeypatch.setattr(pages.Page, "test", lambda _, each: -0.1 if each is psf else 0.0)
    assert verdict.estimate(page, 21).is_uncertain


def test_a_photograph_is_no_page():
    assert pages.ink_of(scene_of(shot(SHAKE, SCENE)[1])) is None
