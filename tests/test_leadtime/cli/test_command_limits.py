"""The limits that every command keeps."""

import errno
import os
import shutil
import subprocess
import sys
import threading
from concurrent.futures import Executor, Future
from pathlib import Path

import pytest
from support import CASES, PAPER, ROOT, small

import leadtime
from leadtime.cli import common
from leadtime.studies import simulation

LOGS, TABLES = ROOT / "tests/data/faults/logs", ROOT / "tests/data/faults/tables"
FOUR = TABLES / "four-periods.toml"


def test_no_input_is_overwritten(cli):
    shutil.copytree(TABLES, ".", dirs_exist_ok=True)
    os.link("four-periods.toml", "linked.csv")
    for scenario, output in (("arrivals-total.toml", "arrivals-total.csv"), ("four-periods.toml", "linked.csv")):
        before = Path(output).read_bytes()
        assert "also reads this file" in cli.error("solve", scenario, "--policy", output)
        assert Path(output).read_bytes() == before


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX files")
def test_odd_places_to_write(cli, monkeypatch):
    os.symlink("loop.csv", "loop.csv")
    for name in ("loop.csv", "x" * 300 + ".csv"):
        assert "cannot write" in cli.error("solve", FOUR, "--policy", name)
        assert "cannot read" in cli.error("solve", name)
    Path("log.txt").write_text("kept\n")
    with Path("log.txt").open("a") as log:
        subprocess.run(
            [sys.executable, "-m", "leadtime", "solve", FOUR, "--policy", "/dev/stdout"], stdout=log, check=True
        )
    assert Path("log.txt").read_text().startswith("kept\nperiod,long\n")
    os.mkfifo("pipe")
    received = []
    reader = threading.Thread(target=lambda: received.append(Path("pipe").read_text()), daemon=True)
    reader.start()
    cli("solve", FOUR, "--policy", "pipe")
    reader.join()
    assert received[0].startswith("period,long")

    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    assert "levels.csv: cannot write: No space left" in cli.error("solve", FOUR, "--policy", "levels.csv")


@pytest.mark.slow
def test_a_cancelled_sweep_says_how_to_resume():
    class Restarting(Executor):
        def submit(self, *_):
            (future := Future()).cancel()
            return future

    with pytest.raises(leadtime.SolverFailure, match="resumes"):
        leadtime.sweep(small(), [{"holding": 1}], executor=Restarting())


def test_simulate_runs_the_paths_that_there_is_time_for(cli, monkeypatch):
    ticks = iter(range(10**6))
    monkeypatch.setattr(simulation, "time", type("Slow", (), {"monotonic": lambda: 50.0 * next(ticks)}))
    found = cli.json("simulate", PAPER, "--paths", 5_000)
    assert found["paths"] < 5_000
    assert "of the 5,000 paths" in found["notes"][0]


def test_work_that_cannot_stop_itself_is_stopped(cli, monkeypatch):
    monkeypatch.setattr(common, "GRACE_SECONDS", 0)
    done = cli("graph", CASES / "three-lead-times-reject.toml", "--out", "g.graphml", "--time-limit", 0.01, status=1)
    assert "time limit of 0.01 s was reached" in done.stderr
    assert not list(Path().iterdir())
