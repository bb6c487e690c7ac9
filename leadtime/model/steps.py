"""A problem as a sequence of small steps, each of which is asked of Dynamics for a few states at a time.

Nothing here lists all the states of a model. So it serves at any size: for the LP's windows, and for following a policy
that no engine has solved for.

A cycle's steps are its order, and then in each period an arrival and the answers to it, and last its close.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dp.arrays import Bools, Floats, Ints, owners_of
from leadtime.model.answers import DECLINE, DELIVER, LOST, Order, State, answer_names, state_of
from leadtime.model.dynamics import Dynamics
from leadtime.model.events import choices_of, outcomes, units_served
from leadtime.model.goal import Term
from leadtime.model.measures import Measure
from leadtime.model.own_amounts import OwnFunction, checked_value

# What a step adds to besides the profit: a named measure, or a user's function with its name.
Counted = Measure | tuple[str, OwnFunction]


class Moment(NamedTuple):
    """When a step is taken. Cycles count from 0. Period 0 is the order, and the one after the last is the close.

    With an ``order``, a customer waits for the answer. Of a split order, its size is the units that remain.
    """

    cycle: int
    period: int
    order: Order | None = None

    @property
    def rank(self) -> tuple[int, ...]:
        """Sorts moments so that every step leads to a later one."""
        within = (-1, 0) if self.order is None else (self.order.customer, -self.order.size)
        return self.cycle, self.period, *within

    @property
    def is_a_decision(self) -> bool:
        return self.period == 0 or self.order is not None


class Move(NamedTuple):
    """One way in which all the pairs of a step may go on."""

    moment: Moment
    chance: Floats
    states: Ints
    surprise: Floats | float = 0.0  # what it pays beyond its pair's expected profit


class Ending(NamedTuple):
    """One way in which the last close may settle."""

    chance: Floats
    surprise: Floats


@dataclass(frozen=True, eq=False)
class Step:
    """The state-action pairs of some states at one moment, sorted by state."""

    owner: Ints  # each pair's row among those states
    action: Ints  # a quantity or an answer; 0 where nothing is decided
    amounts: Floats  # (pairs, profit and then all that is counted), in expectation
    moves: list[Move]
    discount: float = 1.0  # on all that follows
    endings: Sequence[Ending] = ()  # in place of moves


def counted_for(terms: Sequence[Term], dynamics: Dynamics) -> list[Counted]:
    """A goal's terms after the first, which is the profit."""
    return [
        term.measure(dynamics.scenario) if term.own is None else (term.name, term.own.function) for term in terms[1:]
    ]


