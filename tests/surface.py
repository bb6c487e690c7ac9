"""What users' programs and files rely on.

``python tests/surface.py FOLDER``, run from the root of a release's checkout, records it for that release.
Its surface.json and answers.json are kept under the name of that commit, with the files of any new format.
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

import numpy as np
from typer.testing import CliRunner

import leadtime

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
BY_PRODUCT = ["--product", "product", "--quantity", "quantity", "--workers", "1"]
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
    ["backtest", "--rolling", *LOG, *TERMS, *BY_PRODUCT],
    [
        "plan",
        "shop.toml",
        "--products",
        "catalogue.csv",
        "--budget",
        "750",
        "--out",
        "order-list.csv",
        "--workers",
        "1",
    ],
    ["plan", "--log", *LOG, *TERMS, *BY_PRODUCT],
    ["solve", "gallery/s-and-S.toml"],
    ["solve", "volume.toml", "--method", "bounds", "--no-rule"],
    ["solve", "order-sizes.toml", "--save-rule", "rule.npz"],
    ["simulate", "order-sizes.toml", "--rule", "rule.npz", "--paths", "100"],
    ["check", "order-sizes.toml", "rule.npz"],
]
STORED = ["starter.toml", "levels.csv", "table.csv", "values.csv", "lots.csv", "static.csv", "sweep.csv"]
STORED += ["mdp-policy.csv", "arrays.npz", "fitted.toml", "paper.toml", "two-periods.toml", "two-constraints.toml"]
STORED += ["shop.toml", "catalogue.csv", "order-list.csv"]


class Fee(leadtime.Dynamics):
    """A user's rule, which a swept policy needs again when it is loaded."""

    def replenish(self, cycle, states, quantity):
        after, cash = super().replenish(cycle, states, quantity)
        return after, cash - 25 * (quantity > 0)


def outcome(question, *arguments, **keywords):
    try:
        return {str(answer): round(chance, 9) for answer, chance in question(*arguments, **keywords).items()}
    except leadtime.InputError as error:
        return str(error)


def answers(policy, count=120, **more):
    """To seeded questions, also about states that cannot be."""
    scenario, random, found = policy.scenario, np.random.default_rng(0), []
    times = zip(
        random.integers(scenario.n_cycles, size=count), random.integers(scenario.n_periods, size=count), strict=True
    )
    for cycle, period in sorted(times):
        customer = scenario.classes[random.integers(len(scenario.classes))]
        stock = int(random.integers(policy.order_up_to + 3))
        promised = (random.integers(5, size=scenario.longest_lead_time) // 2).tolist()
        state = {"cycle": int(cycle) + 1, "on_order": random.integers(3, size=scenario.supplier_lead_time).tolist()}
        if scenario.has_backorders and random.integers(2):
            stock, promised, state["backlog"] = 0, 0, stock
        order = {"customer": customer.name, "size": int(random.integers(len(customer.sizes))) + 1}
        found.append(outcome(policy.orders, stock, promised, **state, **more))
        found.append(outcome(policy.chances, int(period) + 1, stock, promised, **order, **state, **more))
    return found


def policies():
    """By the name of its file: a policy of each form that tests/data/policies lacks, and the form."""
    backorders, lost_sales = (leadtime.load(f"gallery/{name}.toml") for name in ("s-and-S", "lost-sales"))
    three_classes = leadtime.load("three-lead-times.toml")
    busier = three_classes.replace(periods=24, capacity=15, allow_reject=True)
    return {
        "position": (leadtime.solve(backorders.replace(supplier_lead_time=1)), "position"),
        "pipeline": (leadtime.solve(lost_sales.replace(supplier_lead_time=2)), "pipeline"),
        "card": (leadtime.practical_rule(three_classes), "card"),
        "swept-for-ever": (leadtime.solve(busier.replace(cycles="infinite"), "dp"), "swept"),
        "swept-with-a-fee": (leadtime.solve(busier.replace(max_stock=30), "dp", dynamics=Fee), "swept"),
    }


def stored_answers(path):
    """What a policy file says: its figures, and its answers to some questions."""
    policy = leadtime.load_policy(path, Fee if path.stem.endswith("fee") else None)
    figures = {"profit": policy.profit, "order_up_to": policy.order_up_to, "proven": policy.proven}
    return figures | {"answers": answers(policy, 40)}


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


def record_policies(folder):
    lines = []
    for name, (policy, form) in policies().items():
        path = folder / f"{name}.npz"
        leadtime.save_policy(policy, path)
        assert json.loads(np.load(path)["header"].tobytes())["form"] == form, name
        lines.append(f"{json.dumps(path.name)}: {json.dumps(stored_answers(path))}")
    (folder / "answers.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


def record(folder):
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(shutil.copytree("examples", Path(scratch) / "examples"))
        surface = {"python": python_names(), "options": options(), "json": json_keys()}
        for name in STORED:
            shutil.copy(name, folder)
        record_policies(folder)
    sections = (
        f'"{section}": {{\n'
        + ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in rows.items())
        + "\n}"
        for section, rows in surface.items()
    )
    (folder / "surface.json").write_text("{\n" + ",\n".join(sections) + "\n}\n")


if __name__ == "__main__":
    record(Path(sys.argv[1]).resolve())
