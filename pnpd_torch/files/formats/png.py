"""PNG, through libpng: Pillow would cut 16-bit colour to 8 bits."""

import struct
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import imagecodecs

from pnpd_torch.files.formats import captions, records, xmp_history
from pnpd_torch.files.formats.colour_codes import unusual_colours
from pnpd_torch.files.formats.orientation import apply_exif
from pnpd_torch.files.picture import (
    PROGRAM,
    Picture,
    check_size,
    flat_samples,
    from_array,
    set_alpha_apart,
)

_SIGNATURE_BYTES, _HEADER_END = 8, 33
_PALETTE = 3
_SAMPLES = {0: 1, 2: 3, _PALETTE: 3, 4: 2, 6: 4}  # by colour type
_TEXTS = {b"tEXt", b"zTXt", b"iTXt"}
_COLOUR_CHUNKS = {b"sRGB", b"gAMA", b"cHRM", b"cICP", b"mDCV", b"cLLI"}
_CALIBRATIONS = {b"sCAL", b"pCAL"}
_SRGB_GAMMA = 45455
_XMP = b"XML:com.adobe.xmp"
_RECORDS = PROGRAM.encode() + b"\0"  # a keyword of our own hides no comment of the user's
_RAW_PROFILE = b"Raw profile type "  # ImageMagick's way to keep IPTC and others, in hexadecimal
_STAMPS = (b"Software", b"date:")  # whose loss is no news
_INCHES_PER_METRE = 1 / 0.0254
_LARGEST_PROFILE = 2**26


