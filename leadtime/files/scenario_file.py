"""Scenarios as TOML files, with arrival probabilities that may come from a table."""

import itertools
import re
import tomllib
from pathlib import Path
from typing import Any

from dp.errors import InputError
from leadtime.disk import PathLike, about, read_text, write_text
from leadtime.model.problem import Problem, Source
from leadtime.scenario.fields import MAX_PERIODS, probability
from leadtime.scenario.schema import Scenario
from leadtime.tables.numbers import NumberReader
from leadtime.tables.opening import open_table
from leadtime.tables.rows import is_summary_word, summary_kind, words_in
from leadtime.tables.table import Row, Table, key_of

MAX_BYTES = 10_000_000
_DEEP_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){40}""")
# What `leadtime fit` writes for a price or cost that it was not given.
PLACEHOLDER = "FILL IN"

_NUMBER_THEM = "delete it if so, and else number the periods under the heading period"
_PERIOD_NAMES = ("period", "periods", "sub-period", "subperiod", "sub period", "t")


def read_tables(path: PathLike) -> dict[str, Any]:
    """The file's keys, in lower case, not yet validated."""
    text = read_text(path, MAX_BYTES, comment="#")
    with about(path):
        # The parser's memory grows with the square of a key's parts.
        if deep := _DEEP_KEY.search(text):
            raise InputError(f"line {text.count(chr(10), 0, deep.start()) + 1}: a key has over 40 dotted parts")
        try:
            data: dict[str, Any] = _lower_keys(tomllib.loads(text))
        except (tomllib.TOMLDecodeError, RecursionError, ValueError) as error:
            if isinstance(error, InputError):
                raise
            raise InputError(f"not valid TOML: {error}{_hint(text, str(error))}") from None
    return data


def _hint(text: str, message: str) -> str:
    if text.lstrip().startswith("{"):
        return "; a general MDP in JSON is solved by `leadtime mdp`"
    place = re.search(r"line (\d+)", message)
    line = text.split("\n")[int(place[1]) - 1] if place else ""
    hints = {
        r"[“”‘’]": "use straight quotes",
        r"\u00a0": "the line has a no-break space",
        r"=\s*-?\d+,\d": "write decimals with a point",
        r"=\s*(True|TRUE|False|FALSE)": "write true and false in lower case",
        r"\d\s*%": "write 30% as 0.3",
    }
    return next((f"; {hint}" for pattern, hint in hints.items() if re.search(pattern, line)), "")


def _lower_keys(value: Any) -> Any:
    if isinstance(value, list):
        return [_lower_keys(item) for item in value]
    if not isinstance(value, dict):
        return value
    lowered: dict[str, Any] = {}
    for key, item in value.items():
        name = key.strip().lower()
        if name in lowered:
            raise InputError(f"{key}: given twice, in different letter case")
        lowered[name] = _lower_keys(item)
    return lowered


def _unfilled(data: dict[str, Any]) -> list[str]:
    tables = [("costs", data.get("costs"))]
    if isinstance(data.get("classes"), list):
        tables += [(f"classes[{number}]", table) for number, table in enumerate(data["classes"], start=1)]
    return [
        f"{name}.{key}"
        for name, table in tables
        if isinstance(table, dict)
        for key, value in table.items()
        if value == PLACEHOLDER
    ]


def load(path: PathLike) -> Scenario:
    """Reads and validates a scenario.

    Args:
        path: A TOML file. ``help(Scenario)`` lists its keys.

    Returns:
        The scenario.

    Raises:
        InputError: The message names the file, the field and the cause.
    """
    return _scenario_of(read_tables(path), path)


def load_without_demand(path: PathLike) -> Scenario:
    """Loads a scenario whose demand an order log will give, so that the file need not."""
    data = read_tables(path)
    if "choice" not in data and "arrival_table" not in data and isinstance(data.get("classes"), list):
        for customer in data["classes"]:
            if isinstance(customer, dict) and "arrival" not in customer:
                customer.setdefault("rate", 0.0)
    return _scenario_of(data, path)


def _scenario_of(data: dict[str, Any], path: PathLike) -> Scenario:
    with about(path):
        if unfilled := _unfilled(data):
            raise InputError(f'{", ".join(unfilled)}: replace "{PLACEHOLDER}" with a number')
        if "arrival_table" in data:
            name = data.pop("arrival_table")
            if not isinstance(name, str):
                raise InputError("arrival_table: expected a file name in quotes")
            add_arrivals(data, Path(path).parent / name.replace("\\", "/"))
        return Scenario(**data)


