"""Tables and JSON files of transitions: names and rows are taken as they are."""

import json
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import EXAMPLES, ROOT, small

import leadtime
from leadtime.files import transition_table
from leadtime.files.parameter_tables import table_rows
from leadtime.tables.writing import write_csv

TABLES = ROOT / "tests/data/faults/tables"
HEADER = "state,action,next state,probability,reward\n"


def values(cli, file, *options):
    found = cli.json("mdp", file, *options, *([] if str(file).endswith(".json") else ["--discount", 0.5]))
    return dict(zip(found["states"], found["values"], strict=True))


def as_json(**keys):
    Path("m.json").write_text(json.dumps({"horizon": None, "discount": 0.5} | keys))
    return "m.json"


@pytest.mark.parametrize(
    ("file", "expected"),
    [
        ("merged-underscores.csv", {"X__": 2.5, "_X_": 5, "__X": 10, "done": 0}),
        ("merged-zeros.csv", {"0": 8 / 3, "01": 10 / 3, "1": 0, "00": 18}),
        ("dropped-average.csv", {"Good": 100 / 7, "Poor": 50 / 7, "Average": 60 / 7}),
        ("string-states.json", {"2": 40, "1": 20, "0": 0}),
        ("list-states.json", {"[0, 0]": 2, "[0, 1]": 2}),
        ("fractions.csv", {"a": 1.5, "b": 0.75}),
        ("heading-cost-dollar.csv", {"a": 8 / 3, "b": 10 / 3}),
    ],
)
def test_the_faults(cli, file, expected):
    assert values(cli, TABLES / file) == pytest.approx(expected)


def test_two_spellings_are_named(cli):
    assert "'2' and '2.0'" in cli("mdp", TABLES / "split-float.csv", "--discount", 0.5).stderr
    Path("t.csv").write_text(HEADER + "S1,go,s1,1,1\ns1,Go,S1,1,0\n")
    warnings = cli("mdp", "t.csv", "--discount", 0.5).stderr
    assert ("'S1' and 's1'" in warnings, "'go' and 'Go'" in warnings) == (True, True)


def test_rewards_and_costs_are_not_mixed(cli):
    assert "some have a reward and others a cost" in cli.error("mdp", TABLES / "reward-or-cost.json")
    step = {"state": "a", "to": "a", "p": 1}
    mixed = [step | {"action": "x", "r": 1}, step | {"action": "y", "cost": 1}]
    assert "some have a reward and others a cost" in cli.error("mdp", as_json(transitions=mixed))
    both = {"state": "a", "action": "x", "to": "a", "p": 1, "reward": 1, "cost": 1}
    assert "gives the reward already" in cli.error("mdp", as_json(transitions=[both]))


def test_an_avoidable_trap(cli):
    found = cli.json("mdp", TABLES / "avoidable-trap.csv", "--criterion", "total")
    assert (found["values"][0], found["unbounded_states"]) == (5, ["trap"])


def test_a_base_case_that_lies_midway():
    assert [row["case"] for row in table_rows(small(), TABLES / "sweep-base.csv")][-2:] == ["highish", "base"]


def test_a_row_of_units(tmp_path):
    (tmp_path / "t.csv").write_text("case,purchase\n,EUR\na,60\n")
    notes = []
    assert table_rows(small(), tmp_path / "t.csv", notes=notes) == [{"case": "a", "purchase": 60}]
    assert "taken for the columns' units" in notes[0]


def test_a_complete_total_is_kept_with_a_warning_and_any_other_is_left_out(cli):
    Path("t.csv").write_text("case,purchase,holding\na,60,5\nb,80,9\nTotal,140,14\n")
    notes = []
    assert len(table_rows(small(), "t.csv", notes=notes)) == 3
    assert notes == ["line 4 looks like a summary of the rows above, but was used as data"]
    Path("t.csv").write_text(HEADER + "a,x,b,1,1\nb,x,a,1,2\nTotal,,,2,3\nSource: made up\n")
    assert values(cli, "t.csv") == pytest.approx({"a": 8 / 3, "b": 10 / 3})
    Path("t.csv").write_text(HEADER + "a,x,Average,1,1\nAverage,x,a,1,\n")
    assert "line 3, column 'reward': the cell is empty" in cli.error("mdp", "t.csv", "--discount", 0.5)


def test_a_period_that_lies_midway_is_a_period(cli):
    Path("s.toml").write_text((EXAMPLES / "from-table.toml").read_text())
    Path("arrivals.csv").write_text("day,short,long\nMon,0.1,0.3\nTue,0.3,0.1\nWed,0.2,0.2\nThu,0.2,0.2\n")
    with pytest.warns(UserWarning, match="not used: 'day'"):
        assert leadtime.load("s.toml").n_periods == 4
    Path("arrivals.csv").write_text("day,short,long\nMon,0.1,0.1\nTue,0.1,0.1\nWed,0.1,0.1\nThu,0.3,0.3\n")
    assert "number the periods" in cli.error("solve", "s.toml")
    Path("arrivals.csv").write_text("period,short,long\n1,0.1,0.1\n2,0.1,0.1\n3,0.1,0.1\n4,0.3,0.3\n")
    assert leadtime.load("s.toml").n_periods == 4


