"""A time limit ends every job, with a bounded answer where there is one. No test here measures time."""

import signal
from concurrent.futures import ThreadPoolExecutor

import pytest
from support import CASES, case, small, volume

import dp
import leadtime
from dp import deadline
from leadtime.cli import common
from leadtime.engines.swept.backward import BackwardPass
from leadtime.engines.swept.engine import SweptEngine
from validation import Status


@pytest.fixture
def no_grace(monkeypatch):
    monkeypatch.setattr(deadline, "GRACE_SECONDS", 0)
    monkeypatch.setattr(deadline, "LEAST_SECONDS", 0)


@pytest.mark.slow
def test_a_sweep_that_cannot_finish_is_not_started(monkeypatch):
    monkeypatch.setattr(SweptEngine, "solve", lambda *_: pytest.fail("started"))
    solution = leadtime.solve(volume(180), time_limit=2)
    assert solution.certificate.status is Status.BOUNDED
    assert "time limit was too short" in str(solution)
    assert solution.bounds.gap < 0.05


@pytest.mark.slow
@pytest.mark.parametrize(
    "scenario",
    [case("volume-30"), small(capacity=3), small(periods=400), case("volume-30-rates"), case("average-profit")],
)
def test_a_job_that_overruns_gives_way_to_bounds_in_any_thread(no_grace, scenario):
    with ThreadPoolExecutor(1) as pool:
        solution = pool.submit(leadtime.solve, scenario, "dp", time_limit=0).result()
    assert solution.certificate.status is Status.BOUNDED
    assert solution.bounds.lower <= leadtime.solve(scenario, "dp").profit <= solution.bounds.upper


@pytest.mark.slow
def test_it_is_stopped_between_two_periods(monkeypatch, no_grace):
    steps, real, limit = [], BackwardPass.step, dp.Deadline()

    def step(*arguments):
        steps.append(None)
        if len(steps) == 3:
            deadline._stop_at.set(0.0)
        real(*arguments)

    monkeypatch.setattr(BackwardPass, "step", step)
    assert leadtime.solve(case("volume-30"), time_limit=limit).certificate.status is Status.BOUNDED
    assert len(steps) == 3


@pytest.mark.parametrize(
    "job",
    [
        lambda: leadtime.solve(case("volume-30"), dynamics=type("Same", (leadtime.Dynamics,), {}), time_limit=0),
        lambda: leadtime.graph(small(), time_limit=0),
    ],
)
def test_what_bounds_cannot_answer_says_that_time_ran_out(no_grace, job):
    with pytest.raises(leadtime.SolverFailure, match="time limit"):
        job()


def test_a_solution_can_be_read_after_its_time_is_up(no_grace):
    limit = dp.Deadline(250)
    solution = leadtime.solve(case("volume-30"), time_limit=limit)
    limit._ends_at = 0.0
    assert solution.certificate.ok


def test_compare_gives_no_solve_more_time(no_grace):
    result = leadtime.compare(leadtime.solve(small()), time_limit=0)
    assert "Separate businesses are left out: the time limit was reached." in result.notes
    assert not result.is_settled


@pytest.mark.slow
def test_a_sweep_of_variants_keeps_each_rows_limit(no_grace):
    with ThreadPoolExecutor(1) as pool:
        result = leadtime.sweep(volume(180), [{"holding": 9}], executor=pool, time_limit=2)
    assert result.rows[0]["message"].startswith("BOUNDED")


def test_the_last_stop_works_where_sigint_is_ignored(cli, monkeypatch, tmp_path):
    (tmp_path / "slow.py").write_text(
        "import time, leadtime\n"
        "class Slow(leadtime.Dynamics):\n"
        "    def close(self, cycle, states):\n"
        "        for _ in range(2_000):\n"
        "            time.sleep(0.01)\n"
        "        raise SystemExit('not stopped')\n"
    )
    monkeypatch.setattr(common, "GRACE_SECONDS", 0)
    before = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        done = cli("solve", CASES / "paper.toml", "--dynamics", "slow.py:Slow", "--time-limit", 0.5, status=1)
    finally:
        signal.signal(signal.SIGINT, before)
    assert "time limit of 0.5 s was reached" in done.stderr
