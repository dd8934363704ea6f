"""What the unnamed axes of a picture and of its PSF are."""

from dataclasses import replace

from numpy.typing import NDArray

from pnpd_torch.files.picture import Picture
from pnpd_torch.files.psfs.reading import MOST_CHANNELS, Psf


def _has_no_focus(planes: NDArray) -> bool:
    """Whether its outer planes are about as bright as any, as no volume's are."""
    peaks = planes.max(axis=(1, 2))
    return bool(min(peaks[0], peaks[-1]) > peaks.max() / 3 or max(peaks[[0, -1]]) == peaks.max())


def _name_planes(picture: Picture, psf: Psf) -> str:
    """The axes of a PSF whose file does not say what its planes are."""
    axes, shape, planes = picture.axes, picture.pixels.shape, len(psf.values)
    fits_channels = picture.channel_axis is not None and shape[picture.channel_axis] == planes
    fits_stack = "Q" in axes and shape[axes.rindex("Q")] == planes
    has_depth = "Z" in axes or ("Q" in axes and not picture.flat_stack)
    may_be_bands = fits_stack and (planes <= MOST_CHANNELS or _has_no_focus(psf.values))
    if has_depth and (fits_channels or may_be_bands):
        raise ValueError(
            f"the PSF's {planes} planes may be a volume or one for each channel; "
            "say which with --psf-axes ZYX or CYX"
        )
    return "CYX" if fits_channels or (fits_stack and not has_depth) else "ZYX"


def name_depth(picture: Picture, psf: Psf) -> tuple[Picture, Psf]:
    """Settle from both files what an unnamed axis is: the depth, or one PSF for each channel."""
    axes, shape, is_said = picture.axes, picture.pixels.shape, "Z" in psf.axes
    if psf.axes == "QYX":
        psf = replace(psf, axes=_name_planes(picture, psf))
    for name, what in (("Z", "is a volume"), ("C", "has channels")):
        if name in psf.axes and name not in axes:
            if axes.count("Q") != 1 or (name == "Z" and picture.flat_stack and not is_said):
                raise ValueError(
                    f"the PSF {what} (shape {psf.values.shape}), but the picture's axes {axes} "
                    f"have no {name}; give one 2D PSF, or name the axes with --axes and --psf-axes"
                )
            axes = axes.replace("Q", name)
    picture = replace(picture, axes=axes)
    if "C" in psf.axes and len(psf.values) != shape[picture.channel_axis]:
        raise ValueError(
            f"the PSF has {len(psf.values)} channels and the picture "
            f"{shape[picture.channel_axis]}; give one PSF, or one for each channel, or name "
            "its axes with --psf-axes"
        )
    return picture, psf
