"""Says why no engine can take a problem, and what would fit."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dp.errors import InputError, TooLarge
from leadtime.engines.bounds import BoundsEngine
from leadtime.engines.stored import StoredEngine
from leadtime.engines.swept import SweptEngine
from leadtime.engines.table import ENGINES, engines_for
from leadtime.problem.options import Options
from leadtime.problem.problem import Problem
from leadtime.problem.stock_range import StockRange
from leadtime.scenario.parameters import with_arrivals

# What is suggested has this much to spare, since sizes are estimates.
_SPARE = 1.25
_STORED_SECONDS = 10.0


def refusal(problem: Problem, options: Options, exact_only: bool = False) -> TooLarge:
    scenario = problem.scenario
    orders = float(scenario.arrivals.sum())
    cycles = (
        "infinite cycles" if scenario.is_infinite else f"{scenario.n_cycles:,} cycle{'s' * (scenario.n_cycles > 1)}"
    )
    text = f"periods: {scenario.n_periods:,} periods ({orders:,.4g} orders a cycle) over {cycles} are past the limit"
    obstacles = [engine.obstacle(problem, options) for engine in (SweptEngine, BoundsEngine)]
    if reasons := list(dict.fromkeys(filter(None, obstacles))):
        text += f" with {' and '.join(reasons)}"
    elif exact_only:
        text += " for an exact solution"
    advice = []
    if periods := _largest(scenario.n_periods, lambda count: _fits(_shorter(problem, count), options, exact_only)):
        advice.append(f"{periods:,} periods ({orders * periods / scenario.n_periods:,.3g} orders a cycle)")
    if not scenario.is_infinite and (
        count := _largest(scenario.n_cycles, lambda count: _fits(_sooner(problem, count), options, exact_only))
    ):
        advice.append(f"{count:,} cycle{'s' * (count > 1)}")
    if not advice:
        return TooLarge(f"{text}; shorten the longest lead_time, or lower max_stock and initial_stock")
    return TooLarge(f"{text}; {' or '.join(advice)} would fit, so count stock and orders in larger lots")


def _shorter(problem: Problem, periods: int) -> Problem:
    """The same probabilities on average, and as much capacity per order."""
    scenario = problem.scenario
    shrunk = {key: getattr(scenario, key) for key in ("capacity", "max_stock")}
    shrunk = {
        key: value and np.ceil(np.multiply(value, periods / scenario.n_periods)).astype(int).tolist()
        for key, value in shrunk.items()
    }
    steady = with_arrivals(scenario, scenario.arrivals.mean(axis=1).tolist(), periods=periods, **shrunk)
    return replace(problem, scenario=steady)


def _sooner(problem: Problem, cycles: int) -> Problem:
    lists = {key: getattr(problem.scenario, key) for key in ("capacity", "demand_factor")}
    shorter = {key: value[:cycles] for key, value in lists.items() if isinstance(value, tuple)}
    return replace(problem, scenario=problem.scenario.replace(cycles=cycles, **shorter))


def _fits(problem: Problem, options: Options, exact_only: bool) -> bool:
    stock = StockRange.first(problem)
    for engine in engines_for(problem, options, stock):
        most = max(row.most for row in ENGINES if row.engine is engine and row.wanted(problem, options))
        spare = 3 if engine is StoredEngine else _SPARE  # its builder stops well before its estimate's limit
        is_quick = engine is not StoredEngine or engine.seconds(problem, stock) <= _STORED_SECONDS
        if (engine.is_exact or not exact_only) and engine.size(problem, stock) * spare <= most and is_quick:
            return True
    return False


def _largest(too_many: int, fits: Callable[[int], bool]) -> int:
    """By bisection, to within a few percent; 0 if nothing fits."""
    low, high = 0, too_many
    while high - low > max(1, low // 20):
        middle = min(high - 1, max(low + 1, int((max(low, 1) * high) ** 0.5)))
        try:
            low, high = (middle, high) if fits(middle) else (low, middle)
        except InputError:  # a constraint names a cycle that is gone
            return low
    return low
