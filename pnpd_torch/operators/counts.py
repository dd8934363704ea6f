"""The data term of counted photons, for any operator that makes light of light."""

import torch
from torch import Tensor

from pnpd_torch.batches import Scalar, inner_products, spread
from pnpd_torch.operators.least_squares import ModelTerm
from pnpd_torch.operators.model import ForwardModel
from pnpd_torch.operators.preconditioner import Preconditioner
from pnpd_torch.operators.sensor import Sensor
from pnpd_torch.operators.spectrum import probe
from pnpd_torch.tracking import is_readable

# In photons. Without any variance in the dark, a pixel that reached zero could never leave it.
LEAST_VARIANCE = 1e-3
# A pixel of which the sensor sees less than this share of the most takes a shorter step.
_LEAST_SEEN = 0.3
_ROUNDING = 1e-4


class PoissonTerm(ModelTerm):
    """f(u) = Σ z − c + c·log(c/z) for u ≥ 0, with z = Au + background + v and c = max(b + v, 0).

    Adding the read variance v to both makes the noise Poisson's in its first two moments. The
    curvature of f is about 1/z, so no one step suits both dark and bright parts. The gradient is
    therefore multiplied by `scale`, which gives Richardson and Lucy's step. PNPD's S⁻¹ acts on
    the misfit in units of its noise: Aᵀ z^−½ S⁻¹ z^−½ (z − c) takes the gradient's place.

    A subclass gives the start and the scale. `dark` is background + v.
    """

    def __init__(
        self, model: ForwardModel, sensor: Sensor, start: Tensor, variance: Tensor, dark: Tensor
    ) -> None:
        super().__init__(model, start)
        self.sensor, self._variance, self._dark = sensor, variance, dark

    def scale(self, image: Tensor) -> Tensor:
        """The step of each pixel of an image that is nowhere negative."""
        raise NotImplementedError

    def stiffening(self, preconditioner: Preconditioner) -> Tensor:
        """How much more S⁻¹ amplifies the whitened misfit of a lone star than that of a flat field.

        That misfit has the shape of the PSF's root. The plain step is just right for a star, so a
        longer one would swing.
        """
        raise NotImplementedError

    def _compare(self, image: Tensor) -> tuple[Tensor, Tensor]:
        """z, and z − c where that counts."""
        # The FFT's rounding leaves a little negative light beside a bright star.
        expected = self.model.forward(image).clamp(min=0) + self._dark
        return expected, self.sensor.misfit(expected - self._variance)

    def descend(self, image: Tensor, alpha: Scalar, preconditioner: Preconditioner) -> Tensor:
        expected, misfit = self._compare(image)
        if preconditioner.is_identity():
            residual = misfit / expected
        else:
            # P⁻¹ on the gradient would push pixels that no count depends on, such as the margin's,
            # and a step that multiplies lets those grow without bound.
            whitening = expected.rsqrt() * self.sensor.known
            residual = whitening * self.model.weigh(whitening * misfit, preconditioner)
            residual = residual / self.stiffening(preconditioner)
        gradient = self.model.adjoint(spread(-alpha, residual) * residual)
        return torch.addcmul(image, self.scale(image), gradient)

    def value(self, image: Tensor, preconditioner: Preconditioner) -> Tensor:
        """f(u), whatever P is: the preconditioned step is the gradient of no function."""
        expected, misfit = self._compare(image)
        ratio = (1 - misfit / expected).clamp(min=torch.finfo(image.dtype).tiny)
        return (misfit + (expected - misfit) * ratio.log()).flatten(1).sum(dim=1)


class PoissonOperator(PoissonTerm):
    """It finds what it needs of A by applying it: to a flat field, and to a star in the middle."""

    def __init__(
        self, model: ForwardModel, sensor: Sensor, variance: Tensor, background: Tensor
    ) -> None:
        observed = sensor.observed
        dark = (background + variance).clamp(min=LEAST_VARIANCE)
        seen = model.adjoint(torch.ones_like(observed))
        flat = model.forward(torch.ones_like(seen))
        self._star = model.forward(_stars(seen))
        _check_light(self._star, seen)
        least = _LEAST_SEEN * spread(_largest(seen), seen)
        # The plan divides α by ‖A‖², or S⁻¹ does.
        self._top = seen.new_ones(len(seen)) * model.norm_squared()
        self._factor = spread(self._top, seen) / seen.maximum(least)
        self._darkest = spread(dark.flatten(1).amin(dim=1) / _largest(flat), seen)
        # The mean of the scene's light along each pixel's rays; it is smooth, as this step needs.
        scene = (observed + variance - dark) / flat.maximum(spread(0.01 * _largest(flat), flat))
        counted = model.adjoint(sensor.weight.expand_as(observed))
        start = model.adjoint(scene * sensor.weight) / counted.maximum(0.01 * least)
        start = model.enlarge(start[:, :, *model.window])
        super().__init__(model, sensor, start.clamp(min=0), variance, dark)

    def scale(self, image: Tensor) -> Tensor:
        return (image + self._darkest) * self._factor

    def stiffening(self, preconditioner: Preconditioner) -> Tensor:
        root = self._star.clamp(min=torch.finfo(self._star.dtype).tiny).sqrt()
        gain = inner_products(root, self.model.weigh(root, preconditioner))
        flat = preconditioner.eigenvalues(self._top)
        return spread((gain / inner_products(root, root) * flat).clamp(min=1), root)


def _largest(batch: Tensor) -> Tensor:
    return batch.flatten(1).amax(dim=1)


def _stars(like: Tensor) -> Tensor:
    """A point in the middle, on a faint ground in case A does not see that pixel."""
    stars = 1e-6 / like.shape[2:].numel() * probe(like)
    middle = tuple(slice(n // 2, n // 2 + 1) for n in like.shape[2:])
    stars[:, :, *middle] = 1
    return stars


def _check_light(*responses: Tensor) -> None:
    for each in responses:
        if is_readable(each) and (_largest(-each) > _ROUNDING * _largest(each)).any():
            raise ValueError(
                "the operator makes negative values of light, which a Poisson likelihood cannot "
                "count; clamp its PSF or its matrix at 0"
            )