def _chunks(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    """Each chunk's name and content, but for the pixels."""
    start, name = _SIGNATURE_BYTES, b""
    while name != b"IEND":
        length, name = int.from_bytes(data[start : start + 4]), data[start + 4 : start + 8]
        end = start + 12 + length
        if end > len(data):
            raise EOFError("it ends early")
        if name != b"IDAT":
            yield name, data[start + 8 : end - 4]
        start = end


def _inflated(packed: bytes) -> bytes:
    return zlib.decompressobj().decompress(packed, _LARGEST_PROFILE)


def _text(name: bytes, content: bytes) -> bytes:
    text = content.partition(b"\0")[2]
    if name == b"iTXt":  # a flag, a method, a language and a translated keyword come first
        body = text[2:].split(b"\0", 2)[-1]
        return _inflated(body) if text[0] else body
    return _inflated(text[1:]) if name == b"zTXt" else text


def _take_profiles(chunks: list[tuple[bytes, bytes]]) -> dict[bytes, bytes]:
    """Remove the text chunks that hold XMP, IPTC or EXIF, and give their contents by kind."""
    found: dict[bytes, bytes] = {}
    for name, content in [chunk for chunk in chunks if chunk[0] in _TEXTS]:
        keyword = content.partition(b"\0")[0]
        kind = b"xmp" if keyword == _XMP else keyword.removeprefix(_RAW_PROFILE)
        if kind == keyword or kind in found or kind not in (b"xmp", b"iptc", b"exif"):
            continue
        with suppress(ValueError, IndexError, zlib.error):  # then it passes through as text
            text = _text(name, content)
            found[kind] = (
                text if keyword == _XMP else bytes.fromhex(text.split(None, 2)[2].decode())
            )
            chunks.remove((name, content))
    return found


def _take_records(chunks: list[tuple[bytes, bytes]]) -> Iterator[str]:
    for name, content in [c for c in chunks if c[0] in _TEXTS and c[1].startswith(_RECORDS)]:
        with suppress(IndexError, zlib.error):
            if found := records.in_text(_text(name, content)):
                chunks.remove((name, content))
                yield from found


def _is_carried(name: bytes, content: bytes) -> bool:
    if name == b"pHYs":  # without a unit it is the shape of a pixel, and no resolution
        return content[8:] == b"\0"
    is_safe_to_copy = name[3:].islower()  # by the standard, whatever happens to the pixels
    return name in _COLOUR_CHUNKS | _CALIBRATIONS or (is_safe_to_copy and name != b"eXIf")


def _native(chunks: list[tuple[bytes, bytes]]) -> Iterator[str]:
    for name, content in chunks:
        if name in _TEXTS and not content.startswith(_STAMPS):
            yield "PNG text"
        elif name == b"gAMA" and abs(int.from_bytes(content) - _SRGB_GAMMA) > 100:
            yield "gamma"
        elif name in _CALIBRATIONS:
            yield "PNG calibration"


def read(path: Path, max_bytes: int) -> Picture:
    with path.open("rb") as file:
        header = file.read(_HEADER_END)
    if len(header) < _HEADER_END or header[12:16] != b"IHDR":
        raise OSError("it has no header")
    width, height, bits, kind = struct.unpack_from(">IIBB", header, 16)
    check_size((height, width, _SAMPLES[kind]), "u2" if bits == 16 else "u1", max_bytes)
    data = path.read_bytes()
    chunks = list(_chunks(data))
    named = dict(chunks)
    if b"acTL" in named and int.from_bytes(named[b"acTL"][:4]) > 1:
        raise ValueError("it is an animated PNG; save its frames as a TIFF stack")
    pixels = imagecodecs.png_decode(data)
    dpi = icc = None
    if b"pHYs" in named:
        across, down, in_metres = struct.unpack(">IIB", named[b"pHYs"])
        dpi = (across / _INCHES_PER_METRE, down / _INCHES_PER_METRE) if in_metres else None
    if b"iCCP" in named:
        icc = _inflated(named[b"iCCP"].partition(b"\0")[2][1:])
    carried = [chunk for chunk in chunks if _is_carried(*chunk)]
    profiles, earlier = _take_profiles(carried), tuple(_take_records(carried))
    inverse_gamma = 0 if b"sRGB" in named else int.from_bytes(named.get(b"gAMA", b""))
    picture = from_array(
        pixels,
        "YXC"[: pixels.ndim],
        colour="rgb" if _SAMPLES[kind] > 2 else None,
        dpi=dpi,
        icc=icc,
        colour_codes=unusual_colours(*named[b"cICP"][:2]) if b"cICP" in named else None,
        gamma=1e5 / inverse_gamma if inverse_gamma else None,
        widened_from="a palette"
        if kind == _PALETTE
        else f"{bits}-bit values"
        if bits < 8
        else None,
        xmp=profiles.get(b"xmp"),
        iptc=captions.bare(profiles.get(b"iptc", b"")),
        earlier_records=earlier,
        unread=("content credentials",) * (b"caBX" in named),
        native=tuple(_native(carried)),
        metadata={"png": carried},
    )
    return set_alpha_apart(apply_exif(picture, named.get(b"eXIf", profiles.get(b"exif")), path))


def write(picture: Picture, path: Path) -> None:
    chunks = list(picture.metadata.get("png", ()))
    if picture.icc:
        chunks.insert(0, (b"iCCP", b"ICC profile\0\0" + zlib.compress(picture.icc)))
    if picture.colour_codes and b"cICP" not in dict(chunks):
        chunks.append((b"cICP", bytes([*picture.colour_codes, 0, 1])))  # RGB, of the full range
    if picture.dpi:
        across, down = (min(round(dots * _INCHES_PER_METRE), 2**31 - 1) for dots in picture.dpi)
        chunks.append((b"pHYs", struct.pack(">IIB", across, down, 1)))
    if picture.exif:
        chunks.append((b"eXIf", picture.exif))
    if picture.records:
        chunks.append((b"tEXt", _RECORDS + records.as_text(picture.records)))
    if xmp := xmp_history.with_records(picture.xmp, picture.records):
        chunks.append((b"iTXt", _XMP + bytes(5) + xmp))
    if picture.iptc:
        resources = captions.as_resources(picture.iptc)
        text = f"\niptc\n{len(resources):8}\n{resources.hex(chr(10), -36)}\n"
        chunks.append((b"zTXt", _RAW_PROFILE + b"iptc\0\0" + zlib.compress(text.encode())))
    data = memoryview(imagecodecs.png_encode(flat_samples(picture)))
    with path.open("wb") as file:
        file.write(data[:_HEADER_END])
        for name, content in chunks:
            body = name + content
            file.write(len(content).to_bytes(4) + body + zlib.crc32(body).to_bytes(4))
        file.write(data[_HEADER_END:])
