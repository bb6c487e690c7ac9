"""The one table reader: CSV, TSV or a workbook, as people save them."""

import csv
import itertools
import re
import unicodedata
import zipfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import Any

from leadtime.files.naming import FileError, FileTooLarge, PathLike
from leadtime.files.text import Encoding, checked_file, detect_encoding
from leadtime.scenario.fields import suggestion

MAX_BYTES = 2_000_000_000
MAX_ROWS = 10_000_000
MAX_WORKBOOK_CELLS = 30_000_000
_HEADER_ROWS = 60
_END = "\x1eend of file\x1e"
_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")

Row = tuple[int, list[str]]  # its line number, and its cells


def key_of(text: str) -> str:
    """A name as it is compared: any letter case and spacing, and without a spreadsheet's text mark."""
    text = unicodedata.normalize("NFKC", text).replace("\ufeff", "").replace("\u200b", "")
    return " ".join(text.replace("_", " ").split()).casefold().lstrip("'")


@dataclass(frozen=True)
class Table:
    path: PathLike
    every_row: Callable[[], Iterator[Row]]  # the rows that are not empty, titles included
    header_line: int
    header: list[str]
    separator: str | None  # None in a workbook
    notes: list[str] = field(default_factory=list)

    @cached_property
    def keys(self) -> list[str]:
        return [key_of(name) for name in self.header]

    def error(self, cause: str, line: int | None = None, column: int | None = None) -> FileError:
        place = [f"{'line' if self.separator else 'row'} {line}"] if line else []
        place += [] if column is None else [f"column {self.header[column].strip()!r}"]
        return FileError(f"{self.path}: {', '.join(place)}{': ' * bool(place)}{cause}")

    def find(self, *names: str) -> int | None:
        """The position of the first of these names that heads a column."""
        for key in map(key_of, names):
            if self.keys.count(key) > 1:
                raise self.error("appears twice", self.header_line, self.keys.index(key))
            if key in self.keys:
                return self.keys.index(key)
        return None

    def column(self, name: str, *other_names: str) -> int:
        position = self.find(name, *other_names)
        if position is None:
            known = [title.strip() for title in self.header if title.strip()]
            raise self.error("; ".join([f"no column {name!r}", suggestion(name, known), *self.notes]))
        return position

    def rows(self) -> Iterator[Row]:
        """The rows under the header, padded to its length. Repeats of the header are left out."""
        width, first = len(self.header), self.header[0]
        for line, cells in self.every_row():
            if line > self.header_line and not (cells[0] == first and cells == self.header):
                yield line, cells if len(cells) >= width else cells + [""] * (width - len(cells))

    def overflows(self, cells: list[str]) -> bool:
        """Whether a row runs past the header, as after a separator that was not quoted."""
        return self.separator is not None and len(cells) > self._width and any(map(str.strip, cells[self._width :]))

    @cached_property
    def _width(self) -> int:
        return max(position for position, key in enumerate(self.keys, start=1) if key or position == 1)

    def records(self, limit: int) -> list[Row]:
        """All rows of a small table, trimmed, without a totals row and the notes under it. There is at least one."""
        rows = [(line, [cell.strip() for cell in cells]) for line, cells in itertools.islice(self.rows(), limit + 1)]
        if len(rows) > limit:
            raise FileTooLarge(f"{self.path}: past the limit of {limit:,} rows")
        while rows and sum(map(bool, self.keys)) > 1 and is_footnote(rows[-1][1]):
            rows.pop()
        for line, cells in rows:
            if self.overflows(cells):
                raise self.error(f"more cells than the header has; is a {self.separator!r} not in quotes?", line)
        rows = [(line, cells) for line, cells in rows if not cells[0].startswith("#") or sum(map(bool, cells)) > 1]
        if not rows:
            raise self.error("there are no rows under the header")
        return rows


def is_footnote(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell.strip()]
    is_total = key_of(filled[0]).rstrip(":") in ("total", "totals", "sum", "grand total")
    return is_total or (len(filled) == 1 and bool(re.search(r"[^\W\d]{2}.*\s", filled[0])))


def open_table(path: PathLike, names: Sequence[str], encoding: str | None = None, values: Sequence[str] = ()) -> Table:
    """Finds the separator, sheet and header row under which most of ``names`` head columns.

    ``orders.xlsx#March`` names a sheet. ``values`` are other words to expect, which help to tell the code page.
    """
    file_name, sheet = str(path), None
    if "#" in file_name and not Path(file_name).exists():
        file_name, sheet = file_name.rsplit("#", 1)
    file, wanted, notes = checked_file(file_name, MAX_BYTES), set(map(key_of, names)), list[str]()
    with file.open("rb") as stream:
        is_workbook = stream.read(4) in _WORKBOOK_MARKS
    if is_workbook:
        readers = _sheets(file, sheet)
    else:
        found_encoding = detect_encoding(file, encoding, [*names, *values])
        notes += filter(None, [found_encoding.note])
        readers = {mark: _text_reader(file, found_encoding, mark) for mark in ",;\t|"}
    found, failure = [], None
    for source, reader in readers.items():
        top: list[Row] = []
        try:
            top.extend(itertools.islice(reader(), _HEADER_ROWS))
        except FileError as error:  # perhaps only under the wrong separator
            failure = error
        if top:
            line, cells = max(top, key=lambda row: _header_score(row[1], wanted))
            found.append((_header_score(cells, wanted)[0], sum(map(bool, cells)), source, line, cells))
    if not found:
        raise failure or FileError(f"{path}: the file is empty")
    matches, _, source, line, header = max(found, key=lambda candidate: candidate[:2])
    if failure and not matches:
        raise failure
    rivals = [candidate[2] for candidate in found if candidate[0] == matches]
    if is_workbook and matches and len(rivals) > 1:
        raise FileError(f"{path}: the sheets {', '.join(rivals)} all fit; name one, as in {file.name}#{source}")
    return Table(path, readers[source], line, header, None if is_workbook else source, notes)


