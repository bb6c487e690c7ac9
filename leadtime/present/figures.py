"""Plots, drawn without pyplot so that no window or global state is involved."""

import io
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from leadtime.disk import FileError, PathLike, replacing
from leadtime.model.money import PROFITS, Framing

if TYPE_CHECKING:
    from leadtime.studies.tradeoffs import Frontier

BLUE, ORANGE = "#1f5f99", "#c8551b"
_COLOURS = [BLUE, ORANGE, "#2e8b57", "#7b4ea3", "#8c6d31", "#555555"]
_MARKERS = "osD^vP"
_MOST_BARS = 16
PICTURES = (".png", ".svg", ".pdf")
# Class names are never read as formulas, and stay text in SVG.
_STYLE: Any = {"text.parse_math": False, "svg.fonttype": "none", "svg.hashsalt": "leadtime", "font.size": 11}


@contextmanager
def styled() -> Iterator[None]:
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|.*constrained_layout")
        yield


class Picture(Figure):
    """A figure that displays itself in a notebook."""

    def to_bytes(self, file_format: str) -> bytes:
        buffer = io.BytesIO()
        with styled():
            self.savefig(buffer, format=file_format, dpi=110, metadata={"Date": None} if file_format == "svg" else None)
        return buffer.getvalue()

    def _repr_png_(self) -> bytes:
        return self.to_bytes("png")


def picture_format(path: PathLike) -> str:
    ending = Path(path).suffix.lower()
    if ending not in PICTURES:
        raise FileError(f"{path}: expected a name that ends in .png, .svg or .pdf")
    return ending[1:]


def save_figure(figure: Picture, path: PathLike) -> None:
    """Writes a figure as PNG, SVG or PDF, by the path's ending.

    Args:
        figure: From one of the plotting functions.
        path: The file to write. It is written whole or not at all.

    Raises:
        InputError: The file cannot be written, or its ending is not known.
    """
    file_format = picture_format(path)
    with replacing(path) as draft:
        draft.write_bytes(figure.to_bytes(file_format))


def shortened(name: str) -> str:
    return name if len(name) <= 32 else name[:31] + "…"


def new_axes(
    x: str, y: str, title: str = "", figure: Picture | None = None, place: tuple[int, int, int] = (1, 1, 1)
) -> Any:
    figure = figure or Picture(figsize=(6.4, 3.8), layout="constrained")
    axes = figure.add_subplot(*place, xlabel=x, ylabel=y)
    axes.set_title(title, fontsize=11, loc="left")
    axes.spines[["top", "right"]].set_visible(False)
    axes.ticklabel_format(useOffset=False)
    axes.grid(alpha=0.25)
    axes.set_axisbelow(True)
    return axes


def _finish(axes: Any, handles: Sequence[Any], names: Sequence[str]) -> Picture:
    if len(names) > 1:
        axes.legend(handles, list(map(shortened, names)), frameon=False, fontsize=10)
    figure: Picture = axes.figure
    return figure


def whole_ticks(*axes: Any) -> None:
    for axis in axes:
        axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


@styled()
def plot_lines(
    series: Mapping[str, Mapping[Any, float]], x: str, y: str, title: str = "", *, framing: Framing = PROFITS
) -> Picture:
    """Curves with their highest points marked.

    Args:
        series: Each curve's points, by its name.
        x: The horizontal axis's label.
        y: The vertical axis's label.
        title: The heading.
        framing: For a model of costs, the profits are drawn as costs, and the lowest is marked.

    Returns:
        A matplotlib figure.
    """
    axes, handles = new_axes(x, y, title), []
    for at, points in enumerate(series.values()):
        colour, best = _COLOURS[at % 6], max(points, key=lambda key, points=points: round(points[key], 9))  # type: ignore[misc]
        heights = list(map(framing.shown, points.values()))
        handles += axes.plot(list(points), heights, color=colour, marker="." if len(points) < 40 else "")
        axes.plot(best, framing.shown(points[best]), "o", color=colour, markersize=9, fillstyle="none")
    if all(isinstance(key, int) for points in series.values() for key in points):
        whole_ticks(axes.xaxis)
    return _finish(axes, handles, list(series))


