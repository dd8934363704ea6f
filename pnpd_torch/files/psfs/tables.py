"""Tables of numbers in text, as people and spreadsheets save them."""

import csv
import re
import unicodedata
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from pnpd_torch.files.psfs.lists import as_psf, names_coordinates
from pnpd_torch.files.text import encoding_of

MOST_BYTES = 32 * 2**20
_MOST_TITLE_LINES = 50

_NUMBER = re.compile(r"[-+]?((\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?|nan|inf)", re.IGNORECASE)
_NUMBERS_ONLY = re.compile(r"[-+\d.,;|eE\s\"]*\d[-+\d.,;|eE\s\"]*")
# A spreadsheet's #DIV/0!, #N/A or ### is a bad cell, and must not take its row away as a comment.
_COMMENT = re.compile(r"^\s*(%|//).*|(^|\s)#(?![A-Z/0]+[!?]|N/?[AV]\b|#+[\s,;]+[-\d.]).*")
_LIKE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")

_Row = tuple[int, list[str]]  # a line's number and its cells


def _decode(data: bytes) -> str:
    # Digits are the same in all legacy code pages, so only a title can be spoilt.
    text = unicodedata.normalize("NFKC", data.decode(encoding_of(data), errors="replace"))
    if "\0" in text:
        raise ValueError("it is neither a picture nor text; save it as TIFF, NPY, MAT or CSV")
    return text.translate({0xFEFF: None, 0x200B: None, 0x1A: None, 0x2212: "-"})


def _delimiter(lines: list[str]) -> str | None:
    """What parts the cells of the lines that hold only numbers; None for spaces."""
    numeric = "\n".join(line.strip() for line in lines if _NUMBERS_ONLY.fullmatch(line))
    numeric = re.sub(r'"[^"\n]*"', "0", numeric or "\n".join(lines))
    for mark in ";|":
        if mark in numeric:
            return mark
    if "," in numeric and (re.search(r"\s,|,\s|,$", numeric) or not re.search("[ \t]", numeric)):
        return ","
    return "\t" if "\t" in numeric and not re.search(r"\d +[-+.\d]|\t\t", numeric) else None


def _split(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return [cell.strip('"') for cell in line.split()]
    cells = [
        c.strip() for c in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    ]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_data(cells: list[str]) -> bool:
    return any(cells) and all(_NUMBER.fullmatch(cell) for cell in cells if cell)


def _counts_up(cells: list[str]) -> bool:
    return any(cells == [str(n + first) for n in range(len(cells))] for first in (0, 1))


def _without_labels(rows: list[_Row]) -> list[_Row]:
    """Drop the titles above the table, and the numbered rows and columns of pandas and R."""
    width = len(rows[-1][1])
    while rows and not _is_data(cells := rows[0][1]):
        numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)
        if len(cells) == width and numbers > width / 2:
            break  # a row with a slip in it, which will be named
        rows = rows[1:]
        # Above the row labels pandas leaves an empty cell, and R's write.table none.
        is_from_r = len(cells) == width - 1 and all(cell[-1:].isdigit() for cell in cells)
        has_labels = is_from_r or (len(cells) == width and not cells[0])
        if has_labels and _counts_up([row[0] for _, row in rows]):
            return [(line, row[1:]) for line, row in rows]
    if len(rows) > 1 and not rows[0][1][0] and _counts_up([row[0] for _, row in rows[1:]]):
        return [(line, row[1:]) for line, row in rows[1:]]
    while rows and not any(row[0] for _, row in rows):
        rows = [(line, row[1:]) for line, row in rows]
    return rows


def _check_cells(rows: list[_Row]) -> None:
    first, width = rows[0][0], len(rows[0][1])
    for line, cells in rows:
        for column, cell in enumerate(cells, 1):
            if not _NUMBER.fullmatch(cell):
                found = f"{cell[:20]!r} is not a plain number" if cell else "the cell is empty"
                raise ValueError(
                    f"line {line}, column {column}: {found}; write digits, without units or "
                    "thousands separators"
                )
        if len(cells) != width:
            raise ValueError(
                f"line {line} has {len(cells)} numbers, but line {first} has {width}; give all "
                "rows one length, and start any other line with #"
            )


