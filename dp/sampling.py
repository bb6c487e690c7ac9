"""Runs a policy of an MDP on random paths."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from dp.arrays import Floats, Ints, starts_of
from dp.chain import Chain
from dp.compiled import compiled
from dp.errors import InputError
from dp.evaluation import occupancy
from dp.mdp import MDP, Outcomes
from dp.structure import reachable

AVERAGED_STEPS = 2_000
_NEGLIGIBLE_WEIGHT = 1e-9  # a discounted path ends once its rewards count less
_NO_END = 2**62


@dataclass(frozen=True, eq=False)
class Walk:
    """A policy's Markov chain, laid out for drawing. A state's outcomes are ``first[state]:first[state + 1]``.

    Under the average criterion a path starts in the policy's long-run distribution. Its mean then has no trace of the
    start, however slowly the chain mixes.
    """

    start: Floats  # per state
    first: Ints
    outcomes: Outcomes  # each probability is that of the action and the outcome together
    counted: Floats  # per outcome: its reward, and what it adds to each measure
    discount: Floats  # per state, on all that follows it
    steps: int  # after which a path ends, if it has not before
    mean_steps: float
    weight: float  # of the first reward

    @staticmethod
    def of(mdp: MDP, policy: Floats, measures: Mapping[str, Floats], averaged_steps: int) -> "Walk":
        """The walk that counts the reward, and some more amounts per pair."""
        start, steps, weight = mdp.start, _NO_END, 1.0
        if mdp.criterion == "average":
            start = mdp.per_state(occupancy(mdp, policy))
            steps, mean_steps, weight = averaged_steps, float(averaged_steps), 1 / averaged_steps
        elif mdp.criterion == "total":
            policy = _until_it_rests(mdp, policy, measures)
            mean_steps = 1 + float(occupancy(mdp, policy).sum())
        elif mdp.round_discount:
            steps = len(mdp.stages) * math.ceil(math.log(_NEGLIGIBLE_WEIGHT) / math.log(mdp.round_discount))
            mean_steps = float(steps)
        else:
            steps, mean_steps = len(mdp.stages), float(len(mdp.stages))
        outcomes = _outcomes_taken(mdp, policy)
        first = starts_of(np.bincount(mdp.state_of_pair[outcomes.pair], minlength=mdp.n_states))
        discount = np.repeat([float(stage.discount) for stage in mdp.stages], np.diff(mdp.state_starts))
        counted = np.column_stack([outcomes.reward, *(amounts[outcomes.pair] for amounts in measures.values())])
        return Walk(start, first, outcomes, counted, discount, steps, mean_steps, weight)

    def totals(self, seeds: Ints) -> Floats:
        """For a path from each seed, a row: its reward, and then its total of each measure."""
        target, chance, counted = self.outcomes.target, self.outcomes.probability, self.counted
        totals, starts = np.zeros((len(seeds), counted.shape[1])), np.cumsum(self.start / self.start.sum())
        compiled(_walk)(seeds, starts, self.first, target, chance, counted, self.discount, self.steps, totals)
        return self.weight * totals


def _until_it_rests(mdp: MDP, policy: Floats, measures: Mapping[str, Floats]) -> Floats:
    """The policy without its actions in the loops where it stays for ever, so that a path ends there."""
    chain = Chain(mdp, policy)
    for name, amounts in [("its total", mdp.reward), *measures.items()]:
        endless = chain.is_endless(amounts) & reachable(chain.links, mdp.start > 0)
        if endless.any():
            raise InputError(
                f"policy: it comes back to {mdp.describe_state(int(endless.argmax()))} for ever, so {name} has no end"
            )
    return np.where(chain.is_recurrent[mdp.state_of_pair], 0.0, policy)


def _outcomes_taken(mdp: MDP, policy: Floats) -> Outcomes:
    """Those of all stages, with the MDP's own numbers for pairs and states."""
    parts = []
    for index, stage in enumerate(mdp.stages):
        outcomes = stage.all_outcomes()
        pair, target, chance, reward = outcomes.where(policy[mdp.pair_starts[index] + outcomes.pair] > 0)
        pair = pair + mdp.pair_starts[index]
        target = np.where(target < 0, -1, (target.astype(np.int64) + mdp.state_starts[index + 1]) % mdp.n_states)
        parts.append(Outcomes(pair, target, policy[pair] * chance, reward))
    return Outcomes.joined(parts)


def _walk(
    seeds: Ints,
    starts: Floats,
    first: Ints,
    target: Ints,
    chance: Floats,
    counted: Floats,
    discount: Floats,
    steps: int,
    totals: Floats,
) -> None:
    """Each path has its own seed, so that two policies meet the same draws."""
    for path in range(len(seeds)):
        np.random.seed(seeds[path])
        state = min(int(np.searchsorted(starts, np.random.random(), side="right")), len(starts) - 1)
        weight = 1.0
        for _ in range(steps):
            draw, outcome = np.random.random(), first[state]
            while outcome < first[state + 1] and draw >= chance[outcome]:
                draw -= chance[outcome]
                outcome += 1
            if outcome == first[state + 1]:  # the policy has come to rest
                break
            for column in range(counted.shape[1]):
                totals[path, column] += weight * counted[outcome, column]
            weight *= discount[state]
            state = target[outcome]
            if state < 0:
                break
