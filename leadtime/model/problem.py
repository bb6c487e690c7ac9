"""The one object that every step takes, so that none can drop a user's changes."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol, TypeAlias, overload

from dp.errors import InputError
from dp.mdp import MDP
from leadtime.model.backlog import needs_a_floor
from leadtime.model.continuous_time import ContinuousTime, Discretisation
from leadtime.model.dynamics import Dynamics
from leadtime.model.features import Features, dynamics_features, goal_features, scenario_features
from leadtime.model.goal import Goal, goal_of
from leadtime.model.state_layout import Watched, watched_by
from leadtime.model.stock_limit import has_known_limit
from leadtime.scenario import parameters
from leadtime.scenario.rules import rules_of
from leadtime.scenario.schema import Scenario


@dataclass(frozen=True, eq=False)
class Problem:
    """A scenario, with the subclass of Dynamics and the Pyomo edits that change it.

    ``Problem(scenario, MyDynamics)`` makes one; ``Problem.of(model)`` reads one from an edited Pyomo model.

    Args:
        scenario: The scenario.
        dynamics: A subclass of Dynamics with rules of your own.
        edits: The rows and objective read from a Pyomo model.
        grid: For demand as rates, the periods that were chosen.

    Raises:
        InputError: The scenario or the dynamics are of another type.
    """

    scenario: Scenario
    dynamics: type[Dynamics] | None = None
    edits: Goal | None = field(default=None, repr=False)
    grid: Discretisation | None = None  # if the periods were chosen for a scenario of rates

    def __post_init__(self) -> None:
        if not isinstance(self.scenario, Scenario):
            raise InputError(f"scenario: expected a Scenario, not {type(self.scenario).__name__}; see leadtime.load")
        if self.dynamics is not None and not (isinstance(self.dynamics, type) and issubclass(self.dynamics, Dynamics)):
            raise InputError(f"dynamics: expected a subclass of leadtime.Dynamics, not {self.dynamics!r}")

    @staticmethod
    def of(source: "Source", dynamics: type[Dynamics] | None = None) -> "Problem":
        """The problem behind a scenario, a solution or a model from ``build``, with other ``dynamics`` if given."""
        if isinstance(source, Scenario):
            return Problem(source, dynamics)
        found = _problem_behind(source)
        if dynamics is None or dynamics is found.dynamics:
            return found
        if found.edits is not None and found.edits.layout is not None:
            raise InputError("dynamics: the edits name single flows; pass the dynamics to build, and edit that model")
        return replace(found.with_rates(), dynamics=dynamics, grid=None)

    @property
    def is_edited(self) -> bool:
        """Whether it has dynamics or Pyomo edits."""
        return self.dynamics is not None or self.edits is not None

    @cached_property
    def has_built_in_rules(self) -> bool:
        """False with changed dynamics or a new rule. Then nothing may be assumed of what a cycle does."""
        return self.dynamics is None and not self.scenario.has_new_rules

    @property
    def has_goal(self) -> bool:
        """Whether there is more to it than maximising the profit."""
        return self.edits is not None or bool(self.scenario.constraints)

    @property
    def has_risk(self) -> bool:
        """Whether a constraint or the objective names a measure of risk."""
        is_edited = self.edits is not None and self.edits.has_risk
        return is_edited or any(constraint.figure is not None for constraint in self.scenario.constraints)

    def require_no_risk(self, task: str) -> None:
        """Raises InputError, naming the task, if a constraint or the objective names a measure of risk."""
        if self.has_risk:
            raise InputError(
                f"{task}: not available under a limit on risk; remove that limit, or use solve, risk or frontier"
            )

    @cached_property
    def features(self) -> Features:
        """The names of all that it uses beyond the paper's model. Its periods must be set."""
        found = scenario_features(self.scenario)
        if self.has_goal:
            found |= goal_features(self.goal, self.scenario)
        if self.dynamics is not None:
            found |= dynamics_features(self.dynamics)
        return found

    @property
    def continuous_time(self) -> ContinuousTime:
        """Converts figures on its grid, if its demand was given as rates."""
        return ContinuousTime.beyond(self.grid, self.edits is None or self.edits.is_profit)

    @property
    def correction(self) -> float:
        """What is added to every profit on the grid, to make it one in continuous time."""
        return self.continuous_time.correction

    @property
    def needs_ranging(self) -> bool:
        """Whether demand alone does not say how much stock to consider."""
        if self.has_goal or not self.has_built_in_rules:
            return True
        return not has_known_limit(self.scenario) or needs_a_floor(self.scenario)

    @cached_property
    def watched(self) -> Watched:
        """The classes whose service in a cycle the state must follow."""
        if self.edits is not None and self.edits.layout is not None:
            return self.edits.layout.dynamics.watched
        names = [term.customer for term in self.edits.terms if term.traits.follows_misses] if self.edits else []
        edited = (None if name is None else self.scenario.class_index(name) for name in names)
        return tuple(dict.fromkeys((*watched_by(self.scenario), *edited)))

    @property
    def copies_of_a_state(self) -> float:
        """A guess at what the watched classes and the dynamics' own state multiply the states by."""
        return 2.0 ** (len(self.watched) + len(self.dynamics.own_state if self.dynamics else ()))

    @cached_property
    def goal(self) -> Goal:
        """The objective and all rows, in terms of expected totals."""
        return goal_of(self.scenario, self.edits)

    def with_rates(self) -> "Problem":
        """The problem as the user stated it, without a grid. A changed problem needs a grid of its own."""
        if self.scenario.is_pooled:
            return replace(self, scenario=self.scenario.with_pooling(False))
        if self.grid is None:
            return self
        if self.edits is not None and self.edits.needs_labels:
            periods = self.grid.periods
            text = f"the edits name the periods of a grid, so the changed problem stays on those {periods:,}"
            warnings.warn(f"{text}, and its profit is not extrapolated to continuous time", stacklevel=3)
            return self
        return replace(self, scenario=self.scenario.replace(periods=None), grid=None)

    def with_scenario(self, scenario: Scenario) -> "Problem":
        """The same changes, made to another scenario."""
        if (
            self.edits is not None
            and self.edits.layout is not None
            and structure_of(scenario) != structure_of(self.scenario)
        ):
            raise InputError(
                "the edits name single flows, so only costs, prices, discount and probabilities can change"
            )
        return replace(self, scenario=scenario, grid=None)

    def require_profit(self, study: str) -> None:
        """Raises InputError, naming the study, if the objective is not the profit."""
        if self.edits is not None and not self.edits.is_profit:
            raise InputError(f"{study} ranks policies by profit, but the edited model has another objective")

    def require_standard(self, study: str) -> None:
        """Raises InputError, naming the study, if there are dynamics or edits."""
        if self.is_edited:
            raise InputError(f"{study} knows only the standard model, so it cannot honour changed dynamics or edits")


