"""The finite MDP: a sequence of stages, each a sparse list of feasible state-action pairs."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from scipy import sparse

from dp.arrays import Bools, Floats, Ints, Sparse, owners_of, starts_of
from dp.errors import InputError, TooLarge

Criterion = Literal["discounted", "average", "total"]

# For work on arrays over all stages at once: certificates, constraints and LPs.
MAX_PAIRS = 30_000_000
MAX_ENTRIES = 150_000_000


def check_size(pairs: int, entries: int) -> None:
    if pairs > MAX_PAIRS or entries > MAX_ENTRIES:
        raise TooLarge(
            f"horizon: {pairs:,} state-action pairs and {entries:,} transitions over all periods are past "
            f"the limits of {MAX_PAIRS:,} and {MAX_ENTRIES:,}; shorten the horizon or merge states"
        )


class Outcomes(NamedTuple):
    """All that can come of a stage's pairs, sorted by pair. A target of -1 ends the process."""

    pair: Ints
    target: Ints
    probability: Floats
    reward: Floats

    @staticmethod
    def joined(parts: Sequence["Outcomes"]) -> "Outcomes":
        """One after the other."""
        return Outcomes(*map(np.concatenate, zip(*parts, strict=True)))

    def where(self, kept: Bools | Ints) -> "Outcomes":
        """Some of them."""
        return Outcomes(self.pair[kept], self.target[kept], self.probability[kept], self.reward[kept])

    def of_pairs(self, kept: Ints) -> "Outcomes":
        """Those of some pairs, which are numbered anew in the order given."""
        number = np.full(max(int(self.pair.max()), int(kept.max())) + 1, -1)
        number[kept] = np.arange(len(kept))
        rows = np.flatnonzero(number[self.pair] >= 0)
        rows = rows[np.argsort(number[self.pair[rows]], kind="stable")]
        return self.where(rows)._replace(pair=number[self.pair[rows]])


@dataclass(frozen=True, eq=False)
class Stage:
    """One step of an MDP with S states and K feasible pairs, sorted by state.

    The transitions are held as the three arrays of a CSR matrix, so that stages can share them.
    Targets number the states of the next stage and run on into the stages after it: a transition
    may skip stages in which nothing happens to it. An empty row ends the process.

    Attributes:
        first_pair: Where each state's pairs start, and then their number.
        action: Each pair's action.
        reward: Each pair's reward.
        first_entry: Where each pair's transitions start, and then their number.
        target: Each transition's next state.
        probability: Each transition's probability.
        width: How many states the targets range over.
        period: The period's name.
        states: The states' names.
        actions: The actions' names.
        discount: What multiplies the next states' values.
        tie: How close two values must be to tie.
        outcomes: Where a pair's reward is the mean of rewards that depend on what happens, those. No solver reads them.
        duration: In a semi-Markov model, each pair's mean time. The rewards and transitions are then uniformised.
    """

    first_pair: Ints  # (S + 1,) a state's pairs are first_pair[s]:first_pair[s + 1]
    action: Ints  # (K,) positions in `actions`
    reward: Floats  # (K,)
    first_entry: Ints  # (K + 1,) a pair's transitions are first_entry[k]:first_entry[k + 1]
    target: Ints
    probability: Floats
    width: int  # targets are below this
    period: Hashable
    states: Sequence[Hashable]
    actions: Sequence[Hashable]
    discount: float = 1.0  # applied to everything that follows the stage
    tie: float = 0.0  # actions within this of the best are tied, and the first of them is chosen
    outcomes: Outcomes | None = None
    duration: Floats | None = None

    @property
    def n_states(self) -> int:
        """The number of states."""
        return len(self.first_pair) - 1

    @property
    def n_pairs(self) -> int:
        """The number of pairs."""
        return len(self.reward)

    @cached_property
    def transition(self) -> Sparse:
        """The (K, width) matrix, undiscounted."""
        # Filled in after construction, because the constructor copies slices of shared arrays.
        matrix = sparse.csr_array((self.n_pairs, self.width))
        matrix.data, matrix.indices, matrix.indptr = self.probability, self.target, self.first_entry
        return matrix

    @property
    def is_plain(self) -> bool:
        """Whether it has no discount, and each row lists its targets once, in order and with a chance above 0."""
        return self.discount == 1 and bool(self.probability.all()) and self.transition.has_canonical_format

    def all_outcomes(self) -> Outcomes:
        """Its ``outcomes``; or else its transitions and endings, each with the reward of its pair."""
        if self.outcomes is not None:
            return self.outcomes
        lengths = np.diff(self.first_entry)
        pair = np.arange(self.n_pairs).repeat(np.maximum(lengths, 1))
        goes_on, entries = lengths[pair] > 0, slice(self.first_entry[0], self.first_entry[-1])
        target, probability = np.full(len(pair), -1), np.ones(len(pair))
        target[goes_on], probability[goes_on] = self.target[entries], self.probability[entries]
        return Outcomes(pair, target, probability, self.reward[pair])

    def restricted(self, allowed: Bools) -> "Stage":
        """A copy with only the allowed pairs."""
        kept = self.transition[np.flatnonzero(allowed)]
        return replace(
            self,
            first_pair=starts_of(allowed)[self.first_pair].astype(np.int32),
            action=self.action[allowed],
            reward=self.reward[allowed],
            first_entry=kept.indptr.astype(np.int32),
            target=kept.indices.astype(np.int32, copy=False),
            probability=kept.data,
            outcomes=None if self.outcomes is None else self.outcomes.of_pairs(np.flatnonzero(allowed)),
            duration=None if self.duration is None else self.duration[allowed],
        )


