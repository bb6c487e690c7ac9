"""Writes CSV files and workbooks in which users' text stays text."""

import codecs
import itertools
import re
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from numbers import Number
from typing import Any, NamedTuple

from leadtime.disk import FileError, PathLike, replacing

_FOR_THE_FILTER, _WIDEST = 4, 60  # characters
_STARTS_A_FORMULA = re.compile(r"[\t\r]|\s*[=+\-@]")
# Where the separator is a semicolon or a tab, Excel does not see our cells, and so ignores their quotes. It starts a
# new cell after each of these characters, and drops the quotes at that cell's start.
_BEFORE_AN_INNER_FORMULA = re.compile(r'(?<=[;\t\r\n])(?=(?:"|[^\S\t\r\n])*[=+\-@])')
_MAY_OPEN_A_CELL = re.compile(r'[;\t\r\n]"')
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]')


def inert(text: str, quotes_hold: bool = False) -> str:
    """The text with an apostrophe wherever a spreadsheet might start to run a formula."""
    try:
        float(text)
    except ValueError:
        rest = text if quotes_hold else _BEFORE_AN_INNER_FORMULA.sub("'", text)
        return ("'" if _STARTS_A_FORMULA.match(text) else "") + rest
    return text


def as_read_back(name: str) -> str:
    """What our readers find in the cell to which ``write_csv`` wrote this name, unless that starts a line."""
    return re.sub(r"\r\n?", "\n", inert(name)).strip()


@lru_cache(maxsize=4096)  # a policy's rows repeat a few names
def _text_field(text: str, quotes_hold: bool = False) -> str:
    # The csv module would leave a semicolon and a tab unquoted, and in some versions a carriage return.
    text = inert(text, quotes_hold)
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def _field(cell: Any) -> str:
    if isinstance(cell, str):
        return _text_field(cell)
    if isinstance(cell, (int, float, Number)):  # the first two are much quicker to test
        return str(cell)
    return "" if cell is None else _text_field(str(cell))


def write_csv(path: PathLike, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Writes UTF-8. Excel shows accents only after a byte order mark, so a file that is not plain ASCII gets one."""
    with replacing(path) as draft:
        # The quotes of a line's first cell hold under any separator, so a product's name stays as it is. That ends once
        # another cell has been split, since its closing quote may then open a cell.
        is_ascii = quotes_hold = True
        with draft.open("w", encoding="utf-8", newline="") as stream:
            for row in itertools.chain([header], rows):
                first, *others = row
                start = _text_field(first, quotes_hold) if isinstance(first, str) else _field(first)
                line = ",".join([start, *map(_field, others)])
                quotes_hold = quotes_hold and not _MAY_OPEN_A_CELL.search(line, len(start))
                is_ascii &= line.isascii()
                stream.write(line + "\n")
        if not is_ascii:
            draft.write_bytes(codecs.BOM_UTF8 + draft.read_bytes())


class Sheet(NamedTuple):
    """The rows of a worksheet. A cell is text, a number, or None."""

    rows: Sequence[Sequence[Any]]
    number_formats: Sequence[str]  # by column
    has_header: bool = False  # that row is then frozen, and filters the others

    def width_of(self, column: int) -> int:
        """In characters. A remark that stands alone in its row may run on over the empty cells."""
        cells = [row[column] for row in self.rows if len(row) > max(1, column) and row[column] is not None]
        longest = max((len(cell if isinstance(cell, str) else f"{cell:,.2f}") for cell in cells), default=0)
        return min(longest + _FOR_THE_FILTER, _WIDEST)


def write_workbook(path: PathLike, sheets: Mapping[str, Sheet]) -> None:
    import xlsxwriter

    with replacing(path) as draft:
        book = xlsxwriter.Workbook(draft, {"in_memory": True, "nan_inf_to_errors": True})
        for name, content in sheets.items():
            sheet, bold = book.add_worksheet(name), book.add_format({"bold": True})
            formats = [book.add_format({"num_format": pattern}) for pattern in content.number_formats]
            for column in range(len(formats)):
                sheet.set_column(column, column, content.width_of(column))
            for row, cells in enumerate(content.rows):
                for column, cell in enumerate(cells):
                    # Its general `write` would take some texts for formulas or links.
                    write = sheet.write_string if isinstance(cell, str) else sheet.write_number
                    look = (
                        bold if content.has_header and not row else None if isinstance(cell, str) else formats[column]
                    )
                    if cell is not None and write(row, column, cell, look):
                        raise FileError(f"{path}: row {row + 1} is past what a workbook holds; write CSV instead")
            if content.has_header:
                sheet.freeze_panes(1, 1)
                sheet.autofilter(0, 0, len(content.rows) - 1, len(formats) - 1)
        try:
            book.close()
        except xlsxwriter.exceptions.FileCreateError as error:
            raise OSError(str(error)) from None
