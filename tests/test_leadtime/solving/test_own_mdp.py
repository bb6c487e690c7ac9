"""A user's own MDP with the rest of the package: Pyomo, thresholds, frontier, simulation, check, files and plots."""

import enum
import itertools
import pickle
import random
from dataclasses import dataclass
from typing import NamedTuple

import cloudpickle
import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import MDPS, PAPER

import dp
import leadtime
import lpmodels
from dp.deadline import Deadline
from lpmodels.thresholds import LevelBound, best_levels_by_search


class Line(NamedTuple):
    count: int
    busy: int


def events(state, action):
    count, busy = state
    return [
        (1.0 + busy if action == "admit" and count < 6 else 0, Line(count + 1, busy), 5),
        (1.8 if count else 0, Line(count - 1, busy), 0),
        (0.4, Line(count, 1 - busy), 0),
    ]


def step(state, action):
    moves = [(rate / 5, to, lump - state.count / 5) for rate, to, lump in events(state, action)]
    return [*moves, (1 - sum(move[0] for move in moves), state, -state.count / 5)]


def ending(state, action):
    if state.count < 0:
        return [(1, state, 0)]
    return [(0.1, Line(-1, 0), 0), *((0.9 * chance, to, reward) for chance, to, reward in step(state, action))]


def waiting(state, action):
    return max(state.count, 0)


COMMON = {"start": Line(0, 0), "actions": lambda state: ["admit", "refuse"]}
RATES = {**COMMON, "events": events, "reward_rate": lambda state, action: -state.count}
MODELS = {
    "finite": dp.from_function(step=step, horizon=12, discount=0.95, **COMMON),
    "discounted": dp.from_function(step=step, discount=0.9, **COMMON),
    "total": dp.from_function(step=ending, criterion="total", **COMMON),
    "rates": dp.from_rates(**RATES),
    "discounted rates": dp.from_rates(discount_rate=0.2, **RATES),
    "durations": dp.from_function(step=step, duration=lambda s, a: 1 + 2 * (a == "admit"), **COMMON),
    "costs": dp.from_function(
        step=lambda s, a: [(p, to, -r) for p, to, r in step(s, a)], criterion="average", sense="min", **COMMON
    ),
}
every_model = pytest.mark.parametrize("mdp", MODELS.values(), ids=MODELS)


def limit_for(mdp):
    return leadtime.mdp_constraint(mdp, waiting, "<=", 0.7 * leadtime.solve_mdp(mdp).expected(waiting))


@every_model
def test_pyomo_edits_give_what_a_constraint_gives(mdp):
    limit = limit_for(mdp)
    direct = leadtime.solve_mdp(mdp, [limit])
    by_measure, by_flows = leadtime.build(mdp, flows=False), leadtime.build(mdp)
    by_measure.short = pyo.Constraint(expr=leadtime.add_measure(by_measure, "waiting", waiting) <= limit.upper)
    per_time = (lambda a: 1 + 2 * (a == "admit")) if mdp is MODELS["durations"] else lambda a: 1
    terms = (waiting(s, a) / per_time(a) * by_flows.flow[t, s, a] for t, s, a in by_flows.pairs if a != "stop")
    by_flows.short = pyo.Constraint(expr=sum(terms) <= limit.upper)
    assert lpmodels.solve_pyomo(by_flows.clone()) == pytest.approx(direct.objective, rel=1e-5)
    for model in (by_measure, by_flows, by_flows.clone(), pickle.loads(cloudpickle.dumps(by_flows))):
        solution = leadtime.solve_model(model)
        assert solution.certificate.ok
        assert (solution.objective, pyo.value(model.total)) == pytest.approx((direct.objective,) * 2)
        assert model.dual[model.short] == pytest.approx(direct.constraints[0].shadow_price)
        assert pyo.value(model.short.body) == pytest.approx(limit.upper)
    assert leadtime.solve_model(leadtime.build(direct)).objective == pytest.approx(direct.objective)


