"""Building an MDP from a user's functions: one server for two queues, in continuous time."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import dp
from benchmarks.cases import Row, agree, proven
from benchmarks.measure import timed

_SECONDS = 10


class Queues(NamedTuple):
    first: Any
    second: Any


def two_queues(side: int, vectorised: bool) -> dp.MDP:
    def events(state: Queues, action: str) -> list[tuple[Any, Queues, int]]:
        first, second = state
        if action == "first":
            service = 1.0 * (first > 0), Queues(first - 1, second), 0
        else:
            service = 0.8 * (second > 0), Queues(first, second - 1), 0
        return [
            (0.3 * (first < side - 1), Queues(first + 1, second), 0),
            (0.35 * (second < side - 1), Queues(first, second + 1), 0),
            service,
        ]

    return dp.from_rates(
        start=Queues(0, 0),
        actions=lambda state: ["first", "second"],
        events=events,
        reward_rate=lambda state, action: state.first + 1.5 * state.second,
        sense="min",
        vectorised=vectorised,
    )


def rows() -> Iterator[Row]:
    plain, mdp = timed(partial(two_queues, 316, False), repeats=3, warm_up=False)
    by_arrays, same = timed(partial(two_queues, 316, True), repeats=3, warm_up=False)
    agree("the two forms", proven(mdp).objective, proven(same).objective)
    yield f"{mdp.n_states:,} states, one at a time", f"{plain:.1f} s", "", True
    yield f"{mdp.n_states:,} states, vectorised", f"{by_arrays:.1f} s, {plain / by_arrays:.1f} times as fast", "", True
    seconds, mdp = timed(partial(two_queues, 1000, True), repeats=3, warm_up=False)
    yield f"{mdp.n_states:,} states, vectorised", f"{seconds:.1f} s", f"{_SECONDS} s", seconds <= _SECONDS
