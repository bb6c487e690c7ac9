"""The named measures, each defined once: as weights on answers, closing stock and units bought."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dp.arrays import Floats, Ints
from leadtime.model.answers import DELIVER
from leadtime.model.inventory import InventoryModel
from leadtime.scenario.fields import FieldError, suggestion
from leadtime.scenario.schema import CLASS_MEASURES, MEASURES, Scenario


@dataclass(frozen=True, eq=False)
class Totals:
    """What a policy is expected to do over the horizon (discounted, if that is infinite)."""

    units: Floats  # (classes, answers): units asked for, by the answer that they got
    closing: Floats  # per stock level, the number of cycles that end there
    bought: float


def total_of(parts: Sequence[tuple[float, Totals]]) -> Totals:
    """A weighted sum."""
    closing = np.zeros(max(len(totals.closing) for _, totals in parts))
    for weight, totals in parts:
        closing[: len(totals.closing)] += weight * totals.closing
    units = np.sum([weight * totals.units for weight, totals in parts], axis=0)
    return Totals(units, closing, sum(weight * totals.bought for weight, totals in parts))


@dataclass(frozen=True, eq=False)
class Measure:
    per_unit: Floats  # (classes, answers)
    per_leftover: float = 0.0
    per_stockout: float = 0.0
    per_bought: float = 0.0
    cycle: int | None = None  # from 1; None counts all
    undefined: bool = False  # a rate of no demand
    per_stocked: float = 0.0  # per cycle that ends with stock

    def complement(self) -> "Measure":
        """1 less a rate: the same weight on whatever the rate does not count."""
        missed = self.per_unit.max(axis=1, keepdims=True) * (self.per_unit == 0)
        return replace(self, per_unit=missed, per_stockout=self.per_stocked, per_stocked=self.per_stockout)

    def at_close(self, stock: Ints) -> Floats:
        weights: Floats = self.per_leftover * stock + np.where(stock == 0, self.per_stockout, self.per_stocked)
        return weights

    def of(self, totals: Totals) -> float:
        if self.undefined:
            return 1.0
        closing = self.at_close(np.arange(len(totals.closing))) @ totals.closing
        return float(np.sum(self.per_unit * totals.units) + closing + self.per_bought * totals.bought)

    def over(self, by_cycle: Sequence[Totals]) -> float:
        return self.of(
            total_of([(1.0, totals) for totals in by_cycle]) if self.cycle is None else by_cycle[self.cycle - 1]
        )


def cycle_count(scenario: Scenario) -> float:
    return 1 / (1 - scenario.discount) if scenario.is_infinite and not scenario.is_average else scenario.n_cycles


def define(scenario: Scenario, name: str, customer: str | None = None, cycle: int | None = None) -> Measure:
    """A measure of one class, or of all together."""
    if name not in MEASURES:
        raise FieldError("measure", f"unknown measure {name!r}; {suggestion(name, MEASURES)}")
    if customer is not None and name not in CLASS_MEASURES:
        raise FieldError("class", f"{name} is not measured per class")
    weights = np.zeros((len(scenario.classes), DELIVER + 1 + scenario.longest_lead_time))
    cycles = 1.0 if cycle else cycle_count(scenario)
    if name not in CLASS_MEASURES:
        return Measure(
            weights,
            per_leftover=float(name == "leftover"),
            per_stockout=(name == "stockout_probability") / cycles,
            per_bought=(name == "purchase_spend") * scenario.costs.purchase,
            cycle=cycle,
        )
    rows = list(range(len(weights))) if customer is None else [scenario.class_index(customer)]
    arrivals = scenario.arrivals
    asked = cycles * sum(arrivals[row].sum() * scenario.classes[row].mean_size for row in rows)
    if name == "promised_units":
        weights[rows, DELIVER + 1 :] = 1.0
    elif asked:
        weights[rows, DELIVER : None if name == "fill_rate" else DELIVER + 1] = 1 / asked
    return Measure(weights, cycle=cycle, undefined=name != "promised_units" and not asked)


def all_measures(scenario: Scenario) -> dict[tuple[str, str | None], Measure]:
    names = [customer.name for customer in scenario.classes]
    keys = [
        (name, customer) for name in MEASURES for customer in (None, *names[: len(names) * (name in CLASS_MEASURES)])
    ]
    return {key: define(scenario, *key) for key in keys}


def pair_values(model: InventoryModel, measure: Measure) -> Floats:
    """The measure's value for each pair: its product with the occupancy is the expected measure."""
    mdp, dynamics = model.mdp, model.dynamics
    values = np.zeros(mdp.n_pairs)
    per_unit = measure.per_unit.copy()
    per_unit[:, DELIVER + 1 :] += measure.per_bought * dynamics.bought_per_promised_unit
    per_order = np.array([size * per_unit[customer] for customer, size in model.orders])
    for index, cycle in enumerate(model.cycles):
        if measure.cycle not in (None, index + 1):
            continue
        ordering, selling, states = cycle.ordering, cycle.selling, cycle.states.states
        ordered = dynamics.bought_on_ordering(index, states[ordering.target], ordering.quantity)
        values[mdp.pairs_of(model.ordering_stage(index))] = measure.per_bought * ordered
        at_close = measure.at_close(states[:, 0]) + measure.per_bought * dynamics.bought_on_closing(index, states)
        values[mdp.pairs_of(model.closing_stage(index))] = at_close
        if not per_order.any():
            continue
        forced = per_order[np.arange(len(per_order)), selling.forced_answer] * (selling.node < 0)
        decided = per_order[selling.node_order[selling.node_of_pair], selling.answer]
        for period in range(1, model.periods + 1):
            arriving = values[mdp.pairs_of(model.arrival_stage(index, period))]
            deciding = values[mdp.pairs_of(model.decision_stage(index, period))]
            arriving[:] = forced[: len(arriving)] @ model.order_chances[period - 1]
            deciding[:] = decided[: len(deciding)]
    return values


