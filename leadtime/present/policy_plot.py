"""Draws the answers to orders: against the time in the cycle and the stock, and against the stock and the promises."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.colors import LinearSegmentedColormap, ListedColormap
from matplotlib.patches import Patch
from matplotlib.ticker import PercentFormatter

from dp.arrays import Floats, Ints
from dp.errors import InputError
from dp.parts import Part
from leadtime.model.answers import DECLINE, DELIVER, LOST, Order
from leadtime.model.demand import demand_moments
from leadtime.model.timeline import days_of, moment_in_words
from leadtime.present.figures import BLUE, ORANGE, Picture, new_axes, shortened, styled, whole_ticks
from leadtime.present.mdp_plot import plot_actions
from leadtime.results.solution import Solution
from leadtime.solving.general.solution import MDPSolution
from leadtime.solving.general.thresholds import ThresholdPolicy
from leadtime.studies.simulation import SAMPLED_PATHS, sampled_deliveries, sampled_states

_DRAWN_CHANCE = 1e-9

_MOMENTS = (0.4, 0.8)  # shares of the cycle
_MOST_CLASSES, _MOST_CELLS = 4, 120
_LATER = DELIVER + 2  # any promise past the next cycle start
_LOOKS = {
    LOST: ("lost", "#555555"),
    DECLINE: ("decline", "#b5b5b5"),
    DELIVER: ("deliver now", "#4f88bd"),
    DELIVER + 1: ("promise next start", "#f0b48f"),
    _LATER: ("promise later", "#c8551b"),
}


@styled()
def plot_policy(
    solution: Solution | MDPSolution | ThresholdPolicy,
    x: Part | None = None,
    y: Part | None = None,
    *,
    at: Mapping[Any, Any] | None = None,
    period: int | None = None,
) -> Picture:
    """A panel per class that can wait: its level curve, or the share delivered now where it has none.

    The shares are exact, unless the solution is a simulated one. A panel's title then says that it is sampled.
    For a general MDP, it draws the action over two parts of the state.

    Args:
        solution: A result of ``solve``, ``solve_mdp``, ``solve_model`` or ``best_threshold``.
        x: For a general MDP, the part of the state to go across: a field's name, a position in the tuple, a function
            of the state, or "period". By default the first part.
        y: The part to go up; by default the next one.
        at: The values at which to hold further parts, by their names or positions.
        period: The period to draw, from 1; by default the first one with the most states.

    Returns:
        A matplotlib figure.

    Raises:
        InputError: No class can wait, or the state has no such part.
    """
    if isinstance(solution, MDPSolution | ThresholdPolicy):
        return plot_actions(
            solution if isinstance(solution, MDPSolution) else solution.solution, x, y, at or {}, period
        )
    if not isinstance(solution, Solution):
        raise InputError(f"solution: expected a Solution, not {type(solution).__name__}; see solve and solve_mdp")
    if (x, y, at, period) != (None, None, None, None):
        raise InputError("x, y, at and period: these are for a general MDP, not for a scenario")
    names, levels = solution.scenario.waiting_names, solution.commitment_levels
    if not names:
        raise InputError("classes: no class can wait, so there is no policy to draw")
    shares = None if len(levels) == len(names) else delivered_shares(solution)
    panels = {name: [name] for name in names}
    if shares is None and all(row == levels[names[0]] for row in levels.values()):
        panels = {names[0]: list(names)}
    figure = Picture(figsize=(6.4, 0.6 + 3.2 * len(panels)), layout="constrained")
    for place, (name, members) in enumerate(panels.items(), start=1):
        title = f"Orders of class {shortened(', '.join(members))}"
        if solution.scenario.n_cycles > 1:
            title += ", first cycle"
        if solution.is_simulated:
            title += " (sampled)"
        axes = new_axes("Period", "Stock on hand", title, figure, (len(panels), 1, place))
        whole_ticks(axes.xaxis, axes.yaxis)
        _label_the_time(axes, solution)
        if name in levels:
            _draw_curve(axes, levels[name], solution.order_up_to)
        elif shares is not None:
            _draw_shares(axes, shares[names.index(name)], solution.scenario.n_periods)
    return figure


def caption_of(solution: Solution) -> str:
    caption = "When to deliver an order that could wait, by the time in the cycle and the stock."
    if len(solution.commitment_levels) == len(solution.scenario.waiting):
        return caption
    caption += " The shading is the share of such orders that are delivered now, whatever has been promised."
    if solution.is_simulated:
        return (
            f"{caption} It is sampled from {SAMPLED_PATHS:,} runs, and is blank where none of them met such an order."
        )
    return (
        f"{caption} It is computed from exact probabilities. It is blank where the plan cannot deliver, and where "
        "such an order comes with a chance under one in a billion."
    )


def delivered_shares(solution: Solution) -> Floats:
    """(classes that can wait, periods, stock): the share of the first cycle's orders that are delivered now.

    It is NaN where the policy has next to no such choice.
    """
    deliveries = solution.plan.first_deliveries()
    if deliveries is None:
        return sampled_deliveries(solution)
    possible, made = deliveries
    is_drawn = possible > _DRAWN_CHANCE
    stocks = 1 + np.flatnonzero(is_drawn.any(axis=(0, 1))).max(initial=0)
    shares: Floats = np.divide(made, possible, out=np.full(made.shape, np.nan), where=is_drawn)[:, :, :stocks]
    return shares


def _label_the_time(axes: Any, solution: Solution) -> None:
    """The periods of a grid are the solver's, and mean nothing to a planner."""
    scenario = solution.scenario
    if scenario.week_starts is not None and not scenario.is_pooled:
        midnights = 0.5 + np.linspace(0, scenario.n_periods, 8)
        axes.set_xticks(midnights, [""] * 8)
        axes.set_xticks((midnights[1:] + midnights[:-1]) / 2, [day[:3] for day in days_of(scenario)], minor=True)
        axes.tick_params(axis="x", which="minor", length=0, pad=6)
        axes.set_xlabel("Day of the week")
    elif solution.problem.grid is not None:
        axes.set_xticks(0.5 + np.linspace(0, scenario.n_periods, 6), [f"{share}%" for share in range(0, 101, 20)])
        axes.set_xlabel("Share of the cycle gone")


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


