import pytest
import torch
from lightning.pytorch import Trainer, seed_everything
from skimage.metrics import peak_signal_noise_ratio, structural_similarity
from torch import nn

from pnpd_torch import PNPD, blur
from pnpd_torch.learning import DeblurData, DeblurModule
from tests.learning.photos import write_pictures

pytestmark = pytest.mark.filterwarnings("ignore:.*does not have many workers")


@pytest.fixture
def data(tmp_path):
    seed_everything(0, verbose=False)
    sizes = {"patch_size": 24, "batch_size": 4, "samples": 48, "validation_samples": 4}
    return DeblurData(write_pictures(tmp_path), psf_size=7, noise=0.01, psf_error=0, **sizes)


@pytest.fixture
def trainer():
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    return Trainer(max_epochs=1, accelerator="cpu", enable_model_summary=False, **quiet)


def test_training_raises_the_psnr_of_other_pictures(trainer, data):
    module = DeblurModule(PNPD(3, 1e-3, 0.5, learnable=True), learning_rate=0.3)
    (before,) = trainer.validate(module, data, verbose=False)
    trainer.fit(module, data)
    assert trainer.callback_metrics["val_psnr"] > before["val_psnr"] + 1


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
