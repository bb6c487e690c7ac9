"""The paper's structural claims, tested on a solution. A claim that fails comes with a counterexample."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from dp.arrays import Floats
from dp.errors import TooLarge
from leadtime.engines.stored.policy import TablePolicy
from leadtime.model.answers import state_of
from leadtime.model.problem import Problem
from leadtime.results.solution import Solution
from leadtime.scenario.fields import FieldError
from leadtime.scenario.parameters import with_arrivals, with_parameters
from leadtime.solving.solve import listed, solve
from lpmodels.side import Infeasible
from validation.tabular import Rows

# (weight, change in n, change in m): the weighted values must sum to at least 0, or to 0.
Terms = tuple[tuple[int, int, int], ...]
_INEQUALITIES: tuple[tuple[str, str, Terms, bool], ...] = (
    (
        "Lemma 3.1(a)",
        "V(n-1, m) - V(n, m+1) does not fall as n rises",
        ((1, 0, 0), (-1, 1, 1), (-1, -1, 0), (1, 0, 1)),
        False,
    ),
    (
        "Lemma 3.1(b)",
        "V(n-1, m) - V(n, m+1) does not depend on m",
        ((1, -1, 0), (-1, 0, 1), (-1, -1, 1), (1, 0, 2)),
        True,
    ),
    ("P1", "V is concave in n", ((2, 0, 0), (-1, -1, 0), (-1, 1, 0)), False),
    ("P2", "V is concave in m", ((2, 0, 0), (-1, 0, -1), (-1, 0, 1)), False),
    (
        "P3",
        "V(n, m) - V(n-1, m) does not fall as m rises",
        ((1, 0, 1), (-1, -1, 1), (-1, 0, 0), (1, -1, 0)),
        False,
    ),
)


@dataclass(frozen=True)
class Claim:
    """One of the paper's claims, and whether it holds. That is None if it does not apply to the model."""

    name: str
    statement: str
    holds: bool | None  # None: it could not be tested here
    detail: str  # the counterexample, or what was tested


class _Untestable(Exception):
    pass


def check_structure(solution: Solution) -> Rows[Claim]:
    """Tests the paper's lemmas and theorems on a solution.

    With several lead times, m is the units promised for the next cycle start.

    Args:
        solution: A result of ``solve``.

    Returns:
        A row for each claim: whether it holds, and a counterexample if not.
    """
    Problem.of(solution).require_no_risk("check_structure")
    solution = solution if isinstance(solution, Solution) else solve(solution, "dp")
    grid: tuple[TablePolicy, Floats] | None = None
    obstacle = ""
    try:
        policy = listed(solution, full=True)
        grid = policy, policy.values
    except TooLarge:
        obstacle = "the full (n, m) model is too large"

    def full() -> tuple[TablePolicy, Floats]:
        if grid is None:
            raise _Untestable(obstacle)
        return grid

    tests: list[tuple[str, str, Callable[[], Iterator[str | None]]]] = [
        (name, statement, lambda terms=terms, equal=equal: _inequality(*full(), terms, equal))  # type: ignore[misc]
        for name, statement, terms, equal in _INEQUALITIES
    ]
    tests += [
        (
            "Theorem 3.1",
            "one level per period, whatever m, and it never rises in a cycle",
            lambda: _falling_levels(solution, 1),
        ),
        ("Theorem 4.1", "the first order is up to a base stock", lambda: _first_base_stock(*full())),
        (
            "Theorem 4.2",
            "every cycle has such levels, and orders what is owed plus a base stock",
            lambda: _every_cycle(solution, full()[0]),
        ),
        (
            "Lemma 5.1 as printed",
            "the levels do not depend on c, s, p_s or p_f",
            lambda: _same_levels(solution, printed=True),
        ),
        (
            "Lemma 5.1 corrected",
            "the levels depend on money only through (p_s - c) / h",
            lambda: _same_levels(solution, printed=False),
        ),
    ]
    return Rows(_run(*test) for test in tests)


def _run(name: str, statement: str, cases: Callable[[], Iterator[str | None]]) -> Claim:
    """Tests a claim. ``cases`` yields None for each case that holds, or a counterexample."""
    tested = False
    try:
        for counterexample in cases():
            if counterexample is not None:
                return Claim(name, statement, False, counterexample)
            tested = True
    except _Untestable as reason:
        return Claim(name, statement, None, str(reason))
    return Claim(name, statement, True, "") if tested else Claim(name, statement, None, "the model has no such case")


def _inequality(policy: TablePolicy, values: Floats, terms: Terms, equal: bool) -> Iterator[str | None]:
    model = policy.model
    if not model.dynamics.ahead and any(m for _, _, m in terms):
        return
    for index, cycle in enumerate(model.cycles):
        steps = [np.array([n, m, *[0] * model.dynamics.width])[: model.dynamics.width] for _, n, m in terms]
        others = np.array([cycle.states.find(cycle.states.states + step) for step in steps])
        for period, count in enumerate(cycle.counts, start=1):
            stage = model.arrival_stage(index, period)
            here = values[model.mdp.states_of(stage)]
            complete = np.flatnonzero(((others[:, :count] >= 0) & (others[:, :count] < count)).all(axis=0))
            if not complete.size:
                continue
            margin = np.array([weight for weight, _, _ in terms]) @ here[others[:, complete]]
            breach = np.abs(margin) if equal else -margin
            where = model.mdp.describe_state(model.mdp.state_starts[stage] + int(complete[breach.argmax()]))
            yield (None if breach.max() <= 1e-9 * (1 + np.abs(here).max()) else f"{where}: off by {breach.max():.6g}")


