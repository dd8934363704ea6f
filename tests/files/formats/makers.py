"""The least that DNG, HEIC, LIF, CZI and DeltaVision files need, since no library writes them."""

import struct

import imagecodecs
import numpy as np
import tifffile

XYZ_TO_SRGB = [32406, -15372, -4986, -9689, 18758, 415, 557, -2040, 10570]
# 96 x 64 grey pixels in HEVC, black but for a white square of 32 at the top left.
HEVC_SETTINGS = bytes.fromhex(
    "0104080000009ff8000000001ef000fcfcf8f800000f03600001001740010c01ffff0408000003009ff80000030000"
    "1eba024061000100264201010408000003009ff800000300001ec0c204165ba924a6b9b02000000303200000030021"
    "62000100074401c172b02240"
)
HEVC = bytes.fromhex("0000001b2801ae13c03b88ebf5ffee70eae7fffd554d28ffff8ff7a4438bc0")


def save_dng(path, light, white=4095, black=64, tags=()):
    """An RGGB sensor with sRGB's own colours, behind a thumbnail. `light` is 1 where it clips."""
    rows, columns = np.indices(light.shape[:2])
    seen = light[rows, columns, rows % 2 + columns % 2].clip(0, 1)
    matrix = [n for value in XYZ_TO_SRGB for n in (value, 10000)]
    camera = [(50706, "B", 4, b"\1\4\0\0"), (50708, "s", 0, "Test"), (50721, "2i", 9, matrix)]
    camera += [(50778, "H", 1, 21), (50728, "2I", 3, [1] * 6), *tags]
    sensor = [(33421, "H", 2, (2, 2)), (33422, "B", 4, b"\0\1\1\2")]
    sensor += [(50714, "H", 1, black), (50717, "H", 1, white)]
    with tifffile.TiffWriter(path) as writer:
        thumbnail = np.zeros((12, 16, 3), "u1")
        writer.write(thumbnail, subfiletype=1, subifds=1, metadata=None, extratags=camera)
        mosaic = (black + (white - black) * seen).round().astype("u2")
        writer.write(mosaic, photometric="cfa", metadata=None, extratags=sensor)


def _lif_element(name, pixels, axes, settings):
    """`axes` has C, and otherwise a DimID, a step in metres and perhaps an origin for each axis."""
    channels, dimensions = "", ""
    for axis, size, stride in zip(axes, pixels.shape, pixels.strides, strict=True):
        if axis == "C":
            channels += "".join(
                '<ChannelDescription DataType="0" ChannelTag="0" Resolution="8" Min="0" Max="255" '
                'NameOfMeasuredQuantity="" Unit="" LUTName="Green" IsLUTInverted="0" BitInc="0" '
                f'BytesInc="{n * stride}"/>'
                for n in range(size)
            )
        else:
            dimensions += (
                f'<DimensionDescription DimID="{axis[0]}" NumberOfElements="{size}" '
                f'Origin="{(*axis, 0)[2]}" '
                f'Length="{axis[1] * (size - 1)}" Unit="m" BitInc="0" BytesInc="{stride}"/>'
            )
    return (
        f'<Element Name="{name}"><Data><Image><ImageDescription><Channels>{channels}</Channels>'
        f"<Dimensions>{dimensions}</Dimensions></ImageDescription>{settings}</Image></Data>"
        f'<Memory Size="{pixels.nbytes}" MemoryBlockID="{name}"/></Element>'
    )


def save_lif(path, images, settings=""):
    """`images` has the 8-bit pixels and the axes for each name."""
    elements = "".join(_lif_element(name, *image, settings) for name, image in images.items())
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="project"><Data><Experiment/></Data>'
        f"<Children>{elements}</Children></Element></LMSDataContainerHeader>"
    )
    data = struct.pack("<IIBI", 0x70, 2 * len(xml) + 5, 0x2A, len(xml)) + xml.encode("utf-16-le")
    for name, (pixels, _) in images.items():
        data += struct.pack(
            "<IIBQBI", 0x70, 2 * len(name) + 14, 0x2A, pixels.nbytes, 0x2A, len(name)
        )
        data += name.encode("utf-16-le") + pixels.tobytes()
    path.write_bytes(data)


def _czi_segment(name, content):
    return struct.pack("<16sqq", name, len(content), len(content)) + content


def _czi_packed(pixels, compression):
    if compression == 6:  # the low bytes apart from the high ones
        return b"\3\1\1" + imagecodecs.zstd_encode(pixels.view("u1").reshape(-1, 2).T.tobytes())
    return imagecodecs.zstd_encode(pixels.tobytes()) if compression else pixels.tobytes()


