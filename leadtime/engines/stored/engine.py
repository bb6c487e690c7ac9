"""The full MDP held in memory, and solved by DP and as an LP."""

from dataclasses import replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from dp.arrays import Bools, Floats, Ints
from dp.deadline import Deadline
from dp.evaluation import occupancy
from dp.optimum import optimise
from dp.profit_so_far import MAX_PAIRS as MAX_RISK_PAIRS
from leadtime.engines.card import CardPolicy
from leadtime.engines.engine import NEGLIGIBLE_ESCAPE, PAST_A_LIMIT, Answer, Cost, Task, Unsuited
from leadtime.engines.growth import backlog_sizes, extent_of, promise_bounds
from leadtime.engines.mdp_engine import GoalOnPairs, MDPEngine
from leadtime.engines.policy import Decider
from leadtime.engines.stored.adoption import CardPolicies, adopt
from leadtime.engines.stored.cycle import MAX_PERIODS_IN_ALL
from leadtime.engines.stored.inventory import InventoryModel
from leadtime.engines.stored.policy import TablePolicy, totals_of
from leadtime.engines.stored.terms import goal_on_pairs
from leadtime.engines.stored.values import StoredValues
from leadtime.model.answers import DELIVER
from leadtime.model.backlog import backorders_lost, depth_check
from leadtime.model.dynamics import Dynamics
from leadtime.model.events import quantity_range
from leadtime.model.features import ANY_HOOK, ANY_OPENING, features
from leadtime.model.goal import Goal
from leadtime.model.measures import Totals
from leadtime.model.options import Options
from leadtime.model.problem import Problem
from leadtime.model.stock_range import StockRange, with_any_stock
from leadtime.scenario.schema import Scenario
from lpmodels.occupancy import LP_STATES
from lpmodels.side import Side
from lpmodels.thresholds import LevelBound, ThresholdRule
from validation.certificate import Check
from validation.proof import Proof

_SECONDS_PER_STATE, _SECONDS_PER_PERIOD = 0.3e-6, 200e-6
_PROFITS_PER_PERIOD = 2.5  # a state has about so many profits so far for each period of the horizon, with round prices
_SOLVES_FOR_A_GOAL, _SOLVES_WITHOUT_END = 6, 9


