"""Simulates policies on seeded paths, with the same orders for each: for their profit, and for drawing them."""

import functools
import math
import os
import time
import warnings
from collections.abc import Callable, Collection, Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any, ParamSpec, cast

import numpy as np

from dp.arrays import Floats, Ints
from dp.deadline import Deadline
from dp.errors import InputError, TooLarge
from dp.named_policy import NamedPolicy
from leadtime.engines.card import CardPolicy
from leadtime.engines.fluid.policy import ProtectionPolicy
from leadtime.engines.fluid.rules import rules_of_card
from leadtime.engines.own_policy import OwnPolicyLike, is_own_policy, own_policy
from leadtime.engines.policy import Decider, Runs, SolvedPolicy
from leadtime.engines.refitted import Refitted
from leadtime.engines.table import can_bound
from leadtime.files.policy_file import SavedPolicy
from leadtime.model.answers import Order
from leadtime.model.dynamics import Dynamics
from leadtime.model.menu import Menu
from leadtime.model.options import QUICK
from leadtime.model.problem import Problem, Source
from leadtime.model.stock_range import StockRange
from leadtime.results.practical_rule import PracticalRule
from leadtime.results.solution import Solution
from leadtime.scenario.schema import Scenario
from leadtime.solving.general.problem import MDPSource, is_general
from leadtime.solving.practical.finding import RuleFinder
from leadtime.solving.solve import solve, solver_for_study
from leadtime.studies.mdp_simulation import Sample, simulate_mdp
from leadtime.studies.run_length import cycle_weights, is_short, is_slow
from leadtime.studies.saved_rules import is_as_saved, problem_as_saved, problem_for, refitted, require_a_fit, rule_for
from leadtime.studies.shop import ChangedShop, Shop
from validation.intervals import MAX_STEPS, Estimate, estimate_mean, estimate_rate, mean_of_lowest, quantiles_of
from validation.tabular import Record, Rows, Tabular, record_of

Policy = Solution | PracticalRule | SavedPolicy | OwnPolicyLike

Arguments = ParamSpec("Arguments")

_OTHER_POLICIES = (SavedPolicy, NamedPolicy, Mapping, list, str, os.PathLike)
PRACTICAL_RULE = "practical rule"
MAX_PATHS = 2_000_000
_FEWEST_PATHS = 200

SAMPLED_PATHS = 2_000
_DRAWN_BLOCKS = 100


@dataclass(frozen=True, eq=False)
class Performance(Tabular):
    """What a policy did over some runs. ``difference`` is its profit less the first policy's, run by run."""

    policy: str
    expected_profit: float  # according to the model; NaN for a policy from outside
    profit: Estimate
    difference: Estimate
    fill_rates: dict[str, Estimate]
    leftover: Estimate
    profits: Floats  # per run
    cycle_service: dict[str, Estimate] = field(default_factory=dict)

    @property
    def confirms(self) -> bool | None:
        """Whether the model's profit lies in the interval. None if the model has no figure for this policy."""
        return None if math.isnan(self.expected_profit) else self.expected_profit in self.profit

    @property
    def quantiles(self) -> dict[str, float]:
        """The profit that 5%, 25%, 50%, 75% and 95% of the runs did not exceed."""
        return quantiles_of(self.profits)

    @property
    def worst_5_percent(self) -> float:
        """The mean profit of the worst 5% of the runs."""
        return mean_of_lowest(self.profits, 0.05)

    def to_dict(self) -> dict[str, Any]:
        fields = {key: value for key, value in asdict(self).items() if key != "profits"}
        return fields | {name: getattr(self, name) for name in ("confirms", "quantiles", "worst_5_percent")}

    def to_records(self) -> list[Record]:
        """One row."""
        return [record_of(self) | record_of({"quantiles": self.quantiles, "worst_5_percent": self.worst_5_percent})]


def summarise(by_policy: Mapping[str, Runs], solutions: Mapping[str, Solution], confidence: float) -> list[Performance]:
    first = next(iter(by_policy.values()))
    performances = []
    for name, runs in by_policy.items():
        fill_rates, cycle_service, cycles = {}, {}, np.full(len(runs.profit), runs.cycles)
        for index, customer in enumerate(next(iter(solutions.values())).scenario.classes):
            fill_rates[customer.name] = estimate_rate(runs.accepted[index], runs.asked[index], confidence)
            cycle_service[customer.name] = estimate_rate(runs.served_cycles[index], cycles, confidence)
        performance = Performance(
            policy=name,
            expected_profit=solutions[name].profit,
            profit=estimate_mean(runs.profit, confidence),
            difference=estimate_mean(runs.profit - first.profit, confidence),
            fill_rates=fill_rates,
            leftover=estimate_mean(runs.leftover, confidence),
            profits=runs.profit,
            cycle_service=cycle_service,
        )
        performances.append(performance)
    return performances