def test_a_tuple_is_a_state_in_pyomo():
    model = leadtime.build(MODELS["discounted rates"])
    assert (1, (2, 1), "admit") in model.pairs
    assert (1, (9, 1), "admit") not in model.pairs
    assert {(state.count, state[1]) for _, state in model.states} == set(itertools.product(range(7), range(2)))
    model.flow[1, (0, 1), "admit"].fix(0)
    solution = leadtime.solve_model(model)
    assert solution.decide((0, 1)) == "refuse"
    assert sum(flow.value for flow in model.flow.values()) == pytest.approx(1 / 0.2)  # all the discounted time


def test_an_objective_and_variables_of_ones_own():
    mdp = MODELS["rates"]
    model = leadtime.build(mdp)
    model.rooms = pyo.Var(domain=pyo.NonNegativeIntegers, bounds=(0, 9))
    model.fits = pyo.Constraint(expr=leadtime.add_measure(model, "waiting", waiting) <= 0.5 * model.rooms)
    model.total.set_value(0.6 * model.rooms - model.expected["total"])
    model.total.sense = pyo.minimize
    with_rooms = (leadtime.solve_mdp(mdp, [leadtime.mdp_constraint(mdp, waiting, "<=", n / 2)]) for n in range(10))
    costs = [0.6 * rooms - solution.objective for rooms, solution in enumerate(with_rooms)]
    solution = leadtime.solve_model(model)
    assert solution.certificate.ok
    assert (solution.objective, model.rooms.value) == pytest.approx((min(costs), np.argmin(costs)))
    model.wrong = pyo.Constraint(expr=model.transient[1, (0, 0), "admit"] <= 0)
    with pytest.raises(leadtime.InputError, match="model.transient"):
        leadtime.solve_model(model)


@every_model
def test_the_frontier_is_the_constrained_optimum(mdp):
    limit = limit_for(mdp)
    limited = leadtime.solve_mdp(mdp, [limit])
    for curve in (leadtime.frontier(mdp, waiting), leadtime.frontier(limited, "waiting")):
        values, profits = zip(*((point.value, point.profit) for point in reversed(curve.breakpoints)), strict=True)
        assert curve.proven
        assert np.interp(limit.upper, values, profits) == pytest.approx(limited.objective)
        assert profits[-1] == pytest.approx(leadtime.solve_mdp(mdp).objective)
    assert leadtime.plot_frontier(curve).axes[0].get_ylabel().endswith("cost" if mdp.minimise else "reward")


@every_model
def test_simulation_confirms_the_model(mdp):
    limit = limit_for(mdp)
    limited = leadtime.solve_mdp(mdp, [limit])
    policies = {"limited": limited, "all": lambda state: "admit"}
    best, other = leadtime.simulate(policies, paths=3000, confidence=0.9999)
    assert best.confirms and other.confirms
    assert best.expected_profit == pytest.approx(limited.objective)
    assert other.expected_profit == pytest.approx(leadtime.check(mdp, lambda state: "admit").profit)
    assert limit.upper in best.measures["waiting"]
    assert limit.upper not in other.measures["waiting"]


def test_simulation_draws_the_rewards_and_not_their_means():
    def bet(state, action):
        return [(1, state, 0)] if state else [(0.1, 1, 10), (0.9, 1, 0)]

    for options in ({"horizon": 2}, {"discount": 0.5}, {"criterion": "total"}):
        mdp = dp.from_function(start=0, actions=lambda state: [0], step=bet, sense="min", **options)
        (run,) = leadtime.simulate(mdp, paths=2000)
        assert (set(run.profits), run.quantiles["95%"], run.worst_5_percent) == ({0, 10}, 10, 10)


def test_a_mixture_is_simulated_with_one_draw_at_the_start():
    rows = [("a", "stay", "a", 1, 1), ("a", "go", "b", 1, 0), ("b", "stay", "b", 1, 0)]
    mdp = dp.from_transitions(rows, criterion="average", initial={"a": 1})
    solution = leadtime.solve_mdp(mdp, [leadtime.mdp_constraint(mdp, lambda s, a: s == "a", "<=", 0.3)])
    (run,) = leadtime.simulate(solution, paths=2000, confidence=0.999, steps=4)
    assert solution.mixture
    assert (set(run.profits), run.confirms) == ({0, 1}, True)


