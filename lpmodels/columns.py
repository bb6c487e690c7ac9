"""Dantzig-Wolfe column generation: a HiGHS master mixes deterministic policies, and DP prices new ones."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dp.arrays import Bools, Floats
from dp.budget import Budget
from dp.evaluation import occupancy, policy_from_flow
from dp.mdp import MDP
from dp.optimum import optimise
from lpmodels.highs import SolverFailure
from lpmodels.long_run import stationary_policy
from lpmodels.master import FEASIBLE, Column, Mixture, best_mixture
from lpmodels.side import Infeasible, Side, SideSolution

# Given the objective's weight (1, or 0 while seeking feasibility) and the rows' prices: the most that any
# policy earns at those prices, and a policy that does.
Pricing = Callable[[float, Floats], tuple[float, Column]]

_GAP = 1e-12


@dataclass(frozen=True, eq=False)
class Generated:
    mixture: Mixture
    bound: float
    prices: Floats  # those that give the bound
    best_priced: Column  # the best policy at those prices
    finished: bool


def generate_columns(
    side: Side, pricing: Pricing, budget: Budget, columns: list[Column], gap: float = _GAP
) -> Generated:
    """The LP optimum (integer variables relaxed), adding to ``columns`` as it goes.

    At any prices, the priced optimum bounds every feasible policy, so the bound is valid whenever the search stops.
    """

    def price(weight: float, prices: Floats) -> tuple[float, Column, bool]:
        optimum, column = pricing(weight, prices)
        is_new = not any(c.gain == column.gain and np.array_equal(c.activity, column.activity) for c in columns)
        if is_new:
            columns.append(column)
        return optimum + side.dual_constant(prices, weight * side.variables.gain), column, is_new

    def shortfall() -> Mixture:
        return best_mixture(side, columns, seek_feasible=True)

    prices: Floats = np.zeros(len(side.names))
    bound, best_priced, _ = price(1.0, prices)
    while (mixture := shortfall()).objective < -FEASIBLE:
        budget.report(f"seeking a feasible policy: {len(columns)} tried")
        nearest, column, is_new = price(0.0, mixture.prices)
        if nearest + np.sum(np.abs(mixture.prices) * column.rounding) < -FEASIBLE or not is_new:
            proven = Infeasible()
            proven.prices = mixture.prices
            raise proven
        if budget.expired and shortfall().objective < -FEASIBLE:
            raise SolverFailure("the time limit was reached before any policy met the constraints")
    while True:
        mixture = best_mixture(side, columns, seek_feasible=False)
        finished = bound - mixture.objective <= gap * abs(mixture.objective)
        if finished or budget.expired:
            break
        budget.report(f"column generation: {mixture.objective:.6f}, at most {bound:.6f}")
        new_bound, column, is_new = price(1.0, mixture.prices)
        if new_bound <= bound:
            bound, prices, best_priced = new_bound, mixture.prices, column
        if finished := not is_new:
            break
    return Generated(mixture, bound, prices, best_priced, finished)


def solve_by_columns(
    mdp: MDP,
    side: Side,
    budget: Budget,
    *,
    reward: Floats | None = None,
    allowed: Bools | None = None,
    pool: list[Column] | None = None,
) -> SideSolution:
    """The LP optimum on an MDP (integer variables relaxed). ``pool`` collects the columns, for reuse."""
    gains = mdp.reward if reward is None else reward
    barred = 0.0 if allowed is None else np.where(allowed, 0.0, -np.inf)
    columns = [] if pool is None else pool

    def pricing(weight: float, prices: Floats) -> tuple[float, Column]:
        in_own_units = reward is None and weight == 1
        best = optimise(mdp, side.priced(weight * gains, prices) + barred, exact_ties=not in_own_units)
        flow = occupancy(mdp, mdp.policy_of(best.choice))
        column = Column(best.choice, float(gains @ flow), side.on_pairs @ flow, side.rounding(flow))
        return mdp.objective(best.values), column

    found = generate_columns(side, pricing, budget, columns)
    mixture = found.mixture
    used = [(weight, column) for weight, column in zip(mixture.weights, columns, strict=False) if weight > 0]
    flow = np.sum([weight * occupancy(mdp, mdp.policy_of(column.choice)) for weight, column in used], axis=0)
    policy = policy_from_flow(mdp, flow, mdp.policy_of(found.best_priced.choice))
    method = f"column generation ({len(columns)} DP-priced policies, HiGHS master)"
    figures = mixture.point, mixture.objective, found.bound, found.prices, method, found.finished
    if mdp.criterion != "average":
        return SideSolution(policy, *figures, is_by_columns=True)
    parts = tuple((float(weight), column.choice) for weight, column in used)
    guesses = map(mdp.policy_of, [found.best_priced.choice, *(choice for _, choice in parts)])
    alone = mdp.policy_of(parts[0][1]) if len(parts) == 1 else None
    stationary = stationary_policy(mdp, flow, guesses, budget)
    stationary = alone if stationary is None else stationary
    return SideSolution(
        policy if stationary is None else stationary,
        *figures,
        mixture=parts,
        is_stationary=stationary is not None,
        is_by_columns=True,
    )