def _falling_levels(solution: Solution, cycles: int) -> Iterator[str | None]:
    for cycle in range(cycles):
        reading, prefix = solution.plan.levels(cycle), f"cycle {cycle + 1}, " if cycle else ""
        yield from (prefix + reason for reason in reading.reasons)
        for name, levels in reading.levels.items():
            rises = np.flatnonzero(np.diff(levels) > 0)
            at = int(rises[0]) if rises.size else None
            yield (
                None if at is None else f"{prefix}class {name}: {levels[at]} in period {at + 1}, then {levels[at + 1]}"
            )


def _first_base_stock(policy: TablePolicy, values: Floats) -> Iterator[str | None]:
    """A base stock is optimal from every opening stock if profit never rises again past its peak."""
    model = policy.model
    stocks = model.cycles[0].states.states[: model.cycles[0].counts[0]]
    rows = np.flatnonzero(~stocks[:, 1:].any(axis=1))
    rows = rows[np.argsort(stocks[rows, 0])]
    profit = values[model.mdp.states_of(1)][rows] - model.scenario.costs.purchase * stocks[rows, 0]
    for at in range(int(profit.argmax()), len(rows) - 1):
        rises = profit[at + 1] - profit[at] > 1e-9 * (1 + abs(profit[at]))
        yield f"stock {stocks[rows[at], 0]} is past the best, yet more would pay" if rises else None
    yield from _base_stock(policy, 0)


def _base_stock(table: TablePolicy, cycle: int) -> Iterator[str | None]:
    """Each order must bring the stock as near to one target as its range allows."""
    ordering, states = table.model.cycles[cycle].ordering, table.model.cycles[cycle].states.states
    chosen = np.flatnonzero(table.policy[table.model.mdp.pairs_of(table.model.ordering_stage(cycle))] > 0)
    owner = np.searchsorted(ordering.first_pair, chosen, side="right") - 1
    if ordering.chances is not None:
        raise _Untestable("the delivery is random")
    dynamics = table.model.dynamics
    stock = (states[:, 0] + dynamics.on_order(states).sum(axis=1))[ordering.target[chosen]]
    wanted = np.where(chosen > ordering.first_pair[owner], stock, -1)
    content = np.where(chosen < ordering.first_pair[owner + 1] - 1, stock, np.iinfo(np.int64).max)
    high, low = int(wanted.argmax()), int(content.argmin())
    first, second = (
        state_of(cycle + 1, s.tolist(), dynamics.more_names) for s in ordering.entry.states[owner[[high, low]]]
    )
    yield (
        None
        if wanted[high] <= content[low]
        else f"up to {stock[high]} from ({first}), but {stock[low]} from ({second})"
    )


def _every_cycle(solution: Solution, policy: TablePolicy) -> Iterator[str | None]:
    yield from _falling_levels(solution, solution.scenario.n_cycles)
    for cycle in range(solution.scenario.n_cycles):
        yield from _base_stock(policy, cycle)


def _same_levels(solution: Solution, printed: bool) -> Iterator[str | None]:
    scenario = solution.scenario
    if scenario.choice is not None:  # holds the demand
        scenario = with_arrivals(scenario, scenario.arrivals)
    costs = scenario.costs
    if not solution.commitment_levels:
        raise _Untestable("the policy has no levels")
    short = {f"classes.{c.name}.price": c.price for c in scenario.classes if not c.lead_time}
    long = {f"classes.{c.name}.price": c.price for c in scenario.classes if c.lead_time}
    gap, promise_cost = costs.purchase - costs.salvage, scenario.discount * costs.purchase
    changes: list[dict[str, Any]] = [
        {"salvage": costs.salvage - gap / 2},
        {key: 0.9 * price for key, price in long.items()},
    ]
    if printed:
        changes += [{key: factor * price for key, price in short.items()} for factor in (1.5, 10.0)]
        changes.append({"purchase": costs.purchase - min(gap, costs.purchase) / 2})
    else:
        changes.append(
            {"purchase": costs.purchase + gap} | {key: p + scenario.discount * gap for key, p in short.items()}
        )
        doubled = {key: 2 * price - promise_cost for key, price in short.items()}
        if all(price >= 0 for price in doubled.values()):
            changes.append({"holding": 2 * costs.holding, "holding_per_period": 2 * costs.holding_per_period} | doubled)
    for change in filter(None, changes):
        try:
            levels = solve(solution.problem.with_scenario(with_parameters(scenario, change)), "dp").commitment_levels
        except (Infeasible, FieldError):  # such as a salvage that no longer fits the purchase cost
            continue
        said = ", ".join(f"{key.removeprefix('classes.')} = {value:g}" for key, value in change.items())
        for name, ours in solution.commitment_levels.items():
            if name not in levels:
                yield f"with {said}, class {name} has no levels"
                continue
            differ = np.flatnonzero(np.not_equal(ours, levels[name]))
            at = int(differ[0]) if differ.size else None
            yield (
                None
                if at is None
                else f"with {said}, class {name} has level {levels[name][at]} in period {at + 1}, not {ours[at]}"
            )
