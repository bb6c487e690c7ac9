"""A scenario's MDP with its numbers recomputed as fractions from the file's decimals."""

from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction

from dp.errors import InputError, TooLarge
from dp.evaluation import occupancy
from leadtime.model.answers import DELIVER
from leadtime.model.inventory import InventoryModel
from leadtime.model.measures import define
from leadtime.problem.options import Options, TimeLimit, budget_of
from leadtime.problem.problem import Problem, Source
from leadtime.problem.stock_range import StockRange
from leadtime.results.solution import Solution
from leadtime.results.table_plan import TablePlan
from leadtime.scenario.schema import Constraint
from leadtime.solving.grid import on_grid
from leadtime.solving.solver import Solver, solution_of
from validation import exact
from validation.proof import Method
from validation.rational import ZERO, ExactMDP, Rationals, decimal


class _Numbers:
    def __init__(self, model: InventoryModel):
        self.model, scenario = model, model.scenario
        totals = [sum(map(decimal, customer.sizes)) for customer in scenario.classes]
        shares = [decimal(scenario.classes[k].sizes[size - 1]) / totals[k] for k, size in model.orders]
        self.chances = []
        for arrivals in scenario.arrivals.T:
            row = [decimal(arrivals[k]) * share for (k, _), share in zip(model.orders, shares, strict=True)]
            whole = max(Fraction(1), sum(row, ZERO))
            self.chances.append([chance / whole for chance in row] + [1 - sum(row, ZERO) / whole])

    def probabilities(self) -> list[Rationals]:
        model = self.model
        stages = [[Fraction(1)] * len(stage.target) for stage in model.mdp.stages]
        for cycle in range(len(model.cycles)):
            for period, chances in enumerate(self.chances, start=1):
                index = model.arrival_stage(cycle, period)
                stages[index] = chances * model.mdp.stages[index].n_states
        return stages

    def per_pair(
        self,
        weight: Callable[[int], Fraction],
        per_bought: Fraction,
        per_unit: Callable[[int, int], Fraction],
        per_period: Fraction,
        at_close: Callable[[int, int, bool], Fraction],
    ) -> Rationals:
        """From amounts per unit bought, per (class, answer), per unit held, and per (stock, surplus, last cycle)."""
        model, values = self.model, []
        for index, cycle in enumerate(model.cycles):
            selling, states = cycle.selling, cycle.states.states.tolist()

            def answered(order: int, answer: int, target: int, states: list[list[int]] = states) -> Fraction:
                customer, size = model.orders[order]
                return size * per_unit(customer, answer) + per_period * states[target][0]

            orders = selling.node_order[selling.node_of_pair].tolist()
            decided = list(map(answered, orders, selling.answer.tolist(), selling.target.tolist()))
            rows = zip(
                selling.node.tolist(),
                selling.forced_answer.tolist(),
                selling.forced_target.tolist(),
                strict=True,
            )
            forced = [
                [
                    ZERO if node >= 0 else answered(order, *outcome)
                    for order, (node, *outcome) in enumerate(zip(*row, strict=True))
                ]
                + [per_period * states[state][0]]
                for state, row in enumerate(rows)
            ]
            amounts = [per_bought * quantity for quantity in cycle.ordering.quantity.tolist()]
            for chances, count, nodes in zip(self.chances, cycle.counts, cycle.node_counts, strict=False):
                amounts += [
                    sum((p * a for p, a in zip(chances, row, strict=True) if a), ZERO) for row in forced[:count]
                ]
                amounts += decided[: selling.first_pair[nodes]]
            last = model.dynamics.is_last(index)
            amounts += [at_close(stock, stock - sum(promised), last) for stock, *promised in states]
            values += [weight(index) * amount for amount in amounts]
        return values

    def reward(self) -> Rationals:
        scenario = self.model.scenario
        costs, discount = scenario.costs, decimal(scenario.discount)
        purchase, holding, salvage = map(decimal, (costs.purchase, costs.holding, costs.salvage))
        prices = [decimal(customer.price) for customer in scenario.classes]
        return self.per_pair(
            lambda cycle: discount**cycle,
            -purchase,
            lambda customer, answer: prices[customer] * (answer >= DELIVER),
            -decimal(costs.holding_per_period),
            lambda stock, surplus, last: (
                last * discount * (purchase if surplus < 0 else salvage) * surplus - holding * stock
            ),
        )

    def measure(self, constraint: Constraint) -> Rationals:
        model, name = self.model, constraint.measure
        measure = define(model.scenario, name, constraint.customer, constraint.cycle)
        counted, cycles = (measure.per_unit != 0).tolist(), 1 if constraint.cycle else model.scenario.n_cycles
        asked = cycles * sum(
            row[at] * size for row in self.chances for at, (k, size) in enumerate(model.orders) if any(counted[k])
        )
        per_unit = 1 / Fraction(asked) if name.endswith("_rate") else Fraction(1)
        per_bought = decimal(measure.per_bought)
        return self.per_pair(
            lambda cycle: Fraction(constraint.cycle in (None, cycle + 1)),
            per_bought,
            lambda customer, answer: per_unit * counted[customer][answer],
            ZERO,
            lambda stock, surplus, last: (
                Fraction(bool(measure.per_stockout) and stock == 0, cycles)
                + bool(measure.per_leftover) * stock
                + last * per_bought * max(0, -surplus)
            ),
        )


def solve_exactly(scenario: Source, method: Method = "both", *, time_limit: TimeLimit = None) -> Solution:
    """Solves the full model, then proves the optimum in rational arithmetic; see ``Solution.exact_profit``."""
    budget, problem = budget_of(time_limit), Problem.of(scenario)
    problem.require_standard("exact arithmetic, which needs every figure as it was written,")
    if problem.scenario.is_infinite:
        raise InputError("exact: not available for infinite cycles")
    options = Options(method, "full", max_pairs=exact.MAX_ENTRIES, stored=True)
    problem = on_grid(problem, budget, options)
    solver = Solver(problem, options, budget, StockRange.first(problem, certain=True))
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
    rows = exact.exact_rows(proof.side, [numbers.measure(constraint) for constraint in problem.scenario.constraints])
    rational = ExactMDP(model.mdp, numbers.reward(), exact.exact_moves(model.mdp, numbers.probabilities()), rows)
    result = exact.verify_exactly(rational, proof.policy, proof.objective, answer.certificate, budget)
    policy = proof.policy if result.choice is None else model.mdp.policy_of(result.choice)
    answer = replace(answer, plan=TablePlan(model, policy, occupancy(model.mdp, policy)), evidence=result.certificate)
    return replace(solution_of(answer, engine, options), exact_profit=result.objective)
