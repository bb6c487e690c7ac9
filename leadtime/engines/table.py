"""The one table that picks an engine, from estimates made before any work is done."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from dp.errors import InputError
from leadtime.engines.engine import MOST_MEGABYTES, MOST_SECONDS, Cost, Engine
from leadtime.engines.fluid.engine import FluidEngine
from leadtime.engines.pipeline.engine import PipelineEngine
from leadtime.engines.position.engine import PositionEngine
from leadtime.engines.reduction.as_mdp import ReducedMDPEngine
from leadtime.engines.reduction.engine import ReductionEngine
from leadtime.engines.stored.engine import StoredEngine
from leadtime.engines.swept.engine import SweptEngine
from leadtime.model.features import in_words
from leadtime.model.options import Options
from leadtime.model.problem import Problem
from leadtime.model.stock_range import StockRange

# The sizes, as stored, up to which the LP is solved unasked. It then takes a few seconds, and some gigabytes.
REDUCED_LP_MEGABYTES, FULL_LP_MEGABYTES = 180.0, 200.0


def _always(problem: Problem, options: Options) -> bool:
    return True


def _wants_lp(problem: Problem, options: Options) -> bool:
    return options.method in ("both", "lp")


def _wants_plain_lp(problem: Problem, options: Options) -> bool:
    return _wants_lp(problem, options) and not problem.has_goal


def _wants_finite_lp(problem: Problem, options: Options) -> bool:
    """With infinite cycles, HiGHS gives up long before storage does."""
    return _wants_lp(problem, options) and not problem.scenario.is_infinite


def _wants_full_model(problem: Problem, options: Options) -> bool:
    return options.model == "full"


@dataclass(frozen=True)
class Row:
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
    """Those that support the fewest features come first, and those for large models last."""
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
