"""Limits on risk as rows of the occupancy LP, and the search for the thresholds that make a CVaR linear.

``profit_below`` is linear in the last flows as it stands. A CVaR is linear only for a given threshold, and the best
threshold is one of the attainable profits. A policy may not draw its threshold by lot, which would overstate its CVaR.
So branch and bound goes through ranges of thresholds, and bounds each range by one LP.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dp.arrays import Bools, Floats, Ints
from dp.deadline import Deadline
from dp.distribution import Distribution, RiskMeasure
from dp.errors import InputError, OutOfTime
from dp.evaluation import occupancy
from dp.mdp import MDP
from dp.optimum import optimise
from dp.profit_so_far import WithProfit
from lpmodels.branching import Node, best_first
from lpmodels.constrained import solve_constrained
from lpmodels.side import Infeasible, Leaf, Side

_GAP = 1e-9  # at which the search stops, as a share of the objective's terms
_MET = 1e-9  # by how much a row may be missed, in its own unit


@dataclass(frozen=True, eq=False)
class RiskProgram:
    """An objective and rows over the pairs of an MDP, with measures of risk as further columns.

    Attributes:
        reward: What each pair adds to the objective, which is maximised.
        side: The rows, as far as they are on the pairs and on variables.
        measures: The measures of risk.
        gain: What each adds to the objective.
        on_rows: (rows, measures): what each adds to each row.
    """

    reward: Floats
    side: Side
    measures: Sequence[RiskMeasure]
    gain: Floats
    on_rows: Floats

    def __post_init__(self) -> None:
        """The threshold's search and the grid's bracket both need a better profit never to do harm."""
        for column, measure in enumerate(self.measures):
            weights = measure.better * self.on_rows[:, column]
            limits_the_good = np.where(weights > 0, self.side.upper < np.inf, self.side.lower > -np.inf)
            if measure.better * self.gain[column] < 0 or limits_the_good[weights != 0].any():
                way = "be maximised, or have a minimum" if measure.better > 0 else "be minimised, or have a maximum"
                raise InputError(f"{measure}: it can only {way}")


class Box(NamedTuple):
    """For each measure, a range of places among the attainable profits. That of ``profit_below`` is just 0."""

    lowest: Ints
    highest: Ints


class Found(NamedTuple):
    """Where a search ended."""

    best: Box  # one threshold for each measure
    bound: float
    leaves: list[Leaf]
    whole: Box


class Tails:
    """A RiskProgram on the MDP with the profit so far."""

    def __init__(self, program: RiskProgram, model: WithProfit):
        self.program, self.model = program, model
        self.thresholds = np.unique(model.endings.profit)
        self._reward = model.lifted(program.reward)
        rows = sparse.csr_array(program.side.on_pairs)
        self._rows = [sparse.csr_array(model.lifted(rows[[row]].toarray()[0])[None, :]) for row in range(rows.shape[0])]

    def _amounts(self, box: Box) -> Floats:
        """(measures, endings)."""
        profits, ends = (
            self.model.endings.profit,
            zip(self.thresholds[box.lowest], self.thresholds[box.highest], strict=True),
        )
        measures = zip(self.program.measures, ends, strict=True)
        return np.array([measure.linear(profits, self.model.resolution, *end) for measure, end in measures])

    def within(self, box: Box) -> tuple[MDP, Side]:
        """The MDP and the rows that bound all policies with thresholds in the box. For one threshold they are exact."""
        program, model, amounts = self.program, self.model, self._amounts(box)
        mdp = model.mdp.with_reward(self._reward + model.at_the_end(program.gain @ amounts))
        rows = [
            row + sparse.csr_array(model.at_the_end(weights @ amounts)[None, :]) if weights.any() else row
            for row, weights in zip(self._rows, program.on_rows, strict=True)
        ]
        on_pairs = sparse.vstack(rows, format="csr") if rows else sparse.csr_array((0, mdp.n_pairs))
        return mdp, replace(program.side, on_pairs=on_pairs)

    def overstated(self, box: Box, flow: Floats, distribution: Distribution) -> Floats:
        """For each measure, by how much the box's linear form exceeds its true value under a policy."""
        endings = self.model.endings
        linear: Floats = self._amounts(box) @ (endings.chance * flow[endings.pair])
        true: Floats = np.array([measure.of(distribution) for measure in self.program.measures])
        return linear - true

    def search(self, deadline: Deadline) -> Found:
        """Raises Infeasible if no policy meets the rows, whatever its thresholds."""
        is_cvar: Bools = np.array([measure.name == "cvar" for measure in self.program.measures])
        whole = Box(np.zeros(len(is_cvar), dtype=np.int64), is_cvar * (len(self.thresholds) - 1))
        if not whole.highest.any():
            return Found(whole, -np.inf, [], whole)
        best, most, size = None, -np.inf, 0.0

        def node_for(box: Box) -> Node[Box]:
            nonlocal best, most, size
            deadline.report(f"risk: thresholds from {self.thresholds[box.lowest[is_cvar][0]]:,.6g}")
            mdp, side = self.within(box)
            try:
                bound, flow, point = _optimum(mdp, side, deadline)
            except Infeasible:
                return Node(box, -np.inf)
            earned, is_single = (
                float(mdp.reward @ flow + side.variables.gain @ point),
                (box.lowest == box.highest).all(),
            )
            candidate, overstated = (box, np.zeros(len(is_cvar))) if is_single else self._own_thresholds(box, flow)
            activity = side.activity(flow, point) - self.program.on_rows @ overstated
            is_met = is_single or (np.maximum(side.lower - activity, activity - side.upper) <= _MET * side.unit).all()
            if is_met and earned - self.program.gain @ overstated > most:
                best, most = candidate, earned - float(self.program.gain @ overstated)
                size = float(np.abs(mdp.reward) @ flow) if is_single else abs(most)
            return Node(box, bound, is_leaf=bool(is_single))

        def split(node: Node[Box]) -> list[Node[Box]]:
            lowest, highest = node.region
            widest = int((highest - lowest).argmax())
            middle, is_it = (lowest[widest] + highest[widest]) // 2, np.arange(len(lowest)) == widest
            halves = Box(lowest, np.where(is_it, middle, highest)), Box(np.where(is_it, middle + 1, lowest), highest)
            return [child._replace(bound=min(child.bound, node.bound)) for child in map(node_for, halves)]

        tree = best_first([node_for(whole)], split, lambda bound: bound <= most + _GAP * size, lambda: deadline.expired)
        if best is None:
            raise (
                Infeasible
                if tree.is_finished
                else OutOfTime("the time limit was reached before any policy met the limit on cvar")
            )
        leaves = [Leaf(*node.region, node.bound) for node in tree.leaves]
        return Found(best, max(leaf.bound for leaf in leaves), leaves, whole)

    def _own_thresholds(self, box: Box, flow: Floats) -> tuple[Box, Floats]:
        """The policy's values at risk, and by how much the box has overstated its measures."""
        distribution = self.model.distribution(flow)
        places = np.array(
            [
                np.searchsorted(self.thresholds, distribution.quantile(measure.figure)) if measure.name == "cvar" else 0
                for measure in self.program.measures
            ]
        )
        return Box(places, places), self.overstated(box, flow, distribution)


def _optimum(mdp: MDP, side: Side, deadline: Deadline) -> tuple[float, Floats, Floats]:
    """A bound, and the occupancy and variables that reach it."""
    if side.is_empty:
        best = optimise(mdp)
        return mdp.objective(best.values), occupancy(mdp, mdp.policy_of(best.choice)), np.zeros(0)
    found = solve_constrained(mdp, side, deadline)
    return max(found.bound, found.objective), occupancy(mdp, found.policy), found.point
