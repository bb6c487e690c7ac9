"""A fitted scenario as a TOML file with comments."""

import textwrap
from typing import Any

from leadtime.files.scenario_file import PLACEHOLDER

_WIDTH = 118
_ONE_CYCLE = (
    "This is one cycle: what is left at its end is salvaged, and what is still promised is bought then. For goods that "
    'keep, add cycles = "infinite" (or a number) below this comment, and let holding be the cost of keeping a unit '
    "for one cycle. initial_stock and initial_promised give what you hold and owe today."
)
_OWN_TABLES = ("costs", "classes", "constraints", "shared", "notes")


def as_toml(tables: dict[str, Any], orders: list[int], heading: list[str]) -> str:
    """``orders`` are those that each class was fitted to."""
    import tomli_w

    lines = []
    for remark in [*heading, _ONE_CYCLE] if tables.get("cycles", 1) == 1 else heading:
        # A line break or control character in a name would end the comment.
        printable = "".join(char if char.isprintable() else " " for char in remark)
        lines += [f"# {line}" for line in textwrap.wrap(printable, _WIDTH, break_on_hyphens=False)]
    lines += _entries({key: value for key, value in tables.items() if key not in _OWN_TABLES}, {})
    if "notes" in tables:
        lines.append(tomli_w.dumps({"notes": tables["notes"]}).strip())
    lines += ["", "[costs]", *_entries(tables["costs"], {"holding": "per unit on hand at a cycle's end"})]
    for customer, count in zip(tables["classes"], orders, strict=True):
        comments = {
            "rate": f"expected orders in equal parts of the cycle, from {count:,} orders",
            "sizes": "chances of 1, 2, ... lots",
        }
        lines += ["", "[[classes]]", *_entries(customer, comments)]
    for key in ("constraints", "shared"):
        for constraint in tables.get(key, []):
            lines += ["", f"[[{key}]]", *_entries(constraint, {})]
    return "\n".join([*lines, ""])


def _entries(table: dict[str, Any], comments: dict[str, str]) -> list[str]:
    import tomli_w

    lines = []
    for key, value in table.items():
        line = f"{key} = {value}" if isinstance(value, list) else tomli_w.dumps({key: value}).strip()
        comment = "replace with a number" if value == PLACEHOLDER and key != "name" else comments.get(key)
        lines.append(f"{line}  # {comment}" if comment else line)
    return lines
