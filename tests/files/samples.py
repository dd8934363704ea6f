"""Small pictures for the tests of files."""

import warnings

import numpy as np

from pnpd_torch.files.images import check_fit, output_format, read_images, write_images


def noise(shape, dtype="u1"):
    """Values over the whole range of an integer type, or floats of both signs."""
    random, dtype = np.random.default_rng(0), np.dtype(dtype)
    if dtype.kind == "f":
        return random.normal(0, 100, shape).astype(dtype)
    return random.uniform(np.iinfo(dtype).min, np.iinfo(dtype).max, shape).astype(dtype)


def copied(path, suffix=None, **options):
    """The path of a copy that was made by reading and writing."""
    copy = path.with_name("copy" + (suffix or path.suffix))
    write_images(read_images(path, several=output_format(copy).several, **options), copy)
    return copy


def remarks(path, suffix=None, **options):
    """The warnings that such a copy gets, as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        check_fit(read_images(path, **options), path.with_name("copy" + (suffix or path.suffix)))
    return "\n".join(str(each.message) for each in caught if each.category is UserWarning)
