"""One self-contained HTML page for the planner: advice in plain words, what it depends on, and the scenario."""

import math
from contextlib import suppress
from typing import Any

import numpy as np

from dp.deadline import Deadline
from dp.errors import InputError, OutOfTime, TooLarge
from leadtime.disk import PathLike, require_writable
from leadtime.model.money import COSTS, framing_of
from leadtime.model.options import Options, TimeLimit, deadline_of
from leadtime.model.problem import Source
from leadtime.model.timeline import Timeline
from leadtime.present import figures
from leadtime.present.bid_plot import plot_bid_prices
from leadtime.present.html_page import ReportFigure, ReportSection, write_report
from leadtime.present.policy_plot import caption_of, plot_policy, plot_policy_map
from leadtime.present.ranging import describe_sensitivity
from leadtime.present.risk import describe_risk, plot_risk
from leadtime.present.studies import describe_comparison, describe_robustness
from leadtime.present.summary import add_constraints, name_of
from leadtime.results.card_words import first_order_in_words
from leadtime.results.ordering_rules import rule_lines, rule_rows
from leadtime.results.page import Page, promises_key
from leadtime.results.practical_rule import PracticalRule
from leadtime.results.solution import Solution
from leadtime.results.wording import constraint_rows, grid_text, level_rows, random_rows, rounded_amount
from leadtime.scenario.lot_note import lot_notes_in
from leadtime.solving.practical.finding import rule_if_needed
from leadtime.solving.solve import solver_for
from leadtime.studies.comparison import ALWAYS, FIRST_COME, SEPARATE, Outcome, compare, outcome_of
from leadtime.studies.postoptimal import study as postoptimal
from leadtime.studies.risk import risk
from leadtime.studies.robustness import robustness
from leadtime.studies.sensitivity import SHARE, CapacityWorth, capacity_worth, sensitivity_of
from leadtime.studies.tradeoffs import profit_by_order
from lpmodels.highs import SolverFailure
from lpmodels.side import Infeasible

_STUDY_SECONDS = 30.0
_RANGING_SECONDS = 30.0
_RISK_SECONDS = 10.0
_OTHER_OBJECTIVE = "Left out: it ranks plans by profit, and this model has another objective."
_UNDER_RISK = "Left out: it is not available under a limit on risk."

_RULES_UP_FRONT = 3


def _practical_rule(solution: Solution, rule: PracticalRule | None) -> ReportSection:
    if rule is None:
        return ReportSection("Practical rule")
    page = add_constraints(rule.page(), solution, rule, len(solution.constraints))
    return ReportSection("Practical rule", page.say(f"The rest of this report is about {name_of(solution).lower()}."))


def _policy(solution: Solution) -> ReportSection:
    scenario, levels = solution.scenario, solution.commitment_levels
    section = ReportSection("Policy")
    if solution._serves_first_come:
        return ReportSection("Policy", Page().say("Deliver every order now, as long as there is stock."))
    # A simulated plan keeps to so narrow a band of stock that only the map shows its rule.
    if scenario.waiting and not solution.is_simulated:
        section.figures.append(ReportFigure(plot_policy(solution), caption_of(solution)))
    is_by_promises = not (solution.plan.ignores_promises or solution.plan.follows_profit)
    if scenario.waiting and solution.beyond_levels and is_by_promises:
        caption = "The likeliest answer by stock and promises, early and late in the first cycle."
        caption += " The axes reach as far as sampled runs do."
        if solution._dynamics.width > 2:
            caption += " Later promises and any other state are those of a typical run."
        section.figures.append(ReportFigure(plot_policy_map(solution), f"{caption} Blank states cannot occur."))
    if levels:
        section.page.say("Deliver now when the stock is above this level:")
        level_rows(section.page, levels, Timeline.of(solution.problem))
    promises_key(section.page.say(*solution.beyond_levels), solution.beyond_levels)
    random_rows(section.page, solution)
    return section


def _later_orders(solution: Solution) -> ReportSection:
    if solution.base_stocks:  # the recommendation says it all
        return ReportSection("Later orders")
    return ReportSection("Later orders", rule_rows(Page(), solution.ordering_rules, solution.scenario.is_infinite))