class StoredEngine(MDPEngine):
    """The full model: every state that some orders and decisions reach."""

    title = "the stored MDP"
    supports = ANY_HOOK | features(
        *ANY_OPENING,
        *("capacity", "capacity_list", "max_stock", "allow_reject", "supplier_lead_time", "demand_factor"),
        *("overtime_capacity", "overtime", "breakdown_chance", "breakdown_capacity", "late"),
        *("min_order", "pack_size", "order_fee", "batches_over_cycles"),
        *("holding_per_period", "lost_cost", "waiting_cost", "costly_opening_stock"),
        *("whole_orders", "split_orders", "long_promises", "infinite_cycles", "backorders"),
        *("goal", "cycle_service", "cycle_spend", "no_exception", "average_without_exception", "deterministic"),
        "risk",  # solving/risk.py transforms the MDP that this engine builds
        *("flow_edits", "own_measures", "own_variables", "integer_variables", "dynamics"),
        *("stored_model", "method_lp", "model_full"),
    )
    model_name = "full model"
    dynamics_class: ClassVar[type[Dynamics] | None] = None  # in place of the problem's own
    # The count of states can be three times too high, so the builder has the last word on these.
    bytes_per_state: ClassVar[int] = 133
    most_lp_states: ClassVar[int] = 3 * LP_STATES

    def __init__(self, problem: Problem, options: Options, stock: StockRange):
        super().__init__(problem, options, stock)
        self.dynamics = stock.dynamics(problem, options.order_up_to, self.dynamics_class)
        self.model = InventoryModel(
            self.dynamics,
            every_order=options.every_order or problem.goal.needs_labels or problem.has_risk,
            all_openings=not options.reachable_only,
            max_pairs=options.max_pairs,
        )

    @classmethod
    def states_between_orders(cls, problem: Problem, stock: StockRange) -> float:
        scenario = problem.scenario
        promises = promise_bounds(scenario, 0.0, knots=8)
        copies = problem.copies_of_a_state * backlog_sizes(scenario, stock.floor)
        return extent_of(scenario, promises, stock.limits, copies, stock.floor).states

    @classmethod
    def states(cls, problem: Problem, stock: StockRange) -> float:
        """About the number of the MDP's states. It has a decision node for each order that can have several answers."""
        scenario = problem.scenario
        if scenario.n_periods * scenario.n_cycles > MAX_PERIODS_IN_ALL:
            return np.inf
        return cls.states_between_orders(problem, stock) * (1 + _decisions(scenario))

    @classmethod
    def most_pairs(cls, problem: Problem, stock: StockRange) -> float:
        """An estimate that errs on the high side: every answer at every decision, and every order at a cycle start."""
        scenario = problem.scenario
        in_a_period = cls.states_between_orders(problem, stock) / scenario.n_periods
        quantities = min(stock.span, scenario.largest_orders(scenario.n_cycles).max()) / scenario.pack_size + 1
        answers = 2 + scenario.allow_reject + (scenario.longest_lead_time > 1)
        at_a_cycle_start = 3 * in_a_period  # promises pile up through a cycle, so its end has the most states
        return float(answers * cls.states(problem, stock) + at_a_cycle_start * quantities)

    @classmethod
    def cost(cls, problem: Problem, options: Options, stock: StockRange) -> Cost:
        scenario, states = problem.scenario, cls.states(problem, stock)
        if options.method == "lp" and not problem.has_goal and states > cls.most_lp_states:
            return PAST_A_LIMIT
        seconds = _SECONDS_PER_STATE * states + _SECONDS_PER_PERIOD * scenario.n_periods * scenario.n_cycles
        if problem.has_risk and states * _PROFITS_PER_PERIOD * scenario.n_periods * scenario.n_cycles > MAX_RISK_PAIRS:
            return PAST_A_LIMIT
        if problem.has_goal:
            seconds *= _SOLVES_FOR_A_GOAL
        if scenario.is_infinite:
            seconds *= _SOLVES_WITHOUT_END
        return Cost(seconds, states * cls.bytes_per_state / 1e6)

    @property
    def pairs(self) -> int:
        scenario = self.problem.scenario
        copies = _PROFITS_PER_PERIOD * scenario.n_periods * scenario.n_cycles if self.problem.has_risk else 1
        return int(copies * self.model.mdp.n_pairs)

    @cached_property
    def _cut_short(self) -> Ints:
        """The pairs that order as much as the range allows, where the problem would allow more."""
        model, pairs = self.model, []
        unlimited = self.stock.unlimited(self.problem, model.dynamics)
        for index, cycle in enumerate(model.cycles):
            largest = cycle.ordering.first_pair[1:] - 1
            most, ours = (quantity_range(d, index, cycle.ordering.entry.states)[1] for d in (unlimited, model.dynamics))
            pairs.append(model.mdp.pair_starts[model.ordering_stage(index)] + largest[most > ours])
        return np.concatenate(pairs)

    @property
    def covers_all_stock(self) -> bool:
        return not self._cut_short.size and self.stock.floor is None

    @cached_property
    def goal_on_pairs(self) -> GoalOnPairs:
        self.problem.require_no_risk("this task")  # every use of the MDP as it stands comes through here
        return goal_on_pairs(self.model, self.problem.goal)

    def solve(self, task: Task) -> Answer:
        answer = super().solve(task)
        if self.problem.goal.layout is None or answer.proof is None:
            return answer
        quantity = np.concatenate([stage.action for stage in self.mdp.stages])[self._cut_short]
        return replace(answer, chance_at_limit=float(answer.proof.flow[self._cut_short] @ (quantity > 0)))

    def confirmed(self, proof: Proof, task: Task) -> tuple[Proof, float | None]:
        if self.stock.floor is None:
            return proof, None
        return proof.judged(proof.certificate.extended(*self.checks_of_the_range(proof.flow))), None

    def checks_of_the_range(self, flow: Floats) -> list[Check]:
        return [] if self.stock.floor is None else [depth_check(self.problem.scenario, self._backorders_lost(flow))]

    def _backorders_lost(self, flow: Floats) -> float:
        return 0.0 if self.stock.floor is None else backorders_lost(self.problem.scenario, self.totals_of(flow))

    def with_any_stock(self, goal: Goal, side: Side, options: Options) -> Side | None:
        if not self.problem.has_goal or self.covers_all_stock:
            return None
        return with_any_stock(self.problem, self.stock, goal, side, options)

    @cached_property
    def rule(self) -> ThresholdRule:
        return threshold_rule(self.model)

    @property
    def highest_level(self) -> int:
        return self.rule.never

    def allowed_between(self, lowest: Ints, highest: Ints) -> Bools:
        return self.rule.allowed(lowest, highest)

    def within_levels(self, lowest: Ints, highest: Ints, deadline: Deadline, to_beat: float) -> LevelBound:
        value, policy = self.best_between(lowest, highest)
        return LevelBound(value, lowest if policy is None or lowest is highest else self.rule.nearest_levels(policy))

    def solved_policy(self, policy: Floats, flow: Floats) -> TablePolicy:
        return TablePolicy(self.model, policy, flow)

    def state_values(self, values: Floats, per_term: Floats) -> StoredValues:
        return StoredValues(self.model, values, per_term)

    def totals_of(self, flow: Floats) -> Totals:
        return totals_of(self.model, flow)

    @cached_property
    def _card_policies(self) -> CardPolicies:
        return CardPolicies(self.model, self.stock.without_limits(self.problem, self.dynamics))

    def on_pairs(self, policy: Decider) -> tuple[Floats, Floats]:
        """Where a solved policy says nothing, the optimum decides for it. A card must stay within the model."""
        mdp = self.mdp
        if not isinstance(policy, CardPolicy):
            chances = adopt(self.model, policy).completed(mdp.policy_of(optimise(mdp).choice))
            return chances, occupancy(mdp, chances)
        chances, is_other_order = self._card_policies.policy(policy.card)
        flow = occupancy(mdp, chances)
        if flow[is_other_order].sum() + self._backorders_lost(flow) > NEGLIGIBLE_ESCAPE:
            raise Unsuited
        return chances, flow


