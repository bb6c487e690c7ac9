"""Tables whose columns have types: Parquet, and the frames of pandas, polars and Arrow.

All go through Arrow, and so are read alike. Neither pandas nor polars is ever imported.
"""

import ast
import json
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import parquet

from leadtime.disk import FileError, PathLike
from leadtime.tables.blocks import TEXT
from leadtime.tables.cells import DECIMAL, TypedCells, cell_text
from leadtime.tables.periods import ENGLISH_MONTHS
from leadtime.tables.table import Row, Table

NAME = "the DataFrame"
_SAYS_NOTHING = r"(?: 00:00:00)?\.0+$| 00:00:00$"  # at the end of a time stamp
_WEEKDAYS = ("MON", "TUE", "WED", "THU", "FRI", "SAT", "SUN")
_MONTHS = [month[:3].upper() for month in ENGLISH_MONTHS]
_UNITS_OF_PERIODS = {"M": "M", "D": "D", "h": "h", "H": "h", "min": "m", "T": "m", "s": "s", "S": "s"}


def is_frame(source: object) -> bool:
    return _is_from_pandas(source) or hasattr(source, "__arrow_c_stream__")


def _is_from_pandas(source: object) -> bool:
    return all(hasattr(source, name) for name in ("iloc", "reset_index", "columns"))


def frame_table(frame: Any) -> Table:
    """A frame as a table. A named index of pandas is a column like the others."""
    if _is_from_pandas(frame):
        return _from_pandas(frame)
    try:
        content = pa.table(frame)
    except (pa.ArrowException, TypeError):
        raise FileError(f"{NAME}: a {type(frame).__name__} is not a table with columns") from None
    return _from_arrow(NAME, content.schema, content.num_rows, content.to_batches)


@contextmanager
def _opened(file: Path) -> Iterator[Any]:
    try:
        with parquet.ParquetFile(file) as content:
            yield content
    except (pa.ArrowException, OSError) as error:
        raise FileError(f"{file}: not a readable Parquet file ({error})") from None


def parquet_table(file: Path) -> Table:
    def batches() -> Iterator[Any]:
        with _opened(file) as content:
            yield from content.iter_batches()

    with _opened(file) as content:
        return _from_arrow(file, content.schema_arrow, content.metadata.num_rows, batches)


def _table(
    path: PathLike, header: list[str], rows: int, batches: Callable[[], Iterator[list[Any]]], typed: TypedCells
) -> Table:
    """Rows count from 1."""
    if not header:
        raise FileError(f"{path}: it has no columns")

    def every_row() -> Iterator[Row]:
        rows = (cells for columns in batches() for cells in zip(*(c.to_pylist() for c in columns), strict=True))
        return ((number, list(cells)) for number, cells in enumerate(rows, start=1) if any(map(str.strip, cells)))

    return Table(path, every_row, 0, header, batches=batches, stated_rows=rows, typed=typed)


def _from_pandas(frame: Any) -> Table:
    levels = [at for at, name in enumerate(frame.index.names) if name is not None and name not in frame.columns]
    header = [cell_text(frame.index.names[at]) for at in levels] + _headings(list(frame.columns))
    typed = TypedCells()

    def texts(column: Any) -> Any:
        if column.dtype != object:
            with suppress(pa.ArrowException, TypeError):
                return _as_text(pa.array(column, from_pandas=True), None, typed)
        # Arrow would make one type of a column of several.
        cells = zip(column, column.isna(), strict=True)
        return pa.array(["" if is_empty else typed.text_of(value) for value, is_empty in cells], TEXT)

    def batches() -> Iterator[list[Any]]:
        index = (frame.index.get_level_values(at).to_series() for at in levels)
        yield list(map(texts, [*index, *(frame.iloc[:, at] for at in range(frame.shape[1]))]))

    return _table(NAME, header, len(frame), batches, typed)


def _headings(names: Sequence[Any]) -> list[str]:
    """A pivot table's headings have several levels. One that is the same for all says nothing."""
    if not names or not all(isinstance(name, tuple) for name in names):
        return list(map(cell_text, names))
    levels = [level for level in zip(*names, strict=True) if len(set(level) - {""}) > 1] or list(
        zip(*names, strict=True)
    )
    joined = (" ".join(filter(None, map(cell_text, parts))) for parts in zip(*levels, strict=True))
    return [text or " ".join(filter(None, map(cell_text, name))) for text, name in zip(joined, names, strict=True)]


