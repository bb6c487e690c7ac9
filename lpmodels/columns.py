"""Dantzig-Wolfe column generation: a HiGHS master mixes deterministic policies, and DP prices new ones."""

import heapq
import itertools
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from dp.arrays import Bools, Floats, Ints
from dp.budget import Budget
from dp.evaluation import occupancy, policy_from_flow
from dp.induction import optimise
from dp.mdp import MDP
from lpmodels import highs
from lpmodels.side import Infeasible, Side, SideSolution

# Master rows are stretched to this size, because a rate of 0.9999 leaves little room for tolerances.
_ROW_SIZE = 1e3
_MASTER_TOLERANCE = 1e-10
_FEASIBLE = 1e-9  # total violation, in stretched units
_GAP = 1e-12


@dataclass(frozen=True, eq=False)
class Column:
    choice: Ints
    gain: float
    activity: Floats


@dataclass(frozen=True, eq=False)
class _Mixture:
    weights: Floats
    point: Floats
    objective: float
    prices: Floats


def solve_by_columns(
    mdp: MDP,
    side: Side,
    budget: Budget,
    *,
    reward: Floats | None = None,
    allowed: Bools | None = None,
    pool: list[Column] | None = None,
) -> SideSolution:
    """The LP optimum (integer variables relaxed). ``pool`` collects the columns, for reuse.

    At any prices, the priced MDP's optimum bounds every feasible policy, so the bound is valid
    whenever the search stops.
    """
    gains = mdp.reward if reward is None else reward
    barred = 0.0 if allowed is None else np.where(allowed, 0.0, -np.inf)
    columns = [] if pool is None else pool

    def price(objective: Floats, variable_gain: Floats, prices: Floats, exact_ties: bool) -> tuple[float, Ints, bool]:
        best = optimise(mdp, side.priced(objective, prices) + barred, exact_ties=exact_ties)
        flow = occupancy(mdp, mdp.policy_of(best.choice))
        column = Column(best.choice, float(gains @ flow), side.on_pairs @ flow)
        is_new = not any(c.gain == column.gain and np.array_equal(c.activity, column.activity) for c in columns)
        if is_new:
            columns.append(column)
        return mdp.objective(best.values) + side.dual_constant(prices, variable_gain), best.choice, is_new

    own_units = reward is None
    prices: Floats = np.zeros(len(side.names))
    bound, choice, _ = price(gains, side.variables.gain, prices, not own_units)
    while (mixture := _master(side, columns, seek_feasible=True)).objective < -_FEASIBLE:
        budget.report(f"seeking a feasible policy: {len(columns)} tried")
        nearest, _, is_new = price(np.zeros(mdp.n_pairs), 0 * side.variables.gain, mixture.prices, True)
        if nearest < -_FEASIBLE or not is_new:
            raise Infeasible
        if budget.expired and _master(side, columns, seek_feasible=True).objective < -_FEASIBLE:
            raise highs.SolverFailure("the time limit was reached before any policy met the constraints")
    while True:
        mixture = _master(side, columns, seek_feasible=False)
        finished = bound - mixture.objective <= _GAP * abs(mixture.objective)
        if finished or budget.expired:
            break
        budget.report(f"column generation: {mixture.objective:.6f}, at most {bound:.6f}")
        new_bound, new_choice, is_new = price(gains, side.variables.gain, mixture.prices, not own_units)
        if new_bound <= bound:
            bound, prices, choice = new_bound, mixture.prices, new_choice
        if finished := not is_new:
            break
    used = [(weight, column) for weight, column in zip(mixture.weights, columns, strict=False) if weight > 0]
    flow = np.sum([weight * occupancy(mdp, mdp.policy_of(column.choice)) for weight, column in used], axis=0)
    policy = policy_from_flow(mdp, flow, mdp.policy_of(choice))
    method = f"column generation ({len(columns)} DP-priced policies, HiGHS master)"
    return SideSolution(policy, mixture.point, mixture.objective, bound, prices, method, finished)


