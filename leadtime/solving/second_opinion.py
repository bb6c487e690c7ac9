"""The same LP, solved by any solver that Pyomo can find."""

from dataclasses import replace

from dp.deadline import Deadline
from dp.errors import OutOfTime, TooLarge
from dp.mdp import MDP
from leadtime.engines.pipeline.engine import PipelineEngine
from leadtime.engines.position.engine import PositionEngine
from leadtime.engines.position.policy import PositionPolicy
from leadtime.model.money import PROFITS, Framing, framing_of
from leadtime.model.options import QUICK
from leadtime.model.problem import Problem
from leadtime.results.solution import Solution
from leadtime.solving.solve import solver_for
from leadtime.solving.solver import is_in_time
from lpmodels.highs import SolverFailure
from lpmodels.side import Infeasible, Side
from validation.certificate import Certificate, Check

# Other solvers run at their default tolerances, and lose the flows below them.
_TOLERANCE = 1e-4
_SECONDS_PER_PAIR = 4e-5  # for Pyomo to build and write the LP


def second_opinion(
    mdp: MDP,
    side: Side,
    objective: float,
    certificate: Certificate,
    solver: str,
    deadline: Deadline,
    framing: Framing = PROFITS,
) -> Certificate:
    """The certificate with one more check: the solver's optimum against ``objective`` (in the user's sense)."""
    from lpmodels.pyomo_compile import solve_with
    from lpmodels.pyomo_models import primal_model

    if not is_in_time(_SECONDS_PER_PAIR * mdp.n_pairs, deadline):
        return _without(certificate, f"writing an LP of {mdp.n_pairs:,} variables would pass the time limit")
    deadline.report(f"second opinion from {solver}")
    try:
        theirs = solve_with(primal_model(mdp, side=side), solver, deadline)
    except Infeasible as dissent:
        return certificate.extended(Check("second_opinion", float("inf"), _TOLERANCE, solver), notes=(f"{dissent}.",))
    except (SolverFailure, TooLarge) as failure:
        return _without(certificate, str(failure))
    check = Check("second_opinion", abs(theirs - objective) / max(abs(objective), 1.0), _TOLERANCE, solver)
    return certificate.extended(check, notes=(f"Second opinion: {solver} finds {framing.shown(theirs):.6f}.",))


def is_classical(problem: Problem) -> bool:
    """Whether it has a method of its own, beside which its full model is huge."""
    return PositionEngine.is_made_for(problem) or PipelineEngine.is_made_for(problem)


def with_second_opinion(solution: Solution, solver: str, deadline: Deadline) -> Solution:
    """The solver gets the smallest MDP that is exact, unless the full model was asked for."""
    try:
        mdp, side = _smallest_program(solution, deadline)
    except (TooLarge, OutOfTime):
        judged = _without(solution.certificate, "the model is too large to write as an LP in time")
    else:
        objective, framing = solution.objective_on_grid, framing_of(solution.scenario)
        judged = second_opinion(mdp, side, objective, solution.certificate, solver, deadline, framing)
    return replace(solution, evidence=judged)


def _smallest_program(solution: Solution, deadline: Deadline) -> tuple[MDP, Side]:
    if solution.is_simulated:
        raise TooLarge
    if isinstance(solution.plan, PositionPolicy):
        on_positions = PositionEngine(solution.problem, solution.options, solution.stock_range)
        return on_positions.mdp, on_positions.side
    options = replace(QUICK, model=solution.options.model, reachable_only=True)
    engine = solver_for(solution, options, deadline.at_most(deadline.remaining / 2)).stored()
    return engine.mdp, engine.side


def _without(certificate: Certificate, cause: str) -> Certificate:
    """The certificate with a note on why the other solver gave no answer. That says nothing against ours."""
    return certificate.extended(notes=(f"No second opinion: {cause}. The verdict is that of our own checks.",))