def _check_unambiguous(rows: list[_Row], delimiter: str | None) -> None:
    def cells() -> Iterator[tuple[int, str]]:
        return ((line, cell) for line, row in rows for cell in row)

    marked = {mark: next((each for each in cells() if mark in each[1]), None) for mark in ",."}
    for mark, found in marked.items():
        # Whoever parts cells by commas writes decimals with a point.
        may_group = mark == "," or delimiter != "," or marked[","]
        alike = (_LIKE_THOUSANDS.fullmatch(cell) for _, cell in cells() if mark in cell)
        others = (cell.strip("0") for _, cell in cells() if mark not in cell)
        if found and may_group and all(alike) and any(others):
            raise ValueError(
                f"line {found[0]}: the {mark!r} in {found[1]} may mark decimals or "
                "thousands; save the table without thousands separators, or with more decimals"
            )
    pairs = delimiter == "," and len(rows[0][1]) == 2 and not marked["."] and not marked[","]
    if pairs and all(row[0] == "0" for _, row in rows):
        raise ValueError(
            f"line {rows[0][0]}: {','.join(rows[0][1])} may be one number or two; "
            "write decimals with a point"
        )


def _check_unnumbered(rows: list[_Row]) -> None:
    """Refuse a first row or column that counts up, unless it is so short that it may by chance."""
    cells = [row for _, row in rows]
    for what, (first, *rest) in (
        (f"line {rows[0][0]} seems to number the columns", cells),
        ("column 1 seems to number the rows", [list(each) for each in zip(*cells, strict=True)]),
    ):
        whole = all(cell.isdigit() for other in rest for cell in other)
        stands_out = len(first) == 3 and (len(rest) == 3 or (len(rest) > 1 and not whole))
        if rest and _counts_up(first) and (len(first) > 3 or stands_out):
            raise ValueError(f"{what}; delete it or, if it is data, write its 1 as 1.0")


def _cells_of_header(line: str, delimiter: str | None) -> list[str]:
    return _split(re.sub(r"\s*[(\[].*?[)\]]", "", line.lstrip("#% ")), delimiter)  # no units


def _headers(lines: list[str], delimiter: str | None) -> list[list[str]]:
    """The words of the two lines above the numbers, the nearest first, comments included."""
    headers = (list(filter(None, _cells_of_header(line, delimiter))) for line in lines)
    return list(filter(None, headers))[:-3:-1]


def _rows(lines: list[str], delimiter: str | None) -> list[_Row]:
    return [(n, cells) for n, line in enumerate(lines, 1) if (cells := _split(line, delimiter))]


def _list_with_text(
    whole: list[str], lines: list[str]
) -> tuple[list[_Row], str | None, list[str]] | None:
    """The rows, the delimiter and the header of a list of pixels, less its columns of text."""
    for above, text in enumerate(whole[:_MOST_TITLE_LINES], 1):
        delimiter = next((mark for mark in ";|\t," if mark in text), None)
        if not names_coordinates(header := _cells_of_header(text, delimiter)):
            continue
        width, rows = len(header), [row for row in _rows(lines, delimiter) if row[0] > above]
        # Words in the last column may be missing, or hold the delimiter.
        if any(len(cells) > width and _NUMBER.fullmatch(cells[width - 1]) for _, cells in rows):
            return None
        rows = [(line, cells + [""] * width) for line, cells in rows]
        # A column with a number in it is kept, so that a slip there is named.
        kept = [n for n in range(width) if any(_NUMBER.fullmatch(cells[n]) for _, cells in rows)]
        if 2 < len(kept) < width and names_coordinates(header := [header[n] for n in kept]):
            return [(line, [cells[n] for n in kept]) for line, cells in rows], delimiter, header
    return None


def parse_table(data: bytes) -> NDArray[np.float64]:
    """The numbers as (rows, columns), or the grid that a list of pixels describes.

    What is ambiguous raises an error that names the line.
    """
    whole = _decode(data).splitlines()
    lines = [_COMMENT.sub("", line) for line in whole]
    delimiter = _delimiter(lines)
    rows, delimiter, header = _list_with_text(whole, lines) or (
        _rows(lines, delimiter),
        delimiter,
        [],
    )
    if not rows or not (rows := _without_labels(rows)):
        raise ValueError("it holds no row of plain numbers; save the PSF's values alone")
    _check_cells(rows)
    _check_unambiguous(rows, delimiter)
    table = np.array([np.array([c.replace(",", ".") for c in cells], float) for _, cells in rows])
    psf = as_psf(table, [header] if header else _headers(whole[: rows[0][0] - 1], delimiter))
    if psf is table:
        _check_unnumbered(rows)
    return psf
