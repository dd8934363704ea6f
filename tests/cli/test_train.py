import csv
import os
import re
import signal
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import tifffile
import torch
import yaml
from torch.nn.utils import parameters_to_vector

from pnpd_torch import NPD, PNPD, FilterBank, disk_psf, load_model, pretrained, save_model
from pnpd_torch.cli import main
from pnpd_torch.learning import DeblurModule
from tests.learning.photos import blocks, write_blurred, write_pairs, write_pictures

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


def logged(version=0):
    with Path(f"model-run/log/version_{version}/metrics.csv").open() as file:
        return list(csv.DictReader(file))


def test_with_no_folder_it_writes_a_trained_model_a_log_and_the_gain(capsys):
    assert train() == 0
    said = capsys.readouterr().err
    assert "warning" not in said
    model = load_model("model.safetensors")
    assert (type(model), model.iterations, model.boundary) == (PNPD, 2, "open")
    assert (model.schedule()["lam"] - 0.01).abs().min() > 1e-5
    assert sum(bool(row["train_psnr"]) for row in logged()) == 4
    start, _, last = (row for row in logged() if row["val_psnr"] and row["val_ssim"])
    assert float(start["nu/1"]) == pytest.approx(0.1)
    assert float(last["nu/1"]) == pytest.approx(model.schedule()["nu"][1].item())
    first, end = float(start["val_psnr"]), float(last["val_psnr"])
    gain = f"{end:.2f} dB in validation, {end - first:+.2f} dB from the start"
    assert f"wrote model.safetensors (epoch 2 of 2: {gain})" in said


def harmful_from(first):
    """From this step on, training climbs the loss."""
    step = DeblurModule.training_step
    return mock.patch.object(
        DeblurModule,
        "training_step",
        lambda module, batch: step(module, batch) * (1 if module.global_step < first else -100),
    )


def test_the_best_epoch_is_kept_also_across_a_resumption(capsys):
    with harmful_from(2):
        assert train(PHOTOS, "--trainer.gradient_clip_val=0") == 0
        best = content("model")
        assert main(["train", "--resume", "--force", "--trainer.max_epochs=3"]) == 0
    assert re.findall(r"epoch \d of \d", capsys.readouterr().err) == [
        "epoch 1 of 2",
        "epoch 1 of 3",
    ]
    assert content("model") == best
    first = [row for row in logged() if row["val_psnr"]][1]
    nu = load_model("model.safetensors").schedule()["nu"]
    assert float(first["nu/1"]) == pytest.approx(nu[1].item())
    # Its score says nothing on other data.
    assert main(["train", "--resume", "--force", "--data.noise=0.1"]) == 0
    assert "epoch 1 of" not in capsys.readouterr().err
    Path("model-run/best.pt").write_bytes(b"PK")
    assert main(["train", "--resume", "--force"]) == 1
    assert "best.pt is damaged" in capsys.readouterr().err


@pytest.mark.parametrize("keep", ["best", "last"])
def test_harm_is_said_and_by_default_not_kept(keep, capsys):
    with harmful_from(0):  # and validated only at the end
        assert train(PHOTOS, f"--keep={keep}", "--trainer.check_val_every_n_epoch=5") == 0
    said = capsys.readouterr().err
    assert re.search(r"warning: training made the model worse.* -0\.\d+ dB from the start", said)
    is_start = bool((load_model("model.safetensors").schedule()["nu"] - 0.1).abs().max() < 1e-6)
    assert is_start == ("(the starting model)" in said) == (keep == "best")


def test_without_validation_the_last_model_is_written(capsys):
    assert train(PHOTOS, "--trainer.limit_val_batches=0") == 0
    assert "wrote model.safetensors; the run" in capsys.readouterr().err
    assert (load_model("model.safetensors").schedule()["lam"] - 0.01).abs().min() > 1e-5


def test_a_seed_repeats_a_run_to_the_byte_and_an_unreadable_picture_is_named(capsys):
    Path("photos/broken.png").write_text("no picture")
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        assert train(PHOTOS, "--seed_everything", seed, "-o", f"{name}.safetensors") == 0
    assert content("a") == content("b") != content("c")
    assert capsys.readouterr().err.count(f"skipped {Path('photos/broken.png')}") == 3


@pytest.mark.parametrize(
    "data",
    [[PHOTOS, "--data.workers=1"], ["--data.blurred=blurred", "--data.psf=disk:2"]],
    ids=["sharp", "blurred"],
)
def test_a_killed_run_resumes_to_the_same_model(data, capsys):
    write_blurred(Path("blurred"), 0.05)
    settings = [*data, "--trainer.max_epochs=3", "--keep=last"]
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


