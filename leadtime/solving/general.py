"""Any finite MDP, solved with the same certificate."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from dp.arrays import Floats, Ints
from dp.chain import Chain
from dp.deadline import Deadline
from dp.distribution import RiskMeasure
from dp.errors import InputError
from dp.evaluation import evaluate
from dp.mdp import MDP, check_size
from dp.profit_so_far import with_profit_so_far
from dp.stages import numbers
from leadtime.engines.shadow_prices import ConstraintResult, constraint_results
from leadtime.model.goal import Term
from leadtime.model.options import TimeLimit, deadline_of
from leadtime.results.page import Page
from leadtime.results.wording import LISTED, constraint_rows, fraction, fraction_text, verdict
from leadtime.scenario.constraints import Constraint as RiskLimit
from leadtime.scenario.constraints import naming_risk
from lpmodels.side import Constraint, Side
from lpmodels.tails import RiskProgram
from validation.certificate import Certificate
from validation.exact import as_written, check_exact_size, verify_exactly
from validation.proof import Method, Proof, prove, with_kinks
from validation.risk import RiskProof, prove_with_risk
from validation.tabular import Record, Tabular
from validation.traps import Traps

STAY = "stay for good"


def mdp_constraint(mdp: MDP, values: Any, op: str, bound: float, name: str = "constraint") -> Constraint:
    """Bounds an expected (discounted) total, or a long-run average.

    Args:
        mdp: The MDP.
        values: What each state and action adds, shaped [S][A] or [T][S][A]; or a figure for each pair of a period.
        op: "<=", ">=" or "==".
        bound: The right side.
        name: What results call it.

    Returns:
        A constraint for ``solve_mdp``.

    Raises:
        InputError: The shape or the operator is wrong.
    """
    if op not in ("<=", ">=", "==", "="):
        raise InputError(f"{name}.op: {op!r} is not one of <=, >=, ==")
    if isinstance(bound, bool) or not isinstance(bound, int | float) or not abs(bound) < 1e150:
        raise InputError(f"{name}.bound: {bound!r} is not a finite number")
    check_size(mdp.n_pairs, mdp.n_entries)
    stages = mdp.stages if mdp.repeats else mdp.stages[:-1]
    table, per_pair = numbers(values, f"{name}.values"), np.zeros(mdp.n_pairs)
    if table.ndim == 1 and all(stage.n_pairs == len(table) for stage in stages):
        per_pair[: len(stages) * len(table)] = np.tile(table, len(stages))
    else:
        shape = stages[0].n_states, max(len(stage.actions) for stage in stages)
        if table.shape not in (shape, (len(stages), *shape)):
            raise InputError(f"{name}.values: shape {table.shape} is not that of the rewards, {shape}")
        table = np.broadcast_to(table, (len(stages), *shape))
        for index, stage in enumerate(stages):
            pairs = mdp.pairs_of(index)
            per_pair[pairs] = table[index, mdp.state_of_pair[pairs] - mdp.state_starts[index], stage.action]
    if not np.isfinite(per_pair).all():
        where = mdp.describe_state(int(mdp.state_of_pair[np.argmin(np.isfinite(per_pair))]))
        raise InputError(f"{name}.values: {where}: an allowed action needs a finite number")
    return Constraint(name, per_pair, -np.inf if op == "<=" else bound, np.inf if op == ">=" else bound)


@dataclass(frozen=True, eq=False, repr=False)
class MDPSolution(Tabular):
    """The result of ``solve_mdp``.

    Figures are in the MDP's own sense. Under constraints, ``values`` are those of the returned policy.

    Attributes:
        proof: The policy and its certificate, over all pairs.
        exact_objective: With ``exact``, the optimum as a fraction.
        exact_values: With ``exact`` and no constraints, the values as fractions.
        traps: Under the total criterion, the states from which every policy loses without end, if there are any.
        with_risk: Under a limit on risk, the distribution. Each state is then a state with the profit so far.
    """

    proof: Proof
    exact_objective: Fraction | None = None
    exact_values: list[Fraction] | None = None
    traps: Traps | None = None
    with_risk: RiskProof | None = None

    @property
    def certificate(self) -> Certificate:
        """The evidence that it is optimal."""
        return self.proof.certificate

    @property
    def objective(self) -> float:
        """The expected value under the initial distribution (uniform if none was given)."""
        if self.traps is not None and self.traps.include_a_start:
            return self.proof.mdp.sign * self.traps.value
        return self.proof.mdp.sign * self.proof.objective + 0.0

    @cached_property
    def _all_values(self) -> Floats:
        proof, mdp = self.proof, self.proof.mdp
        if proof.values is not None and self.traps is not None:
            return mdp.sign * np.where(self.traps.states, self.traps.value, proof.values) + 0.0
        if proof.values is not None:
            return mdp.sign * proof.values + 0.0
        parts = [(weight, mdp.policy_of(choice)) for weight, choice in self._drawn] or [(1.0, proof.policy)]
        values: Floats = mdp.sign * np.sum([weight * evaluate(mdp, policy) for weight, policy in parts], axis=0) + 0.0
        return values

    @property
    def _drawn(self) -> tuple[tuple[float, Ints], ...]:
        return () if self.proof.is_stationary else self.proof.mixture

    @cached_property
    def bias(self) -> Floats | None:
        """Under the average criterion, each state's relative value: what it earns in all beyond the gain per step."""
        mdp = self.proof.mdp
        if mdp.criterion != "average" or self._drawn:
            return None
        return mdp.sign * Chain(mdp, self.proof.policy).gain_and_bias(mdp.reward)[1] + 0.0

    @property
    def states(self) -> list[Hashable]:
        """Their names, in the order of ``values`` and ``policy``."""
        return self.states_in(1)

    @property
    def unbounded_states(self) -> list[Hashable]:
        """Under the total criterion, those from which every policy loses without end. Their values are infinite."""
        if self.traps is None:
            return []
        return [state for state, is_one in zip(self.states, self.traps.states, strict=True) if is_one]

    @property
    def mixture(self) -> list[tuple[float, list[Hashable]]]:
        """The policies to draw one from at the start, where no stationary one attains a constrained average."""
        return [(weight, list(map(self.proof.mdp.action_label, choice.tolist()))) for weight, choice in self._drawn]

    @property
    def values(self) -> Floats:
        """Each state's value in the first stage. Under the average criterion they are gains."""
        return self.values_in(1)

    def _stage(self, period: int) -> int:
        if not 1 <= period <= len(self.proof.mdp.stages):
            raise InputError(f"period: {period} is not from 1 to {len(self.proof.mdp.stages)}")
        return period - 1

    def states_in(self, period: int) -> list[Hashable]:
        """The names of a period's states, in the order of ``values_in`` and ``policy``."""
        return list(self.proof.mdp.stages[self._stage(period)].states)

    def values_in(self, period: int) -> Floats:
        """Each state's value in a period, from 1. Raises InputError past the horizon."""
        return self._all_values[self.proof.mdp.states_of(self._stage(period))]

    def policy(self, period: int = 1) -> list[Hashable | dict[Hashable, float]]:
        """Per state its action, or where the policy randomises, the actions with their probabilities.

        With risk, there is an entry for each state with each profit so far. ``states_in`` names those.
        """
        mdp, index = self.proof.mdp, self._stage(period)
        if self._drawn:
            raise InputError(
                "policy: no stationary policy attains this optimum; draw one from the mixture at the start"
            )
        taken: list[dict[Hashable, float]] = [{} for _ in range(mdp.stages[index].n_states)]
        for state, action, chance in mdp.taken(self.proof.policy, index):
            taken[state][action] = chance
        if not self.proof.is_stationary:
            for actions in taken:
                if (rest := 1 - sum(actions.values())) > 1e-12:
                    actions[STAY] = rest
        return [next(iter(actions)) if len(actions) == 1 else actions for actions in taken]

    @property
    def constraints(self) -> tuple[ConstraintResult, ...]:
        """Each constraint's value, slack and shadow price."""
        proof = self.proof
        if not proof.side.names:
            return ()
        activity = proof.activity if self.with_risk is None else self.with_risk.activity
        return constraint_results(proof.side, activity, proof.prices, proof.kinks, proof.mdp.sign, "the objective")

    def _exact_texts(self, as_text: Callable[[Fraction], str]) -> list[str]:
        pairs = zip(self.exact_values or [], self.values.tolist(), strict=False)
        return [as_text(exact) if math.isfinite(value) else str(value) for exact, value in pairs]

    def to_dict(self) -> dict[str, Any]:
        """The result as plain data, as ``--json`` prints it."""
        result = {
            "values": self.values.tolist(),
            "objective": self.objective,
            "proven": self.certificate.ok,
            "method": self.proof.method,
            "policy": None if self._drawn else self.policy(),
            "constraints": [constraint.to_dict() for constraint in self.constraints],
            "certificate": self.certificate.to_dict(),
        }
        if not isinstance(self.proof.mdp.stages[0].states, range):
            result["states"] = self.states
        if self.proof.mdp.is_long_run:
            result |= {"criterion": self.proof.mdp.criterion, "stationary": self.proof.is_stationary}
        if self.unbounded_states:
            result["unbounded_states"] = self.unbounded_states
        if self.bias is not None:
            result["bias"] = self.bias.tolist()
        if self._drawn:
            result["mixture"] = [{"probability": weight, "policy": policy} for weight, policy in self.mixture]
        if self.exact_objective is not None or self.exact_values:
            result["exact_objective"] = None if self.exact_objective is None else fraction_text(self.exact_objective)
            result["exact_values"] = self._exact_texts(fraction_text) or None
        return result

    def __repr__(self) -> str:
        return f"MDPSolution(objective={self.objective:.9g}, proven={self.certificate.ok})"

    def page(self, with_objective: bool = True) -> Page:
        """The solution on one screen."""
        mdp, values = self.proof.mdp, self.values
        facts = {"Objective": f"{self.objective:.9g}"} if with_objective else {}
        if with_objective and self.exact_objective is not None:
            facts["Exactly"] = fraction(self.exact_objective)
        page = Page().facts(facts | {"Method": self.proof.method})
        shown = slice(2 * LISTED)
        columns = {"state": list(map(str, islice(mdp.stages[0].states, 2 * LISTED)))}
        columns["gain" if mdp.criterion == "average" else "value"] = [f"{value:.9g}" for value in values[shown]]
        if self.exact_values:
            columns["exactly"] = self._exact_texts(fraction)[shown]
        if self.bias is not None:
            columns["bias"] = [f"{value:.9g}" for value in self.bias[shown]]
        for number, (weight, policy) in enumerate(self.mixture, start=1):
            columns[f"policy {number} ({weight:.2%})"] = list(map(str, policy[shown]))
        if not self._drawn:
            columns["action" if mdp.repeats else "first action"] = list(map(_action_text, self.policy()[shown]))
        page.table(list(columns), map(list, zip(*columns.values(), strict=True)))
        if len(values) > 2 * LISTED:
            page.say(f"{len(values) - 2 * LISTED:,} more states are not shown.")
        if unbounded := list(map(str, self.unbounded_states)):
            more = f" and {len(unbounded) - LISTED:,} more" if len(unbounded) > LISTED else ""
            cause = "Every policy may lose for ever there, so no action is better than another."
            if mdp.goal is not None:
                cause = (
                    f"From there, {'no policy is' if mdp.minimise else 'some policy is not'} sure to reach the label."
                )
            page.say(
                f"The total is unbounded from these states: {', '.join(unbounded[:LISTED])}{more}. {cause} "
                "The other states keep away from them."
            )
        return verdict(constraint_rows(page, self.constraints), self.certificate)

    def __str__(self) -> str:
        return self.page().text()

    def _repr_html_(self) -> str:
        return self.page().html()

    def to_records(self) -> list[Record]:
        """A row for each state of the first stage."""
        columns: dict[str, Any] = {"state": self.states, "value": self.values.tolist()}
        if self.bias is not None:
            columns["bias"] = self.bias.tolist()
        if not self._drawn:
            columns["action"] = self.policy()
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]

    def _remarks(self) -> list[str]:
        return [self.certificate.verdict]