def _from_arrow(path: PathLike, schema: Any, rows: int, read: Callable[[], Any]) -> Table:
    """pandas stores its index as further columns, or a range of numbers as a note. Only a named one is data."""
    about = json.loads((schema.metadata or {}).get(b"pandas", b"{}"))
    index, typed = about.get("index_columns", []), TypedCells()
    ranges = [each for each in index if isinstance(each, dict) and each["name"] not in (None, *schema.names)]
    ranges = [each for each in ranges if len(range(each["start"], each["stop"], each["step"])) == rows]
    named = [at for at, name in enumerate(schema.names) if name in index and not name.startswith("__index_level_")]
    others = [at for at, name in enumerate(schema.names) if name not in index]
    names: list[Any] = [schema.names[at] for at in others]
    if len(about.get("column_indexes", ())) > 1:
        with suppress(ValueError, SyntaxError):
            names = list(map(ast.literal_eval, names))
    header = [*(str(each["name"]) for each in ranges), *(schema.names[at] for at in named), *_headings(names)]

    def batches() -> Iterator[list[Any]]:
        done = 0
        for batch in read():
            places, done = done + np.arange(len(batch)), done + len(batch)
            counted = (pa.array(each["start"] + each["step"] * places).cast(TEXT) for each in ranges)
            stored = (_as_text(batch.column(at), schema.field(at).metadata, typed) for at in named + others)
            if len(batch):
                yield [*counted, *stored]

    return _table(path, header, rows, batches, typed)


def _as_text(column: Any, metadata: dict[bytes, bytes] | None, typed: TypedCells) -> Any:
    """What ``typed.text_of`` makes of each cell. Arrow does that itself where it spells a type in the same way."""
    column = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
    if pa.types.is_dictionary(column.type):
        return pc.fill_null(_as_text(column.dictionary, metadata, typed).take(column.indices), "")
    kind, frequency = column.type, _frequency_of(column.type, metadata or {})
    if frequency is not None:
        typed.has_dates = True
        return _by_value(getattr(column, "storage", column), lambda ordinal: _period_text(ordinal, frequency))
    if pa.types.is_string(kind) or pa.types.is_large_string(kind) or pa.types.is_string_view(kind):
        texts = pc.fill_null(column.cast(TEXT), "")
        suspects = pc.utf8_trim_whitespace(texts.filter(pc.match_substring(texts, ".")))
        typed.texts.update(
            pc.unique(suspects.filter(pc.match_substring_regex(suspects, f"^{DECIMAL.pattern}$"))).to_pylist()
        )
        return texts
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        typed.has_dates = True
        return pc.replace_substring_regex(pc.fill_null(column.cast(TEXT), ""), _SAYS_NOTHING, "")
    if pa.types.is_floating(kind):
        with suppress(pa.ArrowException):
            return pc.fill_null(column.cast(pa.int64()).cast(TEXT), "")
        narrow = np.float32 if kind.bit_width < 64 else float
        return _by_value(column.cast(pa.float64()), lambda value: typed.text_of(narrow(value)))
    if pa.types.is_integer(kind):
        return pc.fill_null(column.cast(TEXT), "")
    return _by_value(column, typed.text_of)


def _by_value(column: Any, text_of: Callable[[Any], str]) -> Any:
    """Python looks at each distinct value only once."""
    try:
        coded = column.dictionary_encode()
        values, places = coded.dictionary, coded.indices
    except pa.ArrowException:  # lists and records
        values, places = column, pa.array(np.arange(len(column)))
    texts = pa.array(["" if value is None else text_of(value) for value in values.to_pylist()], TEXT)
    return pc.fill_null(texts.take(places), "")


def _frequency_of(kind: Any, metadata: dict[bytes, bytes]) -> str | None:
    """That of a column of pandas' periods. Arrow knows their type only once pandas is loaded."""
    if getattr(kind, "extension_name", None) == "pandas.period":
        return str(kind.freq)
    if metadata.get(b"ARROW:extension:name") == b"pandas.period":
        return str(json.loads(metadata[b"ARROW:extension:metadata"])["freq"])
    return None


def _period_text(ordinal: int, frequency: str) -> str:
    """pandas counts periods from 1970. The frequency says how long they are, and when weeks and years end."""
    unit, _, end = re.sub(r"^\d+", "", frequency).partition("-")
    if unit in _UNITS_OF_PERIODS:
        start = np.datetime64(0, _UNITS_OF_PERIODS[unit]) + ordinal  # type: ignore[call-overload]
        return str(start) if unit in "MD" else str(start.astype("datetime64[s]")).replace("T", " ")
    if unit == "W":
        last = (
            np.datetime64("1969-12-22") + 7 * ordinal + _WEEKDAYS.index(end or "SUN") + (0 if end in ("", "SUN") else 7)
        )
        return f"{last - 6}/{last}"
    if unit in ("Q", "Y", "A"):
        first = np.datetime64(0, "M") + (3 if unit == "Q" else 12) * ordinal + _MONTHS.index(end or "DEC") - 11
        last = (first + (3 if unit == "Q" else 12)).astype("datetime64[D]") - 1
        return f"{first}-01/{last}"
    return f"period {ordinal} of the frequency {frequency}"
