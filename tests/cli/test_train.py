import csv
import os
import signal
import subprocess
import sys
from pathlib import Path
from unittest import mock

import pytest
import torch
import yaml
from torch.nn.utils import parameters_to_vector

from pnpd_torch import NPD, PNPD, FilterBank, load_model, pretrained, save_model
from pnpd_torch.cli import main
from pnpd_torch.learning import DeblurModule
from tests.learning.photos import write_pairs, write_pictures

CONFIGS = Path(__file__).resolve().parents[2] / "training"
TINY = [
    *("--model.iterations=2", "--trainer.max_epochs=2", "--trainer.accelerator=cpu"),
    *("--data.patch_size=16", "--data.psf_size=5", "--data.batch_size=2", "--data.samples=4"),
    *("--data.validation_samples=2", "--trainer.log_every_n_steps=1"),
]
PHOTOS = "--data.folder=photos"


@pytest.fixture(autouse=True)
def workplace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_pictures(tmp_path / "photos")
    with mock.patch.dict(os.environ):  # where Lightning keeps its seed
        handler = signal.getsignal(signal.SIGTERM)
        yield
        signal.signal(signal.SIGTERM, handler)


def train(*arguments):
    return main(["train", *TINY, *map(str, arguments)])


def content(name):
    return Path(f"{name}.safetensors").read_bytes()