class Steps:
    """Makes the step at any moment. Under imposed ``levels`` it offers only the answers that keep to them.

    Money is discounted as the engines' values are. A finite horizon has present values. Infinite cycles each count in
    their own money, and the close has the discount.
    """

    def __init__(self, dynamics: Dynamics, counted: Sequence[Counted] = (), levels: Ints | None = None):
        self.dynamics, self.scenario = dynamics, dynamics.scenario
        self._counted, self._levels = counted, levels
        self._arrivals: dict[float, Floats] = {}  # by demand factor
        self.answer_names = answer_names(self.scenario.longest_lead_time)

    def rules_of(self, moment: Moment) -> int:
        """The cycle that Dynamics is asked about. Infinite cycles are all the first."""
        return 0 if self.scenario.is_infinite else moment.cycle

    def label(self, moment: Moment, row: list[int]) -> State:
        """The state as users' functions see it."""
        waiting = () if moment.order is None else (self.scenario.classes[moment.order.customer].name, moment.order.size)
        return state_of(self.rules_of(moment) + 1, row, self.dynamics.more_names, *waiting)

    def describe(self, moment: Moment, row: list[int]) -> str:
        return f"period {moment.period}, {self.label(moment, row)}"

    def action_name(self, moment: Moment, action: int) -> str:
        if moment.period == 0:
            return f"order {action}"
        if moment.order is not None:
            return self.answer_names[action]
        return "close" if moment.period > self.scenario.n_periods else "wait"

    def in_a_cycle(self, moment: Moment, states: Ints) -> Step:
        """The step at any moment but the order, which needs its quantities."""
        if moment.order is not None:
            return self._answering(moment, moment.order, states)
        if moment.period > self.scenario.n_periods:
            return self._closing(moment, states)
        return self._arriving(moment, states)

    def ordering(self, moment: Moment, states: Ints, least: Ints, most: Ints) -> Step:
        """Each state's order, with the quantities that it may choose between two ends."""
        found = choices_of(self.dynamics, self.rules_of(moment), states, (least, most), lambda pairs: None)
        owner = owners_of(found.first_pair)
        amounts = self._amounts(moment, states, owner, found.quantity, found.cash)
        for column, measure in self._measures_in(moment):
            amounts[:, column] = measure.per_spent * found.spent + measure.per_late * found.late
        chances = np.ones((len(owner), 1)) if found.chances is None else found.chances
        after, selling = found.after.reshape(*chances.shape, -1), Moment(moment.cycle, 1)
        by_way = found.cash[:, None] if found.cash_by_way is None else found.cash_by_way
        surprises = self._worth(moment) * (by_way - found.cash[:, None])
        moves = [Move(selling, chances[:, way], after[:, way], surprises[:, way]) for way in range(chances.shape[1])]
        return Step(owner, found.quantity, amounts, moves)

    def arrival_chances(self, cycle: int) -> Floats:
        """(classes, periods), before any factor of a user's dynamics."""
        factor = self.scenario.factor_in(cycle)
        if factor not in self._arrivals:
            self._arrivals[factor] = self.scenario.arrivals_in(cycle)
        return self._arrivals[factor]

    def period_cost(self, moment: Moment, states: Ints) -> Floats:
        """What ending a period in each state takes off a step's amounts."""
        cycle, amounts = self.rules_of(moment), np.zeros((len(states), 1 + len(self._counted)))
        amounts[:, 0] = self._worth(moment) * self.dynamics.period_cost(cycle, states)
        return amounts

    def _arriving(self, moment: Moment, states: Ints) -> Step:
        cycle, rows = self.rules_of(moment), np.arange(len(states))
        factor, by_class = self.dynamics.demand_factor(cycle, states), self.arrival_chances(cycle)[:, moment.period - 1]
        nobody, cost = np.maximum(0.0, 1 - by_class.sum() * factor), self.dynamics.period_cost(cycle, states)
        # The period's cost is charged here only if nobody comes. Otherwise it is charged with the answer.
        # The pair's profit has the expected charge. So each move gets that back, and the one without an order pays all.
        spared = self._worth(moment) * nobody * cost
        moves = [
            Move(moment._replace(order=Order(at, size)), by_class[at] * share * factor, states, spared)
            for at, customer in enumerate(self.scenario.classes)
            for size, share in customer.size_chances.items()
            if by_class[at] > 0
        ]
        moves.append(Move(Moment(moment.cycle, moment.period + 1), nobody, states, spared - self._worth(moment) * cost))
        cash, no_action = -nobody * cost, np.zeros_like(rows)
        return Step(rows, no_action, self._amounts(moment, states, rows, no_action, cash), moves)

    def _answering(self, moment: Moment, order: Order, states: Ints) -> Step:
        dynamics, cycle = self.dynamics, self.rules_of(moment)
        unit = Order(order.customer, 1) if self.scenario.splits else order
        answers = np.array([*dynamics.answers(unit), LOST])
        allowed, after, cash = map(np.array, zip(*outcomes(dynamics, cycle, states, unit), strict=True))
        if self._levels is not None and order.customer in self.scenario.waiting:
            level = self._levels[self.scenario.waiting.index(order.customer), moment.period - 1]
            allowed = _keeping_the_level(allowed, answers, states[:, 0] - unit.size >= level)
        owner, option = np.nonzero(allowed.T)
        after, cash = after[option, owner], cash[option, owner]

        following = moment._replace(order=Order(order.customer, order.size - 1))
        if order.size == unit.size:
            following, cash = Moment(moment.cycle, moment.period + 1), cash - dynamics.period_cost(cycle, after)
        amounts = self._amounts(moment, states, owner, answers[option], cash)
        if measures := self._measures_in(moment):
            units = np.array([self._units_by_answer(cycle, states, unit, answer) for answer in answers.tolist()])
            for column, measure in measures:
                amounts[:, column] = units[option, owner] @ measure.per_unit[order.customer]
        return Step(owner, answers[option], amounts, [Move(following, np.ones(len(owner)), after)])

    def _units_by_answer(self, cycle: int, states: Ints, order: Order, answer: int) -> Floats:
        """(states, answers): what becomes of an order's units. A user's answer may serve only some of them."""
        now, later = units_served(self.dynamics, cycle, states, order, answer)
        units, latest = np.zeros((len(states), len(self.answer_names))), len(self.answer_names) - 1
        units[:, DELIVER] = now
        units[:, min(max(answer, DELIVER + 1), latest)] += later
        units[:, DECLINE if answer == DECLINE else LOST] = order.size - now - later
        return units

    def _closing(self, moment: Moment, states: Ints) -> Step:
        dynamics, scenario, cycle = self.dynamics, self.scenario, self.rules_of(moment)
        rows, cash, moves = np.arange(len(states)), dynamics.close(cycle, states), []
        ways = [(np.broadcast_to(chance, len(rows)), carried) for chance, carried in dynamics.carry_over(cycle, states)]
        endings = []
        if dynamics.is_last(cycle):
            settled = [(chance, scenario.discount * dynamics.settle(carried)) for chance, carried in ways]
            expected = sum(chance * amount for chance, amount in settled)
            endings = [Ending(chance, self._worth(moment) * (amount - expected)) for chance, amount in settled]
            cash = cash + expected
        else:
            moves = [Move(Moment(moment.cycle + 1, 0), chance, carried) for chance, carried in ways]
        amounts = self._amounts(moment, states, rows, np.zeros_like(rows), cash)
        for column, measure in self._measures_in(moment):
            spent = measure.per_spent * dynamics.spent_on_closing(cycle, states) if measure.per_spent else 0.0
            amounts[:, column] = measure.in_closing(dynamics, states) + spent
        discount = scenario.discount if scenario.is_infinite else 1.0
        return Step(rows, np.zeros_like(rows), amounts, moves, discount, endings)

    def _worth(self, moment: Moment) -> float:
        """What a unit of its cycle's money counts for."""
        return float(self.scenario.discount ** self.rules_of(moment))

    def _measures_in(self, moment: Moment) -> list[tuple[int, Measure]]:
        """The named measures that count in its cycle, each with its column."""
        return [
            (column, measure)
            for column, measure in enumerate(self._counted, start=1)
            if isinstance(measure, Measure) and measure.cycle in (None, moment.cycle + 1)
        ]

    def _amounts(self, moment: Moment, states: Ints, owner: Ints, action: Ints, cash: Floats) -> Floats:
        """The table of amounts, with the profit and the user's own functions filled in."""
        amounts = np.zeros((len(owner), 1 + len(self._counted)))
        amounts[:, 0] = self._worth(moment) * cash
        own = [(column, *each) for column, each in enumerate(self._counted, start=1) if isinstance(each, tuple)]
        labels = [self.label(moment, row) for row in states.tolist()] if own else []
        for column, name, function in own:
            amounts[:, column] = [
                checked_value(name, function(moment.period, labels[row], self.action_name(moment, code)))
                for row, code in zip(owner.tolist(), action.tolist(), strict=True)
            ]
        return amounts


def _keeping_the_level(allowed: Bools, answers: Ints, leaves_the_level: Bools) -> Bools:
    """(answers, states): where delivering is one of several choices, the level decides for or against it."""
    is_delivery = (answers == DELIVER)[:, None]
    is_ruled = (allowed & is_delivery).any(axis=0) & (allowed.sum(axis=0) > 1)
    kept: Bools = allowed & (~is_ruled | (is_delivery == leaves_the_level))
    return kept
