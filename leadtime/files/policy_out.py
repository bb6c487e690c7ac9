"""A solution's policy and values as CSV."""

from collections.abc import Iterator
from typing import Any

from dp.errors import InputError
from leadtime.disk import PathLike
from leadtime.engines.stored.inventory import InventoryModel
from leadtime.engines.stored.policy import TablePolicy
from leadtime.model.levels import Levels, level_table
from leadtime.results.solution import Solution
from leadtime.scenario.schema import Scenario
from leadtime.solving.solve import listed
from leadtime.tables.writing import write_csv


def _state_columns(model: InventoryModel) -> list[str]:
    return [
        "cycle",
        "period",
        "stock",
        *(f"promised_{ahead}" for ahead in range(1, model.dynamics.ahead + 1)),
        *model.dynamics.more_names,
    ]


def decision_rows(table: TablePolicy) -> Iterator[list[Any]]:
    """A row per replenishment state (period 0) and per order that has a choice; several where it randomises."""
    model, mdp = table.model, table.model.mdp
    for index in range(len(model.cycles)):
        selling = (stage for period in range(1, model.periods + 1) for stage, _ in model.blocks(index, period))
        for number in (model.ordering_stage(index), *selling):
            stage = mdp.stages[number]
            for owner, action, chance in mdp.taken(table.policy, number):
                state: Any = stage.states[owner]
                order = [state.customer, state.size or None]
                yield [
                    state.cycle,
                    stage.period,
                    state.stock,
                    *state.promised,
                    *(value for _, value in state.more),
                    *order,
                    action,
                    chance,
                ]


def write_policy(solution: Solution, path: PathLike, table: bool = False) -> str:
    """Writes a policy as CSV: its levels where they say everything, and else the decision table.

    Args:
        solution: A result of ``solve``.
        path: The file to write. It is written whole or not at all.
        table: Whether to write the decision table in any case.

    Returns:
        Which of the two was written.

    Raises:
        InputError: The file cannot be written, or the policy is too large to list; see ``save_policy``.
    """
    if not isinstance(solution, Solution):
        raise InputError("solution: expected a result of solve; for a general MDP, use save_policy or to_frame")
    if table or solution.beyond_levels or solution.random_choices or not solution.commitment_levels:
        policy = listed(solution)
        write_csv(
            path,
            [*_state_columns(policy.model), "class", "size", "decision", "probability"],
            decision_rows(policy),
        )
        return "decision table"
    write_levels(solution.scenario, solution.commitment_levels, path)
    return "levels"


def write_levels(scenario: Scenario, levels: Levels, path: PathLike) -> None:
    rows = ([period, *row] for period, row in enumerate(level_table(scenario, levels).T.tolist(), start=1))
    write_csv(path, ["period", *scenario.waiting_names], rows)


def write_values(solution: Solution, path: PathLike) -> None:
    """V(t, n, m) at the start of each period and at the close, in the money of its own cycle."""
    policy = listed(solution, full=True)
    model, values = policy.model, policy.values

    def rows() -> Iterator[list[Any]]:
        for index, cycle in enumerate(model.cycles):
            for period in range(1, model.periods + 2):
                here = values[model.mdp.states_of(model.arrival_stage(index, period))] / model.scenario.discount**index
                for state, value in zip(cycle.states.states[: len(here)].tolist(), here.tolist(), strict=True):
                    yield [index + 1, period, *state, value]

    write_csv(path, [*_state_columns(model), "value"], rows())
