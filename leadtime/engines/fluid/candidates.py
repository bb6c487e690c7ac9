"""The policies that compete for a bounded answer, and the coordinate search that tunes each on the same paths.

| Candidate | Orders by | Answers by |
|---|---|---|
| plain | a reorder point and a target that follow the season | first come, first served |
| topping up | the protection levels, in every cycle | the protection levels |
| batching | the position model's reorder points, or else the plain ones | the protection levels |
| idle | nothing, unless promises need it | the protection levels |
"""

import math
from collections.abc import Callable, Mapping, Sequence
from itertools import product
from typing import NamedTuple, TypeAlias

import numpy as np

from dp.arrays import Floats, Ints
from dp.deadline import Deadline
from leadtime.engines.fluid.protection import Protection, Safety
from leadtime.engines.fluid.rules import Rules
from leadtime.model.demand import demand_by_cycle, poisson_moments
from leadtime.model.payoffs import cash_payoffs
from leadtime.model.stock_limit import economic_batch
from leadtime.scenario.schema import Scenario

NO_REORDER_POINT = -1e15  # as a reorder point

Settings: TypeAlias = Mapping[str, float]
Score: TypeAlias = tuple[float, float]  # how near the rows are to being met, and then the objective

_STEPS = (1.5, 0.7, 0.3)
_STRIDES = 6

_ANSWERING = ("accepting", "delivering", "drawing_early")
# The plain rule is tried at all of these first, since whole units make its profit a staircase with several peaks.
_FIRST_LEVELS, _FIRST_BATCHES = (0, 2, -2, -4, 5), (0, 3, -2)


class ReorderPoints(NamedTuple):
    """An (s, S) rule for each cycle: when the position is at ``reorder`` or below, order up to ``target``."""

    reorder: Floats
    target: Floats


class Shifts(NamedTuple):
    """How tuning moves the points. Each step is about a standard deviation of the demand that it concerns."""

    both: float = 0.0
    reordering: float = 0.0  # the reorder point alone
    batch: float = 0.0  # the target alone
    ending: float = 0.0  # the targets that are to last until the horizon
    opening: float = 0.0  # the first cycle's target


