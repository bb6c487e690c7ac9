"""Ordinary tables and solver files that are easy to misread."""

import shutil
from pathlib import Path

import pytest
from support import ROOT, small

import leadtime
from leadtime.files.parameter_tables import table_rows
from lpmodels.export import flow_names

LOGS, TABLES = ROOT / "tests/data/faults/logs", ROOT / "tests/data/faults/tables"
FOUR = TABLES / "four-periods.toml"


def test_rewards_per_transition(cli):
    assert cli.json("mdp", TABLES / "reward-per-transition.npz")["values"] == [20, 0]


@pytest.mark.parametrize(
    "text",
    [
        None,
        "period,short,long\n1,0.2,0.1\n2,0.1,0.2\n3,0.1,0.1\nYhteensä,0.4,0.4\n",
        "period,1,2,3,Keskiarvo\nshort,0.2,0.1,0.1,0.133\nlong,0.1,0.2,0.1,0.133\n",
        "day,short,long\nMo,0.2,0.1\nDi,0.1,0.2\nMi,0.1,0.1\nZusammen,0.4,0.4\nStand: heute\n",
    ],
)
def test_a_total_is_no_period(cli, text):
    shutil.copytree(TABLES, ".", dirs_exist_ok=True)
    if text:
        Path("arrivals-total.csv").write_text(text, encoding="utf-8")
    done = cli("solve", "arrivals-total.toml")
    assert "Expected profit    10.00" in done.stdout
    assert "left out" in done.stderr


@pytest.mark.slow
def test_sweep_tables(cli):
    def counts(table, status=0):
        return cli.json("sweep", FOUR, "--table", TABLES / table, "--out", "out.csv", "--workers", 1, status=status)[
            "counts"
        ]

    assert counts("sweep-error-cells.xlsx", status=1) == {"proven": 1, "error": 3}
    assert len(table_rows(small(), TABLES / "sweep-bare-labels.csv")) == 4
    assert table_rows(small(), TABLES / "sweep-label-column.csv")[0]["Purchaser"] == "north"
    Path("grid.csv").write_text("product,holding\na,10\nb,20\nc,30\n")
    assert len(table_rows(small(), "grid.csv")) == 3


def test_check_judges_what_the_file_says(cli):
    assert cli.json("check", FOUR, TABLES / "levels-hyphenated.csv", status=1)["loss"] == pytest.approx(51.84)
    text = cli("check", FOUR, TABLES / "values-one-row.csv", status=1).stdout
    assert ("1 of 75" in text, "OPTIMAL" in text) == (True, False)
    Path("levels.csv").write_text((TABLES / "levels-hyphenated.csv").read_text().replace("Order-up-to", "Order upto"))
    assert "did you mean 'order up to'" in cli.error("check", FOUR, "levels.csv")


def test_a_very_deep_key(cli):
    Path("deep.toml").write_text("a." * 20_000 + "a = 1\n")
    assert "line 1: a key has over 40 dotted parts" in cli.error("solve", "deep.toml")


def two_periods_solution():
    scenario = leadtime.load(ROOT / "examples/two-periods.toml")
    plan = leadtime.solve(scenario, model="full").as_table(full=True)
    return scenario, list(zip(flow_names(plan.model.mdp), plan.flow.tolist(), strict=True))


@pytest.mark.parametrize(
    ("header", "line"), [("name,value", "{0},{1}"), ("Value;Name", "{1};{0}"), ("", "{0} {1}"), ("", "{0}={1}")]
)
def test_a_solver_solution_is_read_whatever_its_column_order(tmp_path, header, line):
    scenario, flows = two_periods_solution()
    (tmp_path / "x.csv").write_text("\n".join([header, *(line.format(*entry) for entry in flows)]))
    assert leadtime.check(scenario, tmp_path / "x.csv").optimal


@pytest.mark.parametrize("line", ["{1} {0}", "{0} #N/A", "{0}"])
def test_a_variable_without_a_value_is_not_taken_for_zero(tmp_path, line):
    scenario, flows = two_periods_solution()
    lines = [line.format(*flows[0]), *(f"{name} {value}" for name, value in flows[1:])]
    (tmp_path / "x.sol").write_text("\n".join(lines))
    with pytest.raises(leadtime.InputError, match="expected a finite value"):
        leadtime.check(scenario, tmp_path / "x.sol")
