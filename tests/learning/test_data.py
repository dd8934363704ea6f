import pickle

import numpy as np
import pytest
import tifffile
import torch
from lightning.pytorch import seed_everything
from PIL import Image

from pnpd_torch import blur
from pnpd_torch.learning import DeblurData, folders
from tests.learning.photos import blocks, write_pairs, write_pictures

SMALL = {"patch_size": 16, "psf_size": (3, 6), "batch_size": 8, "samples": 8}
EXACT = {"noise": 0, "psf_error": 0}
INTERIOR = (..., slice(3, -3), slice(3, -3))


def prepared(folder=None, **options):
    data = DeblurData(folder, **SMALL | {"validation_samples": 8} | options)
    data.setup()
    return data


def batch(folder=None, **options):
    return next(iter(prepared(folder, **options).train_dataloader()))


@pytest.fixture
def photos(tmp_path):
    return write_pictures(tmp_path / "photos")


def test_a_periodic_patch_is_the_blur_of_the_sharp_one(photos):
    observed, psf, sharp = batch(photos, boundary="periodic", **EXACT)
    assert observed.shape == (8, 1, 16, 16)
    torch.testing.assert_close(observed, blur(sharp, psf))


def test_an_open_patch_gets_light_from_beyond_its_edge(photos):
    observed, psf, sharp = batch(photos, **EXACT)
    torch.testing.assert_close(observed[INTERIOR], blur(sharp, psf)[INTERIOR])
    assert (observed - blur(sharp, psf)).abs().max() > 0.05


def test_noise_and_psf_error_act_as_set(photos):
    observed, psf, sharp = batch(photos, boundary="periodic", noise=0.05, psf_error=0)
    assert (observed - blur(sharp, psf)).std().item() == pytest.approx(0.05, rel=0.1)
    observed, psf, sharp = batch(photos, boundary="periodic", noise=0, psf_error=0.3)
    assert 1e-4 < (observed - blur(sharp, psf)).std() < 0.02


def test_photons_give_counts(photos):
    observed, psf, sharp = batch(photos, boundary="periodic", photons=50, **EXACT)
    torch.testing.assert_close(observed * 50, (observed * 50).round(), atol=1e-4, rtol=0)
    assert (observed - blur(sharp, psf)).var().item() == pytest.approx(
        sharp.mean().item() / 50, rel=0.15
    )


def test_a_given_psf_is_scaled_and_serves_every_patch(photos, tmp_path):
    given = np.arange(1.0, 10).reshape(3, 3)
    np.save(tmp_path / "psf.npy", given)
    _, psf, _ = batch(photos, psf=tmp_path / "psf.npy")
    np.testing.assert_allclose(psf[:, 0], np.broadcast_to(given / 45, (8, 3, 3)), rtol=1e-6)


def test_validation_has_its_own_pictures(tmp_path):
    for level in range(10):
        Image.new("L", (9, 5), level).save(tmp_path / f"{level}.png")  # smaller than a patch
    data = prepared(tmp_path, validation_share=0.3)
    training, validation = (
        {round(255 * patch.mean().item()) for patch in next(iter(loader))[2]}
        for loader in (data.train_dataloader(), data.val_dataloader())
    )
    assert (len(training), len(validation), training | validation) == (7, 3, set(range(10)))


def test_without_a_folder_the_two_sets_share_no_picture():
    data = prepared()
    training, validation = (
        {source.picture().sum().item() for source in loader.dataset.sources[:6]}
        for loader in (data.train_dataloader(), data.val_dataloader())
    )
    assert len(training | validation) == 12


def test_the_seed_and_the_epoch_choose_the_patches_and_workers_do_not(photos):
    def observed(seed, epoch=0, **options):
        seed_everything(seed, verbose=False)
        loader = prepared(photos, **options).train_dataloader()
        loader.sampler.set_epoch(epoch)
        return next(iter(loader))[0].sum(dim=(1, 2, 3)).sort().values

    first = observed(1)
    assert torch.equal(first, observed(1, workers=1))
    assert not torch.isin(first, observed(2)).any()
    assert not torch.isin(first, observed(1, epoch=1)).any()


def test_pictures_beyond_the_memory_budget_give_the_same_patches(photos, monkeypatch):
    kept = batch(photos)
    monkeypatch.setattr(folders, "_MEMORY", 0)
    torch.testing.assert_close(batch(photos), kept, rtol=0, atol=0)
    assert len(pickle.dumps(prepared(photos).train_dataloader().dataset)) < 40 * 40 * 4


