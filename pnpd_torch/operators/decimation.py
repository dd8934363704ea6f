"""A blur followed by decimation: the operator of super-resolution."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from pnpd_torch.batches import Scalar, spread
from pnpd_torch.operators import frame
from pnpd_torch.operators.blur import blur, check_psf
from pnpd_torch.operators.convolution import to_image, to_spectrum, wrapped
from pnpd_torch.operators.filters import MakeFilters
from pnpd_torch.operators.model import ForwardModel, ImagingOperator, shift_and_factor
from pnpd_torch.operators.preconditioner import Preconditioner
from pnpd_torch.operators.psfs import for_each_axis, stack_psfs
from pnpd_torch.validation import check_count, check_tensor


class DecimatedBlur(ImagingOperator):
    """A blur, of which every `factor`-th pixel is kept. A solver takes it in place of a PSF.

    The result is `factor` times as large as `observed`, whose pixel i lies on its pixel factor·i.
    AAᵀ is a convolution on the coarse grid, so S⁻¹ is one filter. ‖A‖² is about 1/factor² for a
    picture, and ν is measured against that. Calling it on an image gives Au, periodically.

    Args:
        psf: on the fine grid, with the width of the coarse pixel in it. Its shape is as for a
            solver, and it may ask for a gradient.
        factor: a whole number, or one for each of the PSF's axes.
    """

    def __init__(self, psf: Tensor | Sequence[Tensor], factor: int | Sequence[int] = 2) -> None:
        self.psf = check_tensor("psf", stack_psfs(psf) if isinstance(psf, list | tuple) else psf)
        given = for_each_axis("factor", factor, 3 if self.psf.ndim in (3, 5) else 2)
        self.factors = tuple(check_count("factor", each) for each in given)

    def __call__(self, image: Tensor) -> Tensor:
        blurred = blur(image, self.psf)
        sizes = blurred.shape[-len(self.factors) :]
        if any(size % factor for size, factor in zip(sizes, self.factors, strict=True)):
            raise ValueError(
                f"image has shape {tuple(image.shape)}; crop it to multiples of {self.factors}"
            )
        whole = (slice(None),) * (blurred.ndim - len(sizes))
        return blurred[whole + tuple(slice(None, None, factor) for factor in self.factors)]

    def added_axes(self, observed: Tensor) -> int:
        factors = (1,) * observed.ndim + self.factors
        fine = [n * f for n, f in zip(observed.shape, factors[-observed.ndim :], strict=False)]
        result = observed.new_empty(()).expand(fine)
        return check_psf(self.psf, result, "the result", is_open=True).ndim - observed.ndim

    def tensors(self) -> Sequence[Tensor]:
        return (self.psf,)

    def model(self, observed: Tensor, is_open: bool, filters: MakeFilters) -> ForwardModel:
        psf = self.psf if self.psf.ndim > 3 else self.psf[None, None]
        return DecimationModel(observed, psf.to(observed), self.factors, is_open, filters)


class DecimationModel(ForwardModel):
    """With the open boundary the data are a window on a coarse frame, and P is the frame's."""

    has_inverse = True

    def __init__(
        self,
        observed: Tensor,
        psf: Tensor,
        factors: Sequence[int],
        is_open: bool,
        filters: MakeFilters,
    ) -> None:
        shape, self._factors, self.is_exact = observed.shape[2:], factors, not is_open
        extents = [-(-(n - 1) // f) + 1 for n, f in zip(psf.shape[2:], factors, strict=True)]
        self._coarse = frame.open_frame(shape, extents) if is_open else tuple(shape)
        self._fine = tuple(n * f for n, f in zip(self._coarse, factors, strict=True))
        self._seen = frame.centred_window(shape, self._coarse)
        pairs = list(zip(self._seen, factors, strict=True))
        self.window = tuple(slice(part.start * f, part.stop * f) for part, f in pairs)
        self._samples = tuple(slice(part.start * f, part.stop * f, f) for part, f in pairs)
        self._grid = tuple(slice(None, None, f) for f in factors)
        self._filters = filters(wrapped(psf, self._fine), (*observed.shape[:2], *self._fine))
        autocorrelation = to_image(self._filters.power, self._fine)
        self._power = to_spectrum(autocorrelation[:, :, *self._grid]).real.clamp(min=0)  # of AAᵀ
        self._light = psf.sum(tuple(range(2, psf.ndim)), keepdim=True)

    def _spread_out(self, data: Tensor, places: Sequence[slice]) -> Tensor:
        fine = data.new_zeros(*data.shape[:2], *self._fine)
        fine[:, :, *places] = data
        return self._filters.correction(fine, -1.0, Preconditioner())

    def _filtered(self, data: Tensor, nu: Scalar) -> Tensor:
        return to_image(to_spectrum(data) * (self._power + nu).reciprocal(), self._coarse)

    def forward(self, image: Tensor) -> Tensor:
        return self._filters.blur(image)[:, :, *self._samples]

    def adjoint(self, data: Tensor) -> Tensor:
        return self._spread_out(data, self._samples)

    def inverse(self, residual: Tensor, nu: Tensor) -> Tensor:
        return self._filtered(frame.padded(residual, self._coarse), nu)[:, :, *self._seen]

    def norm_squared(self) -> Tensor:
        return self._power.flatten(1).amax(dim=1)

    def normal(self, image: Tensor) -> Tensor:
        return self._spread_out(self._filters.blur(image)[:, :, *self._grid], self._grid)

    def precondition(self, image: Tensor, preconditioner: Preconditioner) -> Tensor:
        if preconditioner.is_identity() or preconditioner.higher:
            return super().precondition(image, preconditioner)
        # Woodbury's identity: ν·(AᵀA + νI)⁻¹ = I − Aᵀ(AAᵀ + νI)⁻¹A.
        nu = spread(shift_and_factor(preconditioner)[0], image)
        seen = self._filtered(self._filters.blur(image)[:, :, *self._grid], nu)
        return (image - self._spread_out(seen, self._grid)) / spread(preconditioner.constant, image)

    def start(self, observed: Tensor, missing: Tensor | None) -> Tensor:
        """The data, interpolated linearly. Aᵀb would show the coarse grid under a narrow PSF."""
        filled = observed if missing is None else frame.fill(observed, missing)
        image = frame.extend(filled, self._coarse) / self._light.where(self._light != 0, math.inf)
        for axis, factor in enumerate(self._factors, start=2):
            following = image.roll(-1, axis)
            between = [image.lerp(following, k / factor) for k in range(factor)]
            image = torch.stack(between, dim=axis + 1).flatten(axis, axis + 1)
        return image

    def enlarge(self, image: Tensor) -> Tensor:
        extended = frame.extend(image, self._fine)
        centred = frame.centred_window(image.shape[2:], self._fine)
        shifts = [own.start - part.start for own, part in zip(self.window, centred, strict=True)]
        return extended.roll(shifts, tuple(range(2, image.ndim)))
