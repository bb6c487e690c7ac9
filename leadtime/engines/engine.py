"""What every engine offers, and the protocols that only some do.

An engine works on one stock range; solving/ranging.py judges the range.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

from dp.arrays import Floats, Ints
from dp.deadline import Deadline
from leadtime.engines.policy import Decider, SolvedPolicy
from leadtime.engines.shadow_prices import ConstraintResult
from leadtime.engines.values import StateValues
from leadtime.model.features import Features, option_features
from leadtime.model.goal import Goal
from leadtime.model.measures import Totals
from leadtime.model.options import Options
from leadtime.model.problem import Problem
from leadtime.model.stock_range import StockRange
from lpmodels.conflicts import ConstraintsConflict
from lpmodels.thresholds import LevelBound
from validation.certificate import Certificate
from validation.proof import Proof

# No engine is given a problem past these estimates.
MOST_SECONDS, MOST_MEGABYTES = 150.0, 6_000.0
PAIRS_PER_SECOND = 2e7  # of a stored model, which is the unit in which searches weigh their effort


@dataclass(frozen=True)
class Cost:
    """A rough estimate for one solve on two cores, made without building anything."""

    seconds: float
    megabytes: float

    def is_within(self, seconds: float = MOST_SECONDS, megabytes: float = MOST_MEGABYTES) -> bool:
        return self.seconds <= seconds and self.megabytes <= megabytes


PAST_A_LIMIT = Cost(math.inf, math.inf)


class Unsuited(Exception):
    """The engine has found that it cannot answer this after all, so the next one should.

    Any message is for the user, should no other engine answer.
    """


@dataclass(frozen=True, eq=False)
class Task:
    """One solve of an engine's problem. ``goal`` replaces the problem's, and differs only in its objective."""

    options: Options
    deadline: Deadline
    goal: Goal | None = None


@dataclass(frozen=True, eq=False)
class Answer:
    """What an engine found: a policy, its objective and the evidence. Figures are in the maximising sense."""

    policy: SolvedPolicy
    objective: float
    method: str
    evidence: Certificate | Callable[[], Certificate]  # or how to get it, where that is the larger job
    constraints: tuple[ConstraintResult, ...] = ()
    # With a goal: what its columns and variables come to.
    columns: Floats | None = None
    point: Floats | None = None
    # No policy earns more, whatever its stock. None where the engine has no argument for that.
    bound_for_any_stock: float | None = None
    proof: Proof | None = None  # where the MDP is stored
    chance_at_limit: float = 0.0  # with rows on flows: of ordering all that the range allows
    values: Callable[[], StateValues] | None = None  # where it can give them in states of the full model

    @property
    def certificate(self) -> Certificate:
        return self.evidence if isinstance(self.evidence, Certificate) else self.evidence()


@dataclass(frozen=True, eq=False)
class Evaluation:
    """What a given policy comes to in an engine's problem."""

    columns: Floats  # those of the problem's goal
    totals: Callable[[], Totals]
    # Where it was simulated: how far the objective, and then each row, may be off.
    margins: Floats | None = None
    # Where the engine can tell: the profit with the same answers to customers, but the best order quantities.
    with_best_orders: Callable[[], float] | None = None


# An evaluation counts as exact if the paths that leave an engine's states have at most this probability.
NEGLIGIBLE_ESCAPE = 1e-7