@pytest.mark.parametrize("color", [False, True])
def test_every_kind_of_picture_has_white_at_one(tmp_path, color):
    grey = Image.new("L", (20, 20), 102)
    for mode, suffix in [
        ("L", "png"),
        ("LA", "png"),
        ("P", "png"),
        ("RGBA", "png"),
        ("RGB", "JPG"),
    ]:
        grey.convert(mode).save(tmp_path / f"{mode}.{suffix}")
    (tmp_path / "deep").mkdir()
    Image.fromarray(np.full((20, 20), 102 * 257, np.uint16)).save(tmp_path / "deep" / "16.png")
    tifffile.imwrite(tmp_path / "float.tif", np.full((20, 20), 0.4, np.float32))
    pictures = torch.stack([read() for read in folders.read_pictures(tmp_path, color)])
    assert pictures.shape == (7, 3 if color else 1, 20, 20)
    assert (pictures - 0.4).abs().max() < 1e-3


def test_unreadable_pictures_are_named_and_skipped(photos):
    (photos / "text.jpg").write_text("no picture")
    (photos / "cut.png").write_bytes((photos / "0.png").read_bytes()[:80])
    (photos / "notes.txt").write_text("not meant as a picture")
    (photos / "._0.png").write_text("hidden")
    np.save(photos / "nan.npy", np.full((20, 20), np.nan))
    with pytest.warns(UserWarning, match="skipped") as notes:
        assert len(folders.read_pictures(photos, False)) == 4
    assert len(notes) == 3
    for name, note in zip(("cut.png", "nan.npy", "text.jpg"), notes, strict=True):
        assert name in str(note.message)


def test_a_folder_without_enough_pictures_is_an_error(tmp_path):
    with pytest.raises(FileNotFoundError, match="no folder"):
        prepared(tmp_path / "absent")
    with pytest.raises(ValueError, match="holds no pictures"):
        prepared(tmp_path)
    with pytest.raises(ValueError, match="at least two"):
        prepared(write_pictures(tmp_path, 1))


@pytest.mark.parametrize(("patch_size", "side"), [(16, 16), (128, 40)])
def test_patches_of_pairs_fit_each_other_and_their_psfs(tmp_path, patch_size, side):
    observed, psf, sharp = batch(pairs=write_pairs(tmp_path), patch_size=patch_size)
    assert sharp.shape == (8, 1, side, side)
    torch.testing.assert_close(observed[INTERIOR], blur(sharp, psf)[INTERIOR])


def test_broken_pairs_are_named_and_skipped(tmp_path):
    write_pairs(tmp_path, 5)
    (tmp_path / "sharp" / "0.png").unlink()
    (tmp_path / "psf" / "1.npy").unlink()
    Image.fromarray(blocks(2, 32)).save(tmp_path / "sharp" / "2.png")
    with pytest.warns(UserWarning, match=r"skipped .*[012]\.npy") as notes:
        assert len(folders.read_pairs(tmp_path, None, 16, False)) == 2
    assert len(notes) == 3


def test_pairs_need_a_psf(tmp_path):
    (write_pairs(tmp_path) / "psf").rename(tmp_path / "other")
    with pytest.raises(FileNotFoundError, match="one PSF for all"):
        prepared(pairs=tmp_path)
    assert batch(pairs=tmp_path, psf=torch.ones(3, 3))[1].shape == (8, 1, 3, 3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"folder": "a", "pairs": "b"}, "leave out one"),
        ({"pairs": "a", "blurred": "b"}, "pairs and blurred both"),
        ({"pairs": "a", "photons": 10}, "leave out photons"),
        ({"blurred": "a"}, "give psf"),
        ({"blurred": "a", "psf": torch.ones(9, 9)}, "twice that"),
        ({"blurred": "a", "psf": torch.ones(3, 3), "photons": 10}, "one number each"),
        ({"blurred": "a", "psf": torch.ones(3, 3), "noise": 0}, "without noise"),
        ({"psf_size": 17}, "raise patch_size"),
        ({"psf": torch.ones(3, 3, 3)}, "2D"),
        ({"psf": torch.ones(1, 3, 3, 3)}, "set color"),
        ({"boundary": "wrap"}, "boundary"),
        ({"samples": 0}, "samples"),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        DeblurData(**SMALL | options)
