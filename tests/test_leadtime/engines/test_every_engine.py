"""Every engine that accepts a problem is held to the same exact optimum, at ordinary figures and extreme ones.

`--hypothesis-profile long` draws many more problems.
"""

from fractions import Fraction
from types import SimpleNamespace

import numpy as np
import pytest
import reference
from hypothesis import event, example, given, note
from hypothesis import strategies as st
from support import ENGINES, accepts, few_paths, only, rough_tuning, small, stall

import leadtime

MEASURES = ["fill_rate", "immediate_rate", "leftover", "purchase_spend", "promised_units", "stockout_probability"]


@st.composite
def problems(draw, constrained=False):
    def pick(*options):
        return draw(st.sampled_from(options))

    def amount(*ordinary):
        """One in eight is extreme."""
        return pick(1e12, 1e9, 1e6, 1e-6) if draw(st.integers(0, 7)) == 7 else pick(*ordinary)

    def chance():
        return pick(1e-12, 1e-9, 1e-5) if draw(st.integers(0, 5)) == 5 else pick(0.3, 0.25, 0.1, 1 / 3)

    cycles, periods, has_rules = pick(1, 2, 3), pick(2, 1, 3), draw(st.booleans())
    purchase = amount(70, 5, 10, 0)
    costs = {"purchase": purchase, "holding": amount(10, 0, 1), "salvage": pick(0.3, 0, 0.9, -0.5) * purchase}
    if not purchase:  # then holding must limit the order
        costs["holding"] = amount(10, 1)
    classes = [
        {"name": f"c{at}", "lead_time": pick(0, 1, 1, 2), "price": amount(100, 95, 20, 0), "arrival": chance()}
        for at in range(pick(2, 1, 3))
    ]
    if draw(st.integers(0, 3)) == 3:  # backorders; alone, they are for the position engine
        classes = [*classes[: pick(0, 0, 1)], classes[-1] | {"name": "last", "lead_time": "any"}]
    keys = {"cycles": cycles, "discount": pick(1.0, 0.9, 1e-3), "initial_stock": pick(0, 0, 2, 7)}
    if has_rules:
        costs |= {"order_fee": amount(0, 0, 15), "holding_per_period": amount(0, 0, 2.5)}
        keys |= {"min_order": pick(0, 0, 3), "pack_size": pick(1, 1, 2), "split_orders": draw(st.booleans())}
        keys["demand_factor"] = pick(None, None, [1, 0.5, 1e-6][:cycles])
        for customer in classes:
            customer |= {"lost_cost": amount(0, 8), "waiting_cost": amount(0, 3)}
            customer["sizes"] = pick([1.0], [1.0], [0.5, 0.5], [1 - 1e-9, 1e-9])
    if draw(st.booleans()):  # what the reduction cannot take
        keys |= {"capacity": pick(None, 1, 2, 4, [3, 0, 2][:cycles]), "allow_reject": draw(st.booleans())}
        keys |= {"supplier_lead_time": pick(0, 0, 1), "max_stock": pick(None, None, 4)}
        has_backorders = classes[-1]["lead_time"] == "any"
        if draw(st.integers(0, 5)) == 5 and not has_backorders:  # a fixed stock may fetch more than it would cost
            keys["capacity"], costs["salvage"] = 0, pick(0, 30, 200)
    scenario = leadtime.Scenario(periods=periods, costs=costs, classes=classes, **keys)
    if not constrained:
        return scenario
    # Bounds near what the free optimum comes to are often binding, and sometimes out of reach.
    free, constraints = leadtime.solve(scenario, "dp", model="full"), []
    for measure in draw(st.lists(st.sampled_from(MEASURES), min_size=1, max_size=2, unique=True)):
        value = float(f"{free.measure(measure):.3g}")
        if measure.endswith("rate"):
            constraints.append({"measure": measure, "min": min(0.999, value + pick(0.011, 0.21, -0.1) * (value > 0.1))})
        else:
            constraints.append({"measure": measure, "max": min(1e12, pick(0.93, 0.53) * value + 0.0013)})
    return scenario.replace(constraints=constraints, max_stock=scenario.max_stock or 8)


