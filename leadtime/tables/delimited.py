"""The rows of a CSV or TSV file."""

import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from leadtime.disk.naming import FileError, FileTooLarge
from leadtime.disk.text import Encoding, open_bytes
from leadtime.tables.cells import Row

MAX_ROWS = 10_000_000
_LONGEST_CELL = 50_000_000
_END = "\x1eend of file\x1e"


def text_reader(file: Path, encoding: Encoding, separator: str, notes: list[str]) -> Callable[[], Iterator[Row]]:
    def split(lines: Iterable[str]) -> Iterator[list[str]]:
        return csv.reader(lines, delimiter=separator, skipinitialspace=True)

    def read() -> Iterator[Row]:
        csv.field_size_limit(max(csv.field_size_limit(), _LONGEST_CELL))
        pending: list[str] = []  # the lines of the row that is being read

        def lines(stream: Iterable[str]) -> Iterator[str]:
            for text in stream:
                pending.append(text)
                yield text
            yield _END  # an unclosed quote would swallow the rest in silence; it swallows this too

        line = 1
        with open_bytes(file) as stream:
            try:
                for cells in split(lines(io.TextIOWrapper(stream, encoding.name, encoding.errors))):
                    if cells and cells[-1].endswith(_END):
                        if pending:
                            raise FileError(f"{file}: line {line}: a quote is opened and not closed")
                    elif len(pending) > 1 and _holds_whole_rows(pending, cells, separator):
                        if (note := f"line {line} has a stray quote, which was ignored") not in notes:
                            notes.append(note)
                        found = (next(split([text.rstrip("\n")])) for text in pending)
                        yield from (row for row in enumerate(found, start=line) if any(map(str.strip, row[1])))
                    elif cells and (cells[0].strip(" \t\xa0\x1a\0") or any(map(str.strip, cells[1:]))):
                        yield line, cells
                    line += len(pending)
                    pending.clear()
                    if line > MAX_ROWS:
                        raise FileTooLarge(f"{file}: past the limit of {MAX_ROWS:,} lines")
            except csv.Error as error:
                raise FileError(f"{file}: line {line}: {error}; is a quote not closed?") from None
            except UnicodeError:
                raise FileError(f"{file}: not valid {encoding.name} near line {line}; see --encoding") from None

    return read


def _holds_whole_rows(lines: list[str], cells: list[str], separator: str) -> bool:
    """Whether a cell of several lines is an accident: its next line has a row's cells, and is not valid or alike."""
    if lines[1].count(separator) < max(1, len(cells) - 1):
        return False
    try:
        next(csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True))
    except csv.Error:
        return True
    first, second = (re.sub(r"\d+", "0", text.partition(separator)[0]) for text in lines[:2])
    return first == second
