"""`deblur` and the layer on counted photons."""

import pickle

import dask.array as da
import numpy as np
import pytest
import torch
from scipy import signal
from skimage import data

from benchmarks.counts import (
    GAIN,
    OFFSET,
    READ_NOISE,
    Exposure,
    flux_errors,
    photons,
    record,
    star_field,
)
from pnpd_torch import airy_psf, deblur, gaussian_psf, load_model, prepare, pretrained, save_model
from pnpd_torch.priors import blocks
from pnpd_torch.priors.photons import network, roots, unrolled, warm_up
from training.photons.scenes import specimen

CAMERA = {"gain": GAIN, "offset": OFFSET, "read_noise": READ_NOISE}
PSFS = {2: airy_psf(3.5, size=15).numpy(), 3: gaussian_psf((1.3, 1.1, 1.1), size=7).numpy()}
SCENES = {
    2: np.pad(data.cell()[300:450:2, 350:500:2] / 255, 20, "symmetric") ** 3,
    3: specimen((21, 54, 54), np.random.default_rng(77)),
}
each_prior = pytest.mark.parametrize("prior", ["photons", "hessian"])
each_kind = pytest.mark.parametrize("dimensions", [2, 3])


def exposure(dimensions, peak=300):
    return Exposure.of(SCENES[dimensions], PSFS[dimensions], peak, np.random.default_rng(0))


def line(*arguments, **options):
    lines = []
    deblur(*arguments, report=lines.append, **options)
    return lines[0]


@pytest.fixture
def in_float32(monkeypatch):
    """bfloat16 rounds differently once a number differs in its last bit."""
    monkeypatch.setattr(blocks, "has_bfloat16", lambda: False)


@each_kind
@pytest.mark.parametrize("peak", [20, 2000])
def test_told_nothing_it_beats_richardson_lucy_and_keeps_the_light(dimensions, peak):
    case = exposure(dimensions, peak)
    light = photons(deblur(case.frame, case.psf))
    assert case.score(light) > case.best_of_lucy(150)[0]
    assert light.min() > -READ_NOISE
    assert light.sum() == pytest.approx(case.truth.sum(), rel=0.02)


@each_kind
def test_the_prior_without_a_network_sharpens_and_keeps_the_light(dimensions):
    case = exposure(dimensions)
    light = photons(deblur(case.frame, case.psf, prior="hessian"))
    assert case.score(light) > case.best_of_lucy(150)[0] - 0.5
    assert light.min() > -READ_NOISE
    assert light.sum() == pytest.approx(case.truth.sum(), rel=0.02)


@each_prior
def test_stars_over_three_orders_keep_their_flux(prior):
    (truth, frame, psf), apertures = star_field(176, np.random.default_rng(1))
    light = photons(deblur(frame, psf, prior=prior))
    assert np.median(abs(flux_errors(light, truth, apertures))) < 0.03
    assert light.max() > 2 * photons(frame).max()


def test_auto_follows_the_noise_and_a_named_prior_overrides_it():
    _, frame, psf = exposure(2)
    even = exposure(2, 1e6).frame / 1e6 + np.random.default_rng(0).normal(0, 0.02, frame.shape)
    assert "photons prior" in line(frame, psf)
    assert "deep prior" in line(even, psf)
    assert "photons prior" in line(even, psf, gain=0.01)
    assert "tv prior" in line(frame, psf, prior="tv")


def test_auto_takes_measurements_for_measurements_and_a_page_for_a_page():
    rng, psf = np.random.default_rng(0), PSFS[2]

    def prior(light, psf):
        return prepare(record(light, rng), psf).choices[0].prior

    def blurred(scene, psf):
        return signal.fftconvolve(scene, psf, "valid").clip(0)

    cells = np.zeros((84, 84))  # so small that their noise cannot be measured
    cells[20:32, 25:40] = cells[50:60, 45:70] = 20000
    cells *= rng.uniform(0, 2, cells.shape)
    assert prior(50 + blurred(cells, psf), psf) == "photons"
    stars = (rng.random((120, 120)) < 1e-3) * 3e4
    assert prior(3000 + blurred(stars, psf), psf) == "photons"
    chart = np.where(np.kron(rng.random((8, 8)) < 0.2, np.ones((20, 20))), 100, 2000)
    assert prior(blurred(chart, psf), psf) == "deep"
    beam = gaussian_psf((4, 2, 2), size=31).numpy()
    dense = record(blurred((rng.random((42, 126, 126)) < 1e-3) * 1e5, beam), rng)
    (choice,) = prepare(dense, beam).choices
    assert (choice.prior, choice.noise[0].gain) == ("photons", pytest.approx(GAIN, rel=0.2))