def _action_text(action: Hashable | dict[Hashable, float]) -> str:
    return ", ".join(f"{a} ({p:.2%})" for a, p in action.items()) if isinstance(action, dict) else str(action)


def solve_mdp(
    mdp: MDP,
    constraints: Sequence[Constraint | RiskLimit] = (),
    method: Method = "both",
    *,
    deterministic: bool = False,
    exact: bool = False,
    time_limit: TimeLimit = None,
    cvar_share: float | None = None,
) -> MDPSolution:
    """Solves any finite MDP, and proves the answer.

    Args:
        mdp: The MDP.
        constraints: From ``mdp_constraint`` or ``load_mdp``; or a Constraint on ``profit_below`` or ``cvar``.
        method: "both" checks dynamic programming against the LP; "dp" or "lp" uses one.
        deterministic: Whether to forbid drawing lots under constraints, which takes a MILP.
        exact: Whether to add a proof in rational arithmetic.
        time_limit: Seconds, by default 300. What it cuts short is reported as unproven.
        cvar_share: Makes the objective the mean of this share of the worst runs.

    Returns:
        The values, the policy and the certificate.

    Raises:
        InputError: An argument is wrong, or the model is past a size limit.
        Infeasible: No policy meets the constraints.
        SolverFailure: No answer was found.

    Example:
        A machine wears half the time. Running it worn costs 3 a step, and a repair costs 6.

        >>> import dp, leadtime
        >>> rows = [("new", "run", "new", 0.5, 0), ("new", "run", "worn", 0.5, 0)]
        >>> rows += [("worn", "run", "worn", 1, 3), ("worn", "repair", "new", 1, 6)]
        >>> solution = leadtime.solve_mdp(dp.from_transitions(rows, criterion="average", sense="min"))
        >>> solution.policy(), round(solution.objective, 6)
        (['run', 'repair'], 2.0)
    """
    rows = [each for each in constraints if isinstance(each, Constraint)]
    if cvar_share is not None or len(rows) < len(constraints):
        if exact or deterministic:
            raise InputError("exact and deterministic: not available together with a limit on risk")
        return _with_risk(mdp, constraints, cvar_share, method, deadline_of(time_limit))
    if exact and deterministic and constraints:
        raise InputError("exact: not available for a deterministic policy under constraints")
    if exact and constraints and mdp.criterion == "total":
        raise InputError("exact: not available under constraints on a total")
    if exact:
        check_exact_size(mdp)
    deadline, side = deadline_of(time_limit), Side.of(rows, mdp.n_pairs)
    proof = with_kinks(prove(mdp, side, method=method, deterministic=deterministic, budget=deadline), deadline)
    traps = proof.traps
    if traps is not None:
        proof, mdp = proof.without_traps, traps.rest
    if not exact:
        return MDPSolution(proof, traps=traps)
    result = verify_exactly(as_written(mdp, proof.side), proof.policy, proof.objective, proof.certificate, deadline)
    policy = proof.policy if result.choice is None else mdp.policy_of(result.choice)
    proof = replace(proof, policy=policy, certificate=result.certificate)
    objective = None if traps is not None and traps.include_a_start else result.objective
    return MDPSolution(proof, objective, result.values, traps)


