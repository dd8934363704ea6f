"""WebP, through Pillow."""

from pathlib import Path

from pnpd_torch.files.formats import pillow
from pnpd_torch.files.formats.orientation import apply_exif
from pnpd_torch.files.picture import Picture, set_alpha_apart


def _is_lossy(path: Path) -> bool:
    with path.open("rb") as file:
        file.seek(12)
        while (header := file.read(8)) and not header.startswith((b"VP8 ", b"VP8L")):
            size = int.from_bytes(header[4:], "little")
            file.seek(size + size % 2, 1)
    return header.startswith(b"VP8 ")


def read(path: Path, max_bytes: int) -> Picture:
    with pillow.opened(path, "WEBP", max_bytes) as image:
        picture = pillow.picture_of(image, metadata={"webp": _is_lossy(path)})
        return set_alpha_apart(apply_exif(picture, image.info.get("exif"), path))


def check(picture: Picture, path: Path) -> list[str]:
    return pillow.web_metadata(picture, holds_grey=False)[1]


def write(picture: Picture, path: Path) -> None:
    # Lossy WebP always halves the resolution of the colours, so only what came so stays so.
    coding = {"quality": 95} if picture.metadata.get("webp") else {"lossless": True}
    options = pillow.web_metadata(picture, holds_grey=False)[0]
    path.write_bytes(pillow.encoded(picture, "WEBP", exact=True, **coding, **options))
