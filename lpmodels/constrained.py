"""Chooses how to solve an MDP with side constraints."""

from dataclasses import replace

from dp.arrays import Floats
from dp.budget import Budget
from dp.mdp import MDP
from lpmodels.columns import branch_and_price, solve_by_columns
from lpmodels.direct import solve_directly
from lpmodels.highs import SolverFailure
from lpmodels.side import Side, SideSolution

# Column generation needs more rounds with every row, and direct solves more time with every state.
MASTER_ROWS = 40
DIRECT_STATES = 10_000
_BRANCHED_VARIABLES = 8


def solve_constrained(
    mdp: MDP, side: Side, budget: Budget, *, reward: Floats | None = None, prefer_direct: bool = False
) -> SideSolution:
    """Column generation for few rows, else the direct LP; each is the other's fallback on small models."""
    integers = int(side.variables.integer.sum())
    small = mdp.n_states <= DIRECT_STATES

    def by_columns() -> SideSolution:
        if integers:
            return branch_and_price(mdp, side, budget, reward)
        return solve_by_columns(mdp, side, budget, reward=reward)

    def directly() -> SideSolution:
        found = solve_directly(mdp, side, budget, reward=reward)
        if not integers:
            return found
        # Shadow prices and an accurate policy come from the LP with the integers fixed.
        fixed = replace(side, variables=side.variables.fixed_at(found.point))
        polished = solve_constrained(mdp, fixed, Budget(), reward=reward)
        return replace(polished, bound=found.bound, method=found.method, finished=found.finished)

    direct_first = len(side.names) > MASTER_ROWS or (small and (prefer_direct or integers > _BRANCHED_VARIABLES))
    first, second = (directly, by_columns) if direct_first else (by_columns, directly)
    try:
        return first()
    except SolverFailure as failure:
        if budget.expired or not (small or direct_first):
            raise
        try:
            return second()
        except SolverFailure:
            raise failure from None