@every_model
def test_a_saved_policy_decides_and_is_judged_as_the_solution(mdp, tmp_path):
    solution = leadtime.solve_mdp(mdp, [limit_for(mdp)])
    leadtime.save_policy(solution, tmp_path / "own.policy")
    saved = leadtime.load_policy(tmp_path / "own.policy")
    for period in (1, 12):
        states = solution.states_in(1 if mdp.repeats else period)
        assert [saved.chances(state, period) for state in states] == [solution.chances(s, period) for s in states]
    assert leadtime.check(solution, tmp_path / "own.policy").optimal
    assert leadtime.check(mdp, saved).loss == pytest.approx(abs(leadtime.solve_mdp(mdp).objective - saved.objective))
    assert not leadtime.check(solution, leadtime.solve_mdp(mdp)).feasible
    assert leadtime.simulate(mdp, saved, paths=20)[0].expected_profit == pytest.approx(solution.objective)


class Work(enum.Enum):
    REST, MEND = 1, 2


@dataclass(frozen=True)
class Plant:
    broken: frozenset


def test_any_names_survive_a_file_and_damage_is_named(tmp_path):
    def mend(state, action):
        return (
            [(1, Plant(frozenset()), -1)]
            if action is Work.MEND
            else [(1, Plant(frozenset({1})), 3 - 3 * len(state.broken))]
        )

    mdp = dp.from_function(start=Plant(frozenset()), actions=lambda state: list(Work), step=mend, discount=0.9)
    file = tmp_path / "plant.npz"
    leadtime.save_policy(leadtime.solve_mdp(mdp), file)
    assert leadtime.load_policy(file).decide(Plant(frozenset({1}))) == repr(Work.MEND)
    assert leadtime.check(mdp, file).optimal
    with pytest.raises(leadtime.InputError, match="plant.npz: this policy is for a general MDP"):
        leadtime.check(leadtime.load(PAPER), file)
    arrays = dict(np.load(file))
    for name, factor in (("chance", 0.5), ("action", 9), ("counts", 2), ("names", 5)):
        np.savez(file, **arrays | {name: arrays[name] * factor})
        with pytest.raises(leadtime.InputError, match="damaged"):
            leadtime.load_policy(file)


def test_the_command_saves_and_checks(cli, tmp_path):
    model = MDPS / "puterman-inventory.json"
    cli("mdp", model, "--save", "own.policy")
    assert cli.json("check", model, "own.policy")["optimal"]
    (tmp_path / "mine.py").write_text("def policy(period, state, allowed):\n    return allowed[0]\n")
    assert cli.json("check", model, tmp_path / "mine.py", status=1)["loss"] > 0


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (lambda state: "admitt", "count=0, busy=0.*'admitt' is not allowed"),
        ({(0, 0): "admit"}, "has no action for it"),
        (lambda state: {"admit": 0.5}, "sum to 0.5"),
        (lambda period, state, allowed: random.choice(allowed), "two different answers"),
        (lambda state, action: "admit", "expected a function of"),
    ],
)
def test_bad_policies(policy, message):
    with pytest.raises(leadtime.InputError, match=message):
        leadtime.check(MODELS["rates"], policy)


def test_a_table_is_checked_where_each_period_has_its_own_states(tmp_path):
    mdp = MODELS["finite"]
    solution = leadtime.solve_mdp(mdp)
    rows = [f'{t},"{state}",{solution.decide(state, t)}' for t in range(1, 13) for state in solution.states_in(t)]
    (tmp_path / "table.csv").write_text("\n".join(["period,state,action", *rows]))
    assert leadtime.check(mdp, tmp_path / "table.csv").optimal


def following(levels):
    return lambda period, state, allowed: "admit" if state.count < levels(period, state) else "refuse"


