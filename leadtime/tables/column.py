"""A long column of text. It stays in Arrow's memory, and Python looks at each distinct text only once."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, SupportsInt

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dp.arrays import Bools, Ints
from leadtime.tables.blocks import TEXT

_MOST_DIGITS = 17


class Column:
    def __init__(self, cells: Any):
        self.cells = cells  # trimmed

    @staticmethod
    def of(texts: Sequence[str]) -> "Column":
        return Column(pa.array(texts, TEXT))

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, row: SupportsInt) -> str:
        return str(self.cells[int(row)].as_py())

    @cached_property
    def _coded(self) -> Any:
        return self.cells.dictionary_encode()

    @cached_property
    def texts(self) -> list[str]:
        """The distinct ones, in the order in which they first come."""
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

    def take(self, rows: Ints) -> "Column":
        return Column(self.cells.take(rows))

    def changed(self, change: Callable[[str], str]) -> "Column":
        return Column.of(list(map(change, self.texts))).take(self.codes)

    def joined_with(self, other: "Column") -> "Column":
        """With a space between each two cells."""
        joined = pc.binary_join_element_wise(self.cells, other.cells, pa.scalar(" ", TEXT))
        return Column(pc.utf8_trim_whitespace(joined))

    def filled_within(self, groups: Ints, also_from_below: bool) -> "Column":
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


def is_filled(cells: Any) -> Bools:
    filled: Bools = pc.binary_length(cells).to_numpy() > 0
    return filled
