"""The LightningDataModule that makes batches of patches."""

import os
import warnings
from collections.abc import Callable, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, default_collate

from pnpd_torch.learning import folders
from pnpd_torch.learning.patches import NewEachEpoch, Patches, Picture, Sample, SharpPicture
from pnpd_torch.learning.pictures import bundled_pictures, dead_leaves
from pnpd_torch.learning.random_psfs import FAMILIES
from pnpd_torch.learning.transform import BlurAndNoise
from pnpd_torch.operators.psfs import stack_psfs
from pnpd_torch.priors.shipped import Shipped
from pnpd_torch.solvers.solver import Solver
from pnpd_torch.validation import check_choice, check_count, check_number

Sources = Sequence[Callable[[], Sample]]

# Each bundled picture has this many synthetic ones beside it, and is visited as often as they all.
_SYNTHETIC = 3
_SYNTHETIC_SIZE = 192
_SPLITS = ("train", "validation")
_LEAST_PATCH = 7  # the window of SSIM
_VALIDATION_SEED = 2**32  # beyond any seed that Lightning sets


class DeblurData(LightningDataModule):
    """Patches of pictures that are degraded on the fly, of pairs, or of blurred pictures alone.

    With none of `folder`, `pairs` and `blurred` it takes synthetic pictures and those of
    scikit-image. Other pictures serve for validation than for training. `seed_everything` sets the
    training patches; those for validation are the same in every run.

    Args:
        folder: sharp pictures, in this folder and below it.
        pairs: a folder with blurred/NAME and sharp/NAME, and psf/NAME unless `psf` serves them all.
            No blur or noise is added.
        blurred: a folder of pictures that `psf` has blurred, to learn from without sharp ones.
            With a 3D PSF they are volumes.
        register: bring each pair's sharp picture to the position and the brightness of the blurred
            one, and skip a pair that cannot be matched.
        psf: the file of one PSF for all pictures, in place of random ones. The command also takes
            a form such as disk:4.
        families: the kinds of random PSF, among gaussian, disk, motion and shake.
        psf_size: the width of a random PSF in pixels, or its range.
        psf_error: the PSF that blurs differs from the one that the solver gets, in each pixel by
            a share with a standard deviation of up to this.
        noise: the standard deviation of the Gaussian noise where white is 1, or its range. That of
            `blurred` pictures is measured, unless this is one number.
        photons: Poisson noise beside it, as the photons where white is 1, or their range.
        boundary: how the patches are blurred, "open" or "periodic"; by default the solver's.
        color: train on three channels instead of grey.
        patch_size: the width and height of a patch.
        batch_size: patches in a step, for each process.
        samples: patches in an epoch.
        validation_samples: patches in a validation.
        validation_share: the share of a folder's pictures that is kept for validation; or of
            each `blurred` picture, if all are two patches long.
        workers: processes that load data beside the training.
    """

    def __init__(
        self,
        folder: str | Path | None = None,
        *,
        pairs: str | Path | None = None,
        blurred: str | Path | None = None,
        register: bool = True,
        psf: str | Path | Tensor | None = None,
        families: Sequence[str] = FAMILIES,
        psf_size: int | tuple[int, int] = (7, 27),
        psf_error: float = 0.1,
        noise: float | tuple[float, float] = (0.005, 0.02),
        photons: float | tuple[float, float] | None = None,
        boundary: str | None = None,
        color: bool = False,
        patch_size: int = 128,
        batch_size: int = 8,
        samples: int = 400,
        validation_samples: int = 64,
        validation_share: float = 0.1,
        workers: int = 0,
    ) -> None:
        super().__init__()
        sources = {"folder": folder, "pairs": pairs, "blurred": blurred}
        if len(named := [name for name, value in sources.items() if value is not None]) > 1:
            raise ValueError(
                f"{named[0]} and {named[1]} both say what to train on; leave out one of them"
            )
        if blurred is not None and psf is None:
            raise ValueError("blurred pictures need the PSF that blurred them; give psf")
        if pairs is not None and photons is not None:
            raise ValueError("pairs bring their own noise; leave out photons")
        if boundary is not None:
            check_choice("boundary", boundary, ("open", "periodic"))
        self.folder, self.pairs, self.boundary, self.color = folder, pairs, boundary, color
        self.blurred, self.register = blurred, register
        self.psf = None if psf is None else folders.load_psf(psf, color, blurred is not None)
        self.degrade = BlurAndNoise(
            families if self.psf is None or blurred is not None else self.psf,
            noise,
            psf_size=psf_size,
            boundary="periodic",
            photons=photons,
        )
        self._noise = None if blurred is None else _given_noise(self.degrade)
        self.psf_error = check_number("psf_error", psf_error, zero=True, most=1)
        self.patch_size = check_count("patch_size", patch_size, _LEAST_PATCH)
        self.batch_size = check_count("batch_size", batch_size)
        self.samples = check_count("samples", samples)
        self.validation_samples = check_count("validation_samples", validation_samples)
        self.validation_share = check_number("validation_share", validation_share, most=0.5)
        self.workers = check_count("workers", workers, 0)
        widest = self.degrade.psf_size[1] if self.psf is None else max(self.psf.shape[-2:])
        if pairs is None and widest > patch_size:
            raise ValueError(f"the PSF is up to {widest} pixels wide; raise patch_size to that")
        if blurred is not None and 2 * widest > patch_size:
            raise ValueError(
                f"the PSF is {widest} pixels wide; raise patch_size to twice that, since the "
                "border of a blurred patch cannot be scored without a sharp one"
            )
        self._sources: list[Sources] = []

    def setup(self, stage: str | None = None) -> None:
        if self._sources:
            return
        periodic = self._boundary() == "periodic"
        if (real := self.blurred if self.pairs is None else self.pairs) is not None:
            if periodic:
                warnings.warn(
                    "patches of real pictures do not wrap round; give the solver the open boundary",
                    stacklevel=2,
                )
            self._sources = [*self._read(Path(real))]
            return
        if self.folder is None:
            splits = [_offline_pictures(split, self.color) for split in _SPLITS]
        else:
            pictures: Sequence[Picture] = folders.read_pictures(Path(self.folder), self.color)
            splits = [*folders.split(pictures, self.validation_share, self.folder)]
        settings = (self.patch_size, self.degrade, self.psf_error, periodic)
        self._sources = [[SharpPicture(each, *settings) for each in split] for split in splits]

    def _read(self, folder: Path) -> tuple[Sources, Sources]:
        size, share = self.patch_size, self.validation_share
        if self.pairs is not None:
            pairs = folders.read_pairs(folder, self.psf, size, self.color, self.register)
            return folders.split(pairs, share, folder)
        assert self.psf is not None
        pictures = folders.read_blurred(folder, self.psf, size, self.color, self._noise)
        return folders.split_blurred(pictures, share, folder)

    def measured_noise(self) -> float:
        """The median standard deviation in the `blurred` pictures, once they are set up."""
        patches: list[Any] = [*self.val_dataloader()]
        variances = torch.cat([each["variance"].flatten(1).mean(dim=1) for each in patches])
        return float(variances.median().sqrt())

    def _boundary(self) -> str:
        modules = () if self.trainer is None else self.trainer.lightning_module.modules()
        solvers = (module.boundary for module in modules if isinstance(module, Solver | Shipped))
        return self.boundary or next(solvers, "open")

    def train_dataloader(self) -> DataLoader[Sample]:
        seed = int(os.environ.get("PL_GLOBAL_SEED", 0))
        patches, trainer = Patches(self._sources[0], self.samples, seed), self.trainer
        if trainer is None:
            return self._loader(patches, sampler=NewEachEpoch(patches, 1, 0, seed=seed))
        sampler = NewEachEpoch(patches, trainer.world_size, trainer.global_rank, seed=seed)
        # In a resumed run the workers start loading before Lightning sets the epoch.
        sampler.set_epoch(trainer.fit_loop.epoch_progress.current.processed)  # type: ignore[attr-defined]
        return self._loader(patches, sampler=sampler)

    def val_dataloader(self) -> DataLoader[Sample]:
        return self._loader(Patches(self._sources[1], self.validation_samples, _VALIDATION_SEED))

    def test_dataloader(self) -> DataLoader[Sample]:
        """The patches for validation: no third set is kept."""
        return self.val_dataloader()

    def predict_dataloader(self) -> DataLoader[Sample]:
        return self.val_dataloader()

    def _loader(self, patches: Patches, **options: Any) -> DataLoader[Sample]:
        return DataLoader(
            patches,
            batch_size=self.batch_size,
            num_workers=self.workers,
            persistent_workers=self.workers > 0,
            collate_fn=_collate,
            **options,
        )


