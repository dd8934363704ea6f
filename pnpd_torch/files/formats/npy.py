"""NumPy's own format. Nothing is ever unpickled."""

from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy_format
from numpy.typing import NDArray

from pnpd_torch.files.atomic import StrictWriter
from pnpd_torch.files.formats import records
from pnpd_torch.files.picture import Picture, check_size, from_array, with_alpha


def read_array(file: IO[bytes], max_bytes: int) -> NDArray:
    if npy_format.read_magic(file) == (1, 0):
        shape, _, dtype = npy_format.read_array_header_1_0(file)
    else:
        shape, _, dtype = npy_format.read_array_header_2_0(file)
    if dtype.hasobject:
        raise ValueError("it holds Python objects; save an array of numbers")
    check_size(shape, dtype, max_bytes)
    file.seek(0)
    return npy_format.read_array(file, allow_pickle=False)


def read(path: Path, max_bytes: int) -> Picture:
    with path.open("rb") as file:
        array = read_array(file, max_bytes)
    earlier = records.in_trailer(path)
    return from_array(array, earlier_records=earlier, metadata={"npy": array.dtype.byteorder})


def write(picture: Picture, path: Path) -> None:
    array = np.asarray(with_alpha(picture)[0])
    dtype = array.dtype.newbyteorder(picture.metadata.get("npy", "="))
    with StrictWriter(path) as file:
        np.save(file, array.astype(dtype, copy=False))
        # The header may have no other key than NumPy's three.
        file.write(records.trailer(picture.records))