def test_a_series_gets_one_method_and_one_noise_law():
    da, rng = pytest.importorskip("dask.array"), np.random.default_rng(0)
    light = signal.fftconvolve(SCENES[2], PSFS[2], "valid").clip(0)[:64, :64]
    film = np.stack([record(peak * light, rng) for peak in (3000, 1000, 300, 0)])
    assert len({each.noise for each in prepare(film, PSFS[2]).choices}) == 4
    job = prepare(film, PSFS[2], series=True)
    ((noise,),) = {each.noise for each in job.choices}
    assert [each.prior for each in job.choices] == ["photons"] * 4
    assert noise.gain == pytest.approx(GAIN, rel=0.2)
    lazy = deblur(da.from_array(film, (3, 40, 40)), PSFS[2], series=True)
    np.testing.assert_array_equal(lazy.compute(), job.run().image)


def test_a_dropped_or_darker_frame_of_a_series_keeps_its_own_dark_level():
    rng, light = np.random.default_rng(0), signal.fftconvolve(SCENES[2], PSFS[2], "valid")[:64, :64]
    film = np.stack([record(ground + 3000 * light.clip(0), rng) for ground in (400, 400, 50, 0)])
    film[3] = 0
    series, alone = (deblur(film, PSFS[2], prior="photons", series=s) for s in (True, False))
    for frame, expected in zip(series, alone, strict=True):
        assert np.quantile(frame, 0.05) == pytest.approx(np.quantile(expected, 0.05), abs=15)
    film[1] = np.nan
    with pytest.raises(ValueError, match="covers all of a picture"):
        deblur(film, PSFS[2], prior="tv", series=True, missing="nan")


def test_the_layer_takes_a_strength_for_each_image(in_float32):
    (_, frame, psf), layer = exposure(2), pretrained("photons").requires_grad_(False)
    frame, psf = torch.tensor(frame[:24, :24]), torch.tensor(psf).float()
    both = layer(frame.expand(2, 2, -1, -1), psf, strength=torch.tensor([0.5, 2]), **CAMERA)
    for result, strength in zip(both, (0.5, 2), strict=True):
        torch.testing.assert_close(
            result[1], layer(frame, psf, strength=strength, **CAMERA), rtol=1e-3, atol=0
        )


def test_faint_stars_on_a_subtracted_sky_get_no_dark_rings():
    rng, stars = np.random.default_rng(2), np.zeros((90, 90))
    stars[20::25, 20::25] = 1
    frame = Exposure.of(stars, PSFS[2], 1e7, rng).frame / 1e7
    frame = frame - np.median(frame) + rng.normal(0, 0.005, frame.shape)
    restored = deblur(frame, PSFS[2])
    assert restored.min() > -0.02
    assert restored.max() > 2 * frame.max()


@each_prior
def test_the_result_follows_the_units_and_a_subtracted_sky(prior, in_float32):
    _, frame, psf = exposure(2)
    moved = deblur(1e-4 * (frame - 130), psf, prior=prior) / 1e-4 + 130
    np.testing.assert_allclose(moved, deblur(frame, psf, prior=prior), rtol=0.02)


@each_prior
def test_no_result_lies_below_a_given_offset(prior):
    _, frame, psf = exposure(2, peak=5)
    assert frame.min() < OFFSET <= deblur(frame, psf, prior=prior, offset=OFFSET).min()


def test_data_that_the_psf_cannot_explain_loses_its_weight():
    light = torch.full((1, 1, 8, 16, 96), 400.0)
    observed = torch.poisson(light, torch.Generator().manual_seed(0))
    observed[..., ::2, :16] += 300
    term = roots.RootBlur(roots.Counts(observed, torch.tensor(PSFS[3])[None, None], torch.ones(1)))
    fitted = warm_up.warmed_up(term, 5)
    wary_term, weighted = term.wary(*term.compare(fitted))
    plain, wary = (each.compare(fitted)[1].abs() for each in (term, wary_term))
    torch.testing.assert_close(weighted.abs(), wary)
    assert wary[..., :16].sum() < 0.1 * plain[..., :16].sum()
    torch.testing.assert_close(wary[..., 48:], plain[..., 48:])


