"""The rows of a workbook's sheets.

calamine reads the values. It gives errors, uncomputed formulas and most of a merged range as empty, so in an xlsx
file those are looked up in the sheet's XML.
"""

import html
import itertools
import re
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from dp.errors import suggestion
from leadtime.disk import FileError, FileTooLarge
from leadtime.tables.cells import TypedCells
from leadtime.tables.rows import Row, key_of

MAX_CELLS = 30_000_000
_MAX_XML_BYTES, _SMALL_XML_BYTES = 1_000_000_000, 20_000_000
UNCOMPUTED = "#UNCOMPUTED FORMULA"
_CELL = rb'<(?:\w+:)?c\b(?=[^>]*\br="([A-Z]+)(\d+)")'
_FILLED = re.compile(_CELL + rb"[^>]*(?<!/)>\s*<(?!/)")
_ERROR = re.compile(_CELL + rb'[^>]*\bt="e"[^>]*>(?:(?!</(?:\w+:)?c>).)*?<(?:\w+:)?v>([^<]*)', re.DOTALL)
_FORMULA = re.compile(
    _CELL + rb'(?![^>]*\bt="str")[^>]*>\s*<(?:\w+:)?f\b(?:[^>]*/>|[^<]*</(?:\w+:)?f>)\s*(?!<(?:\w+:)?v>[^<])<'
)
_STAND_IN = re.compile(_CELL + rb"[^>]*>\s*<(?:\w+:)?f\b(?:[^>]*/>|[^<]*</(?:\w+:)?f>)\s*<(?:\w+:)?v>0<")
_WITH_A_RESULT = re.compile(rb"</(?:\w+:)?f>\s*<(?:\w+:)?v>(?!0?<)")
_MERGED = re.compile(rb'mergeCell ref="([A-Z]+)(\d+):([A-Z]+)(\d+)"')


def _column(letters: bytes) -> int:
    """The position of a column such as "AB", from 0."""
    return sum((letter - 64) * 26**place for place, letter in enumerate(letters[::-1])) - 1


@dataclass
class _Extras:
    """By row number: the text of cells that calamine leaves empty, and the merged ranges that start there."""

    texts: dict[int, dict[int, str]] = field(default_factory=lambda: defaultdict(dict))
    merged: dict[int, list[tuple[int, int, int]]] = field(default_factory=lambda: defaultdict(list))


@dataclass(frozen=True)
class Workbook:
    """The rows of each sheet, and the day from which its dates count."""

    sheets: dict[str, Callable[[], Iterator[Row]]]
    typed: dict[str, TypedCells]  # by sheet
    counts_from_1904: bool


def read_sheets(file: Path, sheet: str | None) -> Workbook:
    """The named sheet, or else all that are visible."""
    from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

    try:
        extras, from_1904 = _scan(file) if zipfile.is_zipfile(file) else ({}, False)
        with file.open("rb") as stream:
            workbook = CalamineWorkbook.from_filelike(stream)
        names = [meta.name for meta in workbook.sheets_metadata if sheet or meta.visible == SheetVisibleEnum.Visible]
        chosen = [name for name in names if sheet is None or key_of(name) == key_of(sheet)]
        if not chosen:
            raise FileError(f"{file}: no sheet {sheet!r}; {suggestion(sheet or '', names)}")
        typed = {name: TypedCells() for name in chosen}
        readers = {
            name: _reader(workbook.get_sheet_by_name(name), extras.get(name, _Extras()), typed[name]) for name in chosen
        }
    except (CalamineError, zipfile.BadZipFile, zlib.error) as error:
        raise FileError(f"{file}: not a readable workbook ({error})") from None
    return Workbook(readers, typed, from_1904)