def totals_of(model: InventoryModel, flow: Floats) -> Totals:
    mdp, dynamics, scenario = model.mdp, model.dynamics, model.scenario
    by_order = np.zeros((len(model.orders), len(model.answer_names)))
    closing = np.zeros(1 + max(int(cycle.states.states[:, 0].max()) for cycle in model.cycles))
    bought = 0.0
    for index, cycle in enumerate(model.cycles):
        ordering, selling, states = cycle.ordering, cycle.selling, cycle.states.states
        arrived, decided = np.zeros(selling.node.shape), np.zeros(len(selling.answer))
        for period in range(1, model.periods + 1):
            arriving = flow[mdp.pairs_of(model.arrival_stage(index, period))]
            deciding = flow[mdp.pairs_of(model.decision_stage(index, period))]
            arrived[: len(arriving)] += arriving[:, None] * model.order_chances[period - 1]
            decided[: len(deciding)] += deciding
        np.add.at(by_order, (np.arange(len(by_order)), selling.forced_answer), arrived * (selling.node < 0))
        np.add.at(by_order, (selling.node_order[selling.node_of_pair], selling.answer), decided)
        ending = flow[mdp.pairs_of(model.closing_stage(index))]
        closing += np.bincount(states[:, 0], ending, len(closing))
        ordered = dynamics.bought_on_ordering(index, states[ordering.target], ordering.quantity)
        bought += float(flow[mdp.pairs_of(model.ordering_stage(index))] @ ordered)
        bought += float(ending @ dynamics.bought_on_closing(index, states))
    units = np.zeros((len(scenario.classes), by_order.shape[1]))
    for (customer, size), counts in zip(model.orders, by_order, strict=True):
        units[customer] += size * counts
    return Totals(units, closing, float(bought + dynamics.bought_per_promised_unit * units[:, DELIVER + 1 :].sum()))
