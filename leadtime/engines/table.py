"""The one table that picks an engine."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from dp.errors import InputError
from leadtime.engines.engine import Engine
from leadtime.engines.kernel import KernelEngine
from leadtime.engines.stored import ReducedEngine, StoredEngine
from leadtime.model.size import MAX_PERIODS_IN_ALL
from leadtime.problem.options import Options
from leadtime.problem.problem import Problem
from leadtime.problem.stock_range import StockRange
from lpmodels.occupancy import COLD_STATES

# Beyond this the reduction's LP takes several seconds and gigabytes, and its own bound a fraction of one.
REDUCED_LP_ROWS = 600_000


@dataclass(frozen=True)
class Row:
    engine: type[Engine]
    wanted: Callable[[Problem, Options], bool] = lambda problem, options: True
    most_states: float = math.inf


def _wants_lp(problem: Problem, options: Options) -> bool:
    return options.method != "dp" and problem.scenario.n_periods * problem.scenario.n_cycles <= MAX_PERIODS_IN_ALL


def _wants_cold_lp(problem: Problem, options: Options) -> bool:
    return _wants_lp(problem, options) and not problem.has_goal


# The first row that is wanted, applies and is small enough answers. Stronger proofs come first.
ENGINES = (
    Row(StoredEngine, _wants_cold_lp, COLD_STATES),
    Row(ReducedEngine, _wants_lp, REDUCED_LP_ROWS),
    Row(KernelEngine),
    Row(ReducedEngine),
    Row(StoredEngine),
)


def engines_for(problem: Problem, options: Options, stock: StockRange) -> Iterator[type[Engine]]:
    """The engines to try, best first."""
    if options.model == "reduced" and (obstacle := ReducedEngine.obstacle(problem, options)):
        raise InputError(f"model: the reduction is not exact with {obstacle}")
    for row in ENGINES:
        if not row.wanted(problem, options) or row.engine.obstacle(problem, options):
            continue
        if row.most_states == math.inf or row.engine.states(problem, stock) <= row.most_states:
            yield row.engine
