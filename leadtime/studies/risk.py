"""How bad a run can be: the distribution of a policy's profit, and the policy with the best worst runs."""

import warnings
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, cast

import numpy as np

from dp.arrays import Floats
from dp.deadline import Deadline
from dp.distribution import Distribution, RiskMeasure
from dp.errors import InputError, OutOfTime, SolverFailure, TooLarge
from leadtime.engines.own_policy import OwnPolicy, OwnPolicyLike
from leadtime.engines.policy import Decider
from leadtime.engines.refitted import Refitted
from leadtime.engines.stored.by_profit import RiskPolicy
from leadtime.files.export import AnyModel
from leadtime.files.policy_file import SavedPolicy
from leadtime.model.menu import Menu
from leadtime.model.money import COSTS, PROFITS, Framing, framing_of
from leadtime.model.options import QUICK, Options, TimeLimit, deadline_of
from leadtime.model.problem import Problem
from leadtime.results.practical_rule import PracticalRule
from leadtime.results.solution import Solution
from leadtime.scenario.constraints import SMALLEST_SHARE
from leadtime.solving.general.problem import MDPProblem, MDPSource, is_general
from leadtime.solving.general.solution import MDPSolution
from leadtime.solving.general.solve import solve_mdp
from leadtime.solving.general.thresholds import ThresholdPolicy
from leadtime.solving.risk import for_the_best_cvar, without_risk
from leadtime.solving.solve import solver_for
from leadtime.studies.following.follower import Follower
from leadtime.studies.following.runs import distributions_exactly, distributions_of
from leadtime.studies.risk_words import differences_between
from leadtime.studies.saved_rules import as_saved, refitted
from leadtime.studies.simulation import as_a_solution, simulate
from lpmodels.side import Infeasible
from validation.certificate import Certificate
from validation.intervals import estimate_mean
from validation.judge import Status
from validation.tabular import Record, Tabular

_PATHS, _CONFIDENCE = 20_000, 0.99
_QUANTILES = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95)

Range = tuple[float, float]


@dataclass(frozen=True, eq=False, repr=False)
class Risk(Tabular):
    """What a policy's profit may come to in one run. Costs count as negative profits.

    Attributes:
        profit: Its mean.
        share: The share of the runs that count as the worst.
        level: The profit that ``profit_below`` is about, if one was given.
        cvar: The mean profit of the worst runs.
        profit_below: The probability of a profit below the level.
        cvar_bounds: Where the true figure lies. The ends meet unless the profits were rounded or simulated.
        profit_below_bounds: Likewise.
        distribution: The attainable profits with their probabilities; on a grid, those that were rounded down.
        is_simulated: Whether the figures come from simulated runs. The bounds then have 99% confidence.
        solution: The solution, unless a policy from outside was given.
        differences: For a policy that heeds risk, sentences on how it differs from the one with the best mean.
        best_mean: That policy's own Risk.
        notes: What else the reader must know.
        framing: Whether text and plots tell the profits as costs.
    """

    profit: float
    share: float
    level: float | None
    cvar: float
    profit_below: float | None
    cvar_bounds: Range
    profit_below_bounds: Range | None
    distribution: Distribution
    is_simulated: bool
    solution: Solution | MDPSolution | None = None
    differences: tuple[str, ...] = ()
    best_mean: "Risk | None" = None
    notes: tuple[str, ...] = ()
    framing: Framing = PROFITS

    @property
    def certificate(self) -> Certificate | None:
        """The solution's. It says whether the policy is optimal, and not whether the distribution is exact."""
        return None if self.solution is None else self.solution.certificate

    @property
    def order_up_to(self) -> int | None:
        """The (most likely) stock after the first order."""
        return self.solution.order_up_to if isinstance(self.solution, Solution) else None

    @property
    def quantiles(self) -> dict[str, float]:
        """The profit that 1%, 5%, 25%, 50%, 75% and 95% of the runs do not exceed."""
        return {f"{share:.0%}": self.distribution.quantile(share) for share in _QUANTILES}

    def _figures(self) -> dict[str, Any]:
        names = ("profit", "share", "cvar", "level", "profit_below", "is_simulated", "order_up_to")
        return {name: getattr(self, name) for name in names}

    def to_dict(self) -> dict[str, Any]:
        """The result as plain data, as ``--json`` prints it."""
        return self._figures() | {
            "cvar_bounds": self.cvar_bounds,
            "profit_below_bounds": self.profit_below_bounds,
            "quantiles": self.quantiles,
            "differences": list(self.differences),
            "best_mean": self.best_mean and self.best_mean._figures(),
            "notes": list(self.notes),
            "certificate": self.certificate and self.certificate.to_dict(),
        }

    def to_records(self) -> list[Record]:
        """One row. ``distribution`` has every profit."""
        return [self._figures()]

    def _remarks(self) -> list[str]:
        return [*self.notes, *self.differences, self.certificate.verdict if self.certificate else ""]

    def __repr__(self) -> str:
        return f"Risk(profit={self.profit:.6f}, cvar={self.cvar:.6f}, is_simulated={self.is_simulated})"