def _header_score(cells: list[str], wanted: set[str]) -> tuple[int, int]:
    """Wanted names first; then the most words, which a title has fewer of, and a row of numbers none."""
    keys = [key_of(cell) for cell in cells[:2000]]
    return len(wanted.intersection(keys)), sum(bool(re.match(r"[^\W\d]", key)) for key in keys)


def _text_reader(file: Path, encoding: Encoding, separator: str) -> Callable[[], Iterator[Row]]:
    def read() -> Iterator[Row]:
        with file.open(encoding=encoding.name, errors=encoding.errors) as stream:
            # An unclosed quote would swallow the rest in silence; it swallows this marker too.
            reader = csv.reader(itertools.chain(stream, [_END]), delimiter=separator, skipinitialspace=True)
            line = 1
            try:
                for cells in reader:
                    if reader.line_num > line and _runs_away(cells, separator):
                        raise FileError(f"{file}: line {line}: a quote is opened and not closed")
                    if (
                        cells
                        and cells[0] != _END
                        and (cells[0].strip(" \t\xa0\x1a\0") or any(map(str.strip, cells[1:])))
                    ):
                        yield line, cells
                    line = reader.line_num + 1
                    if line > MAX_ROWS:
                        raise FileTooLarge(f"{file}: past the limit of {MAX_ROWS:,} lines")
            except csv.Error as error:
                raise FileError(f"{file}: line {line}: {error}; is a quote not closed?") from None
            except UnicodeError:
                raise FileError(f"{file}: not valid {encoding.name} near line {line}; see --encoding") from None

    return read


def _runs_away(cells: list[str], separator: str) -> bool:
    """Whether a cell of several lines holds whole rows rather than a long note."""
    inner_lines = (text for cell in cells for text in cell.split("\n")[1:-1])
    return cells[-1].endswith(_END) or any(text.count(separator) >= max(2, len(cells) - 1) for text in inner_lines)


def _sheets(file: Path, sheet: str | None) -> dict[str, Callable[[], Iterator[Row]]]:
    from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

    try:
        _check_workbook_size(file)
        with file.open("rb") as stream:
            workbook = CalamineWorkbook.from_filelike(stream)
        names = [meta.name for meta in workbook.sheets_metadata if sheet or meta.visible == SheetVisibleEnum.Visible]
        chosen = [name for name in names if sheet is None or key_of(name) == key_of(sheet)]
        if not chosen:
            raise FileError(f"{file}: no sheet {sheet!r}; {suggestion(sheet or '', names)}")
        sheets = {name: workbook.get_sheet_by_name(name) for name in chosen}
    except (CalamineError, zipfile.BadZipFile) as error:
        raise FileError(f"{file}: not a readable workbook ({error})") from None

    def reader(content: Any) -> Callable[[], Iterator[Row]]:
        def read() -> Iterator[Row]:
            for number, values in enumerate(content.iter_rows() if content.height else (), start=1):
                cells = [_AS_TEXT.get(type(value), str)(value) for value in values]
                if cells[0].strip() or any(map(str.strip, cells)):
                    yield number, cells

        return read

    return {name: reader(content) for name, content in sheets.items()}


def _number_text(value: float) -> str:
    if value.is_integer():
        return str(int(value))
    text = repr(value)
    return text + "0" if text[-4:-3] == "." and "e" not in text else text  # 1.234 could be read as thousands


_AS_TEXT: dict[type, Callable[[Any], str]] = {float: _number_text, datetime: datetime.isoformat}


def _check_workbook_size(file: Path) -> None:
    """A sheet is held as a dense block, so its stated extent tells the memory."""
    if not zipfile.is_zipfile(file):
        return
    with zipfile.ZipFile(file) as archive:
        cells = 0
        for entry in archive.infolist():
            with archive.open(entry) as part:
                extent = re.search(rb'<dimension ref="\w+:([A-Z]+)(\d+)"', part.read(2000))
            if extent:
                cells += int(extent[2]) * sum((letter - 64) * 26**place for place, letter in enumerate(extent[1][::-1]))
        if cells > MAX_WORKBOOK_CELLS or sum(entry.file_size for entry in archive.infolist()) > MAX_BYTES:
            raise FileTooLarge(f"{file}: past the limit of {MAX_WORKBOOK_CELLS:,} cells; save the table as CSV")
