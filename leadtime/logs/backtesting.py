"""Fit on the earlier cycles, then replay the later real orders."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dp.arrays import Bools, Floats, Ints
from dp.deadline import Deadline
from dp.errors import InputError
from leadtime.catalogue.products import Products
from leadtime.disk import FileError
from leadtime.logs.calendar import Calendar, place_orders
from leadtime.logs.fitting import Fit, fit_until
from leadtime.logs.order_log import OrderLog
from leadtime.logs.rolling import roll
from leadtime.logs.rolling_result import RollingBacktest, did_the_same
from leadtime.logs.terms import Terms
from leadtime.logs.tracking import HalfLife
from leadtime.model.answers import Order
from leadtime.model.money import framing_of
from leadtime.model.options import TimeLimit, deadline_of
from leadtime.results.solution import Solution
from leadtime.solving.solve import solver_for_study
from leadtime.studies.comparison import FIRST_COME, STATIC, standard_policies
from leadtime.studies.shop import Shop
from leadtime.studies.simulation import Performance, check_confidence, summarise
from leadtime.studies.workers import Workers
from validation.tabular import Record, Rows, Tabular

_TRAIN = 0.7


@dataclass(frozen=True, eq=False)
class Backtest(Tabular):
    """A run is one horizon of the scenario, started afresh; intervals treat the runs as independent."""

    fit: Fit
    training_cycles: float
    runs: int
    orders: int
    policies: list[Performance]  # the dynamic optimum first
    confidence: float
    notes: list[str]
    change: str = ""  # how the replayed demand differs from the fitted, if it does

    @property
    def warnings(self) -> list[str]:
        return [*self.fit.warnings, self.change] if self.change else list(self.fit.warnings)

    @property
    def verdict(self) -> str:
        optimum, *others = self.policies
        if not others:
            return "There is no other policy to compare with."
        rival = max(others, key=lambda performance: performance.profit.mean)
        gap = rival.difference
        if not gap.mean:
            return f"The {optimum.policy} and {rival.policy} {did_the_same(framing_of(self.fit.scenario))}."
        noise = "which could be chance" if 0.0 in gap else "which is more than chance explains"
        outcome = "lost to" if gap.mean > 0 else "beat"
        return f"The {optimum.policy} {outcome} {rival.policy} by {abs(gap.mean):,.2f} per run, {noise}."

    def to_dict(self) -> dict[str, Any]:
        fitted = self.fit.to_dict()
        return {
            **{key: fitted[key] for key in ("rows_used", "rows_skipped", "skipped")},
            "warnings": self.warnings,
            **{
                key: getattr(self, key)
                for key in ("training_cycles", "runs", "orders", "confidence", "verdict", "notes")
            },
            "policies": [performance.to_dict() for performance in self.policies],
        }

    def to_records(self) -> list[Record]:
        """A row for each policy."""
        return Rows(self.policies).to_records()

    def _remarks(self) -> list[str]:
        return [self.verdict, *self.warnings, *self.notes]


def backtest(
    log: OrderLog,
    cycle: str,
    terms: Terms,
    *,
    train: float | None = None,
    start: str | None = None,
    parts: int | None = None,
    confidence: float = 0.95,
    time_limit: TimeLimit = None,
    half_life: HalfLife = "auto",
    rolling: bool = False,
    products: Products | None = None,
    min_orders: float = 0.0,
    workers: int | None = None,
) -> Backtest | RollingBacktest:
    """Replays a log's later orders under the optimal policy of a fit to its earlier ones, and under simple rules.

    Args:
        log: From ``read_log``. If it has products, or the terms say that the goods keep, the backtest is rolling.
        cycle: The length of a cycle, such as "8h", "7d", "2w" or "1mo".
        terms: The prices and costs.
        train: The share of the whole cycles that come before the replay. By default 0.7; or if rolling, 8 cycles.
        start: Any moment at which a cycle starts.
        parts: How many parts of the cycle get a rate of their own; by default its days.
        confidence: The probability that an interval covers the true mean.
        time_limit: Seconds, by default 300. What it cuts short is reported as unproven, or as failed.
        half_life: As for ``fit``.
        rolling: Whether to fit and solve again before every cycle, and compare with two spreadsheet rules.
        products: A table of each product's prices and rules, as for ``fit_catalogue``.
        min_orders: Replays only the products with at least so many orders a cycle, over the whole log.
        workers: How many cores a rolling backtest uses.

    Returns:
        Each policy's results with intervals, and a ``verdict`` in words.

    Raises:
        InputError: The log is too short, or a price or cost is missing.
    """
    check_confidence(confidence)
    if train is not None and not 0 < train < 1:
        raise InputError(f"--train: {train} is not between 0 and 1")
    if not min_orders >= 0:
        raise InputError(f"--min-orders: {min_orders} is not a number from 0 up")
    if log.format.product is None and (products is not None or min_orders):
        raise InputError("--product: name the log's column of products, which --products and --min-orders are about")
    deadline, calendar = deadline_of(time_limit), place_orders(log, cycle, start)
    if not (rolling or terms.keep) and log.format.product is None:
        return _fitted_once(log, calendar, terms, train or _TRAIN, parts, half_life, confidence, deadline)
    with Workers(count=workers) as pool:
        return roll(
            log,
            calendar,
            terms,
            products,
            train=train,
            parts=parts,
            half_life=half_life,
            min_orders=min_orders,
            confidence=confidence,
            workers=pool,
            deadline=deadline,
        )


def _fitted_once(
    log: OrderLog,
    calendar: Calendar,
    terms: Terms,
    train: float,
    parts: int | None,
    half_life: HalfLife,
    confidence: float,
    deadline: Deadline,
) -> Backtest:
    whole = calendar.whole_cycles
    split = whole.start + max(1, round(train * len(whole)))
    if terms.like is not None and terms.like.is_infinite:
        raise InputError("cycles: a backtest needs a finite horizon, or --rolling")
    horizon = 1 if terms.like is None else terms.like.n_cycles
    runs = (whole.stop - split) // horizon
    if runs < 2:
        raise FileError(
            f"{log.path}: {len(whole)} whole cycles leave fewer than 2 runs to replay; "
            f"use a longer log, a shorter --cycle or a lower --train"
        )
    fitted = fit_until(log, calendar, split, terms, parts, half_life)
    later = np.flatnonzero((calendar.positions >= split) & (calendar.positions < split + runs * horizon))
    if not later.size:
        raise FileError(f"{log.path}: the {runs * horizon} whole cycles after the training hold no order to replay")
    solver = solver_for_study(fitted.scenario, deadline.at_most(deadline.remaining / 2))
    solutions, _, notes = standard_policies(solver.solve(), solver, (STATIC, FIRST_COME))
    shops = {}
    for name, solution in solutions.items():
        deadline.report(f"replaying {len(later):,} orders: {name}")
        shops[name] = replay(solution, runs, calendar.positions[later] - split, log.customer[later], log.size[later])
        if shops[name].improvised:
            notes.append(
                f"{name.capitalize()}: {shops[name].improvised:,} decisions fell outside the fitted model "
                f"and were first come, first served."
            )
        if not solution.certificate.ok:
            notes.append(f"{name.capitalize()}: {solution.certificate.verdict}.")
    if not fitted.forecast.is_plain:
        notes.append("Demand moves, yet one forecast served the whole replay; --rolling makes a new one every cycle.")
    notes += calendar.assumptions
    return Backtest(
        fitted,
        split - calendar.first,
        runs,
        len(later),
        summarise({name: shop.runs() for name, shop in shops.items()}, solutions, confidence),
        confidence,
        notes,
        _change(fitted, calendar.positions < split, split - calendar.first, later, runs * horizon),
    )


def _change(fit: Fit, earlier: Bools, cycles: float, later: Ints, later_cycles: int) -> str:
    """The first class whose units per cycle differ by over a quarter, and by more than chance explains."""
    log = fit.log
    forecast = [float(np.sum(customer.rate or 0)) * customer.mean_size for customer in fit.scenario.classes]
    groups = {"all classes": (log.customer >= 0, sum(forecast))} | {
        f"class {name}": (log.customer == at, forecast[at]) for at, name in enumerate(log.format.lead_times)
    }
    for name, (own, fitted) in groups.items():
        before, after = log.size[earlier & own], log.size[later][own[later]]
        replayed = after.sum() / later_cycles
        noise = np.sqrt((before**2).sum() / cycles**2 + (after**2).sum() / later_cycles**2)
        if abs(replayed - fitted) > max(0.25 * fitted, 3 * noise):
            return (
                f"The replayed demand differs from the fitted: {replayed:.3g} units a cycle against {fitted:.3g}, for "
                f"{name}. So the policies are judged on demand that they were not made for."
            )
    return ""


def replay(solution: Solution, runs: int, positions: Floats, customer: Ints, size: Ints) -> Shop:
    """Serves real orders, at positions counted in cycles. Several may fall in one period; they keep their order."""
    scenario = solution.scenario
    if scenario.has_new_rules:
        raise InputError("backtest: not available with a rule that is not built in")
    lots, events = np.random.default_rng(0), np.random.default_rng(1)
    shop = Shop(scenario, solution.plan, runs, lots, improvise=True, watched=solution.problem.watched, events=events)
    step = (positions * scenario.n_periods).astype(np.int64)
    turn = np.arange(len(step)) - np.searchsorted(step, step)
    run, step = np.divmod(step, scenario.n_cycles * scenario.n_periods)
    # Orders of the same step, turn and kind belong to different runs, and are served together.
    kinds, group = np.unique(np.column_stack([step, turn, customer, size]), axis=0, return_inverse=True)
    members = np.split(run[np.argsort(group.ravel(), kind="stable")], np.cumsum(np.bincount(group.ravel()))[:-1])
    pending = list(zip(kinds.tolist(), members, strict=False))[::-1]
    for cycle in range(scenario.n_cycles):
        shop.replenish()
        for period in range(scenario.n_periods):
            while pending and pending[-1][0][0] == cycle * scenario.n_periods + period:
                (_, _, *order), served = pending.pop()
                shop.serve(served, period + 1, Order(*order))
            shop.end_period()
        shop.close()
    shop.settle()
    return shop
