"""Each cycle's orders in words where they follow a simple rule, and else as a small table."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from dp.arrays import Floats, Ints
from leadtime.engines.policy import SolvedPolicy
from leadtime.model.answers import state_of
from leadtime.model.card import position_of
from leadtime.model.dynamics import Dynamics
from leadtime.model.events import units_bought
from leadtime.results.page import Page, promises_key

_LIKELY, _TABLE_ROWS, _TABLES = 1e-7, 6, 3
_WORTH_LISTING = 0.005  # the chance of the likeliest start


@dataclass(frozen=True)
class OrderingRule:
    """How a cycle orders: in words, or else as a table.

    ``text`` holds in every state that the cycle starts in with a probability over 1e-7. It may be empty.
    """

    cycle: int  # from 1
    text: str
    table: list[tuple[str, float, str]] = field(default_factory=list)  # else the likeliest states: chance and order
    usually: str = ""  # and what the order mostly comes to
    s_and_S: tuple[int, int] | None = None  # if the rule is to order up to S whenever the position is s or below


class CycleOrders(NamedTuple):
    """The states that a cycle starts in, and what a policy orders there."""

    cycle: int  # from 0
    states: Ints
    mass: Floats  # their probabilities
    bought: Ints  # (states, alternatives)
    chances: Floats

    @property
    def weights(self) -> Floats:
        """For each entry of ``bought.ravel()``, the probability of starting in that state and ordering that."""
        return (self.mass[:, None] * self.chances).ravel()


def orders_by_cycle(policy: SolvedPolicy, dynamics: Dynamics) -> Iterator[CycleOrders]:
    """The orders of each cycle after the first, or of the one that repeats. ``dynamics`` are the full model's."""
    scenario = dynamics.scenario
    most_stock = max(0, scenario.stock_before_ordering)
    for cycle in range(0 if scenario.is_infinite else 1, scenario.n_cycles):
        entering = policy.entering(cycle)
        if entering is None:
            targets, chances = policy.order_chances(max(0, cycle - 1), dynamics.starting(0))
            most_stock = max(most_stock, int(targets[chances > 0].max(initial=0)))
            entering = _by_position(dynamics, most_stock)
        quantities, chances = policy.order_chances(cycle, entering[0])
        known = chances.any(axis=1)
        states, mass, bought = entering[0][known], entering[1][known], quantities[known]
        if len(states):
            bought = np.column_stack([units_bought(dynamics, cycle, states, column) for column in bought.T])
        yield CycleOrders(cycle, states, mass, bought, chances[known])


def ordering_rules(policy: SolvedPolicy, dynamics: Dynamics) -> list[OrderingRule]:
    return [_rule_of(dynamics, orders) for orders in orders_by_cycle(policy, dynamics)]


def position_in_words(dynamics: Dynamics, counts_later_promises: bool) -> str:
    scenario = dynamics.scenario
    held = "stock and units on order" if dynamics.delay else "stock"
    owed = []
    if any(customer.latest_start for customer in scenario.classes):
        is_all = counts_later_promises or dynamics.ahead <= dynamics.delay + 1
        owed.append("promises" if is_all else "the promises due" + (" by its arrival" if dynamics.delay else ""))
    if scenario.has_backorders:
        owed.append("backlog")
    return f"{held} less {' and '.join(owed)}" if owed else held


def _rule_of(dynamics: Dynamics, orders: CycleOrders) -> OrderingRule:
    scenario, (cycle, states, mass, bought, chances) = dynamics.scenario, orders
    if not len(states):
        return OrderingRule(cycle + 1, "")
    main, is_certain = bought[np.arange(len(states)), chances.argmax(axis=1)], chances.max(axis=1) > 1 - 1e-9
    positions = {
        position_in_words(dynamics, counts_later): position_of(dynamics, states, counts_later)
        for counts_later in (True, False)
    }
    for rows in (mass >= 0, mass > _LIKELY):
        if is_certain[rows].all() and rows.any():
            for name, position in positions.items():
                text = _in_words(name, position[rows], main[rows], scenario.largest_order(cycle), scenario.pack_size)
                pair = _s_and_S(position[rows], main[rows])
                if text and pair and scenario.has_backorders:
                    text += f"; that is (s, S) = {pair}"
                if text:
                    return OrderingRule(cycle + 1, text, s_and_S=pair)
    table = []
    for row in np.argsort(-mass, kind="stable")[: min(_TABLE_ROWS, max(1, int((mass > _LIKELY).sum())))]:
        lots = [
            f"{units}" if is_certain[row] else f"{units} ({p:.1%})"
            for units, p in zip(bought[row], chances[row], strict=True)
            if p
        ]
        table.append((_start_in_words(dynamics, states[row]), float(mass[row] / mass.sum()), " or ".join(lots)))
    return OrderingRule(cycle + 1, "", table, _usually(bought.ravel(), orders.weights))


