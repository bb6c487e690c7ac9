"""Optimality conditions, recomputed from the MDP's one big matrix rather than by the solvers' code."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from dp.arrays import Floats, first_true
from dp.evaluation import occupancy
from dp.links import FACTORISABLE_STATES
from dp.mdp import MDP, Stage
from dp.optimum import optimise
from dp.structure import states_with
from lpmodels.long_run import resting_pairs
from lpmodels.occupancy import COLD_START, OccupancySolution, smallest_unit
from validation import judge
from validation.certificate import Certificate, Check
from validation.judge import Evidence

TOLERANCE = 1e-8
# For quantities that add up errors over the whole horizon.
TOTAL_TOLERANCE = judge.TOLERANCE
_NEGLIGIBLE = TOTAL_TOLERANCE / 10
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

    def loss(self, policy: Floats) -> Floats:
        """Per state, what the policy's actions give up against the values."""
        return self.mdp.per_state(policy * np.abs(self.slack) / self.size)

    @property
    def _rounds(self) -> float:
        return 1 / (1 - (self.mdp.round_discount or 0.0))

    def upper_bound(self) -> float:
        """No policy earns more. Its total is the start's value, plus the residuals of the pairs that it takes."""
        mdp, at_start = self.mdp, self.mdp.objective(self.values)
        # A residual within the rounding of its own terms says nothing, however large those are.
        beyond_rounding = -(self.slack + _ROUNDING * self.size)
        # A policy meets each stage once in a round, and gains at most the worst residual there.
        worst_by_stage = np.maximum.reduceat(beyond_rounding, np.unique(mdp.pair_starts)[:-1])
        most_gained = float(np.maximum(0.0, worst_by_stage).sum()) * self._rounds
        if np.isfinite(most_gained) and most_gained > _NEGLIGIBLE * abs(at_start):
            # The worst residuals may lie where huge costs are, and no good policy goes.
            best = optimise(mdp, beyond_rounding, exact_ties=True)
            most_gained = max(0.0, mdp.objective(best.values))
        return at_start + most_gained


def evidence_of(mdp: MDP, earned: float, bound: float, money_moved: float) -> Evidence:
    """The bound allows for rounding, which recurs in every round. That matters for a discount very near 1."""
    rounds = 1.0 if mdp.is_long_run else 1 / (1 - (mdp.round_discount or 0.0))
    return Evidence(earned, bound + _ROUNDING * (rounds - 1) * money_moved, money_moved, mdp.smallest_reward)


def flow_residual(mdp: MDP, flow: Floats, source: Floats, name: str = "flow_residual") -> Check:
    leaving = mdp.per_state(flow)
    entering = 0.0 if mdp.criterion == "average" else source
    imbalance = np.abs(leaving - entering - mdp.transition.T @ flow)
    if mdp.criterion == "average":
        imbalance[0] += abs(leaving @ mdp.starts_a_round - source.sum())
    elif mdp.criterion == "total":  # what arrives at a free loop may stay there
        imbalance[states_with(mdp, resting_pairs(mdp)) & (leaving <= source + mdp.transition.T @ flow)] = 0.0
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
    if stage.width == stage.n_states:  # the quicker way, unless the targets range over many stages
        by_product: Floats = stage.transition @ np.full(stage.width, stage.discount)
        return by_product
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
    summary = f"Bellman-residual bound over {mdp.n_states:,} states"
    if lp is None and mdp.repeats and len(mdp.stages) == 1 and mdp.n_states > FACTORISABLE_STATES:
        without_flows = _certify_without_flows(mdp, values, policy, summary)
        if without_flows.ok:
            return without_flows
    ours, flow = Residuals(mdp, values), occupancy(mdp, policy)
    evidence = evidence_of(mdp, float(mdp.reward @ flow), ours.upper_bound(), float(np.abs(mdp.reward) @ flow))
    checks = [
        probabilities(mdp, policy),
        ours.bellman(),
        evidence.compared("policy_value", evidence.earned - mdp.objective(values)),
    ]
    if lp is None:
        checks += [flow_residual(mdp, flow, mdp.start), ours.worst("policy_agreement", ours.loss(policy))]
        return Certificate.judged("bellman-residual", summary, checks, evidence)
    theirs = Residuals(mdp, lp.values)
    mass = np.maximum(mdp.per_state(np.abs(lp.flow)), 1.0)
    lp_policy = np.abs(lp.flow) / mass[mdp.state_of_pair]
    checks += [
        ours.worst("value_difference", np.abs(values - lp.values) / mdp.per_state(policy * ours.size)),
        flow_residual(mdp, lp.flow, np.ones(mdp.n_states)),
        relative(
            "lp_duality_gap",
            float(mdp.reward @ lp.flow - lp.values.sum()),
            float(np.abs(mdp.reward) @ np.abs(lp.flow)) + smallest_unit(values),
        ),
        ours.worst("complementary_slackness", theirs.loss(lp_policy)),
        ours.worst("policy_agreement", np.maximum(theirs.loss(policy), ours.loss(lp_policy))),
    ]
    how = f"HiGHS {lp.algorithm} from {lp.start}, {lp.iterations:,} iterations"
    if lp.start == COLD_START and not lp.iterations:
        how = "HiGHS's presolve solved the LP, so no pivot was needed"
    certificate = Certificate.judged(
        "dp-lp", f"DP and LP agree at all {mdp.n_states:,} states ({how})", checks, evidence
    )
    return replace(
        certificate,
        notes=tuple(f"Fell back after {failure}." for failure in lp.failures),
        details={
            "lp": {"start": lp.start, "algorithm": lp.algorithm, "iterations": lp.iterations, "rows": mdp.n_states}
        },
    )


def _certify_without_flows(mdp: MDP, values: Floats, policy: Floats, summary: str) -> Certificate:
    """For one large stage that repeats: the policy's own residual bounds its loss, for far less than its flows cost."""
    with ThreadPoolExecutor(1) as helper:
        summed = helper.submit(probabilities, mdp, policy)
        ours = Residuals(mdp, values)
    rounds = 1 / (1 - (mdp.round_discount or 0.0))
    earned = mdp.objective(values) - max(0.0, float(mdp.per_state(policy * ours.slack).max())) * rounds
    # From each state, the policy moves at least what it earns there.
    evidence = evidence_of(mdp, earned, ours.upper_bound(), mdp.objective(np.abs(values)))
    attained = ours.worst("policy_value", ours.loss(policy) * rounds, TOTAL_TOLERANCE)
    return Certificate.judged("bellman-residual", summary, [summed.result(), ours.bellman(), attained], evidence)
