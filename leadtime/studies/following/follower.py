"""A problem's steps, with the actions that a policy takes in them."""

from typing import NamedTuple

import numpy as np

from dp.arrays import Floats, Ints
from dp.distribution import Distribution
from leadtime.engines.policy import Decider
from leadtime.model.measures import Measure, units_asked_for
from leadtime.model.menu import Menu
from leadtime.model.problem import Problem
from leadtime.model.steps import Moment, Step, Steps, counted_for


class Taken(NamedTuple):
    """A step, and the policy's probability for each of its pairs."""

    step: Step
    chance: Floats


class Follower:
    """Takes the steps of a policy that decides in every state, and within the rules.

    They count the goal's terms, and then for each rate among those the units asked for.
    """

    def __init__(self, problem: Problem, menu: Menu, policy: Decider):
        self.policy, self.scenario = policy, problem.scenario
        counted = counted_for(problem.goal.terms, menu.dynamics)
        rates = {at: each for at, each in enumerate(counted, start=1) if isinstance(each, Measure) and each.asked}
        self.n_terms, self._rate_columns = 1 + len(counted), list(rates)
        self.risks = {at: term.risk for at, term in enumerate(problem.goal.terms) if term.risk}  # by column
        self.n_columns = self.n_terms + len(rates)
        self.steps = Steps(menu.dynamics, [*counted, *map(units_asked_for, rates.values())])

    def take(self, moment: Moment, states: Ints, profit: Floats | None = None) -> Taken:
        """An order's step has only the quantities that the policy chooses. An answer's has all that are allowed."""
        policy = self.policy if profit is None else self.policy.given(profit)
        if moment.period == 0:
            return self._order(policy, moment, states)
        step = self.steps.in_a_cycle(moment, states)
        if moment.order is None:
            return Taken(step, np.ones(len(states)))
        chances = policy.answer_chances(self.steps.rules_of(moment), moment.period, states, moment.order)
        return Taken(step, chances[step.owner, step.action])

    def _order(self, policy: Decider, moment: Moment, states: Ints) -> Taken:
        cycle = self.steps.rules_of(moment)
        quantities, chances = policy.order_chances(cycle, states)
        rows, alternatives = np.nonzero(chances)
        quantity = quantities[rows, alternatives]
        step = self.steps.ordering(moment, states[rows], quantity, quantity)
        return Taken(Step(rows, step.action, step.amounts, step.moves), chances[rows, alternatives])

    def terms_of(self, totals: Floats, profits: Floats | None = None) -> Floats:
        """(paths, terms) from the totals of some paths. A rate is the ratio of two means, by the delta method.

        So it divides by the demand that really came, which a user's dynamics may have changed. The measures of risk are
        filled in if the paths' ``profits`` are given.
        """
        terms = totals[:, : self.n_terms].copy()
        for column, asked in zip(self._rate_columns, totals[:, self.n_terms :].T, strict=True):
            if asked.any():
                rate = terms[:, column].sum() / asked.sum()
                terms[:, column] = rate + (terms[:, column] - rate * asked) / asked.mean()
        if profits is not None and self.risks:
            sample = Distribution.of_runs(profits)
            for column, measure in self.risks.items():
                terms[:, column] = measure.by_run(profits, sample)
        return terms
