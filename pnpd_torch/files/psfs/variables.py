"""One array out of a file that may hold several: MAT, also version 7.3, and NPZ."""

import math
import zipfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from pnpd_torch.files.formats.npy import read_array
from pnpd_torch.files.picture import check_size

_NUMERIC = ("double", "single", "logical", "int", "uint")  # MATLAB's classes start so


def _choose(sizes: Mapping[str, int], variable: str | None) -> str:
    """The named variable, or else the only one that is more than a single number."""
    arrays = [name for name, size in sizes.items() if size > 1] or list(sizes)
    if not arrays:
        raise ValueError("it holds no array of numbers; save the PSF outside any cell or struct")
    if variable in sizes:
        return str(variable)
    if variable is None and len(arrays) == 1:
        return arrays[0]
    problem = "it holds several arrays" if variable is None else f"it holds no array {variable!r}"
    raise ValueError(f"{problem}; choose one of {', '.join(arrays)} with --psf-variable")


def read_npz(path: Path, variable: str | None, max_bytes: int) -> NDArray:
    with zipfile.ZipFile(path) as archive:
        sizes = {
            member.filename.removesuffix(".npy"): member.file_size
            for member in archive.infolist()
            if member.filename.endswith(".npy")
        }
        with archive.open(_choose(sizes, variable) + ".npy") as file:
            return read_array(file, max_bytes)


def read_mat(path: Path, variable: str | None, max_bytes: int) -> NDArray:
    """The array as MATLAB shows it: rows, columns, then any further axes."""
    import h5py

    if h5py.is_hdf5(path):
        with h5py.File(path, "r") as file:
            sizes = {
                name: item.size
                for name, item in file.items()
                if isinstance(item, h5py.Dataset)
                and item.dtype.kind in "buif"
                and item.attrs.get("MATLAB_class") not in (b"char", "char")
            }
            dataset = file[_choose(sizes, variable)]
            check_size(dataset.shape, dataset.dtype, max_bytes)
            return np.asarray(dataset).T  # MATLAB stores columns first
    from scipy.io import loadmat, whosmat

    shapes = {name: shape for name, shape, kind in whosmat(path) if kind.startswith(_NUMERIC)}
    name = _choose({name: math.prod(shape) for name, shape in shapes.items()}, variable)
    check_size(shapes[name], np.float64, max_bytes)
    return loadmat(path, variable_names=[name])[name]
