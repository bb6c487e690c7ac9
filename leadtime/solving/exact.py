"""A scenario's MDP with its numbers recomputed as fractions from the file's decimals."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property

import numpy as np

from dp.arrays import Floats, owners_of
from dp.errors import InputError, TooLarge
from dp.evaluation import occupancy
from leadtime.engines.stored.inventory import InventoryModel
from leadtime.engines.stored.policy import TablePolicy
from leadtime.model.answers import DELIVER
from leadtime.model.measures import define
from leadtime.model.options import Options, TimeLimit, deadline_of
from leadtime.model.problem import Problem, Source
from leadtime.model.state_layout import BACKLOG
from leadtime.model.stock_range import StockRange
from leadtime.results.solution import Solution
from leadtime.scenario.constraints import Constraint
from leadtime.solving.grid import on_grid
from leadtime.solving.solver import Solver, solution_of
from validation import exact
from validation.exact import ZERO, ExactMDP, Rationals, decimal
from validation.proof import Method


@dataclass(frozen=True)
class _Amounts:
    """What a figure counts: per cycle a weight, and then an amount for each kind of event."""

    weight: Callable[[int], Fraction]
    per_order: Callable[[int, int], Fraction]  # by the cycle and the quantity ordered
    per_unit: Callable[[int, int], Fraction]  # by class and answer
    per_period: Fraction  # and unit held
    at_close: Callable[[list[int], int, bool], Fraction]  # by state, its position, and whether the cycle is the last
    per_late: Fraction


class _Numbers:
    """A stored model's rewards and probabilities in fractions. It must have a decision node for every order."""

    def __init__(self, model: InventoryModel):
        self.model, self.scenario = model, model.scenario
        classes = model.scenario.classes
        self.shares = [[decimal(share) / sum(map(decimal, c.sizes)) for share in c.sizes] for c in classes]

    def arrivals(self, cycle: int, period: int) -> Rationals:
        row = [decimal(chance) * decimal(self.scenario.factor_in(cycle)) for chance in self._arrivals[period - 1]]
        return [chance / max(Fraction(1), sum(row, ZERO)) for chance in row]

    @cached_property
    def _arrivals(self) -> Floats:
        return self.scenario.arrivals.T

    def probabilities(self) -> list[Rationals]:
        model = self.model
        stages = [[Fraction(1)] * len(stage.target) for stage in model.mdp.stages]
        if chance := decimal(self.scenario.breakdown_chance):
            for index in map(model.ordering_stage, range(len(model.cycles))):
                stages[index] = [1 - chance, chance] * (len(stages[index]) // 2)
        for cycle, period in itertools.product(range(len(model.cycles)), range(1, model.periods + 1)):
            arrivals, orders, by_target = self.arrivals(cycle, period), model.cycles[cycle].selling.node_order, []
            for _, block in model.blocks(cycle, period):
                kinds = ((k, block.remaining or size) for k, size in model.orders)
                chances = [arrivals[k] * sum(self.shares[k][size - 1 : size], ZERO) for k, size in kinds]
                by_target += [chances[order] for order in orders[block.nodes].tolist()]
            by_target += [1 - sum(arrivals, ZERO)] * model.cycles[cycle].counts[period]
            index = model.arrival_stage(cycle, period)
            stages[index] = [by_target[target] for target in model.mdp.stages[index].target.tolist()]
        return stages

    def per_pair(self, of: _Amounts) -> Rationals:
        model, values = self.model, []
        for index, cycle in enumerate(model.cycles):
            selling, states = cycle.selling, cycle.states.states.tolist()
            orders = [model.orders[order] for order in selling.node_order[selling.node_of_pair].tolist()]
            answered = [
                size * of.per_unit(k, answer) for (k, size), answer in zip(orders, selling.answer.tolist(), strict=True)
            ]
            held, targets = [of.per_period * state[0] for state in states], selling.target.tolist()
            amounts = [of.per_order(index, quantity) for quantity in cycle.ordering.quantity.tolist()]
            if of.per_late:
                amounts = [amount + of.per_late * late for amount, late in zip(amounts, self._late(index), strict=True)]
            for period, count in enumerate(cycle.counts[:-1], start=1):
                idle = 1 - sum(self.arrivals(index, period), ZERO)
                amounts += [idle * cost for cost in held[:count]]
                for _, block in model.blocks(index, period):
                    ends_the_period = block.remaining <= 1
                    for pair in block.pairs.tolist():
                        amounts.append(answered[pair] + held[targets[pair]] if ends_the_period else answered[pair])
            last, positions = model.dynamics.is_last(index), model.dynamics.position(cycle.states.states).tolist()
            amounts += [of.at_close(state, position, last) for state, position in zip(states, positions, strict=True)]
            values += [of.weight(index) * amount for amount in amounts]
        return values

    def _ways(self, cycle: int, quantity: int) -> Iterator[tuple[Fraction, int, int]]:
        """Without a breakdown and with one: the chance, the regular capacity and the units sent."""
        scenario = self.scenario
        chances = 1 - decimal(scenario.breakdown_chance), decimal(scenario.breakdown_chance)
        capacities = [regular for _, regular in scenario.regular_capacities(cycle)] or [quantity]
        for chance, regular in zip(chances, capacities, strict=False):
            yield chance, regular, min(quantity, scenario.order_within(regular + scenario.overtime_capacity))

    def _late(self, cycle: int) -> Iterator[Fraction]:
        """For each of a cycle's orders, the expected units that are due and not delivered."""
        dynamics, ordering = self.model.dynamics, self.model.cycles[cycle].ordering
        states = ordering.entry.states[owners_of(ordering.first_pair)]
        short = (
            dynamics.promised(states)[:, :1].sum(axis=1) - states[:, 0] - dynamics.on_order(states)[:, :1].sum(axis=1)
        )
        for missing, quantity in zip(short.tolist(), ordering.quantity.tolist(), strict=True):
            ways = self._ways(cycle, quantity)
            yield sum((chance * max(0, missing - (0 if dynamics.delay else sent)) for chance, _, sent in ways), ZERO)

    def _paid(self, cycle: int, quantity: int) -> Fraction:
        """The expected cost of an order."""
        costs, paid = self.scenario.costs, ZERO
        for chance, regular, sent in self._ways(cycle, quantity):
            if sent:
                overtime = decimal(costs.overtime) * max(0, sent - regular)
                paid += chance * (decimal(costs.purchase) * sent + decimal(costs.order_fee) + overtime)
        return paid

    def _for_the_excess(self, state: list[int], per_unit: float) -> Fraction:
        if not per_unit:
            return ZERO
        return decimal(per_unit) * int(self.model.dynamics.excess_to_settle(np.array([state]))[0])

    def reward(self) -> Rationals:
        costs, discount = self.scenario.costs, decimal(self.scenario.discount)
        purchase, holding, salvage = map(decimal, (costs.purchase, costs.holding, costs.salvage))
        terms = [tuple(map(decimal, (c.price, c.waiting_cost, c.lost_cost))) for c in self.scenario.classes]

        def per_unit(customer: int, answer: int) -> Fraction:
            price, waiting_cost, lost_cost = terms[customer]
            if answer < DELIVER:
                return -lost_cost
            return price if self.scenario.classes[customer].backorders else price - (answer - DELIVER) * waiting_cost

        def at_close(state: list[int], position: int, is_last: bool) -> Fraction:
            settlement = (
                (purchase if position < 0 else salvage) * position
                - self._for_the_excess(state, self.scenario.excess_cost)
                if is_last
                else ZERO
            )
            backlog = state[self.model.dynamics.column(BACKLOG)] if self.scenario.has_backorders else 0
            return discount * settlement - holding * state[0] - decimal(self.scenario.backlog_cost) * backlog

        per_period = -decimal(costs.holding_per_period)
        return self.per_pair(
            _Amounts(
                lambda cycle: discount**cycle,
                lambda *order: -self._paid(*order),
                per_unit,
                per_period,
                at_close,
                -decimal(self.scenario.late_cost),
            )
        )

    def measure(self, constraint: Constraint) -> Rationals:
        model, dynamics = self.model, self.model.dynamics
        measure = define(self.scenario, constraint.measure, constraint.customer, constraint.single_cycle)
        counted = (measure.per_unit != 0).tolist()
        cycles = [measure.cycle - 1] if measure.cycle else range(len(model.cycles))
        sizes = [
            sum(size * p for size, p in enumerate(shares, start=1)) if any(row) else ZERO
            for row, shares in zip(counted, self.shares, strict=True)
        ]
        periods = itertools.product(cycles, range(1, model.periods + 1))
        asked = sum(chance * size for at in periods for chance, size in zip(self.arrivals(*at), sizes, strict=True))
        per_unit, spends = 1 / Fraction(asked) if measure.asked else Fraction(1), bool(measure.per_spent)

        def at_close(state: list[int], position: int, is_last: bool) -> Fraction:
            for who in measure.per_missed:
                return Fraction(1 - state[dynamics.missed_columns][dynamics.watched.index(who)], len(cycles))
            amount = ZERO
            if measure.per_stockout and not state[0]:
                amount += Fraction(1, len(cycles))
            if measure.per_leftover:
                amount += state[0]
            if spends and is_last:
                amount += decimal(self.scenario.costs.purchase) * max(0, -position)
                amount += self._for_the_excess(
                    state, self.scenario.costs.overtime if self.scenario.overtime_capacity else 0
                )
            return amount

        def by_order(cycle: int, quantity: int) -> Fraction:
            return self._paid(cycle, quantity) if spends else ZERO

        def by_answer(customer: int, answer: int) -> Fraction:
            return per_unit if counted[customer][answer] else ZERO

        return self.per_pair(
            _Amounts(
                lambda cycle: Fraction(cycle in cycles), by_order, by_answer, ZERO, at_close, Fraction(measure.per_late)
            )
        )


def solve_exactly(scenario: Source, method: Method = "both", *, time_limit: TimeLimit = None) -> Solution:
    """Solves the full model, then proves the optimum in rational arithmetic.

    Args:
        scenario: A scenario; or a problem, a solution or an edited Pyomo model, whose changes are kept.
        method: "both" checks dynamic programming against the LP; "dp" or "lp" uses one.
        time_limit: Seconds, by default 300. What it cuts short is reported as unproven.

    Returns:
        A solution whose ``exact_profit`` is a Fraction.

    Raises:
        InputError: An argument is wrong, or the model is past a size limit.
        Infeasible: No policy meets the constraints.
        SolverFailure: No answer was found.
    """
    deadline, problem = deadline_of(time_limit), Problem.of(scenario)
    problem.require_standard("exact arithmetic, which needs every figure as it was written,")
    if problem.scenario.has_new_rules:
        raise InputError("exact: not available with a rule that is not built in")
    if problem.scenario.is_infinite:
        raise InputError("exact: not available for infinite cycles")
    options = Options(method, "full", max_pairs=exact.MAX_ENTRIES, stored=True, every_order=True, keeps_periods=True)
    problem = on_grid(problem, deadline, options)
    solver = Solver(problem, options, deadline, StockRange.first(problem, certain=True))
    try:
        first = solver.stored()
    except TooLarge as error:
        raise TooLarge(f"exact: {error}") from None
    exact.check_exact_size(first.mdp)
    answer, engine = solver.answer()
    model, proof = solver.stored().model, answer.proof
    assert proof is not None
    exact.check_exact_size(model.mdp)
    numbers = _Numbers(model)
    rows = exact.exact_rows(
        proof.side, [numbers.measure(constraint) for constraint in problem.scenario.single_constraints]
    )
    rational = ExactMDP(model.mdp, numbers.reward(), exact.exact_moves(model.mdp, numbers.probabilities()), rows)
    result = exact.verify_exactly(rational, proof.policy, proof.objective, answer.certificate, deadline)
    policy = proof.policy if result.choice is None else model.mdp.policy_of(result.choice)
    answer = replace(
        answer, policy=TablePolicy(model, policy, occupancy(model.mdp, policy)), evidence=result.certificate
    )
    return replace(solution_of(answer, engine, options), exact_profit=result.objective)
