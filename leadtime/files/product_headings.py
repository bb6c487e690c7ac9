"""What the headings of a table of products mean, where they are a planner's and not a scenario's keys."""

import math
import re
from typing import NamedTuple

from dp.errors import InputError
from leadtime.scenario.parameters import Place, find_parameter, is_parameter
from leadtime.scenario.schema import Scenario
from leadtime.tables.periods import period_called
from leadtime.tables.table import key_of

_THINGS = ("product", "item", "sku", "article", "material", "part")
_CODES = ("code", "number", "no", "no.", "nr", "nr.", "id", "name")
NAMES = (*_THINGS, *(f"{thing} {code}" for code in _CODES for thing in _THINGS), "stock code", "name")
_PRICE, _LEAD_TIME = "price", "supplier_lead_time"
_USUAL = {
    "initial_stock": (
        *("stock", "on hand", "quantity on hand", "qty on hand", "on hand qty", "on hand quantity", "stock on hand"),
        *(
            "in stock",
            "current stock",
            "stock level",
            "stock qty",
            "stock quantity",
            "inventory",
            "units in stock",
            "soh",
            "qoh",
        ),
    ),
    "initial_promised": ("promised", "backlog", "backorders", "back orders", "backordered"),
    "initial_on_order": (
        "on order",
        "quantity on order",
        "qty on order",
        "on order qty",
        "units on order",
        "open po",
        "open po qty",
        "open po quantity",
    ),
    _PRICE: (
        "price",
        "unit price",
        "selling price",
        "sell price",
        "sales price",
        "sale price",
        "retail price",
        "list price",
    ),
    "purchase": (
        *("purchase", "cost", "unit cost", "cost per unit", "cost price", "purchase price", "purchase cost"),
        *("buying price", "buy price", "standard cost", "std cost"),
    ),
    "salvage": ("salvage", "salvage value"),
    _LEAD_TIME: ("supplier lead time", "lead time", "leadtime", "vendor lead time", "lt"),
    "min_order": ("min order", "moq", "minimum order", "minimum order quantity", "min order qty"),
    "pack_size": ("pack size", "case size", "case pack", "pack qty", "order multiple"),
}
_SIGNS = {
    "lead time": r"lead ?times?|lt",
    "on order": "on order|po|incoming|transit",
    "promised": "reserved|committed|allocated|back ?orders?",
    "min order": "moq|min(imum)? (order|qty)",
    "pack size": "pack|case|multiple",
    "holding": "holding|carrying",  # never guessed, as it is usually given for a year
    "cost": "costs?",
    "price": "prices?",
    "stock": "stock|on hand|inventory|available|qty|quantity",
}
_PARAMETER_OF = {heading: parameter for parameter, headings in _USUAL.items() for heading in headings}
USUAL_HEADINGS = tuple(_PARAMETER_OF)
_UNIT = re.compile(
    r"(?P<name>.*?)(?: in)? ?[(\[]?\b(?P<unit>d|days?|wks?|weeks?|months?|cycles?|units|pcs|usd|eur|gbp|chf)[)\]]?"
)
_CURRENCIES, _MONEY = ("usd", "eur", "gbp", "chf"), (_PRICE, "purchase", "salvage")
_CURRENCY = re.compile(r" ?[(\[]?[$€£¥][)\]]?$")


class Meaning(NamedTuple):
    """The parameters that a column sets."""

    places: tuple[Place, ...]
    cycles_per_unit: float | None = None  # for a lead time in days, weeks or months


def in_cycles(lead_time: float, cycles_per_unit: float) -> int:
    """Rounds up. But a lead time of 31 days is a month, so a thirtieth of a cycle does not count."""
    cycles = lead_time * cycles_per_unit
    return math.ceil(cycles - (0.03 if cycles > 1 else 1e-9))


def lead_time_with_a_unit(cell: str, cycle_days: float | None) -> int | None:
    """The cycles in a cell such as "14 days"; None for any other, or if the length of a cycle is not known."""
    found = re.fullmatch(r"(\d+(?:\.\d+)?) ?([^\W\d]+)", cell.strip())
    if found is None or cycle_days is None or (per_unit := _cycles_per(found[2], cell, cycle_days)) is None:
        return None
    return in_cycles(float(found[1]), per_unit)


