"""What every engine offers. An engine works on one stock range; solving/ranging.py judges the range."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

from dp.arrays import Floats, Ints
from dp.budget import Budget
from leadtime.problem.goal import Goal
from leadtime.problem.options import Options
from leadtime.problem.problem import Problem
from leadtime.problem.stock_range import StockRange
from leadtime.results.plan import Plan
from leadtime.results.shadow_prices import ConstraintResult
from lpmodels.conflicts import ConstraintsConflict
from validation.certificate import Certificate
from validation.proof import Proof


class Unsuited(Exception):
    """The engine has found that it cannot answer this after all, so the next one should."""


@dataclass(frozen=True, eq=False)
class Task:
    """One solve of an engine's problem. ``goal`` replaces the problem's, and differs only in its objective."""

    options: Options
    budget: Budget
    goal: Goal | None = None


@dataclass(frozen=True, eq=False)
class Answer:
    """Figures are in the maximising sense."""

    plan: Plan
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

    @property
    def certificate(self) -> Certificate:
        return self.evidence if isinstance(self.evidence, Certificate) else self.evidence()


@dataclass(frozen=True)
class Earnings:
    """What a plan made for another scenario comes to in this one."""

    profit: float
    reordered: float | None  # with its answers to orders, but the best order quantities
    broken_constraints: tuple[str, ...] = ()


class Engine(ABC):
    is_reduced: ClassVar[bool] = False
    is_exact: ClassVar[bool] = True
    seconds_per_size: ClassVar[float] = 0.0  # on two cores

    def __init__(self, problem: Problem, options: Options, stock: StockRange):
        self.problem, self.stock = problem, stock

    @classmethod
    @abstractmethod
    def obstacle(cls, problem: Problem, options: Options) -> str | None:
        """What keeps it from solving the problem exactly, if anything."""

    @classmethod
    @abstractmethod
    def size(cls, problem: Problem, stock: StockRange) -> float:
        """What the problem would cost it, in its own unit, without building anything."""

    @classmethod
    def seconds(cls, problem: Problem, stock: StockRange) -> float:
        return cls.size(problem, stock) * cls.seconds_per_size

    @property
    @abstractmethod
    def pairs(self) -> int:
        """The state-action pairs of one sweep."""

    @property
    @abstractmethod
    def covers_all_stock(self) -> bool:
        """Whether a wider range would give the same model, as under ``max_stock`` or a tight capacity."""

    @abstractmethod
    def solve(self, task: Task) -> Answer:
        """Raises plain Infeasible if no policy in the range meets the constraints."""

    def conflict(self, task: Task, for_any_stock: bool) -> ConstraintsConflict | None:
        """Why ``solve`` found nothing feasible. None if that cannot be shown ``for_any_stock``."""
        raise Unsuited

    @property
    @abstractmethod
    def never(self) -> int:
        """The lowest rationing level at which nothing is delivered early."""

    @abstractmethod
    def within_levels(self, lowest: Ints, highest: Ints, budget: Budget) -> tuple[float, Ints]:
        """The optimum when the decisions between two tables of levels are free, and the levels nearest to it.

        It is -inf if no such policy meets the constraints.
        """

    @abstractmethod
    def follow(self, plan: Plan) -> Earnings: ...

    @abstractmethod
    def by_first_order(self) -> dict[int, float]:
        """For a problem without constraints, the optimum for each stock after the first order."""