class Season:
    """Per cycle, the demand that its order has to allow for."""

    def __init__(self, scenario: Scenario):
        self._scenario, delay = scenario, scenario.supplier_lead_time
        cycle = np.arange(scenario.n_cycles)[:, None]
        lead_time = np.array([customer.lead_time for customer in scenario.classes])
        units, squares = poisson_moments(scenario)
        # What falls due before the next cycle's order can arrive.
        self._due: Floats = self._factors(cycle, cycle + np.maximum(0, delay + 1 - lead_time)) @ units
        # What was promised for cycle starts after this order's arrival.
        self.promised_later: Floats = self._factors(cycle - np.maximum(0, lead_time - delay - 1), cycle) @ units
        self._deviation = np.sqrt(np.maximum(1.0, self._factors(cycle, cycle + delay + 1)[:, 0] * squares.sum()))
        # The demand until the horizon that the final settlement cannot serve.
        remaining = self._factors(cycle, np.maximum(cycle, scenario.n_cycles - np.maximum(0, lead_time - delay)))
        self._remaining = np.full(1, np.inf) if scenario.is_infinite else remaining @ units
        self._remaining_deviation = np.sqrt(np.maximum(1.0, remaining @ squares))
        self._is_in_time = scenario.is_infinite | (cycle[:, 0] + delay < scenario.n_cycles + lead_time.max())
        self._batch = self._batches(float(units.sum()))

    def _factors(self, first: Ints, stop: Ints) -> Floats:
        """The sum of the demand factors from each first cycle up to each stop."""
        scenario = self._scenario
        if scenario.is_infinite:
            return scenario.factor_in(0) * (stop - first)
        so_far = np.append(0.0, np.cumsum(scenario.demand_factor or np.ones(scenario.n_cycles)))
        total: Floats = so_far[np.clip(stop, 0, scenario.n_cycles)] - so_far[np.clip(first, 0, scenario.n_cycles)]
        return total

    def _batches(self, units: float) -> Floats:
        """The economic batch for the demand of the cycles that an order usually lasts."""
        scenario = self._scenario
        usual = float(demand_by_cycle(scenario).sum(axis=1).mean())
        lasts = max(1, round(economic_batch(scenario, usual) / usual)) if usual else 1
        arrival = np.arange(scenario.n_cycles) + scenario.supplier_lead_time
        if not scenario.is_infinite:
            lasts = min(lasts, scenario.n_cycles)
            arrival = np.minimum(arrival, scenario.n_cycles - lasts)
        demand = units * self._factors(arrival, arrival + lasts) / lasts
        return np.array([max(1.0, economic_batch(scenario, per_cycle)) for per_cycle in demand.tolist()])

    def plain_points(self) -> ReorderPoints:
        """The textbook rule: reorder at a safety stock, and buy an economic batch, but no more than can still sell."""
        scenario, cash = self._scenario, cash_payoffs(self._scenario)
        reorder = self._due - self.promised_later + self._deviation
        target = np.minimum(reorder + self._batch, self._remaining)
        margin = float((cash.served[:, 0] - cash.unserved).max()) + cash.bought
        pays_the_fee = -cash.placed / margin if margin > 0 else math.inf
        least = np.maximum(np.minimum(self._batch, pays_the_fee), 1.0)
        reorder = np.minimum(reorder, np.minimum(target - least, self._remaining - scenario.smallest_order / 2))
        return ReorderPoints(np.where(self._is_in_time, reorder, NO_REORDER_POINT), target)

    def shifted(self, points: ReorderPoints, shifts: Shifts) -> ReorderPoints:
        is_last_batch = points.target >= self._remaining - self._remaining_deviation
        step = self._deviation / 2
        both = np.where(is_last_batch, shifts.ending * self._remaining_deviation / 2, shifts.both * step)
        batch = np.where(is_last_batch, 0.0, shifts.batch * np.maximum(step, self._batch / 5))
        reorder = points.reorder + shifts.reordering * step + np.where(self._batch > 1, shifts.both * step, both)
        target = points.target + both + batch
        target[0] += shifts.opening * max(step[0], self._due[0] / 4)
        return ReorderPoints(np.floor(reorder), np.round(target))


def tune(score: Callable[[Settings], Score], start: Settings, deadline: Deadline) -> Settings:
    """Moves each setting in turn for as long as that raises the score, with ever smaller steps."""
    if deadline.expired:
        return start
    best, best_score = start, score(start)
    for step in _STEPS:
        for name in start:
            deadline.report(f"tuning the policy: {best_score[1]:,.2f}")
            for direction in (step, -step):
                before = best
                for _ in range(_STRIDES):
                    if deadline.expired:
                        return best
                    trial = {**best, name: best[name] + direction}
                    if (trial_score := score(trial)) <= best_score:
                        break
                    best, best_score = trial, trial_score
                if best is not before:
                    break
    return best


