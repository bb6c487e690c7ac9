"""The reference cases, and a row of the table."""

import json
from pathlib import Path

DATA = Path(__file__).parents[1] / "tests" / "data"
EXPECTED = json.loads((DATA / "cases" / "expected.json").read_text())

Row = tuple[str, str, str, bool | None]  # work, measured, target, met (None: no target, or not measured)


def case(name: str) -> Path:
    return DATA / "cases" / f"{name}.toml"


def agree(what: str, found: float, expected: float, tolerance: float = 1e-6) -> None:
    if not abs(found - expected) <= tolerance * abs(expected):
        raise SystemExit(f"{what}: {found} disagrees with {expected}")
