"""The model "photons" as a layer."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from pnpd_torch.batches import Scalar
from pnpd_torch.operators.field import AnyField
from pnpd_torch.operators.psf_axes import doubt_a_piece
from pnpd_torch.priors.clipping import piles
from pnpd_torch.priors.photons.calibration import Calibration, Detector
from pnpd_torch.priors.photons.counting import restore_counts
from pnpd_torch.priors.photons.roots import Counts
from pnpd_torch.priors.photons.unrolled import PhotonPrior
from pnpd_torch.priors.reading import by_channel
from pnpd_torch.solvers.driver import Tick
from pnpd_torch.solvers.problem import Clipping, observe
from pnpd_torch.solvers.values import for_each_image
from pnpd_torch.tracking import is_readable
from pnpd_torch.validation import check_choice, check_fixed_size


class PhotonLayer(nn.Module):
    """The layer that `pretrained("photons")` gives. It holds a prior for 2D and one for 3D."""

    name = "photons"

    def __init__(self, boundary: str = "open") -> None:
        super().__init__()
        self.boundary = check_choice("boundary", boundary, ("open", "periodic"))
        # Building draws random numbers, which must not shift the user's own.
        with torch.random.fork_rng(devices=[]), torch.inference_mode(False):
            self.pictures, self.volumes = PhotonPrior(2), PhotonPrior(3)

    def extra_repr(self) -> str:
        return f"boundary={self.boundary!r}"

    def light(self, counts: Counts, tick: Tick = None) -> Tensor:
        return (self.pictures if counts.psf.ndim == 4 else self.volumes)(counts, tick)

    def forward(
        self,
        observed: Tensor,
        psf: Tensor | Sequence[Tensor] | AnyField,
        *,
        strength: Scalar = 1.0,
        gain: float | None = None,
        offset: float | None = None,
        read_noise: float | None = None,
        missing: Tensor | None = None,
        clipping: Clipping | str = "auto",
    ) -> Tensor:
        """Restore each channel of each picture or volume as `deblur` would, with gradients.

        Shapes are as for a solver, and the other arguments as for `deblur`. `strength` may be a
        tensor with one for each image. It and the noise model count as constants. To trace the
        layer, give a number for it and for each of `gain`, `offset` and `read_noise`.
        """
        detector = Detector(gain, offset, read_noise)
        automatic = isinstance(clipping, str) and check_choice("clipping", clipping, ["auto"])
        given = None if automatic else clipping
        whole = observe(observed, psf, self.boundary, missing, given)  # type: ignore[arg-type]
        if not isinstance(whole.operator, Tensor):
            raise ValueError("the shipped models take a PSF; for other operators use a solver")
        if is_readable(whole.operator) and not (whole.operator.flatten(2).sum(dim=2) > 0).all():
            raise ValueError(
                "psf sums to zero or less; give the picture of a bright point on black"
            )
        if self.pictures.network.centre.dtype.itemsize < 4:
            raise TypeError("the layer's FFTs need float32; keep it so, and narrow its input alone")
        check_fixed_size(whole.observed.shape[1:])
        if getattr(self, "_is_replica", False):
            doubt_a_piece(psf)
        apart = by_channel(whole)
        pictures, strength = (
            apart.observed.detach(),
            for_each_image("strength", strength, whole.observed),
        )
        if is_readable(pictures):
            gaps = [None] * len(pictures) if apart.missing is None else list(apart.missing)
            pairs = list(zip(pictures, gaps, strict=True))
            each = strength.tolist() if isinstance(strength, Tensor) else [strength]
            calibrations = [
                Calibration.of(detector.measure(*pair), detector, each[n * len(each) // len(pairs)])
                for n, pair in enumerate(pairs)
            ]
            if automatic:
                whites = [white_level(*pair) for pair in pairs]
                apart = apart._replace(levels=(-math.inf, pictures.new_tensor(whites)))
        elif isinstance(strength, Tensor):
            raise ValueError("strength must be a number while tracing or on the meta device")
        else:
            calibrations = [Calibration.of_detector(detector, strength)]
        restored = restore_counts(apart, calibrations, self.light).reshape(whole.observed.shape)
        if restored.requires_grad:
            # DistributedDataParallel waits for a gradient of every weight.
            idle = self.volumes if pictures.ndim == 4 else self.pictures
            restored = restored + 0 * sum(each.sum() for each in idle.parameters())
        return restored[(0,) * whole.added_axes].to(whole.dtype)


def white_level(values: Tensor, missing: Tensor | None) -> float:
    """Where the detector saturates; infinite if it does not. Its zeros are counts like others."""
    known = values if missing is None else values[~missing]
    return piles(known)[1] if known.numel() else math.inf
