"""BMP, through Pillow."""

from dataclasses import replace
from pathlib import Path

from pnpd_torch.files.formats import UnfitError, pillow, records
from pnpd_torch.files.picture import Picture, set_alpha_apart

_FILE_SIZE = slice(2, 6)
_PROFILE_MARK = slice(70, 74)  # in a header of the fifth version


def read(path: Path, max_bytes: int) -> Picture:
    with pillow.opened(path, "BMP", max_bytes) as image:
        picture = set_alpha_apart(pillow.picture_of(image))
    with path.open("rb") as file:
        header = file.read(_PROFILE_MARK.stop)
    has_profile = header[14] >= 124 and header[_PROFILE_MARK] == b"DEBM"
    earlier = records.in_trailer(path)
    return replace(picture, unread=("ICC profile",) * has_profile, earlier_records=earlier)


def check(picture: Picture, path: Path) -> list[str]:
    if picture.pixels.size > 2**31:
        raise UnfitError("over 2 GiB")
    return []


def write(picture: Picture, path: Path) -> None:
    dpi = [min(dots, 2**25) for dots in picture.dpi or (0, 0)]
    data = bytearray(pillow.encoded(picture, "BMP", dpi=dpi)) + records.trailer(picture.records)
    data[_FILE_SIZE] = len(data).to_bytes(4, "little")
    path.write_bytes(data)
