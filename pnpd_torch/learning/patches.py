"""Datasets of patches: (observed, psf, sharp), or blurred ones with their noise.

A sample is a function of its number and the seed alone. So a run repeats, whether it is resumed,
and however many workers load its data.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset, DistributedSampler
from torchvision.transforms import v2

from pnpd_torch.learning.registration import Match
from pnpd_torch.learning.transform import BlurAndNoise, mirror

Sample = tuple[Tensor, Tensor, Tensor] | dict[str, Tensor]
"""observed (C, H, W), psf (h, w) or (1, 1|C, h, w), and sharp (C, H, W).

Without a sharp picture it is "observed", "psf" and the noise's "variance" (C, H, W), and
these may be volumes.
"""

Picture = Callable[[], Tensor]
"""Gives a picture (C, H, W) where white is 1."""

_FLIPS = v2.Compose([v2.RandomHorizontalFlip(), v2.RandomVerticalFlip()])


@dataclass(frozen=True)
class SharpPicture:
    """Random patches of a picture, each flipped, blurred and made noisy in its own way."""

    picture: Picture
    size: int
    degrade: BlurAndNoise
    psf_error: float
    periodic: bool

    def __call__(self) -> Sample:
        params = self.degrade.make_params([])
        psf = params["psf"]
        # Under the open boundary the light of a margin falls into the patch, as in a photograph.
        frame = [self.size + (0 if self.periodic else n // 2 * 2) for n in psf.shape[-2:]]
        picture = self.picture()
        lacking = [
            max(n - have + 1, 0) // 2 for n, have in zip(frame, picture.shape[1:], strict=True)
        ]
        scene = _FLIPS(v2.RandomCrop(frame)(mirror(picture, *lacking) if any(lacking) else picture))
        observed = self.degrade.transform(scene, params | {"psf": self._perturbed(psf)})
        window = v2.CenterCrop(self.size)
        return window(observed), psf, window(scene)

    def _perturbed(self, psf: Tensor) -> Tensor:
        """A measured PSF is never exact, and a schedule that trusts it rings on real pictures."""
        wrong = psf * (self.psf_error * torch.rand(()) * torch.randn_like(psf)).exp()
        return wrong / wrong.sum(dim=(-2, -1), keepdim=True)


@dataclass(frozen=True)
class Pair:
    """Random patches of a blurred picture and its sharp twin, which `match` brings in line."""

    blurred: Picture
    sharp: Picture
    psf: Tensor
    size: int
    match: Match | None

    def __call__(self) -> Sample:
        blurred, sharp = self.blurred(), self.sharp()
        if self.match is None:
            window = v2.RandomCrop.get_params(sharp, (self.size, self.size))
            sharp = v2.functional.crop(sharp, *window)
            return v2.functional.crop(blurred, *window), self.psf, sharp
        rows, columns = self.match.overlap(blurred.shape[1:])
        shared = blurred[:, rows, columns]
        top, left, *_ = window = v2.RandomCrop.get_params(shared, (self.size, self.size))
        sharp = self.match.patch(sharp, rows.start + top, columns.start + left, self.size)
        return v2.functional.crop(shared, *window), self.psf, sharp


@dataclass(frozen=True)
class BlurredPicture:
    """Random patches of a picture that has no sharp twin."""

    picture: Picture
    psf: Tensor
    size: int
    noise: Tensor
    """(2, C, 1, 1): the noise's variance at the level 0, and its growth with the level."""
    window: tuple[slice, ...]
    """The rows and the columns that the patches come from."""
    depth: int | None = None
    """The planes of a patch, if the picture is a volume (1, D, H, W)."""

    def __call__(self) -> Sample:
        rows, columns = self.window
        observed = v2.RandomCrop(self.size)(self.picture()[..., rows, columns])
        if self.depth is not None:
            first = int(torch.randint(observed.shape[1] - self.depth + 1, ()))
            observed = observed.narrow(1, first, self.depth)
        variance = (self.noise[0] + self.noise[1] * observed).clamp(min=0)
        # Saturation has cut the noise off.
        variance = variance.masked_fill(observed == 1, 0)
        return {"observed": observed, "psf": self.psf, "variance": variance}


class Patches(Dataset[Sample]):
    """Samples from each source in turn. `length` makes an epoch; later numbers are new samples."""

    def __init__(self, sources: Sequence[Callable[[], Sample]], length: int, seed: int) -> None:
        self.sources, self.length, self.seed = sources, length, seed

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, number: int) -> Sample:
        # torchvision draws from torch's global generator, which is left as it was found.
        with torch.random.fork_rng(devices=[]):
            seed = np.random.SeedSequence([self.seed, number]).generate_state(1)
            torch.default_generator.manual_seed(int(seed[0]))
            return self.sources[number % len(self.sources)]()


class NewEachEpoch(DistributedSampler[int]):
    """Numbers each epoch's samples on from those of the last."""

    dataset: Patches

    def __iter__(self) -> Iterator[int]:
        first = self.epoch * len(self.dataset)
        return (first + number for number in super().__iter__())
