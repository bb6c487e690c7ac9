"""What users' programs and files rely on.

``python tests/surface.py FOLDER``, run from the root of a release's checkout, records it for that release.
Its surface.json is then kept under the name of the release's commit.
"""

import dataclasses
import importlib
import inspect
import json
import os
import re
import shutil
import sys
import tempfile
from pathlib import Path

from typer.testing import CliRunner

PACKAGES = ["dp", "lpmodels", "validation", "leadtime"]
LOG = ["generated-orders.csv", "--time", "placed", "--class", "service", "--lead-times", "Express=0,Standard=1"]
TERMS = [
    "--cycle",
    "7d",
    "--prices",
    "Express=100,Standard=95",
    "--purchase",
    "70",
    "--holding",
    "30",
    "--salvage",
    "20",
]
# Each runs in a copy of examples/, in this order. The files that they write are those that users store.
COMMANDS = [
    ["init", "starter.toml"],
    ["solve", "paper.toml", "--policy", "levels.csv"],
    ["solve", "two-periods.toml", "--table", "table.csv", "--values", "values.csv", "--exact"],
    ["solve", "two-constraints.toml", "--table", "lots.csv"],
    ["solve", "infeasible.toml"],
    ["solve", "poisson.toml"],
    ["solve", "three-lead-times.toml", "--method", "dp"],
    ["ration", "paper.toml", "--policy", "static.csv"],
    ["report", "two-periods.toml", "--out", "report.html"],
    ["compare", "paper.toml"],
    ["simulate", "paper.toml", "--paths", "100"],
    ["robustness", "two-periods.toml"],
    ["frontier", "two-periods.toml"],
    ["price", "choice.toml"],
    ["structure", "two-periods.toml"],
    ["sweep", "two-periods.toml", "--table", "products.csv", "--out", "sweep.csv", "--workers", "1"],
    ["paper"],
    ["mdp", "mdps/puterman-inventory.json", "--exact", "--policy", "mdp-policy.csv"],
    ["check", "paper.toml", "static.csv"],
    ["export", "two-periods.toml", "--out", "arrays.npz"],
    ["graph", "two-periods.toml"],
    ["fit", *LOG, *TERMS, "--out", "fitted.toml"],
    ["backtest", *LOG, *TERMS],
]
STORED = ["starter.toml", "levels.csv", "table.csv", "values.csv", "lots.csv", "static.csv", "sweep.csv"]
STORED += ["mdp-policy.csv", "arrays.npz", "fitted.toml", "paper.toml", "two-periods.toml", "two-constraints.toml"]


def parameters(function):
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [[p.name, p.kind.name, p.default is not p.empty] for p in found]


def members(owner):
    fields = [field.name for field in dataclasses.fields(owner)] if dataclasses.is_dataclass(owner) else []
    ours = [base for base in owner.__mro__ if base.__module__.split(".")[0] in PACKAGES]
    names = {name for base in ours for name in vars(base)} | set(fields) | set(getattr(owner, "model_fields", ()))
    return sorted(name for name in names if not name.startswith(("_", "model_")))


def python_names():
    """Each public name and each public member of a class, with its parameters."""
    found = {}
    for package in map(importlib.import_module, PACKAGES):
        for name in package.__all__:
            value = getattr(package, name)
            found[f"{package.__name__}.{name}"] = parameters(value)
            for member in members(value) if inspect.isclass(value) else ():
                found[f"{package.__name__}.{name}.{member}"] = parameters(getattr(value, member, None))
    return found


def options():
    from leadtime.cli import app

    def spellings(command):
        text = CliRunner().invoke(app, [command, "--help"]).stdout
        listed = re.findall(r"^  (--[\w-]+)(?: [\[<]([\w|]+)[\]>])?", text, re.MULTILINE)
        return sorted(f"{option} {choice}".strip() for option, choices in listed for choice in choices.split("|"))

    return {command.callback.__name__: spellings(command.callback.__name__) for command in app.registered_commands}


def key_paths(data, prefix=""):
    if isinstance(data, list):
        return {path for item in data for path in key_paths(item, prefix + "[]")}
    if isinstance(data, dict):
        return {
            path for key, value in data.items() for path in {f"{prefix}.{key}"} | key_paths(value, f"{prefix}.{key}")
        }
    return set()


def json_keys():
    """Runs the commands in the working folder."""
    from leadtime.cli import app

    outputs = (CliRunner().invoke(app, [*command, "--json"], catch_exceptions=False).stdout for command in COMMANDS)
    return {" ".join(c[:2]): sorted(key_paths(json.loads(out))) for c, out in zip(COMMANDS, outputs, strict=True)}


def record(folder):
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(shutil.copytree("examples", Path(scratch) / "examples"))
        surface = {"python": python_names(), "options": options(), "json": json_keys()}
        for name in STORED:
            shutil.copy(name, folder)
    sections = (
        f'"{section}": {{\n'
        + ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in rows.items())
        + "\n}"
        for section, rows in surface.items()
    )
    (folder / "surface.json").write_text("{\n" + ",\n".join(sections) + "\n}\n")


if __name__ == "__main__":
    record(Path(sys.argv[1]).resolve())
