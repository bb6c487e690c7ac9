"""Optimality conditions, recomputed from the MDP's one big matrix rather than by the solvers' code."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from dp.arrays import Floats, first_true
from dp.chain import Chain
from dp.evaluation import occupancy
from dp.induction import Optimum
from dp.links import FACTORISABLE_STATES, state_links
from dp.mdp import MDP, Stage
from dp.structure import reachable
from lpmodels.long_run import flow_of, resting_pairs
from lpmodels.occupancy import OccupancySolution, smallest_unit
from lpmodels.side import Leaf, Side, SideSolution, Variables
from validation.certificate import Certificate, Check
from validation.coverage import boxes_cover
from validation.long_run import AverageResiduals, TotalResiduals

TOLERANCE = 1e-8
# For quantities that add up errors over the whole horizon.
TOTAL_TOLERANCE = 1e-7
_ROUNDING = 2e-15


class Residuals:
    """How far a value table is from solving the Bellman equation, pair by pair."""

    def __init__(self, mdp: MDP, values: Floats, reward: Floats | None = None, floor: float = 0.0):
        gains = mdp.reward if reward is None else reward
        self.mdp, self.values = mdp, values
        self.slack: Floats = values[mdp.state_of_pair] - gains - (onward := mdp.expected(values))
        has_one_sign = values.min() >= 0 or values.max() <= 0
        # Each pair is judged against its own terms, so that one huge reward hides no error elsewhere.
        self.size: Floats = np.abs(onward) if has_one_sign else mdp.expected(np.abs(values))
        self.size += np.abs(gains) + max(floor, smallest_unit(values))
        if mdp.repeats and len(mdp.stages) > 1:
            # The last stage leads to values that were solved for, and carry the rounding of their own terms.
            tightest = first_true(self.slack <= self.least(self.slack)[mdp.state_of_pair], mdp.first_pair)
            last = mdp.pairs_of(len(mdp.stages) - 1)
            self.size[last] += 1e-4 * (mdp.transition[last] @ self.size[tightest])

    def worst(self, name: str, per_state: Floats, tolerance: float = TOLERANCE) -> Check:
        state = int(np.argmax(per_state))  # a NaN wins
        return Check(name, float(per_state[state]), tolerance, self.mdp.describe_state(state))

    def least(self, per_pair: Floats) -> Floats:
        return np.minimum.reduceat(per_pair, self.mdp.first_pair[:-1])

    def bellman(self) -> Check:
        # Over an infinite horizon a residual recurs in every round.
        return self.worst("bellman_residual", np.abs(self.least(self.slack / self.size)) * self._rounds)

    def checks(self) -> list[Check]:
        return [self.bellman()]

    def loss(self, policy: Floats) -> Floats:
        """Per state, what the policy's actions give up against the values."""
        return self.mdp.per_state(policy * np.abs(self.slack) / self.size)

    @property
    def _rounds(self) -> float:
        return 1 / (1 - (self.mdp.round_discount or 0.0))

    def upper_bound(self) -> float:
        """No policy earns more: it meets each stage once per round, and gains at most the residual there."""
        # A residual within the rounding of its own terms says nothing, however large those are.
        excess = np.maximum(0.0, -self.least(self.slack + _ROUNDING * self.size))
        starts = np.unique(self.mdp.state_starts)[:-1]
        return self.mdp.objective(self.values) + float(np.maximum.reduceat(excess, starts).sum()) * self._rounds


def flow_residual(mdp: MDP, flow: Floats, source: Floats, name: str = "flow_residual") -> Check:
    leaving = mdp.per_state(flow)
    imbalance = np.abs(leaving - source * (mdp.criterion != "average") - mdp.transition.T @ flow)
    if mdp.criterion == "average":
        imbalance[0] += abs(leaving @ mdp.starts_a_round - source.sum())
    elif mdp.criterion == "total":  # what arrives at a free loop may stay there
        imbalance[(mdp.per_state(1.0 * resting_pairs(mdp)) > 0) & (leaving <= source + mdp.transition.T @ flow)] = 0.0
    errors = (imbalance + mdp.per_state(np.maximum(0.0, -flow))) / (1 + np.abs(leaving))
    state = int(np.argmax(errors))
    return Check(name, float(errors[state]), TOTAL_TOLERANCE, mdp.describe_state(state))


