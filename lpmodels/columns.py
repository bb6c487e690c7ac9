"""Dantzig-Wolfe column generation: a HiGHS master mixes deterministic policies, and DP prices new ones."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from dp.arrays import Bools, Floats
from dp.deadline import Deadline
from dp.errors import OutOfTime
from dp.evaluation import occupancy, policy_from_flow
from dp.mdp import MDP
from dp.optimum import optimise
from dp.total import RestingPolicies
from lpmodels.highs import SolverFailure
from lpmodels.long_run import policy_for_totals, resting_pairs, stationary_policy
from lpmodels.master import FEASIBLE, Column, Mixture, best_mixture
from lpmodels.price_guide import PriceGuide
from lpmodels.side import Infeasible, Side, SideSolution

# Given the objective's weight (1, or 0 while seeking feasibility) and the rows' prices: the most that any
# policy earns at those prices, and a policy that does.
Pricing = Callable[[float, Floats], tuple[float, Column]]

NO_TIME_TO_MEET = "the time limit was reached before any policy met the constraints; one may be found with more time"
_GAP = 1e-12
_STOPS = 1e-13  # of the flow into a state; if less of it seems to stop there, that is rounding


@dataclass(frozen=True, eq=False)
class Generated:
    """What column generation found: the best mixture, and the Lagrangian bound with its prices."""

    mixture: Mixture
    bound: float
    prices: Floats  # those that give the bound
    best_priced: Column  # the best policy at those prices
    finished: bool


class PricingCutShort(OutOfTime):
    """A pricing step that raises this ends the search with the best mixture so far, if there is one."""


def generate_columns(
    side: Side,
    pricing: Pricing,
    deadline: Deadline,
    columns: list[Column],
    gap: float = _GAP,
    *,
    start: Floats | None = None,
    guided: bool = True,
    near_enough: float = 0.0,
) -> Generated:
    """The LP optimum (integer variables relaxed), adding to ``columns`` as it goes.

    At any prices, the priced optimum bounds every feasible policy, so the bound is valid whenever the search stops.
    The first prices are ``start``, such as those of a similar problem, or else 0. If ``guided``, most of the later ones
    come from a curved model of the bound, which takes some milliseconds a round and saves rounds. The master's own
    prices take over where that stalls, and only they can show that no policy is feasible, or that none is missing.

    It stops unfinished once the mixture is ``near_enough`` to the bound, as a share of its objective.
    """
    search = _Search(side, pricing, deadline, columns, gap, PriceGuide(side) if guided else None)
    search.price(np.zeros(len(side.names)) if start is None else side.usable(start))
    search.meet_the_rows()
    mixture, finished = search.close_the_gap(near_enough)
    if guided and finished and not deadline.expired:
        search.drop_idle_prices(mixture)
    return Generated(mixture, search.best.bound, search.best.prices, search.best.column, finished)


def allowed_gap(gap: float, mixture: Mixture, columns: list[Column]) -> float:
    """How far below the bound the mixture may stay: the share ``gap`` of its objective, for each row.

    Each price is then as exact as that of a single row. But a proof measures the gap against the money that the policy
    moves, so it is never more than that share of the money.
    """
    money_moved = mixture.weights @ [column.money_moved for column in columns[: len(mixture.weights)]]
    objective = abs(mixture.objective)
    return gap * max(objective, min(len(mixture.prices) * objective, float(money_moved)))


@dataclass(frozen=True, eq=False)
class _Priced:
    prices: Floats
    bound: float
    column: Column
    is_new: bool


class _Search:
    """The columns so far, and the prices with the lowest bound."""

    def __init__(
        self,
        side: Side,
        pricing: Pricing,
        deadline: Deadline,
        columns: list[Column],
        gap: float,
        guide: PriceGuide | None,
    ):
        self._side, self._pricing, self._deadline = side, pricing, deadline
        self._columns, self._gap, self._guide = columns, gap, guide
        self._best: _Priced | None = None
        self._time_to_meet = deadline.for_a_first_answer
        # The other half of the time is kept for the surer way to a feasible policy.
        self._time_to_guess = self._time_to_meet.at_most(self._time_to_meet.remaining / 2)

    @property
    def best(self) -> _Priced:
        assert self._best is not None
        return self._best

    def _add_column(self, weight: float, prices: Floats) -> _Priced:
        optimum, column = self._pricing(weight, prices)
        is_new = not any(c.gain == column.gain and np.array_equal(c.activity, column.activity) for c in self._columns)
        if is_new:
            self._columns.append(column)
        bound = optimum + self._side.dual_constant(prices, weight * self._side.variables.gain)
        return _Priced(prices, bound, column, is_new)

    def price(self, prices: Floats) -> _Priced:
        priced = self._add_column(1.0, prices)
        if self._best is None or priced.bound <= self._best.bound:
            self._best = priced
        if self._guide is not None:
            self._guide.record(prices, priced.column, priced.bound, priced.is_new)
        return priced

    def _least_shortfall(self) -> Mixture:
        return best_mixture(self._side, self._columns, seek_feasible=True)

    def meet_the_rows(self) -> None:
        """Adds columns until some mixture is feasible."""
        while (mixture := self._least_shortfall()).objective < -FEASIBLE:
            self._deadline.report(f"seeking a feasible policy: {len(self._columns)} tried")
            if self._guide is not None and not self._time_to_guess.expired:
                guess = self._guide.while_unmet(-mixture.objective, mixture.prices, self._gap * abs(self.best.bound))
                if guess is not None:
                    self.price(guess)
                    continue
            nearest = self._add_column(0.0, mixture.prices)
            rounding = np.sum(np.abs(mixture.prices) * nearest.column.rounding)
            if nearest.bound + rounding < -FEASIBLE or not nearest.is_new:
                proven = Infeasible()
                proven.prices = mixture.prices
                raise proven
            if self._time_to_meet.expired and self._least_shortfall().objective < -FEASIBLE:
                raise SolverFailure(NO_TIME_TO_MEET)

    def close_the_gap(self, near_enough: float) -> tuple[Mixture, bool]:
        """Adds columns until the best mixture reaches the bound. Returns that mixture, and False if it stops short."""
        while True:
            mixture = best_mixture(self._side, self._columns, seek_feasible=False)
            gap, tolerance = self.best.bound - mixture.objective, allowed_gap(self._gap, mixture, self._columns)
            if gap <= max(tolerance, near_enough * abs(mixture.objective)) or self._deadline.expired:
                return mixture, gap <= tolerance
            share = gap / max(abs(self.best.bound), gap) if np.isfinite(gap) else 1.0
            self._deadline.report(
                f"column generation, pass {len(self._columns)}: {mixture.objective:.6f}, gap {share:.2%}"
            )
            guess = None if self._guide is None else self._guide.while_open(gap, mixture.prices, tolerance)
            try:
                priced = self.price(mixture.prices if guess is None else guess)
            except PricingCutShort:
                return mixture, False
            if guess is None and not priced.is_new:
                return mixture, True

    def drop_idle_prices(self, mixture: Mixture) -> None:
        """A guess can end within the gap with a small price on a row that does not bind, whose shadow price is 0."""
        prices = np.where(mixture.prices == 0, 0.0, self.best.prices)
        if np.array_equal(prices, self.best.prices):
            return
        with suppress(PricingCutShort):
            priced = self.price(prices)
            if priced.bound - mixture.objective <= allowed_gap(self._gap, mixture, self._columns):
                self._best = priced


def solve_by_columns(
    mdp: MDP,
    side: Side,
    deadline: Deadline,
    *,
    reward: Floats | None = None,
    allowed: Bools | None = None,
    pool: list[Column] | None = None,
) -> SideSolution:
    """The LP optimum on an MDP (integer variables relaxed). ``pool`` collects the columns, for reuse."""
    gains = mdp.reward if reward is None else reward
    barred = 0.0 if allowed is None else np.where(allowed, 0.0, -np.inf)
    columns = [] if pool is None else pool

    resting = RestingPolicies(mdp, resting_pairs(mdp, side, gains), allowed) if mdp.criterion == "total" else None
    if resting is not None and not resting.exist:
        raise SolverFailure("no policy comes to rest")

    def pricing(weight: float, prices: Floats) -> tuple[float, Column]:
        in_own_units, priced = reward is None and weight == 1, side.priced(weight * gains, prices)
        if resting is None:
            best = optimise(mdp, priced + barred, exact_ties=not in_own_units)
        elif (found := resting.best(priced, Deadline())) is None:
            raise SolverFailure("column generation cannot be used, as at some shadow prices a loop pays without end")
        else:
            best = found
        flow = occupancy(mdp, mdp.policy_of(best.choice))
        column = Column(best.choice, float(gains @ flow), side.on_pairs @ flow, side.rounding(flow))
        return mdp.objective(best.values), column

    # A stored model is priced quickly, and its tight gap ends on single facets, which the master finds best.
    found = generate_columns(side, pricing, deadline, columns, guided=False)
    mixture = found.mixture
    used = [(weight, column) for weight, column in zip(mixture.weights, columns, strict=False) if weight > 0]
    flow = np.sum([weight * occupancy(mdp, mdp.policy_of(column.choice)) for weight, column in used], axis=0)
    policy = policy_from_flow(mdp, flow, mdp.policy_of(found.best_priced.choice))
    method = f"column generation ({len(columns)} DP-priced policies, HiGHS master)"
    figures = mixture.point, mixture.objective, found.bound, found.prices, method, found.finished
    if resting is not None:
        arriving = mdp.start + mdp.transition.T @ flow
        stopping = arriving - mdp.per_state(flow)
        stopping *= resting.can_rest & (stopping > _STOPS * arriving)
        policy, is_stationary = policy_for_totals(mdp, side, gains, flow, stopping, noise=0.0)
        return SideSolution(policy, *figures, is_stationary=is_stationary, is_by_columns=True)
    if mdp.criterion != "average":
        return SideSolution(policy, *figures, is_by_columns=True)
    parts = tuple((float(weight), column.choice) for weight, column in used)
    guesses = map(mdp.policy_of, [found.best_priced.choice, *(choice for _, choice in parts)])
    alone = mdp.policy_of(parts[0][1]) if len(parts) == 1 else None
    stationary = stationary_policy(mdp, flow, guesses, deadline)
    stationary = alone if stationary is None else stationary
    return SideSolution(
        policy if stationary is None else stationary,
        *figures,
        mixture=parts,
        is_stationary=stationary is not None,
        is_by_columns=True,
    )