@every_model
def test_the_best_threshold_against_every_threshold(mdp):
    best = min if mdp.minimise else max
    for constraints in ([], [limit_for(mdp)]):
        optimum = leadtime.solve_mdp(mdp, constraints)
        audits = [leadtime.check(optimum, following(lambda t, s, level=level: level)) for level in range(8)]
        found = leadtime.best_threshold(mdp, "count", "admit", "refuse", constraints=constraints)
        assert found.certificate.ok
        assert found.objective == pytest.approx(best(audit.profit for audit in audits if audit.feasible))
        assert audits[7 if found.threshold is None else max(0, found.threshold)].loss == pytest.approx(
            found.loss, abs=1e-9
        )
        assert ("MILP" in found.certificate.summary) != mdp.is_long_run


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.sampled_from([{"by": 1}, {"changes": 1}]))
def test_thresholds_by_part_and_period_on_models_without_structure(seed, option):
    lots, states = np.random.default_rng(seed), [Line(*state) for state in itertools.product(range(3), range(2))]
    outcomes = {
        pair: list(zip(lots.dirichlet(np.ones(6)), states, lots.normal(size=6), strict=True))
        for pair in itertools.product(states, ["admit", "refuse"])
    }
    mdp = dp.from_function(states, COMMON["actions"], lambda *pair: outcomes[pair[1:]], horizon=3)

    def worth(levels):
        values = dict.fromkeys(states, 0.0)
        for period in (3, 2, 1):
            taken = {state: outcomes[state, following(levels)(period, state, [])] for state in states}
            values = {state: sum(p * (reward + values[to]) for p, to, reward in taken[state]) for state in states}
        return np.mean(list(values.values()))

    pairs = list(itertools.product(range(4), repeat=2))
    if "by" in option:
        best = max(worth(lambda t, s, pair=pair: pair[s.busy]) for pair in pairs)
    else:
        best = max(worth(lambda t, s, pair=pair, last=last: pair[t > last]) for pair in pairs for last in (1, 2))
    found = leadtime.best_threshold(mdp, 0, "admit", "refuse", **option)
    stated = (lambda t, s: found.threshold[s.busy]) if "by" in option else lambda t, s: found.threshold[t - 1]
    assert found.certificate.ok
    assert found.objective == pytest.approx(best)
    assert worth(lambda t, s: 3 if stated(t, s) is None else stated(t, s)) == pytest.approx(best)


def test_thresholds_that_cannot_be():
    mdp = MODELS["rates"]
    between = [leadtime.mdp_constraint(mdp, waiting, "==", 0.1)]
    with pytest.raises(leadtime.Infeasible, match="no threshold policy meets"):
        leadtime.best_threshold(mdp, "count", "admit", "refuse", constraints=between)
    with pytest.raises(leadtime.InputError, match="did you mean 'count'"):
        leadtime.best_threshold(mdp, "cuont", "admit", "refuse")
    with pytest.raises(leadtime.InputError, match="above: .*did you mean 'refuse'"):
        leadtime.best_threshold(mdp, "count", "admit", "refuses")


def test_the_picture_shows_each_states_action():
    solution = leadtime.solve_mdp(MODELS["rates"])
    figure = leadtime.plot_policy(solution, "busy", "count")
    (axes,), legend = figure.axes, figure.legends[0]
    cells = axes.images[0].get_array()
    colours = {
        text.get_text().strip(): patch.get_facecolor()[:3]
        for text, patch in zip(legend.texts, legend.get_patches(), strict=False)
    }
    assert (axes.get_xlabel(), axes.get_ylabel(), cells.shape[:2]) == ("busy", "count", (7, 2))
    assert all(tuple(cells[state][:3]) == colours[solution.decide(state)] for state in solution.states)
    over_time = leadtime.plot_policy(leadtime.solve_mdp(MODELS["finite"]), "period", 0, at={"busy": 0})
    assert over_time.axes[0].images[0].get_array().shape[:2] == (7, 12)
    assert over_time.to_bytes("png")
    merged = leadtime.plot_policy(solution, "busy", lambda state: 0)
    assert "also depends on other parts" in merged.axes[0].get_title("left")


def test_risk_and_proofs_take_such_a_model(tmp_path):
    model = leadtime.build(MODELS["finite"], flows=False)
    model.short = pyo.Constraint(expr=leadtime.add_measure(model, "waiting", waiting) <= 4)
    solution = leadtime.solve_model(model)
    assert leadtime.risk(model).profit == pytest.approx(solution.objective)
    leadtime.write_proof(leadtime.solve_mdp(MODELS["rates"]), tmp_path / "proof")
    assert "uniformised" in "".join(path.read_text() for path in (tmp_path / "proof").glob("*.txt"))
    with pytest.raises(leadtime.InputError, match="exact: not available with rates"):
        leadtime.solve_mdp(MODELS["rates"], exact=True)


