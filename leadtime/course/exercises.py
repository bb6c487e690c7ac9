"""Checks a student's answers. Each check verifies the answer or solves the exercise afresh, and never shows the result.

The checks state their own models, so nothing that a student changes in a notebook or its files can move them.
Like the notebooks, they use the package through its public names.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

import dp
import leadtime
from dp.errors import InputError
from leadtime.course.handout import LESSONS

_SLACK = 1e-5  # by which a solver's answer may miss an inequality


@dataclass(frozen=True)
class Mark:
    """What a check says. It is true only for a right answer."""

    exercise: str
    status: Literal["right", "wrong", "unanswered"]
    hint: str = ""

    def __bool__(self) -> bool:
        return self.status == "right"

    def __repr__(self) -> str:
        words = {"right": "right.", "wrong": f"not right. Hint: {self.hint}", "unanswered": "not answered yet."}
        return f"Exercise {self.exercise}: {words[self.status]}"


class _Wrong(Exception):
    """The answer is wrong. The message is the hint."""


def check_answer(exercise: str, answer: Any) -> Mark:
    """Says whether an answer is right, and gives a hint if it is not.

    Args:
        exercise: The lesson and the exercise, such as "1.4".
        answer: The student's answer, or None if there is none yet.

    Returns:
        The mark, which a notebook shows as one sentence.

    Raises:
        InputError: That exercise has no check.
    """
    if not isinstance(exercise, str) or exercise not in CHECKS:
        raise InputError(f"exercise {exercise!r} has no check; these have one: {', '.join(map(repr, CHECKS))}")
    if answer is None:
        return Mark(exercise, "unanswered")
    try:
        CHECKS[exercise](answer)
    except _Wrong as wrong:
        return Mark(exercise, "wrong", str(wrong))
    return Mark(exercise, "right")


def _numbers(answer: Any, shape: tuple[int, ...], wanted: str) -> Any:
    try:
        found = np.asarray(answer)
        if found.dtype.kind in "iufO" and found.shape == shape and np.isfinite(found.astype(float)).all():
            return found.astype(float)
    except (TypeError, ValueError, OverflowError):
        pass
    raise _Wrong(f"Give {wanted}.")


def _number(answer: Any) -> float:
    return float(_numbers(answer, (), "one number"))


def _compare(answer: Any, right: float, hint: str) -> None:
    """Two decimals are enough."""
    if abs(_number(answer) - right) > 0.006:
        raise _Wrong(hint)


def _shop(**changes: float) -> "leadtime.Scenario":
    return leadtime.with_parameters(leadtime.load(LESSONS / "two-periods.toml"), changes)


def _machine() -> tuple[Any, Any]:
    """The transitions by action and condition, and the rewards by condition and action. Action 0 runs, 1 repairs."""
    running, repairing = np.zeros((2, 6, 6))
    for condition in range(6):
        running[condition, condition] += 0.5
        running[condition, min(condition + 1, 5)] += 0.5
    repairing[:, 0] = 1
    return np.array([running, repairing]), np.array([[10.0 - 2 * condition, -5.0] for condition in range(6)])


def _three_periods(answer: Any) -> None:
    hint = "The close is now period 4. Try every first order, and subtract what it costs."
    _compare(answer, leadtime.solve(_shop(periods=3)).profit, hint)


def _feasible_values(answer: Any) -> None:
    busy, quiet = _numbers(answer, (2,), "two numbers, as (busy, quiet)")
    rows = [("busy", "advertise", 5, 0.5), ("busy", "coast", 10, 0.0)]
    rows += [("quiet", "advertise", -1, 0.8), ("quiet", "coast", 2, 0.1)]
    for state, action, reward, to_busy in rows:
        value = busy if state == "busy" else quiet
        if value < reward + 0.9 * (to_busy * busy + (1 - to_busy) * quiet) - _SLACK:
            raise _Wrong(f"The inequality for ({state}, {action}) fails at a discount of 0.9, so this proves nothing.")
    if busy + quiet > 80:
        raise _Wrong("These values are feasible, but add up to more than 80. A sweep lowers feasible values.")


def _lost_sales(answer: Any) -> None:
    expected_urgent = 2 * 0.5
    fill_rate = leadtime.solve(_shop().replace(max_stock=1)).fill_rates["short"]
    hint = "A sale is lost when the stock is 0 and an urgent customer comes. Weight each such flow by that chance."
    _compare(answer, expected_urgent * (1 - fill_rate), hint)


def _bid_price(answer: Any) -> None:
    solution = leadtime.solve(leadtime.load(LESSONS / "paper.toml").replace(max_stock=12))
    kept, sold = (solution.value(period=13, stock=stock, promised=2) for stock in (2, 1))
    hint = "An answer in period 12 leads to a state of period 13. Compare its duals with and without the unit."
    _compare(answer, kept - sold, hint)


def _impatient_policy(answer: Any) -> None:
    actions = ("run", "repair")
    is_listed = isinstance(answer, list | tuple | np.ndarray) and np.iterable(answer) and len(answer) == 6
    if not is_listed or not all(isinstance(action, str) and action in actions for action in answer):
        raise _Wrong('Give a list of six actions, each "run" or "repair".')
    moves, rewards = _machine()
    conditions, chosen = np.arange(6), [actions.index(action) for action in answer]
    values = np.linalg.solve(np.eye(6) - 0.6 * moves[chosen, conditions], rewards[conditions, chosen])
    reduced_costs = rewards.T + 0.6 * moves @ values - values
    if reduced_costs.max() > _SLACK:
        raise _Wrong("At a discount of 0.6, a column still has a positive reduced cost. Bring it in, and price again.")


def _shadow_price(answer: Any) -> None:
    target = {"measure": "fill_rate", "class": "short", "min": 0.98}
    solution = leadtime.solve(_shop(periods=4, purchase=70, holding=20).replace(constraints=[target]))
    hint = "Solve again with the new minimum, and read the dual of its row. Keep its sign, and do not divide by 100."
    price = solution.constraints[0].shadow_price
    assert price is not None
    _compare(answer, price, hint)


def _level_two(answer: Any) -> None:
    profits = leadtime.ration(_shop(periods=6, purchase=70, holding=30)).by_level
    hint = "The level is the number of zeros among the z. Fix the last zero and the first one, in a fresh model."
    _compare(answer, profits[(2,)], hint)


def _enough_capacity(answer: Any) -> None:
    capacity = _number(answer)
    if capacity != round(capacity) or not 1 <= capacity <= 20:
        raise _Wrong("Give a whole number of units, from 1 to 20.")
    small = leadtime.load(LESSONS / "three-lead-times.toml").replace(cycles=2, periods=4, discount=1)
    wanted = 0.99 * leadtime.solve(small.replace(capacity=None)).profit

    def is_enough(units: int) -> bool:
        return units > 0 and bool(leadtime.solve(small.replace(capacity=units)).profit >= wanted)

    if not is_enough(round(capacity)):
        raise _Wrong("That capacity loses more than 1%. Compare with the small case at capacity=None.")
    if is_enough(round(capacity) - 1):
        raise _Wrong("That capacity is enough, but so is a smaller one.")


def _busy_crew(answer: Any) -> None:
    mdp = dp.from_arrays(*_machine(), criterion="average")
    crew = leadtime.mdp_constraint(mdp, [[0, 1]] * 6, "<=", 0.16)
    hint = "Limit the sum of the repair flows over all conditions. The best policy may draw lots."
    _compare(answer, leadtime.solve_mdp(mdp, [crew]).objective, hint)


def _fluid_bound(answer: Any) -> None:
    room, profit = 4.5, 0.0
    for price in (100, 95, 90):
        sold = min(2.0, room)
        room, profit = room - sold, profit + sold * (price - 70)
    hint = "Nobody waits, so each of the four cycles stands alone. Give its capacity to the best prices first."
    _compare(answer, 4 * profit, hint)


def _good_rent(answer: Any) -> None:
    rent, shelf = _number(answer), 1.2
    if not 0 <= rent <= 1000:
        raise _Wrong("Give a rent from 0 to 1,000. A negative one gives no bound.")
    shop, table = leadtime.load(LESSONS / "shop.toml"), LESSONS / "catalogue.csv"
    bound, leftover = rent * shelf, 0.0
    for product in leadtime.read_catalogue(shop, table).products:
        dearer = {"holding": product.scenario.costs.holding + rent}
        best = leadtime.solve(leadtime.with_parameters(product.scenario, dearer))
        bound, leftover = bound + best.profit, leftover + best.leftover
    if bound > leadtime.plan(shop.replace(shared=[{"measure": "leftover", "max": shelf}]), table).profit + 0.01:
        outcome = "overflow the shelf, so raise it" if leftover > shelf else "leave room on the shelf, so lower it"
        raise _Wrong(f"At that rent the products {outcome}.")


def _limited_risk(answer: Any) -> None:
    limit = {"measure": "profit_below", "level": 20, "max": 0.04}
    solution = leadtime.solve(_shop(periods=4, purchase=70, holding=20).replace(constraints=[limit]))
    hint = "Add up the chances of the profits strictly below 20, limit that sum, and still maximise the mean."
    _compare(answer, solution.profit, hint)


def _feasible_polynomial(answer: Any) -> None:
    coefficients = _numbers(answer, (6,), "six numbers: the coefficients of the powers 0 to 5 of n/30")
    values = np.polynomial.polynomial.polyval(np.arange(31) / 30, coefficients)
    demands = np.arange(9)
    chances = np.array([math.comb(8, demand) / 2**8 for demand in range(9)])
    for stock in range(31):
        for order in range(31 - stock):
            sold = np.minimum(demands, stock + order)
            left = stock + order - sold
            paid = 20 + 4 * order if order else 0
            if values[stock] < chances @ (10 * sold - 0.5 * left + 0.95 * values[left]) - paid - _SLACK:
                raise _Wrong(
                    f"The inequality for stock {stock} and order {order} fails. Is it rounded, or not for n/30?"
                )
    if values[0] > 276.5:
        raise _Wrong("These values are feasible, but too high at a stock of 0. Which states have the weight?")


def _true_profit(answer: Any) -> None:
    def always_promise(period: int, _: Any, allowed: list[Any]) -> Any:
        if period == 0:
            return 3
        return "promise" if "promise" in allowed else "deliver"

    hint = "Evaluate this policy, not the best one. It still delivers to urgent customers, and pays for its order."
    _compare(answer, leadtime.check(_shop(periods=6, purchase=70, holding=30), always_promise).profit, hint)


CHECKS: dict[str, Callable[[Any], None]] = {
    "1.4": _three_periods,
    "2.5": _feasible_values,
    "3.5": _lost_sales,
    "3.6": _bid_price,
    "4.4": _impatient_policy,
    "5.4": _shadow_price,
    "6.4": _level_two,
    "7.5": _enough_capacity,
    "8.4": _busy_crew,
    "9.5": _fluid_bound,
    "10.4": _good_rent,
    "11.4": _limited_risk,
    "12.4": _feasible_polynomial,
    "13.4": _true_profit,
}
