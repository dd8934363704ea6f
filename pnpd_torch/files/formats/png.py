"""PNG, through libpng: Pillow would cut 16-bit colour to 8 bits."""

import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

import imagecodecs

from pnpd_torch.files.formats.orientation import apply_exif
from pnpd_torch.files.picture import Picture, check_size, flat_samples, from_array, set_alpha_apart

_SIGNATURE_BYTES, _HEADER_END = 8, 33
_PALETTE = 3
_SAMPLES = {0: 1, 2: 3, _PALETTE: 3, 4: 2, 6: 4}  # by colour type
_CARRIED = {b"sRGB", b"gAMA", b"cHRM", b"cICP", b"tEXt", b"zTXt", b"iTXt"}
_INCHES_PER_METRE = 1 / 0.0254
_EXIF_PREFIX = b"Exif\0\0"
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
        packed = named[b"iCCP"].partition(b"\0")[2][1:]
        icc = zlib.decompressobj().decompress(packed, _LARGEST_PROFILE)
    # XMP may repeat the orientation, which no longer holds for the upright result.
    carried = [(n, c) for n, c in chunks if n in _CARRIED and b"tiff:Orientation" not in c]
    picture = from_array(
        pixels,
        "YXC"[: pixels.ndim],
        colour="rgb" if _SAMPLES[kind] > 2 else None,
        dpi=dpi,
        icc=icc,
        widened_from="a palette"
        if kind == _PALETTE
        else f"{bits}-bit values"
        if bits < 8
        else None,
        metadata={"png": carried},
    )
    return set_alpha_apart(apply_exif(picture, named.get(b"eXIf"), path))


def write(picture: Picture, path: Path) -> None:
    chunks = list(picture.metadata.get("png", ()))
    if picture.icc:
        chunks.insert(0, (b"iCCP", b"ICC profile\0\0" + zlib.compress(picture.icc)))
    if picture.dpi:
        across, down = (min(round(dots * _INCHES_PER_METRE), 2**31 - 1) for dots in picture.dpi)
        chunks.append((b"pHYs", struct.pack(">IIB", across, down, 1)))
    if picture.exif:
        chunks.append((b"eXIf", picture.exif.removeprefix(_EXIF_PREFIX)))
    data = memoryview(imagecodecs.png_encode(flat_samples(picture)))
    with path.open("wb") as file:
        file.write(data[:_HEADER_END])
        for name, content in chunks:
            body = name + content
            file.write(len(content).to_bytes(4) + body + zlib.crc32(body).to_bytes(4))
        file.write(data[_HEADER_END:])
