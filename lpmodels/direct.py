"""The occupancy LP with its side constraints, as one LP or MILP for HiGHS."""

import numpy as np
from scipy import sparse

from dp.arrays import Floats
from dp.budget import Budget
from dp.evaluation import occupancy, policy_from_flow
from dp.induction import optimise
from dp.mdp import MDP
from lpmodels import highs
from lpmodels.occupancy import balance_matrix
from lpmodels.side import Infeasible, Side, SideSolution

# Starting mass. It lifts unlikely flows above HiGHS's tolerances; tightening those instead makes it fail.
_MASS = 1e3


def solve_directly(
    mdp: MDP,
    side: Side,
    budget: Budget,
    *,
    reward: Floats | None = None,
    incumbent: tuple[Floats, Floats] | None = None,
    gap: float = highs.MIP_GAP,
) -> SideSolution:
    """Solves cold. ``incumbent`` is a feasible (policy, variables) for branch and bound to beat."""
    gains = mdp.reward if reward is None else reward
    extra = side.variables
    per_unit = sparse.diags_array(1 / side.unit)
    program = highs.Program(
        np.concatenate([gains, _MASS * extra.gain]),
        sparse.block_array(
            [[balance_matrix(mdp), None], [per_unit @ side.on_pairs, _MASS * per_unit @ side.on_variables]]
        ),
        _MASS * np.concatenate([mdp.start, side.lower / side.unit]),
        _MASS * np.concatenate([mdp.start, side.upper / side.unit]),
        np.concatenate([np.zeros(mdp.n_pairs), extra.lower]),
        np.concatenate([np.full(mdp.n_pairs, np.inf), extra.upper]),
        np.concatenate([np.zeros(mdp.n_pairs, dtype=bool), extra.integer]),
    )
    mixed = bool(extra.integer.any())
    start = None if incumbent is None else np.concatenate([_MASS * occupancy(mdp, incumbent[0]), incumbent[1]])
    attempts: list[highs.Algorithm] = ["branch and bound"] if mixed else ["interior point", "dual simplex"]
    for algorithm in attempts:
        budget.report(f"{'MILP' if mixed else 'LP'} with {len(program.row_lower):,} rows: {algorithm}")
        outcome = highs.run(program, algorithm, budget, incumbent=start, gap=gap)
        if outcome.status != "failed":
            break
    if outcome.status == "infeasible":
        raise Infeasible
    if outcome.point is None:
        raise highs.SolverFailure(f"HiGHS found no policy that meets the constraints ({outcome.detail})")
    flow, point = outcome.point[: mdp.n_pairs] / _MASS, outcome.point[mdp.n_pairs :]
    prices = np.zeros(len(side.names)) if mixed else side.usable(outcome.duals[mdp.n_states :] / side.unit)
    # The flows say nothing about states that they do not reach; the priced MDP does.
    priced = optimise(mdp, side.priced(gains, prices))
    policy = policy_from_flow(mdp, flow, mdp.policy_of(priced.choice), negligible=1e-14)
    dual_bound = mdp.objective(priced.values) + side.dual_constant(prices, extra.gain)
    return SideSolution(
        policy,
        np.where(extra.integer, np.round(point), point),
        float(program.gain @ outcome.point) / _MASS,
        min(dual_bound, outcome.bound / _MASS),
        prices,
        "MILP (HiGHS branch and bound)" if mixed else f"LP (HiGHS {algorithm} from a cold start)",
        outcome.status == "optimal",
    )
