"""Remembering estimates, so that settings which leave the search as it is need no new one."""

import hashlib

from pnpd_torch.blind.search import Scene
from pnpd_torch.blind.varying import estimate_over
from pnpd_torch.blind.verdict import Estimate
from pnpd_torch.blind.windows import Picture


class Estimates:
    """An estimator that knows a scene again by its pixels."""

    def __init__(self) -> None:
        self._found: dict[object, Estimate] = {}

    def __call__(
        self, scene: Scene, size: int | None, kind: str | None, picture: Picture | None
    ) -> Estimate:
        digest = hashlib.sha256(scene.picture.numpy().tobytes())
        if scene.missing is not None:
            digest.update(scene.missing.numpy().tobytes())
        key = digest.digest(), scene.picture.shape, size, kind, picture and picture.shape
        if key not in self._found:
            self._found[key] = estimate_over(scene, size, kind, picture)
        return self._found[key]


def no_blur(scene: Scene, size: int | None, kind: str | None, picture: Picture | None) -> Estimate:
    """The estimator for one who has chosen that candidate."""
    return Estimate(scene.picture.new_ones(1, 1), "no blur chosen")
