"""The one table that picks an engine, from estimates made before any work is done."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from dp.errors import InputError
from leadtime.engines.bounds import BoundsEngine
from leadtime.engines.engine import Engine
from leadtime.engines.kernel import KernelEngine
from leadtime.engines.ruled_kernel import RuledKernelEngine
from leadtime.engines.stored import ReducedEngine, StoredEngine
from leadtime.engines.swept import SweptEngine
from leadtime.problem.options import Options
from leadtime.problem.problem import Problem
from leadtime.problem.stock_range import StockRange
from lpmodels.occupancy import COLD_STATES
from validation.proof import LP_STATES

# Beyond this the reduction's LP takes several seconds and gigabytes, and its own bound a fraction of one.
REDUCED_LP_ROWS = 600_000
# Up to here, storing the model is quicker than loading the compiled sweep.
_QUICKLY_STORED = 400_000
# An estimate of the states can be a few times too high, so the builder has the last word on these.
_STORED_STATES = 45_000_000
_REDUCED_STATES = 20_000_000


@dataclass(frozen=True)
class Row:
    engine: type[Engine]
    most: float  # in the engine's own unit of size
    wanted: Callable[[Problem, Options], bool] = lambda problem, options: True


def _wants_lp(problem: Problem, options: Options) -> bool:
    return options.method in ("both", "lp")


# The first row that is wanted, applies and is small enough answers. Stronger proofs come first.
ENGINES = (
    Row(StoredEngine, COLD_STATES, lambda problem, options: _wants_lp(problem, options) and not problem.has_goal),
    Row(ReducedEngine, REDUCED_LP_ROWS, _wants_lp),
    Row(KernelEngine, 1),
    Row(RuledKernelEngine, 1),
    Row(ReducedEngine, _REDUCED_STATES, lambda problem, options: options.method != "lp" or problem.has_goal),
    Row(ReducedEngine, LP_STATES),
    Row(StoredEngine, _QUICKLY_STORED),
    Row(StoredEngine, LP_STATES, _wants_lp),
    Row(StoredEngine, 3 * LP_STATES, lambda problem, options: options.method == "lp"),
    Row(SweptEngine, 1, lambda problem, options: options.model != "full"),
    Row(StoredEngine, _STORED_STATES, lambda problem, options: options.method != "lp" or problem.has_goal),
    Row(SweptEngine, 1),
    Row(BoundsEngine, 1),
)


def engines_for(problem: Problem, options: Options, stock: StockRange) -> Iterator[type[Engine]]:
    """The engines to try, best first."""
    if options.method == "bounds" and (obstacle := BoundsEngine.obstacle(problem, options)):
        raise InputError(f"method bounds: not available with {obstacle}")
    if options.model == "reduced" and (obstacle := ReducedEngine.obstacle(problem, options)):
        raise InputError(f"model: the reduction is not exact with {obstacle}")
    offered, sizes = set(), {}
    for row in ENGINES:
        if row.engine in offered or (row.engine.is_exact and options.method == "bounds"):
            continue
        if not row.wanted(problem, options) or row.engine.obstacle(problem, options):
            continue
        if row.engine not in sizes:
            sizes[row.engine] = row.engine.size(problem, stock)
        if sizes[row.engine] <= row.most:
            offered.add(row.engine)
            yield row.engine
