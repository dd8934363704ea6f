"""FITS, through astropy. Units that are not restored pass through as bytes."""

from pnpd_torch.files.formats.fits.reading import read
from pnpd_torch.files.formats.fits.writing import check, write

__all__ = ["check", "read", "write"]
