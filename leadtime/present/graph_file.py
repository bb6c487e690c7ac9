"""A state-transition graph as GraphML, DOT or a picture."""

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
from matplotlib.lines import Line2D

from dp.errors import TooLarge
from leadtime.disk import FileError, PathLike, replacing, write_text
from leadtime.model.money import COSTS, PROFITS, Framing
from leadtime.present.figures import BLUE, ORANGE, PICTURES, Picture, save_figure, styled

_ENDINGS = (".graphml", ".dot", ".gv", *PICTURES)

MAX_STATES = 150
_BOX = 0.2  # half a state's width, in columns
_LANE = 0.3  # the height of an arrow's lane through a column that it skips, in states
_GREY = "#999999"


def _quoted(text: str) -> str:
    return '"' + text.replace("\\", "\\\\").replace('"', '\\"').replace("&", "&amp;").replace("\n", "\\n") + '"'


def _framing_of(network: Any) -> Framing:
    return COSTS if network.graph.get("is_of_costs") else PROFITS


def _dot(network: Any) -> str:
    framing = _framing_of(network)
    worth = "cost" if framing == COSTS else "value"
    lines = ["digraph mdp {", "  rankdir=LR;"]
    for node, data in network.nodes(data=True):
        if data["kind"] == "state":
            label = f"period {data['period']}\n{data['label']}\n{worth} {framing.shown(data['value']):.6g}"
            lines.append(f"  {node} [shape=box, label={_quoted(label)}];")
        else:
            lines.append(f"  {node} [shape=plaintext, label={_quoted(data['label'])}];")
    for before, after, data in network.edges(data=True):
        if "reward" in data:
            style = "bold" if data["optimal"] else "dashed"
            lines.append(f'  {before} -> {after} [label="{framing.shown(data["reward"]):+.6g}", style={style}];')
        else:
            lines.append(f'  {before} -> {after} [label="p={data["probability"]:.6g}"];')
    return "\n".join([*lines, "}", ""])


def graph_ending(path: PathLike) -> str:
    ending = Path(path).suffix.lower()
    if ending not in _ENDINGS:
        raise FileError(f"{path}: expected a name that ends in .graphml, .dot, {', '.join(PICTURES)}")
    return ending


def write_graph(network: Any, path: PathLike) -> None:
    """Writes a graph as GraphML, DOT or a picture, by the path's ending.

    Args:
        network: From ``graph``.
        path: The file to write. It is written whole or not at all.

    Raises:
        InputError: The file cannot be written, or its ending is not known.
    """
    ending = graph_ending(path)
    if ending == ".graphml":
        with replacing(path) as draft:
            nx.write_graphml(network, draft)
    elif ending in PICTURES:
        save_figure(draw_graph(network), path)
    else:
        write_text(path, _dot(network))


@dataclass(frozen=True)
class _Arrow:
    source: str
    target: str
    text: str
    colour: str


def _arrows(network: Any, state: str, framing: Framing) -> list[_Arrow]:
    actions, labels = network[state], defaultdict(list)
    for action, edge in actions.items():
        colour = _GREY if not edge["optimal"] else ORANGE if len(actions) > 1 else BLUE
        for target, move in network[action].items():
            words = (
                [f"{network.nodes[action]['label']} ({framing.shown(edge['reward']):+.4g})"] if len(actions) > 1 else []
            )
            if move["probability"] < 1:
                words.append(f"{move['probability']:.3g}")
            labels[target, colour].append(": ".join(words))
    return [_Arrow(state, target, "\n".join(texts), colour) for (target, colour), texts in labels.items()]


def _layout(column_of: dict[str, int], arrows: list[_Arrow]) -> tuple[dict[Hashable, float], float]:
    """The height of each state and lane. Each sits near what leads to it, which keeps the arrows short."""
    columns: dict[int, list[Hashable]] = defaultdict(list)
    sources: dict[Hashable, list[Hashable]] = defaultdict(list)
    for state, column in column_of.items():
        columns[column].append(state)
    for arrow in arrows:
        skips = column_of[arrow.target] == column_of[arrow.source] + 2
        if skips:
            columns[column_of[arrow.source] + 1].append(arrow)
            sources[arrow].append(arrow.source)
        sources[arrow.target].append(arrow if skips else arrow.source)
    heights: dict[Hashable, float] = {}
    total = max(sum(_LANE if isinstance(item, _Arrow) else 1.0 for item in items) for items in columns.values())
    for _, items in sorted(columns.items()):
        items.sort(key=lambda item: float(np.mean([heights[s] for s in sources[item] if s in heights] or [0.0])))
        sizes = np.array([_LANE if isinstance(item, _Arrow) else 1.0 for item in items])
        heights |= zip(items, ((np.cumsum(sizes) - sizes / 2) * total / sizes.sum()).tolist(), strict=True)
    return heights, total


