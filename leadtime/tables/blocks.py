"""A large table in blocks of rows, and its long columns of text, which stay in Arrow's memory.

There are two ways to a block. Arrow's CSV reader is quick, and takes *plain* text: every line is one row, with as many
cells as the header. From the first block that is not plain, the careful reader takes over, row by row.
"""

import itertools
import re
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import cached_property
from typing import Any, NamedTuple, SupportsInt

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from dp.arrays import Bools, Ints
from leadtime.tables.table import Row, Table

TEXT = pa.large_string()
_ROWS = 20_000

_MOST_DIGITS = 17


class Block(NamedTuple):
    """Some rows of a table, by column."""

    lines: Ints
    columns: list[Any]  # one for each heading; a row may be all empty
    overflowing: dict[int, list[str]]  # by line, the rows that run past the header


def blocks_of(table: Table) -> Iterator[Block]:
    """The table's rows in blocks. Ask for its columns first, since a second header must have those.

    Arrow works without Python's lock, so a second thread reads the next block while the caller has this one.
    """
    with closing(_blocks(table)) as blocks, ThreadPoolExecutor(1) as reader:
        coming = reader.submit(lambda: next(blocks, None))
        while block := coming.result():
            coming = reader.submit(lambda: next(blocks, None))
            yield block


def _blocks(table: Table) -> Generator[Block, None, None]:
    if table.batches is not None:
        line = 1
        for columns in table.batches():
            trimmed = list(map(pc.utf8_trim_whitespace, columns))
            if _has_a_header(table, trimmed):
                yield from _careful_blocks(table, line)
                return
            yield Block(line + np.arange(len(columns[0])), trimmed, {})
            line += len(columns[0])
        return
    first_line = table.first_line()
    if first_line is None:
        return
    if table.text is None:
        yield from _careful_blocks(table, first_line)
        return
    for line, text in table.text.blocks(first_line):
        block = _plain_block(table, line, text)
        if block is None:
            yield from _careful_blocks(table, line)
            return
        yield block


def _plain_block(table: Table, first_line: int, text: str) -> Block | None:
    separator, lines = table.separator or "", text.count("\n")
    # Arrow takes a quote after a space for text, and it would drop a byte order mark.
    if (' "' in text and re.search(rf'(?m)(^|{re.escape(separator)}) +"', text)) or text.startswith("\ufeff"):
        return None
    if "\x1a" in text or "\0" in text:  # what some programs end a file with
        return None
    names = [str(at) for at in range(len(table.header))]
    content = (text + "\n").encode()  # an open quote swallows the extra line, which the count below shows
    try:
        read = csv.read_csv(
            pa.BufferReader(content),
            csv.ReadOptions(column_names=names, use_threads=False, block_size=len(content)),
            csv.ParseOptions(delimiter=separator, newlines_in_values=True, ignore_empty_lines=False),
            csv.ConvertOptions(column_types=dict.fromkeys(names, TEXT), check_utf8=False),
        )
    except pa.ArrowInvalid:
        return None
    if read.num_rows != lines + 1:
        return None
    columns = [pc.utf8_trim_whitespace(column.combine_chunks()[:lines]) for column in read.columns]
    if _has_a_header(table, columns):
        return None
    return Block(first_line + np.arange(lines), columns, {})


def _has_a_header(table: Table, columns: list[Any]) -> bool:
    spotter = table.header_spotter
    probes = pa.array(sorted(spotter.probes), TEXT)
    is_heading = [pc.is_in(pc.utf8_lower(column), probes).to_numpy(zero_copy_only=False) for column in columns]
    suspects = np.flatnonzero(np.any(is_heading, axis=0))
    rows = zip(*(column.take(suspects).to_pylist() for column in columns), strict=True)
    return any(spotter.is_header(list(cells)) for cells in rows)


def _careful_blocks(table: Table, first_line: int) -> Iterator[Block]:
    rows, width = table.rows(first_line, needs_all_columns=False), len(table.header)
    while chunk := list(itertools.islice(rows, _ROWS)):
        lines, cells = zip(*chunk, strict=True)
        columns = itertools.islice(zip(*cells, strict=False), width)
        trimmed = [pc.utf8_trim_whitespace(pa.array(column, TEXT)) for column in columns]
        yield Block(np.array(lines), trimmed, _overflowing(table, chunk))


