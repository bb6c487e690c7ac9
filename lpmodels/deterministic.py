"""The best deterministic policy under side constraints: by branch and bound with rounding, and else as a MILP."""

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dp.arrays import Bools, Floats, Ints
from dp.deadline import Deadline
from dp.errors import TooLarge
from dp.evaluation import evaluate, likeliest, occupancy
from dp.mdp import MDP
from lpmodels import highs
from lpmodels.branching import Node, best_first
from lpmodels.columns import solve_by_columns
from lpmodels.direct import solve_directly
from lpmodels.highs import SolverFailure
from lpmodels.side import Infeasible, Leaf, Side, SideSolution, Variables

MAX_STATES = 100_000
_BRANCHING_SECONDS = 10.0
# A gap counts as closed at this share of the money that the policy moves, which is half of what the judge allows.
GAP = 5e-8

Taken = dict[int, bool]  # per pair that was branched on, whether the policy takes it

_FEASIBLE = 1e-10
_ROUNDS = 8
_CANDIDATES = 60
_SECONDS_PER_ROUND = 0.25


class _Choices(NamedTuple):
    """A node of the search, with the LP's optimum there while it may still be split."""

    taken: Taken
    relaxed: SideSolution | None


def flow_ceiling(mdp: MDP) -> Floats:
    """An upper bound on each state's occupancy under any policy: as if it took all actions at once."""
    if mdp.round_discount is not None:
        return np.full(mdp.n_states, 1 / (1 - mdp.round_discount))
    ceiling: Floats = np.concatenate([mdp.start, np.zeros(len(mdp.initial))])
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


def solve_deterministic(mdp: MDP, side: Side, deadline: Deadline) -> SideSolution:
    """Branches on the LP's random choices first; if a gap remains, HiGHS takes the whole MILP from there.

    ``side`` has no variables.
    """
    if mdp.n_states > MAX_STATES:
        raise TooLarge(
            f"the deterministic MILP takes up to {MAX_STATES:,} states, not {mdp.n_states:,}; use fewer periods"
        )
    best, leaves = _branch_and_round(mdp, side, deadline.at_most(min(deadline.remaining / 2, _BRANCHING_SECONDS)))
    bound = max([best.objective if best else -np.inf, *(leaf.bound for leaf in leaves)])
    if best is None and bound == -np.inf:
        raise Infeasible
    if _closed(mdp, best, bound):
        assert best is not None
        return replace(best, bound=bound, method="MILP (branch and bound on column generation)", leaves=leaves)
    pairs = np.flatnonzero(np.diff(mdp.first_pair)[mdp.state_of_pair] > 1)
    start = None if best is None else (best.policy, best.policy[pairs])
    milp = side.joined(_one_action_per_state(mdp, pairs))
    try:
        found = solve_directly(mdp, milp, deadline, incumbent=start, gap=GAP / 2)
    except (SolverFailure, Infeasible):
        if best is None:
            raise
        return replace(best, bound=bound, finished=False)
    policy = np.ones(mdp.n_pairs)
    policy[pairs] = found.point
    best = _better(best, round_policy(mdp, side, policy, np.zeros(len(side.names)), Deadline(1.0)))
    if best is None:
        raise SolverFailure("the MILP's policy misses a constraint when it is evaluated exactly")
    bound = max(best.objective, min(found.bound, bound))
    return replace(best, bound=bound, method=found.method, finished=found.finished)


def _closed(mdp: MDP, best: SideSolution | None, bound: float) -> bool:
    if best is None:
        return False
    money_moved = float(np.abs(mdp.reward) @ occupancy(mdp, best.policy))
    return bound - best.objective <= GAP * money_moved


def _better(first: SideSolution | None, second: SideSolution | None) -> SideSolution | None:
    return max((s for s in (first, second) if s is not None), key=lambda s: s.objective, default=None)


def _branch_and_round(mdp: MDP, side: Side, deadline: Deadline) -> tuple[SideSolution | None, tuple[Leaf, ...]]:
    """The best policy found, and the search's leaves. Each node takes or bars the LP's weightiest random choice."""
    best: SideSolution | None = None
    splits = itertools.count(1)

    def relaxed(taken: Taken) -> Node[_Choices]:
        try:
            solved = solve_by_columns(mdp, side, Deadline(), allowed=_allowed(mdp, taken))
        except Infeasible:
            return Node(_Choices(taken, None), -np.inf)
        return Node(_Choices(taken, solved), solved.bound)

    def split(node: Node[_Choices]) -> list[Node[_Choices]]:
        nonlocal best
        taken, solved = node.region
        assert solved is not None
        deadline.report(f"deterministic policy: {best.objective if best else -np.inf:.6f}, at most {node.bound:.6f}")
        main = likeliest(mdp, solved.policy)
        off_the_main = occupancy(mdp, solved.policy) * (1 - main)
        is_deterministic = off_the_main.max() <= 0
        # Rounding costs more than branching, so it is tried at ever longer intervals.
        if next(splits).bit_count() == 1 or best is None or is_deterministic:
            best = _better(best, round_policy(mdp, side, solved.policy, solved.prices, deadline))
        if is_deterministic or deadline.expired:
            return [Node(_Choices(taken, None), node.bound, is_leaf=True)]
        pair = int(np.flatnonzero(main)[mdp.state_of_pair[off_the_main.argmax()]])
        return [relaxed(taken | {pair: False}), relaxed(taken | {pair: True})]

    root = relaxed({})
    # The root is rounded even when the time is up, so that there is an answer.
    first = [root] if root.bound == -np.inf else split(root)
    tree = best_first(first, split, lambda bound: _closed(mdp, best, bound), lambda: deadline.expired)
    return best, _as_leaves([(node.region.taken, node.bound) for node in tree.leaves])


