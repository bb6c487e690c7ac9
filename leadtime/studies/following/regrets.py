"""What each decision gives up against the optimal values (its *regret*), summed by the kind of mistake.

Without constraints, the expected regrets add up to the policy's whole loss.
"""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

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


class _Key(NamedTuple):
    """A kind of mistake."""

    customer: int | None  # None for a replenishment
    chosen: str
    better: str


@dataclass
class _Spread:
    """How the cost of one kind of mistake is spread."""

    by_time: Counter[int] = field(default_factory=Counter)  # the period; for a replenishment, the cycle
    by_stock: Counter[int] = field(default_factory=Counter)
    by_units: Counter[int] = field(default_factory=Counter)  # by which a replenishment is off

    @property
    def cost(self) -> float:
        return float(sum(self.by_time.values()))

    def add(self, other: "_Spread", weight: float) -> None:
        for name, counts in vars(other).items():
            getattr(self, name).update({key: weight * cost for key, cost in counts.items()})


_Kinds = defaultdict[_Key, _Spread]


class Regrets:
    """Adds up the regrets of weighted decisions. ``optimum`` says what to order, since trying all would take long."""

    def __init__(self, steps: Steps, values: StateValues, optimum: Decider):
        self.worth, self._steps, self._optimum = Worth(steps, values), steps, optimum
        self._rounding = _TIES * tie_tolerance(steps.scenario)
        self._valued: _Kinds = defaultdict(_Spread)
        # Decisions that lead from the engine's states to others, such as a far too large order. Each counts 1.
        self._unvalued: _Kinds = defaultdict(_Spread)

    @property
    def has_unvalued(self) -> bool:
        return bool(self._unvalued)

    def add(self, moment: Moment, states: Ints, taken: Taken, weight: Floats) -> None:
        """``weight`` is what each state counts for."""
        step = taken.step
        by_pair = taken.chance * weight[step.owner]
        if not by_pair.any():
            return
        worth = self.worth.of_pairs(step)
        best, better = self._best_order(moment, states) if moment.period == 0 else _best_answer(step, worth)
        regret = best[step.owner] - worth
        leaves = np.isnan(worth) & ~np.isnan(best[step.owner])
        add_some = self._add_orders if moment.period == 0 else self._add_answers
        for kinds, cost in (self._valued, np.where(regret > self._rounding, regret, 0.0)), (self._unvalued, leaves):
            if (pairs := np.flatnonzero(by_pair * cost)).size:
                rows = step.owner[pairs]
                add_some(kinds, moment, states[rows], step.action[pairs], better[rows], (by_pair * cost)[pairs])

    def _best_order(self, moment: Moment, states: Ints) -> tuple[Floats, Ints]:
        quantities, chances = self._optimum.order_chances(self._steps.rules_of(moment), states)
        quantity = quantities[np.arange(len(states)), chances.argmax(axis=1)]
        best, known = np.full(len(states), np.nan), np.flatnonzero(chances.any(axis=1))
        if known.size:
            step = self._steps.ordering(moment, states[known], quantity[known], quantity[known])
            best[known] = self.worth.of_pairs(step)
        return best, quantity

    def _add_orders(
        self, kinds: _Kinds, moment: Moment, states: Ints, chosen: Ints, better: Ints, cost: Floats
    ) -> None:
        position, excess = self._steps.dynamics.position(states), chosen - better
        for is_of_it, too, instead in (
            (excess > 0, "too many", "a smaller order"),
            (excess < 0, "too few", "a larger order"),
        ):
            if is_of_it.any():
                spread = kinds[_Key(None, too, instead)]
                spread.by_time.update({self._steps.rules_of(moment) + 1: cost[is_of_it].sum()})
                spread.by_stock.update(_summed(position[is_of_it], cost[is_of_it]))
                spread.by_units.update(_summed(np.abs(excess[is_of_it]), cost[is_of_it]))

    def _add_answers(
        self, kinds: _Kinds, moment: Moment, states: Ints, chosen: Ints, better: Ints, cost: Floats
    ) -> None:
        assert moment.order is not None
        names = self._steps.answer_names
        for answer, instead in sorted(set(zip(chosen.tolist(), better.tolist(), strict=True))):
            is_of_it = (chosen == answer) & (better == instead)
            spread = kinds[_Key(moment.order.customer, names[answer], names[instead])]
            spread.by_time.update({moment.period: cost[is_of_it].sum()})
            spread.by_stock.update(_summed(states[is_of_it, 0], cost[is_of_it]))

    def mistakes(self, total_weight: float, loss: float | None) -> list[Mistake]:
        """The costliest first. The costs are divided by the ``total_weight``, such as the number of paths.

        Given the whole ``loss``, what the regrets do not explain is shared among the decisions that have no value.
        """
        kinds: _Kinds = defaultdict(_Spread)
        for key, spread in self._valued.items():
            kinds[key].add(spread, 1 / total_weight)
        rest = 0.0 if loss is None else loss - sum(spread.cost for spread in kinds.values())
        unvalued = sum(spread.cost for spread in self._unvalued.values())
        for key, spread in self._unvalued.items():
            if rest > self._rounding:
                kinds[key].add(spread, rest / unvalued)
        found = [self._in_words(key, spread) for key, spread in kinds.items()]
        return sorted(found, key=lambda mistake: -mistake.cost)

    def _in_words(self, key: _Key, spread: _Spread) -> Mistake:
        scenario, times, stocks = self._steps.scenario, _mostly(spread.by_time), _mostly(spread.by_stock)
        if key.customer is not None:
            where = f"{scenario.classes[key.customer].name} orders, period {times}, stock {stocks}"
            return Mistake(where, key.chosen, key.better, spread.cost)
        cycles = f", cycle {times}" if scenario.n_cycles > 1 else ""
        chosen = f"{_mostly(spread.by_units)} {key.chosen}"
        return Mistake(f"replenishing{cycles}, position {stocks}", chosen, key.better, spread.cost)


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
