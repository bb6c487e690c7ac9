"""A state-transition graph as GraphML, DOT or a picture."""

from pathlib import Path
from typing import Any

import networkx as nx

from leadtime.disk.atomic import replacing, write_text
from leadtime.disk.naming import FileError, PathLike

PICTURES = (".png", ".svg", ".pdf")


def _quoted(text: str) -> str:
    return '"' + text.replace("\\", "\\\\").replace('"', '\\"').replace("&", "&amp;").replace("\n", "\\n") + '"'


def _dot(network: Any) -> str:
    lines = ["digraph mdp {", "  rankdir=LR;"]
    for node, data in network.nodes(data=True):
        if data["kind"] == "state":
            label = f"period {data['period']}\n{data['label']}\nvalue {data['value']:.6g}"
            lines.append(f"  {node} [shape=box, label={_quoted(label)}];")
        else:
            lines.append(f"  {node} [shape=plaintext, label={_quoted(data['label'])}];")
    for before, after, data in network.edges(data=True):
        if "reward" in data:
            style = "bold" if data["optimal"] else "dashed"
            lines.append(f'  {before} -> {after} [label="{data["reward"]:+.6g}", style={style}];')
        else:
            lines.append(f'  {before} -> {after} [label="p={data["probability"]:.6g}"];')
    return "\n".join([*lines, "}", ""])


def write_graph(network: Any, path: PathLike) -> None:
    """Writes a graph as GraphML, DOT or a picture, by the path's ending.

    Args:
        network: From ``graph``.
        path: The file to write. It is written whole or not at all.

    Raises:
        InputError: The file cannot be written, or its ending is not known.
    """
    ending = Path(path).suffix.lower()
    if ending == ".graphml":
        with replacing(path) as draft:
            nx.write_graphml(network, draft)
    elif ending in (".dot", ".gv"):
        write_text(path, _dot(network))
    elif ending in PICTURES:
        from leadtime.present.figures import save_figure
        from leadtime.present.graph_picture import draw_graph

        save_figure(draw_graph(network), path)
    else:
        raise FileError(f"{path}: expected a name that ends in .graphml, .dot, {', '.join(PICTURES)}")