def _start_in_words(dynamics: Dynamics, state: Ints) -> str:
    label = state_of(1, state.tolist(), dynamics.more_names)
    text = str(replace(label, more=label.more[dynamics.delay :]))
    arriving = ", then ".join(str(units) for _, units in label.more[: dynamics.delay])
    return f"{text}, arriving {arriving}" if arriving else text


def _s_and_S(position: Ints, quantity: Ints) -> tuple[int, int] | None:
    orders = quantity > 0
    targets = np.unique((position + quantity)[orders])
    if len(targets) != 1 or (position[~orders] <= position[orders].max()).any():
        return None
    # Where every position that occurs orders, the rule is a base stock.
    reorder = targets[0] - 1 if orders.all() else position[orders].max()
    return int(reorder), int(targets[0])


def _usually(units: Ints, weights: Floats) -> str:
    low, high = np.quantile(units, [0.05, 0.95], weights=weights, method="inverted_cdf")
    amount = f"{low}" if low == high else f"{low} to {high}"
    return f"the order depends on the state, and is {amount} at least nine times in ten"


def _by_position(dynamics: Dynamics, most_stock: int) -> tuple[Ints, Floats]:
    """The states to show for the reduction, which orders by stock less promises: each surplus, and a few shortfalls."""
    states = dynamics.starting(*range(most_stock + 1))
    if dynamics.ahead:
        owing = dynamics.starting(0, 0)
        dynamics.promised(owing)[:, 0] = 1, 2
        states = np.concatenate([states, owing])
    return states, np.ones(len(states))


def _in_words(name: str, position: Ints, quantity: Ints, capacity: int | None, pack: int) -> str:
    orders = quantity > 0
    if not orders.any():
        return "order nothing"
    reorder = int(position[orders].max())
    if (~orders & (position <= reorder)).any():
        return ""
    is_capped = (quantity == capacity) & orders
    when = "" if orders.all() else f"when {name} is {reorder} or below, "
    if np.ptp(quantity[orders]) == 0 and (np.ptp(position[orders]) > 0 or is_capped.any() or pack > 1):
        return f"{when}order {quantity.max()}"
    reached = (position + quantity)[orders & ~is_capped]
    target = int(reached.min()) if reached.size else 0
    if not reached.size or reached.max() >= target + pack or ((position + quantity)[is_capped] >= target + pack).any():
        return ""
    falls_short = ((position + quantity)[is_capped] < target).any()
    limit = f", but order at most {capacity}" if falls_short else ""
    if pack > 1:
        return f"{when}order the fewest packs of {pack} that bring {'it' if when else name} to {target}{limit}"
    if when and reorder < target - 1:
        return f"{when}order up to {target}{limit}"
    return f"bring {name} up to {target}{limit}"


def rule_lines(rules: list[OrderingRule], is_infinite: bool) -> list[str]:
    """The rules in words, with cycles in a row that share one put together."""
    lines, first, texts = [], 0, [rule.text or rule.usually for rule in rules]
    for at, (rule, text) in enumerate(zip(rules, texts, strict=True)):
        if at + 1 == len(rules) or texts[at + 1] != text:
            span = f"Cycle {rule.cycle}" if first == at else f"Cycles {rules[first].cycle} to {rule.cycle}"
            if text:
                words, _, pair = text.partition("; that is ")
                lines.append(f"{'Each cycle' if is_infinite else span}: {words}.")
                lines += [f"That is {pair}."] if pair and len(rules) == 1 else []
            first = at + 1
    return lines


def rule_rows(page: Page, rules: list[OrderingRule], is_infinite: bool) -> Page:
    page.say(*rule_lines(rules, is_infinite))
    if tabled := [rule for rule in rules if rule.table and rule.table[0][1] >= _WORTH_LISTING]:
        page.say("These are the likeliest states in which the orders follow no simple rule:")
        rows = (
            ["any" if is_infinite else str(r.cycle), state, f"{chance:.1%}", order]
            for r in tabled[:_TABLES]
            for state, chance, order in r.table
        )
        page.table(["cycle", "starts with", "chance", "order"], rows)
        promises_key(page, (state for rule in tabled for state, _, _ in rule.table))
    return page
