"""Scenarios as TOML files."""

import re
import tomllib
from pathlib import Path
from typing import Any

from dp.errors import InputError
from leadtime.disk.atomic import write_text
from leadtime.disk.naming import PathLike, about
from leadtime.disk.text import read_text
from leadtime.model.problem import Problem, Source
from leadtime.scenario.schema import Scenario

MAX_BYTES = 10_000_000
_DEEP_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){40}""")
# What `leadtime fit` writes for a price or cost that it was not given.
PLACEHOLDER = "FILL IN"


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
    """For use with a log, which gives the demand. So the file need not."""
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
            from leadtime.files.arrival_table import add_arrivals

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
