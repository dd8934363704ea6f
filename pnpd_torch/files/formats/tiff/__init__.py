"""TIFF, through tifffile."""

from pnpd_torch.files.formats.tiff.reading import read
from pnpd_torch.files.formats.tiff.writing import check, write

__all__ = ["check", "read", "write"]
