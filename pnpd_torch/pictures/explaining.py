"""Errors and warnings as sentences for one who gave options, and called no function."""

import re
import sys

_EXTRAS = {
    "astropy": "fits",
    "dask": "dask",
    "distributed": "dask",
    "zarr": "dask",
    "pi_heif": "heic",
    "rawpy": "raw",
    "czifile": "microscopy",
    "liffile": "microscopy",
    "mrc": "microscopy",
    "mrcfile": "microscopy",
    "nd2": "microscopy",
    "jsonargparse": "train",
    "lightning": "train",
    "torchvision": "train",
}

_REMEDIES = (
    "use a larger --nu or, with a solver in Python, more inner iterations or no extrapolation"
)
_OPTIONS = (
    "prior|strength|noise|lam|nu|iterations|method|model|boundary|spacing|missing|memory"
    "|clipping|linear|gain|offset|read_noise|device|kind|only|estimate_from"
)
_SPELLINGS = (
    (r", or pass missing=~.*", ""),
    (r", or see that channel_axis names.*", ", or name the picture's axes with --axes"),
    (r"use more inner iterations.*", _REMEDIES),
    (rf"(?<!\S)({_OPTIONS})='?([\w.+-]+)'?", r"--\1 \2"),
    (rf"^({_OPTIONS})(?= (must|has|is|covers) )", r"--\1"),
    (r"(?<=with )model\b|(?<=and )memory\b", r"--\g<0>"),
    ("--read_noise", "--read-noise"),
    ("--estimate_from", "--estimate-from"),
)


def _is_out_of_memory(error: Exception) -> bool:
    # On the CPU torch raises a plain RuntimeError.
    return isinstance(error, MemoryError) or "can't allocate memory" in str(error)


def _is_from_cluster(error: Exception) -> bool:
    return type(error).__module__.startswith("distributed.")


def is_expected(error: Exception) -> bool:
    """Whether the user can mend it. Anything else is a bug, and keeps its traceback."""
    if isinstance(error, ValueError | TypeError | OSError | ImportError):
        return True
    solvers = sys.modules.get("pnpd_torch.solvers.driver")
    diverged = solvers is not None and isinstance(error, solvers.DivergenceError)
    return diverged or _is_out_of_memory(error) or _is_from_cluster(error)


def explain(error: Exception) -> str:
    if _is_out_of_memory(error):
        return "out of memory; close other programs or, for deblur, set a smaller --memory"
    if _is_from_cluster(error):
        return f"the Dask cluster gave up: {error}"
    if isinstance(error, ModuleNotFoundError):
        package = (error.name or "").partition(".")[0]
        if package in _EXTRAS:
            return f"this needs {package}: pip install 'pnpd-torch[{_EXTRAS[package]}]'"
    if isinstance(error, OSError) and error.strerror and error.filename:
        return f"{error.filename}: {error.strerror}"
    if not is_expected(error):
        return f"a fault in pnpd ({type(error).__name__}: {error}); run it alone for the traceback"
    return str(error) or type(error).__name__


def in_flags(message: str) -> str:
    """Spell the arguments of `deblur` that a message names as the command's options."""
    for pattern, replacement in _SPELLINGS:
        message = re.sub(pattern, replacement, message)
    return message
