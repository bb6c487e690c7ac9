"""A general MDP together with its constraints. Whatever takes an MDP takes anything that stands for such a problem."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

import numpy as np

from dp.arrays import Floats, Sparse
from dp.errors import InputError, suggestion
from dp.mdp import MDP, check_size
from dp.parts import name_of
from dp.stages import numbers
from dp.user_functions import amounts_by_pair
from leadtime.scenario.constraints import Constraint as RiskLimit
from lpmodels.side import Constraint, Side

if TYPE_CHECKING:
    from typing_extensions import TypeIs


@dataclass(frozen=True, eq=False, repr=False)
class _StatedConstraint(Constraint):
    """It remembers what the user gave, since the amounts per pair hold for one MDP only."""

    given: Any = None
    made_for: MDP | None = None


@dataclass(frozen=True, eq=False)
class MDPProblem:
    """An MDP and the rows on its flows. A limit on risk is not a row, so it is only marked."""

    mdp: MDP
    side: Side
    has_risk: bool = False
    measures: Mapping[str, Sparse] = field(default_factory=dict)  # from add_measure, each as one row over the pairs

    @staticmethod
    def of(source: "MDPSource", constraints: Sequence[Constraint] = ()) -> "MDPProblem":
        """The problem behind an MDP, an MDP file, a solution or a model from ``build``, with any more constraints."""
        if not is_general(source):
            raise InputError(f"mdp: expected an MDP, not {type(source).__name__}; see dp.from_function")
        problem = (
            MDPProblem(source, Side.of([], source.n_pairs)) if isinstance(source, MDP) else source._as_mdp_problem()
        )
        mdp = problem.mdp
        check_size(mdp.n_pairs, mdp.n_entries)
        rows = [_on(mdp, constraint, number) for number, constraint in enumerate(as_a_list(constraints), start=1)]
        return replace(problem, side=problem.side.joined(Side.of(rows, mdp.n_pairs))) if rows else problem

    def _as_mdp_problem(self) -> "MDPProblem":
        return self

    def measure_called(self, name: str) -> tuple[Floats, float]:
        """The amounts per pair and the constant of a constraint's left side, or of a measure from ``add_measure``."""
        rows = {self.side.names[row]: (amounts, row) for row, amounts in self.side.plain_rows().items()}
        if name in rows:
            amounts, row = rows[name]
            return amounts, float(self.side.offset[row])
        if name in self.measures:
            return self.measures[name].toarray()[0], 0.0
        known = [*rows, *self.measures]
        others = suggestion(name, known) if known else "it has none"
        raise InputError(
            f"measure: give a function of (state, action), or a constraint's or a measure's name; {others}"
        )

    def without_risk(self, job: str) -> "MDPProblem":
        """This problem, for a job that cannot follow the profit so far."""
        if self.has_risk:
            raise InputError(f"{job}: not available for a general MDP under a limit on risk; see leadtime.risk")
        return self


class HasMDPProblem(Protocol):
    def _as_mdp_problem(self) -> MDPProblem: ...


MDPSource: TypeAlias = MDP | HasMDPProblem


def is_general(source: object) -> "TypeIs[MDPSource]":
    """Whether it stands for a general MDP, and not for a scenario."""
    return isinstance(source, MDP) or hasattr(source, "_as_mdp_problem")


def as_a_list(constraints: Any) -> list[Any]:
    """One constraint, several or None."""
    if isinstance(constraints, Iterable) and not isinstance(constraints, RiskLimit):
        return list(constraints)
    return [] if constraints is None else [constraints]


def _on(mdp: MDP, constraint: Any, number: int) -> Constraint:
    if not isinstance(constraint, Constraint):
        raise InputError(f"constraints[{number}]: expected one from mdp_constraint")
    if isinstance(constraint, _StatedConstraint) and constraint.made_for is not mdp:
        return replace(constraint, values=measure_of(mdp, constraint.given, f"{constraint.name}.values"), made_for=mdp)
    if len(constraint.values) != mdp.n_pairs:
        raise InputError(f"constraints[{number}]: it was made for another MDP; call mdp_constraint on this one")
    return constraint


def measure_of(mdp: MDP, values: Any, field: str) -> Floats:
    """What each pair adds to a measure, from a function of ``(state, action)`` or from a table."""
    check_size(mdp.n_pairs, mdp.n_entries)
    per_pair = amounts_by_pair(mdp, values, field) if callable(values) else _from_a_table(mdp, values, field)
    if not np.isfinite(per_pair).all():
        where = mdp.describe_state(int(mdp.state_of_pair[np.argmin(np.isfinite(per_pair))]))
        raise InputError(f"{field}: {where}: an allowed action needs a finite number")
    return mdp.per_step(per_pair)


def _from_a_table(mdp: MDP, values: Any, field: str) -> Floats:
    stages, table, per_pair = mdp.periods, numbers(values, field), np.zeros(mdp.n_pairs)
    if any(stage.states is not stages[0].states and stage.states != stages[0].states for stage in stages):
        raise InputError(f"{field}: each period has states of its own, so give a function of (state, action)")
    if table.ndim == 1 and all(stage.n_pairs == len(table) for stage in stages):
        per_pair[: len(stages) * len(table)] = np.tile(table, len(stages))
        return per_pair
    shape = stages[0].n_states, max(len(stage.actions) for stage in stages)
    if table.shape not in (shape, (len(stages), *shape)):
        raise InputError(f"{field}: shape {table.shape} is not that of the rewards, {shape}")
    table = np.broadcast_to(table, (len(stages), *shape))
    for index, stage in enumerate(stages):
        pairs = mdp.pairs_of(index)
        per_pair[pairs] = table[index, mdp.state_of_pair[pairs] - mdp.state_starts[index], stage.action]
    return per_pair


def mdp_constraint(mdp: MDP, values: Any, op: str, bound: float, name: str = "constraint") -> Constraint:
    """Bounds an expected (discounted) total, or a long-run average.

    Args:
        mdp: The MDP.
        values: What each state and action adds: a function of ``(state, action)`` or ``(period, state, action)``. For
            a model from ``from_rates`` it is a rate, like ``reward_rate``. It may also be a table, shaped [S][A] or
            [T][S][A], or a figure for each pair of a period.
        op: "<=", ">=" or "==".
        bound: The right side.
        name: What results call it; by default the function's name.

    Returns:
        A constraint for ``solve_mdp``.

    Raises:
        InputError: The values or the operator are wrong.
    """
    if not isinstance(mdp, MDP):
        raise InputError(f"mdp: expected an MDP, not {type(mdp).__name__}")
    name = name_of(values, name) if name == "constraint" and callable(values) else name
    if op not in ("<=", ">=", "==", "="):
        raise InputError(f"{name}.op: {op!r} is not one of <=, >=, ==")
    if isinstance(bound, bool) or not isinstance(bound, int | float | np.number) or not abs(bound) < 1e150:
        raise InputError(f"{name}.bound: {bound!r} is not a finite number")
    lower, upper = -np.inf if op == "<=" else float(bound), np.inf if op == ">=" else float(bound)
    amounts = measure_of(mdp, values, f"{name}.values")
    if callable(values) or mdp.step_time is not None:
        return _StatedConstraint(name, amounts, lower, upper, values, mdp)
    return Constraint(name, amounts, lower, upper)
