"""Writes CSV files and workbooks in which users' text stays text."""

import csv
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from leadtime.disk import FileError, PathLike, replacing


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


def write_workbook(path: PathLike, sheets: Mapping[str, Sequence[Sequence[Any]]]) -> None:
    """Each sheet is a list of rows. A cell is text, a number, or None."""
    import xlsxwriter

    with replacing(path) as draft:
        book = xlsxwriter.Workbook(draft, {"in_memory": True, "nan_inf_to_errors": True})
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for row, cells in enumerate(rows):
                for column, cell in enumerate(cells):
                    # Its general `write` would take some texts for formulas or links.
                    write = sheet.write_string if isinstance(cell, str) else sheet.write_number
                    if cell is not None and write(row, column, cell):
                        raise FileError(f"{path}: row {row + 1} is past what a workbook holds; write CSV instead")
        try:
            book.close()
        except xlsxwriter.exceptions.FileCreateError as error:
            raise OSError(str(error)) from None
