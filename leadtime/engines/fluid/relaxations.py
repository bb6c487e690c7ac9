"""The upper bound: the lesser of what the fluid LP and the position model allow."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from dp.arrays import Floats
from dp.budget import Budget
from leadtime.engines.fluid.position import PositionModel
from leadtime.engines.fluid.position_bound import least_bound, position_model
from leadtime.engines.fluid.program import FluidProgram, FluidSolution, opening_cycles
from leadtime.model.measures import cycle_count
from leadtime.model.problem import Problem
from lpmodels.side import Side


@dataclass(frozen=True)
class NamedBound:
    value: float
    source: str  # as a verdict names it


class GoalProgram:
    """A fluid LP that takes objectives and rows in the terms of a problem's goal."""

    def __init__(self, problem: Problem, order_up_to: int | None, opening: int):
        self._problem = problem
        self.program = FluidProgram(problem.scenario, order_up_to, problem.grid is not None, opening)

    @cached_property
    def term_gains(self) -> Floats:
        """(terms, variables)."""
        goal, scenario = self._problem.goal, self._problem.scenario
        return np.array([self.program.gain(goal.weights(scenario, picked)) for picked in np.eye(len(goal.terms))])

    def solve(self, side: Side, gain: Floats) -> FluidSolution:
        on_variables = replace(side, on_pairs=sparse.csr_array(side.on_pairs @ self.term_gains))
        return self.program.solve(gain @ self.term_gains, on_variables)


class Relaxations:
    """``planning`` is the LP with the scenario's own cycles, from which policies are made."""

    def __init__(self, problem: Problem, order_up_to: int | None):
        self._problem, self._order_up_to = problem, order_up_to
        self.planning = GoalProgram(problem, order_up_to, opening=0)
        opening = opening_cycles(problem.scenario)
        self.tightest = GoalProgram(problem, order_up_to, opening) if opening else self.planning

    def upper_bound(self, gain: Floats, planned: FluidSolution, budget: Budget) -> NamedBound:
        """``planned`` solves ``planning`` under the goal's rows. Those are charged at the LP's prices."""
        side = self._problem.goal.side
        fluid = planned if self.tightest is self.planning else self.tightest.solve(side, gain)
        bound, prices = NamedBound(fluid.bound, "the fluid LP"), side.usable(fluid.prices)
        model = self.position_model(side.priced(gain, prices), planned, budget)
        if model is None:
            return bound
        budget.report("bounding by the stock position")
        value = least_bound(model, self._order_up_to, budget) + side.dual_constant(prices, np.zeros(0))
        return NamedBound(value, "a relaxation to the stock position") if value < bound.value else bound

    def position_model(self, gain: Floats, planned: FluidSolution, budget: Budget) -> PositionModel | None:
        """Its units are booked at the LP's values. None if there is no time for it, or no such model."""
        if budget.expired:
            return None
        problem, scenario = self._problem, self._problem.scenario
        arrivals = np.arange(scenario.n_cycles) + scenario.supplier_lead_time
        scarcity = self.planning.program.at_starts(planned.unit_values, arrivals)
        if scenario.is_infinite:
            scarcity /= cycle_count(scenario)
        return position_model(problem.goal.weights(scenario, gain), problem.grid is not None, scarcity)
