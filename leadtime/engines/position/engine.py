"""The MDP over positions, solved by DP and as an LP, and then bounded for any position."""

from functools import cached_property

import numpy as np

from dp.arrays import Floats, Ints, owners_of
from dp.deadline import Deadline
from dp.errors import TooLarge
from dp.evaluation import occupancy
from dp.kernels import best_pairs
from leadtime.engines.card import CardPolicy
from leadtime.engines.engine import NEGLIGIBLE_ESCAPE, Answer, Cost, Task, Unsuited
from leadtime.engines.mdp_engine import GoalOnPairs, MDPEngine
from leadtime.engines.policy import Decider
from leadtime.engines.position.check import ModelCheck, bound_for_any_position
from leadtime.engines.position.model import PositionModel, position_range, states_at
from leadtime.engines.position.policy import PositionPolicy
from leadtime.engines.position.values import PositionValues
from leadtime.model.backlog import depth_check
from leadtime.model.features import features
from leadtime.model.first_come import favours_delivering
from leadtime.model.levels import level_table
from leadtime.model.measures import Totals
from leadtime.model.options import Options
from leadtime.model.problem import Problem
from leadtime.model.stock_limit import demand_ceiling
from leadtime.model.stock_range import StockRange
from lpmodels.thresholds import LevelBound
from validation.certificate import Check
from validation.proof import Proof

# For a pair or a transition, measured on two cores.
_SECONDS_EACH, _BYTES_EACH = 0.15e-6, 150
_SOLVES_WITHOUT_END, _SOLVES_FOR_A_GOAL = 10, 6