def test_with_no_folder_it_writes_a_trained_model_and_a_log(capsys):
    assert train() == 0
    said = capsys.readouterr().err
    assert "wrote model.safetensors" in said
    assert "warning" not in said
    model = load_model("model.safetensors")
    assert (type(model), model.iterations, model.boundary) == (PNPD, 2, "open")
    assert (model.schedule()["lam"] - 0.01).abs().min() > 1e-5
    with Path("model-run/log/version_0/metrics.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert sum(bool(row["train_psnr"]) for row in rows) == 4
    last = [row for row in rows if row["val_psnr"] and row["val_ssim"]][-1]
    assert float(last["nu/1"]) == pytest.approx(model.schedule()["nu"][1].item())


def test_a_seed_repeats_a_run_to_the_byte():
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        assert train(PHOTOS, "--seed_everything", seed, "-o", f"{name}.safetensors") == 0
    assert content("a") == content("b") != content("c")


def test_a_killed_run_resumes_to_the_same_model(capsys):
    settings = [PHOTOS, "--trainer.max_epochs=3", "--data.workers=1"]
    assert train(*settings, "-o", "whole.safetensors") == 0
    step, steps = DeblurModule.training_step, []

    def die_once(module, batch):
        steps.append(module.global_step)
        if len(steps) == 3:
            signal.raise_signal(signal.SIGTERM)
        return step(module, batch)

    with mock.patch.object(DeblurModule, "training_step", die_once):
        assert train(*settings) == 1
        assert "was stopped" in capsys.readouterr().err
        assert not Path("model.safetensors").exists()
        assert main(["train", "--resume"]) == 0
    assert steps == [0, 1, 2, 2, 3, 4, 5]
    assert content("model") == content("whole")


def test_an_earlier_run_is_neither_lost_nor_mixed_with_another(capsys):
    assert train(PHOTOS) == 0
    Path("model.safetensors").unlink()
    settings = Path("model-run/config.yaml").read_text()
    assert train(PHOTOS) == 1
    assert train("--resume", "--model.iterations=3") == 1
    Path("model-run/last.ckpt").write_bytes(b"PK")
    assert train("--resume") == 1
    said = capsys.readouterr().err
    assert all(text in said for text in ("earlier run", "keeps its --model", "ckpt is damaged"))
    assert Path("model-run/config.yaml").read_text() == settings


def test_two_processes_train_as_one_with_twice_the_batch():
    assert train(PHOTOS, "-o", "single.safetensors") == 0
    loopback = {
        "MASTER_ADDR": "127.0.0.1",
        "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
    }
    two = ["--trainer.devices=2", "--trainer.strategy=ddp", "--data.batch_size=1"]
    run = subprocess.run(
        [sys.executable, "-m", "pnpd_torch", "train", *TINY, PHOTOS, *two],
        env=os.environ | loopback,
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert run.returncode == 0, run.stderr
    assert "Starting with 2 processes" in run.stderr
    schedules = [load_model(f"{name}.safetensors").schedule() for name in ("model", "single")]
    torch.testing.assert_close(*schedules, rtol=1e-3, atol=0)


def test_it_trains_npd_on_pairs_in_colour():
    write_pairs(Path("pairs"))
    assert train("--data.pairs=pairs", "--data.color=true", "--model.method=NPD") == 0
    model = load_model("model.safetensors")
    assert type(model) is NPD
    assert (model.schedule()["lam"] - 0.001).abs().min() > 1e-6


@pytest.mark.parametrize("config", sorted(CONFIGS.glob("*.yaml")), ids=lambda path: path.stem)
def test_each_config_trains(config):
    assert main(["train", "--config", str(config), *TINY, PHOTOS]) == 0
    model = load_model("model.safetensors")
    assert model.boundary == yaml.safe_load(config.read_text())["model"]["boundary"]
    if config.stem == "filters":
        assert not torch.equal(model.regularizer.weight, FilterBank().weight)


def test_the_tv_config_holds_the_defaults(capsys):
    printed = []
    for config in ([], ["--config", str(CONFIGS / "tv.yaml")]):
        assert main(["train", *config, "--print_config"]) == 0
        printed.append(yaml.safe_load(capsys.readouterr().out))
    assert printed[0] == printed[1]
    assert printed[0]["model"]["method"] == "PNPD"


def test_an_existing_model_is_replaced_only_with_force(capsys):
    Path("model.safetensors").write_bytes(b"precious")
    assert train(PHOTOS) == 1
    assert "--force" in capsys.readouterr().err
    assert (content("model"), Path("model-run").exists()) == (b"precious", False)
    assert train(PHOTOS, "--force") == 0
    assert main(["train", "--config", "model-run/config.yaml"]) == 1  # --force is not saved


def test_an_unreadable_picture_is_named(capsys):
    Path("photos/broken.png").write_text("no picture")
    assert train(PHOTOS) == 0
    assert capsys.readouterr().err.count(f"skipped {Path('photos/broken.png')}") == 1


@pytest.mark.parametrize(
    ("argument", "message"),
    [
        ("--data.folder=empty", "holds no pictures"),
        ("--resume", "no run to resume"),
        ("--output=absent/model.safetensors", "no folder"),
        ("--model.iterations=0", "iterations must be"),
        ("--model.learnable=[]", "nothing to train"),
        ("--data.families=[box]", "gaussian"),
        ("--data.colour=true", "colour"),
    ],
)
def test_bad_input_is_named_and_leaves_nothing_behind(argument, message, capsys):
    Path("empty").mkdir()
    assert train(argument) != 0
    assert message in capsys.readouterr().err.splitlines()[-1]
    assert sorted(os.listdir()) == ["empty", "photos"]  # noqa: PTH208


def fine_tune(*arguments):
    return main(["train", *TINY[1:], PHOTOS, "--trainer.max_epochs=1", *arguments])


def test_it_goes_on_from_a_shipped_model_and_from_the_file_that_gives():
    assert fine_tune("--model.start=deep", "-o=first.safetensors") == 0
    assert fine_tune("--model.start=first.safetensors", "-o=second.safetensors") == 0
    models = pretrained("deep"), load_model("first.safetensors"), load_model("second.safetensors")
    start, first, second = (parameters_to_vector(model.parameters()) for model in models)
    assert 0 < (first - start).abs().max() < 1e-3
    assert 0 < (second - first).abs().max() < 1e-3
    assert main(["deblur", "photos", "--psf=disk:1", "--model=second.safetensors", "-o=out"]) == 0


def test_it_goes_on_from_a_solver_and_refuses_settings_that_would_do_nothing(capsys):
    save_model(NPD(3, learnable=True), "solver.safetensors")
    assert fine_tune("--model.start=solver.safetensors") == 0
    model = load_model("model.safetensors")
    assert (type(model), model.iterations) == (NPD, 3)
    assert (model.schedule()["lam"] != 2e-4).any()
    assert train("--model.start=tv", "-o=other.safetensors") != 0
    assert "--model.iterations has no effect" in capsys.readouterr().err


def test_a_checkpoint_callback_of_the_users_runs_beside_the_one_for_resuming(capsys):
    own = "--trainer.callbacks+=ModelCheckpoint"
    assert train(PHOTOS, own) == 0
    assert {file.name for file in Path().rglob("*.ckpt")} == {"last.ckpt", "epoch=1-step=4.ckpt"}
    assert main(["train", "--resume", "--force", "--trainer.max_epochs=3"]) == 0
    assert DeblurModule.load_from_checkpoint("model-run/last.ckpt").solver.iterations == 2
    assert main(["train", "--resume", "--force", own]) == 1
    assert "ModelCheckpoint twice" in capsys.readouterr().err
    assert train(PHOTOS, own, "--trainer.enable_checkpointing=false", "--force") == 1
    assert "settings do not fit together" in capsys.readouterr().err


def test_ctrl_c_ends_a_run_with_the_status_of_an_interrupt():
    handler = signal.getsignal(signal.SIGINT)
    with mock.patch.object(DeblurModule, "forward", side_effect=KeyboardInterrupt):
        status = train(PHOTOS)
    signal.signal(signal.SIGINT, handler)  # Lightning leaves it ignored
    assert status == 130
    assert not Path("model.safetensors").exists()
