"""One self-contained HTML page for the planner."""

import base64
from dataclasses import dataclass
from importlib import resources

import jinja2

from dp.budget import Budget
from leadtime.files.atomic import write_text
from leadtime.files.naming import PathLike
from leadtime.present import figures
from leadtime.present.studies import describe_comparison, describe_robustness
from leadtime.problem.options import TimeLimit, budget_of
from leadtime.problem.problem import Source
from leadtime.results.page import Page
from leadtime.results.solution import Solution
from leadtime.results.wording import constraint_rows, grid_text, level_rows, random_rows
from leadtime.solving.solve import solve
from leadtime.studies.comparison import ALWAYS, FIRST_COME, SEPARATE, Outcome, compare, outcome_of
from leadtime.studies.robustness import robustness
from leadtime.studies.tradeoffs import profit_by_order
from validation.certificate import nearness

_STUDY_SECONDS = 30.0


@dataclass(frozen=True)
class _Section:
    title: str
    page: Page
    figure: figures.Picture | None = None
    figure_text: str = ""

    @property
    def image(self) -> str:
        return base64.b64encode(self.figure.to_bytes("svg")).decode() if self.figure else ""


def _recommendation(solution: Solution, outcomes: list[Outcome]) -> list[str]:
    scenario, chances = solution.scenario, solution.order_up_to_chances
    owned = scenario.initial_stock
    if len(chances) > 1:
        draws = ", or ".join(
            f"{stock - owned} units with probability {chance:.1%}" for stock, chance in chances.items()
        )
        advice = [f"Order {draws}. Drawing lots meets the constraints at the least cost."]
    elif solution.order_up_to == owned:
        advice = [f"Order nothing now: keep the {owned} units on hand." if owned else "Order nothing now."]
    else:
        quantity = solution.order_up_to - owned
        advice = [
            f"Order {quantity} unit{'s' * (quantity > 1)}"
            + (f", to have {solution.order_up_to} in stock." if owned else ".")
        ]
    if solution.base_stocks and scenario.cycles != 1:
        later = solution.base_stocks[1:] or solution.base_stocks
        targets = (
            str(later[0])
            if len(set(later)) == 1
            else ", ".join(map(str, later[:12])) + ", …" * (len(later) > 12) + " in turn"
        )
        advice.append(f"In later cycles, buy what is owed and restock to {targets}.")
    alike: dict[tuple[int, ...], list[str]] = {}
    for customer in scenario.waiting_names:
        alike.setdefault(tuple(solution.commitment_levels.get(customer, ())), []).append(customer)
    for levels, names in alike.items():
        name = "” and “".join(names)
        if not levels:
            advice.append(f"For “{name}” orders no single curve is best: the plot shows how often to deliver now.")
        elif not any(levels):
            advice.append(f"Deliver “{name}” orders now whenever there is stock; otherwise promise them.")
        else:
            advice.append(
                f"Deliver “{name}” orders now while stock is above the curve, which goes from {levels[0]} at the "
                f"start of the cycle to {levels[-1]} at its end. Otherwise promise them."
            )
    if solution.beyond_levels and not solution.plan.is_small:
        advice.append("Some decisions depend on more than the stock: ask the solution's decide() and orders().")
    elif solution.beyond_levels:
        advice.append("Some decisions need the full table: leadtime solve FILE --policy table.csv writes it.")
    rivals = [o for o in outcomes if o.policy == FIRST_COME]
    gain = "".join(
        f", {abs(lead):,.2f} {'less' if lead < -0.005 else 'more'} than first come first served"
        for lead in (solution.profit - rival.profit for rival in rivals)
    )
    return [*advice, f"Expect a profit of {solution.profit:,.2f}{' per cycle' * scenario.is_average}{gain}."]


def _order_curve(solution: Solution, budget: Budget) -> dict[int, float]:
    """Cut off where most of the profit is gone, so that the peak stays readable."""
    profits = profit_by_order(solution, time_limit=budget)
    floor = solution.profit - 0.6 * abs(solution.profit)
    return {
        stock: profit for stock, profit in profits.items() if profit >= floor or abs(stock - solution.order_up_to) <= 3
    }


