"""A rolling backtest: before each cycle, every product is fitted on its past and solved. Then it meets its orders."""

from collections.abc import Iterator
from functools import cache

import numpy as np

from dp.arrays import Floats
from dp.deadline import Deadline
from dp.errors import InputError, OutOfTime, SolverFailure
from leadtime.catalogue.order_list import common_framing
from leadtime.catalogue.products import Products, has_a_rule
from leadtime.disk import FileError
from leadtime.logs.by_product import LoggedProducts
from leadtime.logs.calendar import Calendar
from leadtime.logs.cycle_model import CycleModel, best_static, model_of
from leadtime.logs.forecast import Forecasts, horizon_of
from leadtime.logs.history import TOO_LATE, History
from leadtime.logs.lots import product_in_lots
from leadtime.logs.order_log import OrderLog
from leadtime.logs.replay import (
    SPREADSHEET_CYCLES,
    STOCK_NOTHING,
    CyclePolicy,
    RealOrder,
    Replay,
    spreadsheet_on_all,
    spreadsheet_on_urgent,
    with_foresight,
)
from leadtime.logs.replay_kept import replay_kept
from leadtime.logs.rolling_result import (
    FORESIGHT,
    NOTHING,
    ON_ALL,
    ON_URGENT,
    OPTIMAL,
    STATIC,
    Replayed,
    RollingBacktest,
)
from leadtime.logs.terms import Terms
from leadtime.logs.tracking import HalfLife, burst_warnings
from leadtime.scenario.schema import Scenario
from leadtime.studies.workers import Call, Workers
from lpmodels.side import Infeasible

_EMPTY = {"initial_stock": 0, "initial_promised": (), "initial_on_order": ()}


class _ProductRun:
    """One product under every policy. Each policy has its own replay, since stock and promises may carry over."""

    def __init__(self, history: History, deadline: Deadline):
        self._history, self._deadline, self._units = history, deadline, history.units()
        self._replays = {name: Replay(history.scenario) for name in (OPTIMAL, STATIC, ON_ALL, ON_URGENT, NOTHING)}
        self._static_units = (0,) * len(history.scenario.waiting)
        self._unproven = 0

    def run(self) -> Replayed:
        history, cycles = self._history, self._history.cycles
        cash: dict[str, Floats] = {name: np.zeros(len(cycles)) for name in self._replays}
        bought: dict[str, list[int]] = {name: [] for name in self._replays}
        for at, cycle in enumerate(cycles):
            if self._deadline.expired:
                raise OutOfTime(TOO_LATE)
            now = slice(*np.searchsorted(history.positions, [cycle, cycle + 1]))
            times, customers, sizes = history.positions[now] - cycle, history.customer[now], history.size[now]
            orders = list(map(RealOrder, times.tolist(), customers.tolist(), sizes.tolist()))
            for name, policy in self._policies(cycle, history.rates[at], past=slice(now.start)).items():
                units, cash[name][at] = self._replays[name].run_cycle(policy, orders)
                bought[name].append(units)
        for name, replay in self._replays.items():
            cash[name][-1] += replay.settle()
        cash[FORESIGHT] = with_foresight(history.scenario, self._units[cycles.start :])
        accepted = {name: replay.accepted for name, replay in self._replays.items()}
        return Replayed(history.name, cash, bought, self._replays[OPTIMAL].asked, accepted, self._unproven)

    def _policies(self, cycle: int, rates: Floats, past: slice) -> dict[str, CyclePolicy]:
        replays, past_units = self._replays, self._units[self._history.first_whole : cycle]
        policies = {
            OPTIMAL: STOCK_NOTHING,
            STATIC: STOCK_NOTHING,
            ON_ALL: spreadsheet_on_all(replays[ON_ALL], past_units),
            ON_URGENT: spreadsheet_on_urgent(replays[ON_URGENT], past_units),
            NOTHING: STOCK_NOTHING,
        }
        if not rates.any():  # it has had no order yet
            return policies
        model, lot = self._model_for(replays[OPTIMAL], rates, past)
        optimal = model.best()
        self._unproven += not optimal.is_proven
        if _state_of(replays[STATIC]) != _state_of(replays[OPTIMAL]):
            model, lot = self._model_for(replays[STATIC], rates, past)
        levels, static = best_static(model, tuple(round(units / lot) for units in self._static_units))
        self._static_units = tuple(level * lot for level in levels)
        return policies | {OPTIMAL: optimal.policy, STATIC: static.policy}

    def _model_for(self, replay: Replay, rates: Floats, past: slice) -> tuple[CycleModel, int]:
        history = self._history
        scenario = history.scenario if history.scenario.cycles == 1 else history.scenario.replace(**_state_of(replay))
        product = product_in_lots(history.name, scenario, rates, history.customer[past], history.size[past])
        return model_of(product, self._deadline), product.lot


def _state_of(replay: Replay) -> dict[str, object]:
    return {"initial_stock": replay.stock, "initial_promised": replay.due, "initial_on_order": replay.on_order}


def _replay(history: History, seconds: float) -> Replayed | str:
    """Replays one product on a worker. If that fails, it returns the cause as text."""
    try:
        if has_a_rule(history.scenario):
            return replay_kept(history, Deadline(seconds))
        return _ProductRun(history, Deadline(seconds)).run()
    except OutOfTime:  # whichever step noticed it
        return TOO_LATE
    except (InputError, SolverFailure, Infeasible, MemoryError) as error:
        return " ".join(str(error).split()) or "out of memory"


