"""Ordinary files that are easy to misread, and the limits that every command keeps."""

import errno
import os
import shutil
import subprocess
import sys
import threading
from concurrent.futures import Executor, Future
from datetime import UTC, datetime
from pathlib import Path

import openpyxl
import pytest
from support import CASES, PAPER, ROOT, small

import leadtime
from leadtime.cli import deadline
from leadtime.files.sweep_input import table_rows
from leadtime.studies import simulation
from leadtime.tables.dates import read_dates
from lpmodels.export import flow_names

LOGS, TABLES = ROOT / "tests/data/faults/logs", ROOT / "tests/data/faults/tables"
COLUMNS = ["--time", "placed", "--class", "service"]
WEEKLY = [*COLUMNS, "--lead-times", "Express=0,Standard=1", "--cycle", "7d", "--out", "out.toml"]
RUSH = [*COLUMNS, "--lead-times", "rush=0,slow=1"]
MONEY = ["--prices", "rush=100,slow=95", "--purchase", 70, "--holding", 10, "--salvage", 20]
FOUR = TABLES / "four-periods.toml"


def rates(found):
    return {name: figures["rate"] for name, figures in found["classes"].items()}


@pytest.mark.parametrize(
    ("file", "options"),
    [
        ("year-first.csv", ["--date-order", "ymd"]),
        *((f"{name}.csv", []) for name in ("stray-date", "footer-total", "german-months", "local-offsets")),
        *((f"{name}.csv", []) for name in ("zone-names", "dotted-clock", "multi-line-address", "stray-quote")),
        ("compressed.csv.gz", []),
        ("distant-empty-cell.xlsx", []),
        ("date-and-time.csv", ["--time", "time"]),
        ("cancelled.csv", ["--filter", "status!=cancelled"]),
        ("cancelled.csv", ["--filter", "status=open,shipped"]),
        ("cancelled.csv", ["--filter", "status=open", "--filter", "status=shipped"]),
        ("order-lines.csv", ["--order-id", "id"]),
        ("pasted-twice.csv", ["--drop-repeats"]),
        ("returns.csv", ["--quantity", "qty"]),
    ],
)
def test_the_clean_logs_rates(cli, file, options):
    clean = cli.json("fit", LOGS / "clean.csv", *WEEKLY)
    assert (sum(map(sum, rates(clean).values())), clean["warnings"]) == (pytest.approx(630 / 51, rel=1e-5), [])
    assert rates(cli.json("fit", LOGS / file, *WEEKLY, *options)) == rates(clean)


@pytest.mark.parametrize(
    ("file", "words"),
    [
        ("stray-date.csv", "line 632 ('2015-03-04 10:00')"),
        ("pasted-twice.csv", "--drop-repeats"),
        ("returns.csv", "--quantity"),
        ("order-lines.csv", "--order-id"),
    ],
)
def test_a_warning_reaches_the_report(cli, file, words):
    money = ["--prices", "Express=100,Standard=95", *MONEY[2:]]
    (warning,) = cli.json("fit", LOGS / file, *WEEKLY, *money)["warnings"]
    assert words in warning
    assert leadtime.load("out.toml").notes == (warning,)
    if file == "returns.csv":
        leadtime.report(small(notes=[warning]), "report.html")
        assert words in Path("report.html").read_text()


def test_a_year_first_is_asked_about(cli):
    assert "--date-order" in cli.error("fit", LOGS / "year-first.csv", *WEEKLY)


def test_an_orders_quantities_add_up(cli):
    found = cli.json("fit", LOGS / "order-lines.csv", *WEEKLY, "--order-id", "id", "--quantity", "qty")
    units = sum(c["orders"] * size * p for c in found["classes"].values() for size, p in enumerate(c["sizes"], 1))
    assert (found["rows_used"], units) == (854, pytest.approx(854))


