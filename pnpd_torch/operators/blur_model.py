"""A blur as a `ForwardModel`, for the data terms that serve any operator."""

from torch import Tensor

from pnpd_torch.batches import Scalar
from pnpd_torch.operators.model import ForwardModel
from pnpd_torch.operators.periodic_blur import Blur
from pnpd_torch.operators.preconditioner import Preconditioner


class BlurModel(ForwardModel):
    """The filters and the frame of `blur`. The data fill that frame, and a sensor masks them."""

    has_inverse = is_exact = True

    def __init__(self, blur: Blur) -> None:
        self._blur, self.filters, self.window = blur, blur.filters, blur.window

    def forward(self, image: Tensor) -> Tensor:
        return self.filters.blur(image)

    def adjoint(self, data: Tensor) -> Tensor:
        return self.filters.correction(data, -1.0, Preconditioner())

    def norm_squared(self) -> Scalar:
        return self._blur.norm_squared()

    def start(self, observed: Tensor, missing: Tensor | None) -> Tensor:
        return self._blur.start

    def enlarge(self, image: Tensor) -> Tensor:
        return self._blur.enlarge(image)

    def filters_by(self, preconditioner: Preconditioner) -> bool:
        return True

    def weigh(self, residual: Tensor, preconditioner: Preconditioner, roots: Scalar = 1) -> Tensor:
        return self.precondition(residual, preconditioner)

    def precondition(self, image: Tensor, preconditioner: Preconditioner) -> Tensor:
        return self.filters.precondition(image, preconditioner)

    def metric(self, image: Tensor, preconditioner: Preconditioner) -> Tensor:
        return self.filters.metric(image, preconditioner)
