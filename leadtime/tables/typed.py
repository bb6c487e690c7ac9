"""Tables whose cells have types, a pandas DataFrame or a Parquet file, as text, so that the rules for CSV apply.

pandas itself is never imported.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import parquet

from leadtime.disk import FileError
from leadtime.tables.blocks import TEXT
from leadtime.tables.rows import number_text
from leadtime.tables.table import Row, Table

NAME = "the DataFrame"


def is_frame(source: object) -> bool:
    return all(hasattr(source, name) for name in ("columns", "iloc", "reset_index"))


def frame_table(frame: Any, decimal: str | None = None) -> Table:
    """A DataFrame as a table. A named index is a column like the others. Rows count from 1."""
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


@contextmanager
def _opened(file: Path) -> Iterator[Any]:
    try:
        with parquet.ParquetFile(file) as content:
            yield content
    except (pa.ArrowException, OSError) as error:
        raise FileError(f"{file}: not a readable Parquet file ({error})") from None


def parquet_table(file: Path) -> Table:
    """A Parquet file as a table. Rows count from 1."""

    def batches() -> Iterator[list[Any]]:
        with _opened(file) as content:
            for batch in content.iter_batches():
                yield [_as_text(column) for column in batch.columns]

    def every_row() -> Iterator[Row]:
        rows = (cells for columns in batches() for cells in zip(*(c.to_pylist() for c in columns), strict=True))
        return ((number, list(cells)) for number, cells in enumerate(rows, start=1) if any(cells))

    with _opened(file) as content:
        header, rows = content.schema_arrow.names, content.metadata.num_rows
    if not header:
        raise FileError(f"{file}: it has no columns")
    return Table(file, every_row, 0, header, batches=batches, stated_rows=rows)


def _as_text(column: Any) -> Any:
    if pa.types.is_floating(column.type):
        with suppress(pa.ArrowException):  # a long order number would be written with an exponent
            column = column.cast(pa.int64())
    try:
        texts = column.cast(TEXT)
    except pa.ArrowException:  # lists, records and bytes
        texts = pa.array([None if value is None else str(value) for value in column.to_pylist()], TEXT)
    return pc.fill_null(texts, "")
