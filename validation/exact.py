"""The optimum in rational arithmetic, with no tolerance."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from dp.arrays import Floats, Ints
from dp.chain import Chain
from dp.deadline import Deadline
from dp.errors import TooLarge
from dp.mdp import MDP
from dp.structure import free_loops, heading_for
from lpmodels.highs import SolverFailure
from lpmodels.side import Side
from validation.certificate import Certificate, Check

Rationals = list[Fraction]
ZERO = Fraction(0)

MAX_ENTRIES = 400_000
MAX_STAGES = 500
MAX_RECURRING_STATES = 100
_SEEDS = 16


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
    """A policy's gain and bias in fractions. As in dp.chain, each closed class's first column carries its gain."""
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
    exact: ExactMDP, reward: Rationals, choice: list[int], deadline: Deadline
) -> tuple[Rationals, list[int]]:
    """Multichain policy iteration. A total starts from a policy that comes to rest wherever it can."""
    mdp, given = exact.mdp, choice
    if mdp.criterion == "total":
        resting = free_loops(mdp, np.array([float(amount != 0) for amount in reward]))
        choice = heading_for(mdp, resting, np.ones(mdp.n_pairs, dtype=bool))[0].tolist()
    while not deadline.expired:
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


def exact_optimum(
    exact: ExactMDP, reward: Rationals, choice: list[int], deadline: Deadline
) -> tuple[Rationals, list[int]]:
    """Optimal values and choices; a given choice is kept wherever nothing is strictly better."""
    if exact.mdp.is_long_run:
        return _long_run_optimum(exact, reward, choice, deadline)
    mdp, choice = exact.mdp, choice.copy()
    first_pair = mdp.first_pair.tolist()
    while True:
        values = exact_values(exact, reward, choice) if mdp.repeats else [ZERO] * mdp.n_states
        before = choice.copy()
        for state in reversed(range(mdp.n_states)):
            if state % 1000 == 0 and deadline.expired:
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


def check_exact_size(mdp: MDP) -> None:
    if mdp.n_entries > MAX_ENTRIES or len(mdp.stages) > MAX_STAGES:
        raise TooLarge(
            f"exact: {mdp.n_entries:,} transitions in {len(mdp.stages):,} stages are past the limits of "
            f"{MAX_ENTRIES:,} and {MAX_STAGES}; use fewer periods"
        )
    if mdp.repeats and mdp.n_states > MAX_RECURRING_STATES:
        raise TooLarge(f"exact: an infinite horizon may have {MAX_RECURRING_STATES} states, not {mdp.n_states:,}")


def exact_rows(side: Side, values: Sequence[Rationals]) -> list[tuple[Rationals, Fraction, int]]:
    """Each finite bound of a row, as its values, its bound and its sign. ``values`` are as the user wrote them."""
    ends = (
        (row, float(bounds[row] + side.offset[row]), sign)
        for bounds, sign in ((side.upper, 1), (side.lower, -1))
        for row in range(len(values))
    )
    return [(values[row], decimal(bound), sign) for row, bound, sign in ends if math.isfinite(bound)]


def exact_moves(mdp: MDP, probabilities: Sequence[Rationals]) -> list[list[tuple[int, Fraction]]]:
    """Each pair's transitions in fractions, from each stage's probabilities."""
    moves = []
    for stage, start, chances in zip(mdp.stages, mdp.state_starts[1:], probabilities, strict=True):
        discount, targets = decimal(stage.discount), ((stage.target + start) % mdp.n_states).tolist()
        for first, last in itertools.pairwise(stage.first_entry.tolist()):
            moves.append([(targets[at], discount * chances[at]) for at in range(first, last) if chances[at]])
    return moves


def as_written(mdp: MDP, side: Side) -> ExactMDP:
    """Takes every float of the MDP as its shortest decimal."""
    check_exact_size(mdp)
    moves = exact_moves(mdp, [list(map(decimal, stage.probability)) for stage in mdp.stages])
    if mdp.is_long_run:  # without a discount, a row that sums to 0.9999999999999999 would be another model
        moves = [[(to, chance / sum(p for _, p in row)) for to, chance in row] for row in moves]
    rows = exact_rows(side, [list(map(decimal, row)) for row in side.on_pairs.toarray()])
    return ExactMDP(mdp, list(map(decimal, mdp.reward)), moves, rows)


def _dot(first: Rationals, second: Rationals) -> Fraction:
    return sum((a * b for a, b in zip(first, second, strict=False)), ZERO)


def _at_start(exact: ExactMDP, values: Rationals) -> Fraction:
    weights = list(map(decimal, exact.mdp.initial))
    return _dot(weights, values) / sum(weights)


def _constrained_optimum(exact: ExactMDP, seeds: list[list[int]], deadline: Deadline) -> Fraction:
    """The simplex method over mixtures of deterministic policies, with exact DP to find the entering one.

    A column is its excess over each row's bound, then 1 if it is a policy, then its reward.
    """
    count = len(exact.rows)

    def column_of(choice: list[int]) -> Rationals:
        excess = [
            sign * (_at_start(exact, exact_values(exact, row, choice)) - bound) for row, bound, sign in exact.rows
        ]
        return [*excess, Fraction(1), _at_start(exact, exact_values(exact, exact.reward, choice))]

    def unit(row: int, sign: int = 1) -> Rationals:
        return [Fraction(sign if at == row else 0) for at in range(count + 2)]

    artificial = [unit(row, -1) for row in range(count)]
    known = [unit(row) for row in range(count)] + [column_of(seed) for seed in seeds]
    basis = [artificial[row] if known[count][row] > 0 else known[row] for row in range(count)] + [known[count]]

    def in_basis(vector: Rationals) -> Rationals:
        return solve_linear([[column[row] for column in basis] + [vector[row]] for row in range(count + 1)])

    def maximise(reward_weight: int) -> Fraction:
        """Pivots to the optimum. With the weight 0 it minimises the artificial columns instead (phase 1)."""
        while True:
            costs = [Fraction(-1) if column in artificial else reward_weight * column[-1] for column in basis]
            prices = solve_linear([[*column[:-1], cost] for column, cost in zip(basis, costs, strict=True)])
            worth = [*(-price for price in prices), Fraction(reward_weight)]
            entering = next((column for column in known if _dot(worth, column) > 0), None)  # Bland's rule
            if entering is None:
                if not reward_weight and prices[-1] == 0:
                    return ZERO
                priced = [reward_weight * reward for reward in exact.reward]
                for price, (row, _, sign) in zip(prices, exact.rows, strict=False):
                    priced = [a - price * sign * b if b and price else a for a, b in zip(priced, row, strict=True)]
                entering = column_of(exact_optimum(exact, priced, seeds[0], deadline)[1])
                if _dot(worth, entering) <= 0:
                    return prices[-1]
                known.append(entering)
            weights, steps, order = in_basis(unit(count)), in_basis(entering), artificial + known
            ratios = ((weights[at] / step, order.index(basis[at]), at) for at, step in enumerate(steps) if step > 0)
            basis[min(ratios)[2]] = entering

    if maximise(0) < 0:
        raise SolverFailure("in exact arithmetic the constraints cannot be met; loosen a bound slightly")
    # An artificial column left in the basis has weight 0, so its row's slack can stand in.
    basis[:] = [known[artificial.index(column)] if column in artificial else column for column in basis]
    return maximise(1)


@dataclass(frozen=True, eq=False)
class ExactResult:
    """The optimum in fractions, and the certificate that compares it with the one in floats."""

    objective: Fraction  # in the user's sense
    values: Rationals | None  # of the first stage; None under constraints
    choice: Ints | None  # an exactly optimal policy, equal to the given one wherever that is optimal
    certificate: Certificate


def verify_exactly(
    exact: ExactMDP, policy: Floats, claimed: float, certificate: Certificate, deadline: Deadline
) -> ExactResult:
    """Finds the exact optimum from the given policy, and adds its comparison with ``claimed`` to the certificate."""
    mdp, sign = exact.mdp, int(exact.mdp.sign)
    deadline.report("verifying in rational arithmetic")
    supports = np.split(np.flatnonzero(policy > 0), np.cumsum(mdp.per_state((policy > 0) * 1.0)).astype(int)[:-1])
    seeds = [
        list(seed) for seed in itertools.islice(itertools.product(*(pairs.tolist() for pairs in supports)), _SEEDS)
    ]
    values, choice, notes = None, None, []
    if exact.rows:
        optimum = _constrained_optimum(exact, seeds, deadline)
    else:
        every_value, best = exact_optimum(exact, exact.reward, seeds[0], deadline)
        optimum, choice = _at_start(exact, every_value), np.array(best)
        values = [sign * value for value in every_value[: len(mdp.initial)]]
        if changed := int((choice != seeds[0]).sum()):
            notes.append(f"Exact arithmetic settled {changed} near ties the other way; the policy follows it.")
    size = max(abs(float(optimum)), 1e-3 * float(np.abs(mdp.reward).mean()), 1e-300)
    check = Check("exact_difference", abs(float(Fraction(claimed) - optimum)) / size, 1e-9)
    result = certificate.extended(check, notes=tuple(notes), summary="optimal in exact rational arithmetic")
    return ExactResult(sign * optimum, values, choice, result)
