"""Several views of one scene as one picture with one PSF, which any prior can restore.

With g_k = (least noise)/(noise of view k), the misfit Σ g_k²‖H_k u − b_k‖² is, up to a constant,
that of one picture with white noise: the PSF has the spectrum H = √(Σ|g_k·H_k|²), and the picture
is Σ g_k²·H̄_k·b_k/H. So nothing that the views say of the scene is lost.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from pnpd_torch.batches import Scalar
from pnpd_torch.operators.convolution import to_image, to_spectrum, transfer_function, wrapped
from pnpd_torch.operators.filters import squared_modulus
from pnpd_torch.operators.frame import fast_size
from pnpd_torch.operators.least_squares import InMetric, LeastSquares, MaskedLeastSquares
from pnpd_torch.operators.views import MultiView, ViewsModel
from pnpd_torch.solvers.nested import PNPD

# Of the trial run: ν over ‖A‖², and λ over the merged picture's noise.
_NU, _LAM, _ITERATIONS = 0.03, 0.5, 12
# A root of a spectrum has endless outskirts. They are cut where they hold this share of its energy,
# or at this multiple of the views' own PSFs.
_TAIL, _MOST_GROWTH = 1e-6, 1.5
_FAINT = 1e-3  # below this |H|², the noise is left as it is where `psf` differs from H


def _cropped(psf: Tensor, axis: int, most: int) -> Tensor:
    """Centre a PSF that is even about the first pixel of `axis`, out to `most` pixels or less."""
    energy = psf.square().movedim(axis, 0).flatten(1).sum(dim=1)
    held = 2 * energy[: most + 1].cumsum(dim=0) - energy[0]
    reach = min(int((held < (1 - _TAIL) * energy.sum()).sum()), most)
    return psf.roll(reach, axis).narrow(axis, 0, 2 * reach + 1)


class Merger:
    """For `psfs` (1, 1|C, V, *extents), each of sum 1, and each view's `noise` (V,).

    H has negative lobes, which a prior for `photons` cannot take. For those they are cut off, and
    the picture is filtered to match, which colours its noise a little.

    Attributes:
        psf: that of the merged picture, (1, 1|C, *extents), of sum 1 and no larger than `shape`.
        noise: the standard deviation of its noise.
    """

    def __init__(
        self, psfs: Tensor, noise: Tensor, shape: Sequence[int], photons: bool = False
    ) -> None:
        self._views, gains = MultiView(psfs, noise / noise.min()), noise.min() / noise
        self._strength, self._photons = float(gains.square().sum()), photons
        self.noise = float(noise.min()) / self._strength**0.5
        grid = [1 if n == 1 else fast_size(2 * n) for n in psfs.shape[3:]]
        power = sum(
            gain**2 * squared_modulus(transfer_function(psf, grid))
            for gain, psf in zip(gains, psfs.unbind(2), strict=True)
        )
        assert isinstance(power, Tensor)
        psf = to_image(power.sqrt(), grid)
        for axis, (extent, size) in enumerate(zip(psfs.shape[3:], shape, strict=True), start=2):
            psf = _cropped(psf, axis, min(int(_MOST_GROWTH * (extent // 2)), (size - 1) // 2))
        psf = psf.clamp(min=0) if photons else psf
        self.psf = psf / psf.sum(tuple(range(2, psf.ndim)), keepdim=True)

    @torch.no_grad()
    def __call__(
        self,
        views: Tensor,
        boundary: str,
        missing: Tensor | None = None,
        clipping: tuple[Scalar, Scalar] | None = None,
    ) -> Tensor:
        """(B, C, V, *spatial) as (B, C, *spatial).

        The merging filters reach past the edge, and into missing and clipped pixels. So a short run
        of TV guesses the scene, and they act only on what that guess leaves unexplained. That also
        makes up for the outskirts that `psf` lacks.
        """
        # In units of the noise, so that no square leaves the range of float32.
        views = views / self.noise
        levels = clipping and tuple(
            views.new_full((), float(each)) / self.noise for each in clipping
        )
        solver = PNPD(_ITERATIONS, _LAM, _NU * self._strength, alpha=1, boundary=boundary)
        driver = solver.driver(views, self._views, {"missing": missing, "clipping": levels})
        term = driver.parts.data
        assert isinstance(term, LeastSquares | MaskedLeastSquares)
        model = term.model
        assert isinstance(model, ViewsModel)
        # As for one PSF, P⁻¹ on the plain gradient is the bolder and the cheaper step.
        scene = driver._replace(parts=driver.parts._replace(data=InMetric(term))).run().current
        own = transfer_function(wrapped(self.psf.to(views), model.frame), model.frame).real
        rest = model.merged(term.misfit(scene)) / self._strength**0.5
        if self._photons:
            exact = (model.power / self._strength).sqrt()
            rest = rest * (own * exact + _FAINT) / (exact.square() + _FAINT)
        merged = own * to_spectrum(scene) - rest
        return self.noise * to_image(merged, model.frame)[:, :, *model.window]
