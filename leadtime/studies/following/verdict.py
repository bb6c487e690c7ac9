"""The audit of a policy that can only be asked for its decisions: a function, an agent, or a saved policy."""

import warnings
from contextlib import suppress
from dataclasses import dataclass, replace
from numbers import Integral

from dp.arrays import Floats
from dp.distribution import Distribution
from dp.errors import InputError, SolverFailure, TooLarge
from leadtime.engines.engine import Answer, Unsuited
from leadtime.engines.own_policy import OwnPolicy
from leadtime.engines.policy import Decider
from leadtime.engines.refitted import Refitted
from leadtime.engines.table import seconds_if_exact
from leadtime.engines.values import StateValues
from leadtime.model.menu import Menu
from leadtime.solving.solver import Solver
from leadtime.studies.following.by_paths import CONFIDENCE, FEWEST_PATHS, Simulated, simulated
from leadtime.studies.following.exactly import totals_exactly
from leadtime.studies.following.follower import Follower
from leadtime.studies.following.regrets import Regrets
from leadtime.studies.following.runs import distributions_exactly
from leadtime.studies.following.with_profit import follow_with_profit
from lpmodels.side import Side
from validation.audit import POLICY_TOLERANCE, Audit, Mistake, broken_rows, unmet
from validation.checks import TOLERANCE
from validation.intervals import estimate_mean

MAX_PATHS = 2_000_000
_SECONDS_FOR_VALUES = 10.0
_PATHS_FOR_MISTAKES = 2_000
_LISTED = 10
_UNVALUED = {  # by whether there are no constraints
    True: "Where the policy strays far from the optimum's states, the split of the loss among the mistakes is a guess.",
    False: "Where the policy strays far from the optimum's states, its mistakes are not listed.",
}
_DRIFTS = (
    "the stock or the backlog was still drifting when the paths ended, so the loss of infinite cycles may lie far "
    "outside the margin"
)


@dataclass(frozen=True)
class Sampling:
    """How to simulate. With ``paths``, a policy is simulated even where it could be evaluated exactly."""

    paths: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        if self.paths is not None and not (
            isinstance(self.paths, Integral) and FEWEST_PATHS <= self.paths <= MAX_PATHS
        ):
            raise InputError(f"paths: {self.paths!r} is not a whole number from {FEWEST_PATHS} to {MAX_PATHS:,}")
        if not isinstance(self.seed, Integral) or self.seed < 0:
            raise InputError(f"seed: {self.seed!r} is not a whole number from 0 up")


