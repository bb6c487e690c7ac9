"""The one table that picks an engine from its estimates, and the refusal that says what would fit where none does."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from dp.errors import InputError, TooLarge, counted
from dp.mdp import MAX_PAIRS
from leadtime.engines.engine import MOST_MEGABYTES, MOST_SECONDS, Cost, Engine
from leadtime.engines.fluid.engine import FluidEngine
from leadtime.engines.pipeline.engine import PipelineEngine
from leadtime.engines.position.engine import PositionEngine
from leadtime.engines.reduction.engine import ReducedMDPEngine, ReductionEngine
from leadtime.engines.stored.engine import StoredEngine
from leadtime.engines.swept.engine import SweptEngine
from leadtime.model.features import in_words
from leadtime.model.options import Options
from leadtime.model.problem import Problem
from leadtime.model.stock_range import StockRange
from leadtime.scenario.parameters import with_arrivals
from leadtime.scenario.schema import Scenario
from lpmodels import deterministic

# The sizes, as stored, up to which the LP is solved unasked. It then takes a few seconds, and some gigabytes.
REDUCED_LP_MEGABYTES, FULL_LP_MEGABYTES = 180.0, 200.0

# What is suggested has this much to spare, since sizes are estimates.
_SPARE = 1.25
_STORED_SECONDS, _FOR_DOUBLING = 10.0, 3
_SCALED_WITH_DEMAND = ("capacity", "overtime_capacity", "breakdown_capacity", "max_stock")
_NEAR_THE_LIMIT = "ask for a little less, such as a fill rate of 0.9999"
# What to do without a feature, and still get nearly what was asked for.
_WAYS_AROUND = {
    "no_exception": _NEAR_THE_LIMIT,
    "average_without_exception": _NEAR_THE_LIMIT,
    "flow_edits": "build the model with flows=False, and state each sum with add_measure",
    "integer_variables": "let the variables take any real value",
    "deterministic": "let the policy draw lots",
    "method_lp": "leave out --method lp, for a proof without the LP",
    "stored_model": "solve without this task, and keep the policy with --save",
}


def _always(problem: Problem, options: Options) -> bool:
    return True


def _wants_lp(problem: Problem, options: Options) -> bool:
    return options.method in ("both", "lp")


def _wants_plain_lp(problem: Problem, options: Options) -> bool:
    return _wants_lp(problem, options) and not problem.has_goal


def _wants_finite_lp(problem: Problem, options: Options) -> bool:
    """Whether the LP is wanted for a finite horizon. With infinite cycles, HiGHS gives up long before storage does."""
    return _wants_lp(problem, options) and not problem.scenario.is_infinite


def _wants_full_model(problem: Problem, options: Options) -> bool:
    return options.model == "full"


@dataclass(frozen=True)
class Row:
    """An engine, and the cases and sizes in which it gets its turn."""

    engine: type[Engine]
    seconds: float = math.inf
    megabytes: float = MOST_MEGABYTES
    when: Callable[[Problem, Options], bool] = _always

    def applies(self, problem: Problem, options: Options) -> bool:
        if options.method == "bounds" and self.engine.is_exact:
            return False
        return self.when(problem, options) and self.engine.accepts(problem, options)


# The first row that applies, and whose limits hold the engine's estimate, answers. Stronger proofs come first.
# A small limit on memory is no shortage: it marks the size up to which that row is the quick way.
ENGINES = (
    Row(PositionEngine, seconds=MOST_SECONDS),
    Row(StoredEngine, megabytes=0.8, when=_wants_plain_lp),  # so small that HiGHS solves it from a cold start
    Row(ReducedMDPEngine, megabytes=REDUCED_LP_MEGABYTES, when=_wants_lp),
    Row(ReductionEngine, seconds=100),
    Row(ReducedMDPEngine),
    Row(StoredEngine, megabytes=FULL_LP_MEGABYTES, when=_wants_finite_lp),
    Row(PipelineEngine, seconds=MOST_SECONDS),
    Row(StoredEngine, megabytes=53),  # quicker than loading the swept engine's compiled loops
    Row(StoredEngine, when=_wants_full_model),
    Row(SweptEngine, seconds=MOST_SECONDS),
    Row(StoredEngine),
    Row(FluidEngine, seconds=MOST_SECONDS),
)


def all_engines() -> list[type[Engine]]:
    """Every engine: those that support the fewest features first, and those for large models last."""
    engines = dict.fromkeys(row.engine for row in ENGINES)
    return sorted(engines, key=lambda engine: (engine.is_for_large_models, not engine.is_exact, len(engine.supports)))


def rows_for(problem: Problem, options: Options, stock: StockRange) -> Iterator[tuple[Row, Cost]]:
    """The rows that take the problem, best first, each with its engine's estimate."""
    _require_what_was_asked_for(problem, options)
    costs: dict[type[Engine], Cost] = {}
    for row in ENGINES:
        if not row.applies(problem, options):
            continue
        if row.engine not in costs:
            costs[row.engine] = row.engine.cost(problem, options, stock)
        if costs[row.engine].is_within(row.seconds, row.megabytes):
            yield row, costs[row.engine]


