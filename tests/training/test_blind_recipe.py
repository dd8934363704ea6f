import pytest
import torch
from PIL import Image
from safetensors.torch import load_file
from skimage import data

from pnpd_torch.blind import supports
from training import blind, blurs, scenes


def test_the_recipe_writes_a_file_like_the_shipped_one(tmp_path, monkeypatch):
    monkeypatch.setattr(scenes, "dead_leaves", lambda size, rng: rng.random((size, size)))
    (tmp_path / "train").mkdir()
    Image.fromarray(data.astronaut()).save(tmp_path / "train" / "picture.png")
    output = tmp_path / "network.safetensors"
    words = [str(tmp_path), "--steps", "2", "--warm", "--output", str(output)]
    monkeypatch.setattr("sys.argv", ["", *words])
    blind.main()
    new, old = load_file(output), load_file(blind.WEIGHTS)
    assert {k: (t.shape, t.dtype) for k, t in new.items()} == {
        k: (t.shape, t.dtype) for k, t in old.items()
    }
    assert all(torch.isfinite(tensor).all() for tensor in new.values())
    assert not torch.equal(new["head.weight"], old["head.weight"])


def test_the_loss_forgives_a_shift_and_nothing_else():
    psf = torch.zeros(15, 15)
    psf[5, 4:9], psf[6:9, 8] = 1 / 8, 1 / 8
    truth = blurs.Truth.of([blurs.Blur(psf, 1.0, None)], 1.0, 15)
    assert truth.distance(psf.roll((2, -1), (0, 1))[None, None]) == pytest.approx(0, abs=1e-3)
    assert truth.distance(psf.flip(0)[None, None]) > 1
    assert truth.distance(supports.point(15, psf[None])) > 1