def test_lines_that_state_their_order_once(cli):
    Path("log.csv").write_text("id,placed,service,qty\n#1,2026-03-02,rush,1\n#1,,,2\n#2,2026-03-03,slow,1\n")
    found = cli.json(
        "fit", "log.csv", *RUSH, "--cycle", "1d", "--order-id", "id", "--quantity", "qty", "--out", "s.toml"
    )
    assert (found["rows_skipped"], found["classes"]["rush"]["sizes"]) == (0, [0, 0, 1])


@pytest.mark.parametrize("file", ["side-notes.csv", "late-comma.csv"])
def test_extra_cells_drop_no_row(cli, file):
    assert cli.json("fit", LOGS / file, *RUSH, "--cycle", "1d", "--out", "s.toml")["rows_used"] == 4


def test_backtests_say_what_they_replayed(cli):
    assert "replay" in cli.error("backtest", LOGS / "empty-replay.csv", *RUSH, "--cycle", "7d", *MONEY)
    found = cli.json("backtest", LOGS / "growth.csv", *RUSH, "--cycle", "1d", *MONEY)
    assert any("12 units a cycle against 4" in warning for warning in found["warnings"])


def test_batches(cli):
    found = cli.json("fit", LOGS / "growth.csv", *RUSH, "--cycle", "1d", *MONEY, "--batches", "--out", "s.toml")
    assert (found["classes"]["rush"]["rate"], found["classes"]["rush"]["sizes"]) == ([1], [0, 0.7, 0, 0, 0, 0.3])
    assert leadtime.load("s.toml").split_orders
    assert cli.json("backtest", LOGS / "growth.csv", *RUSH, "--cycle", "1d", *MONEY, "--batches")["orders"] == 12


def test_zones():
    texts = ["2025-07-01 23:30-04:00", "2025-07-02 05:30 CEST", "1751427000", "2025-07-02 05:30"]
    assert "mixes zones" in read_dates(texts)[1][0]
    expected = datetime(2025, 7, 2, 5, 30, tzinfo=UTC).timestamp()
    assert read_dates(texts, timezone="Europe/Berlin")[0].tolist() == [expected] * 4
    assert read_dates(["2024-03-04 Mon"])[0] == read_dates(["2024-03-04"])[0]


def test_workbooks_as_they_look(tmp_path):
    book = openpyxl.Workbook()
    book.epoch = openpyxl.utils.datetime.CALENDAR_MAC_1904
    for row in [[], [None, "placed", "service"], [None, 44_000, "rush"], [None, 44_001]]:
        book.active.append(row)
    book.active.merge_cells("C3:C4")
    book.save(tmp_path / "log.xlsx")
    log = leadtime.read_log(tmp_path / "log.xlsx", leadtime.LogFormat("placed", "service", {"rush": 0}))
    assert log.seconds.tolist() == [datetime(2024, 6, day, tzinfo=UTC).timestamp() for day in (19, 20)]


def test_a_very_long_cell(cli):
    Path("log.csv").write_text(f'placed,service,note\n2026-03-02,rush,"{"x" * 200_000}"\n2026-03-03,slow,\n')
    assert cli.json("fit", "log.csv", *RUSH, "--cycle", "1d", "--out", "s.toml")["rows_used"] == 2


def test_rewards_per_transition(cli):
    assert cli.json("mdp", TABLES / "reward-per-transition.npz")["values"] == [20, 0]


@pytest.mark.parametrize(
    "text",
    [
        None,
        "period,short,long\n1,0.2,0.1\n2,0.1,0.2\n3,0.1,0.1\nYhteensä,0.4,0.4\n",
        "period,1,2,3,Keskiarvo\nshort,0.2,0.1,0.1,0.133\nlong,0.1,0.2,0.1,0.133\n",
        "day,short,long\nMo,0.2,0.1\nDi,0.1,0.2\nMi,0.1,0.1\nZusammen,0.4,0.4\nStand: heute\n",
    ],
)
def test_a_total_is_no_period(cli, text):
    shutil.copytree(TABLES, ".", dirs_exist_ok=True)
    if text:
        Path("arrivals-total.csv").write_text(text, encoding="utf-8")
    done = cli("solve", "arrivals-total.toml")
    assert "Expected profit    10.00" in done.stdout
    assert "left out" in done.stderr


