"""The same LP, solved by any solver that Pyomo can find."""

from dp.budget import Budget
from dp.mdp import MDP
from lpmodels.highs import SolverFailure
from lpmodels.pyomo_compile import solve_with
from lpmodels.pyomo_models import primal_model
from lpmodels.side import Side
from validation.certificate import Certificate, Check

# Other solvers run at their default tolerances, and lose the flows below them.
_TOLERANCE = 1e-4


def second_opinion(
    mdp: MDP, side: Side, objective: float, certificate: Certificate, solver: str, budget: Budget
) -> Certificate:
    """The certificate with one more check: the solver's optimum against ``objective`` (in the user's sense)."""
    budget.report(f"second opinion from {solver}")
    try:
        theirs = solve_with(primal_model(mdp, side=side), solver, budget)
    except SolverFailure as failure:
        return certificate.extended(Check("second_opinion", float("inf"), _TOLERANCE, solver), notes=(f"{failure}.",))
    check = Check("second_opinion", abs(theirs - objective) / max(abs(objective), 1.0), _TOLERANCE, solver)
    return certificate.extended(check, notes=(f"Second opinion: {solver} finds {theirs:.6f}.",))
