"""The long lead time's price, with demand responding (past the paper's section 7)."""

from dataclasses import dataclass

import numpy as np

from dp.arrays import Floats
from dp.deadline import Deadline
from dp.errors import InputError
from leadtime.model.options import QUICK, TimeLimit, deadline_of
from leadtime.model.problem import Problem, Source
from leadtime.scenario.choice import Shares, choice_shares
from leadtime.scenario.parameters import with_arrivals, with_parameters
from leadtime.scenario.schema import Scenario
from leadtime.solving.solve import solver_for
from leadtime.studies.comparison import separate_businesses
from lpmodels.highs import SolverFailure
from validation.tabular import Record, Tabular, record_of

_GRID = 81
_PEAKS_REFINED = 3


@dataclass(frozen=True)
class Gain(Tabular):
    """From selling only "now" to offering the choice, in three steps that add up.

    Switchers move to a separate long-lead-time business, new customers join it, and the two are pooled.
    """

    price: float
    profit: float
    without_choice: float
    cannibalisation: float
    induction: float
    pooling: float


@dataclass(frozen=True)
class Pricing(Tabular):
    """The best price that a grid and local refinement found. Profit is not concave in price, so it is no proof."""

    best: Gain
    current: Gain
    curve: list[tuple[float, float]]  # (price, profit)
    finished: bool

    def to_records(self) -> list[Record]:
        """A row for the current price, and one for the best. ``curve`` has all that were tried."""
        return [{"case": "current"} | record_of(self.current), {"case": "best"} | record_of(self.best)]

    def _remarks(self) -> list[str]:
        remarks = ["The best price comes from a search, not a proof."]
        if not self.finished:
            remarks.append("The time limit stopped it.")
        return remarks


def shares_of(scenario: Scenario) -> Shares:
    if scenario.choice is None:
        raise InputError("choice: missing; demand must come from a [choice] table to respond to price")
    long = scenario.waiting[0]
    prices = scenario.classes[1 - long].price, scenario.classes[long].price
    return choice_shares(scenario.choice, *prices, scenario.n_periods)


def with_demand(scenario: Scenario, short: Floats, long: Floats) -> Scenario:
    return with_arrivals(scenario, [long if c.lead_time else short for c in scenario.classes])


def without_choice(scenario: Scenario) -> Scenario:
    """The scenario in which only delivery now is on offer."""
    shares = shares_of(scenario)
    return with_demand(scenario, shares.without_choice, 0 * shares.long)


def _standard_scenario(source: Source) -> Scenario:
    problem = Problem.of(source)
    problem.require_standard("the study of prices")
    return problem.scenario


def split_gain(scenario: Source) -> Gain:
    """Where the gain from offering a long lead time comes from, at the scenario's prices.

    Args:
        scenario: A scenario with a ``choice`` table.

    Returns:
        The profit without the choice, and three steps that lead to the profit with it.

    Raises:
        InputError: There is no ``choice`` table.
    """
    return _split_gain(_standard_scenario(scenario), deadline_of(None))


def _profit(scenario: Scenario, deadline: Deadline) -> float:
    """The exact optimum. Bounds would not do, since the gains are small differences of such profits."""
    return solver_for(scenario, QUICK, deadline).solve().profit


def _split_gain(scenario: Scenario, deadline: Deadline) -> Gain:
    shares = shares_of(scenario)
    if scenario.capacity is not None or scenario.constraints or scenario.buys_in_batches or scenario.supplier_lead_time:
        cause = "under a capacity, constraints, batches or a supplier lead time"
        raise InputError(f"choice: the gain cannot be split {cause}; sweep the price instead")
    steps = without_choice(scenario), with_demand(scenario, shares.short, shares.cannibalised), scenario
    base, switched, joined = (separate_businesses(step, time_limit=deadline).profit for step in steps)
    pooled = _profit(scenario, deadline)
    price = scenario.classes[scenario.waiting[0]].price
    return Gain(price, pooled, base, switched - base, joined - switched, pooled - joined)


def best_price(
    scenario: Source, low: float | None = None, high: float | None = None, *, time_limit: TimeLimit = None
) -> Pricing:
    """Searches for the most profitable price of the long lead time. The result is not a proof.

    Args:
        scenario: A scenario with a ``choice`` table.
        low: The lowest price; by default the purchase cost, or half of ``high``.
        high: The highest price; by default that of the short lead time.
        time_limit: Seconds, by default 300. What it cuts short is reported as unproven.

    Returns:
        The ``best`` and the ``current`` price with their gains, and the ``curve`` that was searched.

    Raises:
        InputError: There is no ``choice`` table, or the model was changed in Python.
    """
    from scipy.optimize import minimize_scalar

    scenario = _standard_scenario(scenario)
    deadline = deadline_of(time_limit)
    current, long = _split_gain(scenario, deadline), scenario.waiting[0]
    high = scenario.classes[1 - long].price if high is None else high
    low = min(scenario.costs.purchase, high / 2) if low is None else low
    if not 0 <= low < high < np.inf:
        raise InputError(f"the price range {low:g} to {high:g} must rise, from 0 up")

    def at(price: float) -> Scenario:
        return with_parameters(scenario, {f"classes.{scenario.classes[long].name}.price": float(price)})

    curve: dict[float, float] = {}

    def loss(price: float) -> float:
        if curve and deadline.expired:
            raise SolverFailure("time limit")
        deadline.report(f"trying the price {price:.4f}")
        curve[float(price)] = _profit(at(price), deadline)
        return -curve[float(price)]

    prices, finished = np.linspace(low, high, _GRID), True
    try:
        losses = np.array([np.inf, *map(loss, prices), np.inf])
        peaks = np.flatnonzero((losses[1:-1] <= losses[:-2]) & (losses[1:-1] <= losses[2:]))
        for peak in peaks[np.argsort(losses[peaks + 1])][:_PEAKS_REFINED]:
            span = prices[max(peak - 1, 0)], prices[min(peak + 1, _GRID - 1)]
            minimize_scalar(loss, bounds=span, method="bounded", options={"xatol": 1e-6 * high})
    except SolverFailure:
        finished = False
    best = _split_gain(at(max(curve, key=curve.__getitem__)), deadline) if curve else current
    return Pricing(best, current, sorted(curve.items()), finished)
