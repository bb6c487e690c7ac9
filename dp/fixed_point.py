"""Infinite horizons for any model that can take one step: relative value iteration, and the steady state of a chain.

The caller brings the step, as a function on arrays, so the model need not be stored as an MDP.

Let T be a Bellman operator, which takes the values at a cycle's end to those at its start. Adding a constant to the one
adds it to the other, and higher values never give lower ones. So if T has raised every value by between ``least`` and
``most``, each further cycle does the same, apart from the discount. That brackets the optimum, whatever the values
were: these are the bounds of Odoni for an average, and of MacQueen for a discounted total.
"""

import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dp.arrays import Floats
from dp.kernels import ROUNDING

_SAME_RISE = 2e-9  # as a share of the rise
_BLENDED = 20  # steps
_PATIENCE = 8  # blended steps in a row that may fail to lower the error
_DAMPING = 0.8
_MOST_STEPS = 4_000
_SAME_CHANGE = 1e-9
_LONGEST_STRIDE = 1e4  # in plain steps


class Rise(NamedTuple):
    """The least and the most by which one more cycle has raised any value."""

    least: float
    most: float
    rounding: float

    @staticmethod
    def between(before: Floats, after: Floats) -> "Rise":
        change = after - before
        return Rise(float(change.min()), float(change.max()), 4 * ROUNDING * float(np.abs(after).max()))

    @property
    def middle(self) -> float:
        return (self.least + self.most) / 2

    def unevenness(self, smallest_amount: float = 0.0) -> float:
        """As a multiple of the tolerance: at most 1 if all values rise alike."""
        tolerance = max(_SAME_RISE * max(abs(self.middle), smallest_amount), self.rounding, 1e-300)
        return (self.most - self.least) / tolerance


def infinite_total(first_value: float, rise: float, discount: float) -> float:
    """What infinite cycles come to, from the start's value after one of them, if each further one adds the ``rise``.

    Without a discount it is the average per cycle. The least and the most of a Rise give bounds.
    """
    if discount == 1:
        return rise
    return first_value + rise * discount / (1 - discount)


class BellmanStep(NamedTuple):
    """One application of a Bellman operator."""

    before: Floats  # relative values
    after: Floats
    rise: Rise
    start: int  # the opening state
    discount: float

    def total(self, rise: float) -> float:
        """The objective from the opening state, if every further cycle adds this."""
        return infinite_total(float(self.after[self.start]), rise, self.discount)

    @property
    def estimate(self) -> float:
        return self.total(self.rise.middle)

    @property
    def left_out(self) -> float:
        """Under a discount: what the relative values lack, in every state."""
        return self.estimate - float(self.after[self.start])


def relative_value_iteration(
    operator: Callable[[Floats], Floats],
    guess: Floats,
    start: int,
    discount: float,
    should_stop: Callable[[BellmanStep], bool | None],
    smallest_amount: float = 0.0,
) -> BellmanStep:
    """Applies the operator until it raises all values alike, and returns its last step.

    Values are kept relative to that of the state ``start``, so that they stay finite. The operator applies the discount
    itself. ``should_stop`` sees every step, and may report progress. The values need not have settled in the end, as
    where the average depends on the start; the step's rise shows that, and its bounds hold all the same.
    """
    last: deque[BellmanStep] = deque(maxlen=1)

    def one_more_cycle(values: Floats) -> tuple[Floats, float]:
        raised = operator(values)
        last.append(step := BellmanStep(values, raised, Rise.between(values, raised), start, discount))
        return raised - raised[start], 0.0 if should_stop(step) else step.rise.unevenness(smallest_amount)

    _find_fixed_point(one_more_cycle, guess)
    return last[0]


