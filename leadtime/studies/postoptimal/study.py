"""The sensitivity study: it shares the time among the slopes, the capacity, the bid prices and the ranges."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from dp.compiled import usable_cores
from dp.deadline import Deadline
from dp.errors import OutOfTime
from leadtime.model.options import TimeLimit
from leadtime.model.problem import Problem, Source
from leadtime.studies.postoptimal.amounts import Amount, amounts_of
from leadtime.studies.postoptimal.baseline import NO_ANSWER, Baseline, proven, variant_of
from leadtime.studies.postoptimal.bids import BidPrices, bid_prices_of
from leadtime.studies.postoptimal.bound_ranges import ConstraintRange, bound_ranges
from leadtime.studies.postoptimal.order_ranges import order_ranges, why_no_first_order
from leadtime.studies.postoptimal.ranges import Range
from leadtime.studies.postoptimal.slopes import Slope, slope_of
from leadtime.studies.workers import Workers
from validation.tabular import Record, Tabular

_SLOW_SOLVE, _TIME_TO_START = 0.1, 5.0  # seconds; the study takes over a hundred solves
_MEGABYTES, _IDLE_MEGABYTES = 4_000, 250  # for all other processes, and for one before it solves


@dataclass(frozen=True)
class ParameterSensitivity:
    """How the optimum depends on one price or cost.

    Attributes:
        value: Today's value.
        slope: The change in the optimal profit per unit rise. None if it was not found.
        one_sided: Whether the slope is known to hold on one side only, as at a cost of 0.
        order_range: The values at which the first order stays optimal. None if there is no one first order.
    """

    value: float
    slope: float | None
    one_sided: bool
    order_range: Range | None


@dataclass(frozen=True, eq=False)
class Sensitivity(Tabular):
    """The slopes, ranges and dual prices of an optimum.

    Attributes:
        profit: The optimum.
        order_up_to: The stock after the first order that the ranges are about. None if there is no one first order.
        parameters: Each price and cost, under the name that a sweep gives it.
        constraints: Each constraint's shadow price, and the range of its bound.
        capacity_by_cycle: What the optimum gains if one cycle's capacity is one higher. None where that was not found.
        bid_prices: Those of the first cycle. None if they were not asked for, or not found.
        notes: What was left out, or is not exact, and why.
        finished: Whether every slope, range and gain was found.
    """

    profit: float
    order_up_to: int | None
    parameters: dict[str, ParameterSensitivity]
    constraints: list[ConstraintRange]
    capacity_by_cycle: list[float | None]
    bid_prices: BidPrices | None
    notes: list[str]
    finished: bool

    def to_records(self) -> list[Record]:
        """A row for each price and cost. An open end is infinite, and one that was not found is None."""
        records = []
        for name, parameter in self.parameters.items():
            found = parameter.order_range
            low, high = (None, None) if found is None else (found.low, found.high)
            figures = {"value": parameter.value, "slope": parameter.slope, "one_sided": parameter.one_sided}
            records.append({"parameter": name, **figures, "order_range.low": low, "order_range.high": high})
        return records

    def to_dict(self) -> dict[str, Any]:
        """What ``--json`` prints. An open end is None. A range that lacks an end is None as a whole."""
        parameters = {
            name: {"value": each.value, "slope": each.slope, "one_sided": each.one_sided}
            | _range_keys("order_range", each.order_range)
            for name, each in self.parameters.items()
        }
        constraints = [
            {"name": each.name, "bound": each.bound, "shadow_price": each.shadow_price}
            | _range_keys("bound_range", each.bound_range)
            for each in self.constraints
        ]
        return {
            "profit": self.profit,
            "order_up_to": self.order_up_to,
            "parameters": parameters,
            "constraints": constraints,
            "capacity_by_cycle": self.capacity_by_cycle,
            "notes": self.notes,
            "finished": self.finished,
        }

    def _remarks(self) -> list[str]:
        return self.notes


def _range_keys(key: str, found: Range | None) -> dict[str, Any]:
    if found is None:
        return {key: None, "reached": None, "has_no_gap": None}
    return {key: found.ends(), "reached": list(found.reached), "has_no_gap": found.has_no_gap}


def sensitivity(source: Source, *, bid_prices: bool = True, time_limit: TimeLimit = None) -> Sensitivity:
    """Finds how the optimum depends on each price, cost, constraint and cycle's capacity.

    For each price and cost it gives the slope of the optimum, and the range in which the first order stays optimal.
    For each constraint it gives the range of the bound in which the shadow price holds.

    Args:
        source: A scenario; or a problem, a solution or an edited Pyomo model, whose changes are kept. The study is
            of the optimum, so it ignores any levels or first order that were imposed on a solution.
        bid_prices: Whether to find the first cycle's bid prices too.
        time_limit: Seconds, by default 300. What it cuts short is reported as not found.

    Returns:
        The slopes and ranges, what more capacity is worth in each cycle, and the bid prices.

    Raises:
        InputError: The objective is not the profit, or the optimum can only be bounded.
        Infeasible: No policy meets the constraints.
        SolverFailure: The optimum was not proven in time.

    Example:
        >>> import leadtime
        >>> holding = leadtime.sensitivity(leadtime.load("examples/paper.toml")).parameters["holding"]
        >>> round(holding.slope, 7), round(holding.order_range.low, 4)
        (-0.0855302, 23.0288)
    """
    baseline = Baseline.of(source, "sensitivity", time_limit)
    deadline, amounts = baseline.solver.deadline, amounts_of(baseline.scenario)
    notes = _notes_on_the_optimum(baseline)

    def share(part: float) -> Deadline:
        """The cheaper figures come first, and may take most of the time. If they need that, no range would fit."""
        return deadline.at_most(part * deadline.remaining)

    slopes = _slopes(baseline, amounts, share(0.9), notes)
    bids = _bid_prices(baseline, share(0.5), notes) if bid_prices else None
    no_first_order = why_no_first_order(baseline)
    with _workers_for(baseline) as workers:
        capacity = _capacity_by_cycle(baseline, workers, share(0.9), notes)
        if baseline.problem.grid is not None:
            slopes, capacity = _in_continuous_time(baseline, amounts, slopes, capacity, share(0.5), notes)
        constraints = bound_ranges(baseline, share(1.0 if no_first_order else 0.5))
        ranges = {} if no_first_order else order_ranges(baseline, amounts, workers, deadline)

    parameters = {each.name: _parameter(each, slopes.get(each.name), ranges.get(each.name)) for each in amounts}
    searched = ranges | {each.name: each.bound_range for each in constraints if each.bound_range is not None}
    notes += filter(None, [no_first_order, *_notes_on_ranges(searched, constraints, deadline)])
    has_all_ranges = all(found.is_found for found in searched.values())
    finished = has_all_ranges and len(slopes) == len(amounts) and None not in capacity
    order_up_to = None if no_first_order else baseline.solution.order_up_to
    return Sensitivity(baseline.solution.profit, order_up_to, parameters, constraints, capacity, bids, notes, finished)


def _workers_for(baseline: Baseline) -> Workers:
    """Other processes take a few seconds to start, and each needs the memory of a solve. A user's code stays here."""
    solver, engine = baseline.solver, baseline.engine
    cost = engine.cost(baseline.problem, solver.options, engine.stock)
    is_worth_it = cost.seconds > _SLOW_SOLVE and solver.deadline.remaining > _TIME_TO_START
    if not is_worth_it or baseline.problem.dynamics is not None:
        return Workers(count=1)
    return Workers(count=max(1, min(usable_cores(), int(_MEGABYTES / (cost.megabytes + _IDLE_MEGABYTES)))))


