"""The columns of a log that matter, and which of its rows are still in use."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dp.arrays import Bools, Ints
from leadtime.logs.order_log import Skipped
from leadtime.tables.blocks import TEXT, blocks_of
from leadtime.tables.column import Column, is_filled
from leadtime.tables.delimited import MAX_ROWS
from leadtime.tables.summaries import CLEAR_WORDS, OTHER_WORDS
from leadtime.tables.table import Table

_EXAMPLES = 5
_OUTLINED_COLUMNS = 62
_BETWEEN_CELLS = "\x1f"
_SAYS_TOTAL = rf"(^|[\x1f ])({CLEAR_WORDS})([:\x1f ]|$)|(^|\x1f)({OTHER_WORDS}):?(\x1f|$)"


class Sheet:
    """Each array has an entry for every row. A row's *outline* has a bit for each cell that is filled."""

    def __init__(self, table: Table, positions: Iterable[int]):
        table.require_at_most(MAX_ROWS)
        self.table, self.skipped = table, list[Skipped]()
        self.overflowing: dict[int, list[str]] = {}  # by line
        kept: dict[int, list[Any]] = {at: [] for at in positions}
        lines, outlines, says_total, fingerprints = [], [], [], []
        for block in blocks_of(table):
            filled = list(map(is_filled, block.columns))
            is_row = np.any(filled, axis=0) | np.isin(block.lines, list(block.overflowing))
            columns = block.columns if is_row.all() else [column.filter(is_row) for column in block.columns]
            for at, parts in kept.items():
                parts.append(columns[at])
            rows = pc.binary_join_element_wise(*columns, pa.scalar(_BETWEEN_CELLS, TEXT))
            lines.append(block.lines[is_row])
            outlines.append(sum(cells[is_row] * outline_of(at) for at, cells in enumerate(filled)))
            says_total.append(pc.match_substring_regex(rows, _SAYS_TOTAL, ignore_case=True).to_numpy(False))
            fingerprints.append(np.fromiter(map(hash, rows.to_numpy(False)), np.int64, len(rows)))
            self.overflowing |= block.overflowing
        if not sum(map(len, lines)):
            raise table.error("there are no rows under the header")
        self.columns = {at: Column(pa.concat_arrays(kept.pop(at))) for at in list(kept)}
        pa.default_memory_pool().release_unused()
        self.lines: Ints = np.concatenate(lines)
        self.outlines: Ints = np.concatenate(outlines)
        self.says_total: Bools = np.concatenate(says_total)
        self._fingerprints: Ints = np.concatenate(fingerprints)
        self.is_repeat, self.usable = np.zeros(len(self), dtype=bool), np.ones(len(self), dtype=bool)

    def __len__(self) -> int:
        return len(self.lines)

    def find_repeats(self, groups: Ints | int = 0) -> None:
        """Marks the rows that equal an earlier one of their group. It can be done once."""
        fingerprints = self._fingerprints + groups  # two hashes are hardly ever that close by chance
        del self._fingerprints
        if not np.diff(np.sort(fingerprints)).all():  # far quicker than finding them
            self.is_repeat[:] = True
            self.is_repeat[np.unique(fingerprints, return_index=True)[1]] = False

    def place(self, rows: Bools) -> str:
        """Of the first of these rows."""
        return self.table.place(int(self.lines[rows.argmax()]))

    def take(self, rows: Ints) -> None:
        """Keeps these rows, some perhaps several times."""
        self.columns = {at: column.take(rows) for at, column in self.columns.items()}
        self.lines, self.outlines, self.says_total = self.lines[rows], self.outlines[rows], self.says_total[rows]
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


def outline_of(column: int) -> int:
    """That of a row with only this cell filled. Columns far to the right are not told apart."""
    return 1 << column if column < _OUTLINED_COLUMNS else 0
