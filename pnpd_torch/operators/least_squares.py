"""Gaussian noise, for any operator. Every step here is that of a gradient."""

import torch
from torch import Tensor

from pnpd_torch.batches import Scalar, inner_products, spread
from pnpd_torch.operators.data_term import DataTerm
from pnpd_torch.operators.model import ForwardModel
from pnpd_torch.operators.preconditioner import Preconditioner
from pnpd_torch.operators.sensor import Sensor, relative_weights
from pnpd_torch.operators.step_size import StepSize


class ModelTerm(DataTerm):
    """What the data terms of a `ForwardModel` share."""

    def __init__(self, model: ForwardModel, start: Tensor) -> None:
        self.model, self.start, self.window = model, start, model.window

    def enlarge(self, image: Tensor) -> Tensor:
        return self.model.enlarge(image)

    def norm_squared(self) -> Scalar:
        return self.model.norm_squared()

    def apply(self, image: Tensor) -> Tensor:
        return self.model.forward(image)

    def precondition(self, image: Tensor, preconditioner: Preconditioner) -> Tensor:
        return self.model.precondition(image, preconditioner)

    def metric(self, image: Tensor, preconditioner: Preconditioner) -> Tensor:
        return self.model.metric(image, preconditioner)


class LeastSquares(ModelTerm):
    """f(u) = ½‖Au − b‖² in the norm of S⁻¹, where all of b counts alike."""

    def __init__(self, model: ForwardModel, observed: Tensor, start: Tensor) -> None:
        super().__init__(model, start)
        self.observed = observed
        if model.has_inverse and not model.is_exact:
            self.step_size = StepSize(model, start, model.weigh)

    def misfit(self, image: Tensor) -> Tensor:
        return self.model.forward(image) - self.observed

    def gradient(self, image: Tensor) -> Tensor:
        """That of the plain model."""
        return self.model.adjoint(self.misfit(image))

    def descend(self, image: Tensor, alpha: Scalar, preconditioner: Preconditioner) -> Tensor:
        return self.model.descend(image, self.observed, alpha, preconditioner)

    def value(self, image: Tensor, preconditioner: Preconditioner) -> Tensor:
        residual = self.misfit(image)
        return inner_products(residual, self.model.weigh(residual, preconditioner)) / 2


class MaskedLeastSquares(ModelTerm):
    """f(u) = ½‖M(Au − b)‖² in the norm of S⁻¹, where M has the roots of the data's weights.

    The step is AᵀMS⁻¹M(Au − b). Clipped values stay out of S⁻¹, since f would not be convex with
    them; their misfit gets the least weight that S⁻¹ gives. As in `WeightedBlur`, the steps are
    those of f/`unit`.
    """

    def __init__(
        self, model: ForwardModel, sensor: Sensor, start: Tensor, weights: Tensor | None
    ) -> None:
        super().__init__(model, start)
        self.sensor, self._shares, self._roots = sensor, sensor.weight, sensor.weight
        if weights is not None:
            self.unit, shares = relative_weights(weights)
            self._shares = shares * sensor.weight
            # The floor keeps the root's gradient finite at a weight of zero.
            self._roots = shares.clamp(min=torch.finfo(shares.dtype).tiny).sqrt() * sensor.weight
        clipped = sensor.clipped()
        self._bounds = None if clipped is None else self._shares * clipped
        self._inner = self._roots if clipped is None else self._roots * ~clipped
        if model.has_inverse or clipped is not None:
            self.step_size = StepSize(model, start, self._weigh)

    def _weigh(self, misfit: Tensor, preconditioner: Preconditioner) -> Tensor:
        if preconditioner.is_identity():
            return misfit * self._shares
        inner = self._inner
        weighted = inner * self.model.weigh(inner * misfit, preconditioner, inner)
        if self._bounds is None:
            return weighted
        top = preconditioner.eigenvalues(misfit.new_ones(len(misfit)) * self.norm_squared())
        return weighted + self._bounds * misfit / spread(top, misfit)

    def misfit(self, image: Tensor) -> Tensor:
        return self.sensor.misfit(self.model.forward(image))

    def gradient(self, image: Tensor) -> Tensor:
        """That of the plain model."""
        return self.model.adjoint(self.misfit(image) * self._shares)

    def apply(self, image: Tensor) -> Tensor:
        return self._roots * self.model.forward(image)

    def descend(self, image: Tensor, alpha: Scalar, preconditioner: Preconditioner) -> Tensor:
        gradient = self.model.adjoint(self._weigh(self.misfit(image), preconditioner))
        return image - spread(alpha, image) * gradient

    def value(self, image: Tensor, preconditioner: Preconditioner) -> Tensor:
        misfit = self.misfit(image)
        value = inner_products(misfit, self._weigh(misfit, preconditioner)) / 2
        return value if self.unit is None else self.unit * value


class InMetric(ModelTerm):
    """NPDIT's step P⁻¹∇f on the plain f of `term`, with the very P⁻¹ that its prox applies."""

    def __init__(self, term: LeastSquares | MaskedLeastSquares) -> None:
        super().__init__(term.model, term.start)
        self.term, self.unit = term, term.unit

    def apply(self, image: Tensor) -> Tensor:
        return self.term.apply(image)

    def descend(self, image: Tensor, alpha: Scalar, preconditioner: Preconditioner) -> Tensor:
        gradient = self.term.gradient(image)
        return image - spread(alpha, image) * self.precondition(gradient, preconditioner)

    def value(self, image: Tensor, preconditioner: Preconditioner) -> Tensor:
        return self.term.value(image, Preconditioner())
