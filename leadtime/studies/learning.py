"""Any problem as an environment for reinforcement learning."""

import warnings
from typing import TYPE_CHECKING

from dp.errors import InputError
from leadtime.model.options import TimeLimit
from leadtime.model.problem import Source
from leadtime.solving.solve import solver_for_study

if TYPE_CHECKING:
    from leadtime.studies.gym_environment import InventoryEnvironment

_CYCLES_OF_AN_EPISODE = 100


def environment(problem: Source, *, cycles: int | None = None, time_limit: TimeLimit = None) -> "InventoryEnvironment":
    """A Gymnasium environment. It needs the extra ``leadtime[gymnasium]``.

    A step is a replenishment, or a customer's order that allows several answers. An observation is a row of whole
    numbers, which ``observed`` names, and an action is a place in ``actions``. ``info["action_mask"]`` and
    ``action_masks()`` say which are allowed; any other is replaced by the nearest that is, in ``info["action_taken"]``.
    The rewards are discounted already, so those of an episode add up to its profit.

    Args:
        problem: A scenario; or a problem or a solution, whose dynamics are kept.
        cycles: With infinite cycles, those after which an episode is truncated; by default 100.
        time_limit: Seconds for choosing the periods, where the demand is given as rates.

    Returns:
        The environment. ``check`` judges an agent that was trained in it.

    Raises:
        InputError: An argument is wrong, or Gymnasium is not installed.

    Example:
        >>> import leadtime
        >>> environment = leadtime.environment(leadtime.load("examples/paper.toml"))
        >>> observation, info = environment.reset(seed=0)
        >>> environment.observed
        ('cycle', 'period', 'customer', 'size', 'stock', 'promised_1')
        >>> observation, reward, *_ = environment.step(environment.actions.index("order 9"))
    """
    try:
        from leadtime.studies.gym_environment import InventoryEnvironment
    except ModuleNotFoundError as error:
        if error.name != "gymnasium":
            raise
        raise InputError("environment: it needs Gymnasium; install it with pip install 'leadtime[gymnasium]'") from None
    on_its_grid = solver_for_study(problem, time_limit).problem
    scenario = on_its_grid.scenario
    if cycles is not None and not scenario.is_infinite:
        raise InputError(f"cycles: only infinite cycles are truncated; this scenario has {scenario.n_cycles}")
    if cycles is not None and not (isinstance(cycles, int) and cycles > 0):
        raise InputError(f"cycles: {cycles!r} is not a whole number from 1 up")
    if on_its_grid.has_goal:
        text = (
            "the rewards are the profit alone: they leave out the constraints and any Pyomo edits, which check counts"
        )
        warnings.warn(text, stacklevel=2)
    return InventoryEnvironment(
        on_its_grid, (cycles or _CYCLES_OF_AN_EPISODE) if scenario.is_infinite else scenario.n_cycles
    )