def engines_for(problem: Problem, options: Options, stock: StockRange) -> Iterator[type[Engine]]:
    """The engines to try, best first."""
    offered = set()
    for row, _ in rows_for(problem, options, stock):
        if row.engine not in offered:
            offered.add(row.engine)
            yield row.engine


def seconds_if_exact(problem: Problem, options: Options, stock: StockRange) -> float:
    """The estimate of the engine that would answer; infinite if that is not an exact one, or if there is none."""
    row, cost = next(rows_for(problem, options, stock), (None, None))
    if row is None or cost is None or not row.engine.is_exact:
        return math.inf
    return cost.seconds


def can_bound(problem: Problem, options: Options) -> bool:
    """Whether a bounded answer is to be had."""
    return FluidEngine.accepts(problem, options)


def _require_what_was_asked_for(problem: Problem, options: Options) -> None:
    if options.method == "bounds" and not can_bound(problem, options):
        raise InputError(f"method bounds: not available with {in_words(FluidEngine.unsupported(problem, options))}")
    if options.model == "reduced" and not ReducedMDPEngine.accepts(problem, options):
        obstacles = in_words(ReducedMDPEngine.unsupported(problem, options))
        raise InputError(f"model: the reduction is not exact with {obstacles}")


def refusal(problem: Problem, options: Options, exact_only: bool = False) -> InputError:
    """Names the features that keep the engines for large models away, if there are any, and else the size."""
    engines = [engine for engine in all_engines() if engine.is_made_for(problem)]
    engines = [engine for engine in engines if engine.is_exact or not exact_only]
    unsupported = {engine: engine.unsupported(problem, options) for engine in engines}
    if all(unsupported.values()):
        fewest = min(unsupported.values(), key=len)
        return InputError(f"{in_words(fewest)}: no method supports this together with the rest of the problem")
    kept_away: dict[str, list[str]] = {}  # by the words for what they do not support
    for engine in engines:
        if engine.is_for_large_models and unsupported[engine]:
            kept_away.setdefault(in_words(unsupported[engine]), []).append(engine.title)
    size, key = _size_in_words(problem.scenario), "rate" if problem.scenario.is_pooled else "periods"
    if kept_away:
        (features, titles), *others = ((words, " or ".join(titles)) for words, titles in kept_away.items())
        also = "".join(f" (nor {words} by {title})" for words, title in others)
        cause = f"{features}: not supported by {titles}{also}, and {size} are past the limit of the other methods"
    elif exact_only:
        cause = f"{key}: {size} are past the limit for an exact solution"
    else:
        cause = f"{key}: {size} are past the limit"
    advice = _smaller_sizes(problem, options, exact_only)
    if way := _way_at_this_size(problem, options, exact_only):
        advice += f"; or, at this size, {way}"
    return TooLarge(f"{cause}; {advice}")


def require_usable_pairs(pairs: int, problem: Problem, options: Options) -> None:
    """Refuses a model that could be built, but is too large for the step that it was built for."""
    if options.usable_pairs is not None and pairs > options.usable_pairs:
        advice = _smaller_sizes(problem, options, exact_only=True)
        raise TooLarge(f"{pairs:,} variables are past the limit of {options.usable_pairs:,} for this format; {advice}")


def _way_at_this_size(problem: Problem, options: Options, exact_only: bool) -> str:
    """The least change that lets an engine for large models take the problem; empty if none is known."""
    stock = StockRange.first(problem)
    for engine in all_engines():
        unsupported = engine.unsupported(problem, options)
        if not engine.is_for_large_models or not unsupported <= _WAYS_AROUND.keys():
            continue
        if not engine.cost(problem, options, stock).is_within():
            continue
        ways = list(dict.fromkeys(way for name, way in _WAYS_AROUND.items() if name in unsupported))
        if exact_only and not engine.is_exact:
            ways.append("use solve or compare, which give a policy with a bound")
        if ways:
            return ", and ".join(ways)
    return ""


def _rounded(orders: float, digits: int) -> str:
    return f"{float(f'{orders:.{digits}g}'):,.10g}"


def _size_in_words(scenario: Scenario) -> str:
    cycles = "infinite cycles" if scenario.is_infinite else counted(scenario.n_cycles, "cycle")
    if scenario.is_pooled:
        return f"{_rounded(scenario.classes[0].orders_per_cycle, 4)} orders a cycle over {cycles}"
    return f"{scenario.n_periods:,} periods ({_rounded(scenario.arrivals.sum(), 4)} orders a cycle) over {cycles}"


