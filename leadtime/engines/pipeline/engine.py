"""Value iteration over the stock and the units on order, with a whole cycle's demand in one step."""

import math
from functools import partial

import numpy as np

from dp.arrays import Floats
from dp.deadline import Deadline
from dp.fixed_point import BellmanStep
from leadtime.engines.card import CardPolicy
from leadtime.engines.engine import PAST_A_LIMIT, Answer, Cost, Evaluation, RanksFirstOrders, Task, Unsuited
from leadtime.engines.pipeline.box import Box, OrderLimits, limits_of
from leadtime.engines.pipeline.check import check_limits, worth
from leadtime.engines.pipeline.policy import PipelinePolicy
from leadtime.engines.pipeline.recursion import Recursion
from leadtime.engines.pipeline.values import PipelineValues
from leadtime.engines.policy import Decider
from leadtime.model.features import features
from leadtime.model.measures import total_of
from leadtime.model.money import money_moved, smallest_amount
from leadtime.model.options import Options
from leadtime.model.problem import Problem
from leadtime.model.stock_range import StockRange
from validation.certificate import Certificate
from validation.judge import Evidence

# Measured on two cores: for a pair in one pass, and further for each stock that it sums over.
_SECONDS_PER_PAIR, _SECONDS_PER_TERM, _SECONDS_PER_CHECKED_TERM = 4e-9, 4e-11, 5e-10
_PASSES_WITHOUT_END, _BYTES_PER_STATE = 70, 330
_HIGHEST_POSITION = 5_000
_PUT_OFF_SECONDS = 0.5
_UNSETTLED = 1e-5  # as a share of what a cycle adds
_CARD_SECONDS = 3.0  # what evaluating a card may take, beyond twice the solve


class PipelineEngine(RanksFirstOrders):
    """Solves the lost-sales model with a supplier lead time, for one class."""

    title = "the pipeline"
    sums_demand = True
    supports = features(
        *("supplier_lead_time", "infinite_cycles", "initial_promised", "initial_on_order", "demand_factor"),
        *("capacity", "capacity_list", "max_stock", "min_order", "pack_size", "order_fee", "batches_over_cycles"),
        *("split_orders", "lost_cost", "waiting_cost", "costly_opening_stock"),
    )

    def __init__(self, problem: Problem, options: Options, stock: StockRange):
        super().__init__(problem, options, stock)
        self._box = _box_for(problem, options, stock)

    @classmethod
    def is_made_for(cls, problem: Problem) -> bool:
        scenario = problem.scenario
        return len(scenario.classes) == 1 and not scenario.waiting and scenario.supplier_lead_time > 0

    @classmethod
    def cost(cls, problem: Problem, options: Options, stock: StockRange) -> Cost:
        if problem.scenario.arrivals.sum() > _HIGHEST_POSITION:
            return PAST_A_LIMIT
        return _cost_of(_box_for(problem, options, stock))

    @property
    def covers_all_stock(self) -> bool:
        return self.stock.top == self.problem.scenario.max_stock

    def solve(self, task: Task) -> Answer:
        box, recursion, scenario = self._box, Recursion(self._box), self.problem.scenario
        settled = None
        if scenario.is_infinite:
            settled, last = self._settled(recursion, task.deadline)
            orders, profit = recursion.no_orders(), last.estimate
            recursion.step(0, settled, orders[0])
            values = partial(PipelineValues, box, {0: settled}, last.rise)
            orders_with_no_stock = orders.flat[0]
            if not orders_with_no_stock and not scenario.classes[0].lost_cost:
                raise Unsuited  # no money moves, and value iteration cannot prove a profit of exactly 0
        else:
            orders, profit, by_cycle = recursion.over_a_horizon()
            values = partial(PipelineValues, box, by_cycle, None)
        policy = PipelinePolicy(box, orders)
        how = "value iteration" if scenario.is_infinite else "backward induction"
        method = f"{how} over the stock and the units on order ({int(box.is_state.sum()):,} states)"
        certify = partial(_certify, policy, profit, settled, self.stock)
        # A check that is put off escapes the time limit, and this one can take longer than the solve.
        evidence = certify if _cost_of(box).is_within(_PUT_OFF_SECONDS) else certify()
        return Answer(policy, profit, method, evidence, values=partial(values, policy))

    def _settled(self, recursion: Recursion, deadline: Deadline) -> tuple[Floats, BellmanStep]:
        """The relative values of infinite cycles, and their last step. Raises Unsuited if they do not settle."""
        settled, last = recursion.for_ever(deadline)
        least, most, _ = last.rise
        if most - least > _UNSETTLED * max(abs(least), abs(most), smallest_amount(self.problem.scenario)):
            raise Unsuited  # the average depends on the start, as where all demand and all orders come in pairs
        return settled, last

    def by_first_order(self) -> dict[int, float]:
        scenario, recursion = self.problem.scenario, Recursion(self._box)
        if scenario.is_infinite:
            settled, last = self._settled(recursion, Deadline())
            profits = {units: value + last.left_out for units, value in recursion.by_first_order(settled).items()}
        else:
            profits = recursion.by_first_order(recursion.from_the_second_cycle(None)[1])
        return {scenario.stock_before_ordering + units: profit for units, profit in profits.items()}

    def evaluate(self, policy: Decider, deadline: Deadline) -> Evaluation:
        if isinstance(policy, CardPolicy):
            in_box = self._as_a_table(policy)
        elif isinstance(policy, PipelinePolicy):
            in_box = PipelinePolicy(Box(self._box.dynamics, policy.box.limits), policy.orders)
        else:
            raise Unsuited
        if self.problem.scenario.is_infinite:
            # Values would only bound the profit where it depends on the start, so the probabilities are followed.
            profit = Recursion(in_box.box).profit_for_ever(in_box.orders)
        else:
            profit = worth(in_box.box, in_box.orders, None)
        if profit is None:
            raise Unsuited
        return Evaluation(np.array([profit]), in_box.totals)

    def _as_a_table(self, policy: CardPolicy) -> PipelinePolicy:
        """A card's orders as a table. That has a box of its own, since a card may order more than the optimum would."""
        scenario, card, dynamics = self.problem.scenario, policy.card, policy.dynamics
        after_first_order = scenario.opening.position + (card.first_order or 0)
        highest = max(after_first_order, int(card.target.max()) + scenario.smallest_order + scenario.pack_size)
        with_no_stock = [card.quantities(dynamics, cycle, dynamics.starting(0)) for cycle in range(scenario.n_cycles)]
        box = Box(self._box.dynamics, OrderLimits(highest, int(np.max(with_no_stock))))
        if card.reserves.any() or not _cost_of(box).is_within(_CARD_SECONDS + 2 * _cost_of(self._box).seconds):
            raise Unsuited
        orders, states = Recursion(box).no_orders(), box.states_in(np.argwhere(box.is_state).T)
        for cycle, by_cell in enumerate(orders):
            by_cell[box.is_state] = card.quantities(dynamics, cycle, states)
        orders[box.position + orders > highest] = 0  # the first order, in states other than the opening one
        return PipelinePolicy(box, orders)


