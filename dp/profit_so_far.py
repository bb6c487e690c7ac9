"""Adds the profit so far to the state of a finite-horizon MDP.

The last flows of the new MDP are then the distribution of a run's profit. So any function of that profit is a reward or
a row like any other, and whatever solves or certifies an MDP can handle risk.

Only the profits that some run attains are listed. They are counted in whole *ticks*, so that equal ones are recognised.
Where they are too many, a tick is made coarse, and every amount is rounded down, or every one up. The true profit of
each run then lies between those of the two MDPs.
"""

import math
from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dp.arrays import Bools, Floats, Ints, entries_of, owners_of, starts_of
from dp.deadline import check_time
from dp.distribution import Distribution
from dp.errors import InputError, TooLarge
from dp.mdp import MDP, Outcomes, Stage

MAX_PAIRS = 10_000_000  # a solve then takes about 4 GB
_PAIRS_ON_A_GRID = 0.4  # of the limit, since a grid is solved twice
_DIGITS = 12  # of the largest amount, which an exact tick keeps
_NEGLIGIBLE = 1e-5  # share of an ordinary amount, for what exact ticks may round away in a run
_NOISE, _NOISE_AT_MOST = 1e-14, 1e-6  # an amount below this share of the largest is a rounding error of 0
_ON_THE_GRID = 1e-7  # of a tick: an amount so near to a whole number of them is not rounded
_COARSEST = 0.02  # tick, as a share of the usual amount, where every amount has to be rounded
_SURELY_TOO_MANY = 1.5  # times the limit, for a forecast of the pairs


class TooManyProfits(TooLarge):
    """The states with their profits so far would make about ``pairs`` pairs, or more."""

    def __init__(self, pairs: float, limit: int):
        super().__init__(
            f"risk: with the profit so far in the state, the model would have {pairs:,.0f} state-action pairs or more, "
            f"past the limit of {limit:,}"
        )
        self.pairs, self.limit = pairs, limit

    def __reduce__(self) -> tuple[Any, ...]:
        return TooManyProfits, (self.pairs, self.limit)


class StateWithProfit(NamedTuple):
    """A state of the original MDP, and the profit so far, as a present value."""

    state: Hashable
    profit: float

    def __str__(self) -> str:
        return f"{self.state}, profit so far {self.profit:.12g}"


@dataclass(frozen=True, eq=False)
class _Labels(Sequence[Hashable]):
    """The names of a stage's states, made only when someone looks at them."""

    names: Sequence[Hashable]
    state: Ints
    profit: Floats

    def __len__(self) -> int:
        return len(self.state)

    def __getitem__(self, index: Any) -> Any:
        return StateWithProfit(self.names[int(self.state[index])], float(self.profit[index]))


class Endings(NamedTuple):
    """The ways in which a run can end: from which pair, how likely from there, and with what profit."""

    pair: Ints
    chance: Floats
    profit: Floats


@dataclass(frozen=True, eq=False)
class WithProfit:
    """An MDP with the profit so far in its states. It has no discount, as its rewards are present values.

    Attributes:
        mdp: The new MDP. Its stages are those of the original, and a stage's states are sorted by state and profit.
        original_pair: For each pair, the original's.
        profit: For each state, the profit so far.
        endings: How its runs end.
        weights: For each stage, the discount that the original has applied until then.
        resolution: Profits that differ by less count as equal.
        rounding: The most by which a grid has moved a run's profit; 0 without a grid.
    """

    mdp: MDP
    original_pair: Ints
    profit: Floats
    endings: Endings
    weights: Floats
    resolution: float
    rounding: float

    @cached_property
    def _weight_of_pair(self) -> Floats:
        return np.repeat(self.weights, np.diff(self.mdp.pair_starts))

    def lifted(self, per_original_pair: Floats) -> Floats:
        """Amounts for the new pairs that have the same expected total."""
        return per_original_pair[self.original_pair] * self._weight_of_pair

    def original_flow(self, flow: Floats, n_pairs: int) -> Floats:
        """The occupancy of the original's pairs, whatever the profit."""
        return np.bincount(self.original_pair, flow * self._weight_of_pair, n_pairs).astype(np.float64)

    def at_the_end(self, per_ending: Floats) -> Floats:
        """Amounts for the pairs, whose expected total is the mean of an amount for each ending."""
        amounts = np.bincount(self.endings.pair, self.endings.chance * per_ending, self.mdp.n_pairs)
        return amounts.astype(np.float64, copy=False)

    def distribution(self, flow: Floats) -> Distribution:
        """That of a run's profit, under a policy with this occupancy."""
        return Distribution.of(self.endings.profit, self.endings.chance * flow[self.endings.pair], self.resolution)


