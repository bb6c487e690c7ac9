"""The one table reader: CSV, TSV or a workbook, as people save them."""

import difflib
import itertools
import os
import re
import warnings
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from dp.errors import suggestion
from leadtime.disk.naming import FileError, FileTooLarge, PathLike
from leadtime.disk.text import checked_file, detect_encoding
from leadtime.tables.cells import Row as Row
from leadtime.tables.cells import key_of as key_of
from leadtime.tables.delimited import text_reader
from leadtime.tables.summaries import is_summary_word, summary_kind
from leadtime.tables.workbook import read_sheets

MAX_BYTES = 2_000_000_000
_HEADER_ROWS = 60
_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


@dataclass(frozen=True)
class Table:
    path: PathLike
    every_row: Callable[[], Iterator[Row]]  # the rows that are not empty, titles included
    header_line: int
    header: list[str]
    separator: str | None  # None in a workbook
    notes: list[str] = field(default_factory=list)  # on what was guessed or left out
    counts_from_1904: bool = False  # the workbook's day numbers
    used: set[int] = field(default_factory=set)  # the columns that were asked for
    asked: list[str] = field(default_factory=list)  # and all names that were

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def place(self, line: int) -> str:
        return f"{'line' if self.separator else 'row'} {line}"

    @cached_property
    def keys(self) -> list[str]:
        return [key_of(name) for name in self.header]

    def error(self, cause: str, line: int | None = None, column: int | None = None) -> FileError:
        place = [self.place(line)] if line else []
        place += [] if column is None else [f"column {self.header[column].strip()!r}"]
        where = f"{self.path}: {', '.join(place)}" if place else self.path
        return FileError(f"{where}: {cause}")

    def find(self, *names: str) -> int | None:
        """The position of the first of these names that heads a column."""
        self.asked.extend(names[:1])
        for key in map(key_of, names):
            if self.keys.count(key) > 1:
                raise self.error("appears twice", self.header_line, self.keys.index(key))
            if key in self.keys:
                self.used.add(self.keys.index(key))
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
            if line < self.header_line and not cells[0].startswith("sep="):
                self.note(f"{self.place(line)} is above the header, and was taken for a title")
            elif line > self.header_line and cells[0] == first and cells == self.header:
                self.note("repeats of the header were left out")
            elif line > self.header_line:
                yield line, cells if len(cells) >= width else cells + [""] * (width - len(cells))

    def overflows(self, cells: list[str]) -> bool:
        """Whether a row runs past the header, as after a separator that was not quoted."""
        return self.separator is not None and any(map(str.strip, cells[len(self.header) :]))

    def records(self, limit: int, labels: Collection[int] = ()) -> list[Row]:
        """All rows of a small table, trimmed, without its comments and what sums it up. There is at least one.

        A row that has only one of the ``labels`` is a row like any other.
        """
        rows = [(line, [cell.strip() for cell in cells]) for line, cells in itertools.islice(self.rows(), limit + 1)]
        if len(rows) > limit:
            raise FileTooLarge(f"{self.path}: past the limit of {limit:,} rows")
        while rows and (what := self._closing_remark(rows, labels)):
            self.note(f"{self.place(rows[-1][0])} was left out as {what}: {next(filter(None, rows.pop()[1]))[:40]!r}")
        kept = []
        for line, cells in rows:
            if cells[0].startswith(("# ", "##")) and 0 not in labels and not any(cells[1:]):
                self.note(f"{self.place(line)} was left out as a comment")
                continue
            if self.overflows(cells):
                raise self.error(f"more cells than the header has; is a {self.separator!r} not in quotes?", line)
            kept.append((line, cells))
        if not kept:
            raise self.error("there are no rows under the header")
        return kept

    def _closing_remark(self, rows: list[Row], labels: Collection[int]) -> str:
        """What the last row is, unless it is data."""
        cells, width = rows[-1][1], len(self.header)
        words = [at for at, cell in enumerate(cells) if re.search(r"[^\W\d]", cell) and cell[0] not in "#0123456789"]
        if not words or len(rows) < 2:
            return ""
        if sum(map(bool, cells)) == 1:
            stands_out = sum(map(bool, self.keys)) > 1 or " " in cells[words[0]]
            return "a note" if stands_out and words[0] not in labels else ""
        # Text where the other rows have numbers, such as a period, shows that a row is no data.
        is_out_of_place = words[0] < width and all(re.match(r"[-\d.,]|$", row[words[0]]) for _, row in rows[:-1][:50])
        is_named = is_summary_word(cells[words[0]])
        if is_named and is_out_of_place:
            return "a summary"
        if len(words) > 1 and not is_named:
            return ""
        above = [row for _, row in rows[:-1] if not is_summary_word(row[min(words[0], width - 1)])]
        if is_out_of_place and words[0] not in labels:
            above = [row for row in above if row[words[0]][:1].isdigit()] or above
        kind, evidence = summary_kind(cells[:width], above)
        if kind and (is_named or is_out_of_place or (evidence > 1 and len(above) > 2)):
            return f"the {kind} of the rows above"
        if kind or is_named:
            self.note(f"{self.place(rows[-1][0])} looks like a summary, but was used as data")
        return ""

    def unused_columns(self) -> list[int]:
        return [at for at, key in enumerate(self.keys) if key and at not in self.used]

    def account(self, rows: list[Row]) -> None:
        """Once a reader has taken what it needs: warns of the rest. A near miss of a wanted column is an error."""
        missing = [key_of(name) for name in self.asked if key_of(name) not in self.keys]
        for at in self.unused_columns():
            if near := difflib.get_close_matches(self.keys[at], missing, n=1, cutoff=0.8):
                raise self.error(f"unknown column; did you mean {near[0]!r}?", column=at)
        if unused := [repr(self.header[at].strip()) for at in self.unused_columns()]:
            self.note(f"these columns were not used: {', '.join(unused)}")
        headless = [at for at, key in enumerate(self.keys) if not key]
        if any(cells[at] for _, cells in rows for at in headless) or any(any(c[len(self.keys) :]) for _, c in rows):
            self.note("cells under no heading were not used")
        self.warn()

    def warn(self) -> None:
        while self.notes:
            warnings.warn(f"{self.path}: {self.notes.pop(0)}", stacklevel=3)


