"""Makes the samples of a release, with that release's package. They are never rewritten.

`release_0_1/` is of commit 2b2da21, and `release_7699f11/` of the commit that it names.
For a later release, give a new folder: python -m tests.promises.make_samples FOLDER
"""

import contextlib
import json
import pickle
import shutil
import signal
import sys
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from scipy.ndimage import convolve

import pnpd_torch
from pnpd_torch.cli import main
from pnpd_torch.learning import DeblurModule
from tests.learning.photos import write_pictures
from tests.promises import cases, later_cases, surface

_TRAIN = [
    *("--model.iterations=2", "--trainer.max_epochs=2", "--trainer.accelerator=cpu"),
    *("--data.patch_size=16", "--data.psf_size=5", "--data.batch_size=2", "--data.samples=4"),
    *("--data.validation_samples=2", "--trainer.log_every_n_steps=1", "--data.folder=photos"),
]


def make_inputs():
    random = np.random.default_rng(0)

    def scene(*shape):
        """Blurred, noisy squares that stay clear of black and white."""
        sharp = np.kron(random.uniform(0.15, 0.85, shape), np.ones((4, 4)))
        return convolve(sharp, psf.reshape(1, 3, 4)) + random.normal(0, 0.01, sharp.shape)

    psf, psf_3d = (each / each.sum() for each in (random.random((3, 4)), random.random((3, 3, 3))))
    grey = scene(1, 6, 7)[0]
    return {
        "psf": psf,
        "psf_3d": psf_3d,
        "observed": scene(2, 2, 3)[None],
        "grey": grey,
        "counts": (grey * 65535).astype(np.uint16),
        "gaps": np.where(random.random(grey.shape) < 0.03, np.nan, grey),
        "colour": scene(3, 5, 5).transpose(1, 2, 0).astype(np.float32),
        "volume": scene(5, 4, 4),
    }


def keep_solvers(folder, inputs):
    results = {}
    for name, build in (cases.SOLVERS | later_cases.SOLVERS).items():
        solver = build()
        with torch.no_grad():  # in place of a training
            for weights in solver.parameters():
                weights.add_(0.02 * torch.randn_like(weights))
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(solver))
        results |= {f"{name}/{k}": v for k, v in cases.behaviour(solver, inputs).items()}
        # A call may leave something behind in a solver.
        (folder / f"{name}.called.pickle").write_bytes(pickle.dumps(solver))
        torch.save(torch.nn.ModuleDict({"layer": solver}), folder / f"{name}.module.pt")
        torch.save(solver.state_dict(), folder / f"{name}.state.pt")
        if name in (*cases.MODEL_FILES, *later_cases.SOLVERS):
            pnpd_torch.save_model(solver, folder / f"{name}.safetensors")
    settings = [pnpd_torch.Backtracking(0.05, 0.9, 0.7), pnpd_torch.ScaledLam(1e-3)]
    settings += [pnpd_torch.DecreasingSchedule(0.05), pnpd_torch.IncreasingSchedule(0.1)]
    settings += [pnpd_torch.BootstrapSchedule(0.1, 2)]
    (folder / "settings.pickle").write_bytes(pickle.dumps(settings))
    return results | {f"deblur/{n}": cases.deblurred(n, inputs, folder) for n in cases.DEBLUR_CALLS}


def keep_layers(folder, inputs):
    results = {}
    for name, build in later_cases.LAYERS.items():
        layer = later_cases.tuned(build())
        layer(*(torch.from_numpy(inputs[key]).float() for key in ("grey", "psf")))
        torch.save(layer, folder / f"{name}.module.pt")
        torch.save(layer.state_dict(), folder / f"{name}.state.pt")
        pnpd_torch.save_model(layer, folder / f"{name}.safetensors")
        results |= {f"{name}/{k}": v for k, v in later_cases.layer_behaviour(layer, inputs).items()}
    bound = later_cases.bound(inputs)
    with torch.no_grad():
        for weights in bound.parameters():
            weights.add_(0.01 * torch.rand_like(weights))
        results["bound/result"] = bound(torch.from_numpy(inputs["observed"])).numpy()
    torch.save(bound, folder / "bound.module.pt")
    torch.save(bound.state_dict(), folder / "bound.state.pt")
    return results


def _hide_folder(checkpoint, folder):
    """A checkpoint holds absolute paths. They stay absolute, as a user's would be."""
    content = torch.load(checkpoint, weights_only=True)
    for state in content["callbacks"].values():
        for key, value in state.items():
            if isinstance(value, str):
                state[key] = value.replace(str(folder), "/former/place")
    torch.save(content, checkpoint)


def keep_run(name, target):
    """A run that was stopped in its second epoch, and the model that resuming it gave."""
    step = DeblurModule.training_step

    def stop_in_second_epoch(module, batch):
        if module.current_epoch == 1:
            signal.raise_signal(signal.SIGTERM)
        return step(module, batch)

    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        shutil.copytree(target / "photos", "photos")
        with mock.patch.object(DeblurModule, "training_step", stop_in_second_epoch):
            assert main(["train", *_TRAIN, *cases.RUNS[name], "-o", f"{name}.safetensors"]) == 1
        kept = shutil.copytree(f"{name}-run", target / f"{name}-run")
        _hide_folder(kept / "last.ckpt", Path.cwd())
        assert main(["train", "--resume", "-o", f"{name}.safetensors"]) == 0
        shutil.copy(f"{name}.safetensors", target / f"{name}-finished.safetensors")


def make(target):
    target.mkdir()
    torch.manual_seed(0)
    inputs = make_inputs()
    np.savez_compressed(target / "inputs.npz", **inputs)
    with tempfile.TemporaryDirectory() as scratch:
        results = keep_solvers(Path(scratch), inputs) | keep_layers(Path(scratch), inputs)
        np.savez_compressed(target / "results.npz", **results)
        shutil.make_archive(target / "solvers", "xztar", scratch)
    write_pictures(target / "training" / "photos")
    for name in cases.RUNS:
        keep_run(name, target / "training")
    commands = {name: surface.flags(name) for name in ("deblur", "demo", "reproduce", "psf")}
    public = {"python": surface.python_names(), "commands": commands}
    (target / "surface.json").write_text(json.dumps(public, indent=1) + "\n", "utf-8")


if __name__ == "__main__":
    make(Path(sys.argv[1]).resolve())
