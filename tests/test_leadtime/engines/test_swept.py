"""The swept engine against the literal recursion and the stored model, with every feature, and with planted bugs."""

import pickle

import numpy as np
import pytest
import reference
from hypothesis import given
from hypothesis import strategies as st
from support import CASES, EXPECTED, case, only, paying, scenarios, small, stall, volume

import leadtime
from leadtime.engines.swept import layout, sizing, widening
from leadtime.engines.swept.backward import BackwardPass


@given(scenarios())
def test_agrees_with_the_recursion(scenario):
    with only("swept"):
        solution = leadtime.solve(scenario)
    assert (solution.certificate.kind, solution.certificate.ok) == ("swept", True)
    assert solution.profit == pytest.approx(reference.optimum(scenario), rel=1e-9, abs=1e-8)
    assert solution.bounds.lower <= solution.profit + 1e-8 <= solution.bounds.upper + 2e-8


@pytest.mark.slow
@given(scenarios(must_wait=True), st.integers(0, 3))
def test_imposed_levels(scenario, level):
    levels = {name: [level] * scenario.n_periods for name in scenario.waiting_names}
    with only("swept"):
        solution = leadtime.solve(scenario, levels=levels)
    assert solution.certificate.ok
    assert solution.profit == pytest.approx(leadtime.solve(scenario, "dp", levels=levels).profit, rel=1e-9, abs=1e-8)


class Spoilage(leadtime.Dynamics):
    def carry_over(self, cycle, states):
        spoiled = states.copy()
        spoiled[:, 0] //= 2
        return [(0.7, states), (0.3, spoiled)]


@pytest.mark.parametrize("dynamics", [Spoilage, paying(lambda quantity: -40.0 * (quantity > 0))])
def test_takes_its_moves_from_the_dynamics(dynamics):
    scenario = volume(3, capacity=None, max_stock=8, cycles=3)
    stored = leadtime.solve(scenario, "dp", dynamics=dynamics)
    with only("swept"):
        solution = leadtime.solve(scenario, dynamics=dynamics)
    assert solution.certificate.ok
    assert solution.profit == pytest.approx(stored.profit, rel=1e-9)
    assert stored.profit < leadtime.solve(scenario, "dp").profit - 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "constraints",
    [
        [{"measure": "fill_rate", "class": "wait0", "min": 0.99}],
        [{"measure": "leftover", "max": 0.5}, {"measure": "immediate_rate", "class": "wait2", "min": 0.1}],
        [{"measure": "purchase_spend", "cycle": 2, "max": 150}],
    ],
)
def test_constraints_and_their_prices(constraints):
    scenario = volume(4, cycles=3, constraints=constraints)
    stored = leadtime.solve(scenario)
    with only("swept"):
        solution = leadtime.solve(scenario)
    assert solution.certificate.ok
    assert solution.profit == pytest.approx(stored.profit, rel=1e-7)
    assert any(c.shadow_price for c in stored.constraints)
    for ours, theirs in zip(solution.constraints, stored.constraints, strict=True):
        assert ours.shadow_price == pytest.approx(theirs.shadow_price, rel=2e-2, abs=1e-6)
    assert solution.random_choices
    assert leadtime.simulate(solution, 20_000, confidence=0.999)[0].confirms


def test_conflicts_are_explained():
    scenario = volume(4, capacity=1, constraints=[{"measure": "fill_rate", "min": 0.9}])
    with pytest.raises(leadtime.ConstraintsConflict) as stored:
        leadtime.solve(scenario)
    with only("swept"), pytest.raises(leadtime.ConstraintsConflict) as ours:
        leadtime.solve(scenario)
    assert ours.value.conflicts[0].attainable == pytest.approx(stored.value.conflicts[0].attainable, rel=1e-6)


