"""Another solver's solution of an exported LP."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from dp.arrays import Floats
from dp.mdp import MDP
from leadtime.files.naming import FileError, PathLike
from leadtime.files.table import Table, open_table
from leadtime.files.text import read_text
from lpmodels.export import flow_names

MAX_BYTES = 500_000_000
# A variable's name, then its value, with at most a basis status or CPLEX's attributes in between.
_ENTRY = re.compile(
    r"""\b(x_t\d+_\w+)("[^<>]*?\bvalue="|["']?[\s,;:=|]+(?:(?:B|NL|NU|NF|NS|\*)\s+)?["']?)"""
    r"([-+]?(?:\d+(?:[.,]\d+)?\.?|\.\d+)(?:[eE][-+]?\d+)?)",
    re.IGNORECASE,
)


def read_answer(path: PathLike, columns: Sequence[str]) -> Table | str:
    """A table with some of these columns, or the file's text if it names the exported variables."""
    table = None
    if Path(str(path).split("#")[0]).suffix.lower() in (".xlsx", ".xls", ".xlsm", ".ods"):
        table = open_table(path, [*columns, "name"])
        text = "\n".join(" ".join(cells) for _, cells in table.every_row())
    else:
        text = read_text(path, MAX_BYTES)
    if re.search(r"^s (bas|ipt|mip) \d", text[:2000], re.MULTILINE):
        raise FileError(f"{path}: this GLPK file has no variable names; write the solution with glpsol -o")
    return text if re.search(r"\bx_t\d+_", text, re.IGNORECASE) else table or open_table(path, columns)


def read_flows(path: PathLike, text: str, mdp: MDP) -> Floats:
    """Variables that are not listed are 0. The first mention counts, as HiGHS lists duals after values."""
    position = {name.lower(): index for index, name in enumerate(flow_names(mdp))}
    flow, seen = np.zeros(mdp.n_pairs), set()
    for name, separator, number in _ENTRY.findall(text):
        if name.lower() not in position:
            raise FileError(f"{path}: {name}: not a variable of this model's LP; was it exported from another?")
        if name not in seen:
            seen.add(name)
            # In a comma-separated file, an unquoted comma starts the next cell.
            flow[position[name.lower()]] = float(
                number.split(",")[0]
                if separator.strip('" ') == "," and separator[-1] != '"'
                else number.replace(",", ".")
            )
    if not seen or not np.isfinite(flow).all():
        raise FileError(f"{path}: expected a finite value after each variable's name")
    return flow