def _worth(solution: Solution, deadline: Deadline) -> CapacityWorth | None:
    if solution.scenario.capacity is not None and not deadline.expired:
        with suppress(InputError, SolverFailure, Infeasible):
            return capacity_worth(solution, time_limit=deadline.at_most(_STUDY_SECONDS))
    return None


def _shadow_prices(solution: Solution, worth: CapacityWorth | None) -> ReportSection:
    page, has_capacity = Page(), solution.scenario.capacity is not None
    framing = framing_of(solution.scenario)
    if not has_capacity and not solution.constraints:
        return ReportSection("Shadow prices", page.say("No capacity or constraint holds this plan back."))
    page.say(f"A shadow price is what the {framing.noun} changes by when a limit is raised by one unit.")
    if any(constraint.is_rate for constraint in solution.constraints):
        page.say("For a rate, it is the change for one percentage point.")
    if has_capacity:
        page.say(str(worth or "What more capacity is worth was not found within the limits."))
    if worth and solution.is_simulated:
        page.say("That is the change in the upper bound. Spare capacity may also help against bad luck.")
    return ReportSection("Shadow prices", constraint_rows(page, solution.constraints, framing))


def _sensitivity(solution: Solution, deadline: Deadline) -> ReportSection:
    section, plans = ReportSection("Sensitivity"), None
    framing = framing_of(solution.scenario)
    caption = f"How the best {framing.noun} changes if one figure is {SHARE:.0%} different and the plan adapts."
    if not solution.is_simulated:
        plans = robustness(solution, error=SHARE, time_limit=deadline.at_most(_STUDY_SECONDS))
        plans.plans.sort(key=lambda policy: -policy.loss)
        section.page.blocks += describe_robustness(plans, framing).blocks
    else:
        caption += " These are changes in the upper bound, so they leave out the effect of luck."
        section.page.say("leadtime robustness simulates what plans made on a wrong figure would lose.")
    changes = sensitivity_of(solution, plans, deadline.at_most(_STUDY_SECONDS))
    if found := {name: pair for name, pair in changes.items() if not all(map(math.isnan, pair))}:
        section.figures.append(ReportFigure(figures.plot_sensitivity(found, framing), caption))
    if missing := [name for name, pair in changes.items() if math.isnan(sum(pair))]:
        section.page.say(f"For lack of time or of a feasible plan, bars are missing for: {', '.join(missing)}.")
    return section


def _slopes_and_ranges(solution: Solution, deadline: Deadline) -> ReportSection:
    if solution.problem.has_risk:  # the section before it says why
        return ReportSection("")
    section = ReportSection("Slopes, ranges and bid prices")
    if deadline.expired:
        section.page.say("Left out: the time limit was reached. leadtime sensitivity finds them.")
        return section
    try:
        result = postoptimal.sensitivity(solution, time_limit=deadline.at_most(_RANGING_SECONDS))
    except (InputError, SolverFailure) as error:
        section.page.say(f"Left out: {error}.")
        return section
    section.page.blocks += describe_sensitivity(result, framing_of(solution.scenario)).blocks
    if not result.finished:
        section.page.say("leadtime sensitivity has more time for what is missing here.")
    if result.bid_prices is not None and result.bid_prices.prices:
        caption = (
            "What parting with a unit, or promising one, costs later on. All but the stock is as after the first order."
        )
        section.figures.append(
            ReportFigure(plot_bid_prices(result.bid_prices), " ".join([caption, *result.bid_prices.notes]))
        )
    return section