def roll(
    log: OrderLog,
    calendar: Calendar,
    terms: Terms,
    products: Products | None,
    *,
    train: float | None,
    parts: int | None,
    half_life: HalfLife,
    min_orders: float,
    confidence: float,
    workers: Workers,
    deadline: Deadline,
) -> RollingBacktest:
    cycles = _cycles_to_replay(log, calendar, train)
    logged = LoggedProducts(log, calendar.cycle, terms, products)
    deadline.report("forecasting every cycle")
    forecasts = Forecasts(log, calendar, cycles.stop, parts, half_life, by_product=True)

    @cache
    def rates_over(horizon: int | None) -> Floats:
        return np.stack([forecasts.rates(cycle, horizon) for cycle in cycles], axis=1)

    fewest = max(1.0, min_orders * (calendar.last - calendar.first))
    names = [name for name in logged.names if len(logged.orders_of(name)) >= fewest]
    failed, histories = dict(logged.table.failed), []
    for name in names:
        if deadline.expired:
            failed[name] = TOO_LATE
            continue
        orders = logged.orders_of(name)
        try:
            scenario = _to_replay(logged.without_demand(name)[0])
        except InputError as error:
            failed[name] = str(error)
            continue
        own = calendar.positions[orders], log.customer[orders], log.size[orders]
        series, horizon = logged.series[name], horizon_of(scenario)
        rest = [] if horizon is None else [forecasts.lead_time_terms(series, cycle, horizon) for cycle in cycles]
        forecast = rates_over(horizon)[series], rest
        histories.append(History(name, scenario, *own, calendar.whole_cycles.start, cycles, *forecast))

    def calls() -> Iterator[Call[Replayed | str]]:
        for history in histories:
            yield _replay, (history, deadline.remaining)

    outcomes: dict[int, Replayed | str] = {}
    for number, outcome in workers.run(calls(), len(histories), in_threads=False):
        outcomes[number] = outcome
        deadline.report(f"replaying the products: {len(outcomes):,} of {len(histories):,}")
    failed |= {histories[number].name: cause for number, cause in sorted(outcomes.items()) if isinstance(cause, str)}
    replayed = [outcome for _, outcome in sorted(outcomes.items()) if isinstance(outcome, Replayed)]
    _require_some(replayed, failed)
    notes = [*logged.table.notes, *_assumptions([history.scenario for history in histories], calendar)]
    without_spread = [logged.series[history.name] for history in histories if not has_a_rule(history.scenario)]
    notes += burst_warnings(log, forecasts.by_whole_cycle[without_spread])
    if logged.shared:
        notes.append("Each product was replayed alone, without the shared constraints.")
    if rare := sum(name in logged.series for name in logged.names) - len(names):
        too_few = f"under {min_orders:g} orders a cycle" if min_orders else "no orders"
        notes.append(f"{rare:,} of the products had {too_few}, and were left out.")
    training, framing = cycles.start - calendar.first, common_framing(history.scenario for history in histories)
    return RollingBacktest(log, training, replayed, confidence, failed, logged.unmatched, notes, framing)


def _cycles_to_replay(log: OrderLog, calendar: Calendar, train: float | None) -> range:
    whole = calendar.whole_cycles
    learning = min(SPREADSHEET_CYCLES, len(whole) // 2) if train is None else round(train * len(whole))
    cycles = range(whole.start + max(1, learning), whole.stop)
    if len(cycles) < 2:
        raise FileError(
            f"{log.path}: {len(whole)} whole cycles leave fewer than 2 to replay; "
            f"use a longer log, a shorter --cycle or a lower --train"
        )
    return cycles


def _to_replay(scenario: Scenario) -> Scenario:
    """A product's scenario with an empty opening state, since today's stock and promises say nothing of the past."""
    if isinstance(scenario.capacity, tuple):
        raise InputError("capacity: a rolling backtest needs one capacity for all cycles")
    if scenario.has_backorders and not has_a_rule(scenario):
        raise InputError(
            '--lead-times: a rolling backtest replays the backorders of "any" only by a reorder rule; use --keep'
        )
    if scenario.overtime_capacity or scenario.breakdown_chance or scenario.may_be_late:
        raise InputError("backtest: a rolling backtest cannot replay overtime, breakdowns or late delivery")
    if scenario.has_new_rules:
        raise InputError("backtest: not available with a rule that is not built in")
    return scenario.replace(**_EMPTY)


def _require_some(replayed: list[Replayed], failed: dict[str, str]) -> None:
    if replayed:
        return
    if TOO_LATE in failed.values():
        raise OutOfTime("the time limit was reached before any product was replayed")
    causes = [f"{name}: {cause}" for name, cause in list(failed.items())[:3]] or ["none has enough orders"]
    raise InputError("; ".join(["no product can be replayed", *causes]))


def _assumptions(scenarios: list[Scenario], calendar: Calendar) -> list[str]:
    notes = []
    if any(scenario.cycles == 1 for scenario in scenarios):
        notes.append("Each cycle salvages its leftovers. For goods that keep, use --keep.")
    if any(map(has_a_rule, scenarios)):
        notes.append("Each rule starts with the stock that it asks for, and a unit costs its purchase when it is sold.")
    if any(scenario.cycles != 1 and not has_a_rule(scenario) for scenario in scenarios):
        notes.append(
            "Stock and promises carry over between cycles, and are settled after the last. No cash is discounted."
        )
    notes += calendar.assumptions
    return notes
