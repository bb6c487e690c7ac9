"""The columns of a log that matter: opens it, reads its quantities, and leaves out unwanted rows."""

import itertools
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dp.arrays import Bools, Floats, Ints
from dp.errors import InputError, likeness
from leadtime.disk import PathLike, about
from leadtime.logs.order_log import LogFormat, Skipped
from leadtime.tables.blocks import TEXT, TextColumn, blocks_of, is_filled
from leadtime.tables.delimited import MAX_ROWS
from leadtime.tables.numbers import AmbiguousNumber, NumberReader
from leadtime.tables.opening import Spelling, open_table
from leadtime.tables.rows import CLEAR_WORDS, OTHER_WORDS
from leadtime.tables.table import Table, key_of
from leadtime.tables.workbook import UNCOMPUTED

_EXAMPLES = 5
_OUTLINED_COLUMNS = 62
_BETWEEN_CELLS = "\x1f"
_SAYS_TOTAL = rf"(^|[\x1f ])({CLEAR_WORDS})([:\x1f ]|$)|(^|\x1f)({OTHER_WORDS}):?(\x1f|$)"

_OF_PRODUCTS = re.compile(r"\b(products?|skus?|items?|article|artikel|material|part|stock ?code)\b")


class Sheet:
    """The columns in use, and which rows still are. A row's *outline* has a bit for each cell that is filled."""

    def __init__(self, table: Table, positions: Iterable[int]):
        table.require_at_most(MAX_ROWS)
        self.table, self.skipped = table, list[Skipped]()
        self.overflowing: dict[int, list[str]] = {}  # by line
        kept: dict[int, list[Any]] = {at: [] for at in positions}
        lines, outlines, says_total, fingerprints = [], [], [], []
        numbering = int(0 not in kept and has_row_numbers(table))  # they would hide that a row repeats another
        for block in blocks_of(table):
            filled = list(map(is_filled, block.columns))
            is_row = np.any(filled, axis=0) | np.isin(block.lines, list(block.overflowing))
            columns = block.columns if is_row.all() else [column.filter(is_row) for column in block.columns]
            for at, parts in kept.items():
                parts.append(columns[at])
            rows = pc.binary_join_element_wise(*columns[numbering:], pa.scalar(_BETWEEN_CELLS, TEXT))
            lines.append(block.lines[is_row])
            outlines.append(sum(cells[is_row] * outline_of(at) for at, cells in enumerate(filled)))
            says_total.append(pc.match_substring_regex(rows, _SAYS_TOTAL, ignore_case=True).to_numpy(False))
            fingerprints.append(np.fromiter(map(hash, rows.to_numpy(False)), np.int64, len(rows)))
            self.overflowing |= block.overflowing
        if not sum(map(len, lines)):
            raise table.error("there are no rows under the header")
        self.columns = {at: TextColumn(pa.concat_arrays(kept.pop(at))) for at in list(kept)}
        pa.default_memory_pool().release_unused()
        self.lines: Ints = np.concatenate(lines)
        self.outlines: Ints = np.concatenate(outlines)
        self.says_total: Bools = np.concatenate(says_total)
        self._fingerprints: Ints = np.concatenate(fingerprints)
        self.is_repeat, self.usable = np.zeros(len(self), dtype=bool), np.ones(len(self), dtype=bool)
        if table.typed is not None:
            self._require_computed_formulas()

    def _require_computed_formulas(self) -> None:
        for at in self.table.used & self.columns.keys():
            if (is_open := self.columns[at].containing(UNCOMPUTED) & ~self.says_total).any():
                cause = "its formula was never computed; open the workbook in a spreadsheet program, and save it"
                raise self.table.error(cause, int(self.lines[is_open.argmax()]), at)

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
        """Where the first of these rows stands in the file, for a message."""
        return self.table.place(int(self.lines[rows.argmax()]))

    def take(self, rows: Ints) -> None:
        """Keeps these rows, some perhaps several times."""
        self.columns = {at: column.take(rows) for at, column in self.columns.items()}
        self.lines, self.outlines, self.says_total = self.lines[rows], self.outlines[rows], self.says_total[rows]
        self.is_repeat, self.usable = self.is_repeat[rows], self.usable[rows]

    def skip(self, reason: str, column: TextColumn, is_bad: Bools) -> int:
        """Leaves some rows out, for a reason. Returns how many of them were still in use."""
        bad = np.flatnonzero(self.usable & is_bad)
        if bad.size:
            shown = column.take(bad)
            counts = np.bincount(shown.codes)
            examples = {shown.texts[at][:60]: int(counts[at]) for at in np.argsort(-counts, kind="stable")[:_EXAMPLES]}
            self.skipped.append(Skipped(reason, bad.size, int(self.lines[bad[0]]), examples))
            self.usable[bad] = False
        return bad.size


