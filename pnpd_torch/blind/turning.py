"""The search for the poses of a camera that turned, in windows from all over the picture.

It goes from coarse to fine as the search for one PSF does, and starts from that PSF.
"""

from typing import NamedTuple

from torch import Tensor

from pnpd_torch.blind import supports
from pnpd_torch.blind.alternation import View, one_round
from pnpd_torch.blind.local_spectra import TILE, Spectra
from pnpd_torch.blind.network import trained
from pnpd_torch.blind.pose_steps import by_edges, by_spectra
from pnpd_torch.blind.poses import Poses, size_for
from pnpd_torch.blind.windows import Picture, Windows

_WINDOWS = 4
# One PSF that is fitted to a turn is often shorter than the blur in the corners.
_LEAST_EXTENT = 20
# A window's side: at most a share of the picture's, and otherwise some lengths of the blur.
_SHARE_OF_THE_SIDE, _LENGTHS, _USUAL_SIDE, _LARGEST_SIDE = 0.3, 4.5, 136, 384
_FEWEST_LENGTHS, _LEAST_SIDE = 2.5, 64
# Larger windows are made smaller for the search, which bounds its time.
_LARGEST_VIEW = 176
# The spectra have more and smaller windows, at a scale where the blur is at most half a tile long.
_SPECTRA, _SHARE_FOR_SPECTRA = 5, 0.83


class Search(NamedTuple):
    """Its poses are always given at the picture's full size."""

    picture: Picture
    windows: Windows
    psf: Tensor
    """The one that was found for the whole picture, as (1, 1, size, size)."""
    extent: int
    """That of the longest blur that is sought."""

    @classmethod
    def of(cls, picture: Picture, psf: Tensor) -> "Search | None":
        """None if the picture has no room for windows that are some lengths of the blur wide."""
        length = supports.extent(psf)
        wanted = min(max(_LENGTHS * length, _USUAL_SIDE), _LARGEST_SIDE)
        side = int(min(wanted, _SHARE_OF_THE_SIDE * picture.side))
        if side < max(_FEWEST_LENGTHS * length, _LEAST_SIDE):
            return None
        windows = picture.windows(side, _WINDOWS)
        return windows and cls(picture, windows, psf, max(length, _LEAST_EXTENT))

    @property
    def finest(self) -> float:
        """The scale at which it ends."""
        return min(_LARGEST_VIEW / self.windows.colours.shape[-1], 1)

    def _zoomed(self, poses: Poses, last: float, scale: float) -> Poses:
        return poses if scale == last else poses.zoomed(scale / last, size_for(self.extent * scale))

    def _rounds(self, poses: Poses, scale: float, rounds: int) -> Poses:
        """Of restoring the windows and least squares, for poses at this scale."""
        small, places, start = self.windows.scene.resized(scale), self.windows.places, None
        view = View.of(small.picture, poses.weights.shape[-1], small.missing)
        for _ in range(rounds):
            psfs = poses.psfs(places)
            found = one_round(trained(psfs.device), view, psfs, start)
            poses, start = by_edges(poses, places, psfs, found.quadratic), found.restored
            small.tick()
        return poses

    def _refined(self, poses: Poses, share: float, rounds: int) -> Poses:
        scale = share * self.finest
        return self._zoomed(self._rounds(self._zoomed(poses, 1, scale), scale, rounds), scale, 1)

    def rough(self) -> Poses:
        """In a twentieth of the time of all. They mostly show whether the camera turned."""
        return self._refined(Poses.around(self.psf, self.extent), 0.35, 3)

    def fair(self, rough: Poses) -> Poses:
        return self._refined(rough, 0.5, 4)

    def finished(self, poses: Poses) -> Poses:
        """From fair ones."""
        scale, side = min(self.finest, TILE / 2 / self.extent), self.windows.colours.shape[-1]
        side = int(_SHARE_FOR_SPECTRA * side)
        windows = self.picture.windows(side, _SPECTRA) if side * scale > TILE + 1 else None
        spectra, most, last = windows and Spectra.of(windows, scale), 0.7 * self.finest, 1.0
        for _ in range(3):
            if spectra:
                poses, last = by_spectra(self._zoomed(poses, last, scale), spectra), scale
            poses, last = self._rounds(self._zoomed(poses, last, most), most, 2), most
        poses = self._rounds(self._zoomed(poses, last, self.finest), self.finest, 2)
        return self._zoomed(poses, self.finest, 1).centred()
