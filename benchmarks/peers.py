"""The same problems for QuantEcon and Storm."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from dp.arrays import Floats, Ints
from leadtime import Scenario
from leadtime.model.stock_limit import stock_limits


@dataclass(frozen=True, eq=False)
class Grid:
    """The paper's equations 1, 4 and 5 on the (n, m) grid, for constant probabilities, as state-action pairs."""

    reward: Floats
    transition: Any
    states: Ints
    actions: Ints
    terminal: Floats
    stocks: int
    purchase: float

    def profit(self, first_values: Floats) -> float:
        by_stock = first_values.reshape(self.stocks, -1)[:, 0]
        return float(np.max(by_stock - self.purchase * np.arange(self.stocks)))


def grid_of(scenario: Scenario) -> Grid:
    """With the same stock limit that leadtime uses."""
    (short, long), costs, periods = scenario.classes, scenario.costs, scenario.n_periods
    chance_short, chance_long = scenario.arrivals[:, 0]
    stocks, width = stock_limits(scenario)[0] + 1, periods + 1
    n, m = np.divmod(np.arange(stocks * width), width)
    states = np.repeat(np.arange(len(n)), 1 + (n > 0))
    delivers = np.append(False, states[1:] == states[:-1])
    sold = np.where(n[states] > 0, states - width, states)
    answered = np.where(delivers, sold, states + (m[states] < periods))
    rows = np.tile(np.arange(len(states)), 3)
    chances = np.repeat([1 - chance_short - chance_long, chance_short, chance_long], len(states))
    transition = sparse.csr_matrix((chances, (rows, np.concatenate([states, sold, answered]))))
    reward = chance_short * short.price * (n[states] > 0) + chance_long * long.price
    terminal = np.where(m > n, costs.purchase, costs.salvage) * (n - m) - costs.holding * n
    return Grid(reward, transition, states, delivers.astype(np.int64), terminal, stocks, costs.purchase)


def quantecon_solver(grid: Grid, periods: int) -> Any:
    """A call that runs QuantEcon's backward induction; building its model is not timed."""
    from quantecon.markov import DiscreteDP, backward_induction

    with warnings.catch_warnings(action="ignore"):  # it warns of a discount of 1
        model = DiscreteDP(grid.reward, grid.transition, 1.0, grid.states, grid.actions)
    return lambda: grid.profit(backward_induction(model, periods, grid.terminal)[0][0])


def storm_value(path: Path) -> tuple[float, int]:
    """Builds and solves an exported PRISM file. Returns the optimum and Storm's count of states."""
    import stormpy

    program = stormpy.parse_prism_program(str(path))
    properties = stormpy.parse_properties(path.read_text().splitlines()[0].removeprefix("// Check: "), program)
    model = stormpy.build_model(program, properties)
    return stormpy.model_checking(model, properties[0]).get_value(model.initial_states[0]), model.nr_states