def check_confidence(confidence: float) -> None:
    if not 0 < confidence < 1:
        raise InputError(f"confidence: {confidence} is not between 0 and 1")


def shop_for(scenario: Scenario, solution: Solution, paths: int, seed: int) -> Shop:
    lots, events = np.random.default_rng([seed, 1]), np.random.default_rng([seed, 2])
    problem = solution.problem
    if problem.has_built_in_rules:
        shop = Shop(scenario, solution.plan, paths, lots, watched=problem.watched, events=events)
    else:
        stock, first = solution.stock_range, solution.options.order_up_to
        kind = problem.dynamics or Dynamics
        dynamics = kind.up_to(stock.limits, scenario, first, True, problem.watched, stock.floor)
        shop = ChangedShop(dynamics, solution.plan, paths, lots, events)
    shop.added_profit = solution.added_profit
    return shop


class DrawnDemand:
    """The orders of all runs. One uniform draw for each run and period says which order arrives, if any."""

    def __init__(self, scenario: Scenario):
        kinds = [(k, size, chance) for k, c in enumerate(scenario.classes) for size, chance in c.size_chances.items()]
        arrivals = scenario.arrivals
        self._orders = [Order(k, size) for k, size, _ in kinds]
        self._cuts = np.cumsum([arrivals[k] * chance for k, _, chance in kinds], axis=0).T

    def arriving(self, period: int, lots: Floats, factor: float | Floats) -> list[tuple[Ints, Order]]:
        """The runs in which each kind of order arrives."""
        cuts = self._cuts[period - 1]
        arrived = np.flatnonzero(lots < factor * cuts[-1])
        kind = np.searchsorted(cuts[:-1], lots[arrived] / np.broadcast_to(factor, len(lots))[arrived], side="right")
        return [(arrived[kind == at], self._orders[at]) for at in np.flatnonzero(np.bincount(kind))]


def _policy_may_come_second(function: Callable[Arguments, Rows[Any]]) -> Callable[Arguments, Rows[Any]]:
    """Lets ``simulate(scenario, policy)`` read as ``check(scenario, policy)`` does, though ``paths`` has that place."""

    @functools.wraps(function)
    def with_the_policy_named(*arguments: Any, **keywords: Any) -> Rows[Any]:
        if len(arguments) > 1 and (is_own_policy(arguments[1]) or isinstance(arguments[1], _OTHER_POLICIES)):
            source, keywords["policy"], *others = arguments
            arguments = (source, *others)
        return function(*arguments, **keywords)

    return with_the_policy_named


@_policy_may_come_second
def simulate(
    solutions: Source | SavedPolicy | Mapping[str, Any] | MDPSource,
    paths: int = 10_000,
    seed: int = 0,
    confidence: float = 0.95,
    budget: Deadline | None = None,
    *,
    policy: OwnPolicyLike | SavedPolicy | NamedPolicy | None = None,
    measures: Mapping[str, Callable[..., float]] | None = None,
    steps: int | None = None,
) -> Rows[Any]:
    """Runs each policy on the same random orders, drawn from the first one's scenario, under its own dynamics.

    What Pyomo edits add to the profit is stated in expected totals, so every run is charged its expected amount.

    Args:
        solutions: A scenario, a solution, a practical rule or a saved policy; or several by name. Those may include
            functions and agents as ``check`` takes them, which run in the problem of the first that is neither.
        paths: How many runs of the whole horizon.
        seed: The same seed gives the same orders.
        confidence: The probability that an interval covers the true mean.
        budget: The time left, and where progress goes.
        policy: A function, an agent or a saved policy, to run in the scenario in place of its optimum.
        measures: For a general MDP, functions of ``(state, action)`` to estimate as well, by name.
        steps: For a general MDP's average, the steps of each path; by default 2,000.

    Returns:
        A row for each policy: its profit, fill rates and leftover with intervals, and the profit's ``quantiles`` and
        ``worst_5_percent``. A general MDP's rows have ``measures`` in place of the fill rates and leftover.

    Raises:
        InputError: An argument is wrong, or the model is past a size limit.

    Example:
        >>> import leadtime
        >>> scenario = leadtime.load("examples/paper.toml")
        >>> (run,) = leadtime.simulate(leadtime.solve(scenario), paths=2_000, confidence=0.999)
        >>> run.confirms  # the model's profit lies in the interval around the simulated mean
        True
    """
    check_confidence(confidence)
    if not 2 <= paths <= MAX_PATHS or seed < 0:
        raise InputError(f"paths must be from 2 to {MAX_PATHS:,}, and seed from 0 up")
    if any(map(is_general, solutions.values() if isinstance(solutions, Mapping) else [solutions])):
        sample = Sample(paths, seed, confidence, steps, budget or Deadline())
        return simulate_mdp(solutions, policy, measures or {}, sample)
    if measures is not None or steps is not None:
        raise InputError("measures and steps: these are for a general MDP, not for a scenario")
    if isinstance(solutions, NamedPolicy) or isinstance(policy, NamedPolicy):
        raise InputError("policy: it is for a general MDP, so run it in one, as in simulate(mdp, policy)")
    named = _by_name(cast(Any, solutions), policy, budget or Deadline())
    runs = _own_runs(named, paths, seed) or _shop_runs(named, paths, seed, budget or Deadline())
    for solution in named.values():
        if remark := getattr(solution.plan, "remark", ""):
            warnings.warn(remark, stacklevel=3)
    return Rows(summarise(runs, named, confidence))


