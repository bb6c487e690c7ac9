"""Judges an answer from elsewhere against a proven optimum: a policy, a value table, or LP flows."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from dp.arrays import Bools, Floats, Ints
from dp.chain import Chain
from dp.errors import InputError
from dp.evaluation import likeliest, occupancy, policy_from_flow
from dp.induction import greedy
from dp.links import state_links
from dp.mdp import MDP
from dp.optimum import optimise
from dp.structure import reachable
from dp.total import has_both_signs
from lpmodels.completion import best_variables
from lpmodels.side import Side
from validation.certificate import Certificate
from validation.checks import TOLERANCE, Residuals, flow_residual
from validation.long_run import pair_losses
from validation.proof import Proof
from validation.raising import TINY
from validation.tabular import Record, Tabular, as_text

POLICY_TOLERANCE = 1e-9
# Solvers and spreadsheets print six digits or so.
PRINTED_TOLERANCE = 1e-5
_LISTED = 10

Describe = Callable[[int], str]


@dataclass(frozen=True)
class Mistake:
    """A decision that loses against the optimum: where it is, what would be better, and what it costs."""

    where: str
    chosen: str
    better: str
    cost: float  # expected, so weighted by the chance of getting there


@dataclass(frozen=True)
class Audit(Tabular):
    """The verdict on an answer from elsewhere. Figures are in the user's sense.

    Attributes:
        kind: What was judged.
        profit: What it earns.
        optimal_profit: What the optimum earns.
        loss: Positive when the answer is worse.
        feasible: Whether it keeps all rules.
        optimal: Whether it is feasible, complete and loses nothing.
        problems: The rules that it breaks.
        mistakes: Its costliest decisions.
        certificate: That of the optimum.
        coverage: What the answer leaves out, if anything.
        is_complete: False if it leaves out too much to be called optimal.
        error: How far the two profits may be off, if they come from a grid or a simulation.
        margin: How far the profit and the loss may be off because they were simulated; 0 where they are exact.
        constraints: For a policy of a general MDP, the value of each constraint's left side, by name.
    """

    kind: str
    profit: float
    optimal_profit: float
    loss: float
    feasible: bool
    optimal: bool
    problems: tuple[str, ...]
    mistakes: tuple[Mistake, ...]
    certificate: Certificate  # of the optimum
    coverage: str = ""  # what the answer leaves out, if anything
    is_complete: bool = True  # False: it leaves out too much to be called optimal
    error: float = 0.0
    margin: float = 0.0
    constraints: dict[str, float] = field(default_factory=dict)

    def to_dict(self) -> dict[str, Any]:
        """The result as plain data, as ``--json`` prints it."""
        plain = asdict(replace(self, mistakes=(), certificate=Certificate("", "", ())))
        return plain | {
            "mistakes": [asdict(m) for m in self.mistakes],
            "certificate": self.certificate.to_dict(),
        }

    def to_records(self) -> list[Record]:
        """One row with the verdict. ``mistakes`` has the costliest decisions."""
        names = ("kind", "optimal", "feasible", "is_complete", "profit", "optimal_profit", "loss", "margin")
        return [{name: getattr(self, name) for name in names}]

    def _remarks(self) -> list[str]:
        return [
            *self.problems,
            *(f"The value of {name} is {value:.6g}." for name, value in self.constraints.items() if self.feasible),
            self.coverage,
            *(f"At {m.where}, {m.better} is better than {m.chosen} by {m.cost:.6g}." for m in self.mistakes),
            f"The optimum is {self.certificate.verdict}.",
        ]

    def __str__(self) -> str:
        return as_text(self)


def costliest(
    proof: Proof, flow: Floats, describe: Describe | None = None, policy: Floats | None = None
) -> tuple[Mistake, ...]:
    """Flow times what each action gives up. Without constraints these costs add up to the whole loss."""
    mdp, describe = proof.mdp, describe or proof.mdp.describe_state
    reward = mdp.reward if proof.prices is None else proof.side.priced(mdp.reward, proof.prices)
    if mdp.is_long_run:
        costs, best = _long_run_costs(proof, reward, flow, policy)
    else:
        values = optimise(mdp, reward).values if proof.values is None else proof.values
        residuals, best = Residuals(mdp, values, reward), greedy(mdp, values, reward)
        costs = flow * residuals.slack * (residuals.slack > 1e-11 * residuals.size)
    grouped: dict[tuple[str, str, str], float] = defaultdict(float)
    for pair in np.argsort(-costs)[: min(5_000, int((costs > 0).sum()))].tolist():
        state = int(mdp.state_of_pair[pair])
        grouped[describe(state), str(mdp.action_label(pair)), str(mdp.action_label(best[state]))] += costs[pair]
    ranked = sorted(grouped.items(), key=lambda item: -item[1])[:_LISTED]
    return tuple(Mistake(*key, float(cost)) for key, cost in ranked)


def _long_run_costs(proof: Proof, reward: Floats, flow: Floats, policy: Floats | None) -> tuple[Floats, Ints]:
    """Per pair; and the best pairs. Passing states can also lose gain, and coming to rest can forgo a total."""
    mdp = proof.mdp
    if mdp.criterion == "total" and proof.values is None:
        return np.zeros(mdp.n_pairs), mdp.first_pair[:-1]
    if proof.traps is None:
        best = optimise(mdp, reward)
    else:  # a policy that risks a trap is told that it never comes to rest
        reward = np.where(proof.traps.states[mdp.state_of_pair], 0.0, reward)
        best = optimise(replace(mdp, goal=proof.traps.rest.goal), np.where(proof.traps.kept, reward, -np.inf))
    lost_value, lost_gain = pair_losses(mdp, best, reward)
    costs = flow * lost_value
    if policy is not None:
        chain = Chain(mdp, policy)
        visits = policy * chain.visits(mdp.start)[mdp.state_of_pair]
        if mdp.criterion == "average":
            costs += visits * lost_gain
        else:
            forgone = (mdp.start + mdp.transition.T @ visits) * chain.is_recurrent * best.values
            costs += policy * forgone[mdp.state_of_pair]
    return costs * (costs > 1e-11 * _size(proof)), best.choice


def broken_rows(side: Side, flow: Floats, tolerance: float) -> tuple[dict[int, float], float]:
    """The rows that the flow breaks with their values, and what the side's variables earn when set to suit it."""
    point = best_variables(side, flow, tolerance)
    broken = np.flatnonzero(side.violation(flow, point) > tolerance).tolist()
    values = side.activity(flow, point) + side.offset
    return {row: float(values[row]) for row in broken}, float(side.variables.gain @ point)