def _draw_shares(axes: Any, shares: Floats, periods: int) -> None:
    extent = (0.5, periods + 0.5, -0.5, shares.shape[1] - 0.5)
    colours = LinearSegmentedColormap.from_list("", ["#f3cdb8", BLUE])
    look = {"cmap": colours, "vmin": 0, "vmax": 1, "interpolation": "nearest"}
    image = axes.imshow(shares.T, origin="lower", aspect="auto", extent=extent, **look)
    axes.grid(False)
    axes.figure.colorbar(image, label="Share delivered now", format=PercentFormatter(1.0))


@styled()
def plot_policy_map(solution: Solution) -> Picture:
    """A panel for each class that can wait, early and late in the first cycle.

    Each covers the stocks that simulated paths have by then, and as many promises as could be expected at most.
    The rest of the state is that of a typical path.
    """
    scenario = solution.scenario
    periods = sorted({max(1, round(share * scenario.n_periods)) for share in _MOMENTS})
    met, customers = sampled_states(solution, periods), scenario.waiting[:_MOST_CLASSES]
    figure = Picture(figsize=(6.4, 0.7 + 2.3 * len(customers)), layout="constrained")
    colours, shown = ListedColormap([colour for _, colour in _LOOKS.values()]), set[int]()
    for column, period in enumerate(periods):
        could_wait = demand_moments(scenario)[0][list(scenario.waiting), : period - 1].sum() * scenario.factor_in(0)
        stocks, promises, states = _grid(met[period], math.ceil(could_wait))
        when = moment_in_words(scenario, period).removeprefix("in ").replace("into the cycle", "in")
        for row, customer in enumerate(customers):
            terms = scenario.classes[customer]
            size = 1 if scenario.splits else min(terms.size_chances)
            chances = solution.plan.answer_chances(0, period, states, Order(customer, size))
            answers = np.ma.array(np.minimum(chances.argmax(axis=1), _LATER), mask=~chances.any(axis=1))
            shown |= set(answers.compressed().tolist())
            units = f" ({size} units)" if size > 1 else ""
            title = f"{shortened(terms.name)[:18]}{units}, {when}"
            place = len(customers), len(periods), row * len(periods) + column + 1
            axes = new_axes("Stock on hand", "" if column else "Promised for\nnext start", title, figure, place)
            axes.grid(False)
            whole_ticks(axes.xaxis, axes.yaxis)
            axes.locator_params(nbins=5)
            look: dict[str, Any] = {"cmap": colours, "vmin": -0.5, "vmax": _LATER + 0.5, "interpolation": "nearest"}
            cells = answers.reshape(len(promises), len(stocks))
            axes.imshow(cells, origin="lower", aspect="auto", extent=(*_edges(stocks), *_edges(promises)), **look)
    keys = [Patch(color=colour, label=label) for code, (label, colour) in _LOOKS.items() if code in shown]
    figure.legend(handles=keys, loc="outside upper center", ncols=3, frameon=False)
    return figure


def _grid(met: Ints, most_promised: int) -> tuple[Ints, Ints, Ints]:
    """The stocks, the promises, and a state for each pair of them."""
    tops = met[:, 0].max(), max(met[:, 1].max(), most_promised)
    stocks, promises = (np.arange(0, top + 1, 1 + top // _MOST_CELLS) for top in tops)
    typical = met[np.abs(met - np.median(met, axis=0))[:, 2:].sum(axis=1).argmin()]
    states = np.tile(typical, (len(stocks) * len(promises), 1))
    states[:, 0], states[:, 1] = np.tile(stocks, len(promises)), promises.repeat(len(stocks))
    return stocks, promises, states


def _edges(values: Ints) -> tuple[float, float]:
    half = (values[1] - values[0]) / 2 if len(values) > 1 else 0.5
    return values[0] - half, values[-1] + half