class _Ticks(NamedTuple):
    """How the profit so far is counted."""

    size: Floats  # for each stage, the present value of one tick
    direction: int  # -1 rounds down and 1 up; 0 is for ticks so fine that they are exact

    def whole(self, ticks: Floats) -> Ints:
        if self.direction:
            ticks = self.direction * np.ceil(self.direction * ticks - _ON_THE_GRID)
        return np.rint(ticks).astype(np.int64)


def with_profit_so_far(
    mdp: MDP, allowed: Bools | None = None, units: Floats | None = None, most_pairs: int = MAX_PAIRS
) -> tuple[WithProfit, WithProfit]:
    """Adds the profit so far to the states that can be reached from the start.

    Args:
        mdp: One with a finite horizon. Costs count as negative profits.
        allowed: Which pairs may be used; by default all.
        units: For each stage, the present value of a unit of its money, where the rewards include a discount already.
            A grid then has to round only where that changes.
        most_pairs: The limit on the new MDP's size.

    Returns:
        The MDP with its profits rounded down, and that with them rounded up. Where they are exact, both are one object.

    Raises:
        InputError: The horizon is infinite.
        TooLarge: Even a grid would be too large, or too coarse to be of use.
    """
    if mdp.repeats or not mdp.stochastic:
        raise InputError("risk: it needs a finite horizon, since it is about the profit of a whole run")
    original = _Original(mdp, np.ones(mdp.n_pairs, dtype=bool) if allowed is None else allowed, units)
    try:
        exact = _Builder(original, original.exact_ticks(), most_pairs).build()
    except TooManyProfits:
        size = original.grid(_PAIRS_ON_A_GRID * most_pairs)
        if size is None:
            raise
        down, up = (_Builder(original, _Ticks(size, direction), most_pairs).build() for direction in (-1, 1))
        return down, up
    return exact, exact


