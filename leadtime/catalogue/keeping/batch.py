"""Prices products that keep: turns the catalogue's weights into gains of events, and the events back into figures."""

import math
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dp.arrays import Floats, Ints
from dp.deadline import Deadline
from dp.errors import OutOfTime
from leadtime.catalogue.keeping.item import CYCLE, LEFT, LOST, PROMISED, STOCK_NOTHING, of_classes
from leadtime.catalogue.keeping.policies import Outcome, Policies
from leadtime.catalogue.keeping.simulation import Effort
from leadtime.catalogue.pricing import ANY_ORDER, FIRST_TERM, PROFIT, SPEND, Advice, Menu, Priced
from leadtime.catalogue.products import Product
from leadtime.model.goal import Term
from leadtime.model.measures import cycle_count
from leadtime.model.payoffs import cash_payoffs, measure_payoffs

# Simulated cycles and orders for judging a plan: in all; and for one product, usually and if it needs more.
_EFFORT, _MOST_USUAL_EFFORT, _EFFORT_IF_NEEDED = 8_000_000, 2_000_000, 120_000

_NOT_QUITE_A_RULE = "The reorder point and the target are a guide: from some positions the best order differs."
_CAPPED = "Its order is held to its cap, since more at once would mostly lie idle."
_NOT_STOCKED = "Stocking it does not pay."


class KeptProduct:
    """A product that keeps, with what each event adds to its figures.

    So many ``products`` share the effort of judging. One that ``stands_alone`` is bounded as soon as it is judged.
    """

    def __init__(self, product: Product, terms: Sequence[Term], products: int, stands_alone: bool):
        assert product.kept is not None
        self._product, self._item, self._policies = product, product.kept, Policies(product.kept)
        self._effort = Effort(min(_EFFORT // products, _MOST_USUAL_EFFORT), _EFFORT_IF_NEEDED)
        self._cycles, self._cash = cycle_count(product.scenario), cash_payoffs(product.scenario)
        self._stands_alone = stands_alone
        self._bounds: dict[bytes, float] = {}
        # A seed of its own makes its error independent of the other products'.
        self._seed = 2 + zlib.crc32(product.name.encode(errors="replace"))
        self._per_event = np.zeros((FIRST_TERM + len(terms), self._item.events))
        self._per_event[PROFIT] = self._item.per_event(self._cash)
        for row, term in zip(self._per_event[FIRST_TERM:], terms, strict=True):
            measure = product.measure(term)
            row[:] = self._item.per_event(measure_payoffs(measure, self._cash))
            row[CYCLE] += measure.undefined / self._cycles  # a rate of no demand is reported as 1

    def best(self, weights: Floats, order: int, with_advice: bool) -> Priced:
        """Without advice, a simulated rule has only rough figures, and no bound. With it, they are from fresh paths."""
        gains, policies = weights @ self._per_event, self._policies
        outcome = policies.exactly(gains, order)
        if outcome is None and with_advice:
            outcome = policies.simulated(gains, order, self._effort, self._seed)
        elif outcome is None:
            outcome = policies.roughly(gains, order)
        by_batch = self._cycles * self._per_event @ outcome.events
        figures, bound = by_batch.mean(axis=1), outcome.bound
        figures[SPEND] = self._product.cost_of(outcome.order)
        if self._is_idle(gains):
            bound = float(weights @ figures)
        is_exact = math.isfinite(bound)
        if with_advice and not is_exact and self._stands_alone:
            bound = self.bound(weights)
        moved = self._cycles * np.abs(self._per_event[PROFIT]) @ np.abs(outcome.events.mean(axis=1))
        advice = [self._advice(outcome, None if is_exact else by_batch)] if with_advice else []
        orders, bounds, is_confined = np.array([outcome.order]), np.array([bound]), np.array([False])
        return Priced(orders, figures[None, :], bounds, np.array([moved]), is_confined, advice)

    def _is_idle(self, gains: Floats) -> bool:
        """Whether it has no demand, so that nothing beats ordering what its promises need now."""
        item = self._item
        has_a_choice = item.backlog or len(item.scenario.initial_promised) > item.delay + 1 or gains[LEFT] > 0
        return not (item.mean_units or has_a_choice)

    def _advice(self, outcome: Outcome, by_batch: Floats | None) -> Advice:
        item, rule, remarks = self._item, outcome.rule, [] if outcome.follows_the_rule else [_NOT_QUITE_A_RULE]
        if outcome.order == rule.cap < rule.target - item.opening_position:
            remarks.append(_CAPPED)
        if rule == STOCK_NOTHING and item.mean_units and item.highest_target:
            remarks.append(_NOT_STOCKED)
        levels = {name: [rule.keep_back] for name in item.scenario.waiting_names}
        events = outcome.events.mean(axis=1)
        not_at_once = of_classes(events, LOST).sum() + of_classes(events, PROMISED).sum()
        at_once = max(0.0, float(1 - not_at_once / (item.mean_units or 1.0)))
        advice = Advice(levels, tuple(remarks), rule=rule, immediate_rate=at_once)
        if by_batch is None:
            return advice
        errors = by_batch.std(axis=1, ddof=1) / math.sqrt(by_batch.shape[1])
        return replace(advice, floor=float(by_batch[PROFIT].mean()), errors=errors)

    def bound(self, weights: Floats) -> float:
        """No policy's weighted figures come to more."""
        if (key := weights.tobytes()) not in self._bounds:
            self._bounds[key] = self._bound(weights)
        return self._bounds[key]

    def _bound(self, weights: Floats) -> float:
        gains = weights @ self._per_event
        if self._is_idle(gains):
            return float(self.best(weights, ANY_ORDER, with_advice=False).bounds[0])
        if not weights[SPEND] and (outcome := self._policies.exactly(gains)) is not None:
            return outcome.bound
        ceiling = self._policies.ceiling(gains)
        per_unit, per_order = -weights[SPEND] * self._cash.bought, -weights[SPEND] * self._cash.placed
        return math.inf if ceiling is None else ceiling.total(per_unit, per_order)

    def menu(self, weights: Floats) -> Menu:
        gains = weights @ self._per_event
        orders, values = self._policies.menu(gains)
        if self._is_idle(gains):
            values = values + self.bound(weights)
        return Menu(dict(zip(orders.tolist(), values.tolist(), strict=True)), False, False)


@dataclass(frozen=True, eq=False)
class KeptBatch:
    """Products that keep. No weight may be on their first order's cost, except in a bound."""

    products: Sequence[KeptProduct]

    def best(self, weights: Floats, orders: Ints, with_advice: bool, seconds: float) -> Priced:
        rows = [product.best(weights[at], int(orders[at]), with_advice) for at, product in self._in_time(seconds)]
        return Priced.joined(rows, np.arange(len(rows)))

    def menus(self, weights: Floats, seconds: float, slack: float = 0.0) -> list[Menu]:
        """Unless a product is solved exactly, its menu is an estimate, and true only up to a constant."""
        return [product.menu(weights[at]) for at, product in self._in_time(seconds)]

    def bounds(self, weights: Floats, seconds: float) -> list[float]:
        return [product.bound(weights[at]) for at, product in self._in_time(seconds)]

    def _in_time(self, seconds: float) -> Iterator[tuple[int, KeptProduct]]:
        deadline = Deadline(seconds)
        for at, product in enumerate(self.products):
            if at and deadline.expired:
                raise OutOfTime("the time limit was reached before its turn")
            yield at, product
