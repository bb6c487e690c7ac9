"""The optimum in rational arithmetic, with no tolerance."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from dp.arrays import Floats, Ints
from dp.budget import Budget
from dp.errors import TooLarge
from dp.mdp import MDP
from lpmodels.highs import SolverFailure
from lpmodels.side import Side
from validation.certificate import Certificate, Check
from validation.rational import ZERO, ExactMDP, Rationals, decimal, exact_optimum, exact_values, solve_linear

MAX_ENTRIES = 400_000
MAX_STAGES = 500
MAX_RECURRING_STATES = 100
_SEEDS = 16


def check_exact_size(mdp: MDP) -> None:
    if mdp.n_entries > MAX_ENTRIES or len(mdp.stages) > MAX_STAGES:
        raise TooLarge(
            f"exact: {mdp.n_entries:,} transitions in {len(mdp.stages):,} stages are past the limits of "
            f"{MAX_ENTRIES:,} and {MAX_STAGES}; use fewer periods"
        )
    if mdp.repeats and mdp.n_states > MAX_RECURRING_STATES:
        raise TooLarge(f"exact: an infinite horizon may have {MAX_RECURRING_STATES} states, not {mdp.n_states:,}")


def exact_rows(side: Side, values: Sequence[Rationals]) -> list[tuple[Rationals, Fraction, int]]:
    """``values`` are those of the rows as the user wrote them."""
    ends = (
        (row, float(bounds[row] + side.offset[row]), sign)
        for bounds, sign in ((side.upper, 1), (side.lower, -1))
        for row in range(len(values))
    )
    return [(values[row], decimal(bound), sign) for row, bound, sign in ends if math.isfinite(bound)]


def exact_moves(mdp: MDP, probabilities: Sequence[Rationals]) -> list[list[tuple[int, Fraction]]]:
    """From each stage's transition probabilities."""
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


def _constrained_optimum(exact: ExactMDP, seeds: list[list[int]], budget: Budget) -> Fraction:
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
        """With weight 0, minimises the artificial columns instead."""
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
                entering = column_of(exact_optimum(exact, priced, seeds[0], budget)[1])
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
    objective: Fraction  # in the user's sense
    values: Rationals | None  # of the first stage; None under constraints
    choice: Ints | None  # an exactly optimal policy, equal to the given one wherever that is optimal
    certificate: Certificate


def verify_exactly(
    exact: ExactMDP, policy: Floats, claimed: float, certificate: Certificate, budget: Budget
) -> ExactResult:
    """Finds the exact optimum from the given policy, and adds its comparison with ``claimed`` to the certificate."""
    mdp, sign = exact.mdp, int(exact.mdp.sign)
    budget.report("verifying in rational arithmetic")
    supports = np.split(np.flatnonzero(policy > 0), np.cumsum(mdp.per_state((policy > 0) * 1.0)).astype(int)[:-1])
    seeds = [
        list(seed) for seed in itertools.islice(itertools.product(*(pairs.tolist() for pairs in supports)), _SEEDS)
    ]
    values, choice, notes = None, None, []
    if exact.rows:
        optimum = _constrained_optimum(exact, seeds, budget)
    else:
        every_value, best = exact_optimum(exact, exact.reward, seeds[0], budget)
        optimum, choice = _at_start(exact, every_value), np.array(best)
        values = [sign * value for value in every_value[: len(mdp.initial)]]
        if changed := int((choice != seeds[0]).sum()):
            notes.append(f"Exact arithmetic settled {changed} near ties the other way; the policy follows it.")
    size = max(abs(float(optimum)), 1e-3 * float(np.abs(mdp.reward).mean()), 1e-300)
    check = Check("exact_difference", abs(float(Fraction(claimed) - optimum)) / size, 1e-9)
    result = certificate.extended(check, notes=tuple(notes), summary="optimal in exact rational arithmetic")
    return ExactResult(sign * optimum, values, choice, result)
