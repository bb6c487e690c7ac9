"""A scenario's arrival probabilities from a table, with periods in rows or in columns."""

import itertools
from pathlib import Path
from typing import Any

from dp.errors import InputError
from leadtime.files.numbers import NumberReader
from leadtime.files.table import Row, Table, key_of, open_table
from leadtime.scenario.fields import MAX_PERIODS, probability

_PERIOD_NAMES = ("period", "periods", "sub-period", "subperiod", "sub period", "t")


def add_arrivals(data: dict[str, Any], path: Path) -> None:
    """Fills in ``arrival`` for each class of a scenario's raw tables that has neither it nor a rate."""
    classes = data.get("classes")
    if not isinstance(classes, list) or not all(
        isinstance(c, dict) and isinstance(c.get("name"), str) for c in classes
    ):
        return  # validation says what is wrong
    names = [customer["name"] for customer in classes]
    table = open_table(path, [*names, *_PERIOD_NAMES])
    in_rows = any(key_of(name) in table.keys for name in names) and not _labels_a_row(table, names)
    series = _from_rows(table, names) if in_rows else _from_columns(table, names)
    for customer in classes:
        name, has_own = customer["name"], "arrival" in customer or "rate" in customer
        if has_own and name in series:
            raise table.error(f"class {name!r} has its demand both here and in the scenario")
        if not has_own and name not in series:
            raise table.error("; ".join([f"no row or column is headed {name!r}", *table.notes]))
        if not has_own:
            customer["arrival"] = series[name]


def _labels_a_row(table: Table, names: list[str]) -> bool:
    """Whether the supposed header is one class's name followed by its numbers."""
    cells = [key for key in table.keys if key]
    return (
        cells[0] in map(key_of, names)
        and len(cells) > 1
        and cells[1][0] in "0123456789.,"
        and cells[1] not in map(key_of, names)
    )


def _probability(table: Table, numbers: NumberReader, text: str, line: int, name: str) -> float:
    try:
        return probability(numbers.parse(text))
    except ValueError as error:
        hint = " (write a percentage with its % sign)" if "probability" in str(error) else ""
        raise table.error(f"{name}: {error}{hint}", line) from None


def _in_period_order(table: Table, periods: list[int], series: dict[str, list[float]]) -> dict[str, list[float]]:
    if not periods:
        return series
    if sorted(periods) != list(range(1, len(periods) + 1)):
        missing = min(set(range(1, len(periods) + 1)) - set(periods))
        raise table.error(f"period {missing} is missing; periods run from 1, once each")
    for name, values in series.items():
        if len(values) != len(periods):
            raise table.error(f"{name} has {len(values)} values for {len(periods)} periods")
    return {name: [value for _, value in sorted(zip(periods, values, strict=True))] for name, values in series.items()}


def _from_rows(table: Table, names: list[str]) -> dict[str, list[float]]:
    rows = table.records(MAX_PERIODS)
    numbers = NumberReader.of_rows(table, rows)
    series = {
        name: [_probability(table, numbers, cells[column], line, name) for line, cells in rows]
        for name in names
        if (column := table.find(name)) is not None
    }
    period = table.find(*(name for name in _PERIOD_NAMES if name not in map(key_of, names)))
    return _in_period_order(table, [] if period is None else [numbers.whole(row, period, 1) for row in rows], series)


def _from_columns(table: Table, names: list[str]) -> dict[str, list[float]]:
    """A label may head several rows, as where the paper breaks a wide table into blocks."""
    rows: list[Row] = list(itertools.islice(table.every_row(), MAX_PERIODS))
    numbers, by_key = NumberReader.of_rows(table, rows), {key_of(name): name for name in names}
    series: dict[str, list[float]] = {}
    periods: list[int] = []
    for line, cells in rows:
        filled = [position for position, cell in enumerate(cells) if cell.strip()]
        label, values = key_of(cells[filled[0]]), cells[filled[0] + 1 : filled[-1] + 1]
        if label in by_key:
            series.setdefault(by_key[label], []).extend(
                _probability(table, numbers, text, line, label) for text in values
            )
        elif label in _PERIOD_NAMES:
            try:
                periods += [int(numbers.parse(text)) for text in values]
            except InputError as error:
                raise table.error(
                    f"{error}; expected period numbers, or columns headed {', '.join(names)}", line
                ) from None
    return _in_period_order(table, periods, series)
