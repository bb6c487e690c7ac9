"""The columns of a log that matter, and which of its rows are still in use."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dp.arrays import Bools, Ints
from leadtime.logs.order_log import Skipped
from leadtime.tables.blocks import TEXT, blocks_of, is_one_of
from leadtime.tables.column import Column, is_filled
from leadtime.tables.delimited import MAX_ROWS
from leadtime.tables.summaries import TOTAL_WORDS
from leadtime.tables.table import Table

_EXAMPLES = 5
SAYS_TOTAL = 1  # the lowest bit of a row's outline
_OUTLINED_COLUMNS = 62


class Sheet:
    """A row's *outline* has a bit for each filled cell, and one for a cell that says "total"."""

    def __init__(self, table: Table, positions: Iterable[int]):
        table.require_at_most(MAX_ROWS)
        self.table, self.skipped = table, list[Skipped]()
        self.overflowing: dict[int, list[str]] = {}  # by line
        kept: dict[int, list[Any]] = {at: [] for at in positions}
        lines, outlines, fingerprints = [], [], []
        for block in blocks_of(table):
            outline, is_in_use = _outlines(block.columns)
            is_in_use |= np.isin(block.lines, list(block.overflowing))
            columns = block.columns if is_in_use.all() else [column.filter(is_in_use) for column in block.columns]
            for at, parts in kept.items():
                parts.append(columns[at])
            lines.append(block.lines[is_in_use])
            outlines.append(outline[is_in_use])
            fingerprints.append(_fingerprints(columns))
            self.overflowing |= block.overflowing
        if not sum(map(len, lines)):
            raise table.error("there are no rows under the header")
        self.columns = {at: Column(pa.concat_arrays(kept.pop(at))) for at in list(kept)}
        pa.default_memory_pool().release_unused()
        self.lines: Ints = np.concatenate(lines)
        self.outlines: Ints = np.concatenate(outlines)
        self.is_repeat = _repeats(np.concatenate(fingerprints))
        self.usable = np.ones(len(self), dtype=bool)

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def says_total(self) -> Bools:
        says: Bools = self.outlines & SAYS_TOTAL > 0
        return says

    def place(self, rows: Bools) -> str:
        """Of the first of these rows."""
        return self.table.place(int(self.lines[rows.argmax()]))

    def repeat_rows(self, times: int) -> None:
        """Makes so many rows of each, one after the other."""
        rows = np.repeat(np.arange(len(self)), times)
        self.columns = {at: column.take(rows) for at, column in self.columns.items()}
        self.lines, self.outlines = self.lines[rows], self.outlines[rows]
        self.is_repeat, self.usable = self.is_repeat[rows], self.usable[rows]

    def skip(self, reason: str, column: Column, is_bad: Bools) -> int:
        """Returns the number of rows that were still in use."""
        bad = np.flatnonzero(self.usable & is_bad)
        if bad.size:
            shown = column.take(bad)
            counts = np.bincount(shown.codes)
            examples = {shown.texts[at][:60]: int(counts[at]) for at in np.argsort(-counts, kind="stable")[:_EXAMPLES]}
            self.skipped.append(Skipped(reason, bad.size, int(self.lines[bad[0]]), examples))
            self.usable[bad] = False
        return bad.size


def _outlines(columns: list[Any]) -> tuple[Ints, Bools]:
    """Also which rows have any filled cell."""
    words = pa.array([word + ending for word in TOTAL_WORDS for ending in ("", ":")], TEXT)
    outline, has_text = np.zeros(len(columns[0]), dtype=np.int64), np.zeros(len(columns[0]), dtype=bool)
    for at, column in enumerate(columns):
        filled = is_filled(column)
        has_text |= filled
        outline |= SAYS_TOTAL * is_one_of(column, words)
        if at < _OUTLINED_COLUMNS:
            outline |= filled * (2 << at)
    return outline, has_text


def _fingerprints(columns: list[Any]) -> Ints:
    rows = pc.binary_join_element_wise(*columns, pa.scalar("\x1f", TEXT)).to_numpy(zero_copy_only=False)
    return np.fromiter(map(hash, rows), np.int64, len(rows))


def _repeats(fingerprints: Ints) -> Bools:
    """The rows that equal an earlier one."""
    is_repeat = np.zeros(len(fingerprints), dtype=bool)
    if not np.diff(np.sort(fingerprints)).all():  # far quicker than finding them
        is_repeat[:] = True
        is_repeat[np.unique(fingerprints, return_index=True)[1]] = False
    return is_repeat