class Judgement:
    """Solves the problem, and compares a policy with its optimum."""

    def __init__(self, solver: Solver, menu: Menu, policy: Decider, sampling: Sampling):
        self._solver, self._sampling, self._goal = solver, sampling, solver.problem.goal
        self._follower = Follower(solver.problem, menu, policy)
        self._optimum, engine = solver.answer()
        self._is_bounded = not engine.is_exact
        self._valued = self._answer_with_values()
        self._values: StateValues | None = None if self._valued is None else self._valued.values()  # type: ignore[misc]

    def _answer_with_values(self) -> Answer | None:
        """The reduced MDP has no values for full states, so the full model is solved too if that is quick."""
        solver = self._solver
        if self._optimum.values is not None or self._is_bounded or solver.problem.has_risk:
            return self._optimum if self._optimum.values else None
        if seconds_if_exact(solver.problem, replace(solver.options, model="full"), solver.stock) <= _SECONDS_FOR_VALUES:
            with suppress(TooLarge, SolverFailure):
                answer, _ = solver.answer(model="full", bounds_if_late=False, deadline=solver.deadline.at_most(30.0))
                return answer if answer.values else None
        return None

    def _new_regrets(self) -> Regrets | None:
        if self._valued is None or self._values is None:
            return None
        return Regrets(self._follower.steps, self._values, self._valued.policy)

    def audit(self, kind: str) -> Audit:
        """Tries the exact ways first, and then simulates."""
        if self._sampling.paths is None:
            by_an_engine = self._by_an_engine()
            if by_an_engine is not None and (audit := self._exact_audit(kind, by_an_engine, None, 1.0)).optimal:
                return audit
            regrets = self._new_regrets()
            if (terms := self._exactly(regrets)) is not None:
                return self._exact_audit(kind, terms, regrets, 1.0)
            if by_an_engine is not None:
                return self._with_simulated_mistakes(kind, by_an_engine)
        regrets = self._new_regrets()
        return self._simulated_audit(kind, self._simulate(regrets, self._sampling.paths), regrets)

    def _with_simulated_mistakes(self, kind: str, terms: Floats) -> Audit:
        if (regrets := self._new_regrets()) is None:
            return self._exact_audit(kind, terms, None, 1.0)
        paths = len(self._simulate(regrets, _PATHS_FOR_MISTAKES).by_path)
        audit = self._exact_audit(kind, terms, regrets, paths)
        return replace(audit, coverage=f"The mistakes are from {paths:,} simulated paths. {audit.coverage}".strip())

    def _exactly(self, regrets: Regrets | None) -> Floats | None:
        follower, deadline = self._follower, self._solver.deadline
        share = deadline.at_most(deadline.remaining / 3)
        found: tuple[Distribution, Distribution] | None = None
        if follower.policy.follows_profit and regrets is None:
            totals, distribution = follow_with_profit(follower, share) or (None, None)
            found = None if distribution is None else (distribution, distribution)
        else:
            totals = totals_exactly(follower, regrets, share)
        if totals is None:
            return None
        terms: Floats = follower.terms_of(totals[None, :])[0]
        if follower.risks:
            found = found or distributions_exactly(follower, share)
            if found is None or found[0] is not found[1]:
                return None
            terms[list(follower.risks)] = [measure.of(found[0]) for measure in follower.risks.values()]
        return terms

    def _by_an_engine(self) -> Floats | None:
        """An engine can evaluate a policy that was solved for a model with the same states."""
        solver, policy = self._solver, self._follower.policy
        if not isinstance(policy, Refitted) or policy.has_new_rules or policy.follows_profit or solver.problem.has_risk:
            return None
        try:
            found = solver.ask(lambda engine: engine.evaluate(policy.saved, solver.deadline))
        except (TooLarge, Unsuited):
            return None
        return found.columns if found.margins is None else None

    def _simulate(self, regrets: Regrets | None, paths: int | None) -> Simulated:
        optimum, deadline = self._optimum.objective, self._solver.deadline
        # Time is kept for the optimum's certificate.
        share = deadline.at_most(0.8 * deadline.remaining)
        return simulated(self._follower, regrets, self._goal.gain, optimum, paths, self._sampling.seed, share)

    def _exact_audit(self, kind: str, terms: Floats, regrets: Regrets | None, weight: float) -> Audit:
        side = self._goal.side
        broken, from_variables = broken_rows(side, terms, TOLERANCE)
        problems = [unmet(side, row, value) for row, value in broken.items()]
        audit = self._audit(kind, float(self._goal.gain @ terms) + from_variables, problems, regrets, weight)
        evidence = audit.certificate.evidence
        size = max(abs(self._optimum.objective), 0.1 * evidence.money_moved if evidence else 0.0)
        # An optimum that an iteration has found is only as exact as its certificate says.
        unproven = max(0.0, audit.certificate.bound - self._optimum.objective)
        tolerance = (1e-7 if side.names else POLICY_TOLERANCE) * size + unproven + 1e-12
        if problems or audit.loss > tolerance or not audit.certificate.ok:
            return audit
        return replace(audit, optimal=True, mistakes=(), coverage=self._remark_on_the_policy())

    def _simulated_audit(self, kind: str, found: Simulated, regrets: Regrets | None) -> Audit:
        side, paths = self._goal.side, len(found.by_path)
        problems, doubts, from_variables = _simulated_rows(side, found.by_path)
        audit = self._audit(kind, found.objective + from_variables, problems, regrets, paths)
        remarks = [f"It was simulated on {paths:,} paths; the margin has {CONFIDENCE:.0%} confidence."]
        if self._follower.scenario.is_infinite:
            remarks.append(f"That assumes that a path has forgotten its start well within its {found.cycles} cycles.")
        if paths < (self._sampling.paths or 0):
            remarks.append(f"The time limit left no room for all {self._sampling.paths:,} paths.")
        if found.drifts:
            warnings.warn(_DRIFTS, stacklevel=2)
            remarks.append(f"{_DRIFTS.capitalize()}.")
        coverage = " ".join([*remarks, *doubts, audit.coverage]).strip()
        return replace(audit, coverage=coverage, margin=found.margin, error=found.margin)

    def _audit(self, kind: str, earned: float, problems: list[str], regrets: Regrets | None, weight: float) -> Audit:
        """An audit that does not call the policy optimal."""
        optimum, certificate = self._optimum.objective, self._optimum.certificate
        sign, loss = -1.0 if self._goal.minimise else 1.0, optimum - earned
        mistakes, remarks = self._mistakes(regrets, weight, loss)
        if self._is_bounded:
            remarks.append(
                f"The optimum is only bounded, so the loss is against the best policy found; against the bound it is "
                f"{certificate.bound - earned:.6g}."
            )
        coverage = " ".join([*remarks, self._remark_on_the_policy()]).strip()
        figures = sign * earned, sign * optimum, loss
        return Audit(kind, *figures, not problems, False, tuple(problems), tuple(mistakes), certificate, coverage)

    def _mistakes(self, regrets: Regrets | None, weight: float, loss: float) -> tuple[list[Mistake], list[str]]:
        """The costliest kinds, and any remarks on them."""
        side = self._goal.side
        if regrets is None or side.absolute.any():
            return [], ["No mistakes are listed, since this optimum has no values to compare the decisions with."]
        mistakes, remarks = regrets.mistakes(weight, loss if side.is_empty else None), []
        if regrets.has_unvalued:
            remarks.append(_UNVALUED[side.is_empty])
        if side.names and mistakes:
            remarks.append("A mistake's cost counts the constraints at their shadow prices.")
        return mistakes[:_LISTED], remarks

    def _remark_on_the_policy(self) -> str:
        policy = self._follower.policy
        return policy.remark if isinstance(policy, OwnPolicy | Refitted) else ""


def _simulated_rows(side: Side, by_path: Floats) -> tuple[list[str], list[str], float]:
    """The rows that are surely broken, those that the paths cannot decide, and what the side's variables earn."""
    terms = by_path.mean(axis=0)
    broken, from_variables = broken_rows(side, terms, TOLERANCE)
    problems, doubts = [], []
    for row, by_row in enumerate(side.on_pairs @ by_path.T):
        estimate = estimate_mean(by_row, CONFIDENCE)
        margin, has_variables = estimate.high - estimate.mean, side.on_variables[[row]].count_nonzero() > 0
        value = broken[row] - side.offset[row] if row in broken else estimate.mean
        past_a_bound = max(side.lower[row] - value, value - side.upper[row])
        shown = f"the value is {value + side.offset[row]:.6g} ± {margin:.2g}"
        if row in broken and (side.absolute[row] or past_a_bound > margin):
            problems.append(f"{side.names[row]} is not met: {shown}")
        elif side.absolute[row]:
            doubts.append(f"No path broke {side.names[row]}, but a simulation cannot show that none would.")
        elif row in broken or (past_a_bound > -margin and not has_variables):
            doubts.append(f"The paths cannot tell whether {side.names[row]} is met: {shown}.")
    return problems, doubts, from_variables