class Engine(ABC):
    """One way to solve a problem, on one range of stock."""

    title: ClassVar[str]  # what refusals and the manual call it
    # A problem with any other feature is never given to it. model/features.py has the names.
    supports: ClassVar[Features]
    is_exact: ClassVar[bool] = True
    sums_demand: ClassVar[bool] = False  # it works on the distribution of a whole cycle's demand
    is_for_large_models: ClassVar[bool] = False  # then no solve is made unasked, as an aside

    def __init__(self, problem: Problem, options: Options, stock: StockRange):
        self.problem, self.options, self.stock = problem, options, stock

    @classmethod
    def unsupported(cls, problem: Problem, options: Options) -> Features:
        return (problem.features | option_features(options, problem.goal if problem.has_goal else None)) - cls.supports

    @classmethod
    def accepts(cls, problem: Problem, options: Options) -> bool:
        return cls.is_made_for(problem) and not cls.unsupported(problem, options)

    @classmethod
    def first_range(cls, problem: Problem, stock: StockRange, at_least: int) -> StockRange:
        """The range to start a user's rules on. It is narrower than ``stock`` where a wide one would cost much."""
        return stock

    @classmethod
    def is_made_for(cls, problem: Problem) -> bool:
        """False where a special engine has nothing to do with the problem. No refusal names it then."""
        return True

    @classmethod
    @abstractmethod
    def cost(cls, problem: Problem, options: Options, stock: StockRange) -> Cost: ...

    @property
    def pairs(self) -> int:
        """The work of one backward pass, in state-action pairs."""
        return int(self.cost(self.problem, self.options, self.stock).seconds * PAIRS_PER_SECOND)

    @property
    @abstractmethod
    def covers_all_stock(self) -> bool:
        """Whether a wider range would give the same model, as under ``max_stock`` or a tight capacity."""

    @abstractmethod
    def solve(self, task: Task) -> Answer:
        """Finds the best policy. Raises plain Infeasible if none in the range meets the constraints."""

    @abstractmethod
    def evaluate(self, policy: Decider, deadline: Deadline) -> Evaluation:
        """Evaluates a card, or a policy that was solved for other costs or another demand.

        Raises Unsuited if the engine cannot read the policy's form, or does not hold the states that it leads to.
        """


def for_stock_up_to(most: int, certificate: Certificate) -> Certificate:
    """The same proof, claimed only among the policies that hold no more."""
    return replace(certificate, scope=f"for stock up to {most:,}", details=certificate.details | {"stock_range": most})


class ExplainsConflicts(Engine):
    """An engine that can say why constraints cannot be met. Every engine that supports a goal is one."""

    @abstractmethod
    def conflict(self, task: Task, for_any_stock: bool) -> ConstraintsConflict | None:
        """Why ``solve`` found nothing feasible. None if that cannot be shown ``for_any_stock``."""

    @property
    def infeasible_up_to(self) -> int | None:
        """The most stock that a conflict was shown for, if that is less than the engine's range."""
        return None


class SearchesLevels(Engine):
    """An engine that can bound whole ranges of rationing levels, as the search for the best ones needs."""

    @property
    @abstractmethod
    def highest_level(self) -> int:
        """The highest worth trying: at this level nothing is delivered early."""

    @property
    def levels_bounded_up_to(self) -> int | None:
        """The stock up to which all its bounds so far hold, if that is less than the range that it covers."""
        return None

    @property
    def stock_for_levels(self) -> StockRange:
        """The range to search on. It may be wider than the engine's own, where more stock costs it no work."""
        return self.stock

    def promising_levels(self, deadline: Deadline) -> Iterator[Ints]:
        """Static levels to try first. Each may draw on what ``within_levels`` has found of those before it."""
        return iter(())

    def prepare_levels(self, ranges: Sequence[tuple[Ints, Ints]]) -> None:
        """Hears which lowest and highest levels ``within_levels`` will be given next, so that it may work ahead."""

    @abstractmethod
    def within_levels(self, lowest: Ints, highest: Ints, deadline: Deadline, to_beat: float) -> LevelBound:
        """The optimum when the decisions between two tables of levels are free.

        It is -inf if no such policy meets the constraints. A rough upper bound may stand in for it where that
        settles whether the figure ``to_beat`` can be beaten.
        """


class RanksFirstOrders(Engine):
    """An engine that is exact enough to tell neighbouring first orders apart."""

    @abstractmethod
    def by_first_order(self) -> dict[int, float]:
        """For a total profit without constraints, the optimum for each stock after the first order.

        It lists every order that the range allows, up to the best one at least.
        """
