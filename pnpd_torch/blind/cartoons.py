"""A scene as flat areas with sharp edges, and the PSF that leads from there to the picture.

The cartoon u minimises ‖Au − b‖² + λ‖∇u‖₀ (Xu, Zheng and Jia, 2013), by half-quadratic splitting.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from pnpd_torch.blind import maps
from pnpd_torch.blind.alternation import CLIPPED, View
from pnpd_torch.blind.edges import steep_sources
from pnpd_torch.blind.least_squares import Quadratic
from pnpd_torch.blind.supports import path_level
from pnpd_torch.operators.convolution import to_image, to_spectrum, transfer_function
from pnpd_torch.operators.filters import squared_modulus
from pnpd_torch.operators.frame import centred_window, extend, open_frame

_GROWTH, _LAST_COUPLING = 2.6, 12
_DEVIATION = 0.2  # of the pictures that λ and the ridge are meant for
_RIDGE, _FAINT = 2.0, 0.02
# The weight of a pixel of ink, in the penalty and in the splitting, over that of an edge.
_INK = 0.5


class Canvas(NamedTuple):
    """A view on its open frame, at the usual contrast."""

    observed: Tensor
    """The margin and the clipped pixels hold the last cartoon's light."""
    known: Tensor
    floor: Tensor
    """White where a pixel is clipped, and −∞ elsewhere."""

    @classmethod
    def of(cls, view: View, size: int) -> "Canvas":
        shape = view.pictures.shape[2:]
        frame = open_frame(shape, (size, size))
        whole, window = extend(view.pictures, frame), centred_window(shape, frame)
        inside = torch.zeros_like(whole, dtype=torch.bool)
        inside[:, :, *window] = True if view.missing is None else ~view.missing
        spread = (view.pictures.std() / _DEVIATION).clamp(min=1e-3)
        observed, clipped = whole / spread, inside & (whole >= CLIPPED)
        return cls(observed, inside & ~clipped, observed.where(clipped, -math.inf))


def _cartoon(canvas: Canvas, psf: Tensor, lam: float, is_ink: bool) -> tuple[Tensor, Canvas]:
    """It, and the canvas with its light where none was measured."""
    image = observed = canvas.observed
    frame = image.shape[2:]
    transfer = transfer_function(psf, frame)
    down, across = torch.fft.fftfreq(frame[0]).to(psf), torch.fft.rfftfreq(frame[1]).to(psf)
    laplacian = 4 * ((math.pi * down[:, None]).sin() ** 2 + (math.pi * across).sin() ** 2)
    power, pull = squared_modulus(transfer), transfer.conj() * to_spectrum(observed)
    laplacian += _INK * is_ink
    count = math.ceil(math.log(_LAST_COUPLING / lam / 2, _GROWTH))
    for n in reversed(range(count + 1)):
        coupling = _LAST_COUPLING / _GROWTH**n
        sources = steep_sources(image, lam / coupling)
        if is_ink:
            sources.addcmul_(image, image < -math.sqrt(lam / coupling), value=_INK)
        spectrum = torch.add(pull, to_spectrum(sources), alpha=coupling)
        spectrum *= torch.add(power, laplacian, alpha=coupling).reciprocal_()
        image = to_image(spectrum, frame)
        if n % 4 == 0:
            blurred = to_image(spectrum * transfer, frame)
            observed = observed.where(canvas.known, blurred.maximum(canvas.floor))
            pull = transfer.conj() * to_spectrum(observed) if n else pull
    return image, canvas._replace(observed=observed)


def _better_psf(slopes: Tensor, canvas: Canvas, psf: Tensor, cut: float | None) -> Tensor:
    """Regions that the PSF cannot explain, such as lights, count for less."""
    observed, known, _ = canvas
    size, frame = psf.shape[-1], observed.shape[2:]
    seen = (known & known.roll(-1, 2) & known.roll(-1, 3)).to(psf)
    spectrum = to_spectrum(slopes)
    residual = maps.slopes(observed) - to_image(spectrum * transfer_function(psf, frame), frame)
    residual *= seen
    reach = size // 8 + 2
    variance = maps.smoothed(maps.shrunk(residual.square().sum(dim=1, keepdim=True), 4), reach)
    weight = 1 / (1 + variance / (2 * maps.mean(variance) + 1e-12))
    weight = weight / maps.mean(weight)
    covered = maps.smoothed(maps.shrunk(seen, 4), reach)
    weighted = slopes * maps.repeated((weight * (covered + 1e-4)).sqrt(), 4)
    quadratic = Quadratic.of(spectrum, residual * maps.repeated(weight, 4), weighted, size)
    ridge = psf.new_tensor(_RIDGE)
    quadratic = quadratic._replace(pull=quadratic.pull - ridge * psf / quadratic.evidence)
    light = quadratic.minimum(psf, ridge, ridge * 0).relu() + 1e-6 * psf
    light = light * (light > (_FAINT * light.max() if cut is None else cut * path_level(light)))
    return light / light.sum()


def outlined(
    view: View, psf: Tensor, rounds: int, lam: float, cut: float | None = None, is_ink: bool = False
) -> Tensor:
    """A single PSF after some rounds of cartoon and least squares.

    Light below a `cut`, as a share of the `path_level`, goes. By default the peak sets the level.
    If the view `is_ink`, its paper is 0, and the cartoon is drawn towards that.
    """
    canvas = Canvas.of(view, psf.shape[-1])
    for _ in range(rounds):
        cartoon, canvas = _cartoon(canvas, psf, lam, is_ink)
        psf = _better_psf(maps.slopes(cartoon), canvas, psf, cut)
        view.tick()
    return psf


def ink_energy(canvas: Canvas, psf: Tensor, lam: float) -> float:
    """Of the best cartoon of ink: its misfit, and its penalties as the last splitting has them."""
    ink, canvas = _cartoon(canvas, psf, lam, True)
    frame, most = ink.shape[2:], lam / _LAST_COUPLING
    misfit = to_image(to_spectrum(ink) * transfer_function(psf, frame), frame) - canvas.observed
    jumps = maps.slopes(ink).square().sum(dim=1, keepdim=True).clamp(max=most)
    pixels = ink.clamp(min=-math.sqrt(most)).square()
    energy = misfit.square() + _LAST_COUPLING * (jumps + _INK * pixels)
    return float((energy * canvas.known).sum()) + 1e-9