def save_czi(path, blocks, xml="<ImageDocument/>", compression=0):
    """Each block is a 16-bit plane, its indices by axis, and the factor by which it was shrunk."""
    body, entries = b"", b""
    for pixels, place, factor in blocks:
        sizes = dict(zip("XY", pixels.shape[::-1], strict=True))
        axes = [(a, place.get(a, 0), factor * size, size) for a, size in sizes.items()]
        axes += [(axis, index, 1, 1) for axis, index in place.items() if axis not in "XY"]
        entry = struct.pack(
            "<2siqiiBB4si", b"DV", 1, 544 + len(body), 0, compression, 0, 0, b"", len(axes)
        )
        entry += b"".join(struct.pack("<4siifi", a.encode(), at, n, 0, m) for a, at, n, m in axes)
        data, entries = _czi_packed(pixels, compression), entries + entry
        start = struct.pack("<iiq", 0, 0, len(data)) + entry.ljust(240, b"\0")
        body += _czi_segment(b"ZISRAWSUBBLOCK", start + data)
    directory = _czi_segment(b"ZISRAWDIRECTORY", struct.pack("<i124x", len(blocks)) + entries)
    notes = _czi_segment(b"ZISRAWMETADATA", struct.pack("<ii248x", len(xml), 0) + xml.encode())
    places = 544 + len(body), 544 + len(body + directory)
    header = struct.pack("<ii8x32xiqqiq", 1, 0, 0, *places, 0, 0).ljust(512, b"\0")
    path.write_bytes(_czi_segment(b"ZISRAWFILE", header) + body + directory + notes)


def box(kind, *parts):
    return (8 + sum(map(len, parts))).to_bytes(4) + kind + b"".join(parts)


def save_heif(path, properties=(), blocks=(), av1=None):
    """That picture or the one of an AVIF file, `av1`; with `blocks` of metadata and their types."""
    brand, coding, image = b"heix", box(b"hvcC", HEVC_SETTINGS), (b"hvc1", HEVC)
    if av1:
        brand, coding = b"avif", box(b"av1C", av1.partition(b"av1C")[2][:4])
        image = b"av01", av1.partition(b"mdat")[2]
    items, zero = list(enumerate([image, *blocks], 1)), bytes(4)
    properties = [coding, box(b"ispe", struct.pack(">4xII", 96, 64)), *properties]
    marks = bytes([0x81, 2, *range(0x83, 0x81 + len(properties))])  # all are essential but the size
    start = box(b"ftyp", brand, zero, b"mif1", brand, b"miaf")
    places, at = b"", len(start) + 8
    for number, (_, content) in items:
        places, at = (
            places + struct.pack(">HHHII", number, 0, 1, at, len(content)),
            at + len(content),
        )
    entries = [box(b"infe", struct.pack(">B3xHH4sx", 2, n, 0, kind)) for n, (kind, _) in items]
    owners = box(b"ipma", struct.pack(">4xIHB", 1, 1, len(marks)), marks)
    meta = [
        box(b"hdlr", bytes(8), b"pict", bytes(13)),
        box(b"pitm", zero, b"\0\1"),
        box(b"iloc", zero, b"\x44\0", len(items).to_bytes(2), places),
        box(b"iinf", zero, len(items).to_bytes(2), *entries),
        box(b"iref", zero, *(box(b"cdsc", struct.pack(">3H", n, 1, 1)) for n, _ in items[1:])),
        box(b"iprp", box(b"ipco", *properties), owners),
    ]
    data = box(b"mdat", *(content for _, (_, content) in items))
    path.write_bytes(start + data + box(b"meta", zero, *meta))
    return path


def save_dv(path, pixels, axes, order):
    """16-bit `pixels` of two channels under a 60x/1.42 oil lens, taken 5 s apart."""
    header, sizes = bytearray(1024), dict(zip(axes, pixels.shape, strict=False))
    sections = np.zeros((*pixels.shape[:3], 40), f"{order}f4")
    places = dict(zip(axes, np.indices(pixels.shape[:3]), strict=True))
    sections[..., 9], sections[..., 18] = 5 * places["T"], 475 + 100 * places["C"]
    for at, form, *values in [
        (0, "4i", *pixels.shape[:2:-1], sections.size // 40, 6),
        (40, "3f", 0.1, 0.1, 0.2),
        (92, "ih", sections.nbytes, -16224),
        (128, "2h", 8, 32),
        (162, "h", 10612),
        (180, "2h", sizes["T"], ["CTZ", "TZC", "TCZ"].index(axes)),
        (196, "3h", 2, 525, 632),
    ]:
        struct.pack_into(order + form, header, at, *values)
    path.write_bytes(header + sections.tobytes() + pixels.astype(f"{order}u2").tobytes())