@each_prior
def test_a_gap_is_filled_from_around_it(prior):
    case, hidden = exposure(2), np.zeros(exposure(2).frame.shape, bool)
    hidden[40] = True
    restored = deblur(np.where(hidden, np.nan, case.frame), case.psf, prior=prior, missing="nan")
    assert case.score(photons(restored)) > case.score(photons(case.frame)) + 3


@pytest.mark.parametrize("value", [0, 7])
@pytest.mark.parametrize("shape", [(3, 4), (40, 40), (1, 9, 9)])
@each_prior
def test_a_flat_picture_stays_flat(prior, shape, value):
    psf = np.ones((1,) * (len(shape) - 2) + (3, 3))
    np.testing.assert_allclose(
        deblur(np.full(shape, float(value)), psf, prior=prior), value, 0, 1e-3
    )


def test_tiles_and_dask_keep_one_law(in_float32):
    case = exposure(2)
    frame = np.hstack([case.frame, OFFSET + 0 * case.frame + case.frame % 3, case.frame] * 2)
    whole, lines = deblur(frame, case.psf, prior="photons"), []
    tiled = deblur(frame, case.psf, prior="photons", memory="6MiB", report=lines.append)
    assert lines[0].startswith(line(frame, case.psf, prior="photons") + "; in ")
    assert np.abs(tiled - whole).mean() < 0.01 * whole.std()
    lazy = deblur(da.from_array(frame, chunks=70), case.psf, prior="photons", memory="6MiB")
    np.testing.assert_array_equal(lazy.compute(scheduler="synchronous"), tiled)


@each_kind
def test_the_layer_gives_with_gradients_what_deblur_gives_in_place(
    dimensions, in_float32, monkeypatch
):
    monkeypatch.setattr(network, "_SLAB", 1500)
    _, frame, psf = exposure(dimensions)
    layer = pretrained("photons")
    restored = layer(torch.tensor(frame), torch.tensor(psf), **CAMERA)
    np.testing.assert_allclose(restored.detach(), deblur(frame, psf, **CAMERA), rtol=1e-3)
    restored.sum().backward()
    assert all(weight.grad.isfinite().all() for weight in layer.parameters())


@each_kind
def test_gradients_agree_with_finite_differences(dimensions, monkeypatch):
    _, frame, psf = exposure(dimensions)
    layer, generator = pretrained("photons").double(), torch.Generator().manual_seed(0)
    inputs = [torch.tensor(each).double() for each in (frame[..., :17, :18], psf + 1e-4)]
    inputs = [each.requires_grad_() for each in inputs]
    # The law counts as a constant, so it must not move with the picture.
    monkeypatch.setattr("pnpd_torch.priors.photons.layer.is_readable", lambda _: False)

    def loss():
        return layer(*inputs, **CAMERA).log().square().sum()

    loss().backward()
    for each in inputs:
        step = 1e-7 * each.detach() * torch.randn(each.shape, generator=generator)
        ends = []
        with torch.no_grad():
            for factor in (1, -2):
                each += factor * step
                ends.append(float(loss()))
        assert float((each.grad * step).sum()) == pytest.approx((ends[0] - ends[1]) / 2, rel=0.02)


def test_a_changed_model_is_kept_whole(tmp_path):
    (_, frame, psf), layer = exposure(2), pretrained("photons")
    with torch.no_grad():
        layer.pictures.network.head.bias += 0.2
    save_model(layer, tmp_path / "model")
    changed = deblur(frame, psf, model=layer)
    for kept in (load_model(tmp_path / "model"), pickle.loads(pickle.dumps(layer))):
        np.testing.assert_array_equal(deblur(frame, psf, model=kept), changed)
    assert not np.array_equal(changed, deblur(frame, psf))


def test_progress_counts_the_iterations():
    (_, frame, psf), calls = exposure(2), []
    deblur(np.stack([frame, frame]), psf, 0, "photons", progress=lambda *pair: calls.append(pair))
    assert calls == [(n + 1, 2 * unrolled.STEPS[2]) for n in range(2 * unrolled.STEPS[2])]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gain": 0}, "gain"),
        ({"read_noise": -1}, "read_noise"),
        ({"offset": float("nan")}, "offset must be a finite"),
        ({"offset": 500}, "offset lies above much of the picture"),
        ({"gain": 2, "prior": "tv"}, "gain is for the priors"),
        ({"prior": "photons", "noise": 3}, "noise has no effect"),
        ({"prior": "hessian", "lam": 0.1}, "lam has no effect"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        deblur(*exposure(2)[1:], **options)
