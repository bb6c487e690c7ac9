"""The questions that a planner asks of a policy, whether it was just solved or read from a file."""

import math
import sys
import warnings
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from dp.arrays import Ints
from dp.errors import InputError
from leadtime.engines.policy import Adviser, Decider
from leadtime.model.answers import Order, answer_names
from leadtime.model.dynamics import Dynamics
from leadtime.model.events import askable_sizes, units_bought
from leadtime.model.state_layout import BACKLOG
from leadtime.model.timeline import moment_in_words, period_at
from leadtime.scenario.opening import Opening
from leadtime.scenario.schema import Scenario

Units = int | Sequence[int]

_MOST_UNITS = 10**9


class Advising:
    """Turns a planner's words into a state, asks the policy, and names its answer."""

    if TYPE_CHECKING:  # the fields of the classes that use this one

        @property
        def scenario(self) -> Scenario: ...

        @property
        def plan(self) -> Adviser: ...

    @property
    def _dynamics(self) -> Dynamics:
        raise NotImplementedError

    @property
    def _complete_levels(self) -> dict[str, list[int]] | None:
        """The commitment levels, if they give every answer to an order."""
        raise NotImplementedError

    def _state(
        self,
        stock: int,
        promised: Units,
        cycle: int,
        on_order: Units | None,
        more: Mapping[str, int] | None,
        backlog: int,
        in_cycle: bool = True,
    ) -> tuple[int, Ints]:
        """The cycle from 0, and the state as a row, from a planner's arguments.

        Before an order, units can be due at once even if the state has no column for them.
        """
        scenario, dynamics = self.scenario, self._dynamics
        require_whole("cycle", cycle, 1, None if scenario.is_infinite else scenario.n_cycles)
        require_whole("stock", stock, 0, _MOST_UNITS)
        fewest = 0 if in_cycle else 1
        due = _by_start("promised", promised, max(fewest, dynamics.ahead))
        arriving = _by_start("on_order", 0 if on_order is None else on_order, max(fewest, dynamics.delay))
        state = dynamics.opening_state(Opening(int(stock), due, arriving))
        require_whole("backlog", backlog, 0, _MOST_UNITS)
        if backlog and not scenario.has_backorders:
            raise InputError('backlog: no class has the lead time "any"')
        dynamics.units_backordered(state)[:] = backlog
        for name, value in (more or {}).items():
            require_whole(name, value, 0, _MOST_UNITS)
            state[0, dynamics.column(name)] = value
        return min(cycle, scenario.n_cycles) - 1, state

    def _warn_of_what_is_left_out(self, on_order: Units | None, more: Mapping[str, int] | None, in_cycle: bool) -> None:
        """Warns of the parts of the state that the caller did not give. Missed units matter only ``in_cycle``."""
        dynamics = self._dynamics
        left_out = [name for name in dynamics.more_names if name not in (more or {})]
        if self.scenario.has_backorders:  # it has an argument of its own
            left_out = [name for name in left_out if name != BACKLOG]
        of_orders = dynamics.more_names[: dynamics.delay]
        if on_order is None and set(of_orders) & set(left_out):
            text = "on_order was left out, so this answer is for no units on order; pass on_order=0 if that is so"
            warnings.warn(text, stacklevel=_level_of_the_caller())
        names = [name for name in left_out if name not in of_orders and (in_cycle or name in dynamics.own_state)]
        if names:
            assumed = {name: dynamics.own_state.get(name, 0) for name in names}
            text = f"more does not give all of the state, so this answer is for more={assumed}; pass that if it is so"
            warnings.warn(text, stacklevel=_level_of_the_caller())

    def _plan_at(self, profit: float | None) -> Decider:
        if profit is None:
            return self.plan
        if isinstance(profit, bool) or not isinstance(profit, Real) or not math.isfinite(profit):
            raise InputError(f"profit_so_far: {profit!r} is not a finite number")
        return self.plan.given(np.array([float(profit)]))

    def _warn_if_in_doubt(self, cycle: int, period: int, state: Ints) -> None:
        if doubt := self.plan.doubt(cycle, period, state[0]):
            warnings.warn(f"{doubt}, so this answer is a reasonable one, not proven", stacklevel=_level_of_the_caller())

    def orders(
        self,
        stock: int,
        promised: Units = 0,
        cycle: int = 1,
        *,
        on_order: Units | None = None,
        more: Mapping[str, int] | None = None,
        backlog: int = 0,
        profit_so_far: float | None = None,
    ) -> dict[int, float]:
        """What to order at the start of a cycle. The scenario's opening state is no default for any argument.

        Args:
            stock: The units on hand.
            promised: The units promised for this cycle start, or one number for each coming start.
            cycle: The cycle, from 1.
            on_order: With a supplier lead time, the units that arrive at each coming cycle start. Left out, it is
                taken for none, with a warning.
            more: Any other state, by name. Left out, it is taken to be as at the start, with a warning.
            backlog: With backorders, the units that wait.
            profit_so_far: For a policy that limits risk: all the cash until now, discounted to the first cycle.

        Returns:
            The units to order, with their probabilities.

        Raises:
            InputError: An argument is out of range, or no policy can be in that state.
        """
        index, state = self._state(stock, promised, cycle, on_order, more, backlog, in_cycle=False)
        if (state[0, 1:] < 0).any():
            raise InputError(f"promised: {promised} is more than the stock and the units that arrive now")
        self._warn_of_what_is_left_out(on_order, more, in_cycle=False)
        quantities, chances = self._plan_at(profit_so_far).order_chances(index, state)
        if self.plan.ignores_promises:
            # It buys what is owed unit by unit. Under packs it has one cycle, and nothing is owed when that starts.
            chances = chances * (quantities == self._dynamics.rounded_up(quantities))
        if not chances.any():
            raise InputError(f"no policy starts cycle {cycle} with stock {stock} and {promised} promised")
        self._warn_if_in_doubt(index, 0, state)
        bought, found = (
            units_bought(self._dynamics, index, state[[0] * quantities.shape[1]], quantities[0]),
            dict[int, float](),
        )
        for units, chance in zip(bought[chances[0] > 0].tolist(), chances[0, chances[0] > 0].tolist(), strict=True):
            found[units] = found.get(units, 0.0) + chance
        return found

    def chances(
        self,
        period: int | None = None,
        stock: int | None = None,
        promised: int | Sequence[int] = 0,
        *,
        time: float | None = None,
        customer: str | None = None,
        size: int = 1,
        cycle: int = 1,
        on_order: Units | None = None,
        more: Mapping[str, int] | None = None,
        backlog: int = 0,
        profit_so_far: float | None = None,
    ) -> dict[str, float]:
        """The answers to one order, with their probabilities.

        Args:
            period: The period in which the order arrives, from 1.
            stock: The units on hand.
            promised: The units promised for the next cycle start, or one number for each coming start.
            time: In place of ``period``: the share of the cycle that has passed, from 0 to 1.
            customer: The order's class. It may be left out if only one class can wait.
            size: The units ordered. A split order is answered a unit at a time, and this is how many remain.
            cycle: The cycle, from 1.
            on_order: With a supplier lead time, the units that arrive at each coming cycle start. Left out, it is
                taken for none, with a warning.
            more: Any other state, by name. Left out, it is taken to be as at the start, with a warning.
            backlog: With backorders, the units that wait.
            profit_so_far: For a policy that limits risk: all the cash until now, discounted to the first cycle.

        Returns:
            For example ``{"deliver": 0.25, "promise": 0.75}``.

        Raises:
            InputError: An argument is out of range, or no policy can be in that state.
        """
        scenario = self.scenario
        period = _period_of(scenario, period, time)
        if stock is None:
            raise InputError("stock: missing; give the units on hand")
        when = moment_in_words(scenario, period) if time is None else f"at time {time:g}"
        candidates = scenario.waiting or range(len(scenario.classes))
        if customer is None and len(candidates) > 1:
            raise InputError(f"customer: name one of {', '.join(c.name for c in scenario.classes)}")
        position = candidates[0] if customer is None else scenario.class_index(customer, "customer")
        if size not in askable_sizes(scenario, position):
            raise InputError(f"size: class {scenario.classes[position].name} places no orders of {size}")
        index, state = self._state(stock, promised, cycle, on_order, more, backlog)
        self._warn_of_what_is_left_out(on_order, more, in_cycle=True)
        found = self._plan_at(profit_so_far).answer_chances(index, period, state, Order(position, size))[0]
        if not found.any() and self._complete_levels is not None:
            # The levels also answer for states that no path reaches.
            level = self._complete_levels.get(scenario.classes[position].name)
            otherwise = "promise" if level else "lost"
            return {"deliver" if stock > (level[period - 1] if level else 0) else otherwise: 1.0}
        if not found.any():
            raise InputError(f"no policy reaches stock {stock} with {promised} promised {when}")
        self._warn_if_in_doubt(index, period, state)
        names = answer_names(scenario.longest_lead_time)
        return {name: float(chance) for name, chance in zip(names, found, strict=True) if chance}

    def decide(
        self, period: int | None = None, stock: int | None = None, promised: int | Sequence[int] = 0, **order: Any
    ) -> str:
        """The answer to one order. It takes the arguments of ``chances``.

        Returns:
            ``deliver``, ``promise``, ``promise 2`` (for the cycle start after the next) and so on, ``decline``
            or ``lost``. For backorders, ``promise`` means that the order joins the backlog.

        Raises:
            InputError: As ``chances``, and where the policy draws lots, so that there is no one answer.
        """
        answers = self.chances(period, stock, promised, **order)
        if len(answers) > 1:
            raise InputError(f"the policy chooses at random here, {answers}; draw from chances()")
        return next(iter(answers))


