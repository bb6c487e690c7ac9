"""Ranging by solving again: how far one figure can move before a choice, or a shadow price, stops being right.

The textbook reads such ranges from a simplex basis. An MDP's basis is a whole policy, which changes as soon as any
unlikely state does. So these searches ask about the one thing that the user cares for, and need only optimal values.

Each looks in one direction. A *distance* is how far the figure has moved from today's value, so it is never negative.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

from dp.errors import SolverFailure

_MOST_STEPS = 100
_RETREATS = 3  # after a failed solve, so many nearer distances are tried
# An end is bracketed to within this share of its distance, or of the first step. A line then places it in the bracket.
_PRECISION = 1e-6
_SLOW_STEPS = 6  # if so many have not halved the bracket, the next one bisects
_CLEARLY = 10  # a loss of so many tolerances is no rounding error
_SHORTEST_SECANT = 1e-3  # as a share of the stretch that it is extended over, which multiplies its rounding errors


class End(NamedTuple):
    """Where a search stopped. If the end was not found, ``distance`` is as far as the search got."""

    distance: float
    is_found: bool


class Reading(NamedTuple):
    """At one distance: the optimum with our choice imposed, and with each of its rivals."""

    ours: float  # -inf if our choice is not feasible, or is known only to lose
    rivals: Mapping[int, float]
    tolerance: float

    @property
    def rival(self) -> float:
        """What the best of them earns; -inf if there is none."""
        return max(self.rivals.values(), default=-math.inf)

    def lead_over(self, rival: int) -> float:
        """NaN if that rival is not listed."""
        return self.ours - self.rivals.get(rival, math.nan)

    @property
    def lead(self) -> float:
        return self.ours - self.rival

    @property
    def is_optimal(self) -> bool:
        return self.lead >= -self.tolerance


class ChoiceRange:
    """Finds how far a coefficient of the objective can move, up to a ``limit``, while a choice stays optimal.

    ``find_end`` steps outwards until the choice loses, and then closes in on the point where its lead over the winner
    is 0. That lead is piecewise linear, so a line through two readings on the last piece gives the point exactly.

    The choice may lose and then win again, and a step may have crossed such a gap. ``close_gaps`` rules that out. Both
    optima are convex. So between two readings the rival lies below its chord, and our choice lies above the lines
    through the neighbouring readings. Where those bounds leave room for a gap, it takes another reading.

    ``read`` raises SolverFailure where it has no answer. The optima need be convex only between the ``bends``.
    """

    def __init__(self, read: Callable[[float], Reading], first_step: float, limit: float, bends: Sequence[float] = ()):
        self._read, self._first_step, self._limit = read, first_step, limit
        self._bends = [bend for bend in bends if 0 < bend < limit]
        self._readings: dict[float, Reading] = {}
        self.end = End(0.0, is_found=limit == 0)
        self.has_no_gap = limit == 0

    def find_end(self) -> None:
        """Sets ``end``. After a failure it can be called again, and goes on from the readings that it has."""
        if self._limit == 0:
            return
        try:
            if not self._take(0.0).is_optimal:
                raise SolverFailure("the choice is not optimal to begin with")
            self._step_outwards()
            self.end = End(self._close_in() if self._losing() else self._limit, is_found=True)
        except SolverFailure:
            self.end = End(max(self._winning(), default=0.0), is_found=False)

    def close_gaps(self, most_readings: int) -> None:
        """Sets ``has_no_gap`` if so many more readings can show that. A gap that it finds moves the end."""
        for taken in range(most_readings + 1):
            if not self.end.is_found or self.has_no_gap:
                return
            room, distance = max(map(self._room_for_a_gap, pairwise(self._winning())), default=(0.0, 0.0))
            self.has_no_gap = room <= 0
            if self.has_no_gap or taken == most_readings:
                return
            try:
                is_a_gap = not self._take(distance).is_optimal
            except SolverFailure:
                return
            if is_a_gap:
                self.find_end()

    def _take(self, distance: float) -> Reading:
        if distance not in self._readings:
            self._readings[distance] = self._read(distance)
        return self._readings[distance]

    def _losing(self) -> list[float]:
        """The distances at which the choice was seen to lose, the nearest first."""
        return sorted(distance for distance, reading in self._readings.items() if not reading.is_optimal)

    def _winning(self) -> list[float]:
        """The distances that were read before the first of those."""
        first_loss = min(self._losing(), default=math.inf)
        return sorted(distance for distance in self._readings if distance < first_loss)

    def _step_outwards(self) -> None:
        retreats, furthest = 0, self._limit
        while not self._losing() and (reached := self._winning()[-1]) < self._limit:
            bends_ahead = [bend for bend in self._bends if bend > reached]
            distance = min(self._next_step(), furthest, *bends_ahead)
            try:
                self._take(distance)
                furthest = self._limit
            except SolverFailure:  # an extreme figure may be too hard to solve for, and the end may lie well before it
                retreats += 1
                if retreats > _RETREATS:
                    raise
                furthest = (reached + distance) / 2

    def _next_step(self) -> float:
        """Steps grow ever faster, but go only a little past the point at which a falling lead would run out."""
        winning = self._winning()
        reached = winning[-1]
        if reached == 0:
            return self._first_step
        longest = reached * (4 if reached < 10 * self._first_step else 20)
        zeros = [self._zero_of_the_lead(rival, *winning[-2:]) for rival in self._readings[reached].rivals]
        runs_out = min((zero for zero in zeros if zero > reached), default=math.inf)
        return min(longest, max(1.1 * runs_out, 1.5 * reached))

    def _zero_of_the_lead(self, rival: int, first: float, second: float) -> float:
        """Where the line through the leads over a rival at two distances is 0. NaN if there is no such point."""
        at_first, at_second = (self._readings[distance].lead_over(rival) for distance in (first, second))
        if not math.isfinite(at_first - at_second) or at_first == at_second:
            return math.nan
        return first + (second - first) * at_first / (at_first - at_second)

    def _close_in(self) -> float:
        """The secant method between the last win and the first loss. It bisects where that is slow."""
        widths: list[float] = []
        for _ in range(_MOST_STEPS):
            win, loss = self._winning()[-1], self._losing()[0]
            width, guess = loss - win, self._guess_between(win, loss)
            fall = self._readings[win].lead - self._readings[loss].lead
            # Points that are nearer to each other than this cannot be told apart.
            by_rounding = _CLEARLY * self._readings[loss].tolerance * width / fall
            resolution = max(by_rounding, _PRECISION * max(loss, self._first_step))
            if width <= 2 * resolution:
                return win if math.isnan(guess) else guess
            is_slow = len(widths) >= _SLOW_STEPS and width > widths[-_SLOW_STEPS] / 2
            widths.append(width)
            if math.isnan(guess) or is_slow:
                guess = (win + loss) / 2
            self._take(min(max(guess, win + resolution), loss - resolution))
        raise SolverFailure("the search for the end of a range did not settle")

    def _guess_between(self, win: float, loss: float) -> float:
        """Where the first rival takes over, going by the nearest readings. NaN if they do not tell."""
        lost = self._readings[loss]
        winners = [rival for rival in lost.rivals if lost.lead_over(rival) < -lost.tolerance]
        guesses = [self._overtaken_by(rival, win, loss) for rival in winners]
        return min((guess for guess in guesses if not math.isnan(guess)), default=math.nan)

    def _overtaken_by(self, rival: int, win: float, loss: float) -> float:
        """By the line through the two smallest leads nearby. A tie may last for long, so ties are left out."""
        nearby = [*self._winning()[-2:], *self._losing()[:2]]
        sizes = {distance: abs(self._readings[distance].lead_over(rival)) for distance in nearby}
        telling = [distance for distance in nearby if self._readings[distance].tolerance < sizes[distance] < math.inf]
        telling.sort(key=sizes.__getitem__)
        width = loss - win
        if len(telling) > 1:
            guess = self._zero_of_the_lead(rival, *telling[:2])
            # A line through two wins that points at the loss has been tried already.
            furthest = loss if loss in telling[:2] else loss - width / 100
            if win - width <= guess <= furthest:
                return max(guess, win)
        return self._zero_of_the_lead(rival, win, loss) if win in telling else math.nan

    def _room_for_a_gap(self, stretch: tuple[float, float]) -> tuple[float, float]:
        """The most that our choice could lose by between two readings, beyond rounding; and where to look next."""
        start, stop = stretch
        first, last, length = self._readings[start], self._readings[stop], stop - start
        if first.rival == last.rival == -math.inf or length <= _PRECISION * max(stop, self._first_step):
            return 0.0, start
        middle = math.sqrt(start * stop) if stop > 2 * start > 0 else (start + stop) / 2
        # Each lower bound on our lead is a line. It is exact at its own end, and is extended to the other.
        from_start = self._extended(start, stop) - last.rival
        from_stop = self._extended(stop, start) - first.rival
        if not math.isfinite(first.rival + last.rival):
            return math.inf, middle
        least_lead = max(from_start, from_stop)
        short_at_stop, short_at_start = last.lead - from_start, first.lead - from_stop
        if math.isfinite(short_at_start + short_at_stop) and min(short_at_start, short_at_stop) > 0:
            share = short_at_start / (short_at_start + short_at_stop)  # where the two lines cross
            least_lead = first.lead + share * (from_start - first.lead)
        return -least_lead - max(first.tolerance, last.tolerance), middle

    def _extended(self, end: float, to: float) -> float:
        """A lower bound on our optimum at ``to``: the line through ``end`` and the nearest reading on its far side."""
        behind = [
            distance
            for distance, reading in self._readings.items()
            if (end - distance) / (to - end) >= _SHORTEST_SECANT and math.isfinite(reading.ours)
        ]
        if not behind:
            return -math.inf
        neighbour = min(behind, key=lambda distance: abs(distance - end))
        if any(min(neighbour, to) < bend < max(neighbour, to) for bend in self._bends):
            return -math.inf
        slope = (self._readings[end].ours - self._readings[neighbour].ours) / (end - neighbour)
        return self._readings[end].ours + slope * (to - end)


class Shortfall(NamedTuple):
    """With a bound moved by some distance: how far the optimum is below what today's shadow price predicts."""

    amount: float  # inf if no policy is feasible
    growth: float  # per further unit of distance, by the shadow price there; NaN if there is none
    tolerance: float


