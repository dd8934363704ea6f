"""Small pictures for the tests of files."""

import numpy as np

from pnpd_torch.files.images import read_image, write_image


def noise(shape, dtype="u1"):
    """Values over the whole range of an integer type, or floats of both signs."""
    random, dtype = np.random.default_rng(0), np.dtype(dtype)
    if dtype.kind == "f":
        return random.normal(0, 100, shape).astype(dtype)
    return random.uniform(np.iinfo(dtype).min, np.iinfo(dtype).max, shape).astype(dtype)


def copied(path, suffix=None, **options):
    """The path of a copy that was made by reading and writing."""
    copy = path.with_name("copy" + (suffix or path.suffix))
    write_image(read_image(path, **options), copy)
    return copy