def _with_risk(
    mdp: MDP,
    constraints: Sequence[Constraint | RiskLimit],
    cvar_share: float | None,
    method: Method,
    deadline: Deadline,
) -> MDPSolution:
    """Each limit on risk has a column of its own, and so has the objective. Costs count as negative profits."""
    rows, measures, in_rows = [], [], []
    for row, each in enumerate(constraints):
        if isinstance(each, RiskLimit):
            measures.append(_risk_measure_of(each))
            in_rows.append(row)
            ends = -np.inf if each.min is None else each.min, np.inf if each.max is None else each.max
            rows.append(Constraint(each.name, np.zeros(mdp.n_pairs), *ends))
        elif isinstance(each, Constraint):
            rows.append(each)
        else:
            raise InputError(f"constraints[{row + 1}]: expected one from mdp_constraint, or a Constraint on risk")
    if cvar_share is not None:
        measures.append(_risk_measure_of(naming_risk("cvar", share=cvar_share)))
    gain, on_rows = 1.0 * (np.arange(len(measures)) == len(in_rows)), np.zeros((len(rows), len(measures)))
    on_rows[in_rows, np.arange(len(in_rows))] = 1.0
    reward = mdp.reward if cvar_share is None else np.zeros(mdp.n_pairs)
    program = RiskProgram(reward, Side.of(rows, mdp.n_pairs), measures, gain, on_rows)
    with deadline.enforced():
        found = prove_with_risk(program, with_profit_so_far(mdp), method, deadline)
    return MDPSolution(found.proof, with_risk=found)


def _risk_measure_of(limit: RiskLimit) -> RiskMeasure:
    if (measure := Term.of(limit).risk) is None:
        raise InputError(f"constraints: {limit.measure} is for scenarios; a general MDP takes mdp_constraint")
    return measure