def test_it_trains_npd_on_pairs_in_colour_with_another_loss(capsys):
    write_pairs(Path("pairs"))
    Path("npd.yaml").write_text("model:\n  method: npd\n  loss: l1\n")
    assert train("--data.pairs=pairs", "--data.color=true", "--config=npd.yaml") == 0
    said = capsys.readouterr().err
    assert "registered 3 pairs" in said
    assert re.search(r"a loss of 0\.0\d+ from 0\.0\d+", said)
    model = load_model("model.safetensors")
    assert type(model) is NPD
    assert (model.schedule()["lam"] - 0.001).abs().min() > 1e-6

    # A run from before these settings goes on as it began.
    settings = Path("model-run/config.yaml")
    settings.write_text(re.sub(r" *(keep|register): .*\n", "", settings.read_text()))
    assert main(["train", "--resume", "--force", "--model.method=NPD"]) == 0
    assert "registered" not in capsys.readouterr().err
    assert yaml.safe_load(settings.read_text())["keep"] == "last"


@pytest.mark.parametrize("loss", ["psnr", "mse"])
def test_dim_blurred_pictures_give_the_schedule_of_bright_ones_in_their_units(loss):
    Path("dim").mkdir()
    for file in write_blurred(Path("bright"), 0.02).iterdir():
        np.save(Path("dim", file.name), np.load(file) / 1000)
    for name in ("bright", "dim"):
        settings = ["--data.psf=disk:2", f"--model.loss={loss}", "--keep=last"]
        assert train(f"--data.blurred={name}", *settings, f"-o={name}.safetensors") == 0
    bright, dim = (load_model(f"{name}.safetensors").schedule() for name in ("bright", "dim"))
    assert (bright["nu"] - 0.1).abs().max() > 5e-3
    torch.testing.assert_close(dim | {"lam": 1000 * dim["lam"]}, bright, rtol=0.02, atol=0)


def test_a_psf_may_be_a_form_as_for_deblur():
    np.save("disk.npy", disk_psf(4))
    for name, psf in (("form", "disk:4"), ("file", "disk.npy")):
        assert train(PHOTOS, "--data.psf", psf, "-o", f"{name}.safetensors") == 0
    assert content("form") == content("file")
    assert "psf: disk:4" in Path("form-run/config.yaml").read_text()


def test_a_microscopes_psf_is_for_the_pixels_of_the_pictures(capsys):
    Path("cells").mkdir()
    pixel = {"axes": "YX", "PhysicalSizeX": 0.4, "PhysicalSizeY": 0.4}
    for number in range(2):
        tifffile.imwrite(f"cells/{number}.ome.tif", blocks(number), metadata=pixel)
    psf = "--data.psf=widefield:na=1.4,wavelength=500,index=1.5"
    assert train("--data.folder=cells", psf, "--data.patch_size=32", "--trainer.max_epochs=1") == 0
    assert "on pixels of 0.4" in capsys.readouterr().err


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
        ("--data.psf=disk:0", "disk:RADIUS"),
        ("--data.psf=absent.png", "give a file or one of"),
        ("--data.psf=widefield:na=1,wavelength=500,index=1.3", "with pnpd psf widefield"),
        ("--data.blurred=photos --data.psf=disk:2 --model.loss=ssim", "needs sharp pictures"),
    ],
)
def test_bad_input_is_named_and_leaves_nothing_behind(argument, message, capsys):
    Path("empty").mkdir()
    assert train(*argument.split()) != 0
    assert message in capsys.readouterr().err.splitlines()[-1]
    assert sorted(os.listdir()) == ["empty", "photos"]  # noqa: PTH208


def fine_tune(*arguments):
    one_step = ["--trainer.max_epochs=1", "--data.samples=1", "--data.validation_samples=1"]
    return main(["train", *TINY[1:], PHOTOS, *one_step, "--keep=last", *arguments])


def test_photons_is_fine_tuned_on_poisson_noise(capsys):
    assert fine_tune("--model.start=photons", "--data.photons=[30,300]", "--data.noise=0") == 0
    assert "Gaussian noise alone" not in capsys.readouterr().err
    old, new = pretrained("photons"), load_model("model.safetensors")
    planar, volumes = (
        parameters_to_vector(getattr(new, part).parameters())
        - parameters_to_vector(getattr(old, part).parameters())
        for part in ("pictures", "volumes")
    )
    assert 0 == volumes.abs().max() < planar.abs().max() < 1e-3
    assert fine_tune("--model.start=photons", "--data.folder=absent", "--force") == 1
    assert "Gaussian noise alone" in capsys.readouterr().err


def test_it_goes_on_from_a_shipped_model_and_from_the_file_that_gives():
    assert fine_tune("--model.start=deep", "-o=first.safetensors") == 0
    assert fine_tune("--model.start=first.safetensors", "-o=second.safetensors") == 0
    models = pretrained("deep"), load_model("first.safetensors"), load_model("second.safetensors")
    start, first, second = (parameters_to_vector(model.parameters()) for model in models)
    assert 0 < (first - start).abs().max() < 1e-3
    assert 0 < (second - first).abs().max() < 1e-3
    assert (
        main(["deblur", "photos/0.png", "--psf=disk:1", "--model=second.safetensors", "-o=0.png"])
        == 0
    )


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
