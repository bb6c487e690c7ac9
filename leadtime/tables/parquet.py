"""A Parquet file as a table of text, so that it is read by the same rules as CSV."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import parquet

from leadtime.disk.naming import FileError
from leadtime.tables.blocks import TEXT
from leadtime.tables.table import Row, Table


@contextmanager
def _opened(file: Path) -> Iterator[Any]:
    try:
        with parquet.ParquetFile(file) as content:
            yield content
    except (pa.ArrowException, OSError) as error:
        raise FileError(f"{file}: not a readable Parquet file ({error})") from None


def parquet_table(file: Path) -> Table:
    """Rows count from 1."""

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
