"""The proven optimum that a sensitivity study starts from, and the solves of its variants."""

from dataclasses import dataclass, replace
from functools import cached_property

from dp.deadline import Deadline
from dp.errors import InputError, OutOfTime, SolverFailure
from leadtime.engines.engine import Answer, Engine
from leadtime.model.money import typical_amount
from leadtime.model.options import QUICK, Options, TimeLimit
from leadtime.model.problem import Problem, Source
from leadtime.results.solution import Solution
from leadtime.scenario.schema import Scenario
from leadtime.solving.solve import solver_for
from leadtime.solving.solver import Solver, solution_of
from lpmodels.side import Infeasible

# Why one variant may have no answer, although the problem itself has one.
NO_ANSWER = (InputError, Infeasible, SolverFailure)

_ONLY_BOUNDED = (
    "{} needs an exact optimum, and this one can only be bounded by simulation; use fewer orders or cycles, or see "
    "robustness, which works with bounds"
)


@dataclass(frozen=True, eq=False)
class Baseline:
    """A proven optimum. With rates, it and all its variants are on one grid, and have the figures of that grid."""

    solver: Solver
    answer: Answer
    engine: Engine

    @staticmethod
    def of(source: Source, study: str, time_limit: TimeLimit) -> "Baseline":
        """Solves the problem behind a source. Raises InputError, naming the study, if that cannot be done exactly."""
        problem = Problem.of(source)
        problem.require_profit(study)
        problem.require_no_risk(study)
        if isinstance(source, Solution) and source.is_simulated:
            raise InputError(_ONLY_BOUNDED.format(study))
        solver = solver_for(source if isinstance(source, Solution) else problem, Options("dp"), time_limit)
        if not solver.engine().is_exact:
            raise InputError(_ONLY_BOUNDED.format(study))
        return Baseline.proven_by(solver)

    @staticmethod
    def proven_by(solver: Solver) -> "Baseline":
        """The solver's optimum. Raises SolverFailure unless it is proven."""
        answer, engine = solver.answer()
        if not answer.certificate.ok:
            raise SolverFailure(f"the optimum is {answer.certificate.verdict}")
        return Baseline(solver, answer, engine)

    @property
    def problem(self) -> Problem:
        return self.solver.problem

    @property
    def scenario(self) -> Scenario:
        return self.problem.scenario

    @cached_property
    def solution(self) -> Solution:
        return solution_of(self.answer, self.engine, self.solver.options)

    @property
    def gap(self) -> float:
        """How far the true optimum may lie above the answer, by its certificate."""
        return max(0.0, self.answer.certificate.bound - self.answer.objective)

    def variant(self, scenario: Scenario) -> Problem:
        return variant_of(self.problem, scenario)

    def on_half_the_grid(self, deadline: Deadline) -> "Baseline":
        """With rates, the optimum for half as many periods. Its figures show how far the grid's own are off."""
        coarser = self.variant(self.scenario.replace(periods=self.scenario.n_periods // 2))
        return Baseline.proven_by(solver_of(coarser, deadline))


def size_of(scenario: Scenario, *profits: float) -> float:
    """The amount that the rounding errors of these profits are a share of."""
    return max(typical_amount(scenario), *map(abs, profits))


def variant_of(problem: Problem, scenario: Scenario) -> Problem:
    """The problem with another scenario, and the same dynamics, edits and periods."""
    if problem.scenario.is_pooled:
        scenario = scenario.with_pooling(True)
    return problem.with_scenario(scenario)


def solver_of(variant: Problem, deadline: Deadline, order_up_to: int | None = None) -> Solver:
    """A solver for a variant. Raises OutOfTime rather than start late, and SolverFailure if it would simulate."""
    if deadline.expired:
        raise OutOfTime("the time limit was reached")
    solver = Solver(variant, replace(QUICK, order_up_to=order_up_to), deadline)
    if not solver.engine().is_exact:
        raise SolverFailure("the changed problem is too large to solve exactly")
    return solver


def proven(variant: Problem, deadline: Deadline, order_up_to: int | None = None) -> Baseline:
    """The proven optimum of a variant. Raises one of NO_ANSWER if there is none."""
    return Baseline.proven_by(solver_of(variant, deadline, order_up_to))