@styled()
def draw_graph(network: Any) -> Picture:
    """Draws a small model's states by stage, from left to right.

    Decisions carry their action and reward, and chance moves their probability.

    Args:
        network: From ``graph``.

    Returns:
        A matplotlib figure.

    Raises:
        TooLarge: There are over 150 states.
    """
    states = {node: data for node, data in network.nodes(data=True) if data["kind"] == "state"}
    if len(states) > MAX_STATES:
        raise TooLarge(f"a picture holds up to {MAX_STATES} states, not {len(states):,}; use fewer periods, or GraphML")
    periods = dict(sorted((data["stage"], data["period"]) for data in states.values()))
    column_of = {node: list(periods).index(data["stage"]) for node, data in states.items()}
    framing = _framing_of(network)
    arrows = [arrow for state in states for arrow in _arrows(network, state, framing)]
    heights, total = _layout(column_of, arrows)
    figure = Picture(figsize=(2.9 * max(len(periods), 2), 1.2 + 1.15 * max(total, 3)), layout="constrained")
    right_margin = 0.6 if len(periods) > 1 else 0.3
    axes = figure.add_subplot(xlim=(-0.35, len(periods) - right_margin), ylim=(total, -0.2))
    axes.axis("off")
    for column, period in enumerate(periods.values()):
        axes.text(column, -0.1, f"period {period}", ha="center", fontsize=13)
    for node, data in states.items():
        reached = any(edge["flow"] > 0 for edge in network[node].values())
        look = {"boxstyle": "round", "fc": "#dcebf7" if reached else "white", "ec": BLUE if reached else _GREY}
        label = data["label"][:60].replace(", ", "\n")
        text = f"{label}\nV = {framing.shown(data['value']):.5g}"
        axes.text(column_of[node], heights[node], text, ha="center", va="center", fontsize=12, bbox=look, zorder=4)
    for number, arrow in enumerate(arrows):
        start, end = ((column_of[node], heights[node]) for node in (arrow.source, arrow.target))
        _draw_arrow(axes, arrow, start, end, heights.get(arrow), number)
    keys: dict[str, Any] = {"optimal action": (ORANGE, "-"), "other action": (_GREY, "--"), "chance": (BLUE, "-")}
    lines = [Line2D([], [], color=colour, linestyle=style) for colour, style in keys.values()]
    title = "Shaded states are reached by the optimal policy"
    if framing == COSTS:
        title += ". V and the figures in brackets are costs"
    figure.legend(lines, list(keys), loc="outside lower center", ncols=3, frameon=False, title=title, fontsize=12)
    return figure


def _draw_arrow(
    axes: Any, arrow: _Arrow, start: tuple[int, float], end: tuple[int, float], lane: float | None, number: int
) -> None:
    tail, head = np.array([start[0] + _BOX, start[1]]), np.array([end[0] - _BOX, end[1]])
    path: list[Any]
    if lane is not None:
        path, spot = [tail, [start[0] + 1 - _BOX, lane], [start[0] + 1 + _BOX, lane]], np.array([start[0] + 1, lane])
    elif end[0] > start[0]:
        path, spot = [tail], tail + (head - tail) * (0.35 + 0.12 * (number % 3))
    else:  # back to the start of an unending horizon
        tail, head = tail - [0.15, 0.08], np.array([end[0] + _BOX - 0.15, end[1] + 0.08])
        spot = (tail + head) / 2 + [0.15 + 0.12 * (number % 4), 0.1 * (number % 2)]
        path = [tail, spot]
    style = {"color": arrow.colour, "linestyle": "--" if arrow.colour == _GREY else "-"}
    width = 1.5 if arrow.colour == ORANGE else 0.8
    axes.plot(*np.transpose(path), linewidth=width, **style)
    axes.annotate("", head, path[-1], arrowprops={"arrowstyle": "-|>", "linewidth": width, "shrinkA": 0, **style})
    backing = {"boxstyle": "square,pad=0.1", "fc": "white", "ec": "none"}
    colour = "#666666" if arrow.colour == _GREY else arrow.colour
    axes.text(*spot, arrow.text, ha="center", va="center", fontsize=11, color=colour, bbox=backing, zorder=5)
