import sys

import numpy as np
import pytest
import torch
from PIL import Image
from safetensors.torch import load_file
from skimage import data

from training import fitting, lenses, scenes, shipped


@pytest.fixture
def recipe(tmp_path, monkeypatch):
    monkeypatch.setattr(scenes, "dead_leaves", lambda size, rng: rng.random((size, size)))
    monkeypatch.setattr(shipped, "SHOTS", {"train": ((0, 8),), "validation": ((1, 8),)})
    monkeypatch.setattr(lenses, "LARGEST", 15)
    for split in shipped.SHOTS:
        (tmp_path / split).mkdir()
        Image.fromarray(data.astronaut()).save(tmp_path / split / "picture.png")

    def run(folder, *names):
        places = ["--output", str(tmp_path / folder), "--work", str(tmp_path / folder)]
        monkeypatch.setattr(sys, "argv", ["", str(tmp_path), *names, *places, "--steps", "2"])
        shipped.main()
        return [load_file(tmp_path / folder / f"{name}.safetensors") for name in names]

    return run


def test_the_recipe_writes_trained_files_like_the_shipped_ones(recipe):
    names = ["estimator", "tv", "learned", "deep"]
    for name, new in zip(names, recipe("all", *names), strict=True):
        old = load_file(shipped.WEIGHTS / f"{name}.safetensors")
        assert {k: (t.shape, t.dtype) for k, t in new.items()} == {
            k: (t.shape, t.dtype) for k, t in old.items()
        }
        assert all(torch.isfinite(tensor).all() for tensor in new.values())
        assert new["network.head.weight"].any()


def test_a_stopped_run_goes_on_to_the_same_weights(recipe, monkeypatch):
    (whole,), draw, drawn = recipe("whole", "deep"), shipped.Batches.draw, []

    def stopping(self, done, rng):
        drawn.append(done)
        if len(drawn) == 2:
            raise KeyboardInterrupt
        return draw(self, done, rng)

    monkeypatch.setattr(fitting, "_CHECKPOINT_EVERY", 1)
    monkeypatch.setattr(shipped.Batches, "draw", stopping)
    with pytest.raises(KeyboardInterrupt):
        recipe("broken", "deep")
    (resumed,) = recipe("broken", "deep")
    assert drawn == [0, 0.5, 0.5]
    for key, tensor in whole.items():
        np.testing.assert_array_equal(resumed[key], tensor, key)