def _parameter(amount: Amount, slope: Slope | None, order_range: Range | None) -> ParameterSensitivity:
    if slope is None:
        return ParameterSensitivity(amount.value, None, False, order_range)
    # Where a range ends at today's value, another first order is as good, and that has a slope of its own.
    ends = [] if order_range is None else [end for end in (order_range.low, order_range.high) if end is not None]
    is_tied = any(abs(end - amount.value) <= 1e-9 * abs(amount.value) for end in ends)
    return ParameterSensitivity(amount.value, slope.value, slope.is_one_sided or is_tied, order_range)


def _slopes(baseline: Baseline, amounts: list[Amount], deadline: Deadline, notes: list[str]) -> dict[str, Slope]:
    """By name, those that were found. Amounts of 0 come last, since they take a solve and matter least."""
    slopes, missing = {}, dict[str, list[str]]()
    for amount in sorted(amounts, key=lambda amount: amount.value == 0):
        deadline.report(f"finding the slope in {amount.name}")
        # Raising a cost from 0 may call for a far slower engine, which must leave time for the other slopes.
        allowed = deadline if amount.value else deadline.at_most(deadline.remaining / 2)
        try:
            slopes[amount.name] = slope_of(baseline, amount, allowed)
        except NO_ANSWER as error:
            missing.setdefault(_reason(error), []).append(amount.name)
    notes += [f"No slope was found for {', '.join(names)}: {reason}." for reason, names in missing.items()]
    return slopes


