"""The plot of bid prices."""

import math

import numpy as np
from matplotlib import colormaps

from leadtime.present.figures import Picture, new_axes, styled, whole_ticks
from leadtime.studies.postoptimal.bids import BidPrices

_MOST_LINES, _MOST_PANELS = 6, 4


@styled()
def plot_bid_prices(bids: BidPrices) -> Picture:
    """Draws each bid price through the cycle, with a line for each of a few stocks.

    Args:
        bids: From ``bid_prices``, or the ``bid_prices`` of a ``sensitivity``.

    Returns:
        A matplotlib figure, with a panel for the stock and for each of the first three kinds of promise.
    """
    panels = list(bids.prices.items())[:_MOST_PANELS]
    figure = Picture(figsize=(6.4, 1.2 + 2.2 * max(1, len(panels))), layout="constrained")
    for place, (name, table) in enumerate(panels, start=1):
        title = f"{name.capitalize()}, in cycle {bids.cycle}"
        axes = new_axes("Period", "Bid price", title, figure, (len(panels), 1, place))
        finite = np.where(np.isfinite(table), table, math.nan)
        with_figures = np.flatnonzero(~np.isnan(finite).all(axis=0))
        count = min(_MOST_LINES, len(with_figures))
        for column in with_figures[np.linspace(0, len(with_figures) - 1, count).round().astype(int)]:
            colour = colormaps["viridis"](0.85 * column / max(1, len(bids.stocks) - 1))
            marker = "." if len(bids.periods) < 40 else ""
            axes.plot(bids.periods, finite[:, column], color=colour, marker=marker, label=str(bids.stocks[column]))
        whole_ticks(axes.xaxis)
        if count:
            axes.legend(title="Stock", frameon=False, fontsize=10, loc="center left", bbox_to_anchor=(1, 0.5))
    return figure