def test_a_total_counts_what_accrues_where_a_policy_stays():
    rows = [(0, "go", 1, 1, 1), (0, "idle", 0, 1, 1), (1, "rest", 1, 1, 0)]
    mdp = dp.from_transitions(rows, criterion="total", sense="min", initial={0: 1})
    curve = leadtime.frontier(mdp, lambda state, action: action == "go")
    assert [(point.value, point.profit) for point in curve.breakpoints] == [(1, 1)]
    with pytest.raises(leadtime.InputError, match="has no end"):
        leadtime.frontier(mdp, lambda state, action: 1)
    with pytest.raises(leadtime.InputError, match="steps taken has no end"):
        leadtime.simulate(mdp, measures={"steps taken": lambda state, action: 1})
    model = leadtime.build(mdp)
    steps = leadtime.add_measure(model, "steps", lambda state, action: 1)
    leadtime.solve_model(model)
    assert (steps.value, pyo.value(model.total)) == (np.inf, 1)


def test_a_threshold_that_never_ends_is_passed_over():
    rows = [(1, "a", 2, 1, 2), (1, "b", 2, 1, 1), (2, "a", 3, 1, 1), (2, "b", 2, 1, 1), (3, "rest", 3, 1, 0)]
    mdp = dp.from_transitions(rows, criterion="total", sense="min", initial={1: 1})
    found = leadtime.best_threshold(mdp, "state", "a", "b")
    assert (found.threshold, found.objective, found.certificate.ok) == (None, 3, True)


def test_an_edited_objective_keeps_its_risk():
    rows = [(0, "safe", 0, 1, 1), (0, "bet", 0, 0.5, 10), (0, "bet", 0, 0.5, -6)]
    model = leadtime.build(dp.from_transitions(rows, horizon=1))
    model.total.set_value(2 * model.expected["total"] - model.flow[1, 0, "bet"])
    assert set(leadtime.simulate(model, paths=50)[0].profits) == {19, -13}
    assert leadtime.solve_mdp(model, [leadtime.Constraint(measure="profit_below", level=0, max=0)]).objective == 2


def test_constraints_are_never_dropped_or_misapplied():
    mdp, other = MODELS["discounted rates"], dp.from_rates(discount_rate=0.1, **RATES)
    limit = limit_for(mdp)
    assert leadtime.solve_mdp(other, limit).expected(waiting) == pytest.approx(limit.upper)
    found = leadtime.best_threshold(mdp, "count", "admit", "refuse", constraints=iter([limit, limit]))
    assert found.solution.expected(waiting) <= limit.upper
    assert list(leadtime.simulate(found, paths=9)[0].measures) == ["waiting", "waiting 2"]
    worse = leadtime.best_threshold(
        MODELS["finite"], "count", "refuse", "admit", constraints=[limit_for(MODELS["finite"])]
    )
    assert leadtime.risk(worse).profit == pytest.approx(worse.objective)
    assert worse.loss > 0.01


def test_an_action_that_is_overruled_is_named():
    mdp = dp.from_rates(**RATES | {"actions": lambda state: ["refuse"] if state.count == 6 else ["admit", "refuse"]})
    with pytest.warns(UserWarning, match="not allowed in 2 states with only one, such as Line.count=6"):
        audit = leadtime.check(mdp, lambda period, state: "admit")
    assert f"loss            {audit.loss:.6g}" in str(audit)


