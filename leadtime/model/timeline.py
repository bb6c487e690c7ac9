"""The moments of a cycle for which levels are shown: its periods, its weekdays, or its tenths."""

import math
from dataclasses import dataclass

from leadtime.model.problem import Problem
from leadtime.scenario.fields import WEEKDAYS
from leadtime.scenario.schema import Scenario

_MOST_PERIODS_IN_FULL = 16  # so many columns fit on a line
_MARKS = 11  # the start, and each tenth


@dataclass(frozen=True)
class Timeline:
    """Labels for moments of a cycle. Unless it goes ``by_period``, they are evenly spaced from its start to its end."""

    title: str
    labels: list[str]
    by_period: bool
    n_periods: int

    @staticmethod
    def of(problem: Problem) -> "Timeline":
        """The periods of a grid mean nothing to a planner, so those are never shown."""
        scenario, periods = problem.scenario, problem.scenario.n_periods
        if problem.grid is None and periods <= _MOST_PERIODS_IN_FULL:
            if scenario.week_starts is not None and periods == len(WEEKDAYS):
                return Timeline("day", [day[:3] for day in days_of(scenario)], True, periods)
            return Timeline("period", [str(period) for period in range(1, periods + 1)], True, periods)
        if scenario.week_starts is not None:
            return Timeline("start of", [*(day[:3] for day in days_of(scenario)), "end"], False, periods)
        return Timeline.in_shares(_MARKS, periods)

    @staticmethod
    def in_shares(marks: int, periods: int) -> "Timeline":
        return Timeline("cycle gone", [f"{mark / max(1, marks - 1):.0%}" for mark in range(marks)], False, periods)

    @property
    def periods(self) -> list[int]:
        """The period of each label, from 1."""
        if self.by_period:
            return list(range(1, self.n_periods + 1))
        return [period_at(mark / (len(self.labels) - 1), self.n_periods) for mark in range(len(self.labels))]


def days_of(scenario: Scenario) -> list[str]:
    """The weekdays of a cycle that is a week, in their order."""
    assert scenario.week_starts is not None
    first = WEEKDAYS.index(scenario.week_starts)
    return [*WEEKDAYS[first:], *WEEKDAYS[:first]]


def period_at(time: float, n_periods: int) -> int:
    """The period, from 1, in which a share of the cycle has passed. A moment on an edge starts the later period."""
    return min(n_periods, math.floor(time * n_periods + 1e-9) + 1)  # 0.29 * 100 is just below 29


def moment_in_words(scenario: Scenario, period: int) -> str:
    """A period as "in period 3"; or where demand comes as rates, as "on Tuesday" or "40% into the cycle"."""
    share = (period - 1) / scenario.n_periods
    if scenario.is_pooled or any(customer.rate is None for customer in scenario.classes):
        return f"in period {period}"
    if scenario.week_starts is not None:
        return f"on {days_of(scenario)[period_at(share, len(WEEKDAYS)) - 1]}"
    return f"{share:.0%} into the cycle"
