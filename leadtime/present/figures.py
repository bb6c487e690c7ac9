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

from dp.arrays import Floats
from dp.errors import InputError
from leadtime.disk.atomic import replacing
from leadtime.disk.naming import FileError, PathLike
from leadtime.engines.stored.thresholds import threshold_rule
from leadtime.model.account import PROFITS, Account
from leadtime.results.solution import Solution
from leadtime.studies.sampling import sampled_deliveries

if TYPE_CHECKING:
    from leadtime.studies.tradeoffs import Frontier

BLUE, ORANGE = "#1f5f99", "#c8551b"
_COLOURS = [BLUE, ORANGE, "#2e8b57", "#7b4ea3", "#8c6d31", "#555555"]
_MARKERS = "osD^vP"
_MOST_BARS = 16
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


def save_figure(figure: Picture, path: PathLike) -> None:
    """Writes a figure as PNG, SVG or PDF, by the path's ending.

    Args:
        figure: From one of the plotting functions.
        path: The file to write. It is written whole or not at all.

    Raises:
        InputError: The file cannot be written, or its ending is not known.
    """

    ending = Path(path).suffix.lower()[1:]
    if ending not in ("png", "svg", "pdf"):
        raise FileError(f"{path}: expected a name that ends in .png, .svg or .pdf")
    with replacing(path) as draft:
        draft.write_bytes(figure.to_bytes(ending))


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
def plot_lines(series: Mapping[str, Mapping[Any, float]], x: str, y: str, title: str = "") -> Picture:
    """Curves with their highest points marked.

    Args:
        series: Each curve's points, by its name.
        x: The horizontal axis's label.
        y: The vertical axis's label.
        title: The heading.

    Returns:
        A matplotlib figure.
    """
    axes, handles = new_axes(x, y, title), []
    for at, points in enumerate(series.values()):
        colour, best = _COLOURS[at % 6], max(points, key=lambda key, points=points: round(points[key], 9))  # type: ignore[misc]
        handles += axes.plot(list(points), list(points.values()), color=colour, marker="." if len(points) < 40 else "")
        axes.plot(best, points[best], "o", color=colour, markersize=9, fillstyle="none")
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
def plot_policy(solution: Solution) -> Picture:
    """A panel per class that can wait: its level curve, or the share delivered now where it has none.

    Args:
        solution: A result of ``solve``.

    Returns:
        A matplotlib figure.

    Raises:
        InputError: No class can wait.
    """
    names = solution.scenario.waiting_names
    if not names:
        raise InputError("classes: no class can wait, so there is no policy to draw")
    levels = solution.commitment_levels
    shares = None if len(levels) == len(names) else _delivered_shares(solution)
    panels = {name: [name] for name in names}
    if shares is None and all(row == levels[names[0]] for row in levels.values()):
        panels = {names[0]: list(names)}
    figure = Picture(figsize=(6.4, 0.6 + 3.2 * len(panels)), layout="constrained")
    for at, (name, members) in enumerate(panels.items(), start=1):
        title = f"Orders of class {shortened(', '.join(members))}"
        if solution.scenario.n_cycles > 1:
            title += ", first cycle"
        axes = new_axes("Period", "Stock on hand", title, figure, (len(panels), 1, at))
        whole_ticks(axes.xaxis, axes.yaxis)
        if solution.discretisation:  # the periods are the solver's, and mean nothing to the planner
            periods = solution.scenario.n_periods
            axes.set_xticks(0.5 + np.linspace(0, periods, 6), [f"{share}%" for share in range(0, 101, 20)])
            axes.set_xlabel("Share of the cycle gone")
        if name in levels:
            _draw_curve(axes, levels[name], solution.order_up_to)
        elif shares is not None:
            grid = shares[names.index(name)]
            extent = (0.5, solution.scenario.n_periods + 0.5, -0.5, grid.shape[1] - 0.5)
            colours = matplotlib.colors.LinearSegmentedColormap.from_list("", ["#f3cdb8", BLUE])
            image = axes.imshow(
                grid.T,
                origin="lower",
                aspect="auto",
                extent=extent,
                cmap=colours,
                vmin=0,
                vmax=1,
                interpolation="nearest",
            )
            axes.grid(False)
            figure.colorbar(image, label="Share delivered now", format=PercentFormatter(1.0))
    return figure


