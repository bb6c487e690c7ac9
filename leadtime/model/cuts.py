"""Refuses the problems whose answer would only show where the model was truncated.

A finite model leaves out the far tail of Poisson demand, and the longest backlogs. That is harmless where what lies
beyond is unlikely or costly. It is not where a bound allows no exception, or where a backlog costs nothing.
"""

import warnings

import numpy as np

from dp.errors import InputError
from leadtime.model.answers import DELIVER, LOST, promise
from leadtime.model.goal import Term
from leadtime.model.measures import Totals, define
from leadtime.model.problem import Problem
from leadtime.scenario.customers import CustomerClass
from leadtime.scenario.fields import FieldError
from leadtime.scenario.schema import Scenario
from lpmodels.side import Infeasible

_ANY_STOCK = "demand given as a rate can pass any stock"


def require_a_reason_to_deliver(problem: Problem) -> None:
    """Refuses backorders that cost nothing in a long-run average, unless a constraint makes it deliver them."""
    scenario = problem.scenario
    if not (scenario.has_backorders and scenario.is_average) or scenario.backlog_cost:
        return
    if problem.is_edited or scenario.has_new_rules:  # these may put a price on waiting
        return
    never_ordering = _totals_without_stock(scenario)
    for_all_backorders = scenario.costs.purchase * float(never_ordering.units[:, promise(1)].sum())
    for constraint in scenario.constraints:
        value = define(scenario, constraint.measure, constraint.customer).of(never_ordering)
        # Spending less than the backorders cost still lets the backlog grow for ever.
        within_reach = for_all_backorders - 1e-9 if constraint.traits.is_money else value + 1e-12
        is_too_low = constraint.min is not None and within_reach < constraint.min
        is_too_high = constraint.max is not None and value > constraint.max + 1e-12
        if is_too_low or is_too_high:
            return
    number = next(number for number, customer in enumerate(scenario.classes, start=1) if customer.backorders)
    raise FieldError(
        f"classes[{number}].waiting_cost",
        "must be above 0 for backorders over infinite cycles, or it would pay never to deliver them; no constraint "
        "rules that out, as a minimum on immediate_rate would",
    )


def _totals_without_stock(scenario: Scenario) -> Totals:
    """One cycle of a supplier who never orders: backorders are taken, and every other order is lost."""
    units = np.zeros((len(scenario.classes), DELIVER + 1 + scenario.longest_lead_time))
    missed: dict[int | None, float] = {}
    for at, (customer, arrivals) in enumerate(zip(scenario.classes, scenario.arrivals, strict=True)):
        units[at, promise(1) if customer.backorders else LOST] = arrivals.sum() * customer.mean_size
        missed[at] = 0.0 if customer.backorders else 1 - float(np.prod(1 - arrivals))
    losing = [not customer.backorders for customer in scenario.classes]
    missed[None] = 1 - float(np.prod(1 - scenario.arrivals[losing].sum(axis=0)))
    return Totals(units, np.ones(1), 0.0, missed)


def require_exceptions_for_rates(problem: Problem) -> None:
    """Refuses a bound that allows no exception, if high Poisson demand would break it.

    A model on periods has a largest demand, which the real one has not.
    """
    if not problem.has_goal or not problem.goal.allows_no_exception:
        return
    goal = problem.goal
    for row in np.flatnonzero(goal.side.absolute).tolist():
        name, columns = goal.side.names[row], goal.side.on_pairs[[row]].nonzero()[1]
        terms = [goal.terms[column - goal.n_flows] for column in columns if column >= goal.n_flows]
        if any(term.traits.is_money for term in terms):
            continue
        if any(term.own for term in terms):
            warnings.warn(f"{name}: it is met for the demand in the model, but {_ANY_STOCK}", stacklevel=4)
        for term in terms:
            if not term.is_measure or not _is_broken_by_high_demand(problem.scenario, term):
                continue
            if term.missed and problem.has_built_in_rules:
                raise Infeasible(f"{name} cannot be met: {_ANY_STOCK}; ask for a little less, such as 0.9999")
            raise bound_on_the_tail(name)


def bound_on_the_tail(name: str) -> InputError:
    """The refusal of a row that high demand breaks."""
    return InputError(f"{name}: it allows no exception, but {_ANY_STOCK}; allow a little, such as 0.0001")


def _is_broken_by_high_demand(scenario: Scenario, term: Term) -> bool:
    """Whether enough orders in one cycle make the term positive under any policy."""
    if term.cycle and not scenario.factor_in(term.cycle - 1):
        return False
    counted = scenario.classes if term.customer is None else [scenario.classes[scenario.class_index(term.customer)]]
    customers = [customer for customer in counted if customer.orders_per_cycle]
    some_must_be_served_now = any(not can_always_wait(scenario, customer) for customer in customers)
    if term.missed and term.name == "immediate_rate":
        return bool(customers)
    if term.missed:
        return term.name in ("fill_rate", "cycle_service") and some_must_be_served_now
    if scenario.allow_reject:
        return False
    if term.name == "promised_units":
        may_promise = scenario.may_be_late or scenario.sure_supplies(scenario.n_cycles).any()
        return any(customer.backorders or (customer.lead_time and may_promise) for customer in customers)
    # Stock can be kept back only if the next order can always cover whoever waits instead.
    is_covered_at_once = scenario.capacity is None and not scenario.supplier_lead_time
    can_empty_a_delivery = any(customer.backorders for customer in customers) and not is_covered_at_once
    return term.name == "stockout_probability" and (some_must_be_served_now or can_empty_a_delivery)


def can_always_wait(scenario: Scenario, customer: CustomerClass) -> bool:
    """Whether any number of its orders can be accepted without stock."""
    if scenario.waits_without_limit(customer):
        return True
    return scenario.capacity is None and customer.latest_start > scenario.supplier_lead_time
