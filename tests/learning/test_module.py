import pickle

import pytest
import torch
from lightning.pytorch import Trainer, seed_everything
from lightning.pytorch.tuner import Tuner
from skimage.metrics import peak_signal_noise_ratio, structural_similarity
from torch import nn
from torch.utils.data import DataLoader

from pnpd_torch import NPDIT, PNPD, FilterBank, ScaledLam, blur, gaussian_psf, pretrained
from pnpd_torch.learning import DeblurData, DeblurModule
from tests.learning.photos import blocks as squares
from tests.learning.photos import write_blurred, write_pictures
from tests.solvers.problems import blocks, problem

pytestmark = pytest.mark.filterwarnings("ignore:.*does not have many workers")


@pytest.fixture
def data(tmp_path):
    seed_everything(0, verbose=False)
    sizes = {"patch_size": 24, "batch_size": 4, "samples": 48, "validation_samples": 4}
    return DeblurData(write_pictures(tmp_path), psf_size=7, noise=0.01, psf_error=0, **sizes)


@pytest.fixture
def trainer(tmp_path):
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    quiet["default_root_dir"] = tmp_path
    return Trainer(max_epochs=1, accelerator="cpu", enable_model_summary=False, **quiet)


def test_training_raises_the_psnr_of_other_pictures(trainer, data):
    module = DeblurModule(PNPD(3, 1e-3, 0.5, learnable=True), learning_rate=0.3)
    (before,) = trainer.validate(module, data, verbose=False)
    trainer.fit(module, data)
    assert trainer.callback_metrics["val_psnr"] > before["val_psnr"] + 1


def test_blurred_pictures_alone_raise_the_true_psnr(trainer, tmp_path):
    psf, sharp = gaussian_psf(1.5), torch.from_numpy(squares(9) / 255).float()
    sizes = {"patch_size": 32, "batch_size": 2, "samples": 40, "validation_samples": 2}
    data = DeblurData(blurred=write_blurred(tmp_path / "in", 0.03), psf=psf, **sizes)
    seed_everything(0, verbose=False)
    observed = blur(sharp, psf) + 0.03 * torch.randn_like(sharp)
    module = DeblurModule(PNPD(3, 2e-3, 0.02, boundary="open", learnable=True), learning_rate=0.4)
    before = (module(observed, psf) - sharp).square().mean()
    (first,), (again,) = (trainer.validate(module, data, verbose=False) for _ in range(2))
    trainer.fit(module, data)
    assert (module(observed, psf) - sharp).square().mean() < before / 2
    assert first == again
    assert trainer.callback_metrics["val_loss"] < first["val_loss"]
    assert trainer.callback_metrics["val_sure"] > first["val_sure"] + 1
    assert trainer.predict(module, data)[0].shape == (2, 1, 32, 32)
    with pytest.raises(ValueError, match="'psnr' or 'mse'"):
        trainer.validate(DeblurModule(PNPD(1, boundary="open"), loss="l1"), data)


@pytest.mark.parametrize("loss", ["psnr", "mse", "l1", "ssim"])
def test_each_loss_is_what_its_name_says(loss, trainer):
    module = DeblurModule(PNPD(2), loss=loss)
    (logged,) = trainer.validate(module, loader(), verbose=False)
    observed, psf, sharp = next(iter(loader()))
    error = module(observed, psf) - sharp
    expected = {
        "psnr": 60 - logged["val_psnr"],
        "mse": error.square().mean().item(),
        "l1": error.abs().mean().item(),
        "ssim": 1 - logged["val_ssim"],
    }
    assert logged["val_loss"] == pytest.approx(expected[loss], rel=1e-4)


class Brightness(nn.Conv2d):
    def forward(self, restored, sharp):
        return super().forward(restored.square()).mean()


def test_a_loss_of_ones_own_trains_the_solver_and_not_itself(trainer):
    module = DeblurModule(PNPD(2, learnable=True), loss=Brightness(1, 1, 1))
    weight = module.criterion.weight.item()
    trainer.fit(module, loader())
    assert module.solver.steps["nu"].offset.any()
    assert module.criterion.weight.item() == weight


def test_a_module_that_was_pickled_without_a_loss_trains_for_psnr():
    module = DeblurModule(PNPD(1))
    del module.criterion
    assert pickle.loads(pickle.dumps(module)).criterion == "psnr"


def test_an_unknown_loss_or_batch_is_refused(trainer):
    with pytest.raises(ValueError, match="loss must be one of"):
        DeblurModule(PNPD(1), loss="l2")
    with pytest.raises(ValueError, match="a dict of 'observed', 'psf', 'variance'"):
        trainer.validate(DeblurModule(PNPD(1)), loader(parts=2))


