"""Exports solved by other tools, graphs, and checking answers from elsewhere."""

import shutil
import subprocess
from pathlib import Path
from unittest import mock

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from scipy import sparse
from support import CASES, EXAMPLES, EXPECTED, MDPS, PAPER, case, glpk_optimum, scenarios, small

import dp
import leadtime
from leadtime.studies import checking

LEVELS = EXPECTED["paper"]["commitment_levels"]["long"]
HOSTILE = '=cmd|"a\\" <b>&$x$ \\* End'


@pytest.mark.slow
@pytest.mark.parametrize("name", ["paper", "two-constraints", "order-sizes"])
def test_glpk_solves_the_exports_and_its_solution_checks(cli, name):
    scenario = CASES / f"{name}.toml"
    for path, sign in (("m.lp", 1), ("m.mps", -1)):
        cli.json("export", scenario, "--out", path)
        assert sign * glpk_optimum(path, "glpk.txt") == pytest.approx(EXPECTED[name]["profit"], rel=1e-6)
    assert "x_t0_stock0_promised0_order4" in Path("m.lp").read_text()
    assert cli.json("check", scenario, "glpk.txt")["optimal"]


@pytest.mark.slow
def test_a_solution_of_another_lp_is_infeasible_or_suboptimal(cli):
    cli("export", PAPER, "--out", "m.lp")
    glpk_optimum("m.lp", "glpk.txt")
    assert not cli.json("check", CASES / "fill-rate.toml", "glpk.txt", status=1)["feasible"]
    found = cli.json("check", CASES / "paper-h30.toml", "glpk.txt", status=1)
    assert found["feasible"]
    assert found["loss"] > 1
    assert "not a variable" in cli.error("check", EXAMPLES / "two-periods.toml", "glpk.txt")


@pytest.mark.parametrize(
    "line",
    ["  3 {} {}   0", "{} {}", "{},{},7", '"{}";"{}"', '<variable name="{}" index="4" value="{}"/>', " 1 {}\n  B {}"],
)
def test_solution_formats(cli, line):
    leadtime.save(small(1, 0, periods=1), "one.toml")
    names = ["x_t0_stock0_promised0_order1", "x_t1_stock1_promised0_wait", "x_t2_stock0_promised0_close"]
    Path("s.txt").write_text("Optimal\n" + "\n".join(line.format(name, 1) for name in names))
    assert cli.json("check", "one.toml", "s.txt")["profit"] == 30
    Path("s.txt").write_text("\n".join(line.format(name, 1) for name in names[1:]))
    assert not cli.json("check", "one.toml", "s.txt", status=1)["feasible"]


@pytest.mark.filterwarnings("ignore:infinite horizon")
@pytest.mark.parametrize("source", [PAPER, MDPS / "forest3-finite.json", MDPS / "puterman-two-state.json"])
def test_quantecon_solves_the_arrays(cli, source):
    from quantecon.markov import DiscreteDP, backward_induction

    cli("export", source, "--out", "m.npz")
    arrays = np.load("m.npz")
    matrix = sparse.csr_matrix((arrays["Q_data"], arrays["Q_indices"], arrays["Q_indptr"]), shape=arrays["Q_shape"])
    model = DiscreteDP(arrays["R"], matrix, float(arrays["beta"]), arrays["s_indices"], arrays["a_indices"])
    values = backward_induction(model, int(arrays["horizon"]))[0][0] if "horizon" in arrays else model.solve().v
    ours = 319.798285 if source == PAPER else leadtime.solve_mdp(leadtime.load_mdp(source).mdp).objective
    assert arrays["initial"] @ values == pytest.approx(ours)
    assert cli.json("mdp", "m.npz", "--method", "dp")["objective"] == pytest.approx(ours)


