"""Giving a picture its PSF: from a file or a form, with the same axes and on the same grid."""

from collections.abc import Callable, Sequence

from pnpd_torch.files.picture import Picture
from pnpd_torch.files.psfs.psf import Psf
from pnpd_torch.pictures import matching, optics
from pnpd_torch.pictures.axes import name_depth
from pnpd_torch.pictures.estimating import refuse_volume
from pnpd_torch.pictures.forms import MICROSCOPES, PsfShape
from pnpd_torch.pictures.generating import generate_psf


def matched(
    picture: Picture,
    source: Psf | PsfShape | None,
    report: Callable[[str], None],
    *,
    spacing: Sequence[float] | None = None,
    oversampling: Sequence[float] | None = None,
    periodic: bool = False,
) -> tuple[Picture, Psf | None]:
    """The picture with its axes named, and its PSF unless that is to be estimated."""
    if source is None:
        refuse_volume(picture)
        return picture, None
    if isinstance(source, Psf):
        picture, psf = name_depth(picture, source)
        psf = matching.resampled(
            psf, picture, oversampling, report, doubt_headers=spacing is not None
        )
        matching.doubt_the_grid(psf, picture)
    else:
        if source.name in MICROSCOPES:
            picture = optics.without_transmitted(picture, source)
        picture, psf = name_depth(picture, generate_psf(source, picture, spacing, report))
    return picture, matching.cropped(psf, picture, periodic, report)
