"""The text and the plot of a policy's risk."""

from typing import TYPE_CHECKING

import numpy as np

from leadtime.results.page import Page
from leadtime.results.solution import Solution
from leadtime.results.wording import constraint_rows, plain_verdict

if TYPE_CHECKING:
    from leadtime.present.figures import Picture
    from leadtime.studies.risk import Risk

_UNSEEN = 1e-4  # the plot leaves out each tail of this probability
_MOST_STEPS = 2_000


def describe_risk(result: "Risk", with_verdict: bool = True) -> Page:
    columns = {"this policy": result} | ({"best mean": result.best_mean} if result.best_mean else {})
    rows = [["Mean profit", *(f"{each.profit:,.{2 if each.is_simulated else 6}f}" for each in columns.values())]]
    rows.append([f"Mean of the worst {100 * result.share:g}% (CVaR)", *(_cvar(each) for each in columns.values())])
    if result.level is not None:
        rows.append([f"Chance of less than {result.level:,.12g}", *(_chance(each) for each in columns.values())])
    if result.order_up_to is not None:
        rows.append(["Order up to", *(str(each.order_up_to) for each in columns.values())])
    page = Page().table(["", *columns], rows) if result.best_mean else Page().facts({row[0]: row[1] for row in rows})
    quantiles = ([name, *(f"{profit:,.2f}" for profit in each.quantiles.values())] for name, each in columns.items())
    page.table(["profit's quantiles", *result.quantiles], quantiles)
    if result.differences:
        page.say("Against the policy with the best mean:", *(f"- {sentence}" for sentence in result.differences))
    page.say(*result.notes)
    solution = result.solution
    if solution is None or not with_verdict:
        return page
    constraint_rows(page, solution.constraints).say(*solution.certificate.notes)
    if not isinstance(solution, Solution):
        return page.say(f"{solution.certificate.verdict}.")
    if solution.objective is not None and not solution.problem.goal.is_profit and not solution.certificate.ok:
        page.say(f"The best objective is from {solution.bounds.lower:,.6g} to {solution.bounds.upper:,.6g}.")
    return page.say(plain_verdict(solution))


def _cvar(result: "Risk") -> str:
    low, high = result.cvar_bounds
    return f"{result.cvar:,.6f}" if low == high else f"{result.cvar:,.2f} ({low:,.2f} to {high:,.2f})"


def _chance(result: "Risk") -> str:
    assert result.profit_below is not None
    assert result.profit_below_bounds is not None
    low, high = result.profit_below_bounds
    return f"{result.profit_below:.6g}" if low == high else f"{result.profit_below:.3g} ({low:.3g} to {high:.3g})"


def plot_risk(result: "Risk") -> "Picture":
    """The probability of ending at or below each profit, with the worst share marked.

    Args:
        result: From ``risk``. A policy that heeds risk is drawn beside the one with the best mean.

    Returns:
        A matplotlib figure.
    """
    from matplotlib.ticker import PercentFormatter

    from leadtime.present.figures import BLUE, ORANGE, new_axes, styled

    with styled():
        axes = new_axes("Profit of one run", "Chance of no more", "Simulated" if result.is_simulated else "")
        for each, name, colour in (result, "this policy", BLUE), (result.best_mean, "best mean", ORANGE):
            if each is None:
                continue
            profits, at_most = each.distribution.profits, np.cumsum(each.distribution.chances)
            # Of many small steps, only those are drawn that can be seen.
            levels = np.append(_UNSEEN * min(1.0, result.share), np.linspace(_UNSEEN, 1 - _UNSEEN, _MOST_STEPS))
            shown = np.unique(np.minimum(np.searchsorted(at_most, levels), len(profits) - 1))
            before = np.append(0.0, at_most)[shown[0]]
            axes.step(profits[[shown[0], *shown]], [before, *at_most[shown]], where="post", color=colour, label=name)
            axes.plot([each.cvar], [result.share], "o", color=colour, label=f"its CVaR, {each.cvar:,.2f}")
        axes.axhline(result.share, color="#555555", linestyle=":", linewidth=1)
        if result.level is not None:
            axes.axvline(result.level, color="#555555", linestyle="--", linewidth=1, label=f"{result.level:,.12g}")
        axes.yaxis.set_major_formatter(PercentFormatter(1.0))
        axes.legend(frameon=False, fontsize=10)
    figure: Picture = axes.figure
    return figure
