"""A sensitivity study in words and tables."""

import math

from leadtime.model.money import Framing
from leadtime.results.page import Page
from leadtime.studies.postoptimal.ranges import Range
from leadtime.studies.postoptimal.study import ParameterSensitivity, Sensitivity


def describe_sensitivity(result: Sensitivity, framing: Framing) -> Page:
    page = Page().say(f"The best {framing.noun} is {framing.shown(result.profit):,.2f}.")
    _add_parameters(page, result, framing)
    if result.constraints:
        page.say(f"The change in {framing.noun} per unit rise of each bound, and the bounds at which that holds:")
        page.table(
            ["constraint", "shadow price", "from", "to"],
            (
                [each.name, _signed(each.shadow_price, framing, "none"), *_ends(each.bound_range)]
                for each in result.constraints
            ),
        )
    if result.capacity_by_cycle:
        _add_capacity(page, result.capacity_by_cycle)
    return page.say(*result.notes)


def _add_parameters(page: Page, result: Sensitivity, framing: Framing) -> None:
    has_ranges = result.order_up_to is not None
    slope = f"A slope is the change in {framing.noun} per unit rise of a price or cost"
    if has_ranges:
        page.say(f"{slope}. Within its range, all else fixed, ordering up to {result.order_up_to} stays best:")
    else:
        page.say(f"{slope}:")

    def row(name: str, parameter: ParameterSensitivity) -> list[str]:
        shown = _signed(parameter.slope, framing, "not found") + ("*" if parameter.one_sided else " ")
        return [name, _number(parameter.value), shown, *(_ends(parameter.order_range) if has_ranges else [])]

    header = ["parameter", "value", "slope ", *(["from", "to"] if has_ranges else [])]
    page.table(header, (row(name, parameter) for name, parameter in result.parameters.items()))
    if any(parameter.one_sided for parameter in result.parameters.values()):
        page.say("* This slope may hold on one side only, as at a cost of 0 or at a tie.").gap()


def _add_capacity(page: Page, gains: list[float | None]) -> None:
    shown = ["not found" if gain is None else f"{round(gain, 4) + 0.0:,.4f}" for gain in gains]
    if len(gains) == 1:
        page.facts({"One more unit of capacity is worth": shown[0]})
        return
    page.say("What one more unit of capacity is worth in each cycle; the last also holds after the horizon:")
    page.table(["cycle", "worth"], ([str(cycle), gain] for cycle, gain in enumerate(shown, start=1)))


def _number(figure: float) -> str:
    return f"{round(figure, 9) + 0.0:,.6g}"


def _signed(change: float | None, framing: Framing, if_missing: str) -> str:
    return if_missing if change is None else _number(framing.shown(change))


def _ends(found: Range | None) -> list[str]:
    if found is None:
        return ["", ""]
    return [_end(end, reached) for end, reached in zip((found.low, found.high), found.reached, strict=True)]


def _end(end: float | None, reached: float) -> str:
    if end is None:
        return f"not found; holds at {_number(reached)}"
    return "open" if math.isinf(end) else _number(end)
