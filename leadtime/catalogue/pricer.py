"""Prices a whole list of products: splits it into batches, and hands those to the workers."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from dp.arrays import Floats, Ints
from dp.budget import LEAST_SECONDS, Budget
from dp.errors import InputError, SolverFailure
from leadtime.catalogue.pricing import ANY_ORDER, SPEND, Batch, Menu, Priced, Shifted, for_profit
from leadtime.catalogue.products import Product
from leadtime.catalogue.quick_batch import QuickBatch
from leadtime.catalogue.quick_form import QuickForm, quick_form
from leadtime.catalogue.solved_product import SolvedProduct
from leadtime.catalogue.workers import Call, Workers
from leadtime.model.goal import Term
from lpmodels.side import Infeasible

Result = TypeVar("Result")

_BATCH_SIZE = 250
_ANSWERS_IN_A_BATCH = 200_000_000  # about half a second, so that a time limit can come between batches
_SMALLEST_BATCH = 50  # below this, a second core saves less than it costs
_LEAST_SECONDS = 30.0  # for a product that has been solved once: a round of prices is of no use unless it is whole


class Failure(NamedTuple):
    cause: str
    is_late: bool = False
    is_infeasible: bool = False


class Member(NamedTuple):
    batch: Batch
    rows: Ints  # of its products


def _attempt(method: Callable[..., Result], *arguments: Any) -> Result | Failure:
    """Runs on a worker."""
    if arguments[-1] <= 0:
        return Failure("the time limit was reached before its turn", is_late=True)
    try:
        return method(*arguments)
    except (InputError, SolverFailure, Infeasible, MemoryError) as error:
        return Failure(" ".join(str(error).split()) or "out of memory", is_infeasible=isinstance(error, Infeasible))


class Pricer:
    """``stands_alone``: no limit ties the products together, so a bounded answer will do where there is no other."""

    def __init__(
        self, products: Sequence[Product], terms: Sequence[Term], workers: Workers, clock: Budget, stands_alone: bool
    ):
        self.terms, self.workers, self.clock, self.stands_alone = terms, workers, clock, stands_alone
        self._take(list(products), [quick_form(product, terms) for product in products])

    def _take(self, products: list[Product], forms: list[QuickForm | None]) -> None:
        self.products, self._forms = products, forms
        self.is_quick = np.array([form is not None for form in forms], dtype=bool)
        quick, rows = [form for form in forms if form is not None], np.flatnonzero(self.is_quick)
        for_every_core = min(self.workers.count, math.ceil(len(quick) / _SMALLEST_BATCH))
        for_the_work = min(len(quick), math.ceil(sum(form.usual_answers for form in quick) / _ANSWERS_IN_A_BATCH))
        count = max(math.ceil(len(quick) / _BATCH_SIZE), for_every_core, for_the_work)
        self._quick = [self._member(QuickBatch(quick[first::count]), rows[first::count]) for first in range(count)]
        self._solved = [self.by_an_engine(row, self.stands_alone) for row in np.flatnonzero(~self.is_quick).tolist()]

    def by_an_engine(self, row: int, stands_alone: bool) -> Member:
        return self._member(SolvedProduct(self.products[row], self.terms, stands_alone), np.array([row]))

    def _member(self, batch: Batch, rows: Ints) -> Member:
        """Units that a product's real order spares add to its profit, and lower all that it spends."""
        spared = np.array([self.products[row].spared_cost for row in rows.tolist()])
        if not spared.any():
            return Member(batch, rows)
        counts_spend = [term.traits.is_money and term.cycle in (None, 1) for term in self.terms]
        per_spared = np.array([1.0, -1.0, *(-1.0 if counts else 0.0 for counts in counts_spend)])
        lasts = np.array([not self.products[row].scenario.is_average for row in rows.tolist()])
        shifts = np.outer(spared * lasts, per_spared)  # one order does not move a long-run average
        shifts[:, SPEND] = -spared
        return Member(Shifted(batch, shifts), rows)

    def only(self, rows: Sequence[int] | Ints) -> "Pricer":
        """For some of the products, which may be named more than once."""
        kept = list(map(int, rows))
        if kept == list(range(len(self.products))):
            return self
        some = copy.copy(self)
        some._take([self.products[row] for row in kept], [self._forms[row] for row in kept])
        return some

    @property
    def for_profit(self) -> Floats:
        return for_profit(len(self.products), len(self.terms))

    def first_look(self, clock: Budget) -> tuple[Priced | None, dict[int, Failure]]:
        """The most profitable policy of each product that has one in this time, and by row why the others have none."""
        weights, orders = self.for_profit, np.full(len(self.products), ANY_ORDER)
        results = self._ask(lambda batch, rows: (batch.best, weights[rows], orders[rows], self.stands_alone), clock)
        return _joined(_successes(results)), _failures(results)

    def first_menus(self, clock: Budget) -> tuple[list[Menu], dict[int, Failure]]:
        """Likewise, with their menus of profit."""
        weights = self.for_profit
        results = self._ask(lambda batch, rows: (batch.menus, weights[rows]), clock)
        return _in_order(_successes(results)), _failures(results)

    def best(self, weights: Floats, orders: Ints | None = None, with_advice: bool = False) -> Priced:
        imposed = np.full(len(self.products), ANY_ORDER) if orders is None else orders
        priced = _joined(self._ask_all(lambda batch, rows: (batch.best, weights[rows], imposed[rows], with_advice)))
        assert priced is not None
        return priced

    def menus(self, weights: Floats) -> list[Menu]:
        return _in_order(self._ask_all(lambda batch, rows: (batch.menus, weights[rows])))

    def _ask_all(self, question: Callable[[Batch, Ints], tuple[Any, ...]]) -> list[tuple[Ints, Any]]:
        results = self._ask(question, self.clock, _LEAST_SECONDS)
        for rows, found in results:
            if isinstance(found, Failure):
                raise SolverFailure(f"product {self.products[rows[0]].name!r} could not be priced: {found.cause}")
        return results

    def _ask(
        self, question: Callable[[Batch, Ints], tuple[Any, ...]], clock: Budget, least_seconds: float = 0.0
    ) -> list[tuple[Ints, Any]]:
        """``question`` gives a batch's method and its arguments, but for the seconds."""

        def calls(members: list[Member], time: Budget) -> Iterator[Call[Any]]:
            for batch, rows in members:
                yield _attempt, (*question(batch, rows), max(time.remaining, least_seconds))

        results, done = [], 0
        for members, time in ((self._quick, clock.at_least(LEAST_SECONDS)), (self._solved, clock)):
            for number, found in self.workers.run(calls(members, time), len(members), members is self._quick):
                results.append((members[number].rows, found))
                done += len(members[number].rows)
                clock.report(f"pricing the products: {done:,} of {len(self.products):,}")
        return results


def _failures(results: list[tuple[Ints, Any]]) -> dict[int, Failure]:
    return {row: found for rows, found in results if isinstance(found, Failure) for row in rows.tolist()}


def _successes(results: list[tuple[Ints, Any]]) -> list[tuple[Ints, Any]]:
    return [(rows, found) for rows, found in results if not isinstance(found, Failure)]


def _in_order(parts: list[tuple[Ints, list[Menu]]]) -> list[Menu]:
    by_row = {row: menu for rows, menus in parts for row, menu in zip(rows.tolist(), menus, strict=True)}
    return [by_row[row] for row in sorted(by_row)]


def _joined(parts: list[tuple[Ints, Priced]]) -> Priced | None:
    if not parts:
        return None
    rows = np.concatenate([rows for rows, _ in parts])
    return Priced.joined([priced for _, priced in parts], np.argsort(rows))
