"""A small state-transition graph as a layered picture."""

from collections import defaultdict
from typing import Any

import numpy as np
from matplotlib.lines import Line2D

from dp.errors import TooLarge
from leadtime.present.figures import BLUE, ORANGE, Picture, styled

MAX_STATES = 150
_BOX = 0.27  # half a state's width, in columns
_GREY = "#999999"


@styled()
def draw_graph(network: Any) -> Picture:
    """States by stage, left to right. Decisions carry their action and reward, and chance moves their probability."""
    columns: dict[int, list[str]] = defaultdict(list)
    for node, data in network.nodes(data=True):
        if data["kind"] == "state":
            columns[data["stage"]].append(node)
    if (count := sum(map(len, columns.values()))) > MAX_STATES:
        raise TooLarge(
            f"a picture holds up to {MAX_STATES} states, not {count:,}; use 3 periods or fewer, or write GraphML"
        )
    place: dict[str, tuple[float, float]] = {}
    height = max(map(len, columns.values()))
    for x, (_, nodes) in enumerate(sorted(columns.items())):
        # Each state sits near those that lead to it, which keeps the arrows short.
        nodes.sort(key=lambda node: _mean_height(network, node, place))
        place |= {node: (x, (rank + 0.5) * height / len(nodes)) for rank, node in enumerate(nodes)}
    figure = Picture(figsize=(3.0 * max(len(columns), 2), 1.2 + 0.95 * max(height, 2)), layout="constrained")
    axes = figure.add_subplot(xlim=(-0.4, len(columns) - 0.4), ylim=(height, -0.2))
    axes.axis("off")
    for node, spot in place.items():
        data, actions = network.nodes[node], network[node]
        reached = any(edge["flow"] > 0 for edge in actions.values())
        look = {
            "boxstyle": "round",
            "facecolor": "#dcebf7" if reached else "white",
            "edgecolor": BLUE if reached else _GREY,
        }
        label = (
            data["label"][:60]
            .replace(", ", "\n", 2 if "order" in data["label"] else 0)
            .replace("\npromised", ", promised")
        )
        axes.text(
            *spot,
            f"{label}\nV = {data['value']:.5g}",
            ha="center",
            va="center",
            fontsize=8,
            bbox=look,
            zorder=4,
        )
        for rank, (action, edge) in enumerate(actions.items()):
            for target, move in network[action].items():
                words = [f"{network.nodes[action]['label']} {edge['reward']:+.4g}"] * (len(actions) > 1)
                words += [f"{move['probability']:.3g}"] * (move["probability"] < 1)
                colour = _GREY if not edge["optimal"] else ORANGE if len(actions) > 1 else BLUE
                _arrow(axes, spot, place[target], ": ".join(words), colour, edge["optimal"], rank)
    for x, (_, nodes) in enumerate(sorted(columns.items())):
        axes.text(x, -0.1, f"period {network.nodes[nodes[0]]['period']}", ha="center", fontsize=10)
    keys: dict[str, Any] = {"optimal action": (ORANGE, "-"), "other action": (_GREY, "--"), "chance": (BLUE, "-")}
    lines = [Line2D([], [], color=colour, linestyle=style) for colour, style in keys.values()]
    figure.legend(
        lines,
        list(keys),
        loc="outside lower center",
        ncols=3,
        frameon=False,
        title="Shaded states are reached by the optimal policy",
    )
    return figure


def _mean_height(network: Any, node: str, place: dict[str, tuple[float, float]]) -> float:
    sources = [
        state for action in network.predecessors(node) for state in network.predecessors(action) if state in place
    ]
    return float(np.mean([place[state][1] for state in sources])) if sources else 0.0


def _arrow(
    axes: Any,
    start: tuple[float, float],
    end: tuple[float, float],
    text: str,
    colour: str,
    solid: bool,
    rank: int,
) -> None:
    forward = end[0] > start[0]
    tail = np.array([start[0] + _BOX, start[1] - 0.1 * (not forward)])
    head = np.array([end[0] - _BOX if forward else end[0] + _BOX, end[1] + 0.1 * (not forward)])
    style = {
        "arrowstyle": "-|>",
        "color": colour,
        "linestyle": "-" if solid else "--",
        "linewidth": 1.5 if colour == ORANGE else 0.8,
    }
    if forward:
        axes.annotate("", head, tail, arrowprops=style)
        spot = tail + (head - tail) * (0.5 - 0.05 * (rank % 2)) * (1 - 2 * _BOX) / (head[0] - tail[0])
    else:
        reach = 0.12 + 0.14 * rank + 0.05 * (end[1] != start[1])
        spot = (tail + head) / 2 + [reach, 0]
        axes.plot(
            [tail[0], spot[0]],
            [tail[1], spot[1]],
            color=colour,
            linestyle=style["linestyle"],
            linewidth=style["linewidth"],
        )
        axes.annotate("", head, spot, arrowprops=style)
    backing = {"boxstyle": "square,pad=0.1", "facecolor": "white", "edgecolor": "none"}
    axes.text(
        *spot,
        text,
        ha="center",
        va="center",
        fontsize=7,
        color=colour if solid else "#666666",
        bbox=backing,
        zorder=5,
    )