def threshold_rule(model: InventoryModel) -> ThresholdRule:
    """Deliver to a class that can wait exactly when that is allowed and leaves at least its level."""
    waiting = model.scenario.waiting
    group_of = np.array([waiting.index(k) if k in waiting else -1 for k, _ in model.orders], dtype=np.int32)
    size_of = np.array([size for _, size in model.orders], dtype=np.int32)
    parts = []
    for index, cycle in enumerate(model.cycles):
        selling, node = cycle.selling, cycle.selling.node_of_pair
        is_ruled = (
            (group_of[selling.node_order[node]] >= 0)
            & (selling.delivery[node] >= 0)
            & (np.diff(selling.first_pair)[node] > 1)
        )
        order = selling.node_order[node]
        left = (cycle.states.states[selling.node_state[node], 0] - size_of[order]).astype(np.int32)
        delivers, group = selling.answer == DELIVER, group_of[order]
        for period in range(1, model.periods + 1):
            for stage, block in model.blocks(index, period):
                local = np.flatnonzero(is_ruled[block.pairs])
                pairs, slot = block.pairs[local], np.full(len(local), period - 1, dtype=np.int32)
                parts.append((local + model.mdp.pair_starts[stage], delivers[pairs], group[pairs], slot, left[pairs]))
    pair, is_trigger, groups, slots, scores = (np.concatenate(column) for column in zip(*parts, strict=True))
    return ThresholdRule(pair, is_trigger, groups, slots, scores, (len(waiting), model.periods), model.mdp.n_pairs)


def _decisions(scenario: Scenario) -> int:
    """The decision nodes of one state in one period."""
    deciding = (c.size_chances for c in scenario.classes if c.lead_time or scenario.allow_reject)
    # A pooled order that needs no decision still has a transition for each of its sizes.
    as_much_again = scenario.largest_size // 4 if scenario.is_pooled else 0
    return sum(map(max if scenario.splits else len, deciding)) + as_much_again