def usual_meaning(heading: str) -> tuple[str, str] | None:
    """The parameter that a planner's heading stands for, and any unit that it names."""
    key = _CURRENCY.sub(" usd", key_of(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading))).replace(".", "")
    with_a_unit = _UNIT.fullmatch(key)
    name, unit = (with_a_unit["name"], with_a_unit["unit"]) if with_a_unit and key not in _PARAMETER_OF else (key, "")
    parameter = _PARAMETER_OF.get(name)
    is_per_time = bool(period_called(unit)) and parameter != _LEAD_TIME  # "stock days" are no stock
    is_a_worth = unit in _CURRENCIES and parameter not in _MONEY  # nor is "stock (EUR)"
    return None if parameter is None or is_per_time or is_a_worth else (parameter, unit)


def resembled_heading(heading: str) -> str | None:
    """The manual's heading that one which was not understood may mean, by a word in it."""
    words = re.sub(r"[\W_]+", " ", key_of(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading)))
    return next((usual for usual, signs in _SIGNS.items() if re.search(rf"\b({signs})\b", words)), None)


def name_columns(columns: list[str], as_in_the_log: list[str]) -> list[str]:
    """The column "product"; or else those that name the products in the log; or else one with a usual heading."""
    by_key = {key_of(column): column for column in columns}
    if len(as_in_the_log) > 1 and all(key_of(name) in by_key for name in as_in_the_log):
        return [by_key[key_of(name)] for name in as_in_the_log]
    choices = [NAMES[0]] if len(as_in_the_log) > 1 else [NAMES[0], *as_in_the_log, *NAMES]
    if found := next((by_key[key] for key in map(key_of, choices) if key in by_key), None):
        return [found]
    wanted = " and ".join(map(repr, as_in_the_log))
    nor = f", nor {wanted} as in the log" if as_in_the_log and as_in_the_log != [NAMES[0]] else ""
    raise InputError(f"no column {NAMES[0]!r}{nor}; give that heading to the names. It has {', '.join(columns[:20])}")


def meanings_of(
    scenario: Scenario, columns: list[str], cycle_days: float | None, notes: list[str]
) -> dict[str, Meaning]:
    """A scenario's own key comes before a usual heading for the same parameter. Two of equal rank are refused."""
    meanings: dict[str, Meaning] = {}
    taken: dict[Place, str] = {}
    ranks = {column: rank_of(scenario, column) for column in columns}
    said = []
    for column in sorted((column for column in columns if ranks[column]), key=ranks.__getitem__):
        parameter, unit = (column, "") if is_parameter(scenario, column) else usual_meaning(column) or (column, "")
        names = [f"{each.name}.price" for each in scenario.classes] if parameter == _PRICE else [parameter]
        places = {name: find_parameter(scenario, name) for name in names}
        for place in places.values():
            if place in taken and ranks[taken[place]] == ranks[column]:
                raise InputError(f"the columns {taken[place]!r} and {column!r} both set {place[-1]}; rename one")
        places = {name: place for name, place in places.items() if place not in taken}
        if not places:
            continue
        taken |= dict.fromkeys(places.values(), column)
        meanings[column] = Meaning(tuple(places.values()), _cycles_per(unit, column, cycle_days))
        if ranks[column] == 2:
            how = "" if parameter != _LEAD_TIME else ", rounded up to cycles" if period_called(unit) else ", in cycles"
            said.append(f"{column!r} as {' and '.join(places)}{how}")
    if said:
        notes.append(f"the table of products was read with {'; '.join(said)}")
    return meanings


def rank_of(scenario: Scenario, column: str) -> int:
    """1 for a heading of the manual, 2 for another usual one, and 0 for a column that sets no parameter."""
    if is_parameter(scenario, column) or key_of(column) in ("stock", "on hand", "promised", "on order"):
        return 1
    return 2 if usual_meaning(column) else 0


def _cycles_per(unit: str, column: str, cycle_days: float | None) -> float | None:
    period = period_called(unit)
    if period is None:
        return None
    if cycle_days is None:
        raise InputError(
            f"column {column!r}: a scenario does not say how long a cycle is; give the lead time in cycles"
        )
    return period.mean_days / cycle_days
