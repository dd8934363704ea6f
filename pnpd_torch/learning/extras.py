"""Telling the user which extra to install."""

from collections.abc import Iterator
from contextlib import contextmanager

_EXTRAS = {
    "deepinv": "deepinv",
    "jsonargparse": "train",
    "lightning": "train",
    "torchvision": "train",
}


@contextmanager
def naming_extras() -> Iterator[None]:
    """Turn the failed import of an optional package into advice."""
    try:
        yield
    except ModuleNotFoundError as error:
        package = (error.name or "").partition(".")[0]
        if package not in _EXTRAS:
            raise
        raise ModuleNotFoundError(
            f"this needs {package}; install it with: pip install 'pnpd-torch[{_EXTRAS[package]}]'",
            name=package,
        ) from error
