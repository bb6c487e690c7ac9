# The public names. Each is imported when it is first used.
from .highs import SolverFailure as SolverFailure
from .highs import Unbounded as Unbounded
from .occupancy import OccupancySolution as OccupancySolution
from .occupancy import balance_matrix as balance_matrix
from .occupancy import solve_occupancy as solve_occupancy
from .pyomo_compile import solve_pyomo as solve_pyomo
from .pyomo_models import dual_model as dual_model
from .pyomo_models import primal_model as primal_model
from .side import Constraint as Constraint
from .side import Infeasible as Infeasible
from .side import Side as Side
