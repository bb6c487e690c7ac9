"""Finds values whose Bellman inequalities hold exactly in decimal numbers, and which are still nearly the optimal ones.

A *sweep* is backward induction through one round, in exact arithmetic, with each value rounded up. For a finite horizon
that is all. For an infinite one the solvers guess the values that open a round, and a sweep shows by how much a round
raises those. That excess is then added: as a geometric series with a discount (MacQueen's bound), or to the gain for an
average (Odoni's). Where it is too large, the exact residuals are first solved for as if they were rewards.
"""

import decimal
from decimal import Decimal
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dp.arrays import Bools, Floats, Ints, starts_of
from dp.chain import lasting_states
from dp.deadline import check_time
from dp.errors import SolverFailure
from dp.induction import Optimum
from dp.mdp import MDP, bare_total
from dp.optimum import optimise
from dp.structure import end_components, states_with
from validation.long_run import without_side_ledger
from validation.portable.decimals import DecimalMDP, Decimals, decimal_of, decimals_of
from validation.portable.verify import ZERO

_DIGITS = 24
_REFINEMENTS, _RAISES = 4, 30

_UPWARDS = decimal.Context(_DIGITS, decimal.ROUND_CEILING)


class Ceiling(NamedTuple):
    values: Decimals  # for an average, relative values
    gains: Decimals | None = None


def ceiling_of(model: DecimalMDP, amounts: Decimals, accuracy: float, usable: Bools | None = None) -> Ceiling:
    """A ceiling on the amounts, for the ``usable`` pairs. It aims to exceed the optimum by the ``accuracy`` at most."""
    usable = np.ones(len(amounts), dtype=bool) if usable is None else usable
    if model.floats.criterion == "average":
        return _average(model, amounts, accuracy, usable)
    kept = _with_a_pair_everywhere(model.floats, usable)
    model, amounts = model.restricted(kept), amounts[kept]
    if model.floats.repeats:
        return Ceiling(_discounted(model, amounts, accuracy))
    values, first_stage = _sweep(model, amounts, _zeros(len(model.floats.initial)))
    values[: len(first_stage)] = first_stage
    return Ceiling(values)


def _zeros(count: int) -> Decimals:
    return np.full(count, ZERO, dtype=object)


def _rounded_up(values: Decimals) -> Decimals:
    """Without this, the digits would grow with every stage."""
    return np.fromiter(map(_UPWARDS.normalize, values), dtype=object, count=len(values))


def _with_a_pair_everywhere(mdp: MDP, pairs: Bools) -> Bools:
    """These pairs, and all those of the states that would have none. None of the first kind leads to such a state."""
    return pairs | ~states_with(mdp, pairs)[mdp.state_of_pair]


def _solved(mdp: MDP, amounts: Decimals) -> Optimum:
    return optimise(mdp.with_reward(amounts.astype(np.float64)), exact_ties=True)


def _sweep(model: DecimalMDP, amounts: Decimals, opening: Decimals) -> tuple[Decimals, Decimals]:
    """The values of all states, given those that open a round; and what the latter come to, one round earlier."""
    mdp = model.floats
    values = np.concatenate([opening, _zeros(mdp.n_states - len(opening))])

    def best_in(stage: int) -> Decimals:
        check_time()
        by_pair = amounts[mdp.pairs_of(stage)] + model.expected(stage, values)
        return _rounded_up(np.maximum.reduceat(by_pair, mdp.stages[stage].first_pair[:-1]))

    for stage in range(len(mdp.stages) - 1, 0, -1):
        values[mdp.states_of(stage)] = best_in(stage)
    return values, best_in(0)


def _discounted(model: DecimalMDP, amounts: Decimals, accuracy: float) -> Decimals:
    mdp, first = model.floats, len(model.floats.initial)
    rounds = decimal_of(1 / (1 - (mdp.round_discount or 0.0)))
    opening = decimals_of(_solved(mdp, amounts).values[:first])
    values, earlier = _sweep(model, amounts, opening)
    for _ in range(_REFINEMENTS):
        if rounds * np.abs(earlier - opening).max() <= decimal_of(accuracy):
            break
        correction = _solved(mdp, amounts + model.change(values)).values[:first]
        opening = _rounded_up(opening + decimals_of(correction))
        values, earlier = _sweep(model, amounts, opening)
    for _ in range(_RAISES):
        excess = (earlier - opening).max()
        if excess <= 0:
            return values
        opening = _rounded_up(opening + 2 * rounds * excess)  # twice, to leave room for the next sweep's rounding
        values, earlier = _sweep(model, amounts, opening)
    raise SolverFailure("no values were found that satisfy Bellman's inequalities exactly")


class _Staying(NamedTuple):
    """What a round earns with only some of the pairs. The last three are for the states that open a round."""

    values: Decimals  # relative values, which need no gain in the middle of a round
    counts: Bools  # whether the state has one of those pairs
    rise: Decimals  # what one more round adds to its value
    gain: Floats  # as the solver found it


