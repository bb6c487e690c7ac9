"""Cross-checks at working size: a function's loss, the environment's pace, and what the LP's spot check adds."""

import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

import leadtime
from benchmarks.cases import Row, case
from benchmarks.measure import run_command, timed
from leadtime.model.options import Method

_COLLEAGUE = Path(__file__).parents[1] / "examples" / "colleague.py"
_STEPS = 100_000
_MOST_ADDED = 0.15
# Each is solved by the same engine with and without the LP.
_SOLVES = (
    *("volume-30", "quarter-30", "volume-200-sizes", "volume-100", "steady-40", "year-30", "periods-10000"),
    *("periods-400-fill-rate", "lost-sales-from-a-rate", "backorders-supplier-lead-time"),
)


def a_function() -> Iterator[Row]:
    run = run_command("check", case("quarter-30"), _COLLEAGUE, "--json", repeats=1, status=1)
    loss, margin = run.data["loss"], run.data["margin"]
    measured = f"loss {loss:.1f} ± {margin / loss:.1%}, {run.seconds:.0f} s"
    yield "`check` quarter-30 colleague.py", measured, "2%, 30 s", margin <= 0.02 * loss and run.seconds <= 30


def steps_a_second(name: str) -> float:
    """Of a new environment, with random actions among those that are allowed."""
    environment, draws = leadtime.environment(leadtime.load(case(name))), np.random.default_rng(0).random(_STEPS)
    started, (_, info) = time.perf_counter(), environment.reset(seed=0)
    for draw in draws.tolist():
        (allowed,) = info["action_mask"].nonzero()
        *_, terminated, truncated, info = environment.step(allowed[int(draw * len(allowed))])
        if terminated or truncated:
            _, info = environment.reset()
    return _STEPS / (time.perf_counter() - started)


def the_environment() -> Iterator[Row]:
    for name in ("paper", "quarter-30", "quarter-30-all-three", "volume-100", "lost-sales-zipkin"):
        pace = steps_a_second(name)
        yield f"Environment, {name}", f"{pace:,.0f} steps a second", "10,000", pace >= 10_000


def the_lp_check() -> Iterator[Row]:
    def certificate(scenario: leadtime.Scenario, method: Method) -> leadtime.Certificate:
        return leadtime.solve(scenario, method).certificate

    for name in _SOLVES:
        scenario, times = leadtime.load(case(name)), np.empty((3, 2))
        checked = certificate(scenario, "both")
        for run in times:  # in turns, since the machine's speed drifts
            run[:] = [timed(partial(certificate, scenario, method), 1, warm_up=False)[0] for method in ("dp", "both")]
        without, with_it = times.min(axis=0)
        measured = f"{with_it / without - 1:+.0%}: {with_it:.2f} s against {without:.2f} s; {checked.lp_coverage}"
        yield f"The LP's check of {name}", measured, f"{_MOST_ADDED:+.0%}", with_it <= (1 + _MOST_ADDED) * without