def _draw_curve(axes: Any, levels: list[int], opening: int) -> None:
    edges, top = np.arange(len(levels) + 1) + 0.5, 1.15 * max(*levels, min(opening, 2 * max(levels)), 2) + 0.5
    boundary = np.array(levels)
    axes.stairs(boundary, edges, fill=True, color=ORANGE, alpha=0.2)
    axes.stairs(np.full(len(levels), top), edges, baseline=boundary, fill=True, color=BLUE, alpha=0.12)
    axes.stairs(boundary, edges, baseline=None, color=ORANGE, linewidth=2)
    axes.set(xlim=edges[[0, -1]], ylim=(-0.02 * top, top))
    axes.text(0.98, 0.96, "Above the curve: deliver now", transform=axes.transAxes, ha="right", va="top", color=BLUE)
    if max(levels):
        axes.text(0.02, 0.05, "On or below: promise", transform=axes.transAxes, color="#8f3a10")


def _delivered_shares(solution: Solution) -> Floats:
    """(classes that can wait, periods, stock) in the first cycle; NaN where the policy never meets a choice."""
    if not solution.plan.is_small:
        return sampled_deliveries(solution)
    plan = solution.as_table()
    model, rule = plan.model, threshold_rule(plan.model)
    first = rule.pair < model.mdp.pair_starts[model.closing_stage(0)]
    pairs, selling = rule.pair[first], model.cycles[0].selling
    by_pair, stocks = (
        model.cycles[0].states.states[selling.node_state[selling.node_of_pair], 0],
        np.zeros(len(plan.flow), dtype=np.int64),
    )
    for period in range(1, model.periods + 1):
        for stage, block in model.blocks(0, period):
            stocks[model.mdp.pairs_of(stage)] = by_pair[block.pairs]
    stock = stocks[pairs]
    reached = plan.flow[pairs] > 0
    met, delivered = np.zeros((2, *rule.shape, stock[reached].max(initial=0) + 1))
    place = (rule.group[first][reached], rule.slot[first][reached], stock[reached])
    np.add.at(met, place, plan.flow[pairs][reached])
    np.add.at(delivered, place, (plan.flow[pairs] * rule.is_trigger[first])[reached])
    shares: Floats = np.divide(delivered, met, out=np.full(met.shape, np.nan), where=met > 0)
    return shares


@styled()
def plot_frontier(result: "Frontier") -> Picture:
    """Draws profit against the bound, with a dot at each breakpoint.

    Args:
        result: From ``frontier``.

    Returns:
        A matplotlib figure.
    """

    axes = new_axes(
        f"{'Minimum' if result.bound == 'min' else 'Maximum'} {shortened(result.measure)}", "Expected profit"
    )
    values, profits = [p.value for p in result.breakpoints], [p.profit for p in result.breakpoints]
    axes.plot(values, profits, color=BLUE, marker="o", markersize=3)
    title = "Each dot is a breakpoint" if result.proven else "Each dot is a breakpoint; the curve is not proven"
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
def plot_sensitivity(changes: Mapping[str, tuple[float, float]], account: Account = PROFITS) -> Picture:
    """Bars for what the best profit gains when each figure is lower and higher, the largest effect on top."""
    ranked = sorted(changes, key=lambda name: np.nanmax(np.abs(changes[name])))[-_MOST_BARS:]
    figure = Picture(figsize=(6.4, 1.3 + 0.32 * len(ranked)), layout="constrained")
    axes, places = new_axes(f"Change in the best {account.noun}", "", figure=figure), np.arange(len(ranked))
    for side, (label, colour) in enumerate((("if it is lower", ORANGE), ("if it is higher", BLUE))):
        lengths = [account.shown(changes[name][side]) for name in ranked]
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