def open_table(path: PathLike, names: Sequence[str], encoding: str | None = None, values: Sequence[str] = ()) -> Table:
    """Finds the separator, sheet and header row under which most of ``names`` head columns.

    ``orders.xlsx#March`` names a sheet. ``values`` are other words to expect, which help to tell the code page.
    """
    file_name, sheet = str(path), None
    if "#" in file_name and not os.path.exists(file_name):
        file_name, sheet = file_name.rsplit("#", 1)
    file, wanted, notes = checked_file(file_name, MAX_BYTES), set(map(key_of, names)), list[str]()
    with file.open("rb") as stream:
        is_workbook = stream.read(4) in _WORKBOOK_MARKS
    if is_workbook:
        workbook = read_sheets(file, sheet)
        readers = workbook.sheets
    else:
        found_encoding = detect_encoding(file, encoding, [*names, *values])
        notes += filter(None, [found_encoding.note])
        readers = {mark: text_reader(file, found_encoding, mark, []) for mark in ",;\t|"}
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
    if is_workbook:
        if len(found) > 1:
            notes.append(f"only the sheet {source!r} was read")
        return Table(path, readers[source], line, header, None, notes, workbook.counts_from_1904)
    return Table(path, text_reader(file, found_encoding, source, notes), line, header, source, notes)


def _header_score(cells: list[str], wanted: set[str]) -> tuple[int, int]:
    """Wanted names first; then the most words, which a title has fewer of, and a row of numbers none."""
    keys = [key_of(cell) for cell in cells[:2000]]
    return len(wanted.intersection(keys)), sum(bool(re.match(r"[^\W\d]", key)) for key in keys)