def _period_of(scenario: Scenario, period: int | None, time: float | None) -> int:
    if period is not None and time is None:
        require_whole("period", period, 1, scenario.n_periods)
        return period
    if period is not None or time is None:
        raise InputError("give either period or time, which is the share of the cycle that has passed")
    if isinstance(time, bool) or not isinstance(time, Real) or not 0 <= time <= 1:
        raise InputError(f"time: {time!r} is not a share of the cycle from 0 to 1")
    return period_at(float(time), scenario.n_periods)


def _by_start(name: str, given: Units, ahead: int) -> tuple[int, ...]:
    units = np.atleast_1d(given)
    is_whole = units.ndim == 1 and (not units.size or units.dtype.kind in "iu")
    if not is_whole or units[ahead:].any() or (units < 0).any() or (units > _MOST_UNITS).any():
        raise InputError(f"{name}: expected whole numbers for up to {ahead} coming cycle starts")
    return tuple(units[:ahead].tolist())


def _level_of_the_caller() -> int:
    """The stack level of the user's own line. Python shows a warning once for each line of code."""
    level, frame = 1, sys._getframe(1)
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith("leadtime."):
        level, frame = level + 1, frame.f_back
    return level


def require_a_cycle(scenario: Scenario, cycle: int) -> None:
    """Refuses a cycle that a measure cannot be restricted to. Cycles count from 1."""
    if scenario.is_infinite:
        raise InputError("cycle: one of infinitely many cannot be singled out")
    require_whole("cycle", cycle, 1, scenario.n_cycles)


def require_whole(name: str, value: int, low: int, high: int | None) -> None:
    if not isinstance(value, int | np.integer) or value < low or (high is not None and value > high):
        raise InputError(f"{name}: {value!r} is not a whole number from {low} " + (f"to {high:,}" if high else "up"))