def _master(side: Side, columns: list[Column], *, seek_feasible: bool) -> _Mixture:
    """The best mixture of the columns, or the one that violates the rows least."""
    rows, count, extra = len(side.names), len(columns), side.variables
    stretch = _ROW_SIZE / side.unit
    # Weights sum to 1, so columns can be measured from any origin; the bounds are the one that keeps
    # nearly equal columns apart.
    origin = np.where(np.isfinite(side.lower), side.lower, np.where(np.isfinite(side.upper), side.upper, 0.0))
    activities = (np.array([column.activity for column in columns]) - origin).T * stretch[:, None]
    gains = np.array([column.gain for column in columns])
    # A column with a huge activity can only be used in a tiny amount.
    shrink = 1 / np.maximum(1.0, np.abs(activities).max(axis=0, initial=0.0) / 1e9)
    elastic = np.hstack([np.eye(rows), -np.eye(rows)])
    matrix = np.block(
        [
            [activities * shrink, side.on_variables.toarray() * stretch[:, None], elastic],
            [shrink, np.zeros(len(extra.names) + 2 * rows)],
        ]
    )
    if seek_feasible:
        gain = np.concatenate([np.zeros(count + len(extra.names)), -np.ones(2 * rows)])
    else:
        gain = np.concatenate([(gains - gains[-1]) * shrink, extra.gain, np.zeros(2 * rows)])
    program = highs.Program(
        gain,
        sparse.csc_array(matrix),
        np.append((side.lower - origin) * stretch, 1.0),
        np.append((side.upper - origin) * stretch, 1.0),
        np.concatenate([np.zeros(count), extra.lower, np.zeros(2 * rows)]),
        np.concatenate([np.full(count, np.inf), extra.upper, np.full(2 * rows, np.inf if seek_feasible else 0.0)]),
    )
    attempts: list[tuple[highs.Algorithm, float]] = [
        ("dual simplex", _MASTER_TOLERANCE),
        ("primal simplex", 10 * _FEASIBLE),
        ("interior point", 1e-7),
    ]
    for algorithm, tolerance in attempts:
        outcome = highs.run(program, algorithm, Budget(), tolerance=tolerance)
        if outcome.point is not None:
            weights = np.maximum(outcome.point[:count], 0.0) * shrink
            weights /= weights.sum()
            point = outcome.point[count : count + len(extra.names)]
            objective = gain @ outcome.point if seek_feasible else gains @ weights + extra.gain @ point
            return _Mixture(weights, point, float(objective), side.usable(outcome.duals[:rows] * stretch))
        if outcome.status == "unbounded":
            raise highs.SolverFailure("the objective is unbounded: give the added variables bounds")
    raise highs.SolverFailure(f"HiGHS did not solve the master LP ({outcome.detail})")


def branch_and_price(mdp: MDP, side: Side, budget: Budget, reward: Floats | None = None) -> SideSolution:
    """Column generation under branch and bound on the integer variables."""
    pool: list[Column] = []
    order = itertools.count()
    queue = [(-np.inf, next(order), side.variables)]
    best: SideSolution | None = None
    closed_bound = -np.inf
    while queue and not (budget.expired and best is not None):
        parent, _, variables = heapq.heappop(queue)
        if best is not None and -parent <= best.objective + highs.MIP_GAP * abs(best.objective):
            closed_bound = max(closed_bound, -parent)
            continue
        try:
            node = solve_by_columns(mdp, replace(side, variables=variables), budget, reward=reward, pool=pool)
        except Infeasible:
            continue
        distance = np.abs(node.point - np.round(node.point)) * variables.integer
        if distance.max(initial=0.0) <= 1e-9:
            closed_bound = max(closed_bound, node.bound)
            best = node if best is None or node.objective > best.objective else best
            continue
        if budget.expired and best is None:
            raise highs.SolverFailure("the time limit was reached before any integer solution was found")
        split = np.arange(len(distance)) == distance.argmax()
        below = replace(variables, upper=np.where(split, np.floor(node.point), variables.upper))
        above = replace(variables, lower=np.where(split, np.ceil(node.point), variables.lower))
        for child in (below, above):
            if np.all(child.lower <= child.upper):
                heapq.heappush(queue, (-node.bound, next(order), child))
    if best is None:
        raise Infeasible
    bound = max([closed_bound, *(-parent for parent, _, _ in queue)])
    return replace(best, bound=bound, method="branch and price", finished=not queue and best.finished)