def test_sweep_tables(cli):
    def counts(table, status=0):
        return cli.json("sweep", FOUR, "--table", TABLES / table, "--out", "out.csv", "--workers", 1, status=status)[
            "counts"
        ]

    assert counts("sweep-error-cells.xlsx", status=1) == {"proven": 1, "error": 3}
    assert len(table_rows(small(), TABLES / "sweep-bare-labels.csv")) == 4
    assert table_rows(small(), TABLES / "sweep-label-column.csv")[0]["Purchaser"] == "north"
    Path("grid.csv").write_text("product,holding\na,10\nb,20\nc,30\n")
    assert len(table_rows(small(), "grid.csv")) == 3


def test_check_judges_what_the_file_says(cli):
    assert cli.json("check", FOUR, TABLES / "levels-hyphenated.csv", status=1)["loss"] == pytest.approx(51.84)
    text = cli("check", FOUR, TABLES / "values-one-row.csv", status=1).stdout
    assert ("1 of 75" in text, "OPTIMAL" in text) == (True, False)
    Path("levels.csv").write_text((TABLES / "levels-hyphenated.csv").read_text().replace("Order-up-to", "Order upto"))
    assert "did you mean 'order up to'" in cli.error("check", FOUR, "levels.csv")


def test_no_input_is_overwritten(cli):
    shutil.copytree(TABLES, ".", dirs_exist_ok=True)
    os.link("four-periods.toml", "linked.csv")
    for scenario, output in (("arrivals-total.toml", "arrivals-total.csv"), ("four-periods.toml", "linked.csv")):
        before = Path(output).read_bytes()
        assert "also reads this file" in cli.error("solve", scenario, "--policy", output)
        assert Path(output).read_bytes() == before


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


def test_a_very_deep_key(cli):
    Path("deep.toml").write_text("a." * 20_000 + "a = 1\n")
    assert "line 1: a key has over 40 dotted parts" in cli.error("solve", "deep.toml")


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
    monkeypatch.setattr(deadline, "GRACE_SECONDS", 0)
    done = cli("graph", CASES / "three-lead-times-reject.toml", "--out", "g.graphml", "--time-limit", 0.01, status=1)
    assert "time limit of 0.01 s was reached" in done.stderr
    assert not list(Path().iterdir())


def two_periods_solution():
    scenario = leadtime.load(ROOT / "examples/two-periods.toml")
    plan = leadtime.solve(scenario, model="full").as_table(full=True)
    return scenario, list(zip(flow_names(plan.model.mdp), plan.flow.tolist(), strict=True))


@pytest.mark.parametrize(
    ("header", "line"), [("name,value", "{0},{1}"), ("Value;Name", "{1};{0}"), ("", "{0} {1}"), ("", "{0}={1}")]
)
def test_a_solver_solution_is_read_whatever_its_column_order(tmp_path, header, line):
    scenario, flows = two_periods_solution()
    (tmp_path / "x.csv").write_text("\n".join([header, *(line.format(*entry) for entry in flows)]))
    assert leadtime.check(scenario, tmp_path / "x.csv").optimal


@pytest.mark.parametrize("line", ["{1} {0}", "{0} #N/A", "{0}"])
def test_a_variable_without_a_value_is_not_taken_for_zero(tmp_path, line):
    scenario, flows = two_periods_solution()
    lines = [line.format(*flows[0]), *(f"{name} {value}" for name, value in flows[1:])]
    (tmp_path / "x.sol").write_text("\n".join(lines))
    with pytest.raises(leadtime.InputError, match="expected a finite value"):
        leadtime.check(scenario, tmp_path / "x.sol")
