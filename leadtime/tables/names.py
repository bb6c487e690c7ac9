"""The name of a product that several columns give together, such as a store and an item."""

import functools

from dp.errors import InputError
from leadtime.tables.blocks import TextColumn, combinations

BETWEEN_PARTS = " / "


def product_names(parts: list[TextColumn]) -> TextColumn:
    names = functools.reduce(lambda name, part: name.joined_with(part, BETWEEN_PARTS), parts)
    if len(parts) > 1 and combinations(*(part.codes for part in parts)).max() + 1 > len(names.texts):
        raise InputError(f"--product: joined by {BETWEEN_PARTS!r}, two different products would get the same name")
    return names