@dataclass(frozen=True)
class _Question:
    """Which figures are wanted."""

    share: float
    level: float | None
    seed: int
    deadline: Deadline
    framing: Framing = PROFITS

    def between(self, low: Distribution, high: Distribution, mean: float) -> Risk:
        """From distributions that bracket the true one. A figure is the middle of its range."""
        cvars = low.cvar(self.share), high.cvar(self.share)
        chances = None if self.level is None else (high.below(self.level), low.below(self.level))
        figures = sum(cvars) / 2, chances and sum(chances) / 2, cvars, chances
        note = (
            f"The attainable {self.framing.noun}s are too many, so they were rounded both down and up, which gives the "
            "ranges."
        )
        notes = () if low is high else (note,)
        return Risk(mean, self.share, self.level, *figures, low, False, notes=notes, framing=self.framing)

    def from_runs(self, profits: Floats, mean: float) -> Risk:
        sample = Distribution.of_runs(profits)

        def bounds(measure: RiskMeasure) -> Range:
            estimate = estimate_mean(measure.by_run(profits, sample), _CONFIDENCE)
            return estimate.low, estimate.high

        chance, chances = None, None
        if self.level is not None:
            chance, (low, high) = sample.below(self.level), bounds(RiskMeasure("profit_below", self.level))
            unseen = -np.log(1 - _CONFIDENCE) / len(profits)  # an event so rare may not have come up at all
            chances = max(0.0, low - unseen), min(1.0, high + unseen)
        figures = sample.cvar(self.share), chance, bounds(RiskMeasure("cvar", self.share)), chances
        notes = [f"The exact distribution is out of reach, so {len(profits):,} runs were simulated."]
        if self.share * len(profits) < 100:
            notes.append("The worst share has too few of them for its range to be trusted.")
        if np.isnan(mean):
            mean, estimate = sample.mean, estimate_mean(profits, _CONFIDENCE)
            least, most = sorted(map(self.framing.shown, (estimate.low, estimate.high)))
            notes.append(f"The mean {self.framing.noun} is from {least:,.2f} to {most:,.2f}.")
        return Risk(mean, self.share, self.level, *figures, sample, True, notes=tuple(notes), framing=self.framing)


