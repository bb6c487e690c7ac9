"""How a scenario is to be solved."""

from dataclasses import dataclass, replace
from typing import Literal, get_args

from dp.budget import Budget
from dp.errors import InputError
from leadtime.model.dynamics import Dynamics
from leadtime.model.levels import Levels
from leadtime.model.reduced import ReducedDynamics, reduction_obstacle
from leadtime.model.size import least_states
from leadtime.scenario.schema import Scenario
from lpmodels.occupancy import COLD_STATES, Start
from validation.proof import Method, require_choice

ModelKind = Literal["auto", "full", "reduced"]
TimeLimit = float | Budget | None

DEFAULT_SECONDS = 300.0


def budget_of(time_limit: TimeLimit) -> Budget:
    if isinstance(time_limit, Budget):
        return time_limit
    return Budget(DEFAULT_SECONDS if time_limit is None else time_limit)


@dataclass(frozen=True)
class Options:
    method: Method = "both"
    model: ModelKind = "auto"
    start: Start = "auto"
    levels: Levels | None = None
    order_up_to: int | None = None
    deterministic: bool = False
    dynamics: type[Dynamics] | None = None
    max_pairs: int | None = None

    def __post_init__(self) -> None:
        for name, kind in (("method", Method), ("model", ModelKind), ("start", Start)):
            require_choice(name, getattr(self, name), get_args(kind))

    @staticmethod
    def smallest(scenario: Scenario) -> "Options":
        """DP on the smallest exact model, for studies that solve many times."""
        return Options("dp", "reduced" if reduction_obstacle(scenario) is None else "full")

    @property
    def is_plain(self) -> bool:
        """Whether every decision is left to the optimisation of the standard model."""
        return self.levels is None and self.order_up_to is None and self.dynamics is None

    def for_table(self, full: bool) -> "Options":
        return replace(self, method="dp", model="full" if full else self.model)

    def may_reduce(self, scenario: Scenario) -> bool:
        obstacle = "changed dynamics" if self.dynamics else reduction_obstacle(scenario)
        if self.deterministic and scenario.constraints:
            obstacle = "a deterministic policy, which may use the promises in place of chance"
        if obstacle and self.model == "reduced":
            raise InputError(f"model: the reduction is not exact with {obstacle}")
        return obstacle is None and self.model != "full"

    def dynamics_for(self, scenario: Scenario) -> Dynamics:
        """The reduction where it is exact, except that small unconstrained models are proven in full."""
        may_reduce = self.may_reduce(scenario)
        if self.dynamics is not None:
            return self.dynamics(scenario, self.order_up_to, edited=True)
        small = 2 * least_states(Dynamics(scenario)) <= COLD_STATES
        in_full = not may_reduce or (small and self.model == "auto" and not scenario.constraints)
        return (Dynamics if in_full else ReducedDynamics)(scenario, self.order_up_to)