def test_answers_as_the_stored_model_does():
    scenario = volume(5, discount=0.95)
    stored = leadtime.solve(scenario, "dp")
    with only("swept"):
        solution = pickle.loads(pickle.dumps(leadtime.solve(scenario)))
    for cycle, period, stock, promised in [(1, 1, 4, (0, 0)), (2, 7, 2, (3, 1)), (4, 8, 1, (2, 2)), (2, 3, 0, (1, 1))]:
        for name in ("wait0", "wait1", "wait2"):
            asked = {"customer": name, "cycle": cycle}
            assert solution.decide(period, stock, promised, **asked) == stored.decide(period, stock, promised, **asked)
        assert solution.value(period, stock, promised, cycle) == pytest.approx(
            stored.value(period, stock, promised, cycle)
        )
    assert solution.orders(1, (2, 1), 3) == stored.orders(1, (2, 1), 3)
    assert solution.fill_rates == pytest.approx(stored.fill_rates)
    assert solution.leftover == pytest.approx(stored.leftover)


@pytest.mark.slow
def test_studies_give_the_stored_figures():
    scenario = volume(2.4, cycles=2)

    def figures():
        return [
            leadtime.ration(scenario, method="search").profit,
            *(outcome.profit for outcome in leadtime.compare(scenario).outcomes),
            *(plan.profit for plan in leadtime.robustness(scenario).plans),
            *list(leadtime.profit_by_order(leadtime.solve(scenario, "dp")).values()),
            leadtime.frontier(scenario, "fill_rate", "wait0").breakpoints[-1].value,
        ]

    stored = figures()
    with only("swept"):
        assert figures() == pytest.approx(stored, rel=1e-7)


def test_edits_are_honoured():
    model = leadtime.build(volume(4, cycles=2), flows=False)
    model.limits["service"] = model.expected["fill_rate", "wait0"] >= 0.99
    stored, price = leadtime.solve_model(model), model.dual[model.limits["service"]]
    with only("swept"):
        solution = leadtime.solve_model(model)
    assert (solution.certificate.kind, solution.certificate.ok) == ("swept", True)
    assert solution.profit == pytest.approx(stored.profit, rel=1e-7)
    assert model.dual[model.limits["service"]] == pytest.approx(price, rel=1e-2)


@pytest.mark.slow
@pytest.mark.usefixtures("few_cards")
def test_commands_at_volume(cli, tmp_path):
    file = CASES / "volume-30.toml"
    assert all(
        run["confirms"] for run in cli.json("simulate", file, "--paths", 2000, "--confidence", 0.999)["policies"]
    )
    assert cli.json("report", file, "--time-limit", 2)["proven"]
    assert "Proven optimal" in (tmp_path / "report.html").read_text()
    assert "would fit" in cli.error("solve", CASES / "volume-100.toml", "--table", "table.csv")


def test_a_state_that_was_cut_is_answered_with_a_warning():
    solution = leadtime.solve(case("volume-30"))
    assert solution.certificate.details["cut"]["probability"] < 1e-9
    with pytest.warns(UserWarning, match="not proven"):
        assert solution.decide(5, 500, customer="wait1", cycle=2) == "deliver"


@pytest.mark.slow
def test_too_tight_a_cut_is_widened_or_not_proven(monkeypatch):
    monkeypatch.setattr(sizing, "_hold_limit", lambda scenario, widenings: 12 + 20 * widenings)
    solution = leadtime.solve(case("volume-30"))
    assert solution.certificate.ok
    assert solution.profit == pytest.approx(EXPECTED["volume-30"]["profit"])
    monkeypatch.setattr(sizing, "_hold_limit", lambda scenario, widenings: 12 + widenings)
    monkeypatch.setattr(widening, "_MOST_FOR_STOCK", 0)
    solution = leadtime.solve(case("volume-30"))
    assert not solution.certificate.ok
    assert solution.profit + 1 < EXPECTED["volume-30"]["profit"] <= solution.certificate.bound


def test_cutting_likely_promises_is_not_proven(monkeypatch):
    monkeypatch.setattr(
        widening,
        "truncation_of",
        lambda problem, stock, _: sizing.truncation_of(problem, stock, sizing.Widenings(0, -3)),
    )
    solution = leadtime.solve(case("volume-30"))
    assert not solution.certificate.ok
    assert solution.certificate.bound >= EXPECTED["volume-30"]["profit"]


