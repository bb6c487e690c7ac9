"""The LP's check of a model that is too large to solve as one LP.

A *window* is a few steps of the model from a few states. Where it ends, the solver's own values stand in for all that
follows. That makes a small finite MDP. HiGHS solves its occupancy LP from a cold start, and the duals must be the
values that the solver has for the states inside.

This is a spot check. It finds a fault that most steps of some kind share. It can miss one that is confined to states
outside the windows, so a proof never rests on it alone.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from dp.arrays import Bools, Floats, Ints, Sparse, entries_of, owners_of, starts_of
from dp.deadline import Deadline
from dp.errors import SolverFailure
from dp.induction import Optimum
from dp.mdp import MDP, bare_total
from lpmodels.occupancy import solve_occupancy
from validation.certificate import SPOT_CHECK, Certificate, Check

SEED = 0
_TOLERANCE = 1e-8
_LP_SECONDS = 10.0
# All windows together get this share of a solve's time. HiGHS and the expansion take about so long for each row.
_SHARE_OF_A_SOLVE, _SECONDS_PER_ROW = 0.03, 6e-5
_FEWEST_ROWS, _MOST_ROWS = 900, 20_000
_MOST_ALIKE_COLUMNS = 100
_SECONDS_PER_PAIR = 1e-6  # of solving and proving a stored MDP
_STEPS, _ROWS_PER_SEED = 4, 20  # of a stored MDP's window
_ENTRIES_PER_ROW = 50  # so many transitions take as long as one more row


@dataclass(frozen=True, eq=False)
class Window:
    """A part of a model without cycles. A state with no pairs is an *end*, where the solver's value stands in."""

    first_pair: Ints
    reward: Floats
    moves: Sparse  # (pairs, states), with any discount multiplied in
    claimed: Floats  # per state, the solver's value; NaN where it has none
    describe: Callable[[int], str]
    leeway: float = 0.0  # how far the solver knows that its values may be off, as where an iteration has stopped

    def inner_states(self) -> Bools:
        """The states that the LP can value. One that may lead to a state with no value becomes an end itself."""
        owner, has_no_value = owners_of(self.first_pair), np.isnan(self.claimed)
        is_inner: Bools = np.diff(self.first_pair) > 0
        while True:
            is_open_end = has_no_value & ~is_inner
            stranded = owner[self.moves @ (1.0 * is_open_end) > 0]
            if not is_inner[stranded].any():
                return is_inner
            is_inner[stranded] = False


def rows_of_windows(seconds: float) -> int:
    """How many rows the windows may have in all, for a solve with this estimate. It never reads the clock."""
    return int(np.clip(_SHARE_OF_A_SOLVE * seconds / _SECONDS_PER_ROW, _FEWEST_ROWS, _MOST_ROWS))


def spot_checked(certificate: Certificate, windows: Sequence[Window]) -> Certificate:
    """The certificate with one more check: the windows' duals against the solver's values."""
    inside = [(window, window.inner_states()) for window in windows]
    inside = [(window, is_inner) for window, is_inner in inside if not np.isnan(window.claimed[is_inner]).all()]
    if not inside:
        return certificate.extended(notes=("No spot check by the LP: even one step of this model is too large.",))
    programs, sizes = zip(*(_program_of(window, is_inner) for window, is_inner in inside), strict=True)
    try:
        duals = solve_occupancy(_side_by_side(programs), start="cold", budget=Deadline(_LP_SECONDS)).values
    except SolverFailure as failure:
        return certificate.extended(notes=(f"No spot check by the LP: {failure}.",))

    worst, compared = Check(SPOT_CHECK, 0.0, _TOLERANCE), 0
    by_window = np.split(duals, np.cumsum([program.n_states for program in programs])[:-1])
    for (window, is_inner), found, size in zip(inside, by_window, sizes, strict=True):
        claimed = window.claimed[is_inner]
        errors = np.nan_to_num(np.maximum(0.0, np.abs(found - claimed) - window.leeway) / size)
        compared += int(np.count_nonzero(~np.isnan(claimed)))
        if errors.max() > worst.error:
            state = int(np.flatnonzero(is_inner)[errors.argmax()])
            worst = replace(worst, error=float(errors.max()), where=window.describe(state))
    coverage = {"windows": len(inside), "states": compared, "rows": len(duals), "seed": SEED}
    finding = f"agrees at {compared:,} states" if worst.ok else "disagrees"
    checked = certificate.extended(worst, summary=f"a spot check by the LP {finding}")
    return replace(checked, details=checked.details | {SPOT_CHECK: coverage})


