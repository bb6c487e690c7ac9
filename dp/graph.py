"""The MDP as a networkx graph, and checks that use the graph alone."""

from typing import Any

import networkx as nx
import numpy as np

from dp.arrays import Floats
from dp.chain import Chain
from dp.deadline import check_time
from dp.errors import TooLarge
from dp.evaluation import evaluate, occupancy
from dp.mdp import MDP

MAX_NODES = 300_000


def check_graph_size(mdp: MDP) -> None:
    if mdp.n_states + mdp.n_pairs > MAX_NODES:
        raise TooLarge(
            f"the graph would have {mdp.n_states + mdp.n_pairs:,} nodes, past the limit of {MAX_NODES:,}; "
            "use fewer periods"
        )


def transition_graph(mdp: MDP, policy: Floats) -> Any:
    """A DiGraph of state nodes (``s0``, …) and action nodes (``a0``, …).

    Action nodes keep apart two actions that lead to the same state. A state has its ``value``,
    ``optimal_action`` and starting ``source`` mass. The edge to an action has the ``reward``, whether
    it is ``optimal``, and its ``flow``; the edges from an action have ``probability`` and ``flow``.

    Args:
        mdp: The MDP.
        policy: The probability of each state-action pair's action, in its state.

    Returns:
        A networkx DiGraph.

    Raises:
        TooLarge: It would have too many nodes.
    """
    check_graph_size(mdp)
    values, flow = mdp.sign * evaluate(mdp, policy), occupancy(mdp, policy)
    ending: Floats = np.zeros(mdp.n_states)
    if mdp.is_long_run:  # nothing starts in the long run, and what ends in a final loop leaves the flows
        ending = (mdp.start + mdp.transition.T @ flow) * Chain(mdp, policy).is_recurrent
        ending = mdp.start if mdp.criterion == "average" else ending
    graph = nx.DiGraph()
    for index, stage in enumerate(mdp.stages):
        first_state, first_pair = mdp.state_starts[index], mdp.pair_starts[index]
        place = {"stage": index, "period": str(stage.period)}
        for local, label in enumerate(stage.states):
            check_time()
            state = first_state + local
            pairs = range(mdp.first_pair[state], mdp.first_pair[state + 1])
            names = {pair: str(stage.actions[stage.action[pair - first_pair]]) for pair in pairs}
            graph.add_node(
                f"s{state}",
                kind="state",
                label=str(label),
                value=float(values[state]),
                source=float(mdp.start[state]),
                **({"sink": float(ending[state])} if mdp.is_long_run else {}),
                optimal_action=" / ".join(name for pair, name in names.items() if policy[pair] > 0),
                **place,
            )
            for pair, name in names.items():
                row = pair - first_pair
                graph.add_node(f"a{pair}", kind="action", label=name, discount=stage.discount, **place)
                graph.add_edge(
                    f"s{state}",
                    f"a{pair}",
                    reward=mdp.sign * float(stage.reward[row]),
                    optimal=bool(policy[pair] > 0),
                    flow=float(flow[pair]),
                )
                entries = slice(stage.first_entry[row], stage.first_entry[row + 1])
                targets = (stage.target[entries] + mdp.state_starts[index + 1]) % mdp.n_states
                distinct, position = np.unique(targets, return_inverse=True)
                for target, chance in zip(distinct, np.bincount(position, stage.probability[entries]), strict=True):
                    graph.add_edge(f"a{pair}", f"s{target}", probability=float(chance), flow=float(chance * flow[pair]))
    return graph


def unreachable_states(graph: Any) -> list[str]:
    """State nodes to which no path leads from a starting state.

    Args:
        graph: From ``transition_graph``.

    Returns:
        Their node names.
    """
    sources = [node for node, source in graph.nodes(data="source") if source]
    reached = {node for layer in nx.bfs_layers(graph, sources) for node in layer}
    return [node for node, kind in graph.nodes(data="kind") if kind == "state" and node not in reached]


def flow_imbalance(graph: Any) -> float:
    """The largest difference between what enters a node and what leaves it.

    Args:
        graph: From ``transition_graph``.

    Returns:
        A number that is 0 for the flows of any policy, up to rounding.
    """
    worst = 0.0
    for node, data in graph.nodes(data=True):
        if not graph.out_degree(node):
            continue
        entering = (
            data.get("source", 0.0)
            - data.get("sink", 0.0)
            + sum(graph.nodes[before].get("discount", 1.0) * flow for before, _, flow in graph.in_edges(node, "flow"))
        )
        worst = max(worst, abs(entering - graph.out_degree(node, weight="flow")))
    return worst
