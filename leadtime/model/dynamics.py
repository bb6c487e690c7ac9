"""What happens in a cycle. The MDP is built from this class alone; subclass it to change the model."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np

from dp.arrays import Floats, Ints
from leadtime.model.backlog import deepest_position
from leadtime.model.hook_checks import check_hooks
from leadtime.model.replenishing import Replenishing, check_first_order
from leadtime.model.selling import Selling
from leadtime.model.state_layout import StateLayout
from leadtime.model.state_range import StateRange, Watched, watched_by
from leadtime.model.stock_limit import stock_limits
from leadtime.scenario.schema import Scenario


class Dynamics(Replenishing, Selling):
    """The events of a cycle, each applied to many states at once: replenish, sell, close.

    ``states`` has a row per state: stock on hand, the units promised for each coming cycle start, and then any
    further columns (see ``promised``, ``on_order`` and ``column``). ``cycle`` counts from 0. Methods return new
    arrays, and cash in the money of their own cycle. What a subclass returns is checked, and a fault raises
    InputError, naming the method.

    Args:
        scenario: The scenario. leadtime makes the instances itself; pass it the class.
        order_up_to: The stock after the first order, if that is imposed.
        edited: Whether the model was changed, so that more stock must be considered.
        state_range: The stock limits and the classes to watch. By default they follow from the scenario.

    Example:
        >>> import leadtime
        >>> class Rent(leadtime.Dynamics):
        ...     def close(self, cycle, states):
        ...         return super().close(cycle, states) - 100
        >>> scenario = leadtime.load("examples/paper.toml")
        >>> round(leadtime.solve(scenario, dynamics=Rent).profit, 2)  # 319.8 without the rent
        219.8
    """

    is_standard = True  # marks the class that `overrides` compares with
    is_reduced = False
    # Empty until a range is given, or the constructor works them out.
    limits: list[int] = []
    watched: Watched = ()
    bought_per_promised_unit = 0.0

    def __init_subclass__(cls, **keywords: Any):
        super().__init_subclass__(**keywords)
        if cls.__init__ is not Dynamics.__init__:
            cls.__init__ = _taking_a_range(cls.__init__)  # type: ignore[method-assign]
        if not cls.is_reduced:
            check_hooks(cls, Dynamics)

    def __init__(
        self,
        scenario: Scenario,
        order_up_to: int | None = None,
        edited: bool = False,
        *,
        state_range: StateRange | None = None,
    ):
        if state_range is not None:
            self._cover(state_range)
        ahead = 0 if self.is_reduced else scenario.longest_lead_time
        StateLayout.__init__(self, scenario, ahead, self.watched or watched_by(scenario))
        self.order_up_to = order_up_to
        self.limits = self.limits or stock_limits(scenario, edited=edited)
        if self.position_floor is not None:
            self.deepest_position = deepest_position(scenario, self.position_floor)
        if order_up_to is not None:
            check_first_order(scenario, order_up_to)

    def _cover(self, state_range: StateRange) -> None:
        self.limits, self.watched = list(state_range.limits), state_range.watched
        self.position_floor = state_range.floor

    @classmethod
    def up_to(
        cls,
        limits: Sequence[int],
        scenario: Scenario,
        order_up_to: int | None,
        edited: bool,
        watched: Watched | None = None,
        floor: int | None = None,
    ) -> Self:
        """With these stock limits, which a subclass's ``__init__`` can read or change."""
        state_range = StateRange(tuple(limits), watched or (), floor)
        return cls(scenario, order_up_to, edited=edited, state_range=state_range)

    def close(self, cycle: int, states: Ints) -> Floats:
        """The cash at a cycle's end."""
        waiting = self.scenario.backlog_cost * self.units_backordered(states).sum(axis=1)
        cash: Floats = -self.costs.holding * states[:, 0] - waiting
        return cash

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
        if not self.is_last(cycle):
            return np.zeros(len(states))
        owed: Floats = np.maximum(0.0, -self.position(states))
        return owed

    def spent_on_ordering(self, cycle: int, after: Ints, quantity: Ints, cash: Floats) -> Floats:
        """What an order adds to the measure ``purchase_spend``."""
        if not self.overrides("bought_on_ordering"):
            return -cash
        fees: Floats = np.where(quantity > 0, self.costs.order_fee, 0.0)
        return self.costs.purchase * self.bought_on_ordering(cycle, after, quantity) + fees

    def spent_on_closing(self, cycle: int, states: Ints) -> Floats:
        """What a cycle's end adds to ``purchase_spend``: after the last one, the cost of what is still owed."""
        if self.overrides("bought_on_closing"):
            return self.costs.purchase * self.bought_on_closing(cycle, states)
        spent = np.zeros(len(states))
        if self.is_last(cycle):
            for chance, carried in self.carry_over(cycle, states):
                spent -= chance * np.where(self.position(carried) < 0, self.settle(carried), 0.0)
        return spent


def _taking_a_range(constructor: Callable[..., None]) -> Callable[..., None]:
    """A subclass's own ``__init__`` need not know of ``state_range``. It finds the limits set when it starts."""

    @functools.wraps(constructor)
    def with_range(self: Dynamics, *arguments: Any, state_range: StateRange | None = None, **keywords: Any) -> None:
        if state_range is not None:
            self._cover(state_range)
        constructor(self, *arguments, **keywords)

    return with_range
