"""ℓ¹ of the pixels, or of their coefficients in an orthogonal wavelet basis."""

import torch
from torch import Tensor

from pnpd_torch.batches import Scalar, spread
from pnpd_torch.regularizers.base import Regularizer, clip
from pnpd_torch.validation import check_count


class L1(Regularizer):
    """‖u‖₁, for scenes that are mostly zero, such as stars."""

    def forward(self, image: Tensor) -> Tensor:
        return image.unsqueeze(2)

    def adjoint(self, dual: Tensor) -> Tensor:
        return dual.squeeze(2)

    def norm_squared(self, dimensions: int) -> float:
        return 1.0

    def prox_conjugate(self, dual: Tensor, step: Scalar, lam: Scalar) -> Tensor:
        return clip(dual, lam)

    def penalty(self, image: Tensor) -> Tensor:
        return self.measure(self(image))

    def measure(self, transformed: Tensor) -> Tensor:
        return transformed.abs().flatten(1).sum(dim=1)

    def prox(self, image: Tensor, weight: Scalar) -> Tensor:
        # Soft thresholding, by Moreau's identity; it holds for any orthogonal W.
        coefficients = self(image)
        return self.adjoint(coefficients - clip(coefficients, spread(weight, coefficients)))

    def largest_in_reach(self, scale: Tensor, dual: Tensor) -> Tensor:
        return scale.unsqueeze(2)


class WaveletL1(L1):
    """‖Wu‖₁, where W is a periodic orthogonal wavelet transform.

    W is orthogonal at any size: where a length is odd, the last sample passes through unchanged.

    Args:
        wavelet: the name of an orthogonal wavelet in PyWavelets, such as "haar", "db4" or "sym8".
        levels: how many times the coarse part is split.
    """

    def __init__(self, wavelet: str = "db4", levels: int = 3) -> None:
        import pywt

        super().__init__()
        self.wavelet, self.levels = wavelet, check_count("levels", levels)
        known = wavelet in pywt.wavelist(kind="discrete") and wavelet != "dmey"
        if not known or not (bank := pywt.Wavelet(wavelet)).orthogonal:
            raise ValueError(
                f"wavelet {wavelet!r} is not an orthogonal wavelet of PyWavelets; "
                "use 'haar' or one of the families 'db', 'sym' and 'coif', such as 'db4'"
            )
        self._low, self._high = tuple(bank.rec_lo), tuple(bank.rec_hi)

    def extra_repr(self) -> str:
        return f"wavelet={self.wavelet!r}, levels={self.levels}"

    def _shift(self, tap: int) -> int:
        return tap + 1 - len(self._low) // 2

    def _split(self, block: Tensor) -> Tensor:
        """One level along the last axis: coarse, then detail, then the odd sample if any."""
        even = block.shape[-1] // 2 * 2
        samples = [
            block[..., :even].roll(-self._shift(t), -1)[..., ::2] for t in range(len(self._low))
        ]
        halves = [
            sum(weight * sample for weight, sample in zip(taps, samples, strict=True))
            for taps in (self._low, self._high)
        ]
        return torch.cat([*halves, block[..., even:]], dim=-1)  # type: ignore[list-item]

    def _merge(self, block: Tensor) -> Tensor:
        half = block.shape[-1] // 2
        coarse, detail, rest = block.split([half, half, block.shape[-1] - 2 * half], dim=-1)
        total = block.new_zeros(*block.shape[:-1], 2 * half)
        for tap, (low, high) in enumerate(zip(self._low, self._high, strict=True)):
            part = low * coarse + high * detail
            spaced = torch.stack([part, torch.zeros_like(part)], dim=-1).flatten(-2)
            total = total + spaced.roll(self._shift(tap), -1)
        return torch.cat([total, rest], dim=-1)

    def _transform(self, batch: Tensor, inverse: bool) -> Tensor:
        batch = batch.clone()
        for level in reversed(range(self.levels)) if inverse else range(self.levels):
            sides = [slice(max(size >> level, 1)) for size in batch.shape[2:]]
            corner = (slice(None), slice(None), *sides)
            block = batch[corner].clone()
            for axis in range(2, batch.ndim):
                if block.shape[axis] > 1:
                    moved = block.movedim(axis, -1)
                    block = (self._merge(moved) if inverse else self._split(moved)).movedim(
                        -1, axis
                    )
            batch[corner] = block
        return batch

    def forward(self, image: Tensor) -> Tensor:
        return self._transform(image, inverse=False).unsqueeze(2)

    def adjoint(self, dual: Tensor) -> Tensor:
        return self._transform(dual.squeeze(2), inverse=True)

    def on_dual(self, factors: Tensor) -> Tensor:
        """Each coefficient takes the mean over the block of pixels that it stands for."""
        return _BlockMeans(self.levels)(factors)

    def largest_in_reach(self, scale: Tensor, dual: Tensor) -> Tensor:
        return Regularizer.largest_in_reach(self, scale, dual)


class _BlockMeans(WaveletL1):
    """Haar's transform with a mean in place of each sum and each difference."""

    def __init__(self, levels: int) -> None:
        super().__init__("haar", levels)
        self._low = self._high = (0.5, 0.5)
