"""Prices a whole list of products: splits it into batches, and hands those to the workers."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from dp.arrays import Floats, Ints
from dp.deadline import LEAST_SECONDS, Deadline
from dp.errors import InputError, OutOfTime, SolverFailure
from leadtime.catalogue.keeping.batch import KeptBatch, KeptProduct
from leadtime.catalogue.one_cycle import KernelBatch, KernelInputs, kernel_inputs
from leadtime.catalogue.pricing import ANY_ORDER, FIRST_TERM, SPEND, Batch, Menu, Priced, Shifted, for_profit
from leadtime.catalogue.products import Product
from leadtime.catalogue.solved_product import SolvedProduct, quickest_for
from leadtime.engines.table import seconds_if_exact
from leadtime.model.goal import Term
from leadtime.model.problem import Problem
from leadtime.model.stock_range import StockRange
from leadtime.studies.workers import Call, Workers
from lpmodels.side import Infeasible

Result = TypeVar("Result")
Question = Callable[[Batch, Ints], tuple[Any, ...]]  # gives a batch's method and its arguments, but for the seconds
Answered = tuple[Ints, Any]  # the rows of a batch's products, and its result or Failure

_BATCH_SIZE, _KEPT_BATCH_SIZE = 250, 50
_ANSWERS_IN_A_BATCH = 200_000_000  # about half a second, so that a time limit can come between batches
_SMALLEST_BATCH = 50  # below this, a second core saves less than it costs
_TO_END_A_ROUND = 4.0  # seconds past the limit: a round of prices is of no use unless it is whole
_KERNEL_GRACE, _ENGINE_GRACE = 1.0, 3.0  # seconds that a worker's answer is awaited after its time is up
_SECONDS_PER_ANSWER, _SECONDS_PER_PRODUCT = 5e-9, 1e-3  # in the one-cycle kernel, measured on two cores
_SECONDS_PER_RULE = 0.005
_SECONDS_PER_CERTIFICATE = 0.02  # an engine's estimate leaves out what even the smallest solve takes
_ESTIMATES: WeakKeyDictionary[Product, float] = WeakKeyDictionary()


class Failure(NamedTuple):
    """Why a product could not be priced."""

    cause: str
    is_late: bool = False
    is_infeasible: bool = False


class Member(NamedTuple):
    """A batch of products, and their rows in the pricer's list."""

    batch: Batch
    rows: Ints  # of its products


_NO_TURN = Failure("the time limit was reached before its turn", is_late=True)
_NO_ANSWER = Failure("the time limit was reached before a worker had answered for it", is_late=True)


def _attempt(method: Callable[..., Result], *arguments: Any) -> Result | Failure:
    """Calls a batch's method on a worker, and returns its error as a Failure."""
    try:
        return method(*arguments)
    except OutOfTime as error:
        return Failure(str(error), is_late=True)
    except (InputError, SolverFailure, Infeasible, MemoryError) as error:
        return Failure(" ".join(str(error).split()) or "out of memory", is_infeasible=isinstance(error, Infeasible))


def _seconds_by_an_engine(product: Product) -> float:
    if product not in _ESTIMATES:
        problem = Problem(product.scenario)
        try:
            _ESTIMATES[product] = seconds_if_exact(problem, quickest_for(product.scenario), StockRange.first(problem))
        except InputError:  # its solve will say the same at once, and fail this product alone
            _ESTIMATES[product] = 0.0
    return _ESTIMATES[product]