def _capacity_by_cycle(
    baseline: Baseline, workers: Workers, deadline: Deadline, notes: list[str]
) -> list[float | None]:
    """Capacity comes in whole units, so each cycle takes a new solve. Infinite cycles have one entry, for all."""
    scenario = baseline.scenario
    if scenario.capacity is None:
        return []
    capacities = [scenario.regular_capacities(cycle)[0][1] for cycle in range(scenario.n_cycles)]
    calls = []
    for cycle in range(scenario.n_cycles):
        raised = capacities.copy()
        raised[cycle] += 1
        calls.append((_optimum_with, (baseline.problem, raised, deadline.silent)))
    optima: dict[int, float | str] = {}
    for cycle, optimum in workers.run(calls, len(calls), in_threads=False):
        optima[cycle] = optimum
        deadline.report(f"solving with more capacity in cycle {cycle + 1}")
    gains: list[float | None] = []
    missing: dict[str, list[str]] = {}
    for cycle, optimum in sorted(optima.items()):
        if isinstance(optimum, str):
            missing.setdefault(optimum, []).append(str(cycle + 1))
        gains.append(None if isinstance(optimum, str) else optimum - baseline.answer.objective)
    for reason, cycles in missing.items():
        notes.append(f"The worth of more capacity was not found for cycle {', '.join(cycles)}: {reason}.")
    return gains


def _optimum_with(problem: Problem, capacities: list[int], deadline: Deadline) -> float | str:
    """The proven optimum, or why there is none."""
    try:
        scenario = problem.scenario.replace(capacity=capacities if len(capacities) > 1 else capacities[0])
        return proven(variant_of(problem, scenario), deadline).answer.objective
    except NO_ANSWER as error:
        return _reason(error)


def _in_continuous_time(
    baseline: Baseline,
    amounts: list[Amount],
    slopes: dict[str, Slope],
    capacity: list[float | None],
    deadline: Deadline,
    notes: list[str],
) -> tuple[dict[str, Slope], list[float | None]]:
    """A grid's error halves when its periods double. So what the last doubling changed is added once more."""
    grid = f"a grid of {baseline.scenario.n_periods:,} periods"
    with suppress(*NO_ANSWER):
        coarser = baseline.on_half_the_grid(deadline)
        # Across a change of the first order the slopes jump, and no line through them leads to the limit.
        if coarser.solution.order_up_to_chances.keys() == baseline.solution.order_up_to_chances.keys():
            failures: list[str] = []
            rough_slopes = _slopes(coarser, [each for each in amounts if each.name in slopes], deadline, failures)
            rough_capacity = _capacity_by_cycle(coarser, Workers(count=1), deadline, failures)
            if not failures:
                notes.append(f"The ranges are for {grid}. The other figures are estimates for continuous time.")
                limits = {
                    name: slope._replace(value=2 * slope.value - rough_slopes[name].value)
                    for name, slope in slopes.items()
                }
                pairs = zip(capacity, rough_capacity, strict=True)
                return limits, [None if fine is None or rough is None else 2 * fine - rough for fine, rough in pairs]
    notes.append(f"All slopes, ranges and gains are for {grid}, and so only near those of continuous time.")
    return slopes, capacity


def _bid_prices(baseline: Baseline, deadline: Deadline, notes: list[str]) -> BidPrices | None:
    deadline.report("finding the bid prices")
    if deadline.expired:
        notes.append("The bid prices were not found: the time limit was reached.")
        return None
    try:
        return bid_prices_of(baseline, deadline)
    except NO_ANSWER as error:
        notes.append(f"The bid prices were not found: {_reason(error)}.")
        return None


def _reason(error: Exception) -> str:
    if isinstance(error, OutOfTime):
        return "the time limit was reached"
    return " ".join(str(error).split()).removesuffix(".") or "no policy meets the constraints"


def _notes_on_the_optimum(baseline: Baseline) -> list[str]:
    notes = []
    if scope := baseline.answer.certificate.scope:
        notes.append(f"The optimum is proven only {scope}.")
    if baseline.scenario.choice is not None:
        notes.append("Demand follows the prices, as [choice] says, and their slopes and ranges allow for that.")
    if baseline.scenario.is_pooled:
        notes.append("A cycle's demand is solved as one order, so holding_per_period is left out.")
    return notes


def _notes_on_ranges(searched: dict[str, Range], constraints: list[ConstraintRange], deadline: Deadline) -> list[str]:
    notes = []
    if unfound := [name for name, found in searched.items() if not found.is_found]:
        cause = "the time limit was reached" if deadline.expired else "a solve on the way was not proven, or was late"
        notes.append(f"An end of the range was not found for {', '.join(unfound)}: {cause}.")
    if sampled := [name for name, found in searched.items() if found.is_found and not found.has_no_gap]:
        notes.append(
            f"The first order is optimal at every value that was solved within the range of {', '.join(sampled)}, "
            "but a gap between those values is not ruled out."
        )
    if unranged := [each.name for each in constraints if each.bound_range is None]:
        notes.append(
            f"There is no range for {', '.join(unranged)}: that needs a shadow price, and no integer variables."
        )
    return notes
