"""The files that the commands write beside a picture or a model, on a disk that is full."""

import os
import signal
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

from tests.cli.test_train import PHOTOS, TINY
from tests.files.samples import noise
from tests.files.test_full_disk import contents, room_for
from tests.learning.photos import write_pictures

DEBLUR = "deblur in.npy --psf disk:1 --lam 0.01 --iterations 1 -o o.npy"


@pytest.fixture(autouse=True)
def _undisturbed(monkeypatch):
    """Python would keep bytecode that was cut short, and Lightning its seed and its handler."""
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    handler = signal.getsignal(signal.SIGTERM)
    with mock.patch.dict(os.environ):
        yield
    signal.signal(signal.SIGTERM, handler)


@pytest.mark.parametrize(
    "words",
    [
        f"{DEBLUR} --report a.json",
        f"{DEBLUR} --misfit a.npy",
        f"{DEBLUR} --compare a.png",
        "psf disk:2 -o a.tif",
        "psf disk:2 -o o.npy --figure a.png",
    ],
)
def test_a_side_output_stays_whole(pnpd, words):
    np.save("in.npy", noise((12, 12), "u1"))
    assert pnpd(words)[0] == 0
    before, name = contents(Path()), words.split()[-1]
    with room_for(len(before[Path(name)]) - 1):
        status, lines = pnpd(words, "--force")
    assert (status, f"cannot write {name}" in lines[-1], contents(Path())) == (1, True, before)


def test_a_training_run_stays_whole(pnpd, tmp_path):
    write_pictures(tmp_path / "photos")
    assert pnpd("train", *TINY, PHOTOS, "--trainer.max_epochs=1")[0] == 0
    before = contents(Path("model-run"))
    for more in (["--resume"], [*TINY, PHOTOS]):
        with room_for(100):
            status, lines = pnpd("train --force", *more)
        assert (status, "config.yaml" in lines[-1]) == (1, True)
        assert contents(Path("model-run")) == before
    last = Path("model-run/last.ckpt")
    with room_for(len(before[last]) - 1000):
        status, lines = pnpd("train --force --resume --trainer.max_epochs=2")
    assert (status, "last.ckpt" in lines[-1], last.read_bytes()) == (1, True, before[last])
    with room_for(3000):
        status, lines = pnpd("train --force", *TINY, PHOTOS)
    assert (status, "best.pt" in lines[-1]) == (1, True)
