"""The peak memory of one call of `deblur`, in a process of its own."""

import multiprocessing
import re
import resource
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from pnpd_torch import deblur


def _peak() -> int:
    if sys.platform == "linux":  # where ru_maxrss starts at the parent's peak
        return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _restore(file: Path, psf: object, options: dict[str, object]) -> int:
    bare = _peak()
    deblur(np.load(file), psf, **options)
    return _peak() - bare


def peak_above_import(image: NDArray, psf: object, **options: object) -> int:
    """The peak resident bytes less those after the import, so with the picture and the result."""
    fresh = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
    with tempfile.TemporaryDirectory() as folder, fresh:
        file = Path(folder) / "image.npy"
        np.save(file, image)
        return fresh.submit(_restore, file, psf, options).result()