def test_prism_files_state_their_property_and_refuse_constraints(cli):
    for source in (PAPER, EXAMPLES / "infinite.toml", MDPS / "wagner-whitin.json"):
        cli("export", source, "--out", "m.prism")
        assert Path("m.prism").read_text().startswith('// Check: Rmax=? [ F "done" ]')
    assert "cannot hold them" in cli.error("export", CASES / "fill-rate.toml", "--out", "m.prism")


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["highs", "glpk"])
def test_a_second_opinion(cli, solver):
    if solver == "glpk" and not shutil.which("glpsol"):
        pytest.skip("glpsol is not installed")
    for command, source in (("solve", CASES / "fill-rate.toml"), ("mdp", MDPS / "puterman-two-state.json")):
        assert cli.json(command, source, "--solver", solver)["certificate"]["checks"]["second_opinion"]["error"] < 1e-6
    assert "cannot find 'nonesuch'" in cli.error("solve", PAPER, "--solver", "nonesuch")


@pytest.mark.parametrize(
    ("outcome", "said", "is_proven"),
    [
        ("maxTimeLimit", "No second opinion: slow ran out of time", True),
        (
            RuntimeError("slow --tmlim 3 /tmp/model.lp"),
            "slow did not solve the LP (it stopped with RuntimeError)",
            True,
        ),
        ("infeasible", "slow calls the LP infeasible", False),
    ],
)
def test_a_solver_without_an_answer(cli, monkeypatch, outcome, said, is_proven):
    import pyomo.environ as pyo

    solver = mock.Mock()
    if isinstance(outcome, Exception):
        solver.solve.side_effect = outcome
    else:
        solver.solve.return_value.solver.termination_condition = pyo.TerminationCondition(outcome)
    monkeypatch.setattr(pyo, "SolverFactory", lambda name: solver)
    text = " ".join(cli("solve", PAPER, "--solver", "slow", status=0 if is_proven else 1).stdout.split())
    assert said in text
    assert "tmlim" not in text
    assert solver.solve.call_args.args[0].nvariables() < 1_000  # the reduction


def test_class_names_stay_text_in_every_file(cli):
    scenario = small(periods=2, name=HOSTILE)
    leadtime.save(scenario, "s.toml")
    cli("solve", "s.toml", "--policy", "levels.csv", "--table", "table.csv", "--plot", "p.svg")
    assert Path("levels.csv").read_text().startswith("period,\"'=cmd")
    assert ',"=' not in Path("table.csv").read_text()
    assert cli.json("check", "s.toml", "levels.csv")["optimal"]
    assert cli.json("check", "s.toml", "table.csv")["optimal"]
    cli("export", "s.toml", "--out", "m.lp")
    assert glpk_optimum("m.lp") == pytest.approx(leadtime.solve(scenario).profit)
    assert "$" not in leadtime.latex(scenario)
    cli("graph", "s.toml", "--out", "g.graphml", "--out", "g.png")
    assert any(HOSTILE in label for _, label in nx.read_graphml("g.graphml").nodes(data="label"))


@pytest.mark.skipif(not shutil.which("dot"), reason="Graphviz is not installed")
def test_graphviz_reads_the_dot_file(tmp_path):
    network = leadtime.graph(small(periods=2, name=HOSTILE))
    leadtime.write_graph(network, tmp_path / "g.dot")
    plain = subprocess.run(["dot", "-Tplain", tmp_path / "g.dot"], capture_output=True, text=True, check=True).stdout
    assert plain.count("\nnode ") == len(network)


@pytest.mark.slow
@given(scenarios())
def test_every_state_is_reachable_and_flow_is_conserved(scenario):
    network = leadtime.graph(scenario.replace(cycles=min(scenario.cycles, 2)))
    assert nx.is_directed_acyclic_graph(network)
    assert dp.unreachable_states(network) == []
    assert dp.flow_imbalance(network) < 1e-12


def test_the_graph_checks_can_fail():
    network = leadtime.graph(leadtime.load(EXAMPLES / "two-periods.toml"))
    assert (network.nodes["s0"]["value"], network.nodes["s0"]["optimal_action"]) == (72, "order 2")
    network.remove_edge("s0", "a2")
    assert "s3" in dp.unreachable_states(network)
    assert dp.flow_imbalance(network) == 1


def write_levels(levels, name="levels.csv"):
    Path(name).write_text("period,long\n" + "".join(f"{t},{level}\n" for t, level in enumerate(levels, start=1)))
    return name


