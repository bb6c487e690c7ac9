"""A product's fitted model of the coming cycle, and its policies in the form that a replay follows."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import NamedTuple, Protocol

import numpy as np

from dp.arrays import Ints
from dp.deadline import Deadline
from leadtime.catalogue import one_cycle_kernel as kernel
from leadtime.catalogue.one_cycle import KernelBatch, KernelInputs, kernel_inputs
from leadtime.catalogue.pricing import ANY_ORDER, for_profit
from leadtime.catalogue.products import Product
from leadtime.catalogue.solved_product import quickest_for
from leadtime.logs.replay import CyclePolicy, RealOrder, Replay
from leadtime.model.answers import DECLINE, DELIVER, Order, promise
from leadtime.solving.solve import solver_for
from lpmodels.side import Infeasible

Levels = tuple[int, ...]  # in lots, for each class that can wait
_SPARE_LOTS = 4
_ANSWERS = {kernel.REFUSED: DECLINE, kernel.DELIVERED: DELIVER, kernel.PROMISED: promise(1)}


class Valued(NamedTuple):
    """A policy for one cycle, with the profit that the model expects of it."""

    profit: float  # in the model
    policy: CyclePolicy
    is_proven: bool = True


class CycleModel(Protocol):
    """A product's model of the coming cycle, solved by the one-cycle kernel or by the engines."""

    def best(self, levels: Levels | None = None) -> Valued:
        """The optimal policy, or the best with these static levels."""


def model_of(product: Product, deadline: Deadline) -> CycleModel:
    form = kernel_inputs(product, ())
    return _SolvedModel(product, deadline) if form is None else _KernelModel(product, form)


def best_static(model: CycleModel, start: Levels) -> tuple[Levels, Valued]:
    """Climbs from the last cycle's levels, a lot at a time, until no neighbour earns more."""

    @cache
    def valued(levels: Levels) -> Valued | None:
        try:
            return model.best(levels)
        except Infeasible:
            return None

    def profit(levels: Levels) -> float:
        return -np.inf if (found := valued(levels)) is None else found.profit

    levels = start
    while True:
        steps = [(at, step) for at in range(len(levels)) for step in (-1, 1) if levels[at] + step >= 0]
        neighbours = [(*levels[:at], levels[at] + step, *levels[at + 1 :]) for at, step in steps]
        best = max(neighbours, key=profit, default=levels)
        # Levels above the stock all earn the same, so a tie is followed downwards.
        is_tied_below = best < levels and profit(best) >= profit(levels) > -np.inf
        if profit(best) <= profit(levels) + 1e-9 * abs(profit(best)) and not is_tied_below:
            return levels, valued(levels) or model.best()
        levels = best


def _period_of(order: RealOrder, product: Product) -> int:
    """The period in which an order falls, from 0."""
    periods = product.scenario.n_periods
    return min(int(order.time * periods), periods - 1)


def _nearest_size(sizes: list[int], units: int, lot: int) -> int:
    """The position of the fitted size that is nearest to a real one."""
    return min(range(len(sizes)), key=lambda at: abs(sizes[at] * lot - units))


class _KernelModel:
    """One cycle, by the catalogue's kernel."""

    def __init__(self, product: Product, form: KernelInputs):
        self._product, self._batch = product, KernelBatch([form])
        self._gains = self._batch.gains_at(for_profit(1, 0))
        self._optimum, is_confined = self._batch.optimum(self._gains, np.array([ANY_ORDER]))
        self._is_proven = not is_confined[0]

    def best(self, levels: Levels | None = None) -> Valued:
        solved, product = self._optimum, self._product
        if levels is not None:
            by_class = np.zeros((1, len(product.scenario.classes)), dtype=np.int64)
            by_class[0, list(product.scenario.waiting)] = levels
            # A static level is not expected to want far more stock than the optimum, and time grows with its square.
            top = np.minimum(solved.by_opening.shape[1] - 1, 3 * solved.openings // 2 + _SPARE_LOTS)
            solved = self._batch.solve(np.array([0]), top, self._gains, np.array([ANY_ORDER]), by_class)
        order = int(solved.openings[0]) - product.scenario.stock_before_ordering
        policy = CyclePolicy(product.units_ordered(order), self._answering(solved.last_answers), product.lot)
        return Valued(float(solved.by_opening.max()), policy, self._is_proven)

    def _answering(self, answers: Ints) -> Callable[[Replay, RealOrder], int]:
        demands, product, top = self._batch.demands, self._product, answers.shape[-1] - 1

        def answer(replay: Replay, order: RealOrder) -> int:
            kinds = np.flatnonzero(demands.customer == order.customer)
            kind = kinds[_nearest_size(demands.size[kinds].tolist(), order.units, product.lot)]
            stock = min(round(replay.stock / product.lot), top)
            surplus = min(max(0, round(replay.position / product.lot)), stock)
            return _ANSWERS[answers[_period_of(order, product), kind, stock, surplus]]

        return answer


class _SolvedModel:
    def __init__(self, product: Product, deadline: Deadline):
        self._product, self._deadline = product, deadline

    def best(self, levels: Levels | None = None) -> Valued:
        product, scenario = self._product, self._product.scenario
        imposed = None if levels is None else dict(zip(scenario.waiting_names, levels, strict=True))
        options = replace(quickest_for(scenario), levels=imposed, bounds_if_late=True)
        solution = solver_for(scenario, options, self._deadline).solve()
        not_missed = [0] * len(solution.problem.watched)

        def answer(replay: Replay, order: RealOrder) -> int:
            state = [round(units / product.lot) for units in (replay.stock, *replay.due, *replay.on_order)]
            sizes = [1] if scenario.split_orders else list(scenario.classes[order.customer].size_chances)
            fitted = Order(order.customer, sizes[_nearest_size(sizes, order.units, product.lot)])
            period = _period_of(order, product) + 1
            chances = solution.plan.answer_chances(0, period, np.array([state + not_missed]), fitted)[0]
            return int(chances.argmax()) if chances[DECLINE:].any() else DELIVER  # it may not know the state

        order = solution.order_up_to - scenario.stock_before_ordering
        return Valued(
            solution.profit, CyclePolicy(product.units_ordered(order), answer, product.lot), solution.certificate.ok
        )
