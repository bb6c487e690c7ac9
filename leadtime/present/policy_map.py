"""The answer to an order, drawn against the stock and the promises."""

import math
from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from dp.arrays import Ints
from leadtime.model.answers import DECLINE, DELIVER, LOST, Order
from leadtime.model.demand import demand_moments
from leadtime.model.timeline import moment_in_words
from leadtime.present.figures import Picture, new_axes, shortened, styled, whole_ticks
from leadtime.results.solution import Solution
from leadtime.studies.sampling import sampled_states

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
