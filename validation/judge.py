"""The one rule by which every answer is judged, whichever method found it.

A method hands in *evidence*: what its policy earns, and a bound on all policies. It also hands in the checks
that those two figures rest on. The answer is proven if all checks pass, and the bound exceeds the earnings by at
most 1e-7 of the money that the policy moves. A cost that the policy never pays has no say in that.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum

TOLERANCE = 1e-7
GAP_CHECK = "duality_gap"
# A policy may move no money at all. Its gap must then be lost in the rounding of the model's smallest amount.
_ROUNDING = 1e-12

# What a failed check casts doubt on. One that is not listed casts doubt on both the earnings and the bound.
_ABOUT_THE_GAP = {
    GAP_CHECK,
    "complementary_slackness",
    "cut_states",
    "level_search_gap",
    "level_search_stock_limit",
    "stock_limit_reached",
    "value_error",
}
_ABOUT_THE_BOUND = {"bellman_residual", "demand_past_stock_limit", "gain_residual", "order_limits", "search_coverage"}


class Status(Enum):
    """What is known of an answer. ``BOUNDED`` is a simulated policy with a limit on all policies."""

    PROVEN = "proven"
    PROVEN_IN_RANGE = "proven within a stock range"
    BOUNDED = "bounded"
    UNPROVEN = "unproven"


@dataclass(frozen=True)
class Check:
    """One measured error. It is relative to the size of the terms involved, unless its name says otherwise.

    Attributes:
        name: What was measured.
        error: The largest error found.
        tolerance: The largest that passes.
        where: Where it was found.
    """

    name: str
    error: float
    tolerance: float
    where: str = ""

    @property
    def ok(self) -> bool:
        """Whether the error is within the tolerance."""
        return bool(self.error <= self.tolerance)  # False for NaN

    @property
    def title(self) -> str:
        """Its name in words."""
        return self.name.replace("_", " ")


def scale_of(money_moved: float, smallest_amount: float) -> float:
    """The amount that errors in an objective are measured against."""
    return max(money_moved, smallest_amount * _ROUNDING / TOLERANCE)


@dataclass(frozen=True)
class Evidence:
    """What a method found, in the maximising sense.

    Attributes:
        earned: What the policy earns at least, by an evaluation of the policy itself.
        bound: What no policy exceeds.
        money_moved: The expected total of all that the policy receives and pays, without signs; or less.
        smallest_amount: The model's smallest amount of money, other than 0.
    """

    earned: float
    bound: float
    money_moved: float
    smallest_amount: float

    @property
    def scale(self) -> float:
        return scale_of(self.money_moved, self.smallest_amount)

    def compared(self, name: str, difference: float, tolerance: float = TOLERANCE) -> Check:
        """A check that two figures for the objective agree."""
        return Check(name, abs(difference) / self.scale, tolerance)

    @property
    def gap_check(self) -> Check:
        return self.compared(GAP_CHECK, self.bound - self.earned)

    @property
    def contradicts_itself(self) -> bool:
        """Whether the policy beats the bound, so that one of the two is wrong."""
        return not self.earned - self.bound <= TOLERANCE * self.scale


def status_of(checks: Sequence[Check], is_simulated: bool, has_scope: bool) -> Status:
    if not checks or not all(check.ok for check in checks):
        return Status.UNPROVEN
    if is_simulated:
        return Status.BOUNDED
    return Status.PROVEN_IN_RANGE if has_scope else Status.PROVEN


def bracket_of(evidence: Evidence, checks: Sequence[Check]) -> tuple[float, float]:
    """The least and the most that the optimum can be. An end that rests on a failed check is infinite."""
    failed = {check.name for check in checks if not check.ok} - _ABOUT_THE_GAP
    if evidence.contradicts_itself or failed - _ABOUT_THE_BOUND:
        return -math.inf, math.inf
    if failed:
        return evidence.earned, math.inf
    return min(evidence.earned, evidence.bound), max(evidence.earned, evidence.bound)
