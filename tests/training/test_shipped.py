import sys

import torch
from safetensors.torch import load_file

from training import scenes, shipped


def test_the_recipe_writes_trained_files_like_the_shipped_ones(tmp_path, monkeypatch):
    monkeypatch.setattr(scenes, "SIZE", 64)
    monkeypatch.setattr(scenes, "dead_leaves", lambda size, rng: rng.random((size, size)))
    monkeypatch.setattr(shipped, "PICTURE_SIZE", 32)
    monkeypatch.setattr(shipped, "LARGEST_PSF", 31)
    names = ["estimator", "tv", "learned"]
    monkeypatch.setattr(
        sys, "argv", ["", *names, "--output", str(tmp_path), "--fraction", "0.0005"]
    )
    shipped.main()
    for name in names:
        new, old = (
            load_file(folder / f"{name}.safetensors") for folder in (tmp_path, shipped.WEIGHTS)
        )
        assert {k: t.shape for k, t in new.items()} == {k: t.shape for k, t in old.items()}
        assert all(torch.isfinite(tensor).all() for tensor in new.values())
        assert new["network.head.weight"].any()
