"""What each decision gives up against the optimal values (its *regret*), summed by the kind of mistake.

Without constraints, the expected regrets add up to the policy's whole loss.
"""

from collections import Counter, defaultdict
from dataclasses import dataclass, field

import numpy as np

from dp.arrays import Floats, Ints
from leadtime.engines.policy import Decider
from leadtime.engines.values import StateValues
from leadtime.model.money import tie_tolerance
from leadtime.model.steps import Moment, Step, Steps
from leadtime.studies.following.follower import Taken
from leadtime.studies.following.worth import Worth, best_pairs_of
from validation.audit import Mistake

_TIES = 1_000  # a regret of fewer ties than this is rounding
_MOSTLY = (0.1, 0.9)  # the quantiles of a kind's cost that say where it mostly arises


@dataclass
class _Kind:
    """The cost of one kind of mistake, and how that is spread."""

    by_time: Counter[int] = field(default_factory=Counter)  # the period; for an order, the cycle
    by_stock: Counter[int] = field(default_factory=Counter)
    by_units: Counter[int] = field(default_factory=Counter)  # by which an order is off


class Regrets:
    """Adds up the regrets of weighted decisions. ``optimum`` says what to order, since trying all would take long."""

    def __init__(self, steps: Steps, values: StateValues, optimum: Decider):
        self.worth, self._steps, self._optimum = Worth(steps, values), steps, optimum
        self._rounding = _TIES * tie_tolerance(steps.scenario)
        self._kinds: dict[tuple[int | None, str, str], _Kind] = defaultdict(_Kind)  # by class, chosen and better
        self.has_unvalued = False  # whether some decision has led to a state without a value

    def add(self, moment: Moment, states: Ints, taken: Taken, weight: Floats) -> None:
        """``weight`` is what each state counts for."""
        step, used = taken.step, np.flatnonzero(taken.chance * weight[taken.step.owner] > 0)
        if not used.size:
            return
        worth = self.worth.of_pairs(step)
        best, better = self._best_order(moment, states) if moment.period == 0 else _best_answer(step, worth)
        rows = step.owner[used]
        regret = best[rows] - worth[used]
        self.has_unvalued |= bool(np.isnan(regret).any())
        is_mistake = regret > self._rounding
        used, rows = used[is_mistake], rows[is_mistake]
        cost = regret[is_mistake] * taken.chance[used] * weight[rows]
        if moment.order is None:
            self._add_orders(moment, states[rows], step.action[used] - better[rows], cost)
        else:
            self._add_answers(moment, states[rows], np.column_stack([step.action[used], better[rows]]), cost)

    def _best_order(self, moment: Moment, states: Ints) -> tuple[Floats, Ints]:
        quantities, chances = self._optimum.order_chances(self._steps.rules_of(moment), states)
        quantity = quantities[np.arange(len(states)), chances.argmax(axis=1)]
        best, known = np.full(len(states), np.nan), np.flatnonzero(chances.any(axis=1))
        if known.size:
            step = self._steps.ordering(moment, states[known], quantity[known], quantity[known])
            best[known] = self.worth.of_pairs(step)
        return best, quantity

    def _add_orders(self, moment: Moment, states: Ints, excess: Ints, cost: Floats) -> None:
        position = self._steps.dynamics.position(states)
        for is_of_it, chosen, better in (excess > 0, "too much", "less"), (excess < 0, "too little", "more"):
            if is_of_it.any():
                kind = self._kinds[None, f"ordering {chosen}", f"ordering {better}"]
                kind.by_time.update({self._steps.rules_of(moment) + 1: cost[is_of_it].sum()})
                kind.by_stock.update(_summed(position[is_of_it], cost[is_of_it]))
                kind.by_units.update(_summed(np.abs(excess[is_of_it]), cost[is_of_it]))

    def _add_answers(self, moment: Moment, states: Ints, chosen_and_better: Ints, cost: Floats) -> None:
        assert moment.order is not None
        names = self._steps.answer_names
        for chosen, better in set(map(tuple, chosen_and_better.tolist())):
            is_of_it = (chosen_and_better == (chosen, better)).all(axis=1)
            kind = self._kinds[moment.order.customer, names[chosen], names[better]]
            kind.by_time.update({moment.period: cost[is_of_it].sum()})
            kind.by_stock.update(_summed(states[is_of_it, 0], cost[is_of_it]))

    def mistakes(self, total_weight: float = 1.0) -> list[Mistake]:
        """The costliest first. The costs are divided by the ``total_weight``, such as the number of paths."""
        scenario, found = self._steps.scenario, []
        for (customer, chosen, better), kind in self._kinds.items():
            times, stocks = _mostly(kind.by_time), _mostly(kind.by_stock)
            if customer is not None:
                where = f"{scenario.classes[customer].name} orders, mostly in period {times} with stock {stocks}"
            else:
                cycles = f" in cycle {times}" if scenario.n_cycles > 1 else ""
                where = f"replenishment, mostly{cycles} from position {stocks}"
                chosen = f"{chosen} by {_mostly(kind.by_units)}"
            found.append(Mistake(where, chosen, better, float(sum(kind.by_time.values())) / total_weight))
        return sorted(found, key=lambda mistake: -mistake.cost)


def _best_answer(step: Step, worth: Floats) -> tuple[Floats, Ints]:
    best = best_pairs_of(step, worth)
    return worth[best], step.action[best]


def _summed(keys: Ints, cost: Floats) -> dict[int, float]:
    distinct, which = np.unique(keys, return_inverse=True)
    return dict(zip(distinct.tolist(), np.bincount(which, cost).tolist(), strict=True))


def _mostly(costs: Counter[int]) -> str:
    """The range that holds most of the cost."""
    keys = sorted(costs)
    shares = np.cumsum([costs[key] for key in keys])
    low, high = (keys[int(np.searchsorted(shares, quantile * shares[-1]))] for quantile in _MOSTLY)
    return str(low) if low == high else f"{low} to {high}"
