"""Finds a practical rule, and evaluates it with the engine that solves the problem.

A search evaluates a hundred cards or more. In a small model each is evaluated exactly. In a large one they are
compared by simulation, and only the winner is evaluated exactly.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from dp.arrays import Floats
from dp.errors import OutOfTime, SolverFailure, TooLarge
from leadtime.engines.card import CardPolicy
from leadtime.engines.engine import Engine, Evaluation, Unsuited
from leadtime.engines.fluid.engine import FluidEngine
from leadtime.engines.table import can_bound
from leadtime.model.card import Card
from leadtime.model.goal import PROFIT, Goal
from leadtime.model.options import QUICK, TimeLimit
from leadtime.model.problem import Problem, Source
from leadtime.model.stock_range import StockRange
from leadtime.model.timeline import Timeline
from leadtime.results.practical_rule import PracticalRule, RuleConstraint
from leadtime.results.solution import Solution
from leadtime.solving.grid import coarsest_grid
from leadtime.solving.practical.search import CardSearch, cell_shifts, order_shifts, row_shifts
from leadtime.solving.practical.start import Draft, first_drafts
from leadtime.solving.solve import optimum_of, solver_for_study
from leadtime.solving.solver import Solver
from lpmodels.completion import best_variables
from validation.checks import TOLERANCE

# Work is counted in state-action pairs, and not in seconds, so that every machine finds the same card.
_SEARCH_PAIRS, _PAIRS_PER_PERIOD, _PASSES_WITHOUT_END = 20_000_000, 1_000, 20
_FEWEST_TRIES, _SIMULATED_TRIES, _MOST_TRIES = 25, 100, 1_000
# A small simulation can hardly tell whether constraints are met, so there fewer exact tries are worth more.
_EFFORT_FOR_CONSTRAINTS, _ENOUGH_FOR_CONSTRAINTS = 2, 50
# One cycle has few simulated orders, so with a bound on each the search ends with some exact tries, if those are cheap.
_POLISHING_TRIES, _PAIRS_TO_POLISH = 80, 5_000_000
_FEWEST_SIMULATED_PERIODS = 40
_LEAST_SECONDS = 3.0  # with less time left, no rule is searched for unasked
_ATTEMPTS = 3  # to meet the constraints, where the search only simulates them
_USUAL_PRICE = 0.1  # of the objective: the charge for missing a row that has no shadow price


def practical_rule(source: Source, *, time_limit: TimeLimit = None) -> PracticalRule:
    """Searches for the best rule that fits on a card, and finds what it loses against the optimum.

    The card has an ordering rule, a level for each class through the cycle, and a rule for promising and declining.

    Args:
        source: A scenario; or a problem, a solution or an edited Pyomo model, whose changes are kept.
        time_limit: Seconds, by default 300. The search stops after half of them.

    Returns:
        The rule. It answers orders as a solution does, and ``simulate`` and ``save_policy`` take it.

    Raises:
        InputError: The model is past a size limit, or its objective is not the profit.
        Infeasible: No policy meets the constraints.
        SolverFailure: No answer was found in time.

    Example:
        >>> import leadtime
        >>> rule = leadtime.practical_rule(leadtime.load("examples/three-lead-times.toml"))
        >>> rule.profit > 0.99 * rule.optimum.profit
        True
        >>> rule.decide(time=0.9, stock=3, promised=(1, 1), customer="medium")
        'deliver'
    """
    solver = solver_for_study(source, time_limit)
    return RuleFinder(solver, optimum_of(source, solver)).best_rule()


def rule_if_needed(solver: Solver, optimum: Solution) -> tuple[PracticalRule | None, str]:
    """As an aside to a solve: the rule, or a sentence on why there is none. Both are empty if none is needed."""
    if optimum.problem.has_risk:
        return None, "leadtime risk says how this policy differs from the one with the best mean."
    if optimum.options.imposes_decisions or optimum.has_simple_form or not optimum.problem.goal.is_profit:
        return None, ""
    if solver.deadline.remaining < _LEAST_SECONDS:
        return None, "There was no time left to look for a practical rule."
    try:
        return RuleFinder(solver, optimum).best_rule(), ""
    except (SolverFailure, TooLarge) as error:
        return None, f"No practical rule was found: {error}."


class RuleFinder:
    """Searches for cards, and evaluates them, for one problem whose optimum is known."""

    def __init__(self, solver: Solver, optimum: Solution):
        solver.problem.require_profit("a practical rule")
        solver.problem.require_no_risk("a practical rule")
        self._solver, self._optimum, self._problem = solver, optimum, optimum.problem
        self._deadline = solver.deadline
        self.dynamics = optimum.stock_range.without_limits(optimum.problem)

    @cached_property
    def _engine(self) -> Engine:
        if self._optimum.is_simulated:
            return FluidEngine(self._problem, QUICK, self._optimum.stock_range)
        return self._solver.engine(self._optimum.stock_range)

    @cached_property
    def _cycles_bounded(self) -> int:
        """How many cycles a constraint holds in one by one; 0 without such a constraint."""
        return len({row.cycle for row in self._optimum.constraints if row.stated_as})

    def evaluated(self, card: Card) -> PracticalRule:
        """The card with what it earns. That is exact, unless the optimum is simulated or the card leaves its states."""
        self._deadline.report("evaluating the practical rule")
        policy = CardPolicy(card, self.dynamics)
        with self._deadline.enforced():
            try:
                figures = self._engine.evaluate(policy, self._deadline)
            except Unsuited:
                if not can_bound(self._problem, QUICK):
                    raise SolverFailure("the rule leads to states past those that the model was solved for") from None
                figures = FluidEngine(self._problem, QUICK, self._solver.stock).evaluate(policy, self._deadline)
        return self._rule_of(policy, figures)

    def _rule_of(self, policy: CardPolicy, figures: Evaluation) -> PracticalRule:
        goal, side, columns = self._problem.goal, self._problem.goal.side, figures.columns
        point = best_variables(side, columns, TOLERANCE)
        profit, activity = goal.value(columns, point), side.activity(columns, point)
        margins = np.zeros(1 + len(activity)) if figures.margins is None else figures.margins
        if figures.margins is None:
            profit = self._problem.continuous_time.profit(profit)  # a simulation is in continuous time already
            is_met = side.violation(columns, point) <= TOLERANCE
        else:
            is_met = (activity - margins[1:] >= side.lower) & (activity + margins[1:] <= side.upper)
        rows = zip(side.names, (activity + side.offset).tolist(), margins[1:].tolist(), is_met.tolist(), strict=True)
        return PracticalRule(
            optimum=self._optimum,
            plan=policy,
            profit=profit,
            is_simulated=figures.margins is not None,
            margin=float(margins[0]),
            constraints=tuple(RuleConstraint(*row) for row in rows),
            totals=figures.totals(),
            variables=side.variables.by_name(point),
            edited_profit=goal.value(columns, point) - float(columns[goal.column(PROFIT)]),
        )

    def best_rule(self) -> PracticalRule:
        starts, tries = first_drafts(self._optimum, self.dynamics), self._exact_tries()
        enough = _ENOUGH_FOR_CONSTRAINTS if self._problem.has_goal else _SIMULATED_TRIES
        if tries < enough and can_bound(self._problem, QUICK):
            return self._by_simulation(starts)
        return self._exactly(starts, max(_FEWEST_TRIES, tries))

    def _exactly(self, starts: list[Draft], tries: int) -> PracticalRule:
        def exactly(card: Card) -> Floats:
            return self._engine.evaluate(CardPolicy(card, self.dynamics), self._deadline).columns

        with self._deadline.enforced():
            best = self._search(starts, self._problem.goal, exactly, tries, is_exact=True)
        return self.evaluated(best.card(self.dynamics))

    def _exact_tries(self) -> int:
        """How many cards there is time to evaluate exactly."""
        scenario = self._problem.scenario
        if not self._engine.is_exact:
            return 0
        work = self._engine.pairs + _PAIRS_PER_PERIOD * scenario.n_periods * scenario.n_cycles
        if scenario.is_infinite:
            work *= _PASSES_WITHOUT_END
        effort = _EFFORT_FOR_CONSTRAINTS if self._problem.has_goal else 1
        return min(_MOST_TRIES, effort * _SEARCH_PAIRS // work)

    def _search(
        self, starts: list[Draft], goal: Goal, evaluate: Callable[[Card], Floats], tries: int, is_exact: bool
    ) -> Draft:
        dynamics, first = self.dynamics, starts[0]
        stages = [[*order_shifts(first, dynamics), *row_shifts(dynamics, Timeline.of(self._problem))]]
        if is_exact:
            stages.append([*cell_shifts(first, dynamics), *order_shifts(first, dynamics)])
        shadow_prices = np.array([abs(row.shadow_price or 0.0) for row in self._optimum.constraints])
        usual = _USUAL_PRICE * abs(self._optimum.profit) / (self._cycles_bounded or 1)
        prices = np.where(shadow_prices > 0, shadow_prices * goal.side.unit, usual)
        search = CardSearch(dynamics, goal, evaluate, tries, self._deadline.at_most(self._deadline.remaining / 2))
        return search.best(starts, stages, prices)

    def _by_simulation(self, starts: list[Draft]) -> PracticalRule:
        """Searches with simulated figures, and evaluates only the winner properly.

        A simulation puts each row a little off. So the bounds are moved by what it was off for the last card.
        """
        problem, goal, side = self._problem, self._problem.goal, self._problem.goal.side
        simulator = FluidEngine(_on_a_coarse_grid(problem), QUICK, StockRange.first(problem))
        aimed, found = goal, list[PracticalRule]()
        drafts = []
        for attempt in range(_ATTEMPTS if side.names else 1):
            draft = self._search(starts, aimed, simulator.estimate_card, _SIMULATED_TRIES, is_exact=False)
            drafts.append(draft)
            card = draft.card(self.dynamics)
            found.append(rule := self.evaluated(card))
            # The first card may meet the rows with too much to spare, so there is always a second.
            if not side.names or (rule.meets_constraints and attempt > 0) or self._deadline.expired:
                break
            values, margins = np.array([(row.value, row.margin) for row in rule.constraints]).T
            off_by = side.on_pairs @ simulator.estimate_card(card) + side.offset - values
            # After a second miss, the next card is also allowed to be off by somewhat more than this one.
            room = margins + attempt * np.abs(off_by) / 2
            aimed = replace(
                goal, side=replace(side, lower=side.lower + off_by + room, upper=side.upper + off_by - room)
            )
            starts = [draft]
        if self._cycles_bounded and self._engine.is_exact and self._engine.pairs <= _PAIRS_TO_POLISH:
            richest = max(zip(found, drafts, strict=True), key=lambda pair: pair[0].profit)[1]
            with suppress(OutOfTime):
                found.append(self._exactly([richest], _POLISHING_TRIES))
        return max(found, key=lambda rule: (sum(row.is_met for row in rule.constraints), rule.profit))


def _on_a_coarse_grid(problem: Problem) -> Problem:
    """The problem with few periods, for simulating rates. Any number of orders can then arrive in a period."""
    if problem.grid is None:
        return problem
    coarsest = coarsest_grid(problem.scenario)
    periods = min(problem.grid.periods, coarsest * -(-_FEWEST_SIMULATED_PERIODS // coarsest))
    return replace(problem, scenario=problem.scenario.replace(periods=periods))
