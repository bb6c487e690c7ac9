"""The same LP, solved by any solver that Pyomo can find."""

from dataclasses import replace

from dp.budget import Budget
from dp.mdp import MDP
from leadtime.model.options import QUICK
from leadtime.results.solution import Solution
from leadtime.solving.solve import solver_for
from lpmodels.highs import SolverFailure
from lpmodels.side import Infeasible, Side
from validation.certificate import Certificate, Check

# Other solvers run at their default tolerances, and lose the flows below them.
_TOLERANCE = 1e-4


def second_opinion(
    mdp: MDP, side: Side, objective: float, certificate: Certificate, solver: str, budget: Budget
) -> Certificate:
    """The certificate with one more check: the solver's optimum against ``objective`` (in the user's sense)."""
    from lpmodels.pyomo_compile import solve_with
    from lpmodels.pyomo_models import primal_model

    budget.report(f"second opinion from {solver}")
    try:
        theirs = solve_with(primal_model(mdp, side=side), solver, budget)
    except Infeasible as dissent:
        return certificate.extended(Check("second_opinion", float("inf"), _TOLERANCE, solver), notes=(f"{dissent}.",))
    except SolverFailure as failure:  # that says nothing against the answer
        return certificate.extended(notes=(f"No second opinion: {failure}. The verdict is that of our own checks.",))
    check = Check("second_opinion", abs(theirs - objective) / max(abs(objective), 1.0), _TOLERANCE, solver)
    return certificate.extended(check, notes=(f"Second opinion: {solver} finds {theirs:.6f}.",))


def with_second_opinion(solution: Solution, solver: str, budget: Budget) -> Solution:
    """The solver gets the reduction where that is exact, unless the full model was asked for."""
    options = replace(QUICK, model=solution.options.model, reachable_only=True)
    engine = solver_for(solution, options, budget).stored()
    judged = second_opinion(engine.mdp, engine.side, solution.objective_on_grid, solution.certificate, solver, budget)
    return replace(solution, evidence=judged)