def probabilities(mdp: MDP, policy: Floats) -> Check:
    """The policy's probabilities, and each transition row's, sum to 1."""
    errors = np.abs(mdp.per_state(policy) - 1) + mdp.per_state(np.maximum(0.0, -policy))
    if mdp.stochastic:
        sizes = np.diff(mdp.pair_starts)
        expected = np.repeat([stage.discount if stage.width else 0.0 for stage in mdp.stages], sizes)
        errors += mdp.per_state(np.abs(np.concatenate(list(map(_row_sums, mdp.stages))) - expected))
    state = int(np.argmax(errors))
    return Check("probabilities", float(errors[state]), TOLERANCE, mdp.describe_state(state))


def _row_sums(stage: Stage) -> Floats:
    filled = np.flatnonzero(np.diff(stage.first_entry))
    sums = np.zeros(stage.n_pairs)
    sums[filled] = np.add.reduceat(stage.probability, stage.first_entry[filled]) if filled.size else 0.0
    return stage.discount * sums


def relative(name: str, difference: float, size: float, tolerance: float = TOTAL_TOLERANCE) -> Check:
    return Check(name, abs(difference) / size, tolerance)


def certify(mdp: MDP, values: Floats, policy: Floats, lp: OccupancySolution | None = None) -> Certificate:
    """Judges values and a policy: by their Bellman residual, and against the LP at every state if given.

    Args:
        mdp: The MDP.
        values: A value for each state.
        policy: The probability of each state-action pair's action, in its state.
        lp: From ``solve_occupancy``.

    Returns:
        The certificate. A failed check makes ``ok`` false, and raises nothing.
    """
    summary = f"Bellman-residual bound over {mdp.n_states:,} states (no LP)"
    if lp is None and mdp.repeats and len(mdp.stages) == 1 and mdp.n_states > FACTORISABLE_STATES:
        # The policy's own residual bounds its loss, for far less than its flows would cost.
        with ThreadPoolExecutor(1) as helper:
            summed = helper.submit(probabilities, mdp, policy)
            ours = Residuals(mdp, values)
        attained = ours.worst("policy_value", ours.loss(policy) / (1 - (mdp.round_discount or 0.0)), TOTAL_TOLERANCE)
        lean = summed.result(), ours.bellman(), attained
        return Certificate("bellman-residual", summary, lean, ours.upper_bound())
    ours, flow = Residuals(mdp, values), occupancy(mdp, policy)
    size = float(np.abs(mdp.reward) @ flow) + smallest_unit(values)
    checks = [
        probabilities(mdp, policy),
        ours.bellman(),
        relative("policy_value", float(mdp.reward @ flow) - mdp.objective(values), size),
    ]
    if lp is None:
        checks += [flow_residual(mdp, flow, mdp.start), ours.worst("policy_agreement", ours.loss(policy))]
        return Certificate("bellman-residual", summary, tuple(checks), ours.upper_bound())
    theirs = Residuals(mdp, lp.values)
    mass = np.maximum(mdp.per_state(np.abs(lp.flow)), 1.0)
    lp_policy = np.abs(lp.flow) / mass[mdp.state_of_pair]
    checks += [
        ours.worst("value_difference", np.abs(values - lp.values) / mdp.per_state(policy * ours.size)),
        flow_residual(mdp, lp.flow, np.ones(mdp.n_states)),
        relative(
            "duality_gap",
            float(mdp.reward @ lp.flow - lp.values.sum()),
            float(np.abs(mdp.reward) @ np.abs(lp.flow)) + smallest_unit(values),
        ),
        ours.worst("complementary_slackness", theirs.loss(lp_policy)),
        ours.worst("policy_agreement", np.maximum(theirs.loss(policy), ours.loss(lp_policy))),
    ]
    how = f"HiGHS {lp.algorithm} from {lp.start}, {lp.iterations:,} iterations"
    return Certificate(
        "dp-lp",
        f"DP and LP agree at all {mdp.n_states:,} states ({how})",
        tuple(checks),
        ours.upper_bound(),
        tuple(f"Fell back after {failure}." for failure in lp.failures),
        {
            "lp": {
                "start": lp.start,
                "algorithm": lp.algorithm,
                "iterations": lp.iterations,
                "rows": mdp.n_states,
            }
        },
    )


