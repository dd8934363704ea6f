import sys

import torch
from PIL import Image
from safetensors.torch import load_file
from skimage import data

from training import shipped
from training.photons import __main__ as recipe


def test_the_recipe_writes_trained_files_like_the_shipped_ones(tmp_path, monkeypatch):
    for split in ("train", "validation"):
        (tmp_path / split).mkdir()
        Image.fromarray(data.astronaut()).save(tmp_path / split / "picture.png")
    places = ["--output", str(tmp_path), "--work", str(tmp_path)]
    options = ["--steps", "2", "--fraction", "0.001"]
    monkeypatch.setattr(sys, "argv", ["", str(tmp_path), "2", "3", *places, *options])
    recipe.main()
    for name in ("photons2d.safetensors", "photons3d.safetensors"):
        new, old = (load_file(folder / name) for folder in (tmp_path, shipped.WEIGHTS))
        assert {k: (t.shape, t.dtype) for k, t in new.items()} == {
            k: (t.shape, t.dtype) for k, t in old.items()
        }
        assert all(torch.isfinite(tensor).all() for tensor in new.values())
        assert new["denoising.unet.tail.weight"].any()