def risk(
    source: AnyModel,
    share: float = 0.05,
    below: float | None = None,
    *,
    maximise: str | None = None,
    policy: OwnPolicyLike | SavedPolicy | PracticalRule | Solution | None = None,
    seed: int = 0,
    time_limit: TimeLimit = None,
) -> Risk:
    """The distribution of one run's profit, over a finite horizon. It is exact where that is quick.

    Args:
        source: A scenario, a problem, a solution or a general MDP. Its constraints hold, those on risk too.
        share: The share of the worst runs whose mean profit is the ``cvar``.
        below: A profit. ``profit_below`` is the probability of ending below it.
        maximise: "cvar" finds the policy with the best CVaR, in place of that with the best mean.
        policy: A function, an agent, a saved policy or another solution, to run in place of the optimum.
        seed: For a simulation, where the model is too large.
        time_limit: Seconds, by default 300. What it cuts short is reported as unproven.

    Returns:
        The mean, the measures of risk and the distribution, with the solution that they are about.

    Raises:
        InputError: An argument is wrong, the horizon is infinite, or the best CVaR is past the size limit.
        Infeasible: No policy meets the constraints.
        SolverFailure: No answer was found.

    Example:
        >>> import leadtime
        >>> scenario = leadtime.load("examples/paper.toml")
        >>> usual, careful = leadtime.risk(scenario), leadtime.risk(scenario, maximise="cvar")
        >>> [round(figure) for figure in (usual.profit, usual.cvar, careful.profit, careful.cvar)]
        [320, 194, 300, 244]
    """
    _check_the_arguments(share, below, maximise, policy)
    question = _Question(float(share), None if below is None else float(below), seed, deadline_of(time_limit))
    if is_general(source):
        if policy is not None:
            raise InputError("policy: for a general MDP, risk takes only the optimum or a result of solve_mdp")
        return _of_an_mdp(source, question, maximise is not None)
    problem, deadline = Problem.of(source), question.deadline
    question = replace(question, framing=framing_of(problem.scenario))
    if problem.scenario.is_infinite:
        raise InputError("cycles: risk is about the profit of a whole run, so it needs a number of cycles")
    if policy is not None:
        given = as_saved(policy) if isinstance(policy, Solution | PracticalRule) else policy
        return _of_a_solution(as_a_solution(given, without_risk(problem), deadline), question)
    if maximise is not None:
        solution = solver_for(for_the_best_cvar(problem.with_rates(), question.share), Options(), deadline).solve()
    elif isinstance(source, Solution):
        solution = source
    else:
        solution = solver_for(problem, Options(bounds_if_late=True), deadline.at_most(deadline.remaining / 2)).solve()
    found = replace(_of_the_optimum(solution, question), solution=solution)
    if not solution.plan.follows_profit:
        return found
    found = _beside_the_best_mean(found, solution, question)
    is_cut_short = maximise is not None and solution.certificate.status is Status.UNPROVEN
    if is_cut_short and found.best_mean is not None and found.best_mean.cvar > found.cvar:
        raise OutOfTime(
            "the time limit was reached before any policy beat the one with the best mean, whose CVaR is "
            f"{question.framing.shown(found.best_mean.cvar):,.2f}; raise the time limit"
        )
    return found


def _check_the_arguments(share: Any, below: Any, maximise: Any, policy: Any) -> None:
    if isinstance(share, bool) or not isinstance(share, Real) or not SMALLEST_SHARE <= float(share) <= 1:
        raise InputError(f"share: {share!r} is not from {SMALLEST_SHARE:g} to 1 (write 5% as 0.05)")
    if below is not None and (isinstance(below, bool) or not isinstance(below, Real) or not np.isfinite(float(below))):
        raise InputError(f"below: {below!r} is not a finite number")
    if maximise is not None and str(maximise).strip().lower() != "cvar":
        raise InputError(f"maximise: {maximise!r} is not cvar")
    if maximise is not None and policy is not None:
        raise InputError("maximise: it finds a policy, so it does not combine with one that is given")