class Pricer:
    """Finds each product's best policy at some weights: the pricing step of column generation.

    With ``stands_alone``, no limit ties the products together, so a bounded answer will do where there is no other.
    """

    def __init__(
        self,
        products: Sequence[Product],
        terms: Sequence[Term],
        workers: Workers,
        deadline: Deadline,
        stands_alone: bool,
    ):
        self.terms, self.workers, self.deadline, self.stands_alone = terms, workers, deadline, stands_alone
        self._stage: list[str] = []  # how far a search has come. Its copies share it
        inputs = [
            kernel_inputs(product, terms)
            if product.kept is None
            else KeptProduct(product, terms, len(products), stands_alone)
            for product in products
        ]
        self._take(list(products), inputs)

    def _take(self, products: list[Product], inputs: list[KernelInputs | KeptProduct | None]) -> None:
        self.products, self._inputs = products, inputs
        self.uses_kernel = np.array([isinstance(one, KernelInputs) for one in inputs], dtype=bool)
        self.is_kept = np.array([isinstance(one, KeptProduct) for one in inputs], dtype=bool)
        rows = np.flatnonzero(self.uses_kernel)
        simple = [one for one in inputs if isinstance(one, KernelInputs)]
        for_every_core = min(self.workers.count, math.ceil(len(simple) / _SMALLEST_BATCH))
        for_the_work = min(len(simple), math.ceil(sum(one.usual_answers for one in simple) / _ANSWERS_IN_A_BATCH))
        count = max(math.ceil(len(simple) / _BATCH_SIZE), for_every_core, for_the_work)
        self._by_kernel = [
            self._member(KernelBatch(simple[first::count]), rows[first::count]) for first in range(count)
        ]
        rows, kept = np.flatnonzero(self.is_kept), [one for one in inputs if isinstance(one, KeptProduct)]
        batches = (slice(first, first + _KEPT_BATCH_SIZE) for first in range(0, len(kept), _KEPT_BATCH_SIZE))
        self._by_rules = [Member(KeptBatch(kept[some]), rows[some]) for some in batches]
        # The cheapest go first, so that one slow product does not keep the others from their turn.
        others = np.flatnonzero(~(self.uses_kernel | self.is_kept)).tolist()
        by_cost = sorted(others, key=lambda row: _seconds_by_an_engine(products[row]))
        self._by_engines = [self.by_an_engine(row, self.stands_alone) for row in by_cost]

    def by_an_engine(self, row: int, stands_alone: bool) -> Member:
        return self._member(SolvedProduct(self.products[row], self.terms, stands_alone), np.array([row]))

    def _member(self, batch: Batch, rows: Ints) -> Member:
        """Wraps a batch so that it gives the real figures, where those differ from its scenarios'."""
        shifts = [self.products[row].beyond_its_scenario(self.terms) for row in rows.tolist()]
        if all(shift is None for shift in shifts):
            return Member(batch, rows)
        nothing = np.zeros(FIRST_TERM + len(self.terms))
        return Member(Shifted(batch, np.array([nothing if shift is None else shift for shift in shifts])), rows)

    def only(self, rows: Sequence[int] | Ints) -> "Pricer":
        """A pricer for some of the products, which may be named more than once."""
        kept = list(map(int, rows))
        if kept == list(range(len(self.products))):
            return self
        some = copy.copy(self)
        some._take([self.products[row] for row in kept], [self._inputs[row] for row in kept])
        return some

    def report_stage(self, text: str) -> None:
        """Reports how far a search has come, and goes on showing that while the products are priced."""
        self._stage[:] = [text]
        self.deadline.report(text)

    def in_this_process(self) -> "Pricer":
        """A pricer without workers, for a few quick solves that are not worth starting one or waiting for one."""
        here = copy.copy(self)
        here.workers = Workers(count=1)
        return here

    def exactly(self, products: Sequence[Product]) -> "Pricer":
        """A pricer for other products, which get a proven answer or none."""
        return Pricer(products, self.terms, self.workers, self.deadline, stands_alone=False)

    def estimated_seconds(self) -> Floats:
        """The time of one exact solve of each product; infinite where there is none."""
        seconds = []
        for product, inputs in zip(self.products, self._inputs, strict=True):
            if inputs is None:
                seconds.append(_seconds_by_an_engine(product) + _SECONDS_PER_CERTIFICATE)
            elif isinstance(inputs, KeptProduct):
                seconds.append(_SECONDS_PER_RULE)
            else:
                seconds.append(inputs.usual_answers * _SECONDS_PER_ANSWER)
        return np.array([_SECONDS_PER_PRODUCT + each for each in seconds])

    @property
    def for_profit(self) -> Floats:
        return for_profit(len(self.products), len(self.terms))

    def first_look(self, deadline: Deadline) -> tuple[Priced | None, dict[int, Failure]]:
        """The most profitable policy of each product that has one in this time, and by row why the others have none."""
        return self.attempt(self.for_profit, np.full(len(self.products), ANY_ORDER), self.stands_alone, deadline)

    def attempt(
        self, weights: Floats, orders: Ints, with_advice: bool, deadline: Deadline
    ) -> tuple[Priced | None, dict[int, Failure]]:
        """Like ``best``, but for the products that succeed in this time. By row, it says why the others do not."""
        results = self._ask(
            lambda batch, rows: (batch.best, weights[rows], orders[rows], with_advice), deadline, not with_advice
        )
        return _joined(_successes(results)), _failures(results)

    def first_menus(self, deadline: Deadline) -> tuple[list[Menu], dict[int, Failure]]:
        """Like ``first_look``, with their menus of profit."""
        weights = self.for_profit
        results = self._ask(lambda batch, rows: (batch.menus, weights[rows]), deadline)
        return _in_order(_successes(results)), _failures(results)

    def best(self, weights: Floats, orders: Ints | None = None, with_advice: bool = False) -> Priced:
        imposed = np.full(len(self.products), ANY_ORDER) if orders is None else orders
        priced = _joined(
            self._ask_all(lambda batch, rows: (batch.best, weights[rows], imposed[rows], with_advice), not with_advice)
        )
        assert priced is not None
        return priced

    def menus(self, weights: Floats, slack: float = 0.0) -> list[Menu]:
        return _in_order(self._ask_all(lambda batch, rows: (partial(batch.menus, slack=slack), weights[rows])))

    def bounds(self, weights: Floats) -> tuple[Floats, bool]:
        """The most that each product's weighted figures can come to, and whether some of that is for a stock range."""

        def question(batch: Batch, rows: Ints) -> tuple[Any, ...]:
            if isinstance(batch, KeptBatch):
                return batch.bounds, weights[rows]
            if weights[:, SPEND].any():
                return batch.menus, weights[rows]
            return batch.best, weights[rows], np.full(len(rows), ANY_ORDER), False

        bounds, is_confined = np.zeros(len(self.products)), False
        for rows, found in self._ask_all(question):
            if isinstance(found, Priced):
                bounds[rows], is_confined = found.bounds, is_confined or bool(found.is_confined.any())
            elif isinstance(found[0], Menu):
                bounds[rows] = [max(menu.by_order.values()) for menu in found]
                is_confined = is_confined or any(menu.is_confined for menu in found)
            else:
                bounds[rows] = found
        return bounds, is_confined

    def _ask_all(self, question: Question, is_a_pass: bool = False) -> list[Answered]:
        results = self._ask(
            question, Deadline(self.deadline.remaining + _TO_END_A_ROUND, self.deadline.report), is_a_pass
        )
        for rows, found in results:
            if isinstance(found, Failure):
                error = OutOfTime if found.is_late else SolverFailure
                raise error(f"product {self.products[rows[0]].name!r} could not be priced: {found.cause}")
        return results

    def _ask(self, question: Question, deadline: Deadline, is_a_pass: bool = False) -> list[Answered]:
        """In a pass of a search, reorder rules are quickest in this process, which remembers their tables."""
        at_least_once = deadline.at_least(LEAST_SECONDS)
        for_rules = Workers(count=1) if is_a_pass and not self.workers.is_remote else self.workers
        answers = self._answers(self._by_kernel, question, at_least_once, self.workers, 0, use_kernel=True)
        answers += self._answers(self._by_rules, question, at_least_once, for_rules, int(self.uses_kernel.sum()))
        done = int(np.sum(self.uses_kernel | self.is_kept))
        return answers + self._answers(self._by_engines, question, deadline, self.workers, done)

    def _answers(
        self,
        members: list[Member],
        question: Question,
        deadline: Deadline,
        workers: Workers,
        done: int,
        use_kernel: bool = False,
    ) -> list[Answered]:
        answers: list[Any] = [_NO_TURN] * len(members)

        def calls() -> Iterator[Call[Any]]:
            for number, (batch, rows) in enumerate(members):
                if deadline.expired:
                    return
                answers[number] = _NO_ANSWER
                yield _attempt, (*question(batch, rows), deadline.remaining)

        patience = Deadline(deadline.remaining + (_KERNEL_GRACE if use_kernel else _ENGINE_GRACE))
        for number, found in workers.run(calls(), len(members), use_kernel, patience):
            answers[number] = found
            done += len(members[number].rows)
            deadline.report("; ".join([*self._stage, f"pricing the products: {done:,} of {len(self.products):,}"]))
        return [(member.rows, found) for member, found in zip(members, answers, strict=True)]


def _failures(results: list[Answered]) -> dict[int, Failure]:
    return {row: found for rows, found in results if isinstance(found, Failure) for row in rows.tolist()}


def _successes(results: list[Answered]) -> list[Answered]:
    return [(rows, found) for rows, found in results if not isinstance(found, Failure)]


def _in_order(parts: list[tuple[Ints, list[Menu]]]) -> list[Menu]:
    by_row = {row: menu for rows, menus in parts for row, menu in zip(rows.tolist(), menus, strict=True)}
    return [by_row[row] for row in sorted(by_row)]


def _joined(parts: list[tuple[Ints, Priced]]) -> Priced | None:
    if not parts:
        return None
    rows = np.concatenate([rows for rows, _ in parts])
    return Priced.joined([priced for _, priced in parts], np.argsort(rows))