def test_names_in_json(cli):
    rows = [[True, "x", True, 1, 1], [1, "x", 1, 1, 2]]
    assert values(cli, as_json(transitions=rows)) == {"true": 2, 1: 4}
    rows = [[0, "x", 0, 1, 1], [1, "x", 1, 1, 2]]
    assert values(cli, as_json(transitions=rows, states=["1", "0"])) == {"1": 4, "0": 2}
    assert values(cli, as_json(transitions=rows, states=["b", "a"])) == {"b": 2, "a": 4}
    assert "0 is not one of the states" in cli.error("mdp", as_json(transitions=rows, states=["1", "2"]))
    rows = [["S", "x", "S", 1, 1], ["s", "x", "s", 1, 2], [[0, 1], "x", [0, 1], 1, 3]]
    start = {"S": 0.5, "s": 0.25, "[0,1]": 0.25}
    assert cli.json("mdp", as_json(transitions=rows, initial=start))["objective"] == pytest.approx(3.5)
    assert "not numbers" in cli.error("mdp", as_json(transitions=[["a", "x", "a", True, 1]]))


@pytest.mark.slow
@given(st.lists(st.text("0 1.aA_-=sS", min_size=1, max_size=3).map(str.strip).filter(bool), min_size=1, unique=True))
@pytest.mark.filterwarnings("ignore:these states")
def test_distinct_names_stay_distinct(tmp_path, names):
    """Each state keeps to itself, so its value shows its own reward. Our own policy file must name it again."""
    rows = "".join(f"{name},a,{name},1,{reward}\n" for reward, name in enumerate(names))
    (tmp_path / "t.csv").write_text("s,a,s',p,r\n" + rows)
    loaded = leadtime.load_mdp(tmp_path / "t.csv", discount=0.5)
    solution = leadtime.solve_mdp(loaded.mdp, method="dp")
    expected = {name: 2 * reward for reward, name in enumerate(names)}
    assert dict(zip(map(str, solution.states), solution.values, strict=True)) == pytest.approx(expected)
    write_csv(tmp_path / "v.csv", ["state", "value"], expected.items())
    assert leadtime.check(loaded, tmp_path / "v.csv").optimal


@pytest.mark.parametrize(
    "text",
    [
        "State (t),Decision,State (t+1),Probability (%),Reward [EUR]\na,x,a,50,(4)\na,x,b,50%,-4\nb,x,b,100,0\n",
        "FromState;Control;Successor;P(s'|s,a);Profit in USD\na;x;a;½;$(4)\na;x;b;1/2;4-\nb;x;b;1;0\n",
        HEADER + "a,x,a,0.5,-4\nreward,probability,state,action,next state\n-4,0.5,a,x,b\n0,1,b,x,b\n",
    ],
)
def test_headings_and_numbers_as_people_write_them(cli, text):
    Path("t.csv").write_text(text, encoding="utf-8")
    assert values(cli, "t.csv") == pytest.approx({"a": -16 / 3, "b": 0})


def test_the_options_that_the_messages_name(cli):
    table = TABLES / "needs-decimal.csv"
    Path("policy.csv").write_bytes("state;action;probability\na;x;1.000\nb;x;1\n".encode("utf-16"))
    for command in (
        ["mdp", table],
        ["check", table, "policy.csv"],
        ["export", table, "--out", "m.lp"],
        ["graph", table],
    ):
        assert "--discount" in cli.error(*command)
        assert "--decimal" in cli.error(*command, "--discount", 0.5)
        cli(*command, "--discount", 0.5, "--decimal", ".")
    assert values(cli, table, "--decimal", ",")["a"] == pytest.approx((1250 + 150) / 0.75)
    Path("t.csv").write_bytes((HEADER + "žluť,x,žluť,1,1\n").encode("cp1250"))
    assert values(cli, "t.csv", "--encoding", "cp1250") == {"žluť": 2}
    assert "for a general MDP" in cli.error("export", EXAMPLES / "paper.toml", "--out", "m.lp", "--discount", 0.5)


def test_a_table_without_options_names_none(cli):
    Path("s.toml").write_text((EXAMPLES / "from-table.toml").read_text())
    Path("arrivals.csv").write_bytes("short;long;Größe\n1.000;0;x\n".encode("cp1252"))
    assert "--" not in cli.error("solve", "s.toml")
    Path("arrivals.csv").write_bytes("short;long;Größe\n1;0;x\n".encode("cp1252"))
    assert "if that is wrong, save it as UTF-8" in cli("solve", "s.toml").stderr


def test_a_table_past_its_limit_is_not_read(cli, monkeypatch):
    monkeypatch.setattr(transition_table, "MAX_ROWS", 100)
    rows = [f"{state},x,{state},1,1\n\n" for state in range(101)]
    Path("t.csv").write_text(HEADER + "".join(rows[:100]))
    assert len(values(cli, "t.csv")) == 100
    Path("t.csv").write_text(HEADER + "".join(rows))
    monkeypatch.setattr("leadtime.tables.table.Table.rows", lambda *_: pytest.fail("the rows were read"))
    assert "past the limit of 100 rows" in cli.error("mdp", "t.csv", "--discount", 0.5)
