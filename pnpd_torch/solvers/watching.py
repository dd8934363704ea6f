"""Looking at a run: its state after each iteration, and a record of its progress."""

import contextlib
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pnpd_torch.batches import norms
from pnpd_torch.iteration.state import Iterate, Settings
from pnpd_torch.operators.preconditioner import Preconditioner
from pnpd_torch.solvers.problem import Problem
from pnpd_torch.validation import check_number, check_tensor

_WINDOW = 7  # of SSIM


class Snapshot(NamedTuple):
    """All that a `State` is computed from, and that a run needs to go on."""

    iterate: Iterate
    problem: Problem
    settings: Settings
    weighting: Preconditioner


@dataclass(frozen=True, eq=False)
class State:
    """A run after `iteration` iterations. Pass it to `run` as `state` to go on from there.

    A pickled state serves only the release that made it. To keep a result, store its `image`.

    Attributes:
        iteration: how many iterations are done.
        elapsed: the seconds that they took, without the set-up and the time spent in callbacks.
    """

    iteration: int
    elapsed: float
    snapshot: Snapshot = field(repr=False)

    @property
    def image(self) -> Tensor:
        """The iterate, in the shape and dtype of the result. It is a copy."""
        iterate, problem, settings, _ = self.snapshot
        return problem.to_caller(settings.regularizer.finish(iterate.current)).clone()

    @property
    def objective(self) -> Tensor:
        """The value, for each image, of the model that the last iteration worked on.

        That is ½‖Au − b‖² + λ_n·h(Wu). For PNPD and ITTA the first norm is that of S_n⁻¹.
        """
        iterate, problem, settings, weighting = self.snapshot
        fidelity = problem.data.value(iterate.current, weighting)
        return fidelity + settings.lam * settings.regularizer.penalty(iterate.current)

    @property
    def relative_change(self) -> Tensor:
        """‖u_n − u_{n−1}‖/‖u_n‖ for each image: what `tolerance` is compared with."""
        iterate, problem, *_ = self.snapshot
        # The margin of an open boundary is left out: nothing holds it still.
        window = (slice(None), slice(None), *problem.data.window)
        current, previous = iterate.current[window], iterate.previous[window]
        size = norms(current)
        return norms(current - previous) / size.where(size > 0, 1)


class History:
    """A callback that records a run, from iteration 0 on, in lists of floats.

    Each figure is the mean over the batch. `objective` stays empty for a regulariser without a
    `penalty`, `rre` and `ssim` without a `truth`, and `images` without `keep_images`. SSIM is
    scikit-image's, averaged over the planes; a plane under 3 pixels wide has none (NaN). Of
    complex pictures it compares the magnitudes.

    Args:
        truth: the sharp image, in the result's shape.
        data_range: the range of its intensities, for SSIM.
        keep_images: keep each iterate too.
    """

    def __init__(
        self, truth: Tensor | None = None, *, data_range: float = 1.0, keep_images: bool = False
    ) -> None:
        self._truth = None if truth is None else _planes(_check_truth(truth))
        self._shape = None if truth is None else tuple(truth.shape)
        self._data_range = check_number("data_range", data_range)
        self._keep_images = keep_images
        self.iteration: list[int] = []
        self.elapsed: list[float] = []
        self.objective: list[float] = []
        self.rre: list[float] = []
        self.ssim: list[float] = []
        self.images: list[Tensor] = []

    def __call__(self, state: State) -> None:
        image = state.image.detach()
        if self._truth is not None:
            if image.shape != self._shape:
                raise ValueError(
                    f"truth has shape {self._shape}; give it the result's, {tuple(image.shape)}"
                )
            self._compare(_planes(image), self._truth, len(state.snapshot.iterate.current))
        self.iteration.append(state.iteration)
        self.elapsed.append(state.elapsed)
        if self._keep_images:
            self.images.append(image)
        with contextlib.suppress(NotImplementedError):
            self.objective.append(state.objective.detach().mean().item())

    def _compare(self, planes: np.ndarray, truth: np.ndarray, batch: int) -> None:
        errors, sizes = (
            np.linalg.norm(a.reshape(batch, -1), axis=1) for a in (planes - truth, truth)
        )
        self.rre.append(float(np.mean(errors / sizes)))
        if np.iscomplexobj(planes) or np.iscomplexobj(truth):
            planes, truth = np.abs(planes), np.abs(truth)
        self.ssim.append(similarity(planes, truth, self._data_range))


def similarity(images: np.ndarray, truth: np.ndarray, data_range: float) -> float:
    """The mean SSIM of (N, *spatial) images. A volume thinner than its window counts as planes."""
    from skimage.metrics import structural_similarity

    if min(truth.shape[1:]) < _WINDOW:
        images, truth = (each.reshape(-1, *each.shape[-2:]) for each in (images, truth))
    window = min(_WINDOW, (min(truth.shape[1:]) - 1) // 2 * 2 + 1)
    options = {"data_range": data_range, "win_size": window, "channel_axis": 0}
    return float(structural_similarity(images, truth, **options)) if window >= 3 else np.nan


def _check_truth(truth: Tensor) -> Tensor:
    check_tensor("truth", truth.real if isinstance(truth, Tensor) else truth)
    return truth


def _planes(image: Tensor) -> np.ndarray:
    wide = image.cpu().to(torch.promote_types(image.dtype, torch.float64))
    return wide.reshape(-1, *image.shape[-2:]).numpy(force=True)
