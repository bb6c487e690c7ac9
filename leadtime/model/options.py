"""How a problem is to be solved."""

from dataclasses import dataclass
from typing import Literal, get_args

from dp.deadline import Deadline
from dp.errors import require_choice
from leadtime.model.levels import Levels

Method = Literal["both", "dp", "lp", "bounds"]
ModelKind = Literal["auto", "full", "reduced"]
Start = Literal["auto", "cold", "warm"]
TimeLimit = float | Deadline | None

DEFAULT_SECONDS = 300.0
DEFAULT_GAP = 0.01  # how near to the best a bounded answer must be to count as done


def deadline_of(time_limit: TimeLimit) -> Deadline:
    if isinstance(time_limit, Deadline):
        return time_limit
    return Deadline(DEFAULT_SECONDS if time_limit is None else time_limit)


@dataclass(frozen=True)
class Options:
    """The first six are the arguments of ``solve``."""

    method: Method = "both"
    model: ModelKind = "auto"
    start: Start = "auto"
    levels: Levels | None = None
    order_up_to: int | None = None
    deterministic: bool = False
    max_pairs: int | None = None  # the builder stops there
    usable_pairs: int | None = None  # the most that the caller's next step takes, which a refusal's advice must heed
    stored: bool = False  # the caller needs the MDP itself
    every_order: bool = False  # with a decision node also for orders that have one answer
    reachable_only: bool = False  # without the opening stocks that only serve to read levels
    find_kinks: bool = True  # False where nobody will read the shadow prices
    may_reduce: bool = True  # False: the policy is for use on another problem, which has no reduction
    keeps_periods: bool = False  # rates get a grid in any case, since what follows may depend on the time in a cycle
    bounds_if_late: bool = False  # a bounded answer will do where the time is too short for an exact one

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            require_choice(name, getattr(self, name), choices)

    @property
    def of_the_model(self) -> tuple[object, ...]:
        """The options that an engine builds into its model."""
        return self.order_up_to, self.max_pairs, self.every_order, self.reachable_only

    @property
    def imposes_decisions(self) -> bool:
        """Whether the user has fixed the levels or the first order."""
        return self.levels is not None or self.order_up_to is not None

    @property
    def is_plain(self) -> bool:
        """Whether every decision is left to the optimisation."""
        return not (self.imposes_decisions or self.deterministic)


_CHOICES = {"method": get_args(Method), "model": get_args(ModelKind), "start": get_args(Start)}
# For studies that solve many times.
QUICK = Options("dp", find_kinks=False)