def _first_order(solution: Solution, deadline: Deadline) -> ReportSection:
    framing = framing_of(solution.scenario)
    section = ReportSection(f"{framing.noun.capitalize()} against order quantity")
    try:
        profits = {} if deadline.overdue > 1 else profit_by_order(solution, time_limit=deadline.at_most(_STUDY_SECONDS))
    except OutOfTime:
        return section
    # Cut off where most of the profit is gone, so that the peak stays readable.
    floor = solution.profit - 0.6 * abs(solution.profit)
    curve = {at: profit for at, profit in profits.items() if profit >= floor or abs(at - solution.order_up_to) <= 3}
    if not curve:
        return section
    labels = "Stock after the first order", f"Expected {framing.noun}"
    picture = figures.plot_lines({framing.noun: curve}, *labels, framing=framing)
    caption = f"The {framing.noun} for each first order, when every later decision is the best one for that order."
    if solution.constraints:
        caption += " Orders that cannot meet the constraints are left out."
    if len(solution.order_up_to_chances) > 1:
        picture.axes[0].axhline(framing.shown(solution.profit), color=figures.ORANGE, linestyle="--")
        caption += (
            " The dashed line is this plan. It beats the curve because it draws lots between orders, so the"
            " constraints need only hold on average. Each point on the curve must meet them with one order alone."
        )
    section.figures.append(ReportFigure(picture, caption))
    return section


def _service(solution: Solution, outcomes: list[Outcome]) -> ReportSection:
    own = outcome_of("this plan", solution)
    page = Page().table(
        ["class", "accepted", "delivered now", "units promised"],
        (
            [
                c.name,
                *(f"{solution.measure(m, c.name):.2%}" for m in ("fill_rate", "immediate_rate")),
                f"{solution.measure('promised_units', c.name):,.2f}",
            ]
            for c in solution.scenario.classes
        ),
    )
    page.say(
        f"A cycle ends with no stock with probability {solution.measure('stockout_probability'):.1%}, "
        f"and with {own.leftover_mean:.2f} units on average."
    )
    leftovers = {o.policy: o.leftover_distribution for o in outcomes or [own] if o.policy not in (ALWAYS, SEPARATE)}
    picture = figures.plot_distributions(leftovers, "Stock left at a cycle's end")
    return ReportSection("Service and leftover", page, [ReportFigure(picture, "How likely each leftover stock is.")])


def _risk(solution: Solution, deadline: Deadline) -> ReportSection:
    if solution.scenario.is_infinite:
        return ReportSection("Risk")
    limits = [term.risk for term in solution.problem.goal.terms if term.risk]
    share = next((limit.figure for limit in limits if limit.name == "cvar"), 0.05)
    level = next((limit.figure for limit in limits if limit.name == "profit_below"), None)
    try:
        if deadline.expired:
            raise OutOfTime("the time limit was reached")
        found = risk(solution, share, level, time_limit=deadline.at_most(_RISK_SECONDS))
    except (SolverFailure, TooLarge) as error:
        return ReportSection("Risk", Page().say(f"Left out: {error}."))
    side = "above" if found.framing == COSTS else "below"
    caption = f"How likely one run of the whole horizon is to end at or {side} each {found.framing.noun}."
    return ReportSection("Risk", describe_risk(found, with_verdict=False), [ReportFigure(plot_risk(found), caption)])


