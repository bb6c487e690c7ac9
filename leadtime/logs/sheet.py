"""The columns of a log that matter, and which of its rows are still in use."""

import operator
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from dp.arrays import Bools, Ints
from leadtime.logs.order_log import Skipped
from leadtime.tables.table import Table

_EXAMPLES = 5


@dataclass(eq=False)
class Column:
    """As codes into its distinct texts, so that each text is stored and judged once."""

    texts: list[str]
    codes: Ints

    def where(self, test: Callable[[str], object]) -> Bools:
        return np.array([bool(test(text)) for text in self.texts])[self.codes]

    def fill_from(self, groups: Ints) -> None:
        """An empty cell takes the text of the first filled one in its group."""
        filled = np.flatnonzero(self.where(str.strip))
        first = np.full(groups.max() + 1, -1)
        first[groups[filled[::-1]]] = self.codes[filled[::-1]]
        self.codes = np.where(self.where(str.strip) | (first[groups] < 0), self.codes, first[groups])


class Sheet:
    def __init__(self, table: Table, positions: Iterable[int]):
        kept, width = sorted(set(positions)), len(table.header)
        pick, lines, prints = operator.itemgetter(*kept, 0), list[int](), list[int]()
        numbered: list[tuple[dict[str, int], list[int]]] = [({}, []) for _ in kept]
        self.overflowing: dict[int, list[str]] = {}
        for line, cells in table.rows():
            if len(cells) > width and table.overflows(cells):
                self.overflowing[len(lines)] = cells
            lines.append(line)
            prints.append(hash(tuple(cells)))
            for text, (code_of, codes) in zip(pick(cells), numbered, strict=False):
                codes.append(code_of.setdefault(text, len(code_of)))
        if not lines:
            raise table.error("there are no rows under the header")
        self.columns = {
            at: Column(list(texts), np.array(codes)) for at, (texts, codes) in zip(kept, numbered, strict=True)
        }
        self.lines, self.usable, self.skipped = np.array(lines), np.ones(len(lines), dtype=bool), list[Skipped]()
        self.is_repeat = np.ones(len(lines), dtype=bool)
        self.is_repeat[np.unique(prints, return_index=True)[1]] = False

    def skip(self, reason: str, column: Column, is_bad: Bools) -> int:
        """Returns the number of rows that were still in use."""
        bad = self.usable & is_bad
        if bad.any():
            counts = np.bincount(column.codes[bad])
            top = np.argsort(-counts, kind="stable")[: min(_EXAMPLES, np.count_nonzero(counts))]
            examples = {column.texts[code].strip()[:60]: int(counts[code]) for code in top}
            self.skipped.append(Skipped(reason, int(bad.sum()), int(self.lines[bad.argmax()]), examples))
            self.usable[bad] = False
        return int(bad.sum())
