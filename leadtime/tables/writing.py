"""Writes CSV files and workbooks in which users' text stays text."""

import csv
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from leadtime.disk import FileError, PathLike, replacing

_FOR_THE_FILTER, _WIDEST = 4, 60  # characters


def inert(cell: Any) -> Any:
    """A leading apostrophe stops a spreadsheet from running text as a formula."""
    if not isinstance(cell, str) or (
        not cell.lstrip().startswith(("=", "+", "-", "@")) and cell[:1] not in ("\t", "\r")
    ):
        return cell
    try:
        float(cell)
    except ValueError:
        return "'" + cell
    return cell


def write_csv(path: PathLike, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    with replacing(path) as draft, draft.open("w", encoding="utf-8", newline="") as stream:
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerow(map(inert, header))
        writer.writerows(map(inert, row) for row in rows)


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
