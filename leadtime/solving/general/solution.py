"""The solution of a general MDP, and its text."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from dp.arrays import Floats, Ints
from dp.chain import Chain
from dp.errors import InputError
from dp.evaluation import evaluate, total_of
from dp.named_policy import Decisions, NamedPolicy, decisions_of
from leadtime.engines.shadow_prices import ConstraintResult, constraint_results
from leadtime.results.page import Page
from leadtime.results.wording import LISTED, constraint_rows, fraction, fraction_text, verdict
from leadtime.solving.general.problem import MDPProblem, measure_of
from validation.certificate import Certificate
from validation.proof import Proof
from validation.risk import RiskProof
from validation.tabular import Record, Tabular
from validation.traps import Traps


@dataclass(frozen=True, eq=False, repr=False)
class MDPSolution(Tabular, NamedPolicy):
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
    _problem: MDPProblem | None = None  # as it was asked, with any traps and without the profit so far

    def _as_mdp_problem(self) -> MDPProblem:
        return self._problem or MDPProblem(self.proof.mdp, self.proof.side, self.with_risk is not None)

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
        per_step = Chain(mdp, self.proof.policy).gain_and_bias(mdp.reward)[1]
        return mdp.sign * (mdp.step_time or 1.0) * per_step + 0.0

    def expected(self, measure: str | Callable[..., float]) -> float:
        """What a measure comes to under this policy: a function of ``(state, action)``, or one's name."""
        if self.with_risk is not None:
            raise InputError("expected: under a limit on risk, state the measure as a constraint with a loose bound")
        proof = self.proof
        if isinstance(measure, str):
            amounts, constant = self._as_mdp_problem().measure_called(measure)
            amounts = amounts if self.traps is None else amounts[self.traps.kept]
        else:
            amounts, constant = measure_of(proof.mdp, measure, "measure"), 0.0
        return constant + total_of(proof.mdp, proof.policy, proof.flow, amounts)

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
        decisions = self._all_decisions[self._stage(period)]
        taken = map(decisions.chances_of, range(len(decisions.states)))
        return [next(iter(actions)) if len(actions) == 1 else actions for actions in taken]

    @cached_property
    def _all_decisions(self) -> list[Decisions]:
        if self._drawn:
            raise InputError(
                "policy: no stationary policy attains this optimum; draw one from the mixture at the start"
            )
        return decisions_of(self.proof.mdp, self.proof.policy)

    @property
    def _decisions(self) -> Sequence[Decisions]:
        return self._all_decisions[: len(self.proof.mdp.periods)]

    @property
    def _repeats(self) -> bool:
        return self.proof.mdp.repeats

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
        if with_objective and mdp.step_time is not None and mdp.criterion == "average":
            facts["Objective"] += " per unit of time"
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
            taken = map(self._all_decisions[0].chances_of, range(len(columns["state"])))
            columns["action" if mdp.repeats else "first action"] = list(map(_action_text, taken))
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


def _action_text(chances: dict[Hashable, float]) -> str:
    if len(chances) == 1:
        return str(next(iter(chances)))
    return ", ".join(f"{action} ({chance:.2%})" for action, chance in chances.items())