class HasProblem(Protocol):
    """A solution, which keeps the problem that it solves."""

    @property
    def problem(self) -> Problem: ...


class ModelReader(Protocol):
    """Reads the edits of a Pyomo model."""

    def problem_in(self, model: "BuiltModel") -> Problem: ...


class BuiltModel(Protocol):
    """A Pyomo model from ``build``, which leaves in it the means to read its edits."""

    @property
    def _leadtime(self) -> ModelReader: ...


# What every study accepts.
Source: TypeAlias = Scenario | Problem | HasProblem | BuiltModel


def _problem_behind(source: Problem | HasProblem | BuiltModel) -> Problem:
    reader = getattr(source, "_leadtime", None)
    found = getattr(source, "problem", source) if reader is None else reader.problem_in(source)
    if not isinstance(found, Problem):
        if isinstance(source, MDP) or hasattr(source, "_as_mdp_problem"):
            raise InputError(
                "scenario: this is for scenarios; a general MDP has solve_mdp and the rest of docs/mdps.md"
            )
        raise InputError(f"scenario: expected a Scenario, not {type(source).__name__}; see leadtime.load")
    return found


def structure_of(scenario: Scenario) -> list[Any]:
    """What decides the model's states and actions."""
    if scenario.is_pooled:  # its sizes follow the rate
        scenario = scenario.with_pooling(False)
    periods = None if scenario.needs_grid else scenario.n_periods
    classes = [(customer.name, customer.lead_time, set(customer.size_chances)) for customer in scenario.classes]
    rules = []
    for section in (scenario, scenario.costs, *scenario.classes):
        for key, rule in rules_of(type(section)).items():
            if rule.shapes_states:
                rules.append(getattr(section, key) if rule.effect is None else rule.effect(scenario))
    return [periods, scenario.cycles, scenario.initial_stock, classes, rules]


@overload
def with_parameters(scenario: Scenario, changes: Mapping[str, Any]) -> Scenario: ...
@overload
def with_parameters(scenario: Problem | HasProblem | BuiltModel, changes: Mapping[str, Any]) -> Problem: ...
def with_parameters(scenario: Source, changes: Mapping[str, Any]) -> Scenario | Problem:
    """A validated copy with some figures changed.

    Args:
        scenario: A scenario; or a problem, a solution or an edited Pyomo model, whose changes are kept.
        changes: For example ``{"holding": 30, "long.price": 90}``.

    Returns:
        A scenario; or a problem with the same dynamics and edits, if it was given more than a scenario.

    Raises:
        InputError: A name is unknown, or a value is not allowed.

    Example:
        >>> import leadtime
        >>> scenario = leadtime.load("examples/paper.toml")
        >>> cheaper = leadtime.with_parameters(scenario, {"holding": 30})
        >>> round(leadtime.solve(cheaper).profit, 2)
        326.87
    """
    if isinstance(scenario, Scenario):
        return parameters.with_parameters(scenario, changes)
    problem = Problem.of(scenario).with_rates()
    return problem.with_scenario(parameters.with_parameters(problem.scenario, changes))
