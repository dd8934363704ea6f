"""Records of processing in XMP's `xmpMM:History`, where photo editors keep theirs.

An event is inserted among the packet's bytes, so that all else in it stays as it was.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from html import escape
from xml.parsers import expat

from pnpd_torch.files.formats.captions import EMPTY_XMP
from pnpd_torch.files.formats.records import is_record
from pnpd_torch.files.picture import Picture

_RDF = "http://www.w3.org/1999/02/22-rdf-syntax-ns#"
_MEDIA = "http://ns.adobe.com/xap/1.0/mm/"
_EVENT = "http://ns.adobe.com/xap/1.0/sType/ResourceEvent#"
_ROOT, _HISTORY, _AGENT, _PARAMETERS = (
    f"{_RDF} RDF",
    f"{_MEDIA} History",
    f"{_EVENT} softwareAgent",
    f"{_EVENT} parameters",
)
_ITEM = (
    f'<rdf:li xmlns:rdf="{_RDF}" xmlns:stEvt="{_EVENT}" rdf:parseType="Resource">'
    "<stEvt:action>edited</stEvt:action><stEvt:softwareAgent>{}</stEvt:softwareAgent>"
    "<stEvt:parameters>{}</stEvt:parameters></rdf:li>"
)
_DESCRIPTION = (
    f'<rdf:Description xmlns:rdf="{_RDF}" xmlns:xmpMM="{_MEDIA}" rdf:about="">'
    "<xmpMM:History><rdf:Seq>{}</rdf:Seq></xmpMM:History></rdf:Description>"
)


class _Packet:
    """Its events, and the place for more. That is None if it is damaged, or is not in UTF-8."""

    def __init__(self, xmp: bytes) -> None:
        self.events: list[dict[str, str]] = []
        self.place: int | None = None
        self.has_history = False
        self._xmp, self._open = xmp, list[tuple[str, int]]()
        self._name = b""  # of the element at `place`, if it is empty
        self._parser = expat.ParserCreate("UTF-8", " ")
        self._parser.StartElementHandler, self._parser.EndElementHandler = self._start, self._end
        self._parser.CharacterDataHandler = self._text
        try:
            self._parser.Parse(xmp.rstrip(b"\0"), True)
        except expat.ExpatError:
            self.place = None

    def _depth(self) -> int:
        """Of the open element: 1 for the history, 2 for its list, 3 for an event; 0 outside it."""
        names = [name for name, _ in self._open[:5]]
        is_own = _ROOT in names and names[names.index(_ROOT) + 2 :][:1] == [_HISTORY]
        return len(self._open) - names.index(_HISTORY) if is_own else 0

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        self._open.append((name, self._parser.CurrentByteIndex))
        if self._depth() == 3:
            self.events.append({})
        if self._depth() >= 3:
            self.events[-1] |= attributes

    def _text(self, text: str) -> None:
        if self._depth() > 3:
            name = self._open[-1][0]
            self.events[-1][name] = self.events[-1].get(name, "") + text

    def _end(self, name: str) -> None:
        is_list, here = self._depth() == 2, self._parser.CurrentByteIndex
        start = self._open.pop()[1]
        if is_list or (name == _ROOT and not self.has_history):
            self.has_history = is_list
            # An empty element has no end tag, so its events go where the slash is.
            is_empty = self._xmp.find(b"/>", start, here) == self._xmp.find(b">", start) - 1
            self.place = here - 2 * is_empty if b"\0" not in self._xmp[:here] else None
            self._name = self._xmp[start + 1 : here - 2].split()[0] if is_empty else b""

    def records(self) -> list[str]:
        lines = (f"{each.get(_AGENT)}: {each.get(_PARAMETERS)}" for each in self.events)
        return list(filter(is_record, lines))

    def with_events(self, records: Sequence[str]) -> bytes:
        items = "".join(_ITEM.format(*escape(r, quote=False).partition(": ")[::2]) for r in records)
        added = (items if self.has_history else _DESCRIPTION.format(items)).encode()
        if self._name:
            added = b">" + added + b"</" + self._name
        return self._xmp[: self.place] + added + self._xmp[self.place :][bool(self._name) :]


def has_room(xmp: bytes | None) -> bool:
    return _Packet(xmp or EMPTY_XMP).place is not None


def has_records(xmp: bytes, records: Sequence[str]) -> bool:
    return not _without(records, _Packet(xmp).records())


def with_records(xmp: bytes | None, records: Sequence[str]) -> bytes | None:
    """With those that it lacks. A packet that has no room stays as it is."""
    packet = _Packet(xmp or EMPTY_XMP)
    lacking = _without(records, packet.records())
    return packet.with_events(lacking) if lacking and packet.place is not None else xmp


def _without(records: Sequence[str], others: Sequence[str]) -> list[str]:
    """One command may have been run twice, so each of `others` takes one record away."""
    left, result = Counter(others), []
    for record in records:
        left[record] -= 1
        if left[record] < 0:
            result.append(record)
    return result


def with_history(picture: Picture) -> Picture:
    """With the records in its XMP among the earlier ones, and without XMP that has nothing else."""
    if not picture.xmp or not (found := _Packet(picture.xmp).records()):
        return picture
    return replace(
        picture,
        earlier_records=(*_without(found, picture.earlier_records), *picture.earlier_records),
        xmp=None if picture.xmp == with_records(None, found) else picture.xmp,
    )