@pytest.mark.slow
def test_a_wrong_sweep_is_caught(monkeypatch):
    true = BackwardPass._at_close
    monkeypatch.setattr(BackwardPass, "_at_close", lambda self, cycle: true(self, cycle) * 1.001)
    assert not leadtime.solve(case("volume-30")).certificate["policy_value"].ok


@pytest.mark.slow
def test_a_timid_sweep_is_caught(monkeypatch):
    true = BackwardPass._order_values

    def without_the_best(self, cycle, opening):
        values = true(self, cycle, opening)
        return np.where(values == values.max(), -1e9, values) if cycle == 0 else values

    monkeypatch.setattr(BackwardPass, "_order_values", without_the_best)
    certificate = leadtime.solve(case("volume-30")).certificate
    assert (certificate["policy_value"].ok, certificate["duality_gap"].ok) == (True, False)


def test_wrong_moves_are_caught(monkeypatch):
    true = layout.Layout.__init__

    def with_richer_moves(self, *arguments):
        true(self, *arguments)
        self.selling[1].moves.cash[:] *= 1.01

    monkeypatch.setattr(layout.Layout, "__init__", with_richer_moves)
    assert not leadtime.solve(case("volume-30")).certificate.ok


@pytest.mark.slow
def test_levels_under_constraints():
    scenario = small(capacity=4, cycles=2, constraints=[{"measure": "fill_rate", "class": "short", "min": 0.9}])
    stored = leadtime.ration(scenario, method="search")
    with only("swept"):
        swept = leadtime.ration(scenario, method="search")
    assert swept.certificate.ok
    assert (swept.profit, swept.levels) == (pytest.approx(stored.profit), stored.levels)


def test_a_policy_for_cycle_service_is_saved(tmp_path):
    scenario = small(capacity=4, cycles=2, constraints=[{"measure": "cycle_service", "class": "short", "min": 0.9}])
    with only("swept"):
        solution = leadtime.solve(scenario)
    assert solution.constraints[0].shadow_price
    leadtime.save_policy(solution, tmp_path / "policy")
    saved = leadtime.load_policy(tmp_path / "policy")
    for stock in range(5):
        assert saved.orders(stock, 1, cycle=2) == pytest.approx(solution.orders(stock, 1, cycle=2))


def test_a_conflict_holds_for_any_stock():
    limits = [{"measure": "fill_rate", "min": 0.99}, {"measure": "leftover", "max": 0.01}]
    with only("swept"), pytest.raises(leadtime.ConstraintsConflict) as raised:
        leadtime.solve(small(constraints=limits))
    assert "with stock up to" not in str(raised.value)


def test_asking_a_mixture_period_after_period_keeps_its_odds():
    classes = [(0, 100, 0.35, {}), (3, 95, 0.35, {})]
    opening = {"initial_stock": 4, "initial_promised": (1, 2, 1), "initial_on_order": (2,)}
    limit = [{"measure": "purchase_spend", "max": 127.5}]
    scenario = stall((70, 1, 20, 0), *classes, periods=2, cycles=3, discount=0.9, constraints=limit, **opening)
    with only("swept"):
        solution = leadtime.solve(scenario, "dp")
    assert solution.as_table(full=True).totals().spent == pytest.approx(127.5)


@pytest.mark.parametrize("field", ["shift", "cash", "delivers", "stop"])
def test_stretches_that_differ_from_the_moves_are_caught(monkeypatch, field):
    true = layout.stretches_of

    def damaged(space, moves):
        stretches = true(space, moves)
        return stretches._replace(**{field: np.maximum(0, getattr(stretches, field) - 1)})

    monkeypatch.setattr(layout, "stretches_of", damaged)
    with only("swept"):
        assert not leadtime.solve(small(capacity=4, cycles=2)).certificate["moves_match_dynamics"].ok
