"""How many cycles a simulated run has, and what the cash of each counts for.

A run of infinite cycles has to end. Its first cycles let it forget its start. The later ones are taken for *settled*:
they share the weight of all the cycles that never came, which for an average is all of the weight.
"""

import math

from leadtime.model.demand import demand_moments
from leadtime.scenario.schema import Scenario

_LAST_WEIGHT = 1e-7  # a discounted run is complete when its cycles count for less
_USUAL_CYCLES, _FEWEST_CYCLES = 180, 60
_MOST_TO_USE_UP = 2_000  # cycles, for a large initial stock
_AFFORDABLE_STEPS = 100_000


def cycle_weights(scenario: Scenario, cycles: int | None = None) -> list[float]:
    """An infinite run has about so many ``cycles``; by default as many as a Shop can afford."""
    discount = scenario.discount
    if not scenario.is_infinite:
        return [discount**cycle for cycle in range(scenario.n_cycles)]
    cycles = cycles or _affordable_cycles(scenario)
    warm_up = cycles // 3 + _cycles_to_use_up(scenario)
    settled = cycles - cycles // 3
    if scenario.is_average:
        return [0.0] * warm_up + [1 / settled] * settled
    if _complete_cycles(scenario) <= warm_up + settled:
        return [discount**cycle for cycle in range(_complete_cycles(scenario))]
    weights = [discount**cycle for cycle in range(warm_up + settled)]
    share_of_the_rest = discount ** len(weights) / (1 - discount) / settled
    return weights[:warm_up] + [weight + share_of_the_rest for weight in weights[warm_up:]]


def is_short(scenario: Scenario) -> bool:
    """Whether the cycles are so long that a run has less time than usual to forget its start."""
    if not scenario.is_infinite or _affordable_cycles(scenario) >= _USUAL_CYCLES:
        return False
    return scenario.is_average or len(cycle_weights(scenario)) < _complete_cycles(scenario)


def is_slow(scenario: Scenario) -> bool:
    """Whether one policy's runs would take minutes, or would have to be short."""
    steps = len(cycle_weights(scenario)) * _steps_per_cycle(scenario)
    return steps > 2 * _AFFORDABLE_STEPS or is_short(scenario)


def _affordable_cycles(scenario: Scenario) -> int:
    cycles = max(_FEWEST_CYCLES, _AFFORDABLE_STEPS // _steps_per_cycle(scenario))
    return min(cycles, _USUAL_CYCLES) if scenario.is_average else cycles


def _complete_cycles(scenario: Scenario) -> int:
    return math.ceil(math.log(_LAST_WEIGHT, scenario.discount))


def _cycles_to_use_up(scenario: Scenario) -> int:
    demand = float(demand_moments(scenario)[0].sum())
    return min(_MOST_TO_USE_UP, math.ceil(2 * scenario.opening.owned / demand)) if demand else 0


def _steps_per_cycle(scenario: Scenario) -> int:
    """A step answers one kind of order in one period. It takes about as long for a thousand runs as for one."""
    return scenario.n_periods * sum(len(customer.size_chances) for customer in scenario.classes)
