"""What `deblur` and the command make of the pixels that the search finds."""

import json

import dask.array as da
import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

from pnpd_torch import deblur, prepare
from pnpd_torch.cli import main
from pnpd_torch.restore import work
from tests.defects.scenes import PSF, blurred, caption, paint, photograph, rim, scene, stars

FRAME, TEXT = rim(70, 2, 2, 2), caption(smoothed=False) > 0
KEPT = FRAME | TEXT
HOT = np.s_[80:110:12, 15:50:12]


def marked():
    picture = paint(paint(photograph(), FRAME, 0), TEXT, 255)
    picture[HOT] = 255
    return picture


def error(picture):
    return np.sqrt(np.mean((picture / 255 - scene())[~ndimage.maximum_filter(KEPT, 9)] ** 2))


def test_marks_come_back_and_do_no_harm():
    lines = []
    restored = deblur(marked(), PSF, prior="tv", report=lines.append)
    assert np.array_equal(restored[KEPT], marked()[KEPT])
    assert np.abs(restored[HOT] - 255 * scene()[HOT]).max() < 25
    assert error(restored) < 1.05 * error(deblur(photograph(), PSF, prior="tv"))
    assert f"kept as they are: {KEPT.sum()}; bad pixels filled in: 9" in lines[0]
    assert error(deblur(marked(), PSF, prior="tv", defects=False)) > 1.2 * error(restored)


def test_the_report_needs_no_search_of_its_own(monkeypatch):
    searches, find = [], work.find
    monkeypatch.setattr(work, "find", lambda *given: searches.append(1) or find(*given))
    deblur(marked(), PSF, prior="tv", report=lambda line: None)
    assert len(searches) == 1


def test_the_papers_solver_sees_every_pixel():
    options = {"lam": 1e-3, "iterations": 3}
    assert np.array_equal(
        deblur(marked(), PSF, **options), deblur(marked(), PSF, defects=False, **options)
    )


def test_tiles_dask_and_regions_do_as_well_as_if_told():
    picture = np.pad(marked(), ((260, 0), (0, 100))).astype("f4")
    kept = np.pad(KEPT, ((260, 0), (0, 100)), constant_values=True)
    options = {"prior": "tv", "memory": "3MiB"}
    missing = kept | (picture == 255)
    told = np.where(kept, picture, deblur(picture, PSF, missing=missing, defects=False, **options))
    job = prepare(picture, PSF, **options)
    assert " tiles" in job.describe()
    assert job.defects == [(kept.sum(), 9)]
    assert np.array_equal(job.run().image, told)
    lazy = deblur(da.from_array(picture, 100), PSF, **options)
    assert np.array_equal(lazy.compute(scheduler="synchronous"), told)
    for region in np.s_[:50, :50], np.s_[320:400, 20:120]:
        assert np.abs(job.run(region=region).image - told[region]).mean() < 0.1


@pytest.mark.parametrize("series", [False, True])
def test_each_frame_of_a_registered_film_keeps_its_rim(series):
    film = np.array([stars(1.5, 20, seed=n)[:64, :96] + 500 for n in range(3)])
    film[1, :3], film[2, :, -5:] = 0, 0
    restored = deblur(film, PSF, prior="tv", series=series)
    assert np.array_equal(restored == 0, film == 0)
    assert np.median(restored[1, 3]) == pytest.approx(550, abs=10)


def test_a_volume_keeps_its_rim_and_its_empty_plane():
    light = np.array([blurred(scene())[:48, :48]] * 8)
    volume = np.random.default_rng(0).normal(1000 + 500 * light, 5).astype("f4")
    volume[0], volume[4:, :2] = 0, 0
    restored = deblur(volume, ndimage.gaussian_filter(np.pad([[[1.0]]], 3), 1.2), prior="tv")
    assert not restored[volume == 0].any()
    assert np.abs(restored - volume)[volume > 0].max() < 150


@pytest.mark.parametrize(("flags", "counts"), [([], (KEPT.sum(), 9)), (["--defects=off"], (0, 0))])
def test_the_command_counts_them(tmp_path, monkeypatch, flags, counts):
    monkeypatch.chdir(tmp_path)
    Image.fromarray(marked()).save("in.png")
    words = "deblur in.png -o out.png --psf gaussian:1.5 --prior tv --report report.json"
    assert main([*words.split(), *flags]) == 0
    report = json.dumps(json.loads((tmp_path / "report.json").read_text()))
    assert '"defects": {{"kept": {}, "filled": {}}}'.format(*counts) in report
    is_kept = np.array_equal(np.asarray(Image.open("out.png"))[KEPT], marked()[KEPT])
    assert is_kept == (not flags)