def test_levels_are_judged(cli):
    assert cli.json("check", PAPER, write_levels(LEVELS))["optimal"]
    found = cli.json("check", PAPER, write_levels([0] * 16), status=1)
    assert (found["profit"], found["optimal_profit"]) == pytest.approx((307.338904, 319.798285))
    one_off = cli.json("check", PAPER, write_levels([*LEVELS[:8], 5, *LEVELS[9:]]), status=1)
    assert one_off["mistakes"][0]["where"].startswith("period 9, stock")
    assert sum(mistake["cost"] for mistake in one_off["mistakes"]) == pytest.approx(one_off["loss"])


def test_levels_past_the_mdps_size_are_judged_alike(monkeypatch):
    monkeypatch.setattr(checking, "REDUCED_LP_MEGABYTES", 0)
    audit = leadtime.check_levels(case("paper"), 0)
    assert audit.profit == pytest.approx(307.338904)
    assert sum(mistake.cost for mistake in audit.mistakes) == pytest.approx(audit.loss)
    assert leadtime.check_levels(case("paper"), {"long": LEVELS}).optimal


def test_levels_that_break_a_constraint_are_infeasible():
    audit = leadtime.check_levels(case("fill-rate"), 0, order_up_to=9)
    assert not audit.feasible
    assert "fill_rate[short]" in audit.problems[0]


@pytest.mark.parametrize(
    ("levels", "message"),
    [(LEVELS[:-1], "period 16 is missing"), ([*LEVELS, 0], "line 18"), ([-1, *LEVELS[1:]], "line 2, column 'long'")],
)
def test_bad_levels_are_named(cli, levels, message):
    line = cli.error("check", PAPER, write_levels(levels))
    assert line.startswith("leadtime: levels.csv: ")
    assert message in line


@pytest.mark.slow
@pytest.mark.parametrize("name", ["four-cycles", "three-lead-times-reject", "order-sizes", "two-constraints"])
def test_written_tables_check_as_optimal(cli, name):
    cli("solve", CASES / f"{name}.toml", "--table", "table.csv")
    found = cli.json("check", CASES / f"{name}.toml", "table.csv")
    assert found["profit"] == pytest.approx(EXPECTED[name]["profit"])


def test_tables_with_bad_illegal_or_missing_decisions(cli):
    leadtime.save(small(periods=3), "s.toml")
    rows = [f"{t},{n},{'promise' if n < 9 else 'deliver'}" for t in (1, 2, 3) for n in range(4)]

    def check(lines, status):
        Path("t.csv").write_text("\n".join(["period,stock,decision", *lines]))
        return cli.json("check", "s.toml", "t.csv", status=status)

    assert check(rows, 1)["profit"] == pytest.approx(leadtime.solve(small(periods=3), levels=9).profit)
    assert not check([row.replace("promise", "deliver") for row in rows], 1)["feasible"]
    assert "no decision for period 3" in check(rows[:8], 2)["error"]
    assert "sum to 2" in check([*rows, rows[0]], 2)["error"]


def test_value_tables_are_judged(cli):
    leadtime.save(small(cycles=2, discount=0.9), "s.toml")
    cli("solve", "s.toml", "--values", "v.csv")
    assert cli.json("check", "s.toml", "v.csv")["optimal"]
    lines = Path("v.csv").read_text().splitlines()
    place, value = lines[20].rsplit(",", 1)
    Path("v.csv").write_text("\n".join([*lines[:20], f"{place},{float(value) - 1}", *lines[21:]]))
    found = cli.json("check", "s.toml", "v.csv", status=1)
    assert not found["feasible"]
    assert found["problems"][1].startswith("1 of ")


def test_answers_for_a_general_mdp_are_judged(cli):
    source = MDPS / "puterman-two-state.json"
    Path("v.csv").write_text("state,value\n0,-8.571429\n1,-20")
    Path("p.csv").write_text("state,action\n0,1\n1,0")
    assert cli.json("check", source, "v.csv")["optimal"]
    assert cli.json("check", source, "p.csv", status=1)["loss"] == pytest.approx((9 - 60 / 7) / 2)
    for name in ("wagner-whitin", "constrained-prism-cumulative"):
        cli("mdp", MDPS / f"{name}.json", "--policy", "p.csv")
        assert cli.json("check", MDPS / f"{name}.json", "p.csv")["optimal"]