def _reader(content: Any, extras: _Extras, typed: TypedCells) -> Callable[[], Iterator[Row]]:
    def read() -> Iterator[Row]:
        indent = [""] * content.start[1] if content.height else []
        rows = content.iter_rows() if content.height else ()
        last = content.end[0] + 1 if content.height else 0
        further: list[list[Any]] = [[]] * (max(extras.texts, default=0) - last)
        spreading: list[tuple[int, range, str]] = []
        for number, values in enumerate(itertools.chain(rows, further), start=1):
            cells = indent + list(map(typed.text_of, values))
            for column, text in extras.texts.get(number, {}).items():
                cells += [""] * (column + 1 - len(cells))
                cells[column] = text
            if number in extras.merged and sum(map(bool, cells)) > 1:  # else it is a title
                starting = (span for span in extras.merged[number] if span[1] < len(cells))
                spreading += [(until, range(first, stop), cells[first]) for until, first, stop in starting]
            if spreading:
                spreading = [span for span in spreading if span[0] >= number]
                for _, columns, text in spreading:
                    cells[columns.start : columns.stop] = [text] * len(cells[columns.start : columns.stop])
            if any(map(str.strip, cells)):
                yield number, cells

    return read


def _attributes(xml: bytes, tag: str) -> list[dict[str, str]]:
    elements = re.findall(rf"<(?:\w+:)?{tag}\b([^>]*)>", xml.decode("utf-8", "replace"))
    return [{key: html.unescape(value) for key, value in re.findall(r'(\w+)="([^"]*)"', text)} for text in elements]


def _scan(file: Path) -> tuple[dict[str, _Extras], bool]:
    """Also refuses what is too large: a sheet is held as a dense block, up to its last filled cell."""
    too_large = FileTooLarge(f"{file}: past the limit of {MAX_CELLS:,} cells; save the table as CSV")
    with zipfile.ZipFile(file) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > _MAX_XML_BYTES:
            raise too_large
        if not {"xl/workbook.xml", "xl/_rels/workbook.xml.rels"} <= set(archive.namelist()):
            return {}, False
        book, links = archive.read("xl/workbook.xml"), archive.read("xl/_rels/workbook.xml.rels")
        parts = {
            link.get("Id"): "xl/" + link.get("Target", "").removeprefix("/xl/")
            for link in _attributes(links, "Relationship")
        }
        # XlsxWriter cannot compute formulas. It stores 0, and asks Excel to compute them on opening.
        is_computed = not any(each.get("fullCalcOnLoad") in ("1", "true") for each in _attributes(book, "calcPr"))
        found, cells = {}, 0
        for sheet in _attributes(book, "sheet"):
            if (part := parts.get(sheet.get("id"))) in archive.namelist():
                xml = archive.read(part or "")
                if (cells := cells + _extent(xml)) > MAX_CELLS:
                    raise too_large
                found[sheet.get("name", "")] = _extras(xml, is_computed)
    return found, any(settings.get("date1904") in ("1", "true") for settings in _attributes(book, "workbookPr"))


def _extent(xml: bytes) -> int:
    stated = re.search(rb'dimension ref="\w+:([A-Z]+)(\d+)"', xml[:2000])
    if stated and len(xml) > _SMALL_XML_BYTES and (cells := int(stated[2]) * (_column(stated[1]) + 1)) <= MAX_CELLS:
        return cells
    rows, letters = 0, set()
    for cell in _FILLED.finditer(xml):
        rows = max(rows, int(cell[2]))
        letters.add(cell[1])
    return rows * (max(map(_column, letters), default=0) + 1)


def _extras(xml: bytes, is_computed: bool) -> _Extras:
    extras = _Extras()
    if re.search(rb"[<:]f[ >/]", xml):
        is_computed = is_computed or bool(_WITH_A_RESULT.search(xml))  # its writer was given the results
        for letters, row in _FORMULA.findall(xml) + ([] if is_computed else _STAND_IN.findall(xml)):
            extras.texts[int(row)][_column(letters)] = UNCOMPUTED
    if b't="e"' in xml:
        for letters, row, text in _ERROR.findall(xml):
            extras.texts[int(row)][_column(letters)] = text.decode("utf-8", "replace") or "#ERROR"
    for left, top, right, bottom in _MERGED.findall(xml):
        extras.merged[int(top)].append((int(bottom), _column(left), _column(right) + 1))
    return extras
