"""HiGHS's pretty solution, Gurobi's JSON one, and transition tables with other headings."""

import json
from pathlib import Path

import highspy
import pytest
from support import EXAMPLES

TWO = EXAMPLES / "two-periods.toml"
ROWS = "new,run,new,0.5,0\nnew,run,worn,0.5,0\nworn,run,worn,1,3\nworn,fix,new,1,6\n"


@pytest.fixture
def highs(cli):
    cli("export", TWO, "--out", "m.lp")
    solver = highspy.Highs()
    solver.silent()
    solver.readModel("m.lp")
    return solver


def pretty(highs):
    highs.run()
    highs.writeSolution("m.sol", 1)
    return "m.sol"


@pytest.mark.parametrize("kind", ["with a basis", "without a basis", "without duals"])
def test_the_pretty_style_of_highs(cli, highs, kind):
    if kind == "without a basis":
        for option in ("solver", "ipm"), ("run_crossover", "off"), ("presolve", "off"):
            highs.setOptionValue(*option)
    if kind == "without duals":
        highs.changeColIntegrality(0, highspy.HighsVarType.kInteger)
    found = cli.json("check", TWO, pretty(highs))
    assert (found["optimal"], found["profit"]) == (True, pytest.approx(72))


def test_a_pretty_file_that_is_not_optimal_or_has_no_values(cli, highs):
    highs.changeColBounds(0, 1, 1)  # it orders one unit, and not two
    found = cli.json("check", TWO, pretty(highs), status=1)
    assert (found["feasible"], found["profit"]) == (True, pytest.approx(highs.getObjectiveValue()))
    highs.changeColBounds(0, 5, 6)
    highs.clearSolver()
    assert "status is 'Infeasible'" in cli.error("check", TWO, pretty(highs))


@pytest.mark.parametrize(("number", "indent"), [(float, None), (str, 2)])
def test_the_json_of_gurobi(cli, highs, number, indent):
    highs.run()
    flows = zip(highs.getLp().col_names_, highs.getSolution().col_value, strict=True)
    variables = [{"RC": 3, "X": number(flow), "VarName": name} for name, flow in flows if flow]
    Path("g.json").write_text(json.dumps({"SolutionInfo": {"Status": 2}, "Vars": variables}, indent=indent))
    found = cli.json("check", TWO, "g.json")
    assert (found["optimal"], found["profit"]) == (True, pytest.approx(72))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{"SolutionInfo": {"Status": 3}}', "did Gurobi find a solution?"),
        ('{"Vars": [{"VTag": ["a"], "X": 1}]}', 'Vars[1]: expected a "VarName"'),
        ('{"Vars": [{"VarName": "C0", "X": 1}]}', "names no variable of this model"),
        ('{"Vars": [{"VarName": "x_t0_', "not valid JSON"),
    ],
)
def test_json_that_holds_no_solution(cli, text, cause):
    Path("g.json").write_text(text)
    assert cause in cli.error("check", TWO, "g.json")


def test_the_headings_with_id(cli):
    Path("id.csv").write_text("idstatefrom,idaction,idstateto,probability,reward\n" + ROWS)
    solved = cli("mdp", "id.csv", "--discount", 0.95).stdout
    assert ["worn", "60", "run"] in map(str.split, solved.splitlines())


@pytest.mark.parametrize(
    ("text", "hint"),
    [
        (ROWS, "seems to have no header"),
        ("0,0,1,0.5,-2\n0,0,0,0.5,1\n1,0,1,1,0\n", "seems to have no header"),
        ("s,a,s,1e-1,2\ns,a,t,9e-1,2\nt,a,t,1,0\n", "seems to have no header"),
        ("von,Aktion,nach,W,Ertrag\n" + ROWS, "must be headed state, action, next state, probability"),
        ("here,action,next state,probability,reward\n" + ROWS, "no column 'state'; the columns must be headed"),
        ("state,action,next state,probabilty,reward\n" + ROWS, "did you mean 'probabilty'?"),
    ],
)
def test_the_hint_for_other_headings_is_true(cli, text, hint):
    Path("t.csv").write_text(text)
    assert hint in cli.error("mdp", "t.csv", "--discount", 0.95)