@dataclass(frozen=True, eq=False, repr=False)
class MDP:
    """Stages run in order, once or for ever. Rewards are always maximised.

    States and pairs are also numbered across the stages. Values are arrays over all states.
    A *policy* is an array over all pairs: the probability of each action in its state.
    Terminal values are a last stage with one action and no transitions.

    Attributes:
        stages: The steps of one round.
        initial: The starting distribution over the first stage's states.
        round_discount: The discount between rounds, or None if the stages run once.
        minimise: Whether the user's figures are costs, and so have the opposite sign.
        stochastic: Whether the transitions are plain probabilities.
        criterion: "discounted", "average" or "total".
        goal: For a total until some states are reached, which those are. They lead only to each other, and earn
            nothing. A policy that may never reach them has an infinite total.
        step_time: In a uniformised model, the (discounted) time that a step stands for.
    """

    stages: tuple[Stage, ...]
    initial: Floats  # distribution over the first stage's states
    # Infinite horizon: targets past the last stage wrap round to the first, and one round's
    # transitions discount by this in all.
    round_discount: float | None = None
    minimise: bool = False  # the rewards are the user's costs, negated
    stochastic: bool = True  # False where a transition row may add up several ledgers
    # With "average", values and flows are per round in the long run. That and "total" have a round_discount of 1.
    criterion: Criterion = "discounted"
    goal: Bools | None = None
    step_time: float | None = None

    def __repr__(self) -> str:
        return f"MDP({self.n_states:,} states, {self.n_pairs:,} state-action pairs, criterion={self.criterion!r})"

    @property
    def periods(self) -> tuple[Stage, ...]:
        """The stages in which a general MDP decides. The last stage of a finite horizon only pays."""
        return self.stages if self.repeats else self.stages[:-1]

    @property
    def time_per_flow(self) -> float:
        """What turns the flow of a model with rates into time. An average's flows are shares of the time already."""
        return 1.0 if self.step_time is None or self.criterion == "average" else self.step_time

    def per_step(self, amounts: Floats) -> Floats:
        """Amounts per pair, given as the rewards were, in the form that the stages hold their rewards."""
        duration = self.stages[0].duration
        return self.time_per_flow * amounts if duration is None else amounts / duration

    def decision_chances(self, policy: Floats) -> Floats:
        """With durations, a policy holds each action's share of the time. This gives its share of the decisions."""
        duration = self.stages[0].duration
        return policy if duration is None else self._as_shares(policy / duration)

    def time_shares(self, chances: Floats) -> Floats:
        """The inverse of ``decision_chances``."""
        duration = self.stages[0].duration
        return chances if duration is None else self._as_shares(chances * duration)

    def _as_shares(self, weights: Floats) -> Floats:
        totals = self.per_state(weights)[self.state_of_pair]
        shares: Floats = np.divide(weights, totals, out=np.zeros(len(weights)), where=totals > 0)
        return shares

    @property
    def repeats(self) -> bool:
        """Whether the stages run for ever."""
        return self.round_discount is not None

    @property
    def is_long_run(self) -> bool:
        """Whether the criterion is the average or the undiscounted total."""
        return self.criterion != "discounted"

    @cached_property
    def starts_a_round(self) -> Floats:
        """For each state, 1 in the first stage and 0 in the others."""
        return 1.0 * (np.arange(self.n_states) < len(self.initial))

    def expected(self, values: Floats) -> Floats:
        """Per pair, the discounted value of where it leads. With one stage that needs no second matrix."""
        if self.repeats and len(self.stages) == 1:
            onward: Floats = self.stages[0].transition @ (self.stages[0].discount * values)
        else:
            onward = self.transition @ values
        return onward

    @property
    def sign(self) -> float:
        """Turns a value into the user's terms."""
        return -1.0 if self.minimise else 1.0

    @cached_property
    def state_starts(self) -> list[int]:
        """Where each stage's states start, and then their number."""
        return [int(start) for start in starts_of([stage.n_states for stage in self.stages])]

    @cached_property
    def pair_starts(self) -> list[int]:
        """Where each stage's pairs start, and then their number."""
        return [int(start) for start in starts_of([stage.n_pairs for stage in self.stages])]

    @property
    def n_states(self) -> int:
        """The states of all stages."""
        return self.state_starts[-1]

    @property
    def n_pairs(self) -> int:
        """The pairs of all stages."""
        return self.pair_starts[-1]

    @cached_property
    def n_entries(self) -> int:
        """The transitions of all stages."""
        return sum(len(stage.target) for stage in self.stages)

    def states_of(self, stage: int) -> slice:
        """The numbers of a stage's states."""
        return slice(self.state_starts[stage], self.state_starts[stage + 1])

    def pairs_of(self, stage: int) -> slice:
        """The numbers of a stage's pairs."""
        return slice(self.pair_starts[stage], self.pair_starts[stage + 1])

    def targets_of(self, stage: int) -> slice:
        """The numbers of the states that a stage's transitions range over."""
        start = self.state_starts[stage + 1]
        return slice(start, start + self.stages[stage].width)

    @cached_property
    def first_pair(self) -> Ints:
        """Where each state's pairs start, and then their number."""
        parts = [
            stage.first_pair[:-1].astype(np.int64) + start
            for stage, start in zip(self.stages, self.pair_starts, strict=False)
        ]
        return np.concatenate([*parts, [self.n_pairs]])

    @cached_property
    def state_of_pair(self) -> Ints:
        """Each pair's state."""
        return owners_of(self.first_pair)

    @cached_property
    def reward(self) -> Floats:
        """Each pair's reward, in the maximising sense."""
        return np.concatenate([stage.reward for stage in self.stages])

    @cached_property
    def smallest_reward(self) -> float:
        """The smallest size of any reward other than 0; or 1 if there is none."""
        sizes = np.abs(self.reward)
        smallest = float(sizes.min(where=sizes > 0, initial=np.inf))
        return smallest if np.isfinite(smallest) else 1.0

    @cached_property
    def start(self) -> Floats:
        """The initial distribution over all states."""
        return np.concatenate([self.initial, np.zeros(self.n_states - len(self.initial))])

    @cached_property
    def transition(self) -> Sparse:
        """All stages as one (pairs, states) matrix, with the discounts multiplied in."""
        if self.repeats and len(self.stages) == 1 and self.stages[0].is_plain:
            return self.stages[0].transition
        targets = np.concatenate(
            [stage.target + start for stage, start in zip(self.stages, self.state_starts[1:], strict=True)]
        )
        if self.repeats:
            targets %= self.n_states
        weights = np.concatenate([stage.discount * stage.probability for stage in self.stages])
        lengths = np.concatenate([stage.first_entry[1:] - stage.first_entry[:-1] for stage in self.stages])
        matrix = sparse.csr_array(
            (weights, targets, starts_of(lengths).astype(targets.dtype)), shape=(self.n_pairs, self.n_states)
        )
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return matrix

    def objective(self, values: Floats) -> float:
        """The expected value at the start."""
        return float(self.initial @ values[: len(self.initial)])

    def per_state(self, per_pair: Floats) -> Floats:
        """Sums over each state's pairs."""
        if self.repeats and self.n_pairs < 4 * self.n_states:  # reduceat is slow on short runs
            return np.bincount(self.state_of_pair, per_pair, self.n_states).astype(np.float64, copy=False)
        return np.add.reduceat(per_pair, self.first_pair[:-1])

    def policy_of(self, choice: Ints) -> Floats:
        """The deterministic policy that takes pair ``choice[s]`` in each state."""
        policy = np.zeros(self.n_pairs)
        policy[choice] = 1.0
        return policy

    def taken(self, policy: Floats, stage: int) -> list[tuple[int, Hashable, float]]:
        """(state within the stage, action, probability) for each pair of a stage that the policy may take."""
        here, chances = self.stages[stage], policy[self.pairs_of(stage)]
        pairs = np.flatnonzero(chances)
        states = np.searchsorted(here.first_pair, pairs, side="right") - 1
        actions = (here.actions[code] for code in here.action[pairs].tolist())
        return list(zip(states.tolist(), actions, chances[pairs].tolist(), strict=True))

    def restricted(self, allowed: Bools) -> "MDP":
        """The same MDP with only the allowed pairs."""
        stranded = np.flatnonzero(~np.logical_or.reduceat(allowed, self.first_pair[:-1]))
        if stranded.size:
            raise InputError(f"no action is left at {self.describe_state(int(stranded[0]))}")
        masks = (allowed[self.pairs_of(index)] for index in range(len(self.stages)))
        stages = (s if mask.all() else s.restricted(mask) for s, mask in zip(self.stages, masks, strict=True))
        return replace(self, stages=tuple(stages))

    def with_reward(self, reward: Floats, *, keep_ties: bool = False) -> "MDP":
        """The same MDP with another reward per pair. Its tie tolerances fit only rewards in the same units."""
        stages = (
            replace(stage, reward=reward[self.pairs_of(index)], tie=stage.tie if keep_ties else 0.0, outcomes=None)
            for index, stage in enumerate(self.stages)
        )
        return replace(self, stages=tuple(stages))

    def state_label(self, state: int) -> tuple[Hashable, Hashable]:
        """(period, state)."""
        index = int(np.searchsorted(self.state_starts, state, side="right")) - 1
        stage = self.stages[index]
        return stage.period, stage.states[state - self.state_starts[index]]

    def action_label(self, pair: int) -> Hashable:
        """The name of a pair's action."""
        index = int(np.searchsorted(self.pair_starts, pair, side="right")) - 1
        stage = self.stages[index]
        return stage.actions[int(stage.action[pair - self.pair_starts[index]])]

    def describe_state(self, state: int) -> str:
        """A state in words, for messages."""
        period, label = self.state_label(state)
        named = f"state {label}" if isinstance(label, int | str) or type(label) is tuple else str(label)
        return named if self.repeats and len(self.stages) == 1 else f"period {period}, {named}"

    @cached_property
    def state_labels(self) -> list[tuple[Hashable, Hashable]]:
        """(period, state) for every state."""
        return [(stage.period, state) for stage in self.stages for state in stage.states]

    @cached_property
    def pair_labels(self) -> list[tuple[Hashable, Hashable, Hashable]]:
        """(period, state, action) for every pair."""
        actions = (stage.actions[code] for stage in self.stages for code in stage.action.tolist())
        states = (self.state_labels[state] for state in self.state_of_pair.tolist())
        return [(*state, action) for state, action in zip(states, actions, strict=True)]


def bare_total(first_pair: Ints, reward: Floats, moves: Sparse) -> MDP:
    """An unchecked MDP for a total, whose states and pairs have numbers only. It takes over ``moves``."""
    moves.sum_duplicates()
    size, action = moves.shape[1], np.zeros(len(reward), dtype=np.int32)
    stage = Stage(first_pair, action, reward, moves.indptr, moves.indices, moves.data, size, 1, range(size), range(1))
    return MDP((stage,), np.full(size, 1 / size), 1.0, criterion="total")
