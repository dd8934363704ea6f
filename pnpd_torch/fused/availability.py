"""Whether Numba can run the kernels here."""

import threading
import warnings
from collections.abc import Callable
from functools import cache

import torch

_said = threading.Lock()


def _rehearse(dtype: torch.dtype, backward: bool) -> None:
    """Load or compile the kernels by running them on a few pixels."""
    from pnpd_torch.kernels import memory, tv_arrays
    from pnpd_torch.kernels.packed import Packed
    from pnpd_torch.kernels.planar import Planar

    memory.keep_freed_memory()
    image, dual, scalars = (
        torch.zeros(shape, dtype=dtype, device="cpu")
        for shape in ((1, 1, 2, 2), (1, 1, 2, 2, 2), (3, 1))
    )
    options = (1.0, 1.0), 1, False, True, False
    tv_arrays.forward(image, dual, image, image, scalars, *options)
    Planar(image, (1, 1, 2, 32))
    if backward:
        tv_arrays.backward(image, dual, image, dual, image, scalars, *options)
    Packed(image.to(dtype.to_complex()), image.shape).blur(image)


def _rehearse_convolution(backward: bool) -> None:
    from pnpd_torch.kernels import winograd_arrays

    maps = torch.zeros(1, 1, 3, 3, dtype=torch.float32, device="cpu")
    winograd_arrays.convolve(maps, maps, None, False, None)
    if backward:
        winograd_arrays.weight_gradient(maps, maps)


def _rehearse_network() -> None:
    from pnpd_torch.kernels import cells, network_arrays
    from pnpd_torch.kernels.network_layers import Layer

    plane = torch.zeros(1, 1, 4, 4, dtype=torch.float32, device="cpu")
    maps = {name: network_arrays.new_maps(1, 2, 2, 1) for name in ("inputs", "outputs")}
    cells.mix(plane, plane, plane[0, :, :1, :2], torch.empty_like(plane))
    cells.view(plane, plane, plane.new_ones(1), None, maps["inputs"])
    network_arrays.run([Layer(plane[..., :1, :1], "inputs", "outputs")], maps)
    cells.correct(plane, maps["outputs"], plane.new_ones(1), plane)


def _rehearse_filter_bank() -> None:
    from pnpd_torch.kernels.bank_arrays import Dual

    plane = torch.zeros(1, 1, 5, 5, dtype=torch.float32, device="cpu")
    Dual(plane.shape, 1).step(plane, 1.0, plane[0], plane[0, 0, :1, :1])


@cache
def _obstacle(rehearse: Callable[..., None], *options: object) -> str | None:
    obstacles = []

    def attempt() -> None:
        try:
            import numba

            if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
                raise RuntimeError("NUMBA_DISABLE_JIT is set")
            rehearse(*options)
        except Exception as error:  # Numba and LLVM fail in many ways
            obstacles.append(str(error).strip().partition("\n")[0] or type(error).__name__)

    # A thread of its own is outside the caller's tracers, `torch.func` and profilers.
    thread = threading.Thread(target=attempt, daemon=True)
    thread.start()
    thread.join()
    return obstacles[0] if obstacles else None


def kernels_work(dtype: torch.dtype, backward: bool, required: bool) -> bool:
    """If they do not, say so once, or raise if they are `required`."""
    obstacle = _obstacle(_rehearse, dtype, backward)
    if obstacle is None:
        return True
    cause = f"Numba cannot run the CPU kernels ({obstacle})"
    if required:
        raise RuntimeError(f"{cause}; mend that, or use backend='auto' or 'torch'")
    if _said.acquire(blocking=False):
        warnings.warn(f"{cause}, so TV runs on torch, more slowly", RuntimeWarning, stacklevel=2)
    return False


def convolution_works(backward: bool) -> bool:
    """Torch's own is not much slower, so a failure needs no warning."""
    return _obstacle(_rehearse_convolution, backward) is None


def network_works() -> bool:
    """Where it does not, TV has said so."""
    return _obstacle(_rehearse_network) is None


def filter_bank_works() -> bool:
    """Torch takes its place without a warning. The filters' kernels must work too."""
    plain = _obstacle(_rehearse, torch.float32, False)
    return plain is None and _obstacle(_rehearse_filter_bank) is None
