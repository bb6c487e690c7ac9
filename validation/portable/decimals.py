"""An MDP in decimal numbers, as a proof's files state it. The arithmetic must run in the context ``verify.EXACT``."""

from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dp.arrays import Bools, Floats, Ints, entries_of, owners_of, starts_of
from dp.chain import lasting_states
from dp.mdp import MDP, Stage
from validation.portable.verify import ONE, ZERO

Decimals = NDArray[Any]  # of Decimal objects

# Probabilities that miss 1 by more than this are not off by rounding. They are left for the verifier to reject.
_ROUNDING = Decimal("1e-9")


def decimal_of(number: float) -> Decimal:
    """The shortest decimal that reads back as this float. Mostly that is the number as the user wrote it."""
    return Decimal(repr(float(number) + 0.0).removesuffix(".0"))


def decimals_of(numbers: Floats) -> Decimals:
    distinct, position = np.unique(numbers, return_inverse=True)
    converted: Decimals = np.array([decimal_of(number) for number in distinct.tolist()], dtype=object)[position]
    return converted


def sums_of(terms: Decimals, first: Ints) -> Decimals:
    """The sum of each run ``terms[first[k] : first[k + 1]]``. A run may be empty."""
    sums, filled = np.full(len(first) - 1, ZERO, dtype=object), np.flatnonzero(np.diff(first))
    if filled.size:
        sums[filled] = np.add.reduceat(terms, first[filled])
    return sums


def distributions(chances: Floats, first: Ints) -> Decimals:
    """Runs of probabilities that sum to exactly 1. The largest of each run takes up the rounding."""
    exact = decimals_of(chances)
    missing = ONE - sums_of(exact, first)
    off = np.flatnonzero((missing != 0) & (np.abs(missing) <= _ROUNDING))
    largest_first = np.lexsort((-chances, owners_of(first)))
    exact[largest_first[first[off]]] += missing[off]
    return exact


@dataclass(frozen=True, eq=False)
class DecimalPolicy:
    """The pairs that a policy may take, sorted by state, with their probabilities."""

    first: Ints  # where each state's pairs start, and then their number
    pairs: Ints
    chances: Decimals

    @staticmethod
    def of(mdp: MDP, policy: Floats) -> "DecimalPolicy":
        is_taken = policy > 0
        first = starts_of(is_taken)[mdp.first_pair]
        return DecimalPolicy(first, np.flatnonzero(is_taken), distributions(policy[is_taken], first))

    def by_state(self, amounts: Decimals) -> Decimals:
        """The expected amount in each state, from one for each pair."""
        return sums_of(self.chances * amounts[self.pairs], self.first)


@dataclass(frozen=True, eq=False)
class DecimalMDP:
    """The transitions of all stages, undiscounted, beside the same MDP in floats for the solvers."""

    floats: MDP
    first_entry: Ints
    target: Ints  # numbered across the stages
    probability: Decimals
    discounts: list[Decimal]  # by stage

    @staticmethod
    def of(mdp: MDP) -> "DecimalMDP":
        stages = zip(mdp.stages, mdp.state_starts[1:], strict=True)
        target = np.concatenate([stage.target.astype(np.int64) + start for stage, start in stages]) % mdp.n_states
        chances = np.concatenate([stage.probability for stage in mdp.stages])
        first_entry = starts_of(np.concatenate([np.diff(stage.first_entry) for stage in mdp.stages]))
        is_possible = chances > 0
        first_entry, target, chances = starts_of(is_possible)[first_entry], target[is_possible], chances[is_possible]

        probability = decimals_of(chances)
        if mdp.stochastic or mdp.criterion == "average":
            # A side ledger only books amounts, so it is no part of the distribution of the next state.
            is_a_move = lasting_states(mdp)[target]
            probability[is_a_move] = distributions(chances[is_a_move], starts_of(is_a_move)[first_entry])
        return DecimalMDP(mdp, first_entry, target, probability, [decimal_of(stage.discount) for stage in mdp.stages])

    def expected(self, stage: int, values: Decimals) -> Decimals:
        """For each pair of a stage, the discounted value of where it leads."""
        pairs = self.floats.pairs_of(stage)
        first = self.first_entry[pairs.start : pairs.stop + 1]
        entries = slice(first[0], first[-1])
        onward = sums_of(self.probability[entries] * values[self.target[entries]], first - first[0])
        return onward if self.discounts[stage] == 1 else onward * self.discounts[stage]

    def change(self, values: Decimals) -> Decimals:
        """For each pair, the discounted value of where it leads, less that of its own state."""
        onward = np.concatenate([self.expected(stage, values) for stage in range(len(self.discounts))])
        change: Decimals = onward - values[self.floats.state_of_pair]
        return change

    def restricted(self, kept: Bools) -> "DecimalMDP":
        """The same MDP with only these pairs."""
        if kept.all():
            return self
        first, _, entries = entries_of(self.first_entry, np.flatnonzero(kept))
        floats = self.floats.restricted(kept)
        return DecimalMDP(floats, first, self.target[entries], self.probability[entries], self.discounts)

    def following(self, policy: DecimalPolicy) -> "DecimalMDP":
        """The policy's Markov chain, as an MDP with one action in each state."""
        first, owner, entries = entries_of(self.first_entry, policy.pairs)
        probability = self.probability[entries] * policy.chances[owner]
        floats = _chain_in_floats(self.floats, policy)
        return DecimalMDP(floats, first[policy.first], self.target[entries], probability, self.discounts)


def _chain_in_floats(mdp: MDP, policy: DecimalPolicy) -> MDP:
    chances, stages = policy.chances.astype(np.float64), []
    for index, stage in enumerate(mdp.stages):
        size = stage.n_states
        first = policy.first[mdp.state_starts[index] : mdp.state_starts[index + 1] + 1]
        taken = slice(first[0], first[-1])
        pairs = policy.pairs[taken] - mdp.pair_starts[index]
        moves = sparse.csr_array((chances[taken], pairs, first - first[0]), (size, stage.n_pairs)) @ stage.transition
        moves.sum_duplicates()
        stages.append(
            Stage(
                first_pair=np.arange(size + 1, dtype=np.int32),
                action=np.zeros(size, dtype=np.int32),
                reward=np.zeros(size),
                first_entry=moves.indptr.astype(np.int32),
                target=moves.indices.astype(np.int32),
                probability=moves.data,
                width=stage.width,
                period=stage.period,
                states=stage.states,
                actions=("follow the policy",),
                discount=stage.discount,
            )
        )
    return MDP(tuple(stages), mdp.initial, mdp.round_discount, stochastic=mdp.stochastic, criterion=mdp.criterion)
