"""Another solver's solution of an exported LP."""

import json
import re
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from dp.arrays import Floats
from dp.mdp import MDP
from leadtime.disk import FileError, PathLike, read_text
from leadtime.tables.numbers import NumberReader
from leadtime.tables.opening import Spelling, open_table
from leadtime.tables.table import Table
from lpmodels.export import flow_names

MAX_BYTES = 500_000_000
_MAX_ROWS = 2_000_000
_NAME_COLUMNS, _VALUE_COLUMNS = ("name", "variable", "column"), ("value", "activity", "flow")
_NAME = re.compile(r"\bx_t\d+_\w+", re.IGNORECASE)
# What follows a name: its value, with at most a basis status or CPLEX's attributes in between.
# Only GLPK puts it on the next line, indented.
_VALUE = re.compile(
    r"""("[^<>]*?\bvalue="|["']?(?:[ \t]*\r?\n(?: {8,}| +(?=[BN*]))|[ \t,;:=|]+)(?:(?:B|NL|NU|NF|NS|\*)\s+)?["']?)"""
    r"([-+]?(?:\d+(?:[.,]\d+)?\.?|\.\d+)(?:[eE][-+]?\d+)?)(?![\w%])",
    re.IGNORECASE,
)
# HiGHS's "pretty" style lists an index, perhaps a basis status, two bounds and the value, and only then the name.
_PRETTY_HEADING = re.compile(r"^ *Index +Status +Lower +Upper +Primal +Dual\b", re.MULTILINE)
_PRETTY_VALUE = re.compile(r" *\d+ +(?:[A-Z]{2} +)?(?:[-+]?(?:inf|\d\S*) +){2}([-+]?\d[\d.]*(?:e[-+]?\d+)?) ")
_PRETTY_STATUS = re.compile(r"^Model status: *(.*\S)", re.MULTILINE)
_GUROBI_JSON = re.compile(r'\s*\{.*?"(?:SolutionInfo|Vars)"\s*:', re.DOTALL)


def read_answer(path: PathLike, columns: Sequence[str], spelling: Spelling) -> Table | str:
    """A table with some of these columns, or the file's text if it names the exported variables."""
    table = None
    if Path(str(path).split("#")[0]).suffix.lower() in (".xlsx", ".xls", ".xlsm", ".ods", ".parquet"):
        table = open_table(path, [*columns, *_NAME_COLUMNS], spelling)
        text = "\n".join(" ".join(cells) for _, cells in table.every_row())
    elif zipfile.is_zipfile(path):
        raise FileError(f"{path}: not a table; check reads what solve --policy writes, not what --save does")
    else:
        text = read_text(path, MAX_BYTES, declared=spelling.encoding)
    if re.search(r"^s (bas|ipt|mip) \d", text[:2000], re.MULTILINE):
        raise FileError(f"{path}: this GLPK file has no variable names; write the solution with glpsol -o")
    return text if _NAME.search(text) or _GUROBI_JSON.match(text) else table or open_table(path, columns, spelling)


def read_flows(path: PathLike, text: str, mdp: MDP, spelling: Spelling) -> Floats:
    """Variables that are not listed are 0. The first mention counts, as HiGHS lists duals after values."""
    position = {name.lower(): index for index, name in enumerate(flow_names(mdp))}
    flow, seen = np.zeros(mdp.n_pairs), set()
    table = None
    entries: Iterable[tuple[str, float]]
    if _GUROBI_JSON.match(text):
        entries = _gurobi_entries(path, text)
    elif _PRETTY_HEADING.search(text):
        entries = _pretty_entries(path, text)
    else:
        table = _headed_table(path, spelling)
        entries = _solver_entries(text) if table is None else _table_entries(table)
    for name, value in entries:
        index = position.get(name.lower())
        if index is None:
            raise FileError(f"{path}: {name}: not a variable of this model's LP; was it exported from another?")
        if index in seen:
            if table is not None and flow[index] != value:
                raise FileError(f"{path}: {name}: listed twice, with different values")
            continue
        if not np.isfinite(value):
            raise FileError(f"{path}: {name}: expected a finite value after the variable's name")
        seen.add(index)
        flow[index] = value
    return flow


def _headed_table(path: PathLike, spelling: Spelling) -> Table | None:
    """The file as a table, if it has a column of names and one of values."""
    try:
        table = open_table(path, [*_NAME_COLUMNS, *_VALUE_COLUMNS], spelling)
    except FileError:  # a solver's own layout need not parse as a table
        return None
    return None if None in (table.find(*_NAME_COLUMNS), table.find(*_VALUE_COLUMNS)) else table


def _table_entries(table: Table) -> list[tuple[str, float]]:
    name_at, value_at = table.column(*_NAME_COLUMNS), table.column(*_VALUE_COLUMNS)
    rows = table.records(_MAX_ROWS, lambda cells: bool(_NAME.fullmatch(cells[name_at])))
    numbers = NumberReader(table, [cells[value_at] for _, cells in rows])
    entries = [(row[1][name_at], numbers.number(row, value_at)) for row in rows if _NAME.fullmatch(row[1][name_at])]
    if others := [(line, cells[name_at]) for line, cells in rows if not _NAME.fullmatch(cells[name_at])]:
        line, name = others[0]
        table.note(f"{len(others):,} rows name no flow and were left out, such as {table.place(line)}: {name[:40]!r}")
    table.account(rows)
    return entries


def _gurobi_entries(path: PathLike, text: str) -> Iterator[tuple[str, float]]:
    """Gurobi's JSON has an object for each variable that is not 0. Older versions put the numbers in quotes."""
    try:
        variables = json.loads(text).get("Vars")
    except (ValueError, RecursionError) as error:
        raise FileError(f"{path}: not valid JSON: {error}") from None
    if not variables or not isinstance(variables, list):
        raise FileError(f'{path}: it lists no variables under "Vars"; did Gurobi find a solution?')
    for number, variable in enumerate(variables, start=1):
        try:
            name, value = str(variable["VarName"]), float(variable["X"])
        except (KeyError, TypeError, ValueError, OverflowError):
            raise FileError(f'{path}: Vars[{number}]: expected a "VarName", and a number as its "X"') from None
        if _NAME.fullmatch(name):
            yield name, value
    if not _NAME.search(text):
        raise FileError(f"{path}: it names no variable of this model's LP; was that exported from another?")


def _pretty_entries(path: PathLike, text: str) -> Iterator[tuple[str, float]]:
    for line in text.splitlines():
        if (name := _NAME.search(line)) is None:
            continue
        if (value := _PRETTY_VALUE.match(line)) is None:
            status = _PRETTY_STATUS.search(text)
            cause = f"; HiGHS's status is {status[1]!r}" if status else ""
            raise FileError(f"{path}: {name[0]}: it has no value under Primal{cause}")
        yield name[0], float(value[1])


def _solver_entries(text: str) -> Iterator[tuple[str, float]]:
    """Each mention of a variable with the number after it, or NaN if there is none."""
    for name in _NAME.finditer(text):
        value = _VALUE.match(text, name.end())
        if value is None:
            yield name[0], np.nan
            continue
        separator, number = value.groups()
        # In a comma-separated file, an unquoted comma starts the next cell.
        ends_at_comma = separator.strip('" ') == "," and separator[-1] != '"'
        yield name[0], float(number.split(",")[0] if ends_at_comma else number.replace(",", "."))