class _Original:
    """The MDP's allowed pairs, and what each of their outcomes pays as a present value."""

    def __init__(self, mdp: MDP, allowed: Bools, units: Floats | None):
        self.mdp, self.allowed = mdp, allowed
        self.weights: Floats = np.cumprod([1.0, *(stage.discount for stage in mdp.stages[:-1])])
        self.units = self.weights if units is None else units
        self.outcomes: list[Outcomes] = []
        for index, (stage, weight) in enumerate(zip(mdp.stages, self.weights, strict=True)):
            found = stage.all_outcomes()
            kept = (found.probability > 0) & allowed[mdp.pairs_of(index)][found.pair]
            pair, target, chance, reward = found.where(kept)
            target = np.where(target < 0, -1, target.astype(np.int64) + mdp.state_starts[index + 1])
            self.outcomes.append(Outcomes(pair, target, chance, weight * reward))
        self.stage_of_state = owners_of(np.array(mdp.state_starts))
        for index, outcomes in enumerate(self.outcomes):
            passed = self.weights[self.stage_of_state[outcomes.target[outcomes.target >= 0]]]
            if (passed != self.weights[index] * mdp.stages[index].discount).any():
                raise InputError("risk: not available where a transition skips a stage that has a discount")
        self.largest = max(float(np.abs(outcomes.reward).max(initial=0.0)) for outcomes in self.outcomes) or 1.0
        self._require_comparable_amounts()

    def _require_comparable_amounts(self) -> None:
        """The ticks have only so many digits. A huge penalty would leave none for the ordinary amounts."""
        stages = zip(self.outcomes, self.units, strict=True)
        in_their_own_money = [np.unique(outcomes.reward) / unit for outcomes, unit in stages if unit > 0]
        sizes = np.unique(np.abs(np.concatenate(in_their_own_money)))
        sizes = sizes[sizes > min(_NOISE * self.largest, _NOISE_AT_MOST)]
        ordinary = float(np.quantile(sizes, 0.25, method="lower")) if sizes.size else np.inf
        if self.finest * len(self.outcomes) > _NEGLIGIBLE * ordinary:
            raise TooLarge(
                f"risk: an amount of {self.largest:.3g} is too large beside those of {ordinary:.3g}, so the profits "
                "of runs cannot be told apart; lower that price or penalty, or rule its cause out by a constraint"
            )

    @property
    def finest(self) -> float:
        """A power of ten, so that amounts in decimals are whole numbers of it."""
        return float(10.0**-self._decimals)

    @property
    def _decimals(self) -> int:
        return _DIGITS - 1 - math.floor(math.log10(self.largest))

    def tidied(self, profits: Floats) -> Floats:
        """Without the errors of binary arithmetic, so that 0.1 + 0.2 is 0.3."""
        return np.round(profits, self._decimals) + 0.0

    def _amounts(self, units: Floats) -> Floats:
        """The distinct sizes of the amounts that are paid before a run ends, each in the money of its stage."""
        by_stage = (
            np.unique(each.reward[each.target >= 0]) / unit for each, unit in zip(self.outcomes, units, strict=True)
        )
        sizes: Floats = np.unique(np.abs(np.concatenate(list(by_stage))))
        return sizes[sizes > 0]

    def _usual_amount(self, units: Floats) -> float:
        """The median amount of the median stage. A run is rounded in every stage, so a few large ones do not count."""
        paid = (np.abs(each.reward[each.target >= 0]) / unit for each, unit in zip(self.outcomes, units, strict=True))
        return float(np.median([np.median(sizes[sizes > 0]) for sizes in paid if sizes.any()]))

    def _common_divisor(self, amounts: Floats) -> float:
        return self.finest * (int(np.gcd.reduce(np.rint(amounts / self.finest).astype(np.int64))) or 1)

    def exact_ticks(self) -> _Ticks:
        ones = np.ones(len(self.outcomes))
        return _Ticks(ones * self._common_divisor(self._amounts(ones)), 0)

    def grid(self, most_pairs: float) -> Floats | None:
        """The finest ticks with which the model is sure to fit; None if they are too coarse to be of use.

        Where they can, they divide every amount. Then nothing is rounded but where the discount changes.
        """
        units = self.units if self.units.min() > 1e-6 else np.ones(len(self.units))
        amounts, pairs = self._amounts(units), self.mdp.per_state(1.0 * self.allowed)
        spreads = self._spreads() / units[self.stage_of_state]
        room = most_pairs - pairs.sum()
        if room <= 0 or not amounts.size:
            return None
        needed, divisor = float(pairs @ spreads) / room, self._common_divisor(amounts)
        if needed > max(divisor, _COARSEST * self._usual_amount(units)):
            return None
        tick = divisor / math.floor(divisor / needed) if needed <= divisor else needed
        sizes: Floats = units * tick
        return sizes

    def _spreads(self) -> Floats:
        """For each state, how far the highest profit so far is above the lowest."""
        mdp = self.mdp
        lowest, highest = np.where(mdp.start > 0, 0.0, np.inf), np.where(mdp.start > 0, 0.0, -np.inf)
        for index, outcomes in enumerate(self.outcomes):
            goes_on = outcomes.target >= 0
            source = mdp.state_of_pair[mdp.pair_starts[index] + outcomes.pair[goes_on]]
            np.minimum.at(lowest, outcomes.target[goes_on], lowest[source] + outcomes.reward[goes_on])
            np.maximum.at(highest, outcomes.target[goes_on], highest[source] + outcomes.reward[goes_on])
        spreads: Floats = np.maximum(0.0, highest - lowest)
        return spreads


class _Arrivals(NamedTuple):
    """Transitions into a stage whose states have no numbers yet. Those are to be written to ``targets[places]``."""

    state: Ints
    ticks: Ints
    targets: Ints
    places: Ints
    source_stage: int