def end_of_a_price(read: Callable[[float], Shortfall], first_step: float, limit: float) -> End:
    """How far a constraint's bound can move, up to a ``limit``, while its shadow price holds.

    The optimum is concave and piecewise linear in the bound. So the shortfall is 0 up to the end, and convex after it.
    From any point past the end, its tangent leads back to a point that is not before the end, and from the next piece
    to the end itself (Newton's method). Where no policy is feasible there is no tangent, and the search bisects.
    """
    holds, fails = 0.0, math.inf
    distance, is_by_a_tangent = min(first_step, limit), False
    for _ in range(_MOST_STEPS):
        if holds == limit or fails - holds <= _PRECISION * max(holds, first_step):
            return End(holds, is_found=True)
        try:
            shortfall = read(distance)
        except SolverFailure:
            break
        if shortfall.amount <= shortfall.tolerance:
            if is_by_a_tangent:
                return End(distance, is_found=True)
            holds = distance
            distance = min(8 * distance, limit) if fails == math.inf else (holds + fails) / 2
            continue
        fails, is_by_a_tangent = distance, shortfall.growth > 0 and math.isfinite(shortfall.amount)
        distance = fails - shortfall.amount / shortfall.growth if is_by_a_tangent else (holds + fails) / 2
        if distance <= holds:
            return End(holds, is_found=True)
    return End(holds, is_found=False)