def unmet(side: Side, row: int, value: float) -> str:
    if side.absolute[row] and abs(value - side.offset[row]) <= 1e-9 * abs(side.offset[row]):
        return f"{side.names[row]} is not met: there is a small chance of an exception"
    return f"{side.names[row]} is not met: the value is {value:.9g}"


def _size(proof: Proof) -> float:
    return max(abs(proof.objective), 0.1 * float(np.abs(proof.mdp.reward) @ proof.flow))


def _judge(
    kind: str,
    proof: Proof,
    flow: Floats,
    problems: list[str],
    tolerance: float,
    describe: Describe | None,
    policy: Floats | None = None,
) -> Audit:
    mdp = proof.mdp
    broken, from_variables = broken_rows(proof.side, flow, TOLERANCE if kind == "policy" else tolerance)
    problems = [unmet(proof.side, row, value) for row, value in broken.items()] + problems
    profit = float(mdp.reward @ flow) + from_variables
    if mdp.criterion == "total" and policy is not None:
        chain, counted = Chain(mdp, policy), np.abs(mdp.reward) + abs(proof.side.on_pairs).sum(axis=0)
        if (endless := chain.is_endless(counted) & reachable(chain.links, mdp.start > 0)).any():
            fault = "comes to rest" if mdp.goal is None else "reaches the label"
            problems.append(f"the policy never {fault} from {mdp.describe_state(int(endless.argmax()))}")
            profit = float(mdp.start[mdp.start > 0] @ chain.total(mdp.reward)[mdp.start > 0])
    loss = proof.objective - profit
    rounding = 0.0 if proof.objective and not has_both_signs(mdp.reward) else 1e-12
    optimal = not problems and loss <= tolerance * _size(proof) + rounding and proof.certificate.ok
    mistakes = () if optimal else costliest(proof, flow, describe, policy)
    figures = mdp.sign * profit, mdp.sign * proof.objective, loss
    return Audit(kind, *figures, not problems, optimal, tuple(problems), mistakes, proof.certificate)


