"""What a swept policy comes to over the whole horizon: its profit, its totals, and each term of a goal."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np

from dp.arrays import Floats
from dp.deadline import Deadline
from dp.fixed_point import steady_state, total_difference
from leadtime.engines.engine import Unsuited
from leadtime.engines.swept.backward import BackwardPass
from leadtime.engines.swept.decisions import RecomputedDecisions
from leadtime.engines.swept.forward import CycleAccount, CycleWalk, Decisions, Occupancy, WalkStep
from leadtime.engines.swept.layout import Layout
from leadtime.engines.swept.truncation import largest_path_reward
from leadtime.model.backlog import backorders_lost
from leadtime.model.goal import Goal, Term, Weights
from leadtime.model.measures import Totals, cycle_count, demand_share, total_of, units_asked_for
from leadtime.model.money import typical_amount
from leadtime.model.own_amounts import NotTabular, OwnAmounts, tabulate

_NEGLIGIBLE = 1e-18  # at ordinary largest_reward
# Two cycles start alike if the probabilities of their groups differ by no more than this in all.
_ALIKE = 2e-11

OwnTables = Sequence[Sequence[OwnAmounts]]  # per measure of the user's, and per cycle


@dataclass(frozen=True, eq=False)
class Ledger:
    """The accounts of a policy's cycles, on the paths that stay inside the space.

    Infinite cycles have one account, that of the steady state.
    """

    accounts: list[CycleAccount]
    counts: Floats  # how many cycles each account stands for
    worth: Floats  # and what its money is multiplied by
    settlement: CycleAccount
    unaccounted: float  # the probability that neither stayed nor escaped
    imbalance: float  # summed over the cycles that were not walked: by how much their start may differ
    start: Occupancy  # of the first account's cycle
    by_group: Floats  # the same by group

    @property
    def profit(self) -> float:
        return float(self.worth @ [account.profit for account in (*self.accounts, self.settlement)])

    @property
    def money_moved(self) -> float:
        return float(self.worth @ [account.money_moved for account in (*self.accounts, self.settlement)])

    @property
    def escaped(self) -> float:
        """The expected number of times that a path leaves."""
        return float(self.counts @ [account.escaped for account in self.accounts])

    @property
    def own(self) -> Floats:
        totals: Floats = self.counts @ np.array([account.own for account in self.accounts])
        return totals

    @property
    def by_cycle(self) -> list[Totals]:
        return [total_of([(count, account.totals)]) for count, account in zip(self.counts, self.accounts, strict=True)]

    def backorders_lost(self, layout: Layout) -> float:
        """Per cycle, the units that cannot join the backlog because the model ends there."""
        if layout.dynamics.position_floor is None:
            return 0.0
        return backorders_lost(layout.scenario, total_of([(1.0, totals) for totals in self.by_cycle]))


def evaluate(
    layout: Layout, backward: BackwardPass, deadline: Deadline, own: OwnTables = (), near: Ledger | None = None
) -> Ledger:
    """The ledger of a backward pass's policy, under the layout's rules and demand.

    Infinite cycles settle sooner from a ledger that is ``near``.
    """
    with ThreadPoolExecutor(1) as helper:
        return ledger_of(layout, RecomputedDecisions(backward, helper), deadline, own, near, reads_levels=True)


def ledger_of(
    layout: Layout,
    decisions: Decisions,
    deadline: Deadline,
    own: OwnTables,
    near: Ledger | None = None,
    reads_levels: bool = False,
) -> Ledger:
    if layout.scenario.is_infinite:
        return _for_ever(layout, decisions, deadline, own, near, reads_levels)
    return _in_turn(layout, decisions, deadline, own, reads_levels)


def _negligible(layout: Layout, decisions: Decisions) -> float:
    largest_reward = largest_path_reward(layout, decisions.weights) + largest_path_reward(
        layout, Weights(layout.scenario)
    )
    return min(_NEGLIGIBLE, 1e-12 * typical_amount(layout.scenario) / largest_reward)


def _in_turn(layout: Layout, decisions: Decisions, deadline: Deadline, own: OwnTables, reads_levels: bool) -> Ledger:
    """The ledger of a finite horizon. A cycle that repeats the one before shares its account."""
    scenario, negligible = layout.scenario, _negligible(layout, decisions)
    accounts: list[CycleAccount] = []
    start = Occupancy(layout.start, np.ones(1))
    entering, by_group = start, start.mass
    drift, imbalance, escaped = np.inf, 0.0, 0.0
    for cycle in range(scenario.n_cycles):
        amounts = [tables[cycle] for tables in own]
        is_repeated = cycle > 0 and decisions.decides_as_in_the_next(cycle - 1) and layout.is_like_the_next(cycle - 1)
        if is_repeated and drift <= _ALIKE and all(tables[cycle] is tables[cycle - 1] for tables in own):
            accounts.append(accounts[-1])
            imbalance += drift
            continue
        deadline.report(f"evaluating the policy: cycle {cycle + 1} of {scenario.n_cycles}")
        walk = CycleWalk(layout, decisions, cycle, negligible, amounts, reads_levels).run(entering)
        drift = total_difference(walk.by_group, by_group) if len(walk.by_group) == len(by_group) else np.inf
        entering, by_group = walk.leaving, walk.by_group
        accounts.append(walk.account)
        escaped += walk.account.escaped
    settlement = CycleAccount(layout, 0)
    settlement.book(entering.mass, layout.dynamics.settle(entering.states))
    worth = scenario.discount ** np.arange(scenario.n_cycles + 1.0)
    unaccounted = abs(float(entering.mass.sum()) + escaped - 1)
    return Ledger(accounts, np.ones(len(accounts)), worth, settlement, unaccounted, imbalance, start, start.mass)


def _for_ever(
    layout: Layout, decisions: Decisions, deadline: Deadline, own: OwnTables, near: Ledger | None, reads_levels: bool
) -> Ledger:
    """Finds the steady state, and makes the account of one typical cycle from there."""
    negligible = _negligible(layout, decisions)
    groups, discount = layout.ordering[0].groups, layout.scenario.discount
    first = np.zeros(len(groups.keys))
    first[layout.start_group] = 1.0
    walks: list[CycleWalk] = []

    def next_start(walk: CycleWalk) -> Floats:
        by_group: Floats = (1 - discount) * first + discount * walk.by_group
        return by_group

    def one_more_cycle(mass: Floats) -> Floats:
        walks[:] = [CycleWalk(layout, decisions, 0, negligible).run(Occupancy(groups.states[mass > 0], mass[mass > 0]))]
        return walks[0].by_group

    def report(drift: float) -> None:
        deadline.report(f"evaluating the policy: its cycles still differ by {drift:.0e}")

    steady_state(one_more_cycle, first, discount, _ALIKE, None if near is None else near.by_group, report)
    # The account is made from the states themselves, so that it does not rest on their grouping.
    typical = next_start(walks[0])
    entering = _after(layout, walks[0].leaving)
    walk = CycleWalk(layout, decisions, 0, negligible, [tables[0] for tables in own], reads_levels).run(entering)
    cycles = cycle_count(layout.scenario)
    unaccounted = abs(float(walk.leaving.mass.sum()) + walk.account.escaped - float(entering.mass.sum()))
    imbalance = cycles * total_difference(next_start(walk), typical)
    counts, worth = np.array([cycles]), np.array([cycles, 0.0])
    return Ledger([walk.account], counts, worth, CycleAccount(layout, 0), unaccounted, imbalance, entering, typical)


def _after(layout: Layout, leaving: Occupancy) -> Occupancy:
    """The start of the next typical cycle."""
    discount = layout.scenario.discount
    return Occupancy(np.concatenate([layout.start, leaving.states]), np.append(1 - discount, discount * leaving.mass))


def steps_of(
    recomputed: RecomputedDecisions, entering: Occupancy, negligible: float | None = None
) -> Iterator[WalkStep]:
    """From the start of a ledger: every step of the horizon, or those of the typical cycle.

    By default it drops the same improbable states as the ledger did.
    """
    layout = recomputed.backward.layout
    negligible = negligible or _negligible(layout, recomputed)
    for cycle in range(layout.scenario.n_cycles):
        walk = CycleWalk(layout, recomputed, cycle, negligible)
        yield from walk.steps(entering)
        entering = walk.leaving


class GoalOnLayout:
    """A goal's terms on one layout: as weights for a backward pass, and as totals from a ledger.

    It serves all goals with the same terms.
    """

    def __init__(self, layout: Layout, goal: Goal):
        self.layout, self._goal = layout, goal
        self._is_own = np.array([term.own is not None for term in goal.terms])
        self.own = [self._tabulated(term) for term in goal.terms if term.own is not None]
        self._demand_shares = np.array([self._demand_share(term) for term in goal.terms])

    def for_true_demand(self, per_term: Floats) -> Floats:
        """The coefficients for measures whose rates divide by the scenario's demand, which dynamics may change."""
        rescaled: Floats = per_term / self._demand_shares
        return rescaled

    def weights(self, per_term: Floats) -> Weights:
        """The objective with these coefficients."""
        of_named = np.where(self._is_own, 0.0, self.for_true_demand(per_term))
        own = [
            (price, tables) for price, tables in zip(per_term[self._is_own].tolist(), self.own, strict=True) if price
        ]
        return replace(self._goal.weights(self.layout.scenario, of_named), own=own)

    def totals(self, ledger: Ledger) -> Floats:
        """What each term comes to."""
        totals, by_cycle = np.zeros(len(self._is_own)), ledger.by_cycle
        totals[0], totals[self._is_own] = ledger.profit, ledger.own
        for at, term in enumerate(self._goal.terms):
            if term.is_measure:
                totals[at] = term.measure(self.layout.scenario).over(by_cycle)
        return totals

    def _tabulated(self, term: Term) -> list[OwnAmounts]:
        assert term.own is not None
        term.own.require_unchanged(term.name)
        most_bought = max(int(ordering.quantity.max()) for ordering in set(self.layout.ordering))
        try:
            return tabulate(term.name, term.own.function, self.layout.dynamics, self.layout.top, most_bought)
        except NotTabular as reason:
            raise Unsuited(str(reason)) from None

    def _demand_share(self, term: Term) -> float:
        """The true demand over the scenario's, which the weights of a rate divide by."""
        layout = self.layout
        if not term.is_measure or not layout.dynamics.overrides("demand_factor"):
            return 1.0
        measure = term.measure(layout.scenario)
        if not measure.asked:
            return 1.0

        def best(sign: float) -> float:
            weights = Weights(layout.scenario, 0.0, [(sign, units_asked_for(measure))])
            return sign * BackwardPass.over(layout, weights, None, Deadline()).value

        return demand_share(best(-1.0), best(1.0))
