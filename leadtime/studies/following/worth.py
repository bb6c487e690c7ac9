"""An engine's values, carried over to the moments at which an order waits for its answer."""

from collections.abc import Sequence

import numpy as np

from dp.arrays import Floats, Ints
from leadtime.engines.unfolding import Unfolding
from leadtime.engines.values import StateValues
from leadtime.model.answers import Order
from leadtime.model.steps import Moment, Move, Step, Steps


class Worth:
    """What states and pairs are worth if all later decisions are optimal. It is NaN where the engine cannot say."""

    def __init__(self, steps: Steps, values: StateValues):
        self._steps, self._values = steps, values
        self._ahead, self._of_nodes = Unfolding(), np.zeros(0)

    def at(self, moment: Moment, states: Ints) -> Floats:
        """The later units of a split order need ``look_ahead`` first."""
        if moment.order is None:
            return self._values.at(moment, states)
        return self._of_nodes[self._ahead.find(moment, states)]

    def after(self, move: Move) -> Floats:
        """0 where the move cannot happen."""
        possible, worth = np.flatnonzero(move.chance > 0), np.zeros(len(move.chance))
        if possible.size:
            worth[possible] = self.at(move.moment, move.states[possible])
        return worth

    def of_pairs(self, step: Step) -> Floats:
        worth = self._gained(step.amounts)
        for move in step.moves:
            worth = worth + step.discount * move.chance * self.after(move)
        return worth

    def _gained(self, amounts: Floats) -> Floats:
        gained: Floats = amounts[:, : len(self._values.per_term)] @ self._values.per_term
        return gained

    def look_ahead(self, waiting: Sequence[tuple[Moment, Ints]]) -> None:
        """Values all the ways in which the split orders of one period can be answered, unit by unit."""
        if not self._steps.scenario.splits:
            return
        self._ahead, taken = Unfolding(), []
        for moment, states in waiting:
            self._ahead.reach(moment, states)
        for layer in self._ahead.waiting():
            if layer.moment.order is not None:
                taken.append((layer, self._steps.in_a_cycle(layer.moment, layer.states)))
                if layer.moment.order.size > 1:
                    self._ahead.add(*taken[-1])
        self._of_nodes = np.full(self._ahead.n_states, np.nan)
        for layer, step in reversed(taken):
            by_pair = self.of_pairs(step)
            self._of_nodes[layer.nodes] = by_pair[best_pairs_of(step, by_pair)]

    def of_arrivals(self, step: Step, states: Ints) -> Floats:
        """(moves, states): what each order that may arrive is worth, and last that nobody comes.

        Each unit of a split order is answered as if it were the last. That is far quicker than looking ahead from
        every size, and gives the same where further units of stock are worth less and less.
        """
        *orders, nobody = step.moves
        by_order: dict[Order | None, Floats] = {}
        for move in reversed(orders):
            if move.moment.order not in by_order:
                by_order |= self._unit_by_unit(move.moment, states)
        period_cost = self._gained(self._steps.period_cost(nobody.moment, states))
        return np.array([*(by_order[move.moment.order] for move in orders), self.after(nobody) - period_cost])

    def _unit_by_unit(self, moment: Moment, states: Ints) -> dict[Order | None, Floats]:
        """The worth of this order; and if it may be split, of each smaller one of its class."""
        assert moment.order is not None
        customer, size = moment.order
        sizes, unit = (
            (range(1, size + 1), Order(customer, 1)) if self._steps.scenario.splits else ([size], moment.order)
        )
        found: dict[Order | None, Floats] = {}
        so_far = np.zeros(len(states))
        for answered in sizes:
            step = self._steps.in_a_cycle(moment._replace(order=unit), states)
            by_pair = self.of_pairs(step)
            best = best_pairs_of(step, by_pair)
            found[Order(customer, answered)] = so_far + by_pair[best]
            states = step.moves[0].states[best]
            if answered < size:  # the period does not end after all, so its cost is given back
                so_far = so_far + self._gained(step.amounts[best] + self._steps.period_cost(moment, states))
        return found


def best_pairs_of(step: Step, worth: Floats) -> Ints:
    """For each state, its pair that is worth the most. One of NaN is taken only where there is no other."""
    first_pair, known = np.flatnonzero(np.diff(step.owner, prepend=-1)), np.where(np.isnan(worth), -np.inf, worth)
    best = np.flatnonzero(known == np.maximum.reduceat(known, first_pair)[step.owner])
    return best[np.searchsorted(best, first_pair)]
