"""A torchvision transform that blurs and adds noise."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import PIL.Image
import torch
from torch import Tensor
from torch.utils.data._utils.collate import default_collate_fn_map
from torchvision import tv_tensors
from torchvision.transforms import v2

from pnpd_torch.learning.random_psfs import FAMILIES, random_psf
from pnpd_torch.operators.blur import blur
from pnpd_torch.operators.convolution import pad_psf
from pnpd_torch.operators.psf_axes import FlatPSF, flat
from pnpd_torch.validation import check_choice, check_count, check_number, check_tensor

# Beyond this the noise is below the rounding of float32.
_MOST_PHOTONS = 1e12


def mirror(image: Tensor, rows: int, columns: int) -> Tensor:
    """Add this many mirrored rows and columns on each side; unlike torch's padding, any number."""
    for axis, margin in ((-2, rows), (-1, columns)):
        index = np.pad(np.arange(image.shape[axis]), margin, mode="symmetric")
        image = image.index_select(axis, torch.as_tensor(index, device=image.device))
    return image


def numpy_generator() -> np.random.Generator:
    """A generator that follows torch's, which users seed and which a DataLoader sets per worker."""
    return np.random.default_rng(int(torch.randint(2**62, (), device="cpu")))


def _collate(psfs: Sequence[Tensor], **_: Any) -> Tensor:
    shape = [max(psf.shape[axis] for psf in psfs) for axis in (-2, -1)]
    return flat(torch.stack([pad_psf(psf, shape) for psf in psfs]))


# The documentation of `default_collate` names this table as the way to extend it.
default_collate_fn_map[FlatPSF] = _collate


def _counted(light: Tensor, photons: float) -> Tensor:
    """With Poisson noise, which like the Gaussian is a constant to the gradient."""
    rates = light.detach().to(torch.promote_types(light.dtype, torch.float32)) * photons
    rates = rates.clamp(min=0)
    counts = torch.poisson(rates.cpu() if rates.is_mps else rates).to(rates)
    return light + ((counts - rates) / photons).to(light.dtype)


def _ends(name: str, span: float | Sequence[float]) -> tuple[Any, Any]:
    ends = tuple(span) if isinstance(span, Sequence) else (span, span)
    if len(ends) != 2 or ends[0] > ends[1]:
        raise ValueError(f"{name} must be one number or (least, most), not {span!r}")
    return ends[0], ends[1]


class BlurAndNoise(v2.Transform):
    """Blur the images of a sample and add noise. Masks, boxes and labels pass through.

    Each call draws one PSF and one noise level from torch's random generator. To know them, call
    `params = make_params([image])` and then `transform(image, params)`; `params["psf"]` is the PSF.
    A `DataLoader` pads such PSFs to one size, and a solver knows their batch from a volume.
    Float images are not clipped. Integer and PIL images are rounded and clipped to their range.

    Args:
        psf: a PSF (h, w), or (1, C, h, w) with one for each channel, used as given. Or the families
            to draw one from: "gaussian", "disk", "motion" and "shake".
        noise: the Gaussian noise's standard deviation where white is 1, or a range of it.
        psf_size: the width of a drawn PSF in pixels, or a range of it.
        boundary: what lies beyond the edge: the image's "mirror", or its other side ("periodic").
        photons: adds Poisson noise, of this many photons where white is 1, before the Gaussian.
            From a range the number is drawn evenly in its logarithm.
    """

    _transformed_types = (Tensor, PIL.Image.Image)
    photons: tuple[float, ...] | None = None  # for a transform that was pickled without it

    def __init__(
        self,
        psf: Tensor | str | Sequence[str] = FAMILIES,
        noise: float | tuple[float, float] = (0.005, 0.02),
        *,
        psf_size: int | tuple[int, int] = (7, 27),
        boundary: str = "mirror",
        photons: float | tuple[float, float] | None = None,
    ) -> None:
        super().__init__()
        self.psf: Tensor | tuple[str, ...]
        if isinstance(psf, str | Sequence):
            names = [psf] if isinstance(psf, str) else psf
            self.psf = tuple(check_choice("a family of PSFs", name, FAMILIES) for name in names)
            if not self.psf:
                raise ValueError(f"no family of PSFs is named; choose from {', '.join(FAMILIES)}")
        else:
            self.psf = check_tensor("psf", psf)
            if psf.ndim != 2 and (psf.ndim != 4 or len(psf) != 1):
                raise ValueError(f"psf has shape {tuple(psf.shape)}; give (h, w) or (1, C, h, w)")
        self.noise = tuple(check_number("noise", n, zero=True) for n in _ends("noise", noise))
        self.psf_size = tuple(check_count("psf_size", n) for n in _ends("psf_size", psf_size))
        self.boundary = check_choice("boundary", boundary, ("mirror", "periodic"))
        if photons is not None:
            ends = _ends("photons", photons)
            self.photons = tuple(check_number("photons", n, most=_MOST_PHOTONS) for n in ends)

    def make_params(self, flat_inputs: list[Any]) -> dict[str, Any]:
        """Draw the "psf", the "noise" level and, if they are set, the "photons" for one sample."""
        rng, psf = numpy_generator(), self.psf
        if not isinstance(psf, Tensor):
            size = int(rng.integers(self.psf_size[0], self.psf_size[1], endpoint=True))
            psf = random_psf(psf[rng.integers(len(psf))], size, rng)
        params = {"psf": flat(psf), "noise": rng.uniform(self.noise[0], self.noise[1])}
        if self.photons is not None:
            least, most = self.photons
            params["photons"] = least * (most / least) ** rng.uniform()
        return params

    def transform(self, inpt: Any, params: dict[str, Any]) -> Any:
        """Degrade one part of a sample, if it is an image or a video."""
        if isinstance(inpt, PIL.Image.Image):
            return self._transform_pil(inpt, params)
        if isinstance(inpt, tv_tensors.Image | tv_tensors.Video):
            return tv_tensors.wrap(self._degrade(inpt.as_subclass(Tensor), **params), like=inpt)
        return inpt if isinstance(inpt, tv_tensors.TVTensor) else self._degrade(inpt, **params)

    def _transform_pil(self, image: PIL.Image.Image, params: dict[str, Any]) -> PIL.Image.Image:
        if image.mode not in ("L", "RGB"):
            raise ValueError(f"the PIL image has mode {image.mode}; convert it to 'L' or 'RGB'")
        pixels = self._degrade(v2.functional.pil_to_tensor(image), **params)
        return v2.functional.to_pil_image(pixels)

    def _degrade(self, image: Tensor, psf: Tensor, noise: float, photons: float = 0) -> Tensor:
        if not image.is_floating_point():
            white = torch.iinfo(image.dtype).max
            real = torch.float64 if image.is_cpu else torch.float32  # MPS has no float64
            degraded = self._degrade(image.to(real) / white, psf, noise, photons)
            # The white of a wide type would round up as a float, and then overflow.
            highest = white * (1 - torch.finfo(real).eps)
            return (degraded * white).clamp(0, highest).round().to(image.dtype)
        batch = image.flatten(0, -4) if image.ndim > 4 else image
        if self.boundary == "mirror":
            batch = mirror(batch, psf.shape[-2] // 2, psf.shape[-1] // 2)
        blurred = v2.functional.center_crop(blur(batch, psf), list(image.shape[-2:]))
        blurred = _counted(blurred, photons) if photons else blurred
        return blurred.reshape(image.shape) + noise * torch.randn_like(image)