def _by_name(
    given: Source | SavedPolicy | Mapping[str, Policy], policy: OwnPolicyLike | SavedPolicy | None, deadline: Deadline
) -> dict[str, Solution]:
    if policy is not None:
        if isinstance(given, Mapping | SavedPolicy):
            raise InputError("policy: it needs a scenario or a problem to run in")
        return {name_of(policy): as_a_solution(policy, Problem.of(given), deadline)}
    if isinstance(given, PracticalRule | SavedPolicy):
        given = {name_of(given): given}
    if not isinstance(given, Mapping):
        if is_own_policy(given):
            raise InputError("solutions: a function or an agent needs a scenario, as in simulate(scenario, policy)")
        given = {"optimal": given if isinstance(given, Solution) else solve(given, "dp", time_limit=deadline)}
    named = {}
    for name, each in given.items():
        if isinstance(each, SavedPolicy):
            named[name] = as_a_solution(each, problem_as_saved(each), deadline)
        elif isinstance(each, PracticalRule | Solution):
            named[name] = each._as_solution() if isinstance(each, PracticalRule) else each
    if not named:
        raise InputError("solutions: expected a solution among them, or simulate(scenario, policy)")
    problem = next(iter(named.values())).problem
    return {name: named.get(name) or as_a_solution(cast(Any, each), problem, deadline) for name, each in given.items()}


def name_of(policy: Policy) -> str:
    if isinstance(policy, SavedPolicy) and not isinstance(policy.plan, CardPolicy):
        return "saved policy"
    return PRACTICAL_RULE if isinstance(policy, SavedPolicy | PracticalRule) else "own policy"


def as_a_solution(policy: OwnPolicyLike | SavedPolicy, problem: Problem, deadline: Deadline) -> Solution:
    """A policy from outside in the form that the simulator takes. Its profit is NaN unless the model knows it."""
    if not isinstance(policy, SavedPolicy):
        problem = solver_for_study(problem, deadline).problem
        menu = Menu(problem)
        return _unsolved(problem, menu, own_policy(policy, menu), math.nan)
    solver = solver_for_study(problem_for(policy, problem, deadline), deadline)
    problem = solver.problem
    require_a_fit(policy, problem)
    if isinstance(policy.plan, CardPolicy) and not problem.has_risk:
        return rule_for(RuleFinder(solver, solver.solve()), policy.plan)._as_solution()
    menu = Menu(problem)
    profit = policy.profit if is_as_saved(policy, problem) else math.nan
    return _unsolved(problem, menu, refitted(policy, solver, menu), profit)


def _unsolved(problem: Problem, menu: Menu, policy: Decider, profit: float) -> Solution:
    any_stock, plan = StockRange(tuple(menu.dynamics.limits), True), cast(SolvedPolicy, policy)
    if problem.edits is not None and not (problem.goal.keeps_objective and not problem.goal.side.variables.gain.any()):
        text = (
            "a policy from outside is simulated with its cash alone; check adds what the Pyomo edits add to the profit"
        )
        warnings.warn(text, stacklevel=5)
    solution = Solution(problem.scenario, profit, "", plan, QUICK, problem=problem, stock_range=any_stock)
    return replace(solution, grid_correction=problem.correction)


def _own_runs(named: Mapping[str, Solution], paths: int, seed: int) -> dict[str, Runs]:
    """Runs by the policies' own simulators, where a Shop would take too long. Empty unless every policy has one."""
    first = next(iter(named.values()))
    if not is_slow(first.scenario) or any(solution.scenario != first.scenario for solution in named.values()):
        return {}
    found = {}
    for name, solution in named.items():
        policy: SolvedPolicy | CardPolicy = solution.plan
        if isinstance(solution.plan, Refitted) and not math.isnan(solution.profit):
            policy = cast(SolvedPolicy, solution.plan.saved)  # its problem is unchanged
        if isinstance(policy, CardPolicy):
            if not can_bound(solution.problem, QUICK):
                return {}
            policy = ProtectionPolicy.following(policy.dynamics, rules_of_card(policy.card, solution.scenario))
        if not hasattr(policy, "own_runs"):  # as one from outside
            return {}
        runs = policy.own_runs(paths, seed, is_poisson=first.problem.grid is not None)
        if runs is None:
            return {}
        found[name] = runs
    if (count := len(found[name].profit)) < paths:
        warnings.warn(f"such long runs left room for only {count:,} of the {paths:,} paths", stacklevel=3)
    return found


