"""Sweeps, and stopping long jobs."""

import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from support import CASES, EXAMPLES, PAPER, rows_of, small

import leadtime

posix_only = pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")


@pytest.mark.slow
def test_a_grid_on_all_cores(cli):
    found = cli.json("sweep", PAPER, "--grid", "holding=30:70:40", "--grid", "long.price=95,90", "--out", "out.csv")
    assert found["counts"] == {"proven": 4}
    assert [float(row["profit"]) for row in rows_of("out.csv")[::2]] == pytest.approx([326.86598, 319.798285])
    assert not Path("out.csv.partial").exists()


@pytest.mark.slow
def test_a_table_keeps_going_past_bad_rows(cli):
    Path("t.csv").write_text("product,salvage,constraints.1.min\n=A1,20,\nb,99,\nc,n/a,\nd,,1.0\n")
    scenario = small(capacity=5, constraints=[{"measure": "fill_rate", "min": 0.5}])
    leadtime.save(scenario, "s.toml")
    cli("sweep", "s.toml", "--table", "t.csv", "--out", "out.csv", status=1)
    rows = rows_of("out.csv")
    assert [row["status"] for row in rows] == ["proven", "error", "error", "infeasible"]
    assert rows[0]["product"] == "'=A1"
    assert "below purchase" in rows[1]["message"]


def test_misspelt_parameters_are_refused(cli):
    Path("t.csv").write_text("product,holdng,salvage\na,1,1\n")
    assert "did you mean 'holding'" in cli.error("sweep", PAPER, "--table", "t.csv", "--out", "o.csv")
    assert "did you mean 'holding'" in cli.error("sweep", PAPER, "--grid", "holdng=1", "--out", "o.csv")
    assert "past the limit" in cli.error("sweep", PAPER, "--grid", "holding=0:1e9:1", "--out", "o.csv")


def test_any_executor_and_no_stale_resume(tmp_path):
    rows, out = [{"holding": holding} for holding in range(4)], tmp_path / "out.csv"

    def interrupt(text):
        raise KeyboardInterrupt

    with ThreadPoolExecutor(2) as pool:
        with pytest.raises(KeyboardInterrupt):
            leadtime.sweep(small(), rows, out, executor=pool, on_progress=interrupt)
        changed = leadtime.sweep(small(cycles=2), rows, out, executor=pool)
    assert changed.resumed == 0
    assert changed.rows[0]["profit"] == leadtime.solve(leadtime.with_parameters(small(cycles=2), rows[0])).profit


@pytest.mark.slow
def test_a_dask_cluster_on_loopback(cli):
    from distributed import LocalCluster

    with LocalCluster(host="127.0.0.1", n_workers=1, dashboard_address="127.0.0.1:0", silence_logs=50) as cluster:
        cli("sweep", PAPER, "--grid", "holding=30,70", "--out", "o.csv", "--scheduler", cluster.scheduler_address)
    assert [float(row["profit"]) for row in rows_of("o.csv")] == pytest.approx([326.86598, 319.798285])


def start(*arguments):
    command = [sys.executable, "-m", "leadtime", *map(str, arguments)]
    return subprocess.Popen(
        command,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )


@pytest.mark.slow
@posix_only
def test_a_killed_sweep_resumes(cli):
    arguments = ["sweep", EXAMPLES / "paper.toml", "--grid", "holding=31:70:1", "--out", "out.csv"]
    journal = Path("out.csv.partial")
    with start(*arguments) as process:
        while process.poll() is None and not (journal.exists() and journal.read_text().count("\n") > 2):
            time.sleep(0.02)
        process.kill()
        process.communicate(timeout=60)  # the pipes close only when the workers have gone too
    assert not Path("out.csv").exists()
    with journal.open("a") as stream:
        stream.write('\n["torn')
    assert 2 <= cli.json(*arguments)["resumed"] < 40
    assert float(rows_of("out.csv")[-1]["profit"]) == pytest.approx(319.798285)


@pytest.mark.slow
@posix_only
def test_a_long_solve_shows_progress_and_stops_on_ctrl_c():
    with start("ration", CASES / "periods-400.toml", "--changes", 3) as process:
        assert process.stderr.readline().startswith("... ")
        process.send_signal(signal.SIGINT)
        output, errors = process.communicate(timeout=60)
    assert (process.returncode, output) == (130, "")
    assert errors.endswith("leadtime: interrupted\n")
    assert "Traceback" not in errors


@pytest.mark.slow
def test_a_sweep_needs_no_main_guard(cli):
    Path("study.py").write_text(
        f"""import leadtime
print("ran")
class Own(leadtime.Dynamics):
    pass
problem = leadtime.Problem(leadtime.load({str(EXAMPLES / "two-periods.toml")!r}), Own)
print(leadtime.sweep(problem, [{{"holding": 1}}, {{"holding": 2}}]).counts)
"""
    )
    assert subprocess.check_output([sys.executable, "study.py"], text=True) == "ran\n{'proven': 2}\n"
