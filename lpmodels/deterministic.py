"""The best policy that never randomises, under side constraints, as a MILP."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from dp.arrays import Bools, Floats, Ints
from dp.budget import Budget
from dp.errors import TooLarge
from dp.evaluation import likeliest, occupancy
from dp.mdp import MDP
from lpmodels.columns import Column, solve_by_columns
from lpmodels.direct import solve_directly
from lpmodels.highs import SolverFailure
from lpmodels.side import Infeasible, Side, SideSolution, Variables

MAX_STATES = 100_000
_FEASIBLE = 1e-9
# A gap of this share counts as closed: among thousands of near ties, a smaller one cannot be proven.
GAP = 1e-6


def flow_ceiling(mdp: MDP) -> Floats:
    """An upper bound on each state's occupancy under any policy: as if it took all actions at once."""
    if mdp.round_discount is not None:
        return np.full(mdp.n_states, 1 / (1 - mdp.round_discount))
    ceiling = np.concatenate([mdp.start, np.zeros(len(mdp.initial))])
    for index, stage in enumerate(mdp.stages):
        here = ceiling[mdp.states_of(index)]
        np.minimum(here, 1.0, out=here)
        ceiling[mdp.targets_of(index)] += stage.transition.T @ np.repeat(here, np.diff(stage.first_pair))
    # Far smaller coefficients would only trouble the solver.
    return np.maximum(ceiling[: mdp.n_states], 1e-4)


def _one_action_per_state(mdp: MDP, pairs: Ints) -> Side:
    """A binary per pair, which must be 1 for flow to pass, and one of them per state."""
    count = len(pairs)
    states, row = np.unique(mdp.state_of_pair[pairs], return_inverse=True)
    position, ones = np.arange(count), np.ones(count)
    rows = count + len(states)
    return Side(
        tuple(f"choice {index}" for index in range(rows)),
        sparse.csr_array((ones, (position, pairs)), shape=(rows, mdp.n_pairs)),
        sparse.vstack(
            [sparse.diags_array(-flow_ceiling(mdp)[states[row]]), sparse.csr_array((ones, (row, position)))],
            format="csr",
        ),
        np.concatenate([np.full(count, -np.inf), np.ones(len(states))]),
        np.concatenate([np.zeros(count), np.ones(len(states))]),
        Variables.binaries([f"take {pair}" for pair in pairs]),
    )


def solve_deterministic(mdp: MDP, side: Side, budget: Budget) -> SideSolution:
    """The MILP, started from the best policy that a dive through the LP finds. ``side`` has no variables."""
    if mdp.n_states > MAX_STATES:
        raise TooLarge(f"the deterministic MILP takes up to {MAX_STATES:,} states, not {mdp.n_states:,}; use fewer periods")
    relaxed = solve_by_columns(mdp, side, budget)
    best = _dive(mdp, side, budget.at_most(min(budget.remaining / 2, 5.0)))
    if best is not None and relaxed.bound - best.objective <= GAP * abs(best.objective):
        return replace(best, bound=relaxed.bound, method="rounding the LP, which closed the MILP's gap")
    pairs = np.flatnonzero(np.diff(mdp.first_pair)[mdp.state_of_pair] > 1)
    if not pairs.size:
        return relaxed
    start = None if best is None else (best.policy, best.policy[pairs])
    try:
        found = solve_directly(mdp, side.joined(_one_action_per_state(mdp, pairs)), budget, incumbent=start, gap=GAP / 2)
    except (SolverFailure, Infeasible):
        if best is None:
            raise
        return replace(best, bound=relaxed.bound, finished=False)
    policy = np.ones(mdp.n_pairs)
    policy[pairs] = found.point
    best = _better(best, _if_feasible(mdp, side, policy))
    if best is None:
        raise SolverFailure("the MILP's policy misses a constraint when it is evaluated exactly")
    return replace(best, bound=min(found.bound, relaxed.bound), method=found.method, finished=found.finished)


def _if_feasible(mdp: MDP, side: Side, policy: Floats) -> SideSolution | None:
    flow, nothing = occupancy(mdp, policy), np.zeros(0)
    if side.violation(flow, nothing).max(initial=0.0) > _FEASIBLE:
        return None
    prices = np.zeros(len(side.names))
    return SideSolution(policy, nothing, float(mdp.reward @ flow), np.inf, prices, "rounding the LP")


def _better(first: SideSolution | None, second: SideSolution | None) -> SideSolution | None:
    return max((s for s in (first, second) if s is not None), key=lambda s: s.objective, default=None)


def _dive(mdp: MDP, side: Side, budget: Budget) -> SideSolution | None:
    """Depth first: settle the LP's weightiest random choice one way or the other, and solve again."""
    best: SideSolution | None = None
    stack: list[tuple[float, Bools]] = [(np.inf, np.ones(mdp.n_pairs, dtype=bool))]
    while stack and not budget.expired:
        bound, allowed = stack.pop()
        if best is not None and bound - best.objective <= GAP * abs(best.objective):
            continue
        pool: list[Column] = []
        try:
            node = solve_by_columns(mdp, side, budget, allowed=allowed, pool=pool)
        except (Infeasible, SolverFailure):
            continue
        main = likeliest(mdp, node.policy)
        for policy in [main, *(mdp.policy_of(column.choice) for column in pool[-len(side.names) - 1 :])]:
            best = _better(best, _if_feasible(mdp, side, policy))
        spare = occupancy(mdp, node.policy) * (1 - main)
        if spare.max() > 0:
            siblings = mdp.state_of_pair == mdp.state_of_pair[spare.argmax()]
            stack.append((node.bound, allowed & ~(siblings & (main == 1))))
            stack.append((node.bound, allowed & ~(siblings & (main == 0))))
    return best