def _shop_runs(named: Mapping[str, Solution], asked: int, seed: int, deadline: Deadline) -> dict[str, Runs]:
    scenario = next(iter(named.values())).scenario
    cycles, paths = len(cycle_weights(scenario)), asked
    if max(paths, 1000) * cycles * scenario.n_periods > MAX_STEPS:
        raise TooLarge(f"paths: paths x cycles x periods is past the limit of {MAX_STEPS:,}; use fewer")
    if is_short(scenario):
        warnings.warn(f"each path has only {cycles} of the infinite cycles, so its start may still show", stacklevel=3)
    while isinstance(shops := _run(named, paths, seed, deadline), float):
        paths = max(_FEWEST_PATHS, int(0.6 * shops * paths))
    if paths < asked:
        warnings.warn(f"the time limit left room for only {paths:,} of the {asked:,} paths", stacklevel=3)
    return {name: shop.runs() for name, shop in shops.items()}


def _run(named: Mapping[str, Solution], paths: int, seed: int, deadline: Deadline) -> dict[str, Shop] | float:
    """The finished runs; or as soon as its pace shows that time will run out, the share that there is time for."""
    scenario = next(iter(named.values())).scenario
    cycles, started, allowed = len(cycle_weights(scenario)), time.monotonic(), max(deadline.remaining, 1.0)
    demand, random = DrawnDemand(scenario), np.random.default_rng([seed, 0])
    shops = {name: shop_for(scenario, solution, paths, seed) for name, solution in named.items()}
    for cycle in range(cycles):
        for shop in shops.values():
            shop.replenish()
        for period in range(1, scenario.n_periods + 1):
            deadline.report(f"simulating cycle {cycle + 1}, period {period}")
            done, spent = (cycle + (period - 1) / scenario.n_periods) / cycles, time.monotonic() - started
            if paths > _FEWEST_PATHS and spent > allowed / 8 and spent > done * (allowed + 0.5) > 0:
                return max(0.0, allowed - spent) * done / spent
            lots = random.random(paths)
            for shop in shops.values():
                shop.serve_all(period, demand.arriving(period, lots, shop.arrival_factor()))
                shop.end_period()
        for shop in shops.values():
            shop.close()
    for shop in shops.values():
        shop.settle()
    return shops


def sampled_deliveries(solution: Solution, paths: int = SAMPLED_PATHS) -> Floats:
    """(classes that can wait, periods, stock): the share delivered now in the first cycle; NaN where none is met."""
    scenario = solution.scenario
    shop = shop_for(scenario, solution, paths, 0)
    shop.replenish()
    # A long cycle is drawn in blocks of periods, so that each cell has met some orders.
    blocks = min(scenario.n_periods, _DRAWN_BLOCKS)
    met, delivered = np.zeros((2, len(scenario.waiting), blocks, int(shop.stock.max()) + 1))
    demand, lots = DrawnDemand(scenario), np.random.default_rng(0)
    for period in range(1, scenario.n_periods + 1):
        for runs, order in demand.arriving(period, lots.random(paths), shop.arrival_factor()):
            before = shop.stock[runs]
            shop.serve(runs, period, order)
            if order.customer in scenario.waiting:
                place = scenario.waiting.index(order.customer), (period - 1) * blocks // scenario.n_periods
                stock = np.minimum(before, met.shape[2] - 1)
                np.add.at(met[place], stock, before >= (1 if scenario.splits else order.size))
                np.add.at(delivered[place], stock, shop.stock[runs] < before)
        shop.end_period()
    shares: Floats = np.divide(delivered, met, out=np.full(met.shape, np.nan), where=met > 0)
    return shares


def sampled_states(solution: Solution, periods: Collection[int], paths: int = 500) -> dict[int, Ints]:
    """The state of each path at the start of these periods."""
    shop, demand = shop_for(solution.scenario, solution, paths, 0), DrawnDemand(solution.scenario)
    shop.replenish()
    lots, states = np.random.default_rng(0), {}
    for period in range(1, max(periods) + 1):
        if period in periods:
            states[period] = shop.states(slice(None)).copy()
        shop.serve_all(period, demand.arriving(period, lots.random(paths), shop.arrival_factor()))
        shop.end_period()
    return states
