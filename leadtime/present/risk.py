"""The text and the plot of a policy's risk."""

from typing import TYPE_CHECKING

import numpy as np

from dp.distribution import Distribution
from leadtime.model.money import COSTS, PROFITS
from leadtime.results.page import Page
from leadtime.results.solution import Solution
from leadtime.results.wording import constraint_rows, plain_verdict

if TYPE_CHECKING:
    from leadtime.present.figures import Picture
    from leadtime.studies.risk import Risk

_UNSEEN = 1e-4  # the plot leaves out each tail of this probability
_MOST_STEPS = 2_000
_COST_QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95, 0.99)  # the bad runs are at the high end


def describe_risk(result: "Risk", with_verdict: bool = True) -> Page:
    columns = {"this policy": result} | ({"best mean": result.best_mean} if result.best_mean else {})
    framing = result.framing
    means = (f"{framing.shown(each.profit):,.{2 if each.is_simulated else 6}f}" for each in columns.values())
    rows = [[f"Mean {framing.noun}", *means]]
    rows.append([f"Mean of the worst {100 * result.share:g}% (CVaR)", *(_cvar(each) for each in columns.values())])
    if result.level is not None:
        worse = f"{'more' if framing == COSTS else 'less'} than {framing.shown(result.level):,.12g}"
        rows.append([f"Chance of {worse}", *(_chance(each) for each in columns.values())])
    if result.order_up_to is not None:
        rows.append(["Order up to", *(str(each.order_up_to) for each in columns.values())])
    page = Page().table(["", *columns], rows) if result.best_mean else Page().facts({row[0]: row[1] for row in rows})
    quantiles = ([name, *(f"{amount:,.2f}" for amount in _quantiles(each).values())] for name, each in columns.items())
    page.table([f"{framing.noun}'s quantiles", *_quantiles(result)], quantiles)
    if result.differences:
        page.say("Against the policy with the best mean:", *(f"- {sentence}" for sentence in result.differences))
    if framing == COSTS and result.level is not None and result.level > 0:
        page.say(f"A level is a profit. For a cost of more than {result.level:,.12g}, give -{result.level:.12g}.")
    page.say(*result.notes)
    solution = result.solution
    if solution is None or not with_verdict:
        return page
    constraint_rows(page, solution.constraints, framing if isinstance(solution, Solution) else PROFITS).say(
        *solution.certificate.notes
    )
    if not isinstance(solution, Solution):
        return page.say(f"{solution.certificate.verdict}.")
    if solution.objective is not None and not solution.problem.goal.is_profit and not solution.certificate.ok:
        low, high = sorted(map(framing.shown, (solution.bounds.lower, solution.bounds.upper)))
        page.say(f"The best objective is from {low:,.6g} to {high:,.6g}.")
    return page.say(plain_verdict(solution))


def _quantiles(result: "Risk") -> dict[str, float]:
    if result.framing != COSTS:
        return result.quantiles
    costs = Distribution(0.0 - result.distribution.profits[::-1], result.distribution.chances[::-1])
    return {f"{share:.0%}": costs.quantile(share) for share in _COST_QUANTILES}


def _cvar(result: "Risk") -> str:
    cvar, (low, high) = result.framing.shown(result.cvar), sorted(map(result.framing.shown, result.cvar_bounds))
    return f"{cvar:,.6f}" if low == high else f"{cvar:,.2f} ({low:,.2f} to {high:,.2f})"


def _chance(result: "Risk") -> str:
    assert result.profit_below is not None
    assert result.profit_below_bounds is not None
    low, high = result.profit_below_bounds
    return f"{result.profit_below:.6g}" if low == high else f"{result.profit_below:.3g} ({low:.3g} to {high:.3g})"


def plot_risk(result: "Risk") -> "Picture":
    """The probability of ending at or below each profit, or at or above each cost, with the worst share marked.

    Args:
        result: From ``risk``. A policy that heeds risk is drawn beside the one with the best mean.

    Returns:
        A matplotlib figure.
    """
    from matplotlib.ticker import PercentFormatter

    from leadtime.present.figures import BLUE, ORANGE, new_axes, styled

    framing = result.framing
    labels = f"{framing.noun.capitalize()} of one run", f"Chance of no {'less' if framing == COSTS else 'more'}"
    with styled():
        axes = new_axes(*labels, "Simulated" if result.is_simulated else "")
        for each, name, colour in (result, "this policy", BLUE), (result.best_mean, "best mean", ORANGE):
            if each is None:
                continue
            amounts, at_most = framing.sign * each.distribution.profits, np.cumsum(each.distribution.chances)
            # Of many small steps, only those are drawn that can be seen.
            levels = np.append(_UNSEEN * min(1.0, result.share), np.linspace(_UNSEEN, 1 - _UNSEEN, _MOST_STEPS))
            shown = np.unique(np.minimum(np.searchsorted(at_most, levels), len(amounts) - 1))
            before = np.append(0.0, at_most)[shown[0]]
            axes.step(amounts[[shown[0], *shown]], [before, *at_most[shown]], where="post", color=colour, label=name)
            cvar = framing.shown(each.cvar)
            axes.plot([cvar], [result.share], "o", color=colour, label=f"its CVaR, {cvar:,.2f}")
        axes.axhline(result.share, color="#555555", linestyle=":", linewidth=1)
        if result.level is not None:
            level = framing.shown(result.level)
            axes.axvline(level, color="#555555", linestyle="--", linewidth=1, label=f"{level:,.12g}")
        axes.yaxis.set_major_formatter(PercentFormatter(1.0))
        axes.legend(frameon=False, fontsize=10)
    figure: Picture = axes.figure
    return figure
