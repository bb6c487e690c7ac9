"""What every solved policy can answer, however it is stored."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Protocol

from dp.arrays import Floats, Ints
from leadtime.model.answers import Order
from leadtime.model.levels import LevelReading
from leadtime.model.measures import Totals


@dataclass(frozen=True)
class RandomChoice:
    """A state in which a randomised policy draws lots."""

    cycle: int
    period: int  # 0 is the replenishment
    state: str
    probability: float  # of reaching the state
    actions: dict[str, float]


class Runs(NamedTuple):
    """What each of some simulated runs came to. The last axis is the run."""

    profit: Floats
    leftover: Floats
    asked: Floats  # units, by class
    accepted: Floats
    served_cycles: Floats  # by class: those in which it missed no unit
    cycles: float  # out of so many


class Deliveries(NamedTuple):
    """By (class that can wait, period, stock): how often an order comes that could be delivered now, and is."""

    possible: Floats
    made: Floats


class Decider(Protocol):
    """Anything that can decide in a state. States are rows as in Dynamics, and cycles count from 0.

    A state that it does not know gets a row of zero probabilities.
    """

    @property
    def ignores_promises(self) -> bool:
        """Whether it is a policy of the reduction."""
        return False

    @property
    def follows_profit(self) -> bool:
        """Whether it also reads the profit so far, as one that limits risk does."""
        return False

    def given(self, profit: Floats) -> "Decider":
        """The policy for the next question, whose states have made these profits so far, as present values."""
        return self

    def order_chances(self, cycle: int, states: Ints) -> tuple[Ints, Floats]:
        """Quantities to order and their probabilities, both (states, alternatives)."""

    def answer_chances(self, cycle: int, period: int, states: Ints, order: Order) -> Floats:
        """(states, answers): the probability of each answer to an order."""


class Adviser(Decider, Protocol):
    """A Decider that also knows where its certificate ends. A saved policy is one."""

    def doubt(self, cycle: int, period: int, state: Ints) -> str:
        """Why its answer in this state is not covered by its certificate, if so."""
        return ""


class SolvedPolicy(Adviser, Protocol):
    """An Adviser as an engine returns it, which also knows what it comes to."""

    form: ClassVar[str]  # the word by which a policy file names its arrays; see files/policy_file.py

    @property
    def is_small(self) -> bool:
        """Whether it can be listed state by state."""
        return True

    @property
    def is_all_levels(self) -> bool:
        """Whether every unit of any order is answered by a level."""
        return False

    def entering(self, cycle: int) -> tuple[Ints, Floats] | None:
        """States in which a cycle may start, with their probabilities, if it has them at hand."""
        return None

    def levels(self, cycle: int) -> LevelReading: ...

    def random_choices(self) -> list[RandomChoice]: ...

    @property
    def lists_lots_of_one_cycle(self) -> bool:
        """Whether ``random_choices`` stops after the first cycle that has any, since all cycles would take long."""
        return False

    def totals(self) -> Totals: ...

    def cycle_totals(self) -> list[Totals] | None:
        """The same per cycle, if it has them at hand."""
        return None

    def first_deliveries(self) -> Deliveries | None:
        """The exact probabilities in the first cycle, or in a typical one of infinitely many, if it has them."""
        return None

    def value(self, cycle: int, period: int, state: Ints) -> float | None:
        """The expected profit from the start of a period on, if it has that at hand."""
        return None

    def own_runs(self, most: int, seed: int, is_poisson: bool) -> Runs | None:
        """Runs from its own quick simulator, if it has one: as many as that can afford. A seed fixes their orders."""
        return None