def certify_constrained(
    mdp: MDP,
    side: Side,
    found: SideSolution,
    priced_values: Floats | Optimum | None,
    reward: Floats,
    tolerance: float = TOTAL_TOLERANCE,
) -> Certificate:
    """Evaluates the policy afresh, and compares it with the Lagrangian bound at the shadow prices.

    ``priced_values`` are the optimal values under those prices. Without them (integer variables, or a
    deterministic policy) the bound is the one that branch and bound reached.
    """
    flow, extra = flow_of(mdp, found.policy, found.mixture, found.is_stationary), side.variables
    # A big-M coefficient can turn the last bit of a nearly whole number into a real amount.
    point = np.where(extra.integer, np.round(found.point), found.point)
    objective = float(reward @ flow + extra.gain @ point)
    size = max(abs(objective), 1e-2 * float(np.abs(reward) @ flow), 1e-2 * smallest_unit(reward))
    outside = np.maximum(extra.lower - point, point - extra.upper) / np.maximum(1.0, np.abs(point))
    violations = np.concatenate([side.violation(flow, point), outside, [0.0]])
    worst = int(np.argmax(violations))
    checks = [
        probabilities(mdp, found.policy) if mdp.criterion != "total" else _comes_to_rest(mdp, side, found, reward),
        flow_residual(mdp, flow, mdp.start),
        relative("policy_value", objective - found.objective, size),
        Check(
            "constraint_violation",
            float(violations[worst]),
            TOLERANCE,
            (*side.names, *extra.names, "")[worst],
        ),
    ]
    if priced_values is None:
        kind, bound, proof = "branch-and-bound", found.bound, "the bound of branch and bound"
        if found.leaves is not None:
            bound = max([objective, *(leaf.bound for leaf in found.leaves)])
            checks.append(_leaves_cover(extra, found.leaves))
    else:
        # The prices can cancel the rewards, and leave values that are nothing but the rewards' rounding.
        sample = np.abs(reward[:: 1 + len(reward) // 10_000])
        floor = 1e-4 * float(np.median(sample[sample > 0])) if sample.any() else 0.0
        priced = _priced_residuals(mdp, side, priced_values, side.priced(reward, found.prices), floor)
        kind, proof = "lagrangian", "the dual bound at its shadow prices"
        bound = priced.upper_bound() + side.dual_constant(found.prices, extra.gain)
        binding = np.where(found.prices > 0, side.upper, np.where(found.prices < 0, side.lower, 0.0))
        unused = float(np.abs(found.prices) @ np.abs(side.activity(flow, point) - binding))
        checks += [*priced.checks(), relative("complementary_slackness", unused, size)]
    checks.append(relative("duality_gap", bound - objective, size, tolerance))
    summary = f"the policy, evaluated afresh, meets the constraints and reaches {proof}"
    certificate = Certificate(kind, summary, tuple(checks), bound)
    stopped = ("The search stopped early: this is the best feasible policy found.",)
    return certificate if found.finished or certificate.ok else replace(certificate, notes=stopped)


def _priced_residuals(
    mdp: MDP, side: Side, priced: Floats | Optimum, reward: Floats, floor: float
) -> Residuals | AverageResiduals | TotalResiduals:
    values = priced.values if isinstance(priced, Optimum) else priced
    if mdp.criterion == "average":
        assert isinstance(priced, Optimum)
        return AverageResiduals(mdp, priced, reward, 100 * floor)
    if mdp.criterion == "total":
        reached = reachable(state_links(mdp, np.ones(mdp.n_pairs)), mdp.start > 0)
        return TotalResiduals(mdp, values, reward, resting_pairs(mdp, side), reached, floor)
    return Residuals(mdp, values, reward, floor)


def _comes_to_rest(mdp: MDP, side: Side, found: SideSolution, reward: Floats) -> Check:
    """Under the total criterion: wherever the policy stays or stops for good, nothing more is counted."""
    chain, resting = Chain(mdp, found.policy), resting_pairs(mdp, side, reward)
    stops_elsewhere = (np.abs(mdp.per_state(found.policy) - 1) > TOLERANCE) & (mdp.per_state(1.0 * resting) == 0)
    restless = (chain.is_endless(1.0 * ~resting) | stops_elsewhere) & reachable(chain.links, mdp.start > 0)
    return Check("comes_to_rest", float(restless.any()), 0.0, mdp.describe_state(int(restless.argmax())))


def _leaves_cover(variables: Variables, leaves: tuple[Leaf, ...]) -> Check:
    """The search is over the integer variables, or without any, over whether each of some pairs is taken."""
    if variables.integer.any():
        return boxes_cover(variables.lower[variables.integer], variables.upper[variables.integer], leaves)
    binaries = len(leaves[0].lowest) if leaves else 0
    return boxes_cover([0] * binaries, [1] * binaries, leaves)