def report(
    source: Source,
    path: PathLike,
    *,
    title: str = "Stocking and promising plan",
    time_limit: TimeLimit = None,
) -> Solution:
    """Writes a self-contained HTML page that recommends a plan, and shows what it depends on.

    Args:
        source: A scenario; or a problem, a solution or an edited Pyomo model, whose changes are kept.
        path: The file to write. It is written whole or not at all.
        title: The page's heading.
        time_limit: Seconds, by default 300. What it cuts short is reported as unproven.

    Returns:
        The solution that the page is about.

    Raises:
        InputError: An argument is wrong, or the model is past a size limit.
        Infeasible: No policy meets the constraints.
        SolverFailure: No answer was found.
    """
    deadline = deadline_of(time_limit)
    require_writable(path)
    solver = solver_for(source, Options(bounds_if_late=True), deadline)
    solution = source if isinstance(source, Solution) else solver.solve()
    rule, why_no_rule = rule_if_needed(solver, solution)
    outcomes, worth, rivals = [], None, Page().say(_OTHER_OBJECTIVE)
    curve, sensitivity = ReportSection(""), ReportSection("Sensitivity", Page().say(_OTHER_OBJECTIVE))
    if solution.problem.has_risk:
        worth, rivals = _worth(solution, deadline), Page().say(_UNDER_RISK)
        sensitivity = ReportSection("Sensitivity", Page().say(_UNDER_RISK))
    elif solution.problem.goal.is_profit:
        worth = _worth(solution, deadline)
        comparison = compare(solution, time_limit=deadline.at_most(_STUDY_SECONDS))
        rivals, outcomes = describe_comparison(comparison, framing_of(solution.scenario)), comparison.outcomes
        curve, sensitivity = _first_order(solution, deadline), _sensitivity(solution, deadline)
    ranging = _slopes_and_ranges(solution, deadline)
    deadline.report("drawing the report")
    sections = [
        _practical_rule(solution, rule),
        _policy(solution),
        _later_orders(solution),
        _shadow_prices(solution, worth),
        sensitivity,
        ranging,
        ReportSection("Comparison of policies", rivals),
        curve,
        _service(solution, outcomes),
        _risk(solution, deadline),
    ]
    if rule is not None and rule.meets_constraints:
        advice, leads_with_rule = recommendation_of_a_rule(rule, outcomes), True
    else:
        advice, leads_with_rule = recommendation(solution, outcomes), False
        advice += [] if rule is None else [rule.verdict]
    if solution.problem.has_risk:
        advice += [f"The limit {each.name} is met at {each.value:,.6g}." for each in solution.constraints]
        advice.append("“Risk” shows how bad a run can be, and how this plan differs from the one with the best mean.")
    else:
        advice += filter(None, [why_no_rule])
    if worth and worth.gain >= 0.005:
        advice.append(str(worth))
    notes = solution.scenario.notes
    advice += [f"Caution: {note}" for note in notes if note not in lot_notes_in(notes)]
    inputs = ReportSection("Scenario", scenario_page(solution))
    write_report(
        path,
        title,
        advice,
        sections,
        solution,
        inputs,
        is_imposed=not solution.options.is_plain,
        leads_with_rule=leads_with_rule,
        framing=framing_of(solution.scenario),
        notes=notes,
    )
    return solution


def recommendation(solution: Solution, outcomes: list[Outcome]) -> list[str]:
    scenario, chances = solution.scenario, solution.order_up_to_chances
    owned, is_all_on_hand = scenario.stock_before_ordering, not (scenario.initial_promised or scenario.initial_on_order)
    if len(chances) > 1:
        draws = ", or ".join(
            f"{stock - owned} units with probability {chance:.1%}" for stock, chance in chances.items()
        )
        advice = [f"Order {draws}. Drawing lots meets the constraints at the least cost."]
    elif solution.order_up_to == owned:
        advice = [
            f"Order nothing now: keep the {owned} units on hand." if owned and is_all_on_hand else "Order nothing now."
        ]
    else:
        quantity = solution.order_up_to - owned
        units = "1 unit" if quantity == 1 else f"{quantity} units"
        if is_all_on_hand:
            advice = [f"Order {units}, to have {solution.order_up_to} in stock." if owned else f"Order {units}."]
        else:
            held = "in stock and on order" if scenario.supplier_lead_time else "in stock"
            advice = [f"Order {units}, to have {solution.order_up_to} {held} after the promises due."]
    if solution.base_stocks and scenario.cycles != 1:
        later = solution.base_stocks[1:] or solution.base_stocks
        if len(set(later)) == 1:
            targets = str(later[0])
        else:
            more = ", …" if len(later) > 12 else ""
            targets = f"{', '.join(map(str, later[:12]))}{more} in turn"
        advice.append(f"In later cycles, buy what is owed and restock to {targets}.")
    elif scenario.cycles != 1:
        lines = rule_lines(solution.ordering_rules, scenario.is_infinite)
        advice += lines if len(lines) <= _RULES_UP_FRONT else ["Each later cycle has its own rule; see “Later orders”."]
    alike: dict[tuple[int, ...], list[str]] = {}
    for customer in scenario.waiting_names:
        alike.setdefault(tuple(solution.commitment_levels.get(customer, ())), []).append(customer)
    for levels, names in alike.items():
        name = names[0] if len(names) == 1 else "”, “".join(names[:-1]) + "” and “" + names[-1]
        otherwise = "promise them"
        if scenario.allow_reject:
            otherwise += " or turn them down"
        elif scenario.capacity is not None:
            otherwise += ", as far as they can be supplied"
        if not levels:
            advice.append(f"For “{name}” orders, no one stock level per period gives the answer; see “Policy”.")
        elif not any(levels):
            advice.append(f"Deliver “{name}” orders now whenever there is stock; otherwise {otherwise}.")
        else:
            advice.append(
                f"Deliver “{name}” orders now while stock is above the curve, which goes from {levels[0]} at the "
                f"start of the cycle to {levels[-1]} at its end. Otherwise {otherwise}."
            )
    if solution.beyond_levels:
        advice.append("To get the plan's answer to any order, save it with: leadtime solve FILE --save POLICY")
    framing, rivals = framing_of(scenario), [o for o in outcomes if o.policy == FIRST_COME]
    gain = "".join(
        f", {abs(lead):,.2f} {'less' if lead < -0.005 else 'more'} than first come first served"
        for lead in (framing.shown(solution.profit - rival.profit) for rival in rivals)
    )
    profit = f"Expect a {framing.noun} of {rounded_amount(scenario, solution.profit, solution._noise)}{gain}."
    return [advice[0], profit, *advice[1:]]