def save(scenario: Source, path: PathLike) -> None:
    """Writes a scenario file that ``load`` reads back.

    Args:
        scenario: The scenario.
        path: The file to write. It is written whole or not at all.

    Raises:
        InputError: The file cannot be written, or the model was changed in Python.
    """
    import tomli_w

    problem = Problem.of(scenario)
    problem.require_standard("a scenario file")
    write_text(path, tomli_w.dumps(problem.scenario.to_dict()))


def add_arrivals(data: dict[str, Any], path: Path) -> None:
    """Fills in ``arrival`` for each class of a scenario's raw tables that has neither it nor a rate."""
    classes = data.get("classes")
    if not isinstance(classes, list) or not all(
        isinstance(c, dict) and isinstance(c.get("name"), str) for c in classes
    ):
        return  # validation says what is wrong
    names = [customer["name"] for customer in classes]
    table = open_table(path, [*names, *_PERIOD_NAMES], spelling=None)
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
    table.warn()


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
    columns = {name: column for name in names if (column := table.find(name)) is not None}
    period = table.find(*(name for name in _PERIOD_NAMES if name not in map(key_of, names)))

    def is_period(cells: list[str]) -> bool:
        if period is not None:
            return cells[period][:1].isdigit()
        return all(cells[at] for at in columns.values()) and not any(map(is_summary_word, words_in(cells)))

    rows = table.records(MAX_PERIODS, is_period)
    numbers = NumberReader.of_rows(table, rows)
    series = {
        name: [_probability(table, numbers, cells[column], line, name) for line, cells in rows]
        for name, column in columns.items()
    }
    figures = [[cells[at] for at in columns.values()] for _, cells in rows]
    if period is None and len(rows) > 3 and summary_kind(figures[-1], figures[:-1])[0] == "total":
        raise table.error(f"this row may be a total; {_NUMBER_THEM}", rows[-1][0])
    table.account(rows)
    return _in_period_order(table, [] if period is None else [numbers.whole(row, period, 1) for row in rows], series)


def _from_columns(table: Table, names: list[str]) -> dict[str, list[float]]:
    """A label may head several rows, as where the paper breaks a wide table into blocks."""
    table.require_at_most(MAX_PERIODS)
    rows: list[Row] = list(table.every_row())
    numbers, by_key = NumberReader.of_rows(table, rows), {key_of(name): name for name in names}
    series: dict[str, list[float]] = {}
    periods: list[int] = []
    stop = _summary_column(table, rows, by_key)
    for line, cells in rows:
        filled = [position for position, cell in enumerate(cells[:stop]) if cell.strip()]
        if not filled:
            continue
        label, values = key_of(cells[filled[0]]), cells[filled[0] + 1 : filled[-1] + 1]
        if label not in by_key and label not in _PERIOD_NAMES and (series or line != table.header_line):
            table.note(f"{table.place(line)} names no class, and was not used: {cells[filled[0]].strip()[:40]!r}")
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


def _summary_column(table: Table, rows: list[Row], classes: dict[str, str]) -> int | None:
    """The first of any last columns that only sum up the others."""
    labels = [key_of(next(filter(str.strip, cells))) for _, cells in rows]
    figures = [cells for (_, cells), label in zip(rows, labels, strict=True) if label in classes]
    if not figures or len(figures) > len(set(labels) & set(classes)):  # a table in blocks
        return None
    above = rows[: next(at for at, label in enumerate(labels) if label in classes)]
    heading = above[-1][1] if above and sum(map(bool, above[-1][1])) > 2 else []
    columns = list(itertools.zip_longest(heading, *figures, fillvalue=""))
    _, *filled = (at for at, column in enumerate(columns) if any(map(str.strip, column[1:])))
    stop = None
    while len(filled) > 1:
        (name, *cells), others = columns[filled[-1]], [columns[at] for at in filled[:-1]]
        others = [column for column in others if not is_summary_word(column[0])]
        kind, _ = summary_kind(cells, [column[1:] for column in others])
        is_numbered = all(column[0].strip().isdigit() for column in others)
        if name.strip().isdigit() or not (kind or is_summary_word(name)):
            break
        if not is_summary_word(name) and not is_numbered:
            if kind == "average":  # a period may well lie midway
                break
            raise table.error(f"the last column {name.strip()!r} may be the {kind} of the others; {_NUMBER_THEM}")
        table.note(f"the column {name.strip()!r} was left out as a summary")
        stop = filled.pop()
    return stop