def in_fractions(scenario):
    """What the literal recursion reads, with every figure exact."""

    def exact(table, **more):
        figures = {name: Fraction(value) if isinstance(value, float) else value for name, value in table}
        return SimpleNamespace(**figures | more)

    return exact(
        scenario,
        costs=exact(scenario.costs, late=None),
        classes=[exact(customer, sizes=list(map(Fraction, customer.sizes))) for customer in scenario.classes],
        arrivals=np.vectorize(Fraction)(scenario.arrivals),
        demand_factor=scenario.demand_factor and list(map(Fraction, scenario.demand_factor)),
        n_periods=scenario.n_periods,
        longest_lead_time=scenario.longest_lead_time,
    )


def answers(scenario):
    """By each engine that accepts the problem: a solution, or the error that says why there is none."""
    for engine in ENGINES:
        with only(engine), few_paths((1_500_000, 8, 500), (5_000_000, 200, 4_000)), rough_tuning():
            if not accepts(engine, scenario):
                continue
            try:
                solution = leadtime.solve(scenario, "dp")
                event(f"{engine}: {solution.certificate.status.value}")
                yield engine, solution
            except (leadtime.Infeasible, leadtime.SolverFailure) as error:
                event(f"{engine}: {type(error).__name__}")
                yield engine, error


def most_money_moved(solution):
    """Undiscounted, and with all stock held through every period."""
    scenario, costs, totals = solution.scenario, solution.scenario.costs, solution.totals
    moved = totals.spent + (costs.holding + abs(costs.salvage)) * solution.leftover
    moved += abs(costs.salvage) * totals.spent / (costs.purchase or 1)
    moved += scenario.n_periods * costs.holding_per_period * (solution.leftover + totals.units.sum())
    for customer, (lost, declined, now, *later) in zip(scenario.classes, totals.units, strict=True):
        moved += customer.lost_cost * (lost + declined) + customer.price * (now + sum(later))
        moved += 3 * customer.waiting_cost * sum(later)
    return moved


def hold_to(optimum, name, solution):
    note(f"{name}: {solution.profit!r} in {solution.bounds}, against {optimum!r}\n{solution.certificate}")
    evidence = solution.certificate.evidence
    allowed = 1e-7 * evidence.scale
    assert solution.bounds.upper >= optimum - allowed / 10
    # A simulated lower bound may be wrong one time in a thousand.
    slack = (solution.profit - solution.bounds.lower) / 2 if solution.bounds.confidence < 1 else 0
    assert solution.bounds.lower <= optimum + allowed + slack
    if solution.certificate.ok:
        assert evidence.money_moved <= 1.01 * most_money_moved(solution) + 1e-9
        assert abs(solution.profit - optimum) <= 1.01 * allowed
        assert solution.bounds.upper - solution.bounds.lower <= 2 * allowed


@pytest.mark.slow
@given(problems())
@example(small(cycles=2, allow_reject=True, costs={"purchase": 10, "holding": 1e12, "salvage": 5, "order_fee": 30}))
@example(stall((5, 1, 2, 3), ("any", 12, 0.6, {"waiting_cost": 4}), periods=3, cycles=3, supplier_lead_time=1))
@example(stall((1e12, 10, 3e11, 0), (1, 0, 0.3, {}), periods=2))
def test_without_constraints(scenario):
    optimum = float(reference.optimum(in_fractions(scenario)))
    found = dict(answers(scenario))
    assert found["stored"].certificate.ok
    for name, solution in found.items():
        if not isinstance(solution, leadtime.SolverFailure):
            hold_to(optimum, name, solution)


@pytest.mark.slow
@given(problems(constrained=True))
def test_with_constraints(scenario):
    found = dict(answers(scenario))
    solutions = {name: answer for name, answer in found.items() if isinstance(answer, leadtime.Solution)}
    if any(isinstance(answer, leadtime.Infeasible) for answer in found.values()):
        assert not any(np.isfinite(solution.bounds.lower) for solution in solutions.values()), found
        return
    try:
        optimum = float(leadtime.solve_exactly(scenario, "dp").exact_profit)
    except leadtime.SolverFailure:
        event("no exact optimum")
        return
    for name, solution in solutions.items():
        hold_to(optimum, name, solution)