def recommendation_of_a_rule(rule: PracticalRule, outcomes: list[Outcome]) -> list[str]:
    solution, framing = rule.optimum, framing_of(rule.scenario)
    advice = [
        first_order_in_words(rule.plan.card, rule._dynamics),
        "Then follow the practical rule below.",
        rule.verdict,
    ]
    if rule.constraints:
        advice.append("It meets every constraint, and never draws lots.")
    profits = {outcome.policy.capitalize(): outcome.profit for outcome in outcomes if outcome.policy == FIRST_COME}
    profits[f"{name_of(solution)}, which has no simple form,"] = solution.profit
    for policy, profit in profits.items():
        advice.append(f"{policy} {framing.verb}s {rounded_amount(solution.scenario, profit, solution._noise)}.")
    return advice


def scenario_page(solution: Solution) -> Page:
    scenario = solution.scenario
    orders = [scenario.classes[0].orders_per_cycle] if scenario.is_pooled else scenario.arrivals.sum(axis=1).tolist()
    sizes = [np.average(np.arange(1, len(c.sizes) + 1), weights=c.sizes) for c in scenario.classes]
    told_elsewhere = ("costs", "classes", "constraints", "choice", "notes")
    settings = {key: value for key, value in scenario.to_dict().items() if key not in told_elsewhere}
    settings = {"periods": scenario.n_periods, **settings, **scenario.costs.to_dict()}
    goodwill = [key for key in ("lost_cost", "waiting_cost") if any(getattr(c, key) for c in scenario.classes)]
    page = Page().table(
        ["class", "lead time", "price", "orders per cycle", "mean size", *(key.replace("_", " ") for key in goodwill)],
        (
            [c.name, str(c.lead_time), f"{c.price:,.2f}", f"{count:.2f}", f"{size:.2f}"]
            + [f"{getattr(c, key):,.2f}" for key in goodwill]
            for c, count, size in zip(scenario.classes, orders, sizes, strict=True)
        ),
    )
    page.facts({key.replace("_", " "): _setting(value) for key, value in settings.items()})
    problem, framing = solution.problem, framing_of(scenario)
    if problem.dynamics is not None:
        page.say(f"The rules are changed by the dynamics {problem.dynamics.__name__}.")
    if problem.edits is not None:
        added = framing.shown(solution.edited_profit)
        page.say(f"The model was edited in Pyomo; the edits' own terms add {added:,.2f} to the {framing.noun}.")
    if solution.discretisation:
        page.say(f"Grid: {grid_text(solution.discretisation, framing)}.")
    return page


def _setting(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, list):
        return ", ".join(map(_setting, value))
    return f"{value:,.10g}" if isinstance(value, int | float) else str(value)
