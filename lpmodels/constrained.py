"""Chooses how to solve an MDP with side constraints.

Some rows allow no exception, such as a fill rate of 1. A chance of 1e-30 breaks those, and no LP tolerance sees that.
So they are met by barring every action that risks an exception.
"""

from dataclasses import dataclass, replace

import numpy as np

from dp.arrays import Bools, Floats
from dp.deadline import Deadline
from dp.mdp import MDP
from dp.optimum import optimise
from dp.structure import end_components, safe_pairs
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


@dataclass(frozen=True, eq=False)
class Barred:
    """An MDP without the pairs that risk an exception, and its rows with the absolute bounds lifted."""

    mdp: MDP
    side: Side
    kept: Bools | None  # over the whole MDP's pairs; None if all are

    def on(self, side: Side) -> Side:
        """Other rows over the whole MDP's pairs, for the kept ones."""
        return side if self.kept is None else side.on(self.kept)

    def narrowed(self, per_pair: Floats) -> Floats:
        return per_pair if self.kept is None else per_pair[self.kept]

    def spread(self, per_kept_pair: Floats) -> Floats:
        """Puts figures of the kept pairs back among all pairs, with 0 for the barred ones."""
        if self.kept is None:
            return per_kept_pair
        whole = np.zeros(len(self.kept))
        whole[self.kept] = per_kept_pair
        return whole


def safe_choices(mdp: MDP, side: Side, allowed: Bools | None = None) -> tuple[Bools | None, Side]:
    """Those of the allowed pairs that never risk an exception, and the rows that remain to be met.

    Raises Infeasible if every policy risks one.
    """
    if not side.absolute.any():
        return allowed, side
    forbidden = side.exceptions() > 0
    if mdp.criterion == "average":
        return _safe_in_the_long_run(mdp, forbidden, allowed), side
    safe = safe_pairs(mdp, forbidden if allowed is None else forbidden | ~allowed)
    if safe is None:
        raise Infeasible
    lower, upper = np.where(side.absolute, -np.inf, side.lower), np.where(side.absolute, np.inf, side.upper)
    return safe if allowed is None else safe & allowed, replace(side, lower=lower, upper=upper)


def _safe_in_the_long_run(mdp: MDP, forbidden: Bools, allowed: Bools | None) -> Bools | None:
    """An average allows exceptions on the way. So the rows stay, and pairs are barred only if all safe loops join."""
    usable = np.ones(mdp.n_pairs, dtype=bool) if allowed is None else allowed
    loops, labels = end_components(mdp, usable & ~forbidden)
    if not loops.any():
        raise Infeasible
    if np.ptp(labels[mdp.state_of_pair[loops]]):
        return allowed
    anywhere = replace(mdp, initial=0 * mdp.initial)
    safe = safe_pairs(anywhere, forbidden | ~usable)
    return allowed if safe is None else safe & usable


def bar(mdp: MDP, side: Side, allowed: Bools | None = None) -> Barred:
    """The MDP with only the safe choices."""
    kept, rest = safe_choices(mdp, side, allowed)
    if kept is not None and side.absolute.any() and not mdp.is_long_run:
        kept = kept & _least_harm(mdp, side, kept)
    return Barred(mdp, rest, None) if kept is None else Barred(mdp.restricted(kept), rest.on(kept), kept)


def _least_harm(mdp: MDP, side: Side, kept: Bools) -> Bools:
    """The pairs that keep the expected number of exceptions lowest.

    No safe policy reaches a state from which an exception cannot be ruled out, but a user may ask what to do there.
    """
    harm = np.where(kept, -side.exceptions(), -np.inf)
    by_pair = harm + mdp.transition @ optimise(mdp, harm, exact_ties=True).values
    best = np.maximum.reduceat(by_pair, mdp.first_pair[:-1])[mdp.state_of_pair]
    safe = safe_pairs(mdp, harm < 0, in_doomed_states=False)
    assert safe is not None
    least: Bools = safe | (by_pair >= best * (1 + 1e-9))
    return least


def solve_constrained(
    mdp: MDP,
    side: Side,
    deadline: Deadline,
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
        return solve_by_columns(mdp, rows, deadline, reward=reward, allowed=allowed, pool=pool)

    def by_columns() -> SideSolution:
        return branch_on_integers(side, relaxed, deadline) if integers else relaxed(side)

    def directly() -> SideSolution:
        barred = bar(mdp, side, allowed)
        found = solve_directly(
            barred.mdp, barred.side, deadline, reward=None if reward is None else barred.narrowed(reward)
        )
        if not integers:
            return replace(found, policy=barred.spread(found.policy))
        # Shadow prices and an accurate policy come from the LP with the integers fixed.
        fixed = replace(side, variables=side.variables.fixed_at(found.point))
        try:
            polished = solve_constrained(mdp, fixed, Deadline(), reward=reward, allowed=allowed)
        except Infeasible:
            raise SolverFailure("the MILP's integers meet the constraints only within HiGHS's tolerances") from None
        return replace(polished, bound=found.bound, method=found.method, finished=found.finished, is_by_columns=False)

    direct_first = len(side.names) > MASTER_ROWS or (small and (prefer_direct or integers > _BRANCHED_VARIABLES))
    first, second = (directly, by_columns) if direct_first else (by_columns, directly)
    try:
        return first()
    except SolverFailure as failure:
        # For a total, DP cannot price where a loop pays without end. Then only the direct LP can tell.
        is_total = mdp.criterion == "total"
        if isinstance(failure, Unbounded) or deadline.expired or not (small or direct_first or is_total):
            raise
        try:
            return second()
        except SolverFailure as second_failure:
            if is_total and not isinstance(second_failure, Unbounded):
                raise SolverFailure(f"{failure}; and {second_failure}") from None
            if is_total:
                raise
            raise failure from None