def _scenario_page(solution: Solution) -> Page:
    scenario, arrivals = solution.scenario, solution.scenario.arrivals
    settings = {key: value for key, value in scenario.to_dict().items() if not isinstance(value, dict | list)}
    settings = {"periods": scenario.n_periods, **settings, **scenario.costs.to_dict()}
    page = Page().table(
        ["class", "lead time", "price", "orders per cycle", "mean size"],
        (
            [c.name, str(c.lead_time), f"{c.price:,.2f}", f"{row.sum():.2f}", f"{c.mean_size:.2f}"]
            for c, row in zip(scenario.classes, arrivals, strict=True)
        ),
    )
    page.say(
        "; ".join(
            f"{key.replace('_', ' ')} {value:g}" if isinstance(value, float) else f"{key.replace('_', ' ')} {value}"
            for key, value in settings.items()
        ).capitalize()
        + "."
    )
    problem = solution.problem
    if problem.dynamics is not None:
        page.say(f"The rules are changed by the dynamics {problem.dynamics.__name__}.")
    if problem.edits is not None:
        page.say(
            f"The model was edited in Pyomo; the edits' own terms add {solution.edited_profit:,.2f} to the profit."
        )
    return page.say(f"Grid: {grid_text(solution.discretisation)}." * bool(solution.discretisation))


def report(
    source: Source,
    path: PathLike,
    *,
    title: str = "Stocking and promising plan",
    time_limit: TimeLimit = None,
) -> Solution:
    """Writes the page, and returns the solution that it is about."""
    budget = budget_of(time_limit)
    solution = source if isinstance(source, Solution) else solve(source, time_limit=budget)
    scenario = solution.scenario
    own, outcomes, curve = outcome_of("this plan", solution), [], {}
    if solution.problem.goal.is_profit:
        comparison = compare(solution, time_limit=budget.at_most(_STUDY_SECONDS))
        rivals, outcomes = describe_comparison(comparison), comparison.outcomes
        curve = {} if budget.overdue > 1 else _order_curve(solution, budget.at_most(_STUDY_SECONDS))
        sensitivity = describe_robustness(robustness(solution, time_limit=budget.at_most(_STUDY_SECONDS)))
    else:
        rivals = sensitivity = Page().say("Left out: it ranks plans by profit, and this model has another objective.")
    budget.report("drawing the report")
    policy = level_rows(Page(), solution.commitment_levels) if solution.commitment_levels else Page()
    service = Page().table(
        ["class", "accepted", "delivered now", "units promised"],
        (
            [
                c.name,
                *(f"{solution.measure(m, c.name):.2%}" for m in ("fill_rate", "immediate_rate")),
                f"{solution.measure('promised_units', c.name):.2f}",
            ]
            for c in scenario.classes
        ),
    )
    service.say(
        f"A cycle ends with no stock with probability {solution.measure('stockout_probability'):.1%}, "
        f"and with {own.leftover_mean:.2f} units on average."
    )
    leftovers = {o.policy: o.leftover_distribution for o in outcomes or [own] if o.policy not in (ALWAYS, SEPARATE)}
    prices = (
        constraint_rows(Page(), solution.constraints)
        if solution.constraints
        else Page().say("There are no constraints, so there are no shadow prices.")
    )
    sections = [
        _Section(
            "Policy",
            random_rows(policy.say(*solution.beyond_levels), solution.random_choices),
            figures.plot_policy(solution) if scenario.waiting else None,
            "When to deliver now, by period and stock",
        ),
        _Section("Comparison of policies", rivals),
        _Section(
            "Profit against order quantity",
            Page().say(
                "Every later decision is the best one for that order." * bool(curve),
                "Orders that cannot meet the constraints are left out." * bool(curve and solution.constraints),
            ),
            figures.plot_lines({"profit": curve}, "Stock after the first order", "Expected profit") if curve else None,
            "Expected profit for each first order",
        ),
        _Section(
            "Service and leftover",
            service,
            figures.plot_distributions(leftovers, "Stock left at a cycle's end"),
            "Distribution of leftover stock",
        ),
        _Section("Shadow prices", prices),
        _Section("Sensitivity", sensitivity),
    ]
    text = resources.files("leadtime.present").joinpath("report.html.jinja").read_text("utf-8")
    template = jinja2.Environment(autoescape=True).from_string(text, {"nearness": nearness})
    advice = _recommendation(solution, outcomes) + [f"Caution: {note}" for note in scenario.notes]
    shown = [section for section in sections if section.figure or section.page.blocks]
    write_text(
        path,
        template.render(
            title=title, advice=advice, sections=shown, solution=solution, scenario=_scenario_page(solution)
        ),
    )
    return solution