class _Builder:
    """Goes forward through the stages. Each lists the distinct pairs of a state and a profit that lead into it."""

    def __init__(self, original: _Original, ticks: _Ticks, most_pairs: int):
        self._original, self._mdp, self._ticks, self._most_pairs = original, original.mdp, ticks, most_pairs
        self._arriving: dict[int, list[_Arrivals]] = defaultdict(list)
        self._state_starts, self._n_pairs, self._rounding = [0], 0, 0.0
        self._stages: list[Stage] = []
        self._original_pairs: list[Ints] = []
        self._profits: list[Floats] = []
        self._endings: list[Endings] = []

    def build(self) -> WithProfit:
        mdp, original = self._mdp, self._original
        opening = np.flatnonzero(mdp.initial)
        self._add_stage(0, opening, np.zeros(len(opening), dtype=np.int64))
        for index in range(1, len(mdp.stages)):
            check_time()
            self._add_stage(index, *self._number_the_states(index))
        stages = tuple(replace(stage, width=int(stage.target.max(initial=-1)) + 1) for stage in self._stages)
        return WithProfit(
            MDP(stages, mdp.initial[opening], minimise=mdp.minimise),
            np.concatenate(self._original_pairs),
            np.concatenate(self._profits),
            Endings(*map(np.concatenate, zip(*self._endings, strict=True))),
            original.weights,
            original.finest * len(stages),
            self._rounding,
        )

    def _number_the_states(self, index: int) -> tuple[Ints, Ints]:
        """The stage's distinct states with their ticks, sorted. The transitions into them get their targets."""
        arrivals = self._arriving.pop(index, [])
        if not arrivals:
            return np.zeros(0, dtype=np.int64), np.zeros(0, dtype=np.int64)
        state, ticks = (np.concatenate(parts) for parts in zip(*(each[:2] for each in arrivals), strict=True))
        ranks, span = ticks - ticks.min(), int(np.ptp(ticks)) + 1
        if span * self._mdp.stages[index].n_states >= 2**62:
            ranks, span = np.unique(ticks, return_inverse=True)[1], len(ticks)
        keys, number = np.unique(state * span + ranks, return_inverse=True)
        by_source = np.split(number, np.cumsum([len(each.state) for each in arrivals])[:-1])
        for each, numbers in zip(arrivals, by_source, strict=True):
            each.targets[each.places] = numbers + self._state_starts[index] - self._state_starts[each.source_stage + 1]
        distinct_ticks = np.empty(len(keys), dtype=np.int64)
        distinct_ticks[number] = ticks
        return keys // span, distinct_ticks

    def _add_stage(self, index: int, state: Ints, ticks: Ints) -> None:
        stage, outcomes = self._mdp.stages[index], self._original.outcomes[index]
        is_allowed = self._original.allowed[self._mdp.pairs_of(index)]
        first_pair, owner, place = entries_of(starts_of(is_allowed)[stage.first_pair], state)
        pair = np.flatnonzero(is_allowed)[place]
        self._require_room(index, len(pair))
        _, source, outcome = entries_of(np.searchsorted(outcomes.pair, np.arange(stage.n_pairs + 1)), pair)
        profit, ends = self._original.tidied(ticks * self._ticks.size[index]), outcomes.target[outcome] < 0
        final = self._original.tidied(profit[owner[source[ends]]] + outcomes.reward[outcome[ends]])
        self._endings.append(Endings(self._n_pairs + source[ends], outcomes.probability[outcome[ends]], final))

        source, outcome = source[~ends], outcome[~ends]
        targets = self._send_on(index, ticks[owner[source]], outcome)
        self._stages.append(
            Stage(
                first_pair=first_pair.astype(np.int32),
                action=stage.action[pair],
                reward=self._original.weights[index] * stage.reward[pair],
                first_entry=starts_of(np.bincount(source, minlength=len(pair))).astype(np.int32),
                target=targets,
                probability=outcomes.probability[outcome],
                width=0,
                period=stage.period,
                states=_Labels(stage.states, state, profit),
                actions=stage.actions,
                tie=self._original.weights[index] * stage.tie,
            )
        )
        self._original_pairs.append(self._mdp.pair_starts[index] + pair)
        self._profits.append(profit)
        self._state_starts.append(self._state_starts[-1] + len(state))
        self._n_pairs += len(pair)

    def _send_on(self, index: int, ticks: Ints, outcome: Ints) -> Ints:
        """Hands some transitions to the stages that they lead to, which will fill in the targets that it returns."""
        outcomes, size = self._original.outcomes[index], self._ticks.size
        targets = np.zeros(len(outcome), dtype=np.int32)
        into, rounding = self._original.stage_of_state[outcomes.target[outcome]], 0.0
        for later in (index + np.flatnonzero(np.bincount(into - index))).tolist():
            places = np.flatnonzero(into == later)
            gained = outcomes.reward[outcome[places]] / size[later]
            if size[later] == size[index]:
                after = ticks[places] + self._ticks.whole(gained)
                is_rounded = np.abs(gained - np.rint(gained)).max() > _ON_THE_GRID
            else:
                after, is_rounded = self._ticks.whole(ticks[places] * (size[index] / size[later]) + gained), True
            if is_rounded and self._ticks.direction:
                rounding = max(rounding, float(size[later]))
            state = outcomes.target[outcome[places]] - self._mdp.state_starts[later]
            self._arriving[later].append(_Arrivals(state, after, targets, places, index))
        self._rounding += rounding
        return targets

    def _require_room(self, index: int, pairs: int) -> None:
        """Later stages seldom have fewer profits to a state, so a model that is too large shows early."""
        mdp, so_far = self._mdp, self._n_pairs + pairs
        recent = max(0, index - 3)  # several stages, since they differ in how many of their states are reached
        originals = mdp.pair_starts[index + 1] - mdp.pair_starts[recent]
        copies = (sum(stage.n_pairs for stage in self._stages[recent:]) + pairs) / max(1, originals)
        forecast = so_far + copies * (mdp.n_pairs - mdp.pair_starts[index + 1])
        if so_far > self._most_pairs or forecast > _SURELY_TOO_MANY * self._most_pairs:
            raise TooManyProfits(forecast, self._most_pairs)