def _box_for(problem: Problem, options: Options, stock: StockRange) -> Box:
    box = Box(stock.dynamics(problem, options.order_up_to), limits_of(problem.scenario, stock))
    return box.with_room_for_the_first_order()


def _cost_of(box: Box) -> Cost:
    scenario = box.dynamics.scenario
    if box.top > _HIGHEST_POSITION:
        return PAST_A_LIMIT
    states = float(math.prod(box.shape))
    pairs, moves = states * box.sizes_of_an_order, float(box.sizes_of_an_order) * (box.top + 1) ** 2
    passes = _PASSES_WITHOUT_END if scenario.is_infinite else 2 * scenario.n_cycles
    per_pair = passes * (_SECONDS_PER_PAIR + box.top * _SECONDS_PER_TERM)
    per_pair += scenario.n_cycles * box.top * _SECONDS_PER_CHECKED_TERM
    kept = states * (_BYTES_PER_STATE if scenario.is_infinite else 60 + 4 * scenario.n_cycles)
    return Cost(pairs * per_pair, (kept + 16 * moves) / 1e6)


def _certify(policy: PipelinePolicy, profit: float, settled: Floats | None, stock: StockRange) -> Certificate:
    box, scenario = policy.box, policy.box.dynamics.scenario
    by_cycle = [(scenario.discount**cycle, totals) for cycle, totals in enumerate(policy.cycle_totals())]
    moved = money_moved(scenario, total_of(by_cycle))
    evidence = Evidence(worth(box, policy.orders, settled), worth(box, None, settled), moved, smallest_amount(scenario))
    limits = limits_of(scenario, stock) if box.first_order else box.limits
    checks = [evidence.compared("policy_value", evidence.earned - profit), check_limits(scenario, limits, stock.top)]
    summary = f"the policy reaches a bound from a separate recursion over {int(box.is_state.sum()):,} states"
    return Certificate.judged("bellman-residual", summary, checks, evidence)
