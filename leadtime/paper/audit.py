"""Every printed figure against its recomputation. An erratum's cause is tested, not asserted."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from dp.arrays import Floats
from leadtime.paper import printed
from leadtime.paper.printed import CHANCE_OF_NO_ORDER, pooling, responding, table_9
from leadtime.scenario.schema import Scenario
from leadtime.solving.level_search import best_simple_rule
from leadtime.solving.solve import solve
from leadtime.studies.comparison import outcome_of, separate_businesses
from leadtime.studies.pricing import shares_of, without_choice
from leadtime.studies.robustness import robustness, shift_arrivals
from leadtime.studies.structure import check_structure
from validation.tabular import Rows

MATCHES, ERRATUM, SAMPLED, NOT_REPRODUCED = "matches", "erratum", "sampled", "not reproduced"
_LEVEL_ZERO = "the printed static policy is level 0, not the best level"
_FIFTEEN = "the printed value is that of 15 sub-periods, not 16"


@dataclass(frozen=True)
class Figure:
    """One printed figure, beside its recomputation."""

    source: str
    printed: float
    computed: float
    status: str
    note: str = ""


def _agrees(text: str, value: float) -> bool:
    return abs(float(text) - value) <= 0.5 * 10.0 ** -len(text.partition(".")[2]) + 1e-9


def _row(
    source: str,
    places: Sequence[str],
    texts: str,
    computed: Iterable[float],
    cause: str = "",
    explained: Iterable[float] | None = None,
    notes: Sequence[str] | None = None,
) -> Iterator[Figure]:
    """A mismatch is an erratum only if ``explained``, the figure recomputed under ``cause``, gives what is printed."""
    alternatives = [math.nan] * len(places) if explained is None else explained
    for at, (place, text, value, other) in enumerate(zip(places, texts.split(), computed, alternatives, strict=True)):
        status = MATCHES if _agrees(text, value) else ERRATUM if _agrees(text, other) else NOT_REPRODUCED
        note = cause if status == ERRATUM else notes[at] if notes else ""
        yield Figure(", ".join(filter(None, [source, place])), float(text), float(value), status, note)


def _profit(scenario: Scenario, level: int | None = None) -> float:
    return solve(scenario, "dp", levels=level).profit


def _static(scenario: Scenario) -> float:
    return best_simple_rule(scenario).profit


def _gain(better: Iterable[float], base: Iterable[float]) -> list[float]:
    return [100 * (high / low - 1) for high, low in zip(better, base, strict=True)]


_BY_HOLDING = [f"h = {holding}" for holding in printed.HOLDING_COSTS]
_BY_PERIOD = [f"t = {period}" for period in range(1, 17)]


def _section_5() -> Iterator[Figure]:
    cases = [table_9(holding) for holding in printed.HOLDING_COSTS]
    dynamic, static, level_0 = ([f(case) for case in cases] for f in (_profit, _static, lambda case: _profit(case, 0)))
    table = printed.TABLE_1
    yield from _row("Table 1, static", _BY_HOLDING, table["static"], static, _LEVEL_ZERO, level_0)
    yield from _row("Table 1, dynamic", _BY_HOLDING, table["dynamic"], dynamic)
    yield from _row(
        "Table 1, improvement %",
        _BY_HOLDING,
        table["improvement %"],
        _gain(dynamic, static),
        _LEVEL_ZERO,
        _gain(dynamic, level_0),
    )

    short = table_9(periods=8)
    found = [_profit(short), _static(short)]
    unknown = ["the paper does not say which 8 sub-periods; these are the first 8"] * 3
    texts = " ".join(printed.HORIZON_8.values())
    yield from _row(
        "Section 5, horizon 8",
        list(printed.HORIZON_8),
        texts,
        [*found, *_gain(found[:1], found[1:])],
        notes=unknown,
    )

    plans = robustness(cases[1], {"70": {"holding": 70}, "50": {"holding": 50}}).plans
    found = [static[1], dynamic[1], *(policy.profit_reordered or math.nan for policy in plans)]
    texts = " ".join(printed.SECTION_5_1.values())
    yield from _row(
        "Section 5.1, h = 60", list(printed.SECTION_5_1), texts, found, _LEVEL_ZERO, [level_0[1], *found[1:]]
    )

    beliefs = {f"{name} {shift:+}": shift_arrivals(cases[0], name, shift) for name, shift in printed.SWINGS}
    found = [policy.profit_reordered or math.nan for policy in robustness(cases[0], beliefs).plans]
    yield from _row("Table 2, profit", list(beliefs), printed.TABLE_2["profit"], found)
    yield from _row("Table 2, change %", list(beliefs), printed.TABLE_2["change %"], _gain(found, dynamic[:1] * 4))
    yield from _row("Table 2, optimal", [""], printed.TABLE_2["optimal"], dynamic[:1])

    claims = {claim.name: claim for claim in check_structure(solve(cases[0], "dp"))}
    lemma, corrected = claims["Lemma 5.1 as printed"], claims["Lemma 5.1 corrected"]
    status = MATCHES if lemma.holds else ERRATUM if corrected.holds else NOT_REPRODUCED
    yield Figure(
        "Lemma 5.1, holds (1) or not (0)",
        1.0,
        float(bool(lemma.holds)),
        status,
        f"{corrected.statement}: {lemma.detail}",
    )


def _profit_table(
    name: str,
    table: dict[str, str],
    places: list[str],
    base: list[float],
    choice: list[float],
    explained: list[float] | None = None,
    notes: list[str] | None = None,
) -> Iterator[Figure]:
    once = len(table["non-choice"].split()) == 1
    yield from _row(f"{name}, non-choice", [""] if once else places, table["non-choice"], base[:1] if once else base)
    yield from _row(f"{name}, choice", places, table["choice"], choice, _FIFTEEN, explained, notes)
    yield from _row(
        f"{name}, improvement %",
        places,
        table["improvement %"],
        _gain(choice, base),
        _FIFTEEN,
        explained and _gain(explained, base),
    )


def _section_6() -> Iterator[Figure]:
    arrivals = pooling().arrivals
    yield from _row("Table 3, pi_0", _BY_PERIOD, printed.TABLE_3["pi_0"], 1 - arrivals.sum(axis=0))
    yield from _row("Table 3, pi_s = pi_f", _BY_PERIOD, printed.TABLE_3["pi_s = pi_f"], arrivals[0])
    alphas = printed.TABLE_4_ALPHAS
    for name, table, places, settings in (
        (
            "Table 4",
            printed.TABLE_4,
            [f"alpha = {alpha}" for alpha in alphas],
            [(70, alpha) for alpha in alphas],
        ),
        ("Table 5", printed.TABLE_5, _BY_HOLDING, [(holding, 0.95) for holding in printed.HOLDING_COSTS]),
    ):
        base = [separate_businesses(pooling(*setting)).profit for setting in settings]
        choice, fifteen = ([_profit(pooling(*setting, periods)) for setting in settings] for periods in (16, 15))
        yield from _profit_table(name, table, places, base, choice, fifteen)
    levels, shorter = (solve(pooling(periods=periods), "dp").commitment_levels["long"] for periods in (16, 15))
    yield from _row("Table 6", _BY_PERIOD, printed.TABLE_6, levels, _FIFTEEN, [*shorter, 0])
    for at, stock in enumerate(printed.TABLE_7_STOCKS):
        pooled = outcome_of("choice", solve(pooling(), "dp", order_up_to=stock))
        for model, outcome in (("non-choice", separate_businesses(pooling(), stock)), ("choice", pooled)):
            for statistic, texts in printed.TABLE_7[model].items():
                value, exact = float(texts.split()[at]), getattr(outcome, f"leftover_{statistic}")
                note = f"printed from {printed.TABLE_7_SAMPLES} samples; computed exactly"
                if statistic == "mean":
                    errors = (value - exact) / outcome.leftover_sd * math.sqrt(printed.TABLE_7_SAMPLES)
                    note += f" ({errors:+.1f} standard errors apart)"
                yield Figure(f"Table 7, {model} {statistic}, stock {stock}", value, exact, SAMPLED, note)


def _section_7() -> Iterator[Figure]:
    shares = shares_of(responding())
    for name, values in zip(
        printed.TABLE_8, (1 - shares.without_choice, shares.without_choice, 100 / CHANCE_OF_NO_ORDER), strict=True
    ):
        yield from _row(f"Table 8, {name}", _BY_PERIOD, printed.TABLE_8[name], values)

    def derived(induced: Floats, switched: Floats) -> list[Floats]:
        return [
            induced,
            switched,
            1 - shares.without_choice - induced,
            shares.without_choice - switched,
            induced + switched,
        ]

    rounded = derived(*(np.array(printed.TABLE_9[name].split(), dtype=float) for name in ("pi_i", "pi_c")))
    for at, (name, values) in enumerate(
        zip(printed.TABLE_9, derived(shares.induced, shares.cannibalised), strict=True)
    ):
        cause, explained = "the printed value is derived from the printed, rounded pi_i and pi_c", rounded[at]
        if name in ("pi_i", "pi_c"):
            cause, explained = "the printed value is cut off at two decimals, not rounded", np.floor(100 * values) / 100
        yield from _row(f"Table 9, {name}", _BY_PERIOD, printed.TABLE_9[name], values, cause, explained)
    base = [_profit(without_choice(responding(holding))) for holding in printed.HOLDING_COSTS]
    alphas = printed.CHOICE_ALPHAS
    for name, table, holding in (("Table 10", printed.TABLE_10, 70), ("Table 11", printed.TABLE_11, 50)):
        held = [_profit(table_9(holding, alpha)) for alpha in alphas]
        notes = [
            f"with the demand of alpha = 0.95; with demand responding, {_profit(responding(holding, alpha)):.2f}"
            for alpha in alphas
        ]
        alone = [base[printed.HOLDING_COSTS.index(holding)]] * len(alphas)
        yield from _profit_table(name, table, [f"alpha = {alpha}" for alpha in alphas], alone, held, notes=notes)
    choice = [_profit(responding(holding)) for holding in printed.HOLDING_COSTS]
    yield from _profit_table("Table 12", printed.TABLE_12, _BY_HOLDING, base, choice)
    found = [choice[0], base[0], _gain(choice, base)[0]]
    yield from _row("Section 7", list(printed.SECTION_7), " ".join(printed.SECTION_7.values()), found)


def audit_paper() -> Rows[Figure]:
    """Recomputes the figures that Wang and Yan print.

    Returns:
        A row for each figure, with the printed and the computed value and whether they match.
    """

    return Rows([*_section_5(), *_section_6(), *_section_7()])
