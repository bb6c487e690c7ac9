"""Replays the real orders of a product that keeps, under its reorder rule and under the textbook's."""

import math

import numpy as np

from dp.arrays import Floats
from dp.deadline import Deadline
from dp.errors import OutOfTime
from leadtime.catalogue.keeping import item as events
from leadtime.catalogue.keeping.item import NO_LIMIT, STOCK_NOTHING, Item, ReorderRule, of_classes
from leadtime.catalogue.keeping.policies import Policies
from leadtime.catalogue.keeping.simulation import Run, follow, shop_of
from leadtime.logs.forecast import LeadTimeTerms, orders_forecast
from leadtime.logs.history import TOO_LATE, History
from leadtime.logs.replay import SPREADSHEET_CYCLES, newsvendor, with_foresight
from leadtime.logs.rolling_result import (
    FORESIGHT,
    NOTHING,
    ON_ALL,
    ON_THE_WHOLE_PAST,
    ON_URGENT,
    OPTIMAL,
    STATIC,
    Losses,
    Replayed,
)
from leadtime.model.payoffs import cash_payoffs
from leadtime.scenario.opening import Opening
from leadtime.scenario.schema import Scenario


def replay_kept(history: History, deadline: Deadline) -> Replayed:
    """Each rule is made anew before every cycle, from the earlier orders. It starts with the stock that it asks for."""
    scenario, units = history.scenario, history.units()
    rules: dict[str, list[ReorderRule]] = {OPTIMAL: [], ON_ALL: [], ON_THE_WHOLE_PAST: [], ON_URGENT: [], NOTHING: []}
    everyone = list(range(len(scenario.classes)))
    urgent = [at for at in everyone if not scenario.classes[at].lead_time]
    for cycle, rates, terms in zip(history.cycles, history.rates, history.lead_time_terms, strict=True):
        if deadline.expired:
            raise OutOfTime(TOO_LATE)
        past = slice(np.searchsorted(history.positions, cycle))
        ages = cycle - history.positions[past]
        item = Item(scenario, orders_forecast(rates, history.customer[past], history.size[past], ages, terms))
        rules[OPTIMAL].append(Policies(item).rule(item.per_event(cash_payoffs(scenario))))
        whole_past = units[history.first_whole : cycle]
        recent = whole_past[-SPREADSHEET_CYCLES:]
        rules[ON_ALL].append(textbook_rule(scenario, recent, everyone))
        rules[ON_THE_WHOLE_PAST].append(textbook_rule(scenario, whole_past, everyone))
        rules[ON_URGENT].append(textbook_rule(scenario, recent, urgent)._replace(keep_back=NO_LIMIT))
        rules[NOTHING].append(STOCK_NOTHING)
    # The reorder rule has one static level, so it is its own static rival.
    return _followed(history, {OPTIMAL: rules[OPTIMAL], STATIC: rules[OPTIMAL]} | rules)


def textbook_rule(scenario: Scenario, past_units: Floats, classes: list[int]) -> ReorderRule:
    """Orders up to the mean demand over the lead time and one cycle, plus a normal safety stock.

    With an order fee that is its reorder point, and it adds the economic order quantity.
    """
    stock, cash = newsvendor(scenario, past_units, classes), cash_payoffs(scenario)
    holding = -cash.left - (1 - scenario.discount) * cash.bought
    batch = math.sqrt(2 * -cash.placed * past_units[:, classes].sum() / len(past_units) / holding) if stock else 0.0
    return ReorderRule(stock - 1, stock - 1 + max(1, round(batch)))


def _followed(history: History, rules: dict[str, list[ReorderRule]]) -> Replayed:
    cycles, count = history.cycles, len(history.cycles)
    edges = np.searchsorted(history.positions, np.arange(cycles.start, cycles.stop + 1))
    run = Run(edges, history.customer, history.size, np.ones(count), np.arange(count), np.arange(count) == 0)
    # This item only prices the events, with no discount. It has all the log's sizes, so it knows if any can be split.
    scenario = history.scenario.model_copy(update={"discount": 1.0})
    no_ages = np.zeros(len(history.size))
    item = Item(scenario, orders_forecast(history.rates[-1], history.customer, history.size, no_ages, LeadTimeTerms()))
    payoffs, cash, bought, accepted, losses = cash_payoffs(scenario), {}, {}, {}, {}
    cost_of, margins = -item.per_event(payoffs)[:, None], payoffs.served[:, 0] + payoffs.bought
    asked = history.units()[cycles.start :]
    for name, by_cycle in rules.items():
        opening = Opening(min(max(0, by_cycle[0].target), item.highest_target), (), ())
        counts = follow(shop_of(item, opening), by_cycle, run)
        costs = _by_kind(cost_of * counts)
        cash[name], losses[name] = asked @ margins - costs.sum(axis=0), Losses(*(costs.sum(axis=1) + 0.0).tolist())
        bought[name] = counts[events.ORDERED].astype(np.int64).tolist()
        accepted[name] = round(asked.sum() - of_classes(counts, events.LOST).sum())
    cash[FORESIGHT] = with_foresight(scenario, asked)
    return Replayed(history.name, cash, bought, round(asked.sum()), accepted, 0, losses)


def _by_kind(costs: Floats) -> Floats:
    """The costs of the events in each cycle, added up as in Losses."""
    lost_margin = of_classes(costs, events.LOST).sum(axis=0)
    of_promises = of_classes(costs, events.PROMISED) + of_classes(costs, events.LATER)
    waiting = costs[events.BACKLOG] + of_promises.sum(axis=0)
    return np.array([lost_margin, costs[events.LEFT], costs[events.PLACED], waiting])
