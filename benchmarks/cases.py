"""The reference cases, and a row of the table."""

import json
from dataclasses import replace
from pathlib import Path

import dp
import leadtime

DATA = Path(__file__).parents[1] / "tests" / "data"
EXPECTED = json.loads((DATA / "cases" / "expected.json").read_text())

Row = tuple[str, str, str, bool | None]  # work, measured, target, met (None: no target, or not measured)


def case(name: str) -> Path:
    return DATA / "cases" / f"{name}.toml"


def agree(what: str, found: float, expected: float, tolerance: float = 1e-6) -> None:
    if not abs(found - expected) <= tolerance * abs(expected):
        raise SystemExit(f"{what}: {found} disagrees with {expected}")


def proven(mdp: dp.MDP) -> leadtime.MDPSolution:
    """Solves and certifies a fresh copy, so that nothing is cached from an earlier run."""
    solution = leadtime.solve_mdp(replace(mdp, stages=tuple(map(replace, mdp.stages))), method="dp")
    if not solution.certificate.ok:
        raise SystemExit(solution.certificate.verdict)
    return solution