def test_the_log_holds_scikit_images_figures_and_the_schedule(trainer, data):
    solver = PNPD(2, [0.01, 0.02], learnable=True)
    (logged,) = trainer.validate(DeblurModule(solver), data, verbose=False)
    observed, psf, sharp = next(iter(data.val_dataloader()))
    pairs = list(
        zip(sharp[:, 0].numpy(), solver(observed, psf).detach()[:, 0].numpy(), strict=True)
    )
    for name, metric in (
        ("val_psnr", peak_signal_noise_ratio),
        ("val_ssim", structural_similarity),
    ):
        expected = sum(metric(*pair, data_range=1) for pair in pairs) / 4
        assert logged[name] == pytest.approx(expected, rel=1e-3)
    assert (logged["lam/1"], logged["nu/0"]) == pytest.approx((0.02, 0.1))
    assert (observed - blur(sharp, psf)).std() < 0.012  # the data took the solver's boundary


class Pipeline(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer, self.after = PNPD(2, learnable=True), nn.Conv2d(1, 1, 1)

    def forward(self, observed, psf):
        return self.after(self.layer(observed, psf))


def test_a_network_around_a_solver_trains_at_its_own_rate(trainer, data):
    network = Pipeline()
    weight = network.after.weight.item()
    trainer.fit(DeblurModule(network, 0.1, weights_learning_rate=1e-3), data)
    assert 0 < abs(network.after.weight.item() - weight) < 0.012
    assert abs(torch.log(trainer.callback_metrics["layer.nu/0"] / 0.1)) > 0.05


def test_a_fixed_solver_is_refused(trainer, data):
    with pytest.raises(ValueError, match="learnable=True"):
        trainer.fit(DeblurModule(PNPD(2)), data)


def loader(shape=(1, 12, 12), psf_shape=(3, 3), parts=3):
    observed, psf = problem(shape, psf_shape, torch.float32)
    return DataLoader([(observed, psf[None], blocks(*shape).float())[:parts]] * 2, batch_size=2)


def test_it_tests_and_predicts(trainer, data):
    module = DeblurModule(PNPD(2))
    (validated,), (tested,) = (
        run(module, data, verbose=False) for run in (trainer.validate, trainer.test)
    )
    assert tested == {"test_psnr": validated["val_psnr"], "test_ssim": validated["val_ssim"]}
    assert trainer.predict(module, data)[0].shape == (4, 1, 24, 24)
    (predicted,) = trainer.predict(module, loader(parts=2))
    assert torch.equal(predicted, module(*next(iter(loader(parts=2)))))


def test_each_loader_has_its_figures_and_may_hold_thin_volumes(trainer):
    volumes = loader((1, 5, 12, 12), (3, 3, 3))
    module = DeblurModule(PNPD(2, learnable=True))
    trainer.fit(module, volumes, [loader(), volumes])
    observed, psf, sharp = next(iter(volumes))
    planes = (each.detach()[0, 0].numpy() for each in (module(observed, psf), sharp))
    expected = structural_similarity(*planes, data_range=1, channel_axis=0)
    assert trainer.callback_metrics["val_ssim/dataloader_idx_1"] == pytest.approx(expected)
    assert trainer.callback_metrics["val_ssim/dataloader_idx_0"] != pytest.approx(expected)


@pytest.mark.parametrize(
    "build",
    [
        lambda: NPDIT(2, ScaledLam(1e-3), 0.3, boundary="open", learnable=["nu"]),
        lambda: PNPD(2, regularizer=FilterBank(3, 3).requires_grad_(False), learnable=True),
        lambda: pretrained("tv"),
    ],
    ids=["scaled", "fixed filters", "shipped"],
)
def test_a_checkpoint_brings_its_solver(build, trainer, tmp_path):
    module = DeblurModule(build(), learning_rate=0.2, loss="l1")
    trainer.fit(module, loader())
    trainer.save_checkpoint(tmp_path / "a.ckpt")
    assert torch.load(tmp_path / "a.ckpt", weights_only=True)["state_dict"]
    loaded, batch = DeblurModule.load_from_checkpoint(tmp_path / "a.ckpt"), next(iter(loader()))
    assert torch.equal(loaded(*batch[:2]), module(*batch[:2]))
    assert (loaded.learning_rate, loaded.criterion) == (0.2, "l1")
    for new, old in zip(loaded.parameters(), module.parameters(), strict=True):
        assert new.requires_grad == old.requires_grad


def test_the_checkpoint_of_a_network_asks_for_one(trainer, tmp_path):
    module = DeblurModule(Pipeline())
    trainer.fit(module, loader())
    trainer.save_checkpoint(tmp_path / "a.ckpt")
    with pytest.raises(ValueError, match=r"a Pipeline is code.*solver="):
        DeblurModule.load_from_checkpoint(tmp_path / "a.ckpt")
    loaded = DeblurModule.load_from_checkpoint(tmp_path / "a.ckpt", solver=Pipeline())
    torch.testing.assert_close(loaded.state_dict(), module.state_dict())


def test_lightning_finds_a_learning_rate(trainer):
    module = DeblurModule(PNPD(2, 0.2, learnable=True))
    trainer.fit_loop.max_epochs = 25
    found = Tuner(trainer).lr_find(module, loader(), min_lr=1e-4, num_training=25)
    assert len(found.results["lr"]) == 25
    assert 0.01 < module.learning_rate == found.suggestion()
    assert not module.solver.steps["lam"].offset.any()