def _smaller_sizes(problem: Problem, options: Options, exact_only: bool) -> str:
    scenario, sizes = problem.scenario, []

    def most_periods(*scalings: bool) -> int:
        def fits(count: int) -> bool:
            return all(_fits(_shorter(problem, count, is_scaled), options, exact_only) for is_scaled in scalings)

        return _largest(scenario.n_periods, fits)

    periods, proviso = most_periods(True, False), ""
    if not periods and (scenario.capacity is not None or scenario.max_stock is not None):
        periods, proviso = most_periods(True), ", with any capacity and max_stock cut in proportion"
    if not scenario.is_pooled and any(customer.rate is not None for customer in scenario.classes):
        proviso += ", with periods set beside the rates"
    if periods:
        orders = scenario.arrivals.sum() * periods / scenario.n_periods
        sizes.append(f"{counted(periods, 'period')} ({_rounded(orders, 3)} orders a cycle{proviso})")
    if not scenario.is_infinite:
        cycles = _largest(scenario.n_cycles, lambda count: _fits(_sooner(problem, count), options, exact_only))
        if cycles:
            sizes.append(counted(cycles, "cycle"))
    if not sizes:
        return _levers(scenario)
    return f"{' or '.join(sizes)} would fit, so count stock and orders in larger lots"


def _levers(scenario: Scenario) -> str:
    """Names only the keys that are set."""
    is_set = {
        "shorten the longest lead_time": scenario.longest_lead_time > 1,
        "shorten supplier_lead_time": scenario.supplier_lead_time > 0,
        "lower initial_stock": scenario.initial_stock > 0,
        "lower max_stock": scenario.max_stock is not None,
    }
    if scenario.has_backorders and len(scenario.classes) == 1 and scenario.largest_size > 1 and not scenario.splits:
        is_set["set split_orders, so that the position is all the state"] = True
    return ", or ".join(["count stock and orders in larger lots", *(lever for lever in is_set if is_set[lever])])


def _shorter(problem: Problem, periods: int, is_scaled: bool) -> Problem:
    """The same probabilities on average; and if it ``is_scaled``, as much capacity and room per order."""
    scenario = problem.scenario
    shrunk = {key: getattr(scenario, key) for key in _SCALED_WITH_DEMAND if is_scaled}
    shrunk = {
        key: value and np.ceil(np.multiply(value, periods / scenario.n_periods)).astype(int).tolist()
        for key, value in shrunk.items()
    }
    if is_scaled:
        shrunk["initial_promised"] = ()  # less capacity might not cover them
    steady = with_arrivals(scenario, scenario.arrivals.mean(axis=1).tolist(), periods=periods, **shrunk)
    return replace(problem, scenario=steady)


def _sooner(problem: Problem, cycles: int) -> Problem:
    lists = {key: getattr(problem.scenario, key) for key in ("capacity", "demand_factor")}
    shorter = {key: value[:cycles] for key, value in lists.items() if isinstance(value, tuple)}
    return replace(problem, scenario=problem.scenario.replace(cycles=cycles, **shorter))


def _fits(problem: Problem, options: Options, exact_only: bool) -> bool:
    stock = StockRange.first(problem)
    for row, cost in rows_for(problem, options, stock):
        if exact_only and not row.engine.is_exact:
            continue
        if issubclass(row.engine, StoredEngine):  # its builder stops well before its estimate's limit
            is_quick = cost.is_within(_STORED_SECONDS, MOST_MEGABYTES / 3)
            if is_quick and _SPARE * row.engine.most_pairs(problem, stock) <= _pairs_allowed(problem, options):
                return True
        elif cost.is_within(row.seconds / _SPARE, row.megabytes / _SPARE):
            return True
    return False


def _pairs_allowed(problem: Problem, options: Options) -> float:
    """The most pairs of a model on the first stock range. Where that may have to be doubled, it leaves room."""
    for_a_milp = deterministic.MAX_STATES if options.deterministic and problem.has_goal else None
    limits = (MAX_PAIRS, options.max_pairs, options.usable_pairs, for_a_milp)
    return min(limit for limit in limits if limit) / (_FOR_DOUBLING if problem.needs_ranging else 1)


def _largest(too_many: int, fits: Callable[[int], bool]) -> int:
    """The largest count that fits, by bisection to within a few percent; 0 if none does."""
    low, high = 0, too_many
    while high - low > max(1, low // 20):
        middle = min(high - 1, max(low + 1, int((max(low, 1) * high) ** 0.5)))
        try:
            low, high = (middle, high) if fits(middle) else (low, middle)
        except InputError:  # a constraint names a cycle that is gone
            return low
    return low
