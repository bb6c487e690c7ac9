"""Chooses how to solve an MDP with side constraints."""

from dataclasses import replace

from dp.arrays import Bools, Floats
from dp.budget import Budget
from dp.mdp import MDP
from lpmodels.barring import bar, safe_choices
from lpmodels.branching import branch_on_integers
from lpmodels.columns import solve_by_columns
from lpmodels.direct import solve_directly
from lpmodels.highs import SolverFailure, Unbounded
from lpmodels.master import Column
from lpmodels.side import Infeasible, Side, SideSolution

# Column generation needs more rounds with every row, and direct solves more time with every state.
MASTER_ROWS = 40
DIRECT_STATES = 10_000
_BRANCHED_VARIABLES = 8


def solve_constrained(
    mdp: MDP,
    side: Side,
    budget: Budget,
    *,
    reward: Floats | None = None,
    prefer_direct: bool = False,
    allowed: Bools | None = None,
) -> SideSolution:
    """Column generation for few rows, else the direct LP; each is the other's fallback on small models.

    Only the ``allowed`` pairs are used, and of those none that risks an exception to an absolute row.
    """
    allowed, side = safe_choices(mdp, side, allowed)
    integers = int(side.variables.integer.sum())
    small = mdp.n_states <= DIRECT_STATES
    pool: list[Column] = []

    def relaxed(rows: Side) -> SideSolution:
        return solve_by_columns(mdp, rows, budget, reward=reward, allowed=allowed, pool=pool)

    def by_columns() -> SideSolution:
        return branch_on_integers(side, relaxed, budget) if integers else relaxed(side)

    def directly() -> SideSolution:
        barred = bar(mdp, side, allowed)
        found = solve_directly(
            barred.mdp, barred.side, budget, reward=None if reward is None else barred.narrowed(reward)
        )
        if not integers:
            return replace(found, policy=barred.spread(found.policy))
        # Shadow prices and an accurate policy come from the LP with the integers fixed.
        fixed = replace(side, variables=side.variables.fixed_at(found.point))
        try:
            polished = solve_constrained(mdp, fixed, Budget(), reward=reward, allowed=allowed)
        except Infeasible:
            raise SolverFailure("the MILP's integers meet the constraints only within HiGHS's tolerances") from None
        return replace(polished, bound=found.bound, method=found.method, finished=found.finished, is_by_columns=False)

    if mdp.criterion == "total":  # at some prices a loop pays without end, so DP cannot price
        return directly()
    direct_first = len(side.names) > MASTER_ROWS or (small and (prefer_direct or integers > _BRANCHED_VARIABLES))
    first, second = (directly, by_columns) if direct_first else (by_columns, directly)
    try:
        return first()
    except SolverFailure as failure:
        if isinstance(failure, Unbounded) or budget.expired or not (small or direct_first):
            raise
        try:
            return second()
        except SolverFailure:
            raise failure from None
