"""The code map's walk-throughs are followed to the letter, on a copy of the source."""

import json
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest
from support import ROOT, paying, small, volume

import leadtime

pytestmark = pytest.mark.slow


class Copy:
    def __init__(self, folder):
        self.folder = folder
        for package in ("leadtime", "dp", "lpmodels", "validation"):
            shutil.copytree(ROOT / package, folder / package)

    def apply(self, diff):
        header, *lines = diff.splitlines(keepends=True)
        path = self.folder / header.removeprefix("--- ").strip()
        before, after = ("".join(line[1:] for line in lines if line[0] in (" ", sign)) for sign in "-+")
        source = path.read_text(encoding="utf-8")
        assert source.count(before) == 1, diff
        path.write_text(source.replace(before, after), encoding="utf-8")

    def write(self, scenario, after="", added=""):
        leadtime.save(scenario, path := self.folder / "s.toml")
        text = path.read_text()
        path.write_text(text.replace(after, after + added) if after else text + added)

    def run(self, command, *options):
        """`python -m` looks in the working folder first, so this runs the copy."""
        arguments = [sys.executable, "-m", "leadtime", command, "s.toml", *options, "--json"]
        return json.loads(subprocess.run(arguments, cwd=self.folder, capture_output=True).stdout)


def diffs_under(heading):
    page = (ROOT / "docs/code-map.md").read_text(encoding="utf-8")
    section = page.partition(f"## {heading}\n")[2].partition("\n## ")[0]
    return re.findall(r"^```diff\n(.*?)^```", section, re.DOTALL | re.MULTILINE)


class ShelfFee(leadtime.Dynamics):
    def close(self, cycle, states):
        return super().close(cycle, states) - 25 * np.sign(states[:, 0])


def test_adding_a_rule(tmp_path):
    copy, (key, rule, claim) = Copy(tmp_path), diffs_under("Add a rule")
    scenario, with_fee = small(periods=4, cycles=2), {"after": "[costs]\n", "added": "shelf_fee = 25\n"}
    copy.write(scenario, **with_fee)
    copy.apply(key)
    copy.apply(rule)
    assert "s.toml: a shelf fee: no method supports this" in copy.run("solve")["error"]

    copy.apply(claim)
    found, expected = copy.run("solve", "--save", "policy"), leadtime.solve(scenario, dynamics=ShelfFee).profit
    assert expected < leadtime.solve(scenario).profit - 1
    assert (found["profit"], found["proven"]) == (pytest.approx(expected), True)
    assert copy.run("sweep", "--grid", "shelf_fee=0,25", "--workers", "1", "--out", "o.csv")["counts"] == {"proven": 2}
    assert "not available with a rule that is not built in" in copy.run("solve", "--exact")["error"]

    copy.write(volume(100), **with_fee)
    assert "a shelf fee: not supported by the swept method or the bounds" in copy.run("solve")["error"]


def test_adding_a_linear_cost(tmp_path):
    copy = Copy(tmp_path)
    for diff in diffs_under("Add a linear cost"):
        copy.apply(diff)
    scenario = volume(12)
    copy.write(scenario, after="[costs]\n", added="inspection = 3\n")
    expected = leadtime.solve(scenario, dynamics=paying(lambda quantity: -3.0 * quantity)).profit
    found = copy.run("solve", "--no-rule")
    assert (found["profit"], found["proven"]) == (pytest.approx(expected), True)
    bounds = copy.run("solve", "--method", "bounds", "--no-rule")["bounds"]
    assert bounds["lower"] <= expected <= bounds["upper"] < leadtime.solve(scenario).profit
    assert not copy.run("simulate", "--paths", "2000")["policies"][0]["confirms"]