def has_row_numbers(table: Table) -> bool:
    """Whether the first column has no heading and starts with whole numbers, as pandas writes its index."""
    if table.keys[0] not in ("", "unnamed: 0") or len(table.keys) == 1:
        return False
    top = itertools.dropwhile(lambda row: row[0] <= table.header_line, table.every_row())
    return all(cells[0].isdigit() for _, cells in itertools.islice(top, 20))


def outline_of(column: int) -> int:
    """The outline of a row with only this cell filled. Columns far to the right are not told apart."""
    return 1 << column if column < _OUTLINED_COLUMNS else 0


def listed(values: str | Sequence[str] | None) -> list[str]:
    return [values] if isinstance(values, str) else list(values or ())


def named_columns(layout: LogFormat) -> list[str]:
    """The columns that the user has named, apart from those of the time."""
    optional = layout.customer, layout.quantity, layout.order_id
    return [*filter(None, optional), *listed(layout.product), *layout.only, *layout.without]


def may_name_products(heading: str) -> bool:
    return bool(_OF_PRODUCTS.search(key_of(heading)))


def open_log(source: PathLike | Any, layout: LogFormat) -> Table:
    times = listed(layout.time)
    names = [*times, *(part for name in times for part in time_parts(name)), *named_columns(layout)]
    values = [value for wanted in (*layout.only.values(), *layout.without.values()) for value in listed(wanted)]
    spelling = Spelling(layout.encoding, layout.decimal)
    return open_table(source, names, spelling, [*layout.lead_times, *values], has_periods=not times)


def time_parts(text: str) -> list[str]:
    return [part.strip() for part in re.split(r"[,+|]", text)]


def amounts_in(sheet: Sheet, column: TextColumn, position: int | None) -> Floats:
    """The number in each cell of a column; NaN where there is none."""
    table = sheet.table
    with about(table.path):
        numbers = NumberReader(table, column.texts)
    amounts = np.full(len(column.texts), np.nan)
    for code, text in enumerate(column.texts):
        try:
            amounts[code] = numbers.parse(text)
        except AmbiguousNumber as error:
            raise table.error(str(error), int(sheet.lines[column.codes == code][0]), position) from None
        except InputError:
            continue
    return amounts[column.codes]


def apply_filters(sheet: Sheet, layout: LogFormat, warnings: list[str]) -> None:
    for filters, keeps, verb in ((layout.only, True, "is not"), (layout.without, False, "is")):
        for name, values in filters.items():
            matches = _matches(sheet, name, values, layout, warnings)
            reason = f"{name} {verb} {' or '.join(map(repr, listed(values)))}"
            sheet.skip(reason, sheet.columns[sheet.table.column(name)], ~matches if keeps else matches)


def _matches(sheet: Sheet, name: str, values: str | Sequence[str], layout: LogFormat, warnings: list[str]) -> Bools:
    """A value matches in any letter case, but never two products. One that no row has may be a list: ``a,b``."""
    column = sheet.columns[sheet.table.column(name)]
    spellings: dict[str, list[str]] = {}
    for text in column.texts:
        spellings.setdefault(likeness(text), []).append(text)
    is_of_products = key_of(name) in map(key_of, listed(layout.product)) or may_name_products(name)
    wanted = set[str]()
    for given in listed(values):
        for value in map(str.strip, [given] if likeness(given) in spellings else re.split(r"[,|]", given)):
            found = spellings.get(likeness(value), [])
            if not found:
                sheet.table.note(f"no row has the {name} {value!r}")
            elif len(found) > 1 and is_of_products:
                other = next(text for text in found if text != value)
                warnings.append(
                    f"--filter: the {name} {other!r} is spelled nearly as {value!r}, but counts as another."
                )
                found = [value]
            elif len(found) > 1:
                sheet.table.note(f"the {name} {value!r} also matched {next(t for t in found if t != value)!r}")
            wanted.update(found)
    return column.where(wanted.__contains__)
