"""JPEG: the pixels through Pillow, and the segments of metadata as they are."""

import hashlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from pnpd_torch.files.formats import Kept, captions, exif, pillow, records, xmp_history
from pnpd_torch.files.formats.orientation import apply_exif
from pnpd_torch.files.picture import Picture

_Segment = tuple[int, bytes]  # a marker and the content

_APP0, _APP1, _APP13, _COMMENT = 0xE0, 0xE1, 0xED, 0xFE
_FRAMES, _SCAN = (0xC0, 0xC1, 0xC2, 0xC3, 0xC9, 0xCA, 0xCB), 0xDA
_LONGEST = 65533
_RESOLUTION = 282
_XMP, _MORE_XMP = b"http://ns.adobe.com/xap/1.0/\0", b"http://ns.adobe.com/xmp/extension/\0"
_RESOURCES = b"Photoshop 3.0\0"
_WRITTEN_ANEW = (b"JFIF\0", b"JFXX\0", b"ICC_PROFILE\0", b"Adobe", exif.PREFIX, _XMP)
# These describe bytes or pixels that the output does not have.
_STALE = {
    b"MPF\0": "embedded previews and gain maps",
    b"urn:iso:std:iso:ts:21496": "embedded previews and gain maps",
    b"JP": "content credentials",
}


def _segments(image: Any) -> Iterator[_Segment]:
    for name, content in image.applist:
        yield _COMMENT if name == "COM" else _APP0 + int(name[3:]), content


def _after(prefix: bytes, segments: list[_Segment]) -> list[bytes]:
    return [content.removeprefix(prefix) for _, content in segments if content.startswith(prefix)]


def _check_depth(path: Path) -> None:
    """Pillow takes a JPEG of more than 8 bits for none at all."""
    with path.open("rb") as file:
        file.seek(2)
        while len(start := file.read(5)) == 5 and start[0] == 0xFF and start[1] != _SCAN:
            if start[1] in _FRAMES and start[4] != 8:
                raise NotImplementedError(f"{start[4]} bits")
            file.seek(max(int.from_bytes(start[2:4]), 2) - 3, 1)


def read(path: Path, max_bytes: int) -> Picture:
    _check_depth(path)
    with pillow.opened(path, "JPEG", max_bytes) as image:
        segments, block = list(_segments(image)), image.info.get("exif")
        picture = pillow.picture_of(image, xmp=next(iter(_after(_XMP, segments)), None))
        if image.info.get("jfif_unit") not in (1, 2) and _RESOLUTION not in image.getexif():
            picture = replace(picture, dpi=None)  # Pillow makes one up
    earlier = [line for m, text in segments if m == _COMMENT for line in records.in_text(text)]
    segments = [(m, text) for m, text in segments if m != _COMMENT or not records.in_text(text)]
    carried = [
        (marker, content)
        for marker, content in segments
        if marker == _COMMENT or not content.startswith((*_WRITTEN_ANEW, *_STALE))
    ]
    others = [marker for marker, text in carried if not text.startswith((_RESOURCES, _MORE_XMP))]
    picture = apply_exif(picture, block, path)
    # After a digest and the whole length, each part has its offset.
    extension = b"".join(part[40:] for part in sorted(_after(_MORE_XMP, segments)))
    return replace(
        picture,
        xmp=picture.xmp and captions.joined(picture.xmp, extension),
        iptc=captions.iptc_in(b"".join(_after(_RESOURCES, segments))),
        earlier_records=tuple(earlier),
        unread=tuple(name for start, name in _STALE.items() if _after(start, segments)),
        native=tuple("JPEG comment" if m == _COMMENT else "other JPEG segments" for m in others),
        metadata={"jpeg": (picture.xmp, carried)},
    )


def _captions(picture: Picture) -> Iterator[_Segment]:
    xmp, step = xmp_history.with_records(picture.xmp, picture.records), _LONGEST - 100
    if xmp and len(_XMP + xmp) > _LONGEST:
        digest = hashlib.md5(xmp, usedforsecurity=False).hexdigest().upper().encode()
        yield _APP1, _XMP + captions.pointer_to(digest)
        for start in range(0, len(xmp), step):
            place = len(xmp).to_bytes(4) + start.to_bytes(4)
            yield _APP1, _MORE_XMP + digest + place + xmp[start : start + step]
    elif xmp:
        yield _APP1, _XMP + xmp
    resources = captions.as_resources(picture.iptc) if picture.iptc else b""
    for start in range(0, len(resources), step):
        yield _APP13, _RESOURCES + resources[start : start + step]


def _carried(picture: Picture) -> Iterator[_Segment]:
    """The first packet of XMP stays the first, if need be without the records."""
    xmp, segments = picture.metadata["jpeg"]
    for packet in filter(None, (xmp_history.with_records(xmp, picture.records), xmp)):
        if len(_XMP + packet) <= _LONGEST:
            yield _APP1, _XMP + packet
            break
    yield from segments


def _comments(picture: Picture, segments: list[_Segment]) -> Iterator[_Segment]:
    """Most programs show one comment only, so the user's has no rival if XMP has the records."""
    packets = _after(_XMP, segments)
    is_in_xmp = packets and xmp_history.has_records(packets[0], picture.records)
    if is_in_xmp and any(marker == _COMMENT for marker, _ in segments):
        return
    text = records.as_text(picture.records)
    parts = [text] if len(text) <= _LONGEST else [line[:_LONGEST] for line in text.splitlines()]
    yield from ((_COMMENT, part) for part in parts if part)


def check(picture: Picture, path: Path) -> list[str]:
    too_large = {
        Kept.EXIF: len(exif.PREFIX + (picture.exif or b"")) > _LONGEST,
        Kept.DPI: picture.dpi and max(picture.dpi) >= 2**16 - 1,
    }
    return [name for name, is_so in too_large.items() if is_so]


def write(picture: Picture, path: Path) -> None:
    lost, segments = check(picture, path), list[_Segment]()
    if picture.exif and Kept.EXIF not in lost:
        segments.append((_APP1, exif.PREFIX + picture.exif))
    segments += _carried(picture) if "jpeg" in picture.metadata else _captions(picture)
    segments += list(_comments(picture, segments))
    dpi = picture.dpi if picture.dpi and Kept.DPI not in lost else (0, 0)
    extra = b"".join(bytes([0xFF, m]) + (len(text) + 2).to_bytes(2) + text for m, text in segments)
    # Pillow's defaults would smear the detail that was just restored.
    data = pillow.encoded(
        picture, "JPEG", quality=95, subsampling=0, dpi=dpi, icc_profile=picture.icc
    )
    start = 4 + int.from_bytes(data[4:6]) if data[3] == _APP0 else 2  # JFIF's segment stays first
    path.write_bytes(data[:start] + extra + data[start:])
