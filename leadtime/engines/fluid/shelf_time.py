"""Rows of the fluid LP that keep it from understating ``holding_per_period``.

Summed over a cycle's periods, the stock is the closing stock in every period, plus the periods that each unit delivered
in the cycle was held *in passing*. Two facts bound the latter.

1. Customers come at their own pace. Through each of the first r periods, the units delivered later are on the shelf.
2. Urgent demand is uncertain. Let n be the stock after some period, D the urgent demand still to come, and U the part
   of it that goes unserved. Then U >= (D - n)^+. Since D is independent of n, Jensen's inequality gives
   E U >= E (D - E n)^+, which is above its tangent at any level k:

       E U >= E[D; D > k] - P(D > k) E n.

   The stock n goes to urgent orders (D - U), or it is *spare*: delivered to customers who could wait, or left. So

       P(D <= k) E U + P(D > k) E spare >= E[D - E D; D > k],

   and this stays true with all of the cycle's unserved urgent units for U.
"""

from typing import NamedTuple

import numpy as np

from dp.arrays import Floats, Ints
from leadtime.engines.fluid.linear import Builder
from leadtime.model.demand import DemandLaw, Part, demand_moments, transform_work
from leadtime.scenario.schema import Scenario

_PACE_ROWS = 12  # per cycle and class
_MOST_SPANS, _MOST_SPANS_IN_ALL = 24, 1_500
_SHORTAGE_CHANCES = np.array([0.9, 0.7, 0.55, 0.4, 0.3, 0.2, 0.13, 0.08, 0.04, 0.02, 0.007, 0.001])
_MOST_TRANSFORM_WORK = 3e8
_ROUNDING = 1e-9


class ShelfColumns(NamedTuple):
    """The LP's variables, by cycle and class."""

    delivered: Ints
    unserved: Ints
    in_passing: Ints
    left: Ints  # by cycle alone


def add_pace_rows(lp: Builder, scenario: Scenario, factors: Floats, columns: ShelfColumns) -> None:
    """The first fact."""
    spans = np.unique(np.linspace(1, scenario.n_periods, _PACE_ROWS).astype(int))
    asked_so_far = np.cumsum(demand_moments(scenario)[0], axis=1)
    gone = np.multiply.outer(factors, np.cumsum(asked_so_far, axis=1)[:, spans - 1])
    rows = lp.rows.add(-gone, np.inf)
    lp.enter(rows, columns.in_passing[:, :, None], 1.0)
    lp.enter(rows, columns.delivered[:, :, None], -1.0 * spans)


def add_safety_rows(lp: Builder, scenario: Scenario, factors: Floats, columns: ShelfColumns, is_poisson: bool) -> None:
    """The second fact, at the start of each of a few spans of periods."""
    waiting = list(scenario.waiting)
    urgent = [index for index in range(len(scenario.classes)) if index not in waiting]
    if not urgent or transform_work(scenario, is_poisson, 1) > _MOST_TRANSFORM_WORK:
        return
    spans = int(np.clip(_MOST_SPANS_IN_ALL // len(factors), 1, _MOST_SPANS))
    edges = np.unique(np.linspace(0, scenario.n_periods, spans + 1).astype(int))
    # The units delivered, from each span's start on, to customers who could wait.
    early = lp.columns.add(0.0, np.full((len(factors), len(edges) - 1), np.inf))
    in_all = lp.rows.add(np.zeros(len(factors)), 0.0)
    lp.enter(in_all, early[:, 0], 1.0)
    lp.enter(in_all[:, None], columns.delivered[:, waiting], -1.0)
    # They were on the shelf through the span before.
    held = lp.rows.add(np.zeros(len(factors)), np.inf)
    lp.enter(held[:, None], columns.in_passing[:, waiting], 1.0)
    lp.enter(held[:, None], early[:, 1:], -1.0 * np.diff(edges)[:-1])

    law = DemandLaw(scenario, is_poisson, 1)
    by_factor = {factor: _tangents(law, Part(factor, tuple(urgent)), edges) for factor in set(factors.tolist())}
    short, surprise = np.stack([by_factor[factor] for factor in factors.tolist()], axis=1)
    rows = lp.rows.add(surprise, np.inf)  # (cycles, spans, levels)
    lp.enter(rows[..., None], columns.unserved[:, None, None, urgent], 1 - short[..., None])
    lp.enter(rows, early[:, :, None], short)
    lp.enter(rows, columns.left[:, None, None], short)


def _tangents(law: DemandLaw, urgent: Part, edges: Ints) -> Floats:
    """(2, spans, levels): P(D > k) and E[D - E D; D > k], for the demand D from each span's start on."""
    found = np.zeros((2, len(edges) - 1, len(_SHORTAGE_CHANCES)))
    units, still_to_come = np.arange(law.length), law.in_cycles([])
    for span in reversed(range(len(edges) - 1)):
        still_to_come = still_to_come * law.in_periods(urgent, int(edges[span]), int(edges[span + 1]))
        chances = law.chances(still_to_come)
        at_most, mean = np.cumsum(chances), float(units @ chances)
        levels = np.searchsorted(at_most, 1 - _SHORTAGE_CHANCES)
        short = 1 - at_most[levels]
        surprise = np.cumsum((mean - units) * chances)[levels] - _ROUNDING * law.length
        # A row of rounding errors would only trouble the solver.
        found[:, span] = np.where(short > _SHORTAGE_CHANCES[-1] / 1e3, [short, surprise], 0.0)
    return found
