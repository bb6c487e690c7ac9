"""Draws a general MDP's policy: the action over two parts of the state."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, to_rgba
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, MaxNLocator

from dp.errors import InputError, TooLarge
from dp.parts import Part, parts_of, reader_of
from leadtime.present.figures import Picture, new_axes, shortened
from leadtime.solving.general.solution import MDPSolution

PERIOD = "period"
_MOST_CELLS = 16_000_000
_MOST_COLOURS = 20
_NUMBERS_AS_NAMES = 8  # more actions that are numbers get a scale of colours
_UNREACHED = 0.4  # opacity


class _Axis(NamedTuple):
    name: str
    read: Callable[[int, Hashable], Any]  # of the period and the state


class _Decision(NamedTuple):
    """What the policy does in one state."""

    mass: float  # the flow through the state
    action: Hashable  # the likeliest one
    draws_lots: bool


def plot_actions(
    solution: MDPSolution, x: Part | None, y: Part | None, at: Mapping[Any, Any], period: int | None
) -> Picture:
    """A cell for each pair of values. Where several states share a cell, it shows the one that is visited most."""
    periods = solution._decisions
    if period is not None and not (isinstance(period, int) and 1 <= period <= len(periods)):
        raise InputError(f"period: {period!r} is not from 1 to {len(periods)}")
    shown = [period or 1 + max(range(len(periods)), key=lambda index: len(periods[index].states))]
    example = periods[shown[0] - 1].states[0]
    held = [(_axis(part, example, "at"), value) for part, value in at.items()]
    across, up = _axes(example, x, y, {axis.name for axis, _ in held}, has_periods=len(periods) > 1 and not period)
    if PERIOD in (across.name, up.name) and PERIOD not in parts_of(example):
        shown = list(range(1, len(periods) + 1))
    by_cell: dict[tuple[Any, Any], list[_Decision]] = defaultdict(list)
    for when in shown:
        for state, decision in _decisions_in(solution, when):
            if all(axis.read(when, state) == value for axis, value in held):
                by_cell[across.read(when, state), up.read(when, state)].append(decision)
    if not by_cell:
        raise InputError(f"at: no state has {', '.join(f'{axis.name} = {value!r}' for axis, value in held)}")
    remarks = [f"period {shown[0]}"] if len(periods) > 1 and len(shown) == 1 else []
    remarks += [f"{axis.name} = {value}" for axis, value in held]
    title = ", ".join(["The action", *remarks])
    if any(len({each.action for each in decisions}) > 1 for decisions in by_cell.values()):
        title += "\nIt also depends on other parts; a cell shows its most visited state"
    if not solution.certificate.ok:
        title += "\nThe policy is not proven optimal"
    axes = new_axes(shortened(across.name), shortened(up.name), title)
    _draw(axes, {cell: max(decisions, key=lambda each: each.mass) for cell, decisions in by_cell.items()})
    figure: Picture = axes.figure
    return figure


def _axis(part: Part, example: Hashable, field: str) -> _Axis:
    if part == PERIOD and PERIOD not in parts_of(example):
        return _Axis(PERIOD, lambda period, state: period)
    name, read = reader_of(part, example, field)
    return _Axis(name, lambda period, state: read(state))


def _axes(example: Hashable, x: Part | None, y: Part | None, held: set[str], has_periods: bool) -> list[_Axis]:
    """Those that were not chosen are the next free parts. A state of one part is drawn over the periods, if any."""
    chosen = [None if part is None else _axis(part, example, field) for part, field in ((x, "x"), (y, "y"))]
    taken = held | {axis.name for axis in chosen if axis}
    free = [name for name in parts_of(example) if name not in taken]
    if len(free) < chosen.count(None) and has_periods and PERIOD not in taken:
        free.insert(0, PERIOD)
    spare = (_axis(name, example, "x") for name in free)
    return [axis or next(spare, _Axis("", lambda period, state: "")) for axis in chosen]


def _decisions_in(solution: MDPSolution, period: int) -> Iterator[tuple[Hashable, _Decision]]:
    mdp, decisions = solution.proof.mdp, solution._decisions[period - 1]
    stage, flow = mdp.stages[period - 1], solution.proof.flow[mdp.pairs_of(period - 1)]
    for number, mass in enumerate(np.add.reduceat(flow, stage.first_pair[:-1]).tolist()):
        chances = decisions.chances_of(number)
        yield decisions.states[number], _Decision(mass, max(chances, key=chances.__getitem__), len(chances) > 1)


def _in_order(values: list[Any]) -> list[Any]:
    try:
        return sorted(set(values))
    except TypeError:
        return list(dict.fromkeys(values))


def _draw(axes: Any, cells: Mapping[tuple[Any, Any], _Decision]) -> None:
    columns, rows = (_in_order([cell[side] for cell in cells]) for side in (0, 1))
    if len(columns) * len(rows) > _MOST_CELLS:
        raise TooLarge(f"x and y: {len(columns):,} by {len(rows):,} values are past the limit of {_MOST_CELLS:,} cells")
    column_of, row_of = ({value: at for at, value in enumerate(values)} for values in (columns, rows))
    column, row = np.array([(column_of[across], row_of[up]) for across, up in cells]).T
    colours, keys = _colours(axes, _in_order([decision.action for decision in cells.values()]))
    image = np.zeros((len(rows), len(columns), 4))
    image[row, column] = [colours[decision.action] for decision in cells.values()]
    if (is_unreached := np.array([decision.mass == 0 for decision in cells.values()])).any():
        image[row[is_unreached], column[is_unreached], 3] = _UNREACHED
        keys.append(Patch(color="#999999", alpha=_UNREACHED, label="pale: not visited"))
    axes.imshow(image, origin="lower", aspect="auto", interpolation="nearest")
    if (draws_lots := np.array([decision.draws_lots for decision in cells.values()])).any():
        look: dict[str, Any] = {"marker": "o", "color": "black", "markerfacecolor": "white", "linestyle": ""}
        axes.plot(column[draws_lots], row[draws_lots], **look)
        keys.append(Line2D([], [], label="draws lots", **look))
    axes.grid(False)
    for axis, values in ((axes.xaxis, columns), (axes.yaxis, rows)):
        _label(axis, values)
    if keys:
        axes.figure.legend(handles=keys, loc="outside right upper", frameon=False, fontsize=9)


def _colours(axes: Any, actions: list[Any]) -> tuple[dict[Hashable, Any], list[Any]]:
    """Each action's colour, and the legend's entries."""
    if len(actions) > _NUMBERS_AS_NAMES and all(isinstance(action, int | float | np.number) for action in actions):
        scale = ScalarMappable(Normalize(actions[0], actions[-1]), "viridis")
        axes.figure.colorbar(scale, ax=axes, label="action")
        return {action: scale.to_rgba(action) for action in actions}, []
    palette = matplotlib.colormaps["tab10" if len(actions) <= 10 else "tab20" if len(actions) <= 20 else "turbo"]
    places = range(len(actions)) if len(actions) <= _MOST_COLOURS else np.linspace(0, 1, len(actions))
    colours = {action: to_rgba(palette(place)) for action, place in zip(actions, places, strict=True)}
    listed = actions[:: 1 + (len(actions) - 1) // _MOST_COLOURS]
    keys = [Patch(color=colours[action], label=f" {shortened(str(action))}") for action in listed]
    if len(listed) < len(actions):
        keys.append(Patch(color="white", label=f"{len(actions) - len(listed)} more lie between"))
    return colours, keys


def _label(axis: Any, values: list[Any]) -> None:
    """Each value has one row or column, however far it is from the next."""

    def text(place: float, _: Any) -> str:
        value = values[round(place)] if 0 <= round(place) < len(values) else ""
        return f"{value:g}" if isinstance(value, float) else shortened(str(value))

    axis.set_major_locator(MaxNLocator(nbins=10, integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
    axis.set_major_formatter(FuncFormatter(text))
