"""Leaves out the rows that the user does not want."""

import re
from collections.abc import Sequence

from dp.arrays import Bools
from dp.spellings import likeness
from leadtime.logs.columns import listed
from leadtime.logs.order_log import LogFormat
from leadtime.logs.sheet import Sheet
from leadtime.tables.table import key_of

_OF_PRODUCTS = re.compile(r"\b(product|sku|item|article|artikel|material|part|stock ?code)\b")


def apply_filters(sheet: Sheet, layout: LogFormat, warnings: list[str]) -> None:
    for filters, keeps, verb in ((layout.only, True, "is not"), (layout.without, False, "is")):
        for name, values in filters.items():
            matches = _matches(sheet, name, values, layout, warnings)
            reason = f"{name} {verb} {' or '.join(map(repr, listed(values)))}"
            sheet.skip(reason, sheet.columns[sheet.table.column(name)], ~matches if keeps else matches)


def _matches(sheet: Sheet, name: str, values: str | Sequence[str], layout: LogFormat, warnings: list[str]) -> Bools:
    """A value matches in any letter case, but never two products. One that no row has may be a list: ``a,b``."""
    column = sheet.columns[sheet.table.column(name)]
    spellings: dict[str, list[str]] = {}
    for text in column.texts:
        spellings.setdefault(likeness(text), []).append(text)
    is_of_products = key_of(name) == key_of(layout.product or "") or bool(_OF_PRODUCTS.search(key_of(name)))
    wanted = set[str]()
    for given in listed(values):
        for value in map(str.strip, [given] if likeness(given) in spellings else re.split(r"[,|]", given)):
            found = spellings.get(likeness(value), [])
            if not found:
                sheet.table.note(f"no row has the {name} {value!r}")
            elif len(found) > 1 and is_of_products:
                other = next(text for text in found if text != value)
                warnings.append(
                    f"--filter: the {name} {other!r} is spelled nearly as {value!r}, but counts as another."
                )
                found = [value]
            elif len(found) > 1:
                sheet.table.note(f"the {name} {value!r} also matched {next(t for t in found if t != value)!r}")
            wanted.update(found)
    return column.where(wanted.__contains__)
