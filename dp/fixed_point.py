"""Finds x = step(x) in few steps, where each step is costly: a whole cycle of value iteration, or of a chain.

Plain iteration shrinks the error by the same factor each time, and that factor is near 1 where the chain forgets its
start slowly. Anderson's method instead blends the last few steps, with the weights under which their changes
cancel best. It has no guarantee where the step is not linear. So when it stops gaining, damped plain steps take over
for a while. Those always get there, and the damping keeps a periodic chain from going round for ever.
"""

import math
from collections import deque
from collections.abc import Callable

import numpy as np

from dp.arrays import Floats

# Gives the next point, and the error of this one as a multiple of the tolerance: infinite if there is no hope.
Step = Callable[[Floats], tuple[Floats, float]]

_BLENDED = 20  # steps
_PATIENCE = 8  # blended steps in a row that may fail to lower the error
_DAMPING = 0.8
_MOST_STEPS = 4_000
_SAME_CHANGE = 1e-9
_LONGEST_STRIDE = 1e4  # in plain steps


def iterate(step: Step, point: Floats) -> None:
    """Calls ``step`` until its error is at most 1, or will fall no further. The last call is at the best point."""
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
