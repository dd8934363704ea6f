"""Whether Numba can run the kernels here."""

import threading
import warnings
from functools import cache

import torch

_said = threading.Lock()


def _rehearse(dtype: torch.dtype, backward: bool) -> None:
    """Load or compile the kernels by running them on a few pixels."""
    import numba

    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        raise RuntimeError("NUMBA_DISABLE_JIT is set")
    from pnpd_torch.kernels import tv_arrays
    from pnpd_torch.kernels.packed import Packed
    from pnpd_torch.kernels.planar import Planar

    image, dual, scalars = (
        torch.zeros(shape, dtype=dtype, device="cpu")
        for shape in ((1, 1, 2, 2), (1, 1, 2, 2, 2), (3, 1))
    )
    options = (1.0, 1.0), 1, False, True, False
    tv_arrays.forward(image, dual, image, scalars, *options)
    Planar(image, (1, 1, 2, 32))
    if backward:
        tv_arrays.backward(image, dual, image, dual, scalars, *options)
    Packed(image.to(dtype.to_complex()), image.shape).blur(image)


@cache
def _obstacle(dtype: torch.dtype, backward: bool) -> str | None:
    obstacles = []

    def attempt() -> None:
        try:
            _rehearse(dtype, backward)
        except Exception as error:  # Numba and LLVM fail in many ways
            obstacles.append(str(error).strip().partition("\n")[0] or type(error).__name__)

    # A thread of its own is outside the caller's tracers, `torch.func` and profilers.
    thread = threading.Thread(target=attempt, daemon=True)
    thread.start()
    thread.join()
    return obstacles[0] if obstacles else None


def kernels_work(dtype: torch.dtype, backward: bool, required: bool) -> bool:
    """If they do not, say so once, or raise if they are `required`."""
    obstacle = _obstacle(dtype, backward)
    if obstacle is None:
        return True
    cause = f"Numba cannot run the CPU kernels ({obstacle})"
    if required:
        raise RuntimeError(f"{cause}; mend that, or use backend='auto' or 'torch'")
    if _said.acquire(blocking=False):
        warnings.warn(f"{cause}, so TV runs on torch, more slowly", RuntimeWarning, stacklevel=2)
    return False
