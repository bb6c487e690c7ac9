"""The rows of a CSV or TSV file, read carefully: one by one, with any quotes and any number of cells."""

import csv
import itertools
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from leadtime.disk import Encoding, FileError, FileTooLarge, is_packed, open_text
from leadtime.tables.rows import Row

MAX_ROWS = 20_000_000
_LONGEST_CELL = 50_000_000
_BLOCK = 2_000_000  # characters
_END = "\x1eend of file\x1e"
_NO_CONTENT = " \t\xa0\x1a\0`"  # spaces, the marks at a file's end, and the fence around pasted text
_EMPTY_LINE = re.compile(r'\n[ \t,;|"]*(?=\n)')


@dataclass(frozen=True)
class TextFile:
    """A CSV or TSV file whose encoding and separator are known."""

    file: Path
    encoding: Encoding
    separator: str
    notes: list[str] = field(default_factory=list)

    def rows(self, first_line: int = 1) -> Iterator[Row]:
        """The rows that are not empty. A row must start on ``first_line``."""
        csv.field_size_limit(max(csv.field_size_limit(), _LONGEST_CELL))
        pending: list[str] = []  # the lines of the row that is being read

        def lines(stream: Iterable[str]) -> Iterator[str]:
            for text in itertools.islice(stream, first_line - 1, None):
                pending.append(text)
                yield text
            yield _END  # an unclosed quote would swallow the rest in silence; it swallows this too

        line = first_line
        with open_text(self.file, self.encoding) as stream:
            try:
                for cells in self._split(lines(stream)):
                    if cells and cells[-1].endswith(_END):
                        if pending:
                            raise FileError(f"{self.file}: line {line}: a quote is opened and not closed")
                    elif len(pending) > 1 and _holds_whole_rows(pending, cells, self.separator):
                        yield from self._without_a_stray_quote(pending, line)
                    elif cells and (cells[0].strip(_NO_CONTENT) or any(map(str.strip, cells[1:]))):
                        yield line, cells
                    line += len(pending)
                    pending.clear()
            except csv.Error as error:
                raise FileError(f"{self.file}: line {line}: {error}; is a quote not closed?") from None
            except UnicodeError:
                raise self._undecodable(line) from None

    def _split(self, lines: Iterable[str]) -> Iterator[list[str]]:
        return csv.reader(lines, delimiter=self.separator, skipinitialspace=True)

    def _without_a_stray_quote(self, lines: list[str], first_line: int) -> Iterator[Row]:
        if (note := f"line {first_line} has a stray quote, which was ignored") not in self.notes:
            self.notes.append(note)
        for line, text in enumerate(lines, start=first_line):
            cells = next(self._split([text.rstrip("\n")]))
            if any(map(str.strip, cells)):
                yield line, cells

    def _undecodable(self, line: int) -> FileError:
        return FileError(f"{self.file}: not valid {self.encoding.name} from line {line} on; save the file as UTF-8")

    def blocks(self, first_line: int) -> Iterator[tuple[int, str]]:
        """The text in blocks of whole lines, each with the number of its first line."""
        line = first_line
        with open_text(self.file, self.encoding) as stream:
            try:
                for _ in range(first_line - 1):
                    stream.readline()
                while block := stream.read(_BLOCK) + stream.readline():
                    yield line, block if block.endswith("\n") else block + "\n"
                    line += block.count("\n")
            except UnicodeError:
                raise self._undecodable(line) from None

    def require_at_most(self, rows: int, first_line: int) -> None:
        """Counts the filled lines without splitting them, so that a huge file is refused at once."""
        if not is_packed(self.file) and self.file.stat().st_size < 2 * rows:
            return
        filled = 0
        for _, block in self.blocks(first_line):
            filled += block.count("\n") - len(_EMPTY_LINE.findall("\n" + block))
            if filled > rows:
                raise FileTooLarge(f"{self.file}: past the limit of {rows:,} rows")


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
