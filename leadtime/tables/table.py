"""A table with its header, whatever file it came from."""

import difflib
import itertools
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from dp.errors import suggestion
from leadtime.disk import FileError, FileTooLarge, PathLike
from leadtime.tables.cells import TypedCells
from leadtime.tables.delimited import TextFile
from leadtime.tables.rows import HeaderSpotter, is_summary_word, last_sums_up, words_in
from leadtime.tables.rows import Row as Row
from leadtime.tables.rows import key_of as key_of

IsRecord = Callable[[list[str]], bool]


@dataclass(frozen=True)
class Table:
    """A header, and the rows under it. It notes what had to be guessed, and which columns were used."""

    path: PathLike
    every_row: Callable[[], Iterator[Row]]  # the rows that are not empty, titles included
    header_line: int
    header: list[str]
    notes: list[str] = field(default_factory=list)  # on what was guessed or left out
    text: TextFile | None = None  # set for CSV and TSV
    batches: Callable[[], Iterator[list[Any]]] | None = None  # of Parquet and frames: Arrow's arrays of text
    typed: TypedCells | None = None  # set unless it is a text file. It fills up as the rows are read
    stated_rows: int = 0  # where the file says how many it has
    counts_from_1904: bool = False  # the workbook's day numbers
    decimal: str | None = None  # the decimal mark, if the user has named it
    has_options: bool = True  # whether the user can pass --decimal and --encoding for it
    used: set[int] = field(default_factory=set)  # the columns that were asked for
    asked: list[str] = field(default_factory=list)  # and all names that were
    doubts: list[str] = field(default_factory=list)  # warnings: a guess that may change the demand

    @property
    def separator(self) -> str | None:
        return None if self.text is None else self.text.separator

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

    @cached_property
    def header_spotter(self) -> HeaderSpotter:
        return HeaderSpotter(self.header)

    def first_line(self) -> int | None:
        """The line of the first row under the header, if there is one. It notes the titles on the way."""
        for line, cells in self.every_row():
            if line > self.header_line:
                return line
            if line < self.header_line and not cells[0].startswith("sep="):
                self.note(f"{self.place(line)} is above the header, and was taken for a title")
        return None

    def require_at_most(self, rows: int) -> None:
        """Refuses a larger table before it is read, where that can be told."""
        if self.text is not None:
            self.text.require_at_most(rows, self.header_line + 1)
        if self.stated_rows > rows:
            raise FileTooLarge(f"{self.path}: past the limit of {rows:,} rows")

    def rows(self, first_line: int | None = None, needs_all_columns: bool = True) -> Iterator[Row]:
        """The rows under the header, or from a line on, padded to the header's length.

        A second header is left out, and the cells under it are put in the order of the first. It must have the same
        columns; or without ``needs_all_columns``, those that were asked for.
        """
        first_line = first_line or self.first_line()
        if first_line is None:
            return
        rows = self.every_row() if self.text is None else self.text.rows(first_line)
        width, is_header = len(self.header), self.header_spotter.is_header
        sources: list[int] | None = None  # for each column, where it stands under the latest header
        latest_width = width
        for line, cells in rows:
            if line < first_line:
                continue
            if is_header(cells):
                sources, latest_width = self._places_under(line, cells, needs_all_columns), len(cells)
            elif sources is not None:
                moved = [cells[at] if 0 <= at < len(cells) else "" for at in sources]
                yield line, moved + cells[latest_width:]
            else:
                yield line, cells if len(cells) >= width else cells + [""] * (width - len(cells))

    def _places_under(self, line: int, header: list[str], needs_all_columns: bool) -> list[int] | None:
        """Where each column stands under a second header, or -1; None if nothing has moved."""
        keys = [key_of(name) for name in header]
        if keys == self.keys:
            self.note("repeats of the header were left out")
            return None
        needed = {*keys, *self.keys} - {""} if needs_all_columns else {self.keys[at] for at in self.used}
        for key in sorted(needed):
            if (keys.count(key), self.keys.count(key)) != (1, 1):
                raise self.error(f"a second header starts here, and the two do not each have one column {key!r}", line)
        self.note(f"{self.place(line)} is a second header, and the rows below it were read by its columns")
        return [keys.index(key) if key and key in keys else -1 for key in self.keys]

    def overflows(self, cells: list[str]) -> bool:
        """Whether a row runs past the header, as after a separator that was not quoted."""
        return self.separator is not None and any(map(str.strip, cells[len(self.header) :]))

    def records(self, limit: int, is_record: IsRecord, notes_a_summary: bool = True) -> list[Row]:
        """All rows of a small table, trimmed. There is at least one.

        A row that ``is_record`` is data, whatever it looks like. Of the others, comments and closing remarks are left
        out, and the rest stay for the reader to refuse.
        """
        self.require_at_most(limit)
        rows = [(line, [cell.strip() for cell in cells]) for line, cells in itertools.islice(self.rows(), limit + 1)]
        if len(rows) > limit:
            raise FileTooLarge(f"{self.path}: past the limit of {limit:,} rows")
        while len(rows) > 1 and not is_record(rows[-1][1]) and (what := self._closing_remark(rows)):
            line, cells = rows.pop()
            self.note(f"{self.place(line)} was left out as {what}: {next(filter(None, cells))[:40]!r}")
        kept = []
        for line, cells in rows:
            if cells[0].startswith(("# ", "##")) and not any(cells[1:]) and not is_record(cells):
                self.note(f"{self.place(line)} was left out as a comment")
                continue
            if self.overflows(cells):
                raise self.error(f"more cells than the header has; is a {self.separator!r} not in quotes?", line)
            kept.append((line, cells))
        if not kept:
            raise self.error("there are no rows under the header")
        if notes_a_summary and is_record(kept[-1][1]) and self._looks_like_a_summary(kept):
            self.note(f"{self.place(kept[-1][0])} looks like a summary of the rows above, but was used as data")
        return kept

    def _closing_remark(self, rows: list[Row]) -> str:
        """What the last row is, which is no record; empty if it may be a faulty one."""
        cells = rows[-1][1]
        words = words_in(cells)
        if len(words) != 1:
            return ""
        if sum(map(bool, cells)) == 1:
            stands_out = sum(map(bool, self.keys)) > 1 or " " in words[0]
            return "a note" if stands_out else ""
        kind, _ = last_sums_up(rows, len(self.header))
        return "a summary" if kind or is_summary_word(words[0]) else ""

    def _looks_like_a_summary(self, rows: list[Row]) -> bool:
        cells = rows[-1][1]
        words = words_in(cells)
        if len(rows) < 3 or not words:
            return False
        kind, figures = last_sums_up(rows, len(self.header))
        if is_summary_word(words[0]):
            return bool(kind) or all(words[0] not in row for _, row in rows[:-1])
        return kind == "total" and figures > 1 and len(words) == 1

    def unused_columns(self) -> list[int]:
        return [at for at, key in enumerate(self.keys) if key and at not in self.used]

    def account(self, rows: list[Row]) -> None:
        """Warns of the columns that no reader has used. A near miss of a wanted column is an error."""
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
