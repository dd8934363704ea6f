"""The default α where S⁻¹ is not exactly (AAᵀ + νI)⁻¹, from an estimate of L = ‖AᵀS⁻¹A‖."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from pnpd_torch.batches import Scalar
from pnpd_torch.operators.model import ForwardModel, shift_and_factor
from pnpd_torch.operators.preconditioner import Preconditioner
from pnpd_torch.operators.spectrum import lanczos, remembered, white
from pnpd_torch.tracking import is_readable, is_tracing

_RATIO = 4  # of neighbouring values of ν at which L is estimated
_MARGIN = 1.05  # on L's excess over the paper's bound, since Lanczos approaches it from below
# An S⁻¹ that is weaker than this share of the exact one gets a longer step than the paper's.
_WEAK = 0.8
_ROUNDING = 1e-3


class StepSize:
    """For the step Aᵀ·`weigh`(Au − b) on images `like` these.

    A schedule has many values of ν, and training moves them. So L is estimated only at powers of
    4, and 1/L is interpolated linearly. That is exact for (AAᵀ + νI)⁻¹, and on the safe side for
    any filter of that form between masks, whose 1/L is concave in ν.
    """

    def __init__(
        self, model: ForwardModel, like: Tensor, weigh: Callable[[Tensor, Preconditioner], Tensor]
    ) -> None:
        self._model, self._like, self._weigh = model, like.detach(), weigh
        self._response: Tensor | None = None
        self._nodes: dict[int, Tensor] = {}

    def __call__(self, preconditioner: Preconditioner, usual: Scalar) -> Scalar:
        """`usual` is the paper's α, which stays wherever it is safe and not far too short."""
        if preconditioner.is_identity():
            return usual
        top = self._like.new_ones(len(self._like)) * self._model.norm_squared()
        lipschitz = 1 / self._longest(preconditioner)
        strength = lipschitz * preconditioner.eigenvalues(top) / top
        excess = (usual * lipschitz - 1).clamp(min=0)
        return usual / (1 + _MARGIN * excess) / (strength / _WEAK).clamp(max=1)

    def _longest(self, preconditioner: Preconditioner) -> Tensor:
        """1/L."""
        factor: Scalar
        if preconditioner.higher:
            shift, factor, rest = preconditioner.constant, 1.0, preconditioner[1:]
        else:
            (shift, factor), rest = shift_and_factor(preconditioner), (1.0, ())
        nu = self._like.new_ones(len(self._like)) * shift
        if isinstance(shift, Tensor) and (is_tracing() or nu.is_meta):
            return 1 / self._estimate(preconditioner)

        def at(node: int) -> Tensor:
            if node not in self._nodes:
                self._nodes[node] = 1 / self._estimate(Preconditioner(_RATIO**node, *rest))
            return self._nodes[node]

        # The values only pick the nodes, so they may be read under `torch.func` too. There
        # torch 2.9 has `item`, but no `tolist`.
        values = [shift]
        if isinstance(shift, Tensor):
            values = [each.item() for each in torch.func.debug_unwrap(nu).detach().cpu().flatten()]
        below = {math.floor(math.log(v, _RATIO)) if 0 < v < math.inf else 0 for v in values}
        longest = None
        for node in sorted(below):
            share = (nu / float(_RATIO**node) - 1) / (_RATIO - 1)
            mixed = at(node).lerp(at(node + 1), share)
            longest = mixed if longest is None else mixed.where(share >= 0, longest)
        assert longest is not None
        return factor * longest

    def _estimate(self, preconditioner: Preconditioner) -> Tensor:
        model, noise = self._model, white(self._like)
        if self._response is None:
            self._response = model.of_noise(self._like)
        response = self._weigh(self._response, preconditioner)

        def largest() -> Tensor:
            least, most = lanczos(
                lambda image: model.adjoint(self._weigh(model.forward(image), preconditioner)),
                noise,
            )
            if is_readable(most) and (least < -_ROUNDING * most.abs()).any():
                raise ValueError(
                    f"the operator's precondition is not positive definite at nu = "
                    f"{preconditioner.constant:.3g}; it must be near (AAᵀ + νI)⁻¹, whose gains "
                    "are all above 0"
                )
            return most.where(most > 0, 1)  # nothing was observed

        both = torch.cat([self._response.flatten(1), response.flatten(1)], dim=1)
        return remembered(f"step on {noise.shape}", both, largest)
