"""What happens in a cycle. The MDP is built from this class alone; subclass it to change the model."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from dp.arrays import Floats, Ints
from leadtime.model.hook_checks import check_hooks
from leadtime.model.replenishing import Replenishing, check_first_order
from leadtime.model.selling import Answering
from leadtime.model.state_layout import StateLayout, Watched
from leadtime.model.stock_limit import stock_limits
from leadtime.scenario.schema import Scenario


class Dynamics(Replenishing, Answering):
    """The events of a cycle, each applied to many states at once: replenish, sell, close.

    ``states`` has a row per state: stock on hand, the units promised for each coming cycle start, and then any
    further columns (see ``promised``, ``on_order`` and ``column``). ``cycle`` counts from 0. Methods return new
    arrays, and cash in the money of their own cycle. What a subclass returns is checked, and a fault raises
    InputError, naming the method.

    Args:
        scenario: The scenario. leadtime makes the instances itself; pass it the class.
        order_up_to: The stock after the first order, if that is imposed.
        edited: Whether the model was changed, so that more stock must be considered.
    """

    is_standard, is_reduced = True, False
    bought_per_promised_unit = 0.0

    def __init_subclass__(cls, **keywords: Any):
        super().__init_subclass__(**keywords)
        if not cls.is_reduced:
            check_hooks(cls, Dynamics)

    def __init__(self, scenario: Scenario, order_up_to: int | None = None, edited: bool = False):
        StateLayout.__init__(self, scenario, 0 if self.is_reduced else scenario.longest_lead_time)
        self.order_up_to = order_up_to
        self.limits = vars(self).get("limits") or stock_limits(scenario, edited=edited)
        if order_up_to is not None:
            check_first_order(scenario, order_up_to)

    @classmethod
    def up_to(
        cls,
        limits: Sequence[int],
        scenario: Scenario,
        order_up_to: int | None,
        edited: bool,
        watched: Watched | None = None,
    ) -> Self:
        """With these stock limits, set first so that a subclass's ``__init__`` can read or change them."""
        dynamics = cls.__new__(cls)
        dynamics.limits = list(limits)
        if watched is not None:
            dynamics.watched = watched
        dynamics.__init__(scenario, order_up_to, edited=edited)  # type: ignore[misc]
        return dynamics

    def close(self, cycle: int, states: Ints) -> Floats:
        """The cash at a cycle's end."""
        return -self.costs.holding * states[:, 0]

    def carry_over(self, cycle: int, states: Ints) -> list[tuple[float | Floats, Ints]]:
        """(probability, states) for each way in which the cycle's last states reach the next cycle."""
        return [(1.0, states)]

    def settle(self, states: Ints) -> Floats:
        """After the last cycle: buy what is still owed, or salvage what is left."""
        surplus = self.position(states)
        cash: Floats = np.where(surplus < 0, self.costs.purchase, self.costs.salvage) * surplus
        return cash

    # Hooks of the reduced model.

    def bypass(self, cycle: int, opening: Ints) -> tuple[Ints, Ints, Floats] | None:
        """(rows, next cycle's states, probabilities) of transitions that skip the cycle."""
        return None

    def project(self, states: Ints, before_ordering: bool) -> Ints:
        """This model's states for states of the full model."""
        return states

    # What purchase_spend counts: the cash that was paid, unless a subclass says how many units were bought.

    def bought_on_ordering(self, cycle: int, after: Ints, quantity: Ints) -> Floats:
        """The units that count as bought when an order is placed."""
        return quantity.astype(np.float64)

    def bought_on_closing(self, cycle: int, states: Ints) -> Floats:
        """The units that count as bought at a cycle's end, to settle what is owed."""
        owed: Floats = np.maximum(0.0, -self.position(states)) * self.is_last(cycle)
        return owed

    def spent_on_ordering(self, cycle: int, after: Ints, quantity: Ints, cash: Floats) -> Floats:
        """What an order adds to the measure ``purchase_spend``."""
        if not self.overrides("bought_on_ordering"):
            return -cash
        return self.costs.purchase * self.bought_on_ordering(cycle, after, quantity) + self.costs.order_fee * (
            quantity > 0
        )

    def spent_on_closing(self, cycle: int, states: Ints) -> Floats:
        """On what is still owed after the last cycle."""
        if self.overrides("bought_on_closing"):
            return self.costs.purchase * self.bought_on_closing(cycle, states)
        spent = np.zeros(len(states))
        for chance, carried in self.carry_over(cycle, states) if self.is_last(cycle) else ():
            spent -= chance * self.settle(carried) * (self.position(carried) < 0)
        return spent
