"""The slope of the optimum in one price or cost.

By the envelope theorem it is the slope of the optimal policy's own profit, with the policy held fixed. That profit is
linear in the amount, so one evaluation at another value gives the slope: the expected, discounted number of units that
the amount is paid on. A constraint on money moves with the amount too, and that move counts at its shadow price.
"""

import math
from typing import NamedTuple

import numpy as np

from dp.arrays import Floats
from dp.deadline import Deadline
from dp.errors import OutOfTime, SolverFailure
from leadtime.model.money import typical_amount
from leadtime.studies.postoptimal.amounts import NUDGE, Amount
from leadtime.studies.postoptimal.baseline import NO_ANSWER, Baseline, proven, solver_of

# As shares of the typical amount. A long step keeps rounding errors small, and a short one follows a curve.
_LONG_STEP, _SHORT_STEP = 0.1, 1e-4
_UNMOVED = 1e-7  # a row that changes by less than this share of its size does not depend on the amount
_SAME_SLOPE = 1e-5


class Slope(NamedTuple):
    """The change in the optimum per unit rise of an amount."""

    value: float
    is_one_sided: bool


def slope_of(baseline: Baseline, amount: Amount, deadline: Deadline) -> Slope:
    """Raises one of NO_ANSWER if it cannot be found."""
    direction = 1 if amount.room(1) >= min(amount.room(-1), typical_amount(baseline.scenario)) else -1
    is_at_a_limit = amount.room(-direction) == 0
    try:
        slope = _by_evaluating(baseline, amount, direction, is_at_a_limit, deadline)
    except OutOfTime:
        raise
    except NO_ANSWER:  # a first order fee, for one, may need another engine, which cannot read the policy
        return Slope(_by_solving(baseline, amount, direction, deadline), is_one_sided=True)
    return Slope(slope, is_one_sided=is_at_a_limit or amount.bend == amount.value)


def _step(baseline: Baseline, amount: Amount, direction: int, share: float) -> float:
    """A change that stays within the allowed values, and on this side of any bend."""
    length = min(share * typical_amount(baseline.scenario), amount.room(direction) / 2)
    if amount.bend is not None and direction * (amount.bend - amount.value) > 0:
        length = min(length, abs(amount.bend - amount.value) / 2)
    if length == 0:
        raise SolverFailure("it can take no other value")
    return direction * length


def _by_evaluating(baseline: Baseline, amount: Amount, direction: int, breaks_ties: bool, deadline: Deadline) -> float:
    # A cost of 0 leaves many decisions tied. Only the policy that is best just above 0 has the optimum's slope.
    start, optimum = 0.0, baseline
    if breaks_ties:
        start = _step(baseline, amount, direction, NUDGE)
        optimum = _optimum_at(baseline, amount, start, deadline)

    def columns_at(change: float) -> Floats:
        """What the policy comes to with the amount changed: its profit, and all that the constraints count."""
        variant = baseline.variant(amount.moved(baseline.scenario, change))
        solver, policy = solver_of(variant, deadline), optimum.answer.policy
        stock = solver.stock.covering(variant.scenario, optimum.engine.stock)
        return solver.ask(lambda engine: engine.evaluate(policy, deadline), stock).columns

    # Demand that follows a price is a curve, and a user's rules may make one of any amount.
    if amount.moves_demand or not baseline.problem.has_built_in_rules:
        step = _step(baseline, amount, direction, _SHORT_STEP)
        here, near, far = (columns_at(start + steps * step / 2) for steps in range(3))
        per_unit = (4 * near - 3 * here - far) / step  # the slope at the start of the parabola through all three
    else:
        step = _step(baseline, amount, direction, _LONG_STEP)
        here = np.array([optimum.answer.objective]) if optimum.answer.columns is None else optimum.answer.columns
        per_unit = (columns_at(start + step) - here) / step
    return _at_shadow_prices(optimum, per_unit)


def _optimum_at(baseline: Baseline, amount: Amount, change: float, deadline: Deadline) -> Baseline:
    """The optimum after a change that is too small to need a proof of its own."""
    solver = solver_of(baseline.variant(amount.moved(baseline.scenario, change)), deadline)
    answer, engine = solver.answer(thorough=False)
    has_a_failed_proof = solver.problem.needs_ranging and not answer.certificate.ok
    if has_a_failed_proof:  # these solves come with their proof, and may have been cut short
        raise SolverFailure(answer.certificate.verdict)
    return Baseline(solver, answer, engine)


def _at_shadow_prices(optimum: Baseline, per_unit: Floats) -> float:
    """The slope of the Lagrangian, from those of the goal's columns."""
    goal = optimum.problem.goal
    slope = float(goal.gain @ per_unit)
    rises = goal.side.on_pairs @ per_unit
    for result, rise, size in zip(optimum.answer.constraints, rises, goal.side.unit, strict=True):
        if abs(rise) * typical_amount(optimum.scenario) <= _UNMOVED * size:
            continue
        if result.shadow_price is None or result.one_sided:
            raise SolverFailure(f"{result.name} moves with it, and has no single shadow price")
        slope -= result.shadow_price * float(rise)  # a row that rises is like a bound that falls
    return slope + 0.0


def _by_solving(baseline: Baseline, amount: Amount, direction: int, deadline: Deadline) -> float:
    """The slope on one side, from new solves. It counts only once half the step gives the same."""
    step, before = _step(baseline, amount, direction, 10 * _SHORT_STEP), math.nan
    while abs(step) >= NUDGE * typical_amount(baseline.scenario):
        moved = proven(baseline.variant(amount.moved(baseline.scenario, step)), deadline)
        slope = (moved.answer.objective - baseline.answer.objective) / step
        if math.isclose(slope, before, rel_tol=_SAME_SLOPE, abs_tol=_SAME_SLOPE):
            return slope + 0.0
        step, before = step / 2, slope
    raise SolverFailure("new solves did not settle on one slope")