def _given_noise(degrade: BlurAndNoise) -> Tensor | None:
    """The variance at the level 0 and its growth with the level, if no range leaves them open."""
    (least, most), photons = degrade.noise, degrade.photons
    if photons is not None and (least != most or photons[0] != photons[1]):
        raise ValueError(
            "for blurred pictures give photons and noise as one number each; or leave both out, "
            "and the noise is measured"
        )
    if least != most:
        return None
    if least == 0 and photons is None:
        raise ValueError(
            "blurred pictures without noise teach nothing; leave out noise to measure it"
        )
    return torch.tensor([least**2, 1 / photons[0] if photons else 0]).view(2, 1, 1, 1)


def _collate(samples: Sequence[Any]) -> Sample:
    if isinstance(samples[0], dict):
        batch = default_collate([*samples])
        return batch | {"psf": batch["psf"][:, 0]}
    observed, psfs, sharp = zip(*samples, strict=True)
    return torch.stack(observed), stack_psfs(psfs), torch.stack(sharp)


def _offline_pictures(split: str, color: bool) -> list[Picture]:
    return [
        partial(_offline_picture, split, number, synthetic, 3 if color else 1)
        for number in range(_SYNTHETIC * len(_bundled(split)))
        for synthetic in (False, True)
    ]


_bundled = cache(bundled_pictures)


@cache
def _offline_picture(split: str, number: int, synthetic: bool, channels: int) -> Tensor:
    if synthetic:
        pixels = dead_leaves(_SYNTHETIC_SIZE, np.random.default_rng([_SPLITS.index(split), number]))
    else:
        pixels = _bundled(split)[number % len(_bundled(split))]
    return torch.from_numpy(pixels).expand(channels, -1, -1)
