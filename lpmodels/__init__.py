"""Any finite MDP as a mathematical programme, solved by HiGHS."""

from typing import TYPE_CHECKING

from dp.lazy import lazy_exports

if TYPE_CHECKING:
    from lpmodels.highs import SolverFailure
    from lpmodels.occupancy import OccupancySolution, balance_matrix, solve_occupancy
    from lpmodels.pyomo_compile import solve_pyomo
    from lpmodels.pyomo_models import dual_model, primal_model
    from lpmodels.side import Constraint, Infeasible, Side
else:
    __getattr__ = lazy_exports(
        __name__,
        {
            "lpmodels.highs": ["SolverFailure"],
            "lpmodels.occupancy": ["OccupancySolution", "balance_matrix", "solve_occupancy"],
            "lpmodels.pyomo_compile": ["solve_pyomo"],
            "lpmodels.pyomo_models": ["dual_model", "primal_model"],
            "lpmodels.side": ["Constraint", "Infeasible", "Side"],
        },
    )

__all__ = [
    "Constraint",
    "Infeasible",
    "OccupancySolution",
    "Side",
    "SolverFailure",
    "balance_matrix",
    "dual_model",
    "primal_model",
    "solve_occupancy",
    "solve_pyomo",
]
