"""The DP over the stock position for infinite cycles: policy iteration in a band, and a bound for all positions.

Each cycle an order raises the position from x to y, y earns its reward, and demand lowers it again:

    ordered(y) = reward(y) + discount * E before(y - demand)
    before(x)  = max of ordered(x), and of ordered(x + q) - fee over the allowed orders q.

A good policy stays where the rewards are nearly the best, so only that *band* is solved. Below it every position
orders. One step of the recursion over all positions then bounds every policy (Odoni, MacQueen), whatever values it
starts from. So a band that is too narrow or too coarse leaves a gap, and never a false proof.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dp.arrays import Floats, Ints, Sparse
from leadtime.engines.fluid.position_bound import best_below, best_of_next, mean_after_demand
from leadtime.model.demand import rounded_both_ways

_NEARLY_ONE = 1 - 1e-12  # stands for no discount, so that a policy with several closed classes can be evaluated too
_TIE, _ROUNDING = 1e-10, 4e-16  # of the rewards' range, and of the largest value
_MOST_STEPS = 100
_SLACK = 1.3  # times the estimated cost of batches: how far below the best reward the band reaches
_DENSE_POSITIONS = 300
_ROUGH_BAND = 150  # states
_BATCHES_IN_RANGE = 3

_Solvers = tuple[Callable[[Floats], Floats], Callable[[Floats], Floats]]  # of a linear system, and of its transpose


@dataclass(frozen=True, eq=False)
class PositionMDP:
    """Its states are the places in ``positions``, which are evenly spaced. Demand and orders count those steps."""

    positions: Ints
    rewards: Floats  # -inf where promises forbid the position
    demand: Floats  # any chance that is missing is that of still more
    fee: float
    smallest_order: int
    pack: int
    discount: float
    highest_target: int  # a position
    is_floored: bool  # whether demand stops at the first position, since the rest is lost
    opening_position: int

    @property
    def step(self) -> int:
        return int(self.positions[1] - self.positions[0])

    def state_of(self, position: int) -> int:
        return int(np.clip((position - self.positions[0]) // self.step, 0, len(self.positions) - 1))

    @cached_property
    def target_rewards(self) -> Floats:
        return np.where(self.positions <= self.highest_target, self.rewards, -np.inf)

    @property
    def has_no_best(self) -> bool:
        """Whether the rewards go on rising past an end."""
        noise = _TIE * float(np.abs(self.rewards[np.isfinite(self.rewards)]).max())
        rises_below = not self.is_floored and self.rewards[0] > self.rewards[1] + noise
        return bool(rises_below or self.rewards[-1] > self.rewards[-2] + noise)

    @property
    def mean_demand(self) -> float:
        return float(np.arange(len(self.demand)) @ self.demand)

    def in_lots(self, lot: int) -> "PositionMDP":
        """Every so many positions. That is the same MDP if all demand and all orders are in such lots."""
        if lot == 1:
            return self
        first = 0 if self.is_floored else self.state_of(self.opening_position) % lot
        lots, halves = rounded_both_ways(np.arange(len(self.demand)), self.demand, lot)
        return replace(
            self,
            positions=self.positions[first::lot],
            rewards=self.rewards[first::lot],
            demand=np.bincount(lots, halves).astype(np.float64),
            smallest_order=max(1, self.smallest_order // lot),
            pack=1 if self.pack % lot else self.pack // lot,
        )

    def band(self, widening: float = 1.0) -> range:
        """The states that a good policy is likely to use.

        Batches of n steps keep the position among the n best ones, and pay the fee once in n steps of demand. The best
        n gives about the optimal gain, and no good policy stays where the reward is much below that.
        """
        ranked = -np.sort(-self.target_rewards[np.isfinite(self.target_rewards)])
        by_batch = (np.cumsum(ranked) - self.fee * self.mean_demand) / np.arange(1, len(ranked) + 1)
        smallest = min(self.smallest_order, len(ranked))
        gain = max(by_batch[smallest - 1 :].max(), ranked[smallest - 1] - self.fee)
        least_reward = ranked[0] - widening * _SLACK * max(0.0, ranked[0] - gain)
        good = np.flatnonzero(self.target_rewards >= least_reward)
        if least_reward >= ranked[0]:  # any of them will do
            good = good[:1]
        margin = math.ceil(widening * self.smallest_order)
        first = 0 if self.is_floored and self.pack > 1 else max(0, good[0] - margin - self.pack)
        last = good[-1] + margin if self.discount == 1 else max(good[-1], self.state_of(self.opening_position)) + margin
        return range(first, min(last + 1, len(self.positions)))


def room_for_batches(fee: float, mean_demand: float, slope: float, smallest_order: int) -> int:
    """How far past its best position an MDP must reach, on a side where each step costs ``slope`` more."""
    economic_batch = math.sqrt(2 * fee * mean_demand / slope) if slope > 0 else 0.0
    return math.ceil(_BATCHES_IN_RANGE * (economic_batch + smallest_order)) + 2


class Occupancy(NamedTuple):
    """What a policy does in an average cycle."""

    after_ordering: Floats  # the chance of each state
    orders: float


class PositionPolicy:
    """The best policy within a band, found by policy iteration."""

    def __init__(self, mdp: PositionMDP, band: range):
        self.mdp, self._band, self._states = mdp, slice(band.start, band.stop), np.arange(len(band))
        self._discount = min(mdp.discount, _NEARLY_ONE)
        is_at_the_floor = mdp.is_floored and band.start == 0
        # The first states stand for all below them, each for those that whole packs lift to it.
        self._period = 1 if is_at_the_floor else min(mdp.pack, len(band))
        self._must_order = np.isinf(mdp.rewards[self._band]) | (self._states < (0 if is_at_the_floor else self._period))
        self._moves = self._moves_in_the_band()
        rewards = mdp.rewards[self._band]
        self._rewards = np.where(np.isfinite(rewards), rewards, rewards.max())  # no policy stays where they are not
        self.money_at_stake = float(np.ptp(self._rewards) + mdp.fee)
        improved = self._best_orders(self._rewards)
        for _ in range(_MOST_STEPS):
            self._after = improved
            self.gain, self._ordered = self._evaluated()
            improved = self._best_orders(self._ordered)
            if np.array_equal(improved, self._after):
                break

    def _moves_in_the_band(self) -> Floats | Sparse:
        """(after ordering, before the next order): where demand leads."""
        count, period, demand = len(self._states), self._period, self.mdp.demand.copy()
        demand[-1] += max(0.0, 1 - demand.sum())
        # tails[d] is the chance of d, d + period, d + 2 period, … steps.
        padded = np.pad(demand, (0, count + period + -(len(demand) + count) % period))
        tails = np.cumsum(padded.reshape(-1, period)[::-1], axis=0)[::-1].ravel()
        falls = self._states[:, None] - np.arange(period)
        to_the_first = tails[np.where(falls < 0, falls + period, falls)]
        if count <= _DENSE_POSITIONS:
            falls = self._states[:, None] - self._states[period:]
            return np.hstack([to_the_first, np.where(falls >= 0, padded[falls], 0.0)])
        steps = np.flatnonzero(demand[:count])
        within = sparse.diags_array(demand[steps], offsets=-steps, shape=(count, count), format="csc")
        return sparse.hstack([sparse.csc_array(to_the_first), within[:, period:]], format="csc")

    def _best_orders(self, ordered: Floats) -> Ints:
        """The best state to order up to from each one."""
        mdp, states = self.mdp, self._states
        tie = _TIE * self.money_at_stake / len(states) + _ROUNDING * np.abs(ordered).max() + 1e-300
        # Of tied orders the smallest wins.
        worth = np.where(np.isfinite(mdp.target_rewards[self._band]), ordered - tie * states, -np.inf)
        best_from = np.append(best_of_next(worth, len(states), mdp.pack), np.full(mdp.smallest_order, -np.inf))
        is_best = np.isfinite(worth) & (worth == best_from[: len(states)])
        negated_target = best_of_next(np.where(is_best, -states, -np.inf), len(states), mdp.pack)
        ordering = best_from[mdp.smallest_order :] - mdp.fee
        orders = np.isfinite(ordering) & (self._must_order | (ordering > ordered - tie * states))
        after = states.copy()
        after[orders] = -negated_target[states[orders] + mdp.smallest_order]
        return after

    def _evaluated(self) -> tuple[float, Floats]:
        """The gain and the relative values. The first value is 0, and the gain takes its place among the unknowns."""
        count = len(self._states)
        fees = self.mdp.fee * (self._after > self._states)
        rewards = self._rewards - self._discount * (self._moves @ fees)
        if isinstance(self._moves, np.ndarray):
            system = np.eye(count) - self._discount * self._moves @ np.eye(count)[self._after]
            system[:, 0] = 1.0
            solvers: _Solvers = partial(np.linalg.solve, system), partial(np.linalg.solve, system.T)
        else:
            solvers = self._sparse_solvers()
        solve, self._solve_transposed = solvers
        values: Floats = solve(rewards)
        return float(values[0]), np.append(0.0, values[1:])

    def _sparse_solvers(self) -> _Solvers:
        from scipy.sparse.linalg import splu

        count = len(self._states)
        ordering = sparse.csc_array((np.ones(count), (self._states, self._after)), shape=(count, count))
        system = sparse.csc_array(sparse.eye_array(count) - self._discount * (self._moves @ ordering))
        factors = splu(sparse.hstack([sparse.csc_array(np.ones((count, 1))), system[:, 1:]], format="csc"))
        return factors.solve, partial(factors.solve, trans="T")

    @cached_property
    def _stand_ins(self) -> Ints:
        """For each state of the MDP, the one in the band that stands for it."""
        count, pack = len(self._states), self.mdp.pack
        places = np.arange(len(self.mdp.positions)) - self._band.start
        above = np.maximum(0, count - pack + (places - count) % pack)
        return np.where(places < 0, places % self._period, np.where(places < count, places, above))

    @cached_property
    def after(self) -> Ints:
        """For each state of the MDP, the state after its order."""
        return np.maximum(np.arange(len(self.mdp.positions)), self._band.start + self._after[self._stand_ins])

    @property
    def values(self) -> Floats:
        """The relative value of each state of the MDP, before its order."""
        before: Floats = self._ordered[self._after] - self.mdp.fee * (self._after > self._states)
        return before[self._stand_ins]

    def occupancy(self, first_state: int) -> Occupancy:
        """Follows the policy from a first order that leads to this state. Its fee is not counted."""
        mdp, count, discount = self.mdp, len(self._states), self._discount
        reached = first_state - np.arange(len(mdp.demand))
        period = 1 if mdp.is_floored else mdp.pack
        reached = np.where(reached < 0, reached % period, reached)
        start = np.bincount(self._after[self._stand_ins[reached]], mdp.demand, count)
        later = self._solve_transposed(np.append(1.0, (1 - discount) * start[1:]))
        chances = np.zeros(len(mdp.positions))
        chances[self._band] = mdp.discount * later
        chances[first_state] += 1 - mdp.discount
        next_orders = (1 - discount) * mdp.demand @ (self.after[reached] > reached)
        later_orders = discount * later @ (self._moves @ (1.0 * (self._after > self._states)))
        return Occupancy(chances, mdp.discount * float(next_orders + later_orders))


def rough_values(mdp: PositionMDP) -> tuple[PositionPolicy, Floats]:
    """Solves the MDP in lots that keep the band small. Returns that policy, and its values for the MDP's own states."""
    lot = min(math.ceil(len(mdp.band()) / _ROUGH_BAND), max(1, len(mdp.positions) // _ROUGH_BAND))
    coarse = mdp.in_lots(lot)
    policy = PositionPolicy(coarse, coarse.band())
    return policy, np.interp(mdp.positions, coarse.positions, policy.values)


class Ceiling(NamedTuple):
    """What no policy of an MDP exceeds."""

    mdp: PositionMDP
    gain: float  # in an average cycle
    ordered: Floats  # by the state after the first order, as a relative value
    at_the_opening: float = 0.0  # a constant of the first cycles, as part of an average one

    def by_first_order(self) -> tuple[Ints, Floats]:
        """The allowed first orders in units, and the bound after each. For an average those are relative values."""
        mdp, discount = self.mdp, self.mdp.discount
        quantities = mdp.positions - mdp.opening_position
        is_whole = (quantities >= mdp.smallest_order * mdp.step) & (quantities % (mdp.pack * mdp.step) == 0)
        is_possible = (is_whole | (quantities == 0)) & np.isfinite(self.ordered)
        is_allowed = is_possible & (mdp.positions <= mdp.highest_target)
        is_allowed[np.argmax(is_possible)] = True  # promises may need it
        later = 0.0 if discount == 1 else (discount * self.gain + self.at_the_opening) / (1 - discount)
        return quantities[is_allowed], (self.ordered - mdp.fee * (quantities > 0))[is_allowed] + later

    def total(self, per_unit: float = 0.0, per_order: float = 0.0) -> float:
        """The bound on the average, or over all cycles. The first order may earn something more."""
        if self.mdp.discount == 1:
            return self.gain + self.at_the_opening
        quantities, values = self.by_first_order()
        return float(np.max(values + per_unit * quantities + per_order * (quantities > 0)))


def ceiling_of(mdp: PositionMDP, values: Floats, taking_back: float = math.inf) -> Ceiling:
    """One step of the recursion from any values that repeat with the packs at both ends.

    At the price ``taking_back`` a step, the position may fall by less than the demand, as it does when sales are lost.
    The MDP must reach so far up that its rewards only fall from there on.
    """
    count, period = len(values), 1 if mdp.is_floored else mdp.pack
    below, above = math.ceil(len(mdp.demand) / period) * period, len(mdp.demand) + mdp.smallest_order + mdp.pack
    extended = np.concatenate([np.resize(values[:period], below), values, np.resize(values[-mdp.pack :], above)])
    closing = mdp.discount * extended
    if math.isfinite(taking_back):
        closing = best_below(closing[::-1], taking_back)[::-1]
    expected = mean_after_demand(closing, mdp.demand) + max(0.0, 1 - mdp.demand.sum()) * closing.max()

    fall = min(0.0, mdp.rewards[-1] - mdp.rewards[-2])
    ordered = np.append(mdp.rewards, mdp.rewards[-1] + fall * np.arange(1, above + 1)) + expected[below:]
    is_allowed = mdp.positions[0] + mdp.step * np.arange(len(ordered)) <= mdp.highest_target
    best_from = best_of_next(np.where(is_allowed, ordered, -np.inf), len(ordered), mdp.pack)
    ordering = np.append(best_from[mdp.smallest_order :], np.full(mdp.smallest_order, -np.inf)) - mdp.fee
    rise = float(np.max(np.maximum(ordered, ordering) - extended[below:]))
    return Ceiling(mdp, math.inf if mdp.has_no_best else rise, ordered[:count])
