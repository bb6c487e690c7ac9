"""The occupancy LP with its side constraints, as one LP or MILP for HiGHS."""

import numpy as np
from scipy import sparse

from dp.arrays import Floats
from dp.deadline import Deadline
from dp.evaluation import occupancy, policy_from_flow
from dp.mdp import MDP
from dp.optimum import optimise
from lpmodels import highs
from lpmodels.cold import solve_cold
from lpmodels.long_run import solve_with_side
from lpmodels.master import UNBOUNDED
from lpmodels.occupancy import balance_matrix
from lpmodels.side import Infeasible, Side, SideSolution

# Starting mass. It lifts unlikely flows above HiGHS's tolerances; tightening those instead makes it fail.
_MASS = 1e3


def solve_directly(
    mdp: MDP,
    side: Side,
    deadline: Deadline,
    *,
    reward: Floats | None = None,
    incumbent: tuple[Floats, Floats] | None = None,
    gap: float = highs.MIP_GAP,
) -> SideSolution:
    """Solves cold. ``incumbent`` is a feasible (policy, variables) for branch and bound to beat."""
    gains = mdp.reward if reward is None else reward
    if mdp.is_long_run:
        return solve_with_side(mdp, side, gains, deadline)
    extra = side.variables
    ends, origin = side.one_sided
    per_unit = sparse.diags_array(1 / ends.unit)
    program = highs.Program(
        np.concatenate([gains, _MASS * extra.gain]),
        sparse.block_array(
            [[balance_matrix(mdp), None], [per_unit @ ends.on_pairs, _MASS * per_unit @ ends.on_variables]]
        ),
        _MASS * np.concatenate([mdp.start, ends.lower / ends.unit]),
        _MASS * np.concatenate([mdp.start, ends.upper / ends.unit]),
        np.concatenate([np.zeros(mdp.n_pairs), extra.lower]),
        np.concatenate([np.full(mdp.n_pairs, np.inf), extra.upper]),
        np.concatenate([np.zeros(mdp.n_pairs, dtype=bool), extra.integer]),
    )
    mixed = bool(extra.integer.any())
    start = None if incumbent is None else np.concatenate([_MASS * occupancy(mdp, incumbent[0]), incumbent[1]])
    outcome, algorithm = solve_cold(program, ("interior point", "dual simplex"), deadline, incumbent=start, gap=gap)
    if outcome.status == "infeasible":
        raise Infeasible
    if outcome.status == "unbounded":
        raise highs.Unbounded(UNBOUNDED)
    if outcome.point is None:
        raise highs.SolverFailure(f"HiGHS found no policy that meets the constraints ({outcome.detail})")
    flow, point = outcome.point[: mdp.n_pairs] / _MASS, outcome.point[mdp.n_pairs :]
    duals = np.zeros(len(origin)) if mixed else ends.usable(outcome.duals[mdp.n_states :] / ends.unit)
    prices = np.bincount(origin, duals, len(side.names)).astype(np.float64)
    # The flows say nothing about states that they do not reach; the priced MDP does.
    priced = optimise(mdp, side.priced(gains, prices))
    policy = policy_from_flow(mdp, flow, mdp.policy_of(priced.choice), negligible=1e-14)
    dual_bound = mdp.objective(priced.values) + side.dual_constant(prices, extra.gain)
    return SideSolution(
        policy,
        point,
        float(program.gain @ outcome.point) / _MASS,
        min(dual_bound, outcome.bound / _MASS),
        prices,
        "MILP (HiGHS branch and bound)" if mixed else f"LP (HiGHS {algorithm} from a cold start)",
        outcome.status == "optimal",
    )