def _staying(model: DecimalMDP, amounts: Decimals, accuracy: float, pairs: Bools, for_one_gain: bool) -> _Staying:
    """Solves the MDP of these pairs, and refines that. If it is only wanted ``for_one_gain``, it stops at several."""
    first = len(model.floats.initial)
    counts, kept = states_with(model.floats, pairs)[:first], _with_a_pair_everywhere(model.floats, pairs)
    model, amounts = model.restricted(kept), amounts[kept]
    mdp = model.floats
    opening, gain, residual = _zeros(first), np.zeros(first), amounts
    for _ in range(_REFINEMENTS):
        correction = _solved(mdp, residual)
        assert correction.bias is not None
        opening, gain = _rounded_up(opening + decimals_of(correction.bias[:first])), gain + correction.values[:first]
        values, earlier = _sweep(model, amounts, opening)
        rise = earlier - opening
        is_accurate = (rise.astype(np.float64) - gain)[counts].max() <= accuracy
        if is_accurate or (for_one_gain and np.ptp(gain[counts]) > 2 * accuracy):
            break
        charged = np.concatenate([decimals_of(gain), _zeros(mdp.n_states - first)])
        residual = amounts + model.change(values) - charged[mdp.state_of_pair]
    return _Staying(values, counts, rise, gain)


def _average(model: DecimalMDP, amounts: Decimals, accuracy: float, usable: Bools) -> Ceiling:
    """Mostly one gain serves for all states. If not, each end component gets its own."""
    mdp, lasts = model.floats, lasting_states(model.floats)
    anywhere = _staying(model, amounts, accuracy, usable, for_one_gain=True)
    highest = anywhere.rise[anywhere.counts].max()
    if float(highest) - anywhere.gain[anywhere.counts].min() <= 2 * accuracy:
        return Ceiling(anywhere.values, np.where(lasts, np.full(mdp.n_states, highest), _zeros(mdp.n_states)))

    in_a_loop, labels = end_components(without_side_ledger(mdp), np.ones(mdp.n_pairs, dtype=bool))
    within = _staying(model, amounts, accuracy, in_a_loop, for_one_gain=False)
    component = np.unique(labels, return_inverse=True)[1]
    by_staying = dict.fromkeys(component[~lasts].tolist(), ZERO)  # a side ledger has no gain
    for state in np.flatnonzero(within.counts).tolist():
        rise, its_own = within.rise[state], int(component[state])
        by_staying[its_own] = max(rise, by_staying.get(its_own, rise))
    return Ceiling(within.values, _gains(model, component, np.flatnonzero(~in_a_loop), by_staying, accuracy))


def _gains(
    model: DecimalMDP, component: Ints, leaving: Ints, by_staying: dict[int, Decimal], accuracy: float
) -> Decimals:
    """A gain for each state: one for each end component, and no less than what staying there earns.

    Each of the ``leaving`` pairs must lower the gain strictly, since the relative values say nothing of those. So they
    get a tiny reward, in the MDP that has a state for each component. There every policy comes to an end.
    """
    mdp, lasts, staying = model.floats, lasting_states(model.floats), np.array(list(by_staying))
    merged, order = _merged(without_side_ledger(mdp), component, leaving, staying)
    steps = _solved(merged, np.append(np.ones(len(order) - 1), 0.0)[order]).values.max()
    margin, gains = decimal_of(accuracy / steps), _zeros(merged.n_states)
    for attempt in range(_RAISES):
        by_state: Decimals = np.where(lasts, gains[component], _zeros(mdp.n_states))
        stopping = np.array(list(by_staying.values()), dtype=object) - gains[staying]
        residual = np.concatenate([model.change(by_state)[leaving], stopping])
        if attempt > 0 and (residual < 0).all():
            return by_state
        gains = gains + decimals_of(_solved(merged, np.append(residual + margin, _zeros(1))[order]).values)
    raise SolverFailure("no gains were found that satisfy Bellman's inequalities exactly")


def _merged(walk: MDP, component: Ints, leaving: Ints, staying: Ints) -> tuple[MDP, Ints]:
    """An MDP with a state for each component, and a last one in which it rests.

    Its pairs are those ``leaving`` a component, a stop for each component in ``staying``, and the rest at the end.
    They are sorted by state; the second result gives each one's place in the list above.
    """
    end, stops = int(component.max()) + 1, len(staying) + 1
    membership = sparse.csr_array((np.ones(len(component)), (np.arange(len(component)), component)))
    membership.resize((len(component), end + 1))
    stopping = sparse.csr_array((np.ones(stops), (np.arange(stops), np.full(stops, end))))
    moves = sparse.vstack([walk.transition[leaving] @ membership, stopping], format="csr")
    owner = np.concatenate([component[walk.state_of_pair[leaving]], staying, [end]])
    order = np.argsort(owner, kind="stable")
    return bare_total(starts_of(np.bincount(owner)), np.zeros(len(order)), moves[order]), order