def test_a_default_of_the_users_is_never_overwritten():
    def selling(stock, a, price=4):
        return [(1.0, min(stock + 1, 3) if a else max(stock - 1, 0), price * (stock > 0) * (1 - a) - a)]

    best = (0.9 * 4 - 1) / (1 - 0.9**2)  # buy one, sell it, and again
    for more in ({}, {"states": range(4)}):
        mdp = dp.from_function(start=0, actions=lambda stock, s=2: range(s), step=selling, discount=0.9, **more)
        assert leadtime.solve_mdp(mdp).objective == pytest.approx(best)
    listed = dp.from_function(range(4), lambda s: [0, 1], lambda s, a, price=4: selling(s, a, price), discount=0.9)
    assert leadtime.solve_mdp(listed).values[0] == pytest.approx(best)
    assert leadtime.check(mdp, lambda period, stock, level=1: int(stock < level)).profit == pytest.approx(best)


def test_flags_of_actions_count_by_their_truth():
    def selling(n, action):
        return [(1, min(n + 1, 2), 0)] if action == "wait" else [(1, max(n - 1, 0), 1)]

    mdp = dp.from_function(
        start=0, actions=lambda n: {"wait": True, "sell": n and n < 5}, step=selling, criterion="average"
    )
    assert leadtime.solve_mdp(mdp).objective == pytest.approx(0.5)


def test_a_tiny_duration_is_a_warning_or_a_refusal():
    def wearing(instant):
        return dp.from_function(
            start=0,
            actions=lambda age: ["run", "renew"][: 1 + (age > 0)],
            step=lambda age, action: [(1, min(age + 1, 4), 10 - 2 * age)] if action == "run" else [(1, 0, -7)],
            duration=lambda age, action: 1 if action == "run" else instant,
        )

    with pytest.raises(leadtime.InputError, match="action renew: it is 1e\\+12 times shorter"):
        wearing(1e-12)
    with pytest.warns(UserWarning, match="met only roughly"):
        stiff = wearing(1e-8)
    with pytest.warns(UserWarning, match="the intervals mean little"):
        leadtime.simulate(stiff, paths=50)


def test_measures_and_rows_go_by_their_names_and_keep_their_constants():
    model = leadtime.build(MODELS["rates"])
    queue = leadtime.add_measure(model, "queue", waiting)
    model.cap = pyo.Constraint(expr=2 * queue + 1 <= 2)
    solution = leadtime.solve_model(model)
    assert (solution.expected("queue"), solution.expected("cap")) == pytest.approx((0.5, 2))
    free = [point.value for point in leadtime.frontier(MODELS["rates"], waiting).breakpoints]
    assert [point.value for point in leadtime.frontier(model, "queue").breakpoints] == pytest.approx(free)
    assert [(point.value - 1) / 2 for point in leadtime.frontier(model, "cap").breakpoints] == pytest.approx(free)
    assert leadtime.solve_model(leadtime.build(solution)).objective == pytest.approx(solution.objective)
    assert leadtime.check(solution, lambda state: "refuse").constraints == {"cap": pytest.approx(1)}
    with pytest.raises(leadtime.InputError, match="did you mean 'queue'"):
        solution.expected("queu")
    with pytest.raises(leadtime.InputError, match="use save_policy"):
        leadtime.write_policy(solution, "unused.csv")


def test_a_saved_state_is_found_whatever_the_type_of_its_numbers(tmp_path):
    @dataclass(frozen=True)
    class Shelf:
        stock: int

    def filling(shelf, action):
        return [(1, Shelf(np.minimum(shelf.stock + action, 2)), shelf.stock)]

    solution = leadtime.solve_mdp(
        dp.from_function(start=Shelf(0), actions=lambda s: [0, 1], step=filling, discount=0.9)
    )
    leadtime.save_policy(solution, tmp_path / "p.policy")
    assert leadtime.load_policy(tmp_path / "p.policy").decide(Shelf(1)) == 1


def test_polishing_reaches_the_best_levels_before_any_branching():
    wanted = np.array([[3], [0], [5]])

    def relax(lowest, highest):
        assert (lowest == highest).all() or best_so_far == [0]
        distance = np.abs(np.clip(wanted, lowest, highest) - wanted).sum()
        best_so_far[0] = min(best_so_far[0], distance)
        return LevelBound(-float(distance), np.clip(wanted, lowest, highest))

    best_so_far = [np.inf]
    found = best_levels_by_search(relax, (3, 1), 6, 0, Deadline(60), [np.full((3, 1), 2)], polishes=True)
    assert found.levels.tolist() == wanted.tolist()
