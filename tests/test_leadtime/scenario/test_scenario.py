"""Validation, and scenario files as people save them."""

import pickle
from pathlib import Path

import pydantic
import pytest
from support import EXAMPLES, PAPER, case, small

import leadtime

TEXT = (EXAMPLES / "two-periods.toml").read_text()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("holding", "holdng", "costs.holdng: unknown key; did you mean 'holding'?"),
        ("periods = 2", "perods = 2", "did you mean 'periods'?"),
        ("periods = 2", "", "periods: missing"),
        ("periods = 2", "periods = 0", "periods: 0 is not a whole number"),
        ("periods = 2", "periods = 2.5", "periods: 2.5 is not a whole number"),
        ("periods = 2", "periods = true", "periods: True is not"),
        ("periods = 2", "periods = 99999999999", "periods: 99999999999 is past the limit"),
        ("periods = 2", "periods = 90000\ncycles = 90\ncapacity = 4000", "would fit"),
        ("periods = 2", "periods = 200000\ncycles = 900", "past the limit"),
        ("0.5", "-0.1", "classes[1].arrival: -0.1 is not a probability"),
        ("0.5", "nan", "classes[1].arrival: nan is not a probability"),
        ("0.5", "[0.1, inf]", "classes[1].arrival: entry 2: inf"),
        ("0.5", "0.8", "period 1 sum to 1.1"),
        ("0.5", "[0.1, 0.2, 0.3]", "classes[1].arrival: has 3 entries, but periods has 2"),
        ("0.5", '"0.5"', "without quotes"),
        ("0.5", "0,5", "write decimals with a point"),
        ("0.5", "0.5\nrate = 1", "not both"),
        ("0.5", "0.5\nsizes = [0.5, 0.4]", "classes[1].sizes: the probabilities sum to 0.9"),
        ("salvage = 20", "salvage = 41", "costs.salvage: 41 must be below purchase"),
        ("salvage = 20", "", "costs.salvage: missing"),
        ('"long"', '"SHORT"', "classes[2].name: 'SHORT' is used twice"),
        ('"long"', "“long”", "straight quotes"),
        ("0.3", '0.3\n[[constraints]]\nmeasure = "fillrate"\nmin = 1', "did you mean 'fill_rate'?"),
        ("0.3", '0.3\n[[constraints]]\nmeasure = "fill_rate"\nclass = "shrt"\nmin = 1', "did you mean 'short'?"),
        ("0.3", '0.3\n[[constraints]]\nmeasure = "fill_rate"\nmin = 95', "write 95% as 0.95"),
        ("0.3", '0.3\n[[constraints]]\nmeasure = "leftover"', "give min, max or both"),
    ],
)
def test_bad_input_gets_one_line(cli, old, new, message):
    Path("bad.toml").write_text(TEXT.replace(old, new, 1), encoding="utf-8")
    line = cli.error("solve", "bad.toml")
    assert line.startswith("leadtime: bad.toml: ")
    assert message in line


def test_unreadable_files_are_named(cli):
    Path("binary.toml").write_bytes(bytes(range(256)))
    assert "missing.toml: cannot read" in cli.error("solve", "missing.toml")
    assert "folder" in cli.error("solve", ".")
    assert "binary.toml: not a text file" in cli.error("solve", "binary.toml")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("line_end", ["\r\n", "\r"])
def test_files_from_windows_editors(tmp_path, encoding, line_end):
    text = TEXT.replace('"long"', '"spät"').replace("purchase", "Purchase").replace("\n", line_end)
    (tmp_path / "saved.toml").write_bytes(text.encode(encoding))
    scenario = leadtime.load(tmp_path / "saved.toml")
    assert (scenario.classes[1].name, scenario.costs.purchase) == ("spät", 40)


@pytest.mark.parametrize("name", ["two-constraints", "choice", "infinite", "order-sizes", "poisson"])
def test_a_scenario_survives_saving_and_pickling(tmp_path, name):
    scenario = leadtime.load(EXAMPLES / f"{name}.toml")
    leadtime.save(scenario, tmp_path / "copy.toml")
    assert leadtime.load(tmp_path / "copy.toml") == scenario == pickle.loads(pickle.dumps(scenario))


def test_a_scenario_is_frozen_and_its_copies_are_validated():
    with pytest.raises(pydantic.ValidationError):
        case("paper").cycles = 2
    with pytest.raises(leadtime.InputError, match="cycles"):
        case("paper").replace(cycles=0)
    assert leadtime.with_parameters(case("paper"), {"Costs.Holding": 30}) == case("paper-h30")


def test_degenerate_scenarios_have_their_obvious_answers():
    assert leadtime.solve(small(0, 0)).profit == 0
    assert leadtime.solve(small(0, 0.5)).profit == pytest.approx(6 * 0.5 * 25)
    assert leadtime.solve(small(1, 0, periods=1)).profit == pytest.approx(30)
    assert leadtime.solve(small(0, 0, initial_stock=5)).profit == pytest.approx(5 * (20 - 30))


def test_init_writes_a_scenario_that_solves_and_keeps_an_existing_one(cli):
    cli("init")
    assert cli.json("solve", "scenario.toml")["certificate"]["ok"]
    assert "exists already" in cli.error("init")


def test_a_result_never_replaces_an_input(cli):
    Path("mine.toml").write_text(PAPER.read_text())
    assert "also reads" in cli.error("solve", "mine.toml", "--policy", "mine.toml")
    assert Path("mine.toml").read_text() == PAPER.read_text()
