"""Finite MDPs: sparse stages, backward induction, policy evaluation and occupancy."""

from typing import TYPE_CHECKING

from dp.lazy import lazy_exports

if TYPE_CHECKING:
    from dp.budget import Budget
    from dp.builders import from_arrays, from_function, from_pymdptoolbox, from_quantecon
    from dp.errors import InputError, TooLarge
    from dp.evaluation import evaluate, occupancy
    from dp.graph import flow_imbalance, transition_graph, unreachable_states
    from dp.induction import Optimum, backward_induction, greedy, optimise
    from dp.mdp import MDP, Stage
else:
    __getattr__ = lazy_exports(
        __name__,
        {
            "dp.budget": ["Budget"],
            "dp.builders": ["from_arrays", "from_function", "from_pymdptoolbox", "from_quantecon"],
            "dp.errors": ["InputError", "TooLarge"],
            "dp.evaluation": ["evaluate", "occupancy"],
            "dp.graph": ["flow_imbalance", "transition_graph", "unreachable_states"],
            "dp.induction": ["Optimum", "backward_induction", "greedy", "optimise"],
            "dp.mdp": ["MDP", "Stage"],
        },
    )

__all__ = [
    "MDP",
    "Budget",
    "InputError",
    "Optimum",
    "Stage",
    "TooLarge",
    "backward_induction",
    "evaluate",
    "flow_imbalance",
    "from_arrays",
    "from_function",
    "from_pymdptoolbox",
    "from_quantecon",
    "greedy",
    "occupancy",
    "optimise",
    "transition_graph",
    "unreachable_states",
]
