"""Rights and captions: IPTC, the Photoshop resources around it, and the same fields in XMP."""

import re
from collections.abc import Iterator
from html import escape

from pnpd_torch.files.picture import Picture

_IPTC_RESOURCE = b"8BIM\x04\x04"
_RDF_END = b"</rdf:RDF>"
EMPTY_XMP = (
    b'<x:xmpmeta xmlns:x="adobe:ns:meta/">'
    b'<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#"></rdf:RDF></x:xmpmeta>'
)
_DESCRIPTION = (
    '<rdf:Description rdf:about="" xmlns:dc="http://purl.org/dc/elements/1.1/" '
    'xmlns:photoshop="http://ns.adobe.com/photoshop/1.0/">{}</rdf:Description>'
)
# The fields of IPTC's second record: their name in XMP, and the kind of list that holds them.
_FIELDS = {
    5: ("dc:title", "Alt"),
    25: ("dc:subject", "Bag"),
    40: ("photoshop:Instructions", None),
    80: ("dc:creator", "Seq"),
    85: ("photoshop:AuthorsPosition", None),
    90: ("photoshop:City", None),
    95: ("photoshop:State", None),
    101: ("photoshop:Country", None),
    105: ("photoshop:Headline", None),
    110: ("photoshop:Credit", None),
    115: ("photoshop:Source", None),
    116: ("dc:rights", "Alt"),
    120: ("dc:description", "Alt"),
    122: ("photoshop:CaptionWriter", None),
}


def iptc_in(resources: bytes) -> bytes | None:
    start = 0
    while start + 12 <= len(resources):
        sized = start + 6 + (resources[start + 6] + 2) // 2 * 2  # past a name of even length
        size = int.from_bytes(resources[sized : sized + 4])
        if resources.startswith(_IPTC_RESOURCE, start):
            return resources[sized + 4 : sized + 4 + size] or None
        start = sized + 4 + size + size % 2
    return None


def bare(iptc: bytes) -> bytes | None:
    """Some writers leave Photoshop's resources around it."""
    return iptc_in(iptc) if iptc.startswith(b"8BIM") else iptc or None


def as_resources(iptc: bytes) -> bytes:
    return _IPTC_RESOURCE + bytes(2) + len(iptc).to_bytes(4) + iptc + bytes(len(iptc) % 2)


def _fields(iptc: bytes) -> Iterator[tuple[int, str]]:
    start = 0
    while iptc[start : start + 1] == b"\x1c" and start + 5 <= len(iptc):
        end = start + 5 + int.from_bytes(iptc[start + 3 : start + 5])
        if iptc[start + 1] == 2 and iptc[start + 2] != 0:  # 0 is the record's version
            try:
                text = iptc[start + 5 : end].decode()
            except UnicodeDecodeError:
                text = iptc[start + 5 : end].decode("cp1252", "replace")
            yield iptc[start + 2], re.sub(r"[\0-\x08\x0b\x0c\x0e-\x1f]", "", text)
        start = end


def joined(xmp: bytes, extension: bytes) -> bytes:
    """One packet of the two into which JPEG splits a long one."""
    inner = re.search(rb"<rdf:RDF[^>]*>(.*)</rdf:RDF>", extension, re.DOTALL)
    xmp = re.sub(rb"""\sxmpNote:HasExtendedXMP=["']\w*["']""", b"", xmp)
    return xmp.replace(_RDF_END, inner[1] + _RDF_END, 1) if inner else xmp


def pointer_to(digest: bytes) -> bytes:
    """The short packet that names such an extension."""
    note = b'<rdf:Description rdf:about="" xmlns:xmpNote="http://ns.adobe.com/xmp/note/" '
    return EMPTY_XMP.replace(_RDF_END, note + b'xmpNote:HasExtendedXMP="%s"/>' % digest + _RDF_END)


def all_in_xmp(picture: Picture) -> tuple[bytes | None, list[str]]:
    """For a format without IPTC: XMP that also has its fields, and the name of what is left."""
    xmp, fields, added = picture.xmp or EMPTY_XMP, list(_fields(picture.iptc or b"")), ""
    for number, (name, container) in _FIELDS.items():
        texts = [escape(text) for field, text in fields if field == number]
        if texts and name.encode() not in xmp:
            language = ' xml:lang="x-default"' * (container == "Alt")
            items = "".join(f"<rdf:li{language}>{text}</rdf:li>" for text in texts)
            content = f"<rdf:{container}>{items}</rdf:{container}>" if container else texts[0]
            added += f"<{name}>{content}</{name}>"
    is_whole = all(field in _FIELDS for field, _ in fields) and (_RDF_END in xmp or not added)
    xmp = xmp.replace(_RDF_END, _DESCRIPTION.format(added).encode() + _RDF_END, 1)
    return xmp if added else picture.xmp, [] if is_whole else ["IPTC fields that XMP does not get"]