def audit_policy(proof: Proof, policy: Floats, describe: Describe | None = None) -> Audit:
    """Judges a policy, which may leave out (as zeros) the states that it never reaches or that offer no choice.

    Args:
        proof: The optimum to compare with, from ``prove``.
        policy: The probability of each state-action pair's action, in its state.
        describe: Names a state, given its number.

    Returns:
        Whether it is feasible and optimal, and what it loses.
    """
    mdp = proof.mdp
    is_silent = mdp.per_state(policy) == 0
    if is_silent.any():
        is_forced = is_silent & _has_no_real_choice(mdp, proof.side)
        policy, is_silent = policy + mdp.policy_of(mdp.first_pair[:-1][is_forced]), is_silent & ~is_forced
    if mdp.is_long_run:
        policy = np.where(is_silent[mdp.state_of_pair], likeliest(mdp, proof.policy), policy)
    flow = occupancy(mdp, policy)
    reached = (
        reachable(state_links(mdp, policy), mdp.start > 0)
        if mdp.is_long_run
        else mdp.start + mdp.transition.T @ flow > 0
    )
    silent = np.flatnonzero(reached & is_silent)
    if silent.size:
        raise InputError(f"the policy has no decision for {mdp.describe_state(int(silent[0]))}, which it reaches")
    tolerance = 1e-7 if proof.side.names else POLICY_TOLERANCE
    return _judge("policy", proof, flow, [], tolerance, describe, policy)


def _has_no_real_choice(mdp: MDP, side: Side) -> Bools:
    """The states whose actions all earn the same, count in no row, and surely lead to the same state."""
    moves, first = mdp.transition, mdp.first_pair[mdp.state_of_pair]
    is_sure = np.diff(moves.indptr) == 1
    target = np.full(mdp.n_pairs, -1)
    target[is_sure] = moves.indices[moves.indptr[:-1][is_sure]]
    is_like_the_first = is_sure & (target == target[first]) & (mdp.reward == mdp.reward[first])
    is_like_the_first &= abs(side.on_pairs).sum(axis=0) == 0
    has_none: Bools = mdp.per_state(1.0 * ~is_like_the_first) == 0
    return has_none


def audit_flow(proof: Proof, flow: Floats, describe: Describe | None = None) -> Audit:
    """Judges a solution of the exported LP.

    Args:
        proof: The optimum to compare with, from ``prove``.
        flow: A flow for each pair.
        describe: Names a state, given its number.

    Returns:
        Whether it is feasible and optimal, and what it loses.
    """
    mdp = proof.mdp
    problems = []
    residual = flow_residual(mdp, flow, mdp.start)
    if residual.error > PRINTED_TOLERANCE:
        problems.append(f"the flows are negative or do not balance at {residual.where} (by {residual.error:.3g})")
    audit = _judge("LP solution", proof, flow, problems, PRINTED_TOLERANCE, describe)
    if not audit.optimal:
        return audit
    # Small imbalances can add up to a good objective, so the policy behind the flows must be optimal too.
    own_gain = mdp.sign * audit.profit - float(mdp.reward @ flow)
    if mdp.is_long_run:  # the flows do not say how the policy gets to them, and none may beat the optimum
        return (
            audit
            if audit.loss >= -PRINTED_TOLERANCE * _size(proof)
            else replace(audit, feasible=False, optimal=False, problems=("no policy has these flows from the start",))
        )
    behind = occupancy(mdp, policy_from_flow(mdp, flow, proof.policy))
    earned = float(mdp.reward @ behind) + own_gain
    if proof.objective - earned <= PRINTED_TOLERANCE * _size(proof) + 1e-12:
        return audit
    mistakes = costliest(proof, behind, describe)
    return replace(audit, profit=mdp.sign * earned, loss=proof.objective - earned, optimal=False, mistakes=mistakes)


