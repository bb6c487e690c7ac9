"""Opens CSV, TSV, a workbook or Parquet as people save them, or a frame, and finds the table in it."""

import itertools
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from dp.errors import InputError
from leadtime.disk import FileError, PathLike, checked_file, detect_encoding
from leadtime.tables.delimited import TextFile
from leadtime.tables.rows import Row, header_score, key_of
from leadtime.tables.table import Table
from leadtime.tables.workbook import read_sheets

MAX_BYTES = 2_000_000_000
_HEADER_ROWS = 60
_WORKBOOK_MARKS, _PARQUET_MARK = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"), b"PAR1"


class Spelling(NamedTuple):
    """What the user has said of a file's text. None leaves it to be recognised."""

    encoding: str | None = None
    decimal: str | None = None


class _Header(NamedTuple):
    matches: int  # of the wanted names
    width: int
    source: str  # the sheet or the separator
    line: int
    cells: list[str]


def open_table(
    path: PathLike | Any,
    names: Sequence[str],
    spelling: Spelling | None,
    values: Sequence[str] = (),
    has_periods: bool = False,
) -> Table:
    """Finds the separator, sheet and header row under which most of ``names`` head columns.

    ``orders.xlsx#March`` names a sheet. ``values`` are other words to expect, which help to tell the code page.
    ``spelling`` is None where the user has no options to give. With ``has_periods``, dates may head columns.
    """
    table = _from_a_file(path, names, spelling, values, has_periods) if is_a_path(path) else _from_a_frame(path)
    return replace(table, decimal=spelling.decimal if spelling else None, has_options=spelling is not None)


def is_a_path(source: object) -> bool:
    return isinstance(source, str | os.PathLike)


def _from_a_frame(source: Any) -> Table:
    from leadtime.tables.typed import frame_table, is_frame

    if not is_frame(source):
        hint = "; collect it first" if hasattr(source, "collect") else ""
        raise InputError(
            f"expected a file name, or a table of pandas, polars or Arrow, not {type(source).__name__}{hint}"
        )
    return frame_table(source)


def _from_a_file(
    path: PathLike, names: Sequence[str], spelling: Spelling | None, values: Sequence[str], has_periods: bool
) -> Table:
    file_name, sheet = str(path), None
    if "#" in file_name and not os.path.exists(file_name):
        file_name, sheet = file_name.rsplit("#", 1)
    file = checked_file(file_name, MAX_BYTES)
    with file.open("rb") as stream:
        mark = stream.read(4)
    if mark == _PARQUET_MARK:
        from leadtime.tables.typed import parquet_table

        return parquet_table(file)
    if mark in _WORKBOOK_MARKS:
        return _from_workbook(path, file, sheet, names, has_periods)
    return _from_text(path, file, names, spelling, values, has_periods)


def _from_workbook(path: PathLike, file: Path, sheet: str | None, names: Sequence[str], has_periods: bool) -> Table:
    workbook = read_sheets(file, sheet)
    best, *others = _headers(path, workbook.sheets, names, has_periods)
    if rivals := [other.source for other in others if other.matches == best.matches > 0]:
        fitting = ", ".join([best.source, *rivals])
        raise FileError(f"{path}: the sheets {fitting} all fit; name one, as in {file.name}#{best.source}")
    notes = [f"only the sheet {best.source!r} was read"] if others else []
    rows, typed = workbook.sheets[best.source], workbook.typed[best.source]
    return Table(path, rows, best.line, best.cells, notes, typed=typed, counts_from_1904=workbook.counts_from_1904)


def _from_text(
    path: PathLike,
    file: Path,
    names: Sequence[str],
    spelling: Spelling | None,
    values: Sequence[str],
    has_periods: bool,
) -> Table:
    encoding = detect_encoding(file, spelling.encoding if spelling else None, [*names, *values])
    notes = [encoding.note] if encoding.note else []
    if encoding.is_code_page:
        notes[0] += "; --encoding names another" if spelling else "; if that is wrong, save it as UTF-8"
    readers = {mark: TextFile(file, encoding, mark).rows for mark in ",;\t|"}
    best, *_ = _headers(path, readers, names, has_periods)
    text = TextFile(file, encoding, best.source, notes)
    return Table(path, text.rows, best.line, best.cells, notes, text)


def _headers(
    path: PathLike, readers: Mapping[str, Callable[[], Iterator[Row]]], names: Sequence[str], has_periods: bool
) -> list[_Header]:
    """The likeliest header under each way to read the file, the best first."""
    wanted, found, failure = set(map(key_of, names)), [], None
    for source, reader in readers.items():
        top: list[Row] = []
        try:
            top.extend(itertools.islice(reader(), _HEADER_ROWS))
        except FileError as error:  # perhaps only under the wrong separator
            failure = error
        if top:
            line, cells = max(top, key=lambda row: header_score(row[1], wanted, has_periods))
            matches, _ = header_score(cells, wanted, has_periods)
            found.append(_Header(matches, sum(map(bool, cells)), source, line, cells))
    found.sort(key=lambda header: (-header.matches, -header.width))
    if not found or (failure and not found[0].matches):
        raise failure or FileError(f"{path}: the file is empty")
    return found