def steady_state(
    forward: Callable[[Floats], Floats],
    start: Floats,
    discount: float,
    tolerance: float,
    guess: Floats | None = None,
    report: Callable[[float], None] = lambda drift: None,
) -> Floats:
    """The probabilities of the states in a typical cycle: those that ``forward``, one cycle of a chain, leads to again.

    Under a discount d, each cycle is followed by the ``start`` with the chance 1 - d. The result is then the discounted
    occupancy times 1 - d. The last call of ``forward`` is with the result, which the caller should check.
    """
    last: deque[Floats] = deque(maxlen=1)

    def one_more_cycle(point: Floats) -> tuple[Floats, float]:
        last.append(mass := _as_probabilities(point))
        following = _as_probabilities((1 - discount) * start + discount * forward(mass))
        report(drift := total_difference(following, mass))
        return following, drift / tolerance

    _find_fixed_point(one_more_cycle, start if guess is None else guess)
    return last[0]


def total_difference(ours: Floats, theirs: Floats) -> float:
    """Between two sets of probabilities, in all, beyond their rounding."""
    return max(0.0, float(np.abs(ours - theirs).sum()) - ROUNDING)


def _as_probabilities(point: Floats) -> Floats:
    """A blend of steps can dip below 0, and a step loses what leaves a truncated model."""
    mass: Floats = np.maximum(point, 0.0)
    mass /= mass.sum() or 1.0
    return mass


def _find_fixed_point(step: Callable[[Floats], tuple[Floats, float]], point: Floats) -> None:
    """Calls ``step`` until its error is at most 1, or will fall no further. The last call is at the best point.

    A step gives the next point, and the error of this one as a multiple of the tolerance.

    Plain iteration shrinks the error by the same factor each time, and that factor is near 1 where the chain forgets
    its start slowly. Anderson acceleration instead blends the last few steps, with the weights under which their
    changes cancel best. It has no guarantee where the step is not linear. So when it stops gaining, damped plain steps
    take over for a while. Those always get there, and the damping keeps a periodic chain from going round for ever.
    """
    history: deque[tuple[Floats, Floats]] = deque(maxlen=_BLENDED)
    best, least_spread = point, math.inf
    failures, plain_steps_left, plain_run = 0, 0, _PATIENCE
    change_before, stride = np.zeros(len(point)), _DAMPING
    for _ in range(_MOST_STEPS):
        image, error = step(point)
        if error <= 1 or not math.isfinite(error):
            return
        change = image - point
        spread = float(np.ptp(change))
        is_best = spread < least_spread
        if is_best or plain_steps_left:
            best, least_spread = point, spread
        failures = 0 if is_best else failures + 1
        if plain_steps_left:
            # A steady drift lasts until some decision changes, so it is followed in ever longer strides.
            is_drifting = np.abs(change - change_before).max() <= _SAME_CHANGE * np.abs(change).max()
            stride = 2 * stride if is_drifting else _DAMPING
            if stride > _LONGEST_STRIDE:
                return  # parts of the chain that never meet drift apart for ever
            point, change_before, failures = point + stride * change, change, 0
            if not is_drifting:
                plain_steps_left -= 1
        elif failures < _PATIENCE:
            history.append((image, change))
            point = _blend(history)
        else:
            history.clear()
            point, plain_steps_left, plain_run = best, plain_run, 2 * plain_run
    step(best)


def _blend(history: deque[tuple[Floats, Floats]]) -> Floats:
    """The images, weighted so that the weights sum to 1 and the same blend of the changes is as small as can be."""
    images, changes = (np.array(part) for part in zip(*history, strict=True))
    if len(images) == 1:
        only: Floats = images[0]
        return only
    differences = changes[:-1] - changes[-1]
    # Old changes are far larger than new ones, and would hide them from the test of the rank.
    sizes = np.linalg.norm(differences, axis=1) + 1e-300
    differences /= sizes[:, None]
    # einsum, since BLAS's threads would go on spinning, and compete with those of the step.
    products = np.einsum("ik,jk->ij", differences, differences)
    wanted = -np.einsum("ik,k->i", differences, changes[-1])
    weights = np.linalg.lstsq(products, wanted, rcond=1e-13)[0] / sizes
    blended: Floats = images[-1] + np.einsum("i,ik->k", weights, images[:-1] - images[-1])
    return blended