def audit_values(proof: Proof, values: Floats, describe: Describe | None = None) -> Audit:
    """Judges values. They are feasible if no action beats them, and optimal if they equal the true values.

    Args:
        proof: The optimum to compare with, from ``prove``.
        values: In the user's sense, and NaN where not given.
        describe: Names a state, given its number.

    Returns:
        The verdict. Its profit is that of the policy that trusts them.
    """
    mdp = proof.mdp
    if proof.values is None:
        raise InputError("a value table cannot be checked under constraints; check a policy or an LP solution")
    given = ~np.isnan(values)
    if mdp.is_long_run:
        return _audit_long_run_values(proof, proof.values, mdp.sign * values)
    table = np.where(given, mdp.sign * values, proof.values)
    # A state left out is worth its best action; one backward sweep fills those in.
    for index in reversed(range(len(mdp.stages))):
        stage, states = mdp.stages[index], mdp.states_of(index)
        later = table.take(np.arange(stage.width) + states.stop, mode="wrap")
        backed_up = np.maximum.reduceat(
            stage.reward + stage.discount * (stage.transition @ later), stage.first_pair[:-1]
        )
        table[states] = np.where(given[states], table[states], backed_up)
    residuals = Residuals(mdp, table)
    beaten = residuals.worst("", -residuals.least(residuals.slack / residuals.size) * given, PRINTED_TOLERANCE)
    errors = np.abs(table - proof.values) * given / (np.abs(proof.values) + 0.1 * residuals.least(residuals.size))
    wrong, state = int((errors > PRINTED_TOLERANCE).sum()), int(errors.argmax())
    problems = [] if beaten.ok else [f"an action is worth more than the table says at {beaten.where}"]
    if wrong:
        problems.append(
            f"{wrong:,} of {given.sum():,} values are wrong; the worst is at {mdp.describe_state(state)}: "
            f"{values[state]:.9g}, not {mdp.sign * proof.values[state]:.9g}"
        )
    flow = occupancy(mdp, mdp.policy_of(greedy(mdp, table)))
    audit = _judge("value table", proof, flow, problems, PRINTED_TOLERANCE, describe)
    return replace(audit, feasible=beaten.ok)


def _audit_long_run_values(proof: Proof, optimal: Floats, values: Floats) -> Audit:
    """Gains or totals do not determine a policy, so they are only compared."""
    mdp, given = proof.mdp, ~np.isnan(values)
    size = np.abs(optimal) + 1e-3 * np.abs(optimal).max() + 1e-12
    if not has_both_signs(mdp.reward):  # nothing cancels, so even a tiny probability is judged beside itself
        size = np.where(np.abs(optimal) > TINY, np.abs(optimal), size)
    if proof.traps is not None:
        optimal = np.where(proof.traps.states, proof.traps.value, optimal)
    differs = given & (values != optimal)
    errors = np.abs(np.subtract(values, optimal, out=np.zeros(len(values)), where=differs)) / size
    wrong, state = int((errors > PRINTED_TOLERANCE).sum()), int(errors.argmax())
    worst = f"{mdp.describe_state(state)}: {mdp.sign * values[state]:.9g}, not {mdp.sign * optimal[state]:.9g}"
    problems = (f"{wrong:,} of {given.sum():,} values are wrong; the worst is at {worst}",) if wrong else ()
    claimed = mdp.objective(np.where(mdp.start > 0, np.where(given, values, optimal), 0.0))
    figures = mdp.sign * claimed, mdp.sign * proof.objective, proof.objective - claimed
    return Audit(
        "value table", *figures, not wrong, not wrong and proof.certificate.ok, problems, (), proof.certificate
    )


def with_coverage(audit: Audit, given: Bools, listed: Bools, needed: Bools) -> Audit:
    """A value table could have the ``listed`` states. It earns a verdict only if it has the ``needed`` ones."""
    if given[listed].all():
        return audit
    coverage = f"The table has {given[listed].sum():,} of {listed.sum():,} values, and only those were checked."
    is_complete = bool(given[needed].all())
    return replace(audit, coverage=coverage, is_complete=is_complete, optimal=audit.optimal and is_complete)
