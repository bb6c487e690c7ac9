"""A card in the words that a planner reads."""

from itertools import groupby
from typing import NamedTuple

import numpy as np

from dp.arrays import Bools, Ints
from dp.errors import counted
from leadtime.model.card import OUT_OF_REACH, Card
from leadtime.model.dynamics import Dynamics
from leadtime.model.timeline import Timeline
from leadtime.results.ordering_rules import position_in_words
from leadtime.results.page import WIDTH, Page
from leadtime.scenario.schema import Scenario

_LABEL_WIDTH = len("if at or below")


class Span(NamedTuple):
    """Cycles in a row that order alike. They count from 1."""

    first: int
    last: int
    reorder_point: int
    target: int

    @property
    def label(self) -> str:
        return str(self.first) if self.first == self.last else f"{self.first}-{self.last}"


def spans_of(card: Card) -> list[Span]:
    """The runs of cycles that order alike, among those that order by the rule."""
    first = 1 if card.first_order is None else 2
    spans = []
    for rule, cycles in groupby(
        zip(card.reorder_point[first - 1 :].tolist(), card.target[first - 1 :].tolist(), strict=True)
    ):
        count = len(list(cycles))
        spans.append(Span(first, first + count - 1, *rule))
        first += count
    return spans


def add_card(page: Page, card: Card, dynamics: Dynamics, timeline: Timeline, in_full: bool) -> Page:
    """Writes a card on a page. Unless it is ``in_full``, the table of later orders stops at the edge of the screen."""
    _add_orders(page, card, dynamics, in_full)
    _add_answers(page, card, dynamics.scenario, timeline)
    if dynamics.may_be_late:
        page.say("A promised unit that is not in stock when it is due is delivered late.")
    elif _has_promises_to_keep(dynamics.scenario):
        page.say("Always order what promises need, and take no order that would break one.")
    return page


def _has_promises_to_keep(scenario: Scenario) -> bool:
    """Whether the card must say how to keep promises.

    Without a capacity or a supplier lead time, the settlement after a single cycle keeps them all.
    """
    can_promise = any(customer.latest_start for customer in scenario.classes)
    return can_promise and (scenario.cycles != 1 or scenario.capacity is not None or scenario.supplier_lead_time > 0)


def first_order_in_words(card: Card, dynamics: Dynamics) -> str:
    units = card.opening_quantity(dynamics)
    return f"Order {counted(units, 'unit') if units else 'nothing'} now."


def _add_orders(page: Page, card: Card, dynamics: Dynamics, in_full: bool) -> None:
    scenario, spans = dynamics.scenario, spans_of(card)
    page.say(first_order_in_words(card, dynamics))
    if not spans:
        return
    when = "In every cycle" if scenario.is_infinite else "In later cycles"
    position = position_in_words(dynamics, card.counts_later_promises)
    has_points = any(span.reorder_point not in (OUT_OF_REACH, span.target - 1) for span in spans)
    if len(spans) == 1:
        _, _, point, target = spans[0]
        if point == OUT_OF_REACH:
            page.say(f"{when}, order only what the promises need.")
            return
        rule = f"when {position} is {point} or below, bring it" if has_points else f"bring {position}"
        page.say(f"{when}, {rule} up to {target}{_limits(card, scenario)}.")
    else:
        page.say(f"{when}, bring {position} up to this{_limits(card, scenario)}:")
        _add_spans(page, spans, has_points, in_full)
    if scenario.pack_size > 1:
        packs = f"the nearest pack of {scenario.pack_size} (a half goes up)"
        page.say(f"Round such an order to {packs}, but to at least {scenario.smallest_order} units.")
    elif scenario.smallest_order > 1:
        page.say(f"Raise such an order to at least {scenario.smallest_order} units.")


def _limits(card: Card, scenario: Scenario) -> str:
    if isinstance(scenario.capacity, tuple):
        text = ", within the capacity" if card.cap is None else f", within the capacity and by at most {card.cap}"
    else:
        limits = [limit for limit in (card.cap, scenario.largest_order(0)) if limit is not None]
        text = f", ordering at most {min(limits)}" if limits else ""
    return text if scenario.max_stock is None else f"{text}, never holding over {scenario.max_stock}"


def _add_spans(page: Page, spans: list[Span], has_points: bool, in_full: bool) -> None:
    """Writes the later orders, in as many tables as it takes for each to fit on a line."""
    cells = [
        [
            span.label,
            *(["-"] * 2 if span.reorder_point == OUT_OF_REACH else [str(span.reorder_point), str(span.target)]),
        ]
        for span in spans
    ]
    per_table = (WIDTH - _LABEL_WIDTH) // (2 + max(len(cell) for column in cells for cell in column))
    shown = len(spans) if in_full else min(len(spans), per_table)
    for first in range(0, shown, per_table):
        labels, points, targets = zip(*cells[first : first + per_table], strict=True)
        rows = [["up to", *targets], ["if at or below", *points]] if has_points else [["up to", *targets]]
        page.table(["cycle", *labels], rows)
    if shown < len(spans):
        page.say(f"--details has the cycles from {spans[shown].first} on.")
    if any(span.reorder_point == OUT_OF_REACH for span in spans[:shown]):
        page.say("A dash means that nothing is ordered, but for what the promises need.")


def _add_answers(page: Page, card: Card, scenario: Scenario, timeline: Timeline) -> None:
    names, has_reserve = [customer.name for customer in scenario.classes], card.reserves.any(axis=1)

    def add_table(sentence: str, table: Ints, classes: Bools) -> None:
        rows = [[names[at], *map(str, table[at])] for at in np.flatnonzero(classes)]
        if rows:
            page.say(sentence).table([timeline.title, *timeline.labels], rows)

    if card.levels.any():
        sentence = "If an order could wait, deliver it now when that leaves this much stock or more:"
        add_table(sentence, card.levels, card.may_promise)
    else:
        page.say("Deliver an order now, as long as there is stock for it.")
    if card.may_promise.any():
        page.say(f"Otherwise {_promising(card, scenario)}.")
    add_table(_declining(scenario), card.reserves, has_reserve & card.may_promise)
    if never := [names[at] for at in scenario.waiting if not card.may_promise[at]]:
        page.say(f"Never promise an order of {', '.join(never)}: deliver it now or decline it.")
    sentence = "Decline an order if delivering it would leave less stock than this:"
    add_table(sentence, card.reserves, has_reserve & ~card.may_promise)
    if scenario.allow_reject and not has_reserve.any() and not never:
        page.say("Never decline an order that can be served.")
    if not card.by_period and (card.levels.any() or has_reserve.any()):
        page.say("Between two columns of times, go evenly from one figure to the next.")


def _promising(card: Card, scenario: Scenario) -> str:
    latest = max(scenario.classes[at].latest_start for at in np.flatnonzero(card.may_promise))
    if not latest:
        return "add it to the backlog"
    start = "next cycle start"
    if latest > 1:
        start = (
            "earliest cycle start that can be met"
            if card.promises_early
            else "latest cycle start that its class accepts"
        )
    return f"promise it for the {start}" + (", or add it to the backlog" if scenario.has_backorders else "")


def _declining(scenario: Scenario) -> str:
    supply = ["the stock"]
    if scenario.supplier_lead_time:
        supply.append("what is on order for then or sooner")
    if scenario.capacity is not None:
        supply.append("the most that new orders can bring by then")
    exception = "" if scenario.is_infinite else " (unless that start comes after the last cycle)"
    return (
        f"But decline it if its latest start would be left with fewer spare units than this{exception}. "
        f"Count {', plus '.join(supply)}, less this order and all that is due by then:"
    )