def _program_of(window: Window, is_inner: Bools) -> tuple[MDP, Floats]:
    """The MDP of the inner states, with the ends' values in its rewards; and the size of each state's terms."""
    owner, known = owners_of(window.first_pair), np.nan_to_num(window.claimed)
    with_the_ends = window.reward + window.moves @ np.where(is_inner, 0.0, known)
    # Pairs that lead only to ends are columns that differ in their reward alone. Thousands of them slow HiGHS down.
    only_ends = np.flatnonzero(window.moves @ (1.0 * is_inner) == 0)
    by_reward = only_ends[np.lexsort((-with_the_ends[only_ends], owner[only_ends]))]
    place = np.arange(len(by_reward)) - np.searchsorted(owner[by_reward], owner[by_reward])
    pairs = np.setdiff1d(np.flatnonzero(is_inner[owner]), by_reward[place >= _MOST_ALIKE_COLUMNS])

    moves, reward = window.moves[pairs], window.reward[pairs]
    first_pair = starts_of(np.bincount(owner[pairs], minlength=len(is_inner))[is_inner])
    program = bare_total(first_pair, with_the_ends[pairs], moves[:, np.flatnonzero(is_inner)])

    # A value near 0 may be what is left of larger amounts, so the window's usual size counts for every state.
    terms = np.abs(reward) + moves @ np.abs(known)
    usual = float(np.median(terms[terms > 0])) if terms.any() else 1.0
    return program, np.maximum.reduceat(terms, first_pair[:-1]) + usual


def _side_by_side(programs: Sequence[MDP]) -> MDP:
    first_pair = starts_of(np.concatenate([np.diff(program.first_pair) for program in programs]))
    moves = sparse.block_diag([program.transition for program in programs], format="csr")
    return bare_total(first_pair, np.concatenate([program.reward for program in programs]), sparse.csr_array(moves))


def windows_of(mdp: MDP, reward: Floats, best: Optimum, flow: Floats | None) -> list[Window]:
    """Windows cut from a stored MDP: at its start, at likely states, at any states, and into a later period 0.

    ``best`` is the optimum for the ``reward``. Without a ``flow``, all states count as likely.
    """
    random, rows = np.random.default_rng(SEED), rows_of_windows(_SECONDS_PER_PAIR * mdp.n_pairs) // 4
    count = max(1, rows // _ROWS_PER_SEED)

    def drawn(weights: Floats) -> Ints:
        total = np.cumsum(np.maximum(weights, 0.0))
        states: Ints = np.searchsorted(total, random.random(count) * total[-1])
        return states

    mass = np.ones(mdp.n_states) if flow is None else mdp.per_state(flow)
    seeds = [drawn(mdp.initial), drawn(mass), random.integers(mdp.n_states, size=count)]
    if len(mdp.stages) > 1:
        # In an inventory model, period 0 is the replenishment. Without a second one, the last stage will do.
        later_starts = [index for index, stage in enumerate(mdp.stages) if index and stage.period == 0]
        before = mdp.states_of(int(random.choice(later_starts or [len(mdp.stages)])) - 1)
        seeds.append(before.start + drawn(mass[before]))
    values = best.values
    if best.bias is not None:
        reward, values = _beyond_the_gain(mdp, reward, best), best.bias
    return [_cut(mdp, reward, values, np.unique(states), rows) for states in seeds]


def _beyond_the_gain(mdp: MDP, reward: Floats, best: Optimum) -> Floats:
    """The rewards for which an average's bias is the optimal total. A pair that may lower the gain is barred."""
    gain = best.values
    beyond: Floats = reward - (mdp.starts_a_round * gain)[mdp.state_of_pair]
    if np.ptp(gain[: len(mdp.initial)]) == 0:
        return beyond
    is_lower = gain[mdp.state_of_pair] > mdp.expected(gain)
    is_lower[best.choice] = False  # there it can only be rounding
    return np.where(is_lower, -np.inf, beyond)


def _cut(mdp: MDP, reward: Floats, values: Floats, seeds: Ints, most_rows: int) -> Window:
    """Follows every action from the seeds, a step at a time. Each step has its own copy of the states it reaches."""
    layers, counts, rewards = [seeds], [], []
    blocks: list[Sparse] = []
    work = 0.0
    while len(blocks) < _STEPS and len(layers[-1]) and (not blocks or work + len(layers[-1]) <= most_rows):
        states = layers[-1]
        _, owner, pairs = entries_of(mdp.first_pair, states)
        is_allowed = reward[pairs] > -np.inf
        moves = mdp.transition[pairs[is_allowed]]
        reached, column = np.unique(moves.indices, return_inverse=True)
        blocks.append(sparse.csr_array((moves.data, column, moves.indptr), shape=(moves.shape[0], len(reached))))
        counts.append(np.bincount(owner[is_allowed], minlength=len(states)))
        rewards.append(reward[pairs[is_allowed]])
        layers.append(reached)
        work += len(states) + moves.nnz / _ENTRIES_PER_ROW
    numbers, onward = np.concatenate(layers), sparse.block_diag(blocks)
    return Window(
        starts_of(np.concatenate([*counts, np.zeros(len(layers[-1]), dtype=np.int64)])),
        np.concatenate(rewards),
        sparse.csr_array(sparse.hstack([sparse.csr_array((onward.shape[0], len(seeds))), onward])),
        np.where(np.isfinite(values[numbers]), values[numbers], np.nan),
        lambda state: mdp.describe_state(int(numbers[state])),
    )
