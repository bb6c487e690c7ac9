"""Whether orders come in bursts, which the model does not expect. A trend is no burst."""

import numpy as np

from dp.arrays import Floats
from dp.errors import counted
from leadtime.logs.order_log import OrderLog

_BURSTY = 2.0  # variance over mean of the orders per cycle; the model has 1


def burstiness(counts: Floats) -> float | None:
    """The variance of the orders per cycle around their trend, over their mean; None unless that is clearly too high.

    Each cycle is compared with the mean of its two neighbours, which a trend leaves where it is. A step in the level
    makes two large differences, so the test leaves out the two largest. Neighbouring differences overlap, so they count
    for half as many.
    """
    from scipy.special import chdtrc

    local_mean = (counts[:-2] + counts[1:-1] + counts[2:]) / 3
    variances = (counts[:-2] - 2 * counts[1:-1] + counts[2:]) ** 2 / 6
    ratios = np.sort(variances[local_mean > 0] / local_mean[local_mean > 0])  # each is 1 on average, for Poisson orders
    usual = ratios[: -min(2, len(ratios) // 5) or None]
    if len(usual) < 2 or usual.mean() <= _BURSTY or chdtrc(len(usual) / 2, usual.sum() / 2) >= 0.01:
        return None
    return float(variances.mean() / counts.mean())


def burst_warnings(log: OrderLog, counts: Floats) -> list[str]:
    """``counts`` are the orders by product and whole cycle."""
    ratios = [ratio for ratio in map(burstiness, counts) if ratio is not None]
    if not ratios:
        return []
    whose = "Orders" if len(counts) == 1 else f"The orders of {counted(len(ratios), 'product')}"
    warning = (
        f"{whose} are much burstier than the model assumes: around their trend, their variance per cycle is "
        f"{np.median(ratios):.1f} times their mean, not 1. Expect lower profit and service than it predicts; a "
        "backtest shows how much."
    )
    if log.is_of_totals:
        warning += " A larger --order-size allows for that."
    elif not log.format.batches:
        warning += " If orders come together, --batches fits them as such, with split_orders."
    return [warning]