def _overflowing(table: Table, rows: list[Row]) -> dict[int, list[str]]:
    width = len(table.header)
    return {line: cells for line, cells in rows if len(cells) > width and table.overflows(cells)}


class TextColumn:
    """A long column of text. It stays in Arrow's memory, and Python looks at each distinct text only once."""

    def __init__(self, cells: Any):
        self.cells = cells  # trimmed

    @staticmethod
    def of(texts: Sequence[str]) -> "TextColumn":
        return TextColumn(pa.array(texts, TEXT))

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, row: SupportsInt) -> str:
        return str(self.cells[int(row)].as_py())

    @cached_property
    def _coded(self) -> Any:
        return self.cells.dictionary_encode()

    @cached_property
    def texts(self) -> list[str]:
        """The distinct texts, in the order in which they first come."""
        texts: list[str] = self._coded.dictionary.to_pylist()
        return texts

    @property
    def codes(self) -> Ints:
        """Each row's position in ``texts``."""
        codes: Ints = self._coded.indices.to_numpy().astype(np.int64)
        return codes

    @property
    def groups(self) -> Ints:
        """A number below the count of rows for each, the same for equal texts. It is quick for many distinct ones."""
        lengths = pc.binary_length(self.cells).to_numpy()
        if lengths.max() > _MOST_DIGITS or not pc.all(pc.ascii_is_decimal(self.cells)).as_py():
            return self.codes
        # Sorting numbers is quicker than hashing their texts. The length tells 7 from 007.
        return np.unique(self.cells.cast(pa.int64()).to_numpy() + 10**lengths, return_inverse=True)[1]

    @property
    def is_filled(self) -> Bools:
        return is_filled(self.cells)

    def where(self, test: Callable[[str], object]) -> Bools:
        return np.array([bool(test(text)) for text in self.texts], dtype=bool)[self.codes]

    def containing(self, part: str) -> Bools:
        found: Bools = pc.match_substring(self.cells, part).to_numpy(zero_copy_only=False)
        return found

    def take(self, rows: Ints) -> "TextColumn":
        return TextColumn(self.cells.take(rows))

    def changed(self, change: Callable[[str], str]) -> "TextColumn":
        return TextColumn.of(list(map(change, self.texts))).take(self.codes)

    def joined_with(self, other: "TextColumn", between: str = " ") -> "TextColumn":
        """Each cell joined to the other column's. Nothing stands ``between`` them if one is empty."""
        mark = pc.if_else(pa.array(self.is_filled & other.is_filled), pa.scalar(between, TEXT), pa.scalar("", TEXT))
        return TextColumn(pc.binary_join_element_wise(self.cells, other.cells, mark))

    def filled_within(self, groups: Ints, also_from_below: bool) -> "TextColumn":
        """An empty cell takes the nearest filled one above it in its group, or else perhaps the nearest below."""
        has_text = self.is_filled
        if has_text.all():
            return self
        by_group, places = np.argsort(groups, kind="stable"), np.arange(len(groups))
        has_text, group = has_text[by_group], groups[by_group]
        above = np.maximum.accumulate(np.where(has_text, places, 0))
        below = np.minimum.accumulate(np.where(has_text, places, places[-1])[::-1])[::-1]
        source = places
        for nearest in (below, above) if also_from_below else (above,):
            source = np.where(has_text[nearest] & (group[nearest] == group), nearest, source)
        rows = np.empty_like(by_group)
        rows[by_group] = by_group[source]
        return self.take(rows)


def combinations(*codes: Ints) -> Ints:
    """For each row, a number that is the same for the rows that agree in all of some codes from 0 up."""
    combined = np.zeros(len(codes[0]), dtype=np.int64)
    for each in codes:
        combined = np.unique(combined * (each.max(initial=0) + 1) + each, return_inverse=True)[1]
    return combined


def is_filled(cells: Any) -> Bools:
    filled: Bools = pc.binary_length(cells).to_numpy() > 0
    return filled
