"""A pandas DataFrame as a table. pandas itself is never imported."""

from collections.abc import Iterator
from datetime import date
from typing import Any

import numpy as np

from leadtime.disk.naming import FileError
from leadtime.tables.cells import number_text
from leadtime.tables.table import Row, Table

NAME = "the DataFrame"


def is_frame(source: object) -> bool:
    return all(hasattr(source, name) for name in ("columns", "iloc", "reset_index"))


def frame_table(frame: Any, decimal: str | None = None) -> Table:
    """A named index is a column like the others. Rows count from 1."""
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    header = [str(name) for name in frame.columns]
    if not header:
        raise FileError(f"{NAME}: it has no columns")
    columns = [_texts(frame.iloc[:, at]) for at in range(len(header))]

    def every_row() -> Iterator[Row]:
        for number, cells in enumerate(zip(*columns, strict=True), start=1):
            if any(cells):
                yield number, list(cells)

    return Table(NAME, every_row, 0, header, stated_rows=len(frame), decimal=decimal)


def _texts(column: Any) -> list[str]:
    return ["" if is_empty else _text(value) for value, is_empty in zip(column, column.isna(), strict=True)]


def _text(value: object) -> str:
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, float | np.floating):
        return number_text(float(str(value)))  # by its text, so that single precision gains no digits
    return str(value)