class PositionEngine(MDPEngine):
    """Solves one class with backorders on the stock position, which is all the state that it needs."""

    title = "the position"
    model_name = "stock position"
    sums_demand = True
    supports = features(
        *("backorders", "infinite_cycles", "supplier_lead_time", "initial_on_order", "demand_factor", "split_orders"),
        *("capacity", "capacity_list", "max_stock", "min_order", "pack_size", "order_fee", "batches_over_cycles"),
        *("lost_cost", "waiting_cost", "costly_opening_stock", "goal", "cycle_spend", "method_lp"),
    )

    def __init__(self, problem: Problem, options: Options, stock: StockRange):
        super().__init__(problem, options, stock)
        self.dynamics = stock.dynamics(problem, options.order_up_to)
        self.model = PositionModel(self.dynamics)
        self._model_check = ModelCheck(self.model)

    @classmethod
    def is_made_for(cls, problem: Problem) -> bool:
        scenario = problem.scenario
        if len(scenario.classes) > 1 or not scenario.has_backorders:
            return False
        # max_stock counts the units on order but not the backlog, which a position cannot tell apart.
        needs_more_state = scenario.max_stock is not None and scenario.supplier_lead_time > 0
        return not needs_more_state and favours_delivering(problem.goal)

    @classmethod
    def cost(cls, problem: Problem, options: Options, stock: StockRange) -> Cost:
        scenario, dynamics = problem.scenario, stock.dynamics(problem, options.order_up_to)
        lowest, highest = position_range(dynamics)
        count = highest + 1 - lowest
        targets = count if stock.floor is None or scenario.capacity is not None else stock.span
        quantities = min(targets, scenario.largest_orders(scenario.n_cycles).max()) / scenario.pack_size
        size = scenario.n_cycles * (count * (1 + 0.7 * quantities) + targets * demand_ceiling(scenario) / 4)
        solves = (_SOLVES_WITHOUT_END if scenario.is_infinite else 1) * (_SOLVES_FOR_A_GOAL if problem.has_goal else 1)
        return Cost(size * solves * _SECONDS_EACH, size * _BYTES_EACH / 1e6)

    @property
    def pairs(self) -> int:
        return self.model.mdp.n_pairs

    @property
    def covers_all_stock(self) -> bool:
        return self.stock.floor is None and self.stock.top == self.problem.scenario.max_stock

    @cached_property
    def goal_on_pairs(self) -> GoalOnPairs:
        return GoalOnPairs(self.model.mdp, [self.model.values_of(term) for term in self.problem.goal.terms])

    @cached_property
    def _entry_checks(self) -> list[Check]:
        return self._model_check.of_the_entries(self.problem.goal.terms, self.goal_on_pairs.terms)

    def solve(self, task: Task) -> Answer:
        levels = task.options.levels
        holds_stock_back = levels is not None and level_table(self.problem.scenario, levels).any()
        if holds_stock_back or not favours_delivering(task.goal or self.problem.goal):
            raise Unsuited
        return super().solve(task)

    def confirmed(self, proof: Proof, task: Task) -> tuple[Proof, float | None]:
        depth = depth_check(self.problem.scenario, self.model.chance_past_the_end(proof.flow))
        measures = self._model_check.of_the_measures(proof.flow)
        proof = proof.judged(proof.certificate.extended(depth, *self._entry_checks, measures))
        return (proof, None) if self.problem.has_goal or task.goal else self._for_any_position(proof)

    def _for_any_position(self, proof: Proof) -> tuple[Proof, float | None]:
        """The bound, if the policy reaches it. If not, the range is widened until that adds nothing."""
        evidence = proof.certificate.evidence
        values = proof.bias if self.problem.scenario.is_average else proof.values
        if evidence is None or values is None:
            return proof, None
        bound = bound_for_any_position(self.model, values[: len(self.model.before)])
        # The two recursions share no code, so a policy that beats the bound would show a fault in one of them.
        agreement = evidence.compared("separate_recursion", max(0.0, evidence.earned - bound))
        # Half of the tolerance is left for the certificate's own gap.
        is_reached = evidence.compared("gap", 2 * (bound - evidence.earned)).ok
        return proof.judged(proof.certificate.extended(agreement)), bound if is_reached else None

    @property
    def highest_level(self) -> int:
        """It is 0: no other class needs the stock, so none is held back."""
        return 0

    def allowed_between(self, lowest: Ints, highest: Ints) -> None:
        if lowest.any():
            raise TooLarge("levels: one above 0 needs the full model, which is too large; with one class, 0 is best")

    def within_levels(self, lowest: Ints, highest: Ints, deadline: Deadline, to_beat: float) -> LevelBound:
        return LevelBound(self.best_between(lowest, highest)[0], lowest)

    def solved_policy(self, policy: Floats, flow: Floats) -> PositionPolicy:
        return PositionPolicy.of(self.model, policy, flow)

    def state_values(self, values: Floats, per_term: Floats) -> PositionValues:
        return PositionValues(self.model, values, self.problem.goal.weights(self.problem.scenario, per_term), per_term)

    def totals_of(self, flow: Floats) -> Totals:
        return self.model.totals(flow)

    def on_pairs(self, policy: Decider) -> tuple[Floats, Floats]:
        """Takes only first-come, first-served policies. Where the MDP lacks an order, the nearest stands in."""
        if isinstance(policy, CardPolicy):
            is_first_come = not (policy.card.levels.any() or policy.card.reserves.any())
        else:
            is_first_come = isinstance(policy, PositionPolicy)
        if not is_first_come:
            raise Unsuited
        model, states = self.model, states_at(self.dynamics, self.model.before)
        chances, is_other_order = np.ones(self.mdp.n_pairs), np.zeros(self.mdp.n_pairs, dtype=bool)
        for cycle, orders in enumerate(model.orders):
            pairs, owner = model.ordering_pairs(cycle), owners_of(orders.first_pair)
            quantities, odds = policy.order_chances(cycle, states)
            chances[pairs] = 0.0
            for wanted, chance in zip(quantities.T, odds.T, strict=True):
                distance = np.abs(orders.quantity - wanted[owner]).astype(np.float64)
                nearest = best_pairs(-distance, orders.first_pair, 0.0)[1]
                chances[pairs.start + nearest] += chance
                is_other_order[pairs.start + nearest] |= (distance[nearest] > 0) & (chance > 0)
        flow = occupancy(self.mdp, chances)
        if flow[is_other_order].sum() + model.chance_past_the_end(flow) > NEGLIGIBLE_ESCAPE:
            raise Unsuited
        return chances, flow
