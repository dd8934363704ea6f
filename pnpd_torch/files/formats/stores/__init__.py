"""Zarr and OME-Zarr, read and written lazily through Dask."""

from pnpd_torch.files.formats.stores.contents import check_replaceable
from pnpd_torch.files.formats.stores.reading import read
from pnpd_torch.files.formats.stores.writing import check, read_back, write

__all__ = ["check", "check_replaceable", "read", "read_back", "write"]
