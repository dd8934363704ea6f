"""A solver and its PSF as a layer with one argument."""

from typing import Any

from torch import Tensor, nn

from pnpd_torch.operators.field import PSFField
from pnpd_torch.operators.model import ImagingOperator
from pnpd_torch.operators.psfs import stack_psfs
from pnpd_torch.solvers.problem import Operator
from pnpd_torch.validation import check_tensor


class BoundSolver(nn.Module):
    """`solver` with its `psf`, called as `layer(observed)`, so that it fits in `nn.Sequential`.

    Args:
        solver: a solver or a `pretrained` layer. Keywords of a call are passed on to it.
        psf: as for the solver's call. An `nn.Parameter` trains with the layer, and any other
            tensor is copied to a buffer; so are the PSFs of a `PSFField`. Or a module that gives
            the PSF when called with nothing.
    """

    psf: Any
    _of_a_field = False
    """Whether `psf` holds the PSFs of a `PSFField` with these `_positions`."""

    def __init__(self, solver: nn.Module, psf: Operator | nn.Module) -> None:
        super().__init__()
        if not isinstance(solver, nn.Module):
            raise TypeError(f"solver must be a solver such as PNPD, not {type(solver).__name__}")
        self.solver = solver
        if isinstance(psf, PSFField):
            self._of_a_field, self._positions, psf = True, psf.positions, psf.psfs
        if isinstance(psf, ImagingOperator) and any(t.requires_grad for t in psf.tensors() or ()):
            raise ValueError(
                f"the layer would not train the tensors of this {type(psf).__name__}; give a "
                "module that holds them and returns the operator, or detach them"
            )
        if isinstance(psf, nn.Parameter | nn.Module | ImagingOperator):
            self.psf = psf
            return
        fixed = check_tensor("psf", stack_psfs(psf) if isinstance(psf, list | tuple) else psf)
        if fixed.requires_grad:
            raise ValueError(
                "psf requires a gradient, which the layer would cut; give an nn.Parameter, or a "
                "module that computes the PSF, or detach it"
            )
        self.register_buffer("psf", fixed.clone())

    def forward(self, observed: Tensor, **options: Any) -> Tensor:
        psf = self.psf() if isinstance(self.psf, nn.Module) else self.psf
        psf = PSFField(psf, positions=self._positions) if self._of_a_field else psf
        # In this form it cannot be a piece of one that DataParallel has cut up.
        whole = psf[None, None] if isinstance(psf, Tensor) and psf.ndim == 2 else psf
        return self.solver(observed, whole, **options)
