"""An MDP in fractions: the values of a policy, and the optimum."""

import itertools
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from dp.budget import Budget
from dp.chain import Chain
from dp.mdp import MDP
from dp.structure import free_loops, heading_for
from lpmodels.highs import SolverFailure

Rationals = list[Fraction]
ZERO = Fraction(0)


def decimal(value: float) -> Fraction:
    """The shortest decimal that gives this float: what the user wrote."""
    return Fraction(repr(float(value)))


@dataclass(frozen=True, eq=False)
class ExactMDP:
    """An MDP's numbers as fractions."""

    mdp: MDP
    reward: Rationals
    moves: list[list[tuple[int, Fraction]]]  # per pair: (state, discounted probability)
    rows: list[tuple[Rationals, Fraction, int]]  # values per pair, bound, and +1 for <= or -1 for >=


def solve_linear(rows: list[Rationals]) -> Rationals:
    """Gauss-Jordan on a regular system, given with its right-hand side as the last column."""
    for column in range(len(rows)):
        pivot = next(row for row in range(column, len(rows)) if rows[row][column])
        rows[column], rows[pivot] = rows[pivot], rows[column]
        rows[column] = [entry / rows[column][column] for entry in rows[column]]
        for row, entries in enumerate(rows):
            if row != column and (factor := entries[column]):
                rows[row] = [a - factor * b if b else a for a, b in zip(entries, rows[column], strict=True)]
    return [entries[-1] for entries in rows]


def _gain_and_bias(exact: ExactMDP, reward: Rationals, choice: list[int]) -> tuple[Rationals, Rationals]:
    """As in dp.chain: in each closed class, the first state's column carries the gain."""
    size = exact.mdp.n_states
    classes = Chain(exact.mdp, exact.mdp.policy_of(np.array(choice))).classes.tolist()
    anchor = [classes.index(number) if number >= 0 else None for number in classes]

    def solve(constants: Rationals) -> Rationals:
        system = [[Fraction(column == state) for column in range(size)] + [constants[state]] for state in range(size)]
        for state, row in enumerate(system):
            for target, chance in exact.moves[choice[state]]:
                row[target] -= chance
            for column in set(anchor) - {None}:
                row[column or 0] = Fraction(column == anchor[state])
        return solve_linear(system)

    earned = [reward[pair] for pair in choice]
    found = solve(earned)
    gain = [ZERO if at is None else found[at] for at in anchor]
    if any(gain):
        places = zip(choice, anchor, strict=True)
        onward = solve([_expected(exact, pair, gain) if at is None else ZERO for pair, at in places])
        gain = [onward[state] if at is None else gain[state] for state, at in enumerate(anchor)]
        found = solve([earned[state] - gain[state] if at is None else earned[state] for state, at in enumerate(anchor)])
    return gain, [ZERO if at == state else found[state] for state, at in enumerate(anchor)]


def _expected(exact: ExactMDP, pair: int, values: Rationals) -> Fraction:
    return sum((chance * values[to] for to, chance in exact.moves[pair]), ZERO)


def _long_run_optimum(
    exact: ExactMDP, reward: Rationals, choice: list[int], budget: Budget
) -> tuple[Rationals, list[int]]:
    """Multichain policy iteration. A total starts from a policy that comes to rest wherever it can."""
    mdp, given = exact.mdp, choice
    if mdp.criterion == "total":
        resting = free_loops(mdp, np.array([float(amount != 0) for amount in reward]))
        choice = heading_for(mdp, resting, np.ones(mdp.n_pairs, dtype=bool))[0].tolist()
    while not budget.expired:
        gain, bias = _gain_and_bias(exact, reward, choice)
        ranks = [
            (_expected(exact, pair, gain), amount + _expected(exact, pair, bias)) for pair, amount in enumerate(reward)
        ]
        best = [max(range(*ends), key=ranks.__getitem__) for ends in itertools.pairwise(mdp.first_pair.tolist())]
        for depth in (1, 2):  # the gain first, and then the bias
            improved = [
                new if ranks[new][:depth] > ranks[old][:depth] else old for new, old in zip(best, choice, strict=True)
            ]
            if improved != choice:
                break
        else:
            if mdp.criterion == "total" and any(gain):
                raise SolverFailure("in exact arithmetic the total is unbounded")
            values = gain if mdp.criterion == "average" else bias
            return values, given if exact_values(exact, reward, given) == values else choice
        choice = improved
    raise SolverFailure("the time limit was reached during exact verification")


def exact_values(exact: ExactMDP, reward: Rationals, choice: list[int]) -> Rationals:
    if exact.mdp.is_long_run:
        return _gain_and_bias(exact, reward, choice)[exact.mdp.criterion == "total"]
    size = exact.mdp.n_states
    values = [ZERO] * size
    if exact.mdp.repeats:
        system = [
            [Fraction(column == state) for column in range(size)] + [reward[pair]] for state, pair in enumerate(choice)
        ]
        for state, pair in enumerate(choice):
            for target, chance in exact.moves[pair]:
                system[state][target] -= chance
        return solve_linear(system)
    for state in reversed(range(size)):
        values[state] = reward[choice[state]] + sum(chance * values[to] for to, chance in exact.moves[choice[state]])
    return values


def exact_optimum(exact: ExactMDP, reward: Rationals, choice: list[int], budget: Budget) -> tuple[Rationals, list[int]]:
    """Optimal values and choices; a given choice is kept wherever nothing is strictly better."""
    if exact.mdp.is_long_run:
        return _long_run_optimum(exact, reward, choice, budget)
    mdp, choice = exact.mdp, choice.copy()
    first_pair = mdp.first_pair.tolist()
    while True:
        values = exact_values(exact, reward, choice) if mdp.repeats else [ZERO] * mdp.n_states
        before = choice.copy()
        for state in reversed(range(mdp.n_states)):
            if state % 1000 == 0 and budget.expired:
                raise SolverFailure("the time limit was reached during exact verification")
            pairs = range(first_pair[state], first_pair[state + 1])
            worth = {
                pair: reward[pair] + sum(chance * values[to] for to, chance in exact.moves[pair]) for pair in pairs
            }
            best = max(worth, key=worth.__getitem__)
            choice[state] = best if worth[best] > worth[choice[state]] else choice[state]
            if not mdp.repeats:
                values[state] = worth[best]
        if choice == before or not mdp.repeats:
            return values, choice
