"""Limits on risk as rows of the occupancy LP, and the search for the thresholds that make a CVaR linear.

``profit_below`` is linear in the last flows as it stands. A CVaR is linear only for a given threshold, and the best
threshold is one of the attainable profits. A policy may not draw its threshold by lot, which would overstate its CVaR.
So branch and bound goes through ranges of thresholds, and bounds each range by an LP or by a pass of DP.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dp.arrays import Bools, Floats, Ints
from dp.deadline import Deadline
from dp.distribution import Distribution, RiskMeasure
from dp.errors import InputError, OutOfTime, SolverFailure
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

    @property
    def is_cvar(self) -> Bools:
        """For each measure."""
        return np.array([measure.name == "cvar" for measure in self.measures])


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
        is_cvar = self.program.is_cvar
        whole = Box(np.zeros(len(is_cvar), dtype=np.int64), is_cvar * (len(self.thresholds) - 1))
        if not whole.highest.any():
            return Found(whole, -np.inf, [], whole)
        search = _Search(self, deadline)
        if self.program.gain[is_cvar].any():  # the best mean's thresholds give a good policy at once
            mdp = self.model.mdp
            search.solve(self.own_thresholds(occupancy(mdp, mdp.policy_of(optimise(mdp).choice))))
        tree = best_first([search.node_for(whole)], search.split, search.is_beaten, lambda: deadline.expired)
        if search.best is None and tree.is_finished:
            raise Infeasible
        if search.best is None:
            raise OutOfTime("the time limit was reached before any policy met the constraints")
        leaves = [Leaf(*node.region, node.bound) for node in tree.leaves]
        return Found(search.best, max(leaf.bound for leaf in leaves), leaves, whole)

    def own_thresholds(self, flow: Floats) -> Box:
        """A policy's values at risk."""
        distribution = self.model.distribution(flow)
        places = np.array(
            [
                np.searchsorted(self.thresholds, distribution.quantile(measure.figure)) if measure.name == "cvar" else 0
                for measure in self.program.measures
            ]
        )
        return Box(places, places)


class _Search:
    """Bounds boxes, and keeps the best thresholds so far.

    An LP takes many passes of DP. One pass at the shadow prices of the best LP so far also gives a bound, which is
    mostly good enough to drop a box or to split it.
    """

    def __init__(self, tails: Tails, deadline: Deadline):
        self._tails, self._program, self._deadline = tails, tails.program, deadline
        # Only an LP shows that the thresholds of a box cannot meet a row.
        self._rows_move = bool(self._program.on_rows[:, self._program.is_cvar].any())
        self.best: Box | None = None
        self._most, self._size = -np.inf, 0.0
        self._prices: Floats | None = None

    def is_beaten(self, bound: float) -> bool:
        return bound <= self._most + _GAP * self._size

    def split(self, node: Node[Box]) -> list[Node[Box]]:
        lowest, highest = node.region
        widest = int((highest - lowest).argmax())
        middle, is_it = (lowest[widest] + highest[widest]) // 2, np.arange(len(lowest)) == widest
        halves = Box(lowest, np.where(is_it, middle, highest)), Box(np.where(is_it, middle + 1, lowest), highest)
        return [child._replace(bound=min(child.bound, node.bound)) for child in map(self.node_for, halves)]

    def node_for(self, box: Box) -> Node[Box]:
        self._deadline.report(f"risk: values at risk from {self._tails.thresholds[box.lowest.max()]:,.6g}")
        is_single = bool((box.lowest == box.highest).all())
        bound = self._bound_at_the_prices(box)
        can_wait = np.isfinite(bound) and not (is_single or self._rows_move)
        if not (self.is_beaten(bound) or can_wait):
            bound = min(bound, self.solve(box))
        return Node(box, bound, is_leaf=is_single)

    def _bound_at_the_prices(self, box: Box) -> float:
        if self._prices is None:
            return np.inf
        mdp, side = self._tails.within(box)
        prices = side.usable(self._prices)
        values = optimise(mdp, side.priced(mdp.reward, prices)).values
        return mdp.objective(values) + side.dual_constant(prices, side.variables.gain)

    def solve(self, box: Box) -> float:
        """The bound of the box's LP. Its policy becomes the best so far if it truly meets the rows and earns more."""
        tails, (mdp, side) = self._tails, self._tails.within(box)
        try:
            bound, flow, point, prices = _optimum(mdp, side, self._deadline)
        except Infeasible:
            return -np.inf
        except SolverFailure:
            if self.best is None or not self._deadline.expired:
                raise
            return np.inf
        is_single = (box.lowest == box.highest).all()
        overstated: Floats = np.zeros(len(box.lowest))
        if not is_single:
            overstated = tails.overstated(box, flow, tails.model.distribution(flow))
        earned = float(mdp.reward @ flow + side.variables.gain @ point - self._program.gain @ overstated)
        activity = side.activity(flow, point) - self._program.on_rows @ overstated
        is_met = is_single or (np.maximum(side.lower - activity, activity - side.upper) <= _MET * side.unit).all()
        if is_met and earned > self._most:
            self.best, self._most = box if is_single else tails.own_thresholds(flow), earned
            self._size = float(np.abs(mdp.reward) @ flow) if is_single else abs(earned)
            self._prices = prices
        return bound


def _optimum(mdp: MDP, side: Side, deadline: Deadline) -> tuple[float, Floats, Floats, Floats | None]:
    """A bound, and the occupancy and variables that reach it; and the rows' prices, where those give that bound."""
    if side.is_empty:
        best = optimise(mdp)
        return mdp.objective(best.values), occupancy(mdp, mdp.policy_of(best.choice)), np.zeros(0), None
    found = solve_constrained(mdp, side, deadline)
    prices = None if side.absolute.any() or side.variables.integer.any() else found.prices
    return max(found.bound, found.objective), occupancy(mdp, found.policy), found.point, prices
