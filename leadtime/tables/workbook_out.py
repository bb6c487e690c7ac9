"""Writing workbooks in which users' text stays text."""

from collections.abc import Mapping, Sequence
from typing import Any

from leadtime.disk.atomic import replacing
from leadtime.disk.naming import FileError, PathLike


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
