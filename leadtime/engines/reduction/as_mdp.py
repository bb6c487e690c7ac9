"""The reduction as a stored MDP. That takes more memory, but gives it an LP, constraints and infinite cycles."""

from dp.arrays import Floats
from leadtime.engines.card.plan import CardPlan
from leadtime.engines.engine import Task, Unsuited
from leadtime.engines.plan import Decider
from leadtime.engines.reduction.check import confirm
from leadtime.engines.reduction.conditions import EXACT_WITH, can_follow
from leadtime.engines.reduction.dynamics import ReducedDynamics
from leadtime.engines.stored.engine import StoredEngine
from leadtime.model.features import features
from leadtime.model.levels import level_table
from leadtime.model.problem import Problem
from leadtime.model.stock_range import StockRange
from validation.proof import LP_STATES, Proof


class ReducedMDPEngine(StoredEngine):
    title = "the reduced MDP"
    # Not "deterministic": such a policy may use the promises in place of chance.
    supports = EXACT_WITH | features(
        *("infinite_cycles", "goal", "no_exception", "own_variables", "integer_variables"),
        *("stored_model", "method_lp", "model_reduced"),
    )
    model_name = "O(TN) reduction"
    dynamics_class = ReducedDynamics
    bytes_per_state = 300
    most_lp_states = LP_STATES

    @classmethod
    def states_between_orders(cls, problem: Problem, stock: StockRange) -> float:
        return problem.scenario.n_periods * sum(limit + 1 for limit in stock.limits)

    def confirmed(self, proof: Proof, task: Task) -> tuple[Proof, float | None]:
        goal, imposed = task.goal or self.problem.goal, task.options.levels
        levels = None if imposed is None else level_table(self.model.scenario, imposed)
        return confirm(proof, self.model, goal, self.goal_on_pairs.columns(proof.flow), levels), None

    def on_pairs(self, policy: Decider) -> tuple[Floats, Floats]:
        if isinstance(policy, CardPlan):
            ignores_promises = can_follow(policy.card, self.problem.scenario)
        else:
            ignores_promises = policy.ignores_promises
        if not ignores_promises:
            raise Unsuited
        return super().on_pairs(policy)
