"""The studies' results as pages."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from leadtime.model.money import COSTS, PROFITS, Framing, framing_of
from leadtime.model.timeline import Timeline, moment_in_words
from leadtime.results.page import Page
from leadtime.results.wording import amount_text, certain_digits, constraint_rows, level_rows, verdict, with_error
from leadtime.scenario.constraints import ALL_MEASURES, MeasureTraits
from validation.certificate import nearness

if TYPE_CHECKING:
    from leadtime.paper.audit import Figure
    from leadtime.solving.level_search import SimpleRule
    from leadtime.solving.rationing import Rationing
    from leadtime.studies.comparison import Comparison, Outcome
    from leadtime.studies.pricing import Pricing
    from leadtime.studies.robustness import Robustness
    from leadtime.studies.simulation import Performance
    from leadtime.studies.structure import Claim
    from leadtime.studies.tradeoffs import Frontier
    from validation.audit import Audit

_BREAKPOINTS_SHOWN = 30


def _with_status(outcome: "Outcome") -> str:
    if outcome.simulated:
        return f"{outcome.policy} (simulated)"
    return outcome.policy if outcome.proven else f"{outcome.policy} (unproven)"


def _loss(amount: float, digits: int = 2) -> str:
    return f"{round(amount, digits) + 0.0:,.{digits}f}"


def rule_text(rule: "SimpleRule", optimum: float, framing: Framing) -> str:
    levels = ", ".join(f"{name} {level}" for name, level in rule.levels.items())
    found = "The best static levels" if rule.is_best else "The best static levels found in a short search"
    loss = max(0.0, optimum - rule.profit)
    return f"{found} ({levels}) {framing.verb} {framing.shown(rule.profit):,.2f}, which loses {loss:,.2f}."


def describe_rationing(result: "Rationing") -> Page:
    framing = framing_of(result.static.scenario)
    per_period = all(isinstance(levels, list) for levels in result.levels.values())
    levels = ", ".join(f"{name} {level}" for name, level in result.levels.items())
    name = ("best" if result.certificate.ok else "UNPROVEN") + (
        " changing levels" if per_period else f" static level ({levels})"
    )
    dynamic = "dynamic optimum" if result.dynamic.certificate.ok else "UNPROVEN dynamic policy"
    policies = {
        "first come first served": result.first_come,
        name: result.static,
        dynamic: result.dynamic,
    }
    page = Page().table(
        ["policy", framing.noun, "order up to", "loss"],
        (
            [
                label,
                amount_text(s, s.profit),
                str(s.order_up_to),
                certain_digits(result.dynamic.profit - s.profit, s._error),
            ]
            for label, s in policies.items()
            if s
        ),
    )
    scenario, timeline = result.static.scenario, Timeline.of(result.static.problem)
    if per_period and timeline.by_period:
        level_rows(page, result.levels, timeline)
    elif per_period:
        for customer, row in result.levels.items():
            changes = [at for at, level in enumerate(row) if at and level != row[at - 1]]
            steps = (
                f"then {row[at]} from {moment_in_words(scenario, at + 1).removeprefix('in ').removeprefix('on ')}"
                for at in changes
            )
            page.say(f"Levels of {customer}: {', '.join([f'{row[0]} at first', *steps])}.")
    page.say("A level L means: deliver now when that leaves at least L units.")
    if result.first_come is None:
        cause = (
            f"was not solved: {result.first_come_failure}"
            if result.first_come_failure
            else "cannot meet the constraints"
        )
        page.say(f"First come first served {cause}.")
    if result.gain_kept is not None:
        page.say(
            f"These levels keep {abs(result.gain_kept):.0%} of the dynamic policy's gain over first come first served."
        )
    verdict(constraint_rows(page, result.static.constraints, framing), result.certificate)
    if not result.certificate.ok and math.isfinite(result.bounds.gap):
        page.say(f"Among all such levels, these are {nearness(result.bounds.gap)}.")
    return page


def describe_comparison(result: "Comparison", framing: Framing = PROFITS) -> Page:
    best, names = result.outcomes[0], list(result.outcomes[0].fill_rates)
    page = Page().table(
        [
            "policy",
            framing.noun,
            "loss",
            "order up to",
            *(f"fill {name}" for name in names),
            "leftover",
            "SD",
            "CV",
        ],
        (
            [
                _with_status(o),
                f"{framing.shown(o.profit):,.2f}",
                _loss(best.profit - o.profit),
                str(o.order_up_to),
                *(f"{o.fill_rates[name]:.2%}" for name in names),
                f"{o.leftover_mean:.3f}",
                f"{o.leftover_sd:.3f}",
                "-" if o.leftover_cv is None else f"{o.leftover_cv:.3g}",
            ]
            for o in result.outcomes
        ),
    )
    if result.static_levels:
        page.say(f"Static levels: {', '.join(f'{name} {level}' for name, level in result.static_levels.items())}.")
    kind = "simulated means" if best.simulated else "exact expectations"
    return page.say(
        f"Figures are {kind}; the leftover is that at a cycle's end.",
        "SD is the leftover's standard deviation, and CV is that over its mean.",
        *result.notes,
    )


def describe_runs(results: Sequence["Performance"], confidence: float, what: str, framing: Framing = PROFITS) -> Page:
    page = Page().say(f"{what}, with {confidence * 100:g}% intervals:")
    page.table(
        ["policy", framing.noun, "model says", "against the first", "leftover"],
        (
            [
                r.policy,
                r.profit.times(framing.sign).text(),
                "" if r.confirms is None else f"{framing.shown(r.expected_profit):,.2f}",
                r.difference.times(framing.sign).text("+,.2f").replace("± +", "± ") if at else "",
                r.leftover.text(".3f"),
            ]
            for at, r in enumerate(results)
        ),
    )
    # The quantiles are at even distances from both ends, so those of a cost are those of the profit in reverse.
    spreads = [(r.worst_5_percent, *list(r.quantiles.values())[:: int(framing.sign)]) for r in results]
    page.table(
        [f"{framing.noun}'s quantiles", "mean of worst 5%", *results[0].quantiles],
        ([r.policy, *(f"{framing.shown(x):,.2f}" for x in row)] for r, row in zip(results, spreads, strict=True)),
    )
    names = list(results[0].fill_rates)
    return page.table(
        ["fill rates", *names],
        ([r.policy, *(r.fill_rates[name].text(".2%") for name in names)] for r in results),
    )


def describe_robustness(result: "Robustness", framing: Framing = PROFITS) -> Page:
    verb, optimum = framing.verb, framing.shown(result.optimal_profit)
    page = Page().say(f"The optimum {verb}s {optimum:,.2f}. Plans made on a wrong belief {verb}:")
    page.table(
        ["belief", "order up to", "expects", f"{verb}s", "loss", "loss if reordered"],
        (
            [
                f"{policy.belief} *" if policy.broken_constraints else policy.belief,
                str(policy.believed_order_up_to),
                f"{framing.shown(policy.believed_profit):,.2f}",
                f"{framing.shown(policy.profit):,.2f}",
                _loss(policy.loss),
                "-" if policy.profit_reordered is None else _loss(result.optimal_profit - policy.profit_reordered),
            ]
            for policy in result.plans
        ),
    )
    if broken := sorted({name for policy in result.plans for name in policy.broken_constraints}):
        page.say(f"* This plan breaks a constraint ({'; '.join(broken)}), so its loss can be negative.")
    return page.say(
        "'Expects' is the optimum if the belief were true. "
        "'Reordered' keeps the plan's answers to orders, but corrects its order quantities.",
        *result.notes,
    )


def describe_pricing(result: "Pricing", framing: Framing = PROFITS) -> Page:
    parts = {
        f"{framing.noun} without the choice": "without_choice",
        "+ cannibalisation": "cannibalisation",
        "+ induction": "induction",
        "+ pooling": "pooling",
        f"= {framing.noun}": "profit",
    }
    gains = result.current, result.best
    rows = [["long-lead-time price", *(f"{gain.price:,.2f}" for gain in gains)]]
    rows += [[label, *(f"{framing.shown(getattr(gain, key)):,.2f}" for gain in gains)] for label, key in parts.items()]
    page = Page().table(["", "current price", "best price"], rows)
    low, high = result.curve[0][0], result.curve[-1][0]
    page.say(
        f"The best of {len(result.curve)} prices from {low:g} to {high:g}, refined round the peaks: "
        f"a search, not a proof."
    )
    if result.best.price in (low, high):
        page.say("It lies at an end of the range; --low and --high widen it.")
    if not result.finished:
        page.say("The time limit stopped the search.")
    return page


def describe_structure(claims: Sequence["Claim"]) -> Page:
    words = {True: "holds", False: "FAILS", None: "not tested"}
    page = Page().table(["claim", "result", "statement"], ([c.name, words[c.holds], c.statement] for c in claims))
    return page.say(*(f"{c.name}: {c.detail.rstrip('.')}." for c in claims if c.detail))


def describe_frontier(result: "Frontier") -> Page:
    is_rate = ALL_MEASURES.get(result.measure.split()[0].partition("[")[0], MeasureTraits()).is_rate
    framing, result = COSTS if result.is_of_costs else PROFITS, result.as_shown()
    points = result.breakpoints
    shown = np.unique(np.linspace(0, len(points) - 1, _BREAKPOINTS_SHOWN).round().astype(int))
    page = Page().table(
        [f"{result.bound} {result.measure}", framing.noun, "shadow price"],
        (
            [
                f"{p.value:.9f}",
                f"{p.profit:.6f}",
                "" if p.shadow_price is None else f"{p.shadow_price / (100 if is_rate else 1):+,.2f}",
            ]
            for p in (points[at] for at in shown)
        ),
    )
    if len(shown) < len(points):
        page.say(f"{len(shown)} of {len(points)} breakpoints; --out FILE writes them all.")
    noun = framing.noun.capitalize()
    per = "percentage point" if is_rate else "unit"
    if result.is_complete:
        page.say(f"{noun} is linear between breakpoints. The shadow price is the slope just before each, per {per}.")
    elif result.proven:
        page.say(f"The {framing.noun} is not linear between these points. The shadow price is a straight line's slope.")
    else:
        page.say(
            "Between two of these points the best policy may do much better than the straight line. The shadow price "
            f"is only that line's slope, per {per}."
        )
    return page.say(f"{result.verdict}.")


def describe_audit(audit: "Audit", framing: Framing = PROFITS) -> Page:
    state = "OPTIMAL" if audit.optimal else "NOT OPTIMAL" if audit.feasible else "NOT FEASIBLE"
    is_in_doubt = not audit.certificate.ok and audit.loss <= audit.error + 1e-9 * abs(audit.profit)
    if audit.feasible and (is_in_doubt or (audit.margin and audit.loss <= audit.margin)):
        state = "NOT PROVEN OPTIMAL"
    if not audit.is_complete and not audit.problems:
        return Page().facts({"Checked": audit.kind, "Verdict": "INCOMPLETE"}).say(audit.coverage, "None is wrong.")
    is_loss_exact = audit.optimal or (abs(audit.loss) > 1e-5 and not audit.error)
    loss = _loss(audit.loss, 6) if is_loss_exact else f"{audit.loss:.3g}"
    if audit.margin:
        loss = with_error(audit.loss, audit.margin)
    evidence = audit.certificate.evidence
    is_small = not audit.error and evidence is not None and 0 < evidence.money_moved < 0.01  # as a probability can be

    def figure(profit: float, error: float) -> str:
        return f"{framing.shown(profit):.6g}" if is_small else with_error(framing.shown(profit), error)

    page = Page().facts(
        {
            "Checked": audit.kind,
            "Verdict": state,
            f"It {framing.verb}s": figure(audit.profit, audit.error),
            "The optimum": figure(audit.optimal_profit, audit.error - audit.margin),
            "Loss": loss,
        }
    )
    page.say(*(f"{problem[0].upper()}{problem[1:]}." for problem in audit.problems), audit.coverage)
    if audit.mistakes:
        page.say("The costliest decisions:")
        page.table(
            ["where", "chosen", "better", "cost"],
            ([m.where, m.chosen, m.better, f"{m.cost:.6g}"] for m in audit.mistakes),
        )
    return page.say(f"The optimum is {audit.certificate.verdict}.")


def describe_paper(figures: Sequence["Figure"], everything: bool) -> Page:
    page = Page().table(
        ["source", "printed", "computed", "status", "note"],
        (
            [f.source, f"{f.printed:g}", f"{f.computed:.4f}", f.status, f.note]
            for f in figures
            if everything or f.status != "matches"
        ),
    )
    groups = Counter((figure.source.split(",")[0], figure.status) for figure in figures)
    statuses = list(dict.fromkeys(status for _, status in groups))
    page.table(
        ["source", *statuses],
        ([name, *(str(groups[name, s] or "-") for s in statuses)] for name in dict.fromkeys(n for n, _ in groups)),
    )
    hint = "" if everything else " --all also lists those that match."
    return page.say(f"{len(figures)} figures in all.{hint}")