def test_the_map_names_every_file_that_reads_a_cost():
    others = {f"model/{name}" for name in ("money", "features", "stock_limit", "backlog", "cuts", "settlement_check")}
    others |= {"course/exercises", "scenario/schema", "engines/stored/terms", "engines/stored/policy"}
    others |= {f"studies/{name}" for name in ("structure", "pricing", "tradeoffs", "postoptimal/amounts")}
    checks = {f"engines/{engine}/check" for engine in ("reduction", "position", "pipeline")}
    on_the_map = {"model/dynamics", "model/payoffs", "studies/shop", "solving/exact", "files/prism", *checks}
    package, reads_a_cost = ROOT / "leadtime", re.compile(r"costs\.(purchase|holding|salvage)\b")
    readers = [path for path in package.rglob("*.py") if reads_a_cost.search(path.read_text(encoding="utf-8"))]
    assert {path.relative_to(package).with_suffix("").as_posix() for path in readers} == on_the_map | others


class NoThree(leadtime.Dynamics):
    def allows_order(self, cycle, states, quantity):
        return quantity != 3


class ShortDeliveries(leadtime.Dynamics):
    def deliveries(self, cycle, states, quantity):
        return [(0.5, quantity), (0.5, np.maximum(0, quantity - 2))]


class BareShelves(leadtime.Dynamics):
    def demand_factor(self, cycle, states):
        return np.where(states[:, 0] < 3, 0.5, 1.0)


class VolumeDiscount(leadtime.Dynamics):
    def replenish(self, cycle, states, quantity):
        after, cash = super().replenish(cycle, states, quantity)
        return after, cash + 60.0 * quantity * (quantity == 20)


@pytest.mark.parametrize(
    ("rules", "standard", "changed"),
    [
        (NoThree, "quantity == self.rounded_up(quantity)", "quantity != 3"),
        (ShortDeliveries, "[(1.0, quantity)]", "[(0.5, quantity), (0.5, np.maximum(0, quantity - 2))]"),
        (BareShelves, "return np.ones(len(states))", "return np.where(states[:, 0] < 3, 0.5, 1.0)"),
        (
            VolumeDiscount,
            "-self.costs.purchase * quantity",
            "quantity * (60.0 * (quantity == 20) - 70)",
        ),
    ],
)
def test_a_new_rule_counts_in_the_methods_that_shortcuts_skip(tmp_path, rules, standard, changed):
    copy, (key, _, claim) = Copy(tmp_path), diffs_under("Add a rule")
    copy.apply(key)
    copy.apply(claim)
    path = tmp_path / "leadtime/model/dynamics.py"
    path.write_text(path.read_text(encoding="utf-8").replace(standard, changed), encoding="utf-8")
    scenario = small(costs={"purchase": 70, "holding": 5, "salvage": 20})
    copy.write(scenario, after="[costs]\n", added="shelf_fee = 1\n")
    expected = leadtime.solve(scenario, dynamics=rules).profit
    assert abs(expected - leadtime.solve(scenario).profit) > 0.1
    found = copy.run("solve")
    assert (found["profit"], found["proven"]) == (pytest.approx(expected), True)
    assert copy.run("simulate", "--paths", "2000", "--confidence", "0.999")["policies"][0]["confirms"]


@pytest.mark.parametrize("scenario", [small(), volume(6)], ids=["reduced", "full"])
def test_adding_a_measure(tmp_path, scenario):
    copy = Copy(tmp_path)
    for diff in diffs_under("Add a measure"):
        copy.apply(diff)
    name, asked = scenario.classes[0].name, scenario.arrivals[0].sum() * scenario.n_cycles
    copy.write(scenario, added=f'[[constraints]]\nmeasure = "missed_units"\nclass = "{name}"\nmax = {0.01 * asked}\n')
    found = copy.run("solve")
    as_a_rate = leadtime.solve(scenario.replace(constraints=[{"measure": "fill_rate", "class": name, "min": 0.99}]))
    assert (found["profit"], found["proven"]) == (pytest.approx(as_a_rate.profit), True)
    assert found["measures"]["missed_units"][name] == pytest.approx(0.01 * asked)
