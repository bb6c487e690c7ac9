"""Threshold policies: the actions that given levels bar, and the best levels as a MILP."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dp.arrays import Bools, Ints
from dp.budget import Budget
from dp.mdp import MDP
from lpmodels.barring import bar
from lpmodels.deterministic import flow_ceiling
from lpmodels.direct import solve_directly
from lpmodels.side import Leaf, Side, Variables


@dataclass(frozen=True, eq=False)
class ThresholdRule:
    """In a governed state, the trigger pair is taken exactly when ``score >= levels[group, slot]``.

    All arrays have one entry per pair of the governed states. Levels have shape (groups, slots).
    """

    pair: Ints
    is_trigger: Bools
    group: Ints
    slot: Ints
    score: Ints
    shape: tuple[int, int]
    n_pairs: int  # of the MDP

    @property
    def never(self) -> int:
        """The lowest level at which no trigger fires."""
        return int(self.score.max(initial=-1)) + 1

    def allowed(self, lowest: Ints, highest: Ints) -> Bools:
        """The pairs that some levels between ``lowest`` and ``highest`` allow."""
        may_fire = self.score >= lowest[self.group, self.slot]
        may_hold = self.score < highest[self.group, self.slot]
        mask = np.ones(self.n_pairs, dtype=bool)
        mask[self.pair] = np.where(self.is_trigger, may_fire, may_hold)
        return mask


@dataclass(frozen=True, eq=False)
class BestLevels:
    levels: Ints  # (groups, slots)
    objective: float
    bound: float
    finished: bool
    method: str
    leaves: tuple[Leaf, ...] | None = None  # of the search; the MILP has none


def threshold_rows(mdp: MDP, rule: ThresholdRule, changes: int) -> Side:
    """A binary ``fires[group, slot, score]``, rising in the score, that opens and closes the flows.

    With changes allowed, a binary ``changed[group, slot]`` must be 1 wherever two slots differ.
    """
    groups, slots = rule.shape[0], rule.shape[1] if changes else 1
    fires = np.arange(groups * slots * rule.never).reshape(groups, slots, rule.never)
    changed = fires.size + np.arange(groups * (slots - 1)).reshape(groups, slots - 1)
    width = fires.size + changed.size

    def rows(*terms: tuple[float, Ints]) -> sparse.csr_array:
        count = terms[0][1].size
        parts = (
            sparse.csr_array((np.full(count, sign), (np.arange(count), column.ravel())), shape=(count, width))
            for sign, column in terms
        )
        return sum(parts, sparse.csr_array((count, width)))

    # One link per slot, score and side: a slot's states exclude each other, so their flows can share it.
    stage = np.searchsorted(mdp.pair_starts, rule.pair, side="right")
    switch = fires[rule.group, rule.slot if changes else 0, rule.score]
    links, link = np.unique(np.column_stack([switch, rule.is_trigger, stage]), axis=0, return_inverse=True)
    link = link.ravel()
    ceilings = flow_ceiling(mdp)
    ceiling = np.minimum(np.bincount(link, ceilings[mdp.state_of_pair[rule.pair]]), max(1.0, ceilings.max()))
    opens = links[:, 1] == 1
    later, earlier = fires[:, 1:], fires[:, :-1]
    excuse = np.broadcast_to(changed[:, :, None], later.shape)
    counting = sparse.csr_array(
        (np.ones(changed.size), (np.repeat(np.arange(groups), slots - 1), changed.ravel())),
        shape=(groups, width),
    )
    blocks = [
        sparse.diags_array(np.where(opens, -ceiling, ceiling)) @ rows((1.0, links[:, 0])),
        rows((1.0, fires[:, :, :-1]), (-1.0, fires[:, :, 1:])),
        rows((1.0, later), (-1.0, earlier), (-1.0, excuse)),
        rows((1.0, earlier), (-1.0, later), (-1.0, excuse)),
        counting,
    ]
    on_variables = sparse.vstack(blocks, format="csr")
    count = on_variables.shape[0]
    upper = np.zeros(count)
    upper[: len(links)], upper[-groups:] = np.where(opens, 0.0, ceiling), changes
    return Side(
        tuple(f"threshold {row}" for row in range(count)),
        sparse.csr_array((np.ones(len(link)), (link, rule.pair)), shape=(count, mdp.n_pairs)),
        on_variables,
        np.full(count, -np.inf),
        upper,
        Variables.binaries([f"switch {column}" for column in range(width)]),
    )


def best_levels_by_milp(mdp: MDP, side: Side, rule: ThresholdRule, changes: int, budget: Budget) -> BestLevels:
    """The best levels, and every other decision with them."""
    barred = bar(mdp, side)
    rows = threshold_rows(mdp, rule, changes)
    found = solve_directly(barred.mdp, barred.side.joined(barred.on(rows)), budget)
    groups, slots = rule.shape[0], rule.shape[1] if changes else 1
    fires = found.point[len(side.variables.names) :][: groups * slots * rule.never].reshape(groups, slots, rule.never)
    levels = np.broadcast_to((fires < 0.5).sum(axis=2), rule.shape).copy()
    return BestLevels(levels, found.objective, found.bound, found.finished, found.method)
