"""How well a PSF explains a picture's edges: the ℓ⁰ energy of the best cartoon behind it.

The energy is ‖Au − b‖² + λ‖∇u‖₀. Unlike the spectrum, it tells a PSF from its half turn.
"""

import math

import torch
from torch import Tensor

from pnpd_torch.operators.convolution import to_image, to_spectrum, transfer_function
from pnpd_torch.operators.filters import squared_modulus
from pnpd_torch.operators.frame import centred_window, extend, fast_size

# For a picture of this standard deviation: λ, and the first and last coupling of the splitting.
_DEVIATION, _LAM, _FIRST_COUPLING, _LAST_COUPLING = 0.2, 1e-3, 0.01, 0.8


def steep_sources(image: Tensor, least: float) -> Tensor:
    """∇ᵀ of the image's slopes, without those whose square is below the `least`."""
    rows, columns = image.roll(-1, 2).sub_(image), image.roll(-1, 3).sub_(image)
    steep = torch.addcmul(rows * rows, columns, columns).gt_(least)
    rows, columns = rows.mul_(steep), columns.mul_(steep)
    return rows.roll(1, 2).sub_(rows).add_(columns.roll(1, 3)).sub_(columns)


def energies(picture: Tensor, known: Tensor | None, psfs: Tensor, steps: int) -> Tensor:
    """For each of (K, 1, h, w) PSFs, the energy at each pixel of a (1, 1, H, W) picture.

    The cartoon takes at least two `steps` of half-quadratic splitting. The PSFs should be no more
    than about 25 pixels wide: a long one leaves more energy than no blur, even if it is right.
    """
    picture = picture * (_DEVIATION / picture.std().clamp(min=1e-6))
    growth = (_LAST_COUPLING / _FIRST_COUPLING) ** (1 / (steps - 1))
    couplings = [_FIRST_COUPLING * growth**n for n in range(steps)]
    shape = picture.shape[2:]
    frame = [fast_size(side + size) for side, size in zip(shape, psfs.shape[2:], strict=True)]
    window = centred_window(shape, frame)
    observed = extend(picture, frame)
    seen = torch.zeros_like(observed)
    seen[:, :, *window] = 1 if known is None else known
    transfer = transfer_function(psfs, frame)
    down, across = torch.fft.fftfreq(frame[0]).to(psfs), torch.fft.rfftfreq(frame[1]).to(psfs)
    laplacian = 4 * ((math.pi * down[:, None]).sin() ** 2 + (math.pi * across).sin() ** 2)
    power, pull = squared_modulus(transfer), transfer.conj() * to_spectrum(observed)
    spectrum = pull * torch.add(power, laplacian, alpha=couplings[0]).reciprocal_()
    for n, coupling in enumerate(couplings):
        image = to_image(spectrum, frame)
        if n % 2 == 0:
            observed = to_image(spectrum * transfer, frame).lerp_(observed, seen)
            pull = transfer.conj() * to_spectrum(observed)
        sources = steep_sources(image, _LAM / coupling)
        spectrum = torch.add(pull, to_spectrum(sources), alpha=coupling)
        spectrum *= torch.add(power, laplacian, alpha=coupling).reciprocal_()
    image = to_image(spectrum, frame)
    rows, columns = image.roll(-1, 2).sub_(image), image.roll(-1, 3).sub_(image)
    jumps = torch.addcmul(rows * rows, columns, columns).mul_(coupling).clamp_(max=_LAM)
    misfit = to_image(spectrum * transfer, frame).sub_(observed).square_()
    return misfit.add_(jumps).mul_(seen)[:, :, *window]
