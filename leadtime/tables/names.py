"""The name of a product that several columns give together, such as a store and an item."""

import functools
from collections import Counter
from collections.abc import Iterable

from dp.errors import InputError
from leadtime.tables.blocks import TextColumn, combinations
from leadtime.tables.rows import is_only_a_total

BETWEEN_PARTS = " / "


def product_names(parts: list[TextColumn]) -> TextColumn:
    names = functools.reduce(lambda name, part: name.joined_with(part, BETWEEN_PARTS), parts)
    if len(parts) > 1 and combinations(*(part.codes for part in parts)).max() + 1 > len(names.texts):
        raise InputError(f"--product: joined by {BETWEEN_PARTS!r}, two different products would get the same name")
    return names


def totals_among(names: Iterable[str]) -> set[str]:
    """The names that only a total has: "Total", or "north / Total" beside "north / bolt".

    A "cap / All" beside no other cap has nothing to sum up, so it is a product.
    """
    parts_of = {name: name.split(BETWEEN_PARTS) for name in names}
    times_used = Counter(part for parts in parts_of.values() for part in enumerate(parts))
    totals = set()
    for name, parts in parts_of.items():
        other_parts = [(at, part) for at, part in enumerate(parts) if not is_only_a_total(part)]
        if len(other_parts) < len(parts) and all(times_used[part] > 1 or not part[1] for part in other_parts):
            totals.add(name)
    return totals