@styled()
def plot_levels(levels: Mapping[str, Sequence[int]], title: str = "") -> Picture:
    axes, handles = new_axes("Period", "Commitment level", title), []
    for at, row in enumerate(levels.values()):
        # Ever smaller markers keep equal levels visible.
        look = {"marker": _MARKERS[at % 6], "markersize": max(3, 12 - 2 * at), "fillstyle": "none"}
        handles += axes.plot(np.arange(1, len(row) + 1), row, color=_COLOURS[at % 6], linewidth=1, **look)
    whole_ticks(axes.xaxis, axes.yaxis)
    return _finish(axes, handles, list(levels))


@styled()
def plot_frontier(result: "Frontier") -> Picture:
    """Draws the profit, or the cost, against the bound, with a dot at each breakpoint.

    Args:
        result: From ``frontier``.

    Returns:
        A matplotlib figure.
    """
    result = result.as_shown()
    axes = new_axes(
        f"{'Minimum' if result.bound == 'min' else 'Maximum'} {shortened(result.measure)}", result.objective
    )
    values, profits = [p.value for p in result.breakpoints], [p.profit for p in result.breakpoints]
    axes.plot(values, profits, color=BLUE, marker="o", markersize=3)
    dots = "Each dot is a breakpoint" if result.is_complete else "The lines only join the dots"
    title = dots if result.proven else f"{dots}; the curve is not proven"
    axes.set_title(title, fontsize=11, loc="left")
    return _finish(axes, [], [])


@styled()
def plot_distributions(distributions: Mapping[str, Sequence[float]], x: str) -> Picture:
    axes, handles = new_axes(x, "Probability"), []
    likely = np.concatenate(
        [np.flatnonzero(np.array(chances) > 1e-3 * max(chances)) for chances in distributions.values()]
    )
    shown, width = np.arange(likely.min(), likely.max() + 2), 0.8 / len(distributions)
    for at, chances in enumerate(distributions.values()):
        heights = np.pad(chances, (0, shown[-1] + 1))[shown]
        if len(shown) > 30:
            handles += axes.plot(shown, heights, color=_COLOURS[at % 6])
        else:
            handles.append(axes.bar(shown - 0.4 + width * (at + 0.5), heights, width, color=_COLOURS[at % 6]))
    whole_ticks(axes.xaxis)
    axes.yaxis.set_major_formatter(PercentFormatter(1.0))
    return _finish(axes, handles, list(distributions))


@styled()
def plot_sensitivity(changes: Mapping[str, tuple[float, float]], framing: Framing = PROFITS) -> Picture:
    """Bars for what the best profit gains when each figure is lower and higher, the largest effect on top."""
    ranked = sorted(changes, key=lambda name: np.nanmax(np.abs(changes[name])))[-_MOST_BARS:]
    figure = Picture(figsize=(6.4, 1.3 + 0.32 * len(ranked)), layout="constrained")
    axes, places = new_axes(f"Change in the best {framing.noun}", "", figure=figure), np.arange(len(ranked))
    for side, (label, colour) in enumerate((("if it is lower", ORANGE), ("if it is higher", BLUE))):
        lengths = [framing.shown(changes[name][side]) for name in ranked]
        axes.barh(places + 0.2 - 0.4 * side, lengths, 0.4, color=colour, label=label)
    axes.set_yticks(places, list(map(shortened, ranked)))
    axes.xaxis.set_major_locator(MaxNLocator(5))
    axes.axvline(0, color="#333333", linewidth=0.8)
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure


@styled()
def plot_bars(amounts: Mapping[str, float], x: str) -> Picture:
    """A bar for each name, the first on top."""
    figure = Picture(figsize=(6.4, 1.0 + 0.28 * len(amounts)), layout="constrained")
    axes, places = new_axes(x, "", figure=figure), -np.arange(len(amounts))
    axes.barh(places, list(amounts.values()), 0.7, color=BLUE)
    axes.set_yticks(places, list(map(shortened, amounts)))
    axes.xaxis.set_major_locator(MaxNLocator(5))
    return figure