class Candidates:
    """Makes the candidates for one problem, and tunes them by a ``score`` from simulation."""

    def __init__(self, scenario: Scenario, protection: Protection, score: Callable[[Rules], Score]):
        self._scenario, self._protection, self._score = scenario, protection, score
        self._season = Season(scenario)

    def tuned(self, suggested: Sequence[ReorderPoints], deadline: Deadline) -> list[Rules]:
        """The tuned candidates. Each of the three searches gets a share of the time that is left."""
        safety = self._tuned_safety(deadline.at_most(deadline.remaining / 3))
        topping_up = self._protection.rules(safety)
        plain = self.plain(deadline.at_most(deadline.remaining / 2))
        starts = [*suggested, ReorderPoints(plain.reorder_point, plain.reorder_target)]
        batching = self._batching(starts, safety, deadline)
        never = np.full(self._scenario.n_cycles, NO_REORDER_POINT)
        idle = topping_up._replace(reorder_point=never, reorder_target=np.zeros_like(never))
        tuned = [self._with_best_promises(topping_up, deadline), batching, plain]
        if self._scenario.overtime_capacity:  # each may also keep overtime for the promises that need it
            regular = float(np.max(self._scenario.capacity or 0))
            tuned += [rules._replace(cap=regular) for rules in tuned]
        return [*tuned, idle]

    def plain(self, deadline: Deadline) -> Rules:
        first_come, points = self._protection.first_come(), self._season.plain_points()

        def rules(shifts: Shifts) -> Rules:
            return self._ordering_by(first_come, self._season.shifted(points, shifts))

        batches = _FIRST_BATCHES if self._scenario.buys_in_batches else (0,)
        grid = [Shifts(level, batch=batch, ending=level / 2) for batch, level in product(batches, _FIRST_LEVELS)]
        first = grid[self._best([rules(shifts) for shifts in grid], deadline)]
        best = tune(lambda settings: self._score(rules(Shifts(**settings))), self._adjustable(first), deadline)
        return self._with_best_promises(rules(Shifts(**best)), deadline)

    def _tuned_safety(self, deadline: Deadline) -> Safety:
        def score(settings: Settings) -> Score:
            return self._score(self._protection.rules(Safety(**settings)))

        return Safety(**tune(score, Safety()._asdict(), deadline))

    def _batching(self, starts: Sequence[ReorderPoints], safety: Safety, deadline: Deadline) -> Rules:
        """Tunes the ordering and the answers together, from the best of the starts."""
        scenario, protecting = self._scenario, self._protection.rules(safety)
        has_later_promises = scenario.longest_lead_time > scenario.supplier_lead_time + 1
        options = list(product(starts, (False, True) if has_later_promises else (False,)))
        tried = [self._ordering_by(protecting, *option) for option in options]
        points, ignores_later_promises = options[self._best(tried, deadline)]

        # Between batches the stock is unlike that for which the answers were tuned.
        retuned = _ANSWERING if scenario.buys_in_batches else ()

        def rules(settings: Settings) -> Rules:
            answering = safety._replace(**{name: settings[name] for name in retuned})
            shifts = Shifts(**{name: value for name, value in settings.items() if name not in retuned})
            shifted = self._season.shifted(points, shifts)
            return self._ordering_by(self._protection.rules(answering), shifted, ignores_later_promises)

        first = {**self._adjustable(Shifts()), **{name: getattr(safety, name) for name in retuned}}
        best = tune(lambda settings: self._score(rules(settings)), first, deadline)
        return self._with_best_promises(rules(best), deadline)

    def _adjustable(self, shifts: Shifts) -> Settings:
        """The shifts that can matter in this scenario."""
        unused = set()
        if self._scenario.is_infinite:
            unused |= {"ending", "opening"}
        if not self._scenario.buys_in_batches:
            unused |= {"reordering", "batch"}
        return {name: value for name, value in shifts._asdict().items() if name not in unused}

    def _ordering_by(self, rules: Rules, points: ReorderPoints, ignores_later_promises: bool = False) -> Rules:
        """The rules with these reorder points.

        Leaving the later promises out raises the position, so the points then rise by their mean.
        """
        lift = np.round(self._season.promised_later) if ignores_later_promises else 0.0
        return rules._replace(
            reorder_point=points.reorder + lift,
            reorder_target=points.target + lift,
            ignores_later_promises=ignores_later_promises,
        )

    def _with_best_promises(self, rules: Rules, deadline: Deadline) -> Rules:
        if self._scenario.longest_lead_time < 2:
            return rules
        both = [rules, rules._replace(promises_early=True)]
        return both[self._best(both, deadline)]

    def _best(self, tried: Sequence[Rules], deadline: Deadline) -> int:
        """The place of the best among the rules that there is time to score; 0 if there is time for none."""
        scores = [self._score(rules) for rules in tried if not deadline.expired]
        return scores.index(max(scores)) if scores else 0
