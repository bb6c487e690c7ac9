"""The policies that compete for a bounded answer. Each is tuned on the same paths.

| Candidate | Orders by | Answers by |
|---|---|---|
| plain | a reorder point and a target that follow the season | first come, first served |
| topping up | the protection levels, in every cycle | the protection levels |
| batching | the position model's reorder points, or else the plain ones | the protection levels |
| idle | nothing, unless promises need it | the protection levels |
"""

from collections.abc import Callable, Sequence
from itertools import product

import numpy as np

from dp.budget import Budget
from leadtime.engines.fluid.batching import NEVER, ReorderPoints, Season, Shifts
from leadtime.engines.fluid.protection import Protection, Safety
from leadtime.engines.fluid.rules import Rules
from leadtime.engines.fluid.tuning import Score, Settings, tune
from leadtime.scenario.schema import Scenario

_ANSWERING = ("accepting", "delivering", "drawing_early")
# The plain rule is tried at all of these first, since whole units make its profit a staircase with several peaks.
_FIRST_LEVELS, _FIRST_BATCHES = (0, 2, -2, -4, 5), (0, 3, -2)


class Candidates:
    def __init__(self, scenario: Scenario, protection: Protection, score: Callable[[Rules], Score]):
        self._scenario, self._protection, self._score = scenario, protection, score
        self._season = Season(scenario)

    def tuned(self, suggested: Sequence[ReorderPoints], budget: Budget) -> list[Rules]:
        """Each of the three searches gets a share of the time that is left."""
        safety = self._tuned_safety(budget.at_most(budget.remaining / 3))
        topping_up = self._protection.rules(safety)
        plain = self.plain(budget.at_most(budget.remaining / 2))
        starts = [*suggested, ReorderPoints(plain.reorder_point, plain.reorder_target)]
        batching = self._batching(starts, safety, budget)
        never = np.full(self._scenario.n_cycles, NEVER)
        idle = topping_up._replace(reorder_point=never, reorder_target=np.zeros_like(never))
        return [self._with_best_promises(topping_up, budget), batching, plain, idle]

    def plain(self, budget: Budget) -> Rules:
        first_come, points = self._protection.first_come(), self._season.plain_points()

        def rules(shifts: Shifts) -> Rules:
            return self._ordering_by(first_come, self._season.shifted(points, shifts))

        batches = _FIRST_BATCHES if self._scenario.buys_in_batches else (0,)
        grid = [Shifts(level, batch=batch, ending=level / 2) for batch, level in product(batches, _FIRST_LEVELS)]
        first = grid[self._best([rules(shifts) for shifts in grid], budget)]
        best = tune(lambda settings: self._score(rules(Shifts(**settings))), self._adjustable(first), budget)
        return self._with_best_promises(rules(Shifts(**best)), budget)

    def _tuned_safety(self, budget: Budget) -> Safety:
        def score(settings: Settings) -> Score:
            return self._score(self._protection.rules(Safety(**settings)))

        return Safety(**tune(score, Safety()._asdict(), budget))

    def _batching(self, starts: Sequence[ReorderPoints], safety: Safety, budget: Budget) -> Rules:
        """Tunes the ordering and the answers together, from the best of the starts."""
        scenario, protecting = self._scenario, self._protection.rules(safety)
        has_later_promises = scenario.longest_lead_time > scenario.supplier_lead_time + 1
        options = list(product(starts, (False, True) if has_later_promises else (False,)))
        tried = [self._ordering_by(protecting, *option) for option in options]
        points, ignores_later_promises = options[self._best(tried, budget)]

        # Between batches the stock is unlike that for which the answers were tuned.
        retuned = _ANSWERING if scenario.buys_in_batches else ()

        def rules(settings: Settings) -> Rules:
            answering = safety._replace(**{name: settings[name] for name in retuned})
            shifts = Shifts(**{name: value for name, value in settings.items() if name not in retuned})
            shifted = self._season.shifted(points, shifts)
            return self._ordering_by(self._protection.rules(answering), shifted, ignores_later_promises)

        first = {**self._adjustable(Shifts()), **{name: getattr(safety, name) for name in retuned}}
        best = tune(lambda settings: self._score(rules(settings)), first, budget)
        return self._with_best_promises(rules(best), budget)

    def _adjustable(self, shifts: Shifts) -> Settings:
        """Those of the shifts that can matter."""
        unused = set()
        if self._scenario.is_infinite:
            unused |= {"ending", "opening"}
        if not self._scenario.buys_in_batches:
            unused |= {"reordering", "batch"}
        return {name: value for name, value in shifts._asdict().items() if name not in unused}

    def _ordering_by(self, rules: Rules, points: ReorderPoints, ignores_later_promises: bool = False) -> Rules:
        """Leaving the later promises out raises the position, so the points rise by their mean."""
        lift = np.round(self._season.promised_later) if ignores_later_promises else 0.0
        return rules._replace(
            reorder_point=points.reorder + lift,
            reorder_target=points.target + lift,
            ignores_later_promises=ignores_later_promises,
        )

    def _with_best_promises(self, rules: Rules, budget: Budget) -> Rules:
        if self._scenario.longest_lead_time < 2:
            return rules
        both = [rules, rules._replace(promises_early=True)]
        return both[self._best(both, budget)]

    def _best(self, tried: Sequence[Rules], budget: Budget) -> int:
        """Of those that there is time for; the first if there is time for none."""
        scores = [self._score(rules) for rules in tried if not budget.expired]
        return scores.index(max(scores)) if scores else 0