def _allowed(mdp: MDP, taken: Taken) -> Bools:
    allowed = np.ones(mdp.n_pairs, dtype=bool)
    for pair, is_taken in taken.items():
        if is_taken:
            state = mdp.state_of_pair[pair]
            allowed[mdp.first_pair[state] : mdp.first_pair[state + 1]] = False
        allowed[pair] = is_taken
    return allowed


def _as_leaves(ends: list[tuple[Taken, float]]) -> tuple[Leaf, ...]:
    """The ends of the search as boxes over one binary for each pair that was branched on."""
    pairs = sorted({pair for taken, _ in ends for pair in taken})
    return tuple(
        Leaf([int(taken.get(pair, 0)) for pair in pairs], [int(taken.get(pair, 1)) for pair in pairs], bound)
        for taken, bound in ends
    )


def round_policy(mdp: MDP, side: Side, policy: Floats, prices: Floats, deadline: Deadline) -> SideSolution | None:
    """Rounds a randomised policy to a feasible deterministic one that loses little.

    It switches the action in a few states at a time, chosen by a small knapsack MILP. One switch changes each total by
    the state's occupancy times the action's advantage. Several interact a little, so each round evaluates exactly and
    corrects what the last one left.
    """
    policy, nothing = likeliest(mdp, policy), np.zeros(0)
    rows = [mdp.reward, *side.on_pairs.toarray()]
    best: SideSolution | None = None
    for _ in range(_ROUNDS):
        flow = occupancy(mdp, policy)
        objective = float(mdp.reward @ flow)
        if side.violation(flow, nothing).max(initial=0.0) <= _FEASIBLE and (not best or objective > best.objective):
            best = SideSolution(policy, nothing, objective, np.inf, np.zeros(len(side.names)), "rounding the LP")
        mass = mdp.per_state(flow)[mdp.state_of_pair]
        effects = np.array([mass * _advantage(mdp, policy, row) for row in rows])
        others = np.flatnonzero((policy == 0) & (mass > 0))
        switches = _choose(mdp, side, side.activity(flow, nothing), effects, others, prices, deadline)
        if not switches.size:
            break
        policy = np.where(np.isin(mdp.state_of_pair, mdp.state_of_pair[switches]), 0.0, policy)
        policy[switches] = 1.0
    return best


def _advantage(mdp: MDP, policy: Floats, per_pair: Floats) -> Floats:
    values = evaluate(mdp, policy, per_pair)
    advantage: Floats = per_pair + mdp.transition @ values - values[mdp.state_of_pair]
    return advantage


def _choose(
    mdp: MDP, side: Side, activity: Floats, effects: Floats, others: Ints, prices: Floats, deadline: Deadline
) -> Ints:
    gains, moves = effects[0, others], effects[1:, others]
    # Worth trying: switches that move the rows noticeably, and waste least at the shadow prices.
    reach = np.abs(moves / side.unit[:, None]).sum(axis=0)
    waste = prices @ moves - gains
    useful = np.flatnonzero((reach > 1e-9) | (gains > 1e-9))
    picked = useful[np.argsort(waste[useful] / np.sqrt(reach[useful] + 1e-9))[:_CANDIDATES]]
    if not picked.size:
        return picked
    states, row = np.unique(mdp.state_of_pair[others[picked]], return_inverse=True)
    stretch, ones = 1e4 / side.unit, np.ones(len(picked))
    one_each = sparse.csr_array((ones, (row, np.arange(len(picked)))))
    program = highs.Program(
        gains[picked],
        sparse.vstack([sparse.csr_array(moves[:, picked] * stretch[:, None]), one_each]),
        np.concatenate([(side.lower - activity) * stretch, np.zeros(len(states))]),
        np.concatenate([(side.upper - activity) * stretch, np.ones(len(states))]),
        0 * ones,
        ones,
        ones > 0,
    )
    outcome = highs.run(program, "branch and bound", deadline.at_most(_SECONDS_PER_ROUND), gap=1e-4)
    return picked[:0] if outcome.point is None else others[picked[outcome.point > 0.5]]