def _of_the_optimum(solution: Solution, question: _Question) -> Risk:
    """That of a solution's own policy, with no further solve."""
    plan, level = solution.plan, question.level
    if isinstance(plan, RiskPolicy):
        low = plan.distribution
        found = question.between(low, low.shifted(plan.rounding) if plan.rounding else low, solution.profit)
        # The figures that the solve could guarantee are those that the constraints and the certificate are about.
        found = replace(found, cvar=found.cvar_bounds[0], profit_below=None if level is None else low.below(level))
    else:
        found = _of_a_solution(solution, question)
    if not round(solution.edited_profit, 2):
        return found
    from_edits = question.framing.shown(solution.edited_profit)
    note = f"The mean includes {from_edits:,.2f} from the Pyomo edits. The runs have their cash alone."
    return replace(found, notes=(*found.notes, note))


def _of_a_solution(solution: Solution, question: _Question) -> Risk:
    problem, deadline, found = without_risk(solution.problem), question.deadline, None
    if not solution.is_simulated:
        menu, policy = Menu(problem), cast(Decider, solution.plan)
        if not isinstance(policy, OwnPolicy | Refitted):
            # It was solved for, so it may leave out some very unlikely states.
            policy = refitted(as_saved(solution), solver_for(problem, QUICK, deadline), menu)
        bare = replace(problem, scenario=problem.scenario.replace(constraints=()), edits=None)
        found = distributions_exactly(Follower(bare, menu, policy), deadline.at_most(deadline.remaining / 2))
    if found is None:
        (runs,) = simulate({"policy": solution}, _PATHS, question.seed, budget=deadline)
        result = question.from_runs(runs.profits - solution.edited_profit, solution.profit)
    else:
        low, high = found
        mean = (low.mean + high.mean) / 2 if np.isnan(solution.profit) else solution.profit
        result = question.between(low, high, mean)
    notes = [*result.notes, getattr(solution.plan, "remark", "")]
    if problem.grid is not None and not solution.is_simulated:
        notes.append(
            f"The rates were put on a grid of {problem.scenario.n_periods:,} periods. Its demand varies a little less "
            "than Poisson demand does, so the true risk is a little higher. Only the mean is corrected for that."
        )
    return replace(result, notes=tuple(filter(None, notes)))


def _beside_the_best_mean(found: Risk, solution: Solution, question: _Question) -> Risk:
    problem, deadline = without_risk(solution.problem), question.deadline
    try:
        usual = solver_for(problem, replace(solution.options, method="dp"), deadline).solve()
        best_mean = replace(_of_a_solution(usual, question), solution=usual)
    except (SolverFailure, TooLarge, Infeasible) as error:
        return replace(found, notes=(*found.notes, f"The policy with the best mean was not found: {error}."))
    return replace(found, best_mean=best_mean, differences=tuple(differences_between(solution, usual)))


def _of_an_mdp(source: MDPSource, question: _Question, for_the_best: bool) -> Risk:
    if isinstance(source, ThresholdPolicy):
        source = source.solution
    if isinstance(source, MDPSolution):
        if for_the_best:
            raise InputError("maximise: pass the MDP, or call solve_mdp with cvar_share")
        solution = source
    else:
        problem = MDPProblem.of(source)
        if problem.mdp.repeats:
            raise InputError("horizon: risk is about the profit of a whole run, so it needs a finite one")
        share = question.share if for_the_best else None
        solution = solve_mdp(problem, cvar_share=share, time_limit=question.deadline)
    proof = solution.proof
    if solution.with_risk is None:
        low, high = distributions_of(proof.mdp, proof.policy)
        mean = float(proof.mdp.reward @ proof.flow)
    else:
        model, low = solution.with_risk.model, solution.with_risk.distribution
        high, mean = low.shifted(model.rounding) if model.rounding else low, float(model.mdp.reward @ proof.flow)
    notes = []
    if proof.mdp.minimise:
        question = replace(question, framing=COSTS)
        notes.append("The model's figures are costs, so a profit in the data is a cost with a minus sign.")
    if MDPProblem.of(solution).side.variables.gain.any():
        warnings.warn("the profits leave out what your own variables and constants add to the objective", stacklevel=3)
    found = question.between(low, high, mean)
    return replace(found, solution=solution, notes=(*notes, *found.notes))
