"""Ordinary order logs that are easy to misread."""

from datetime import UTC, datetime
from pathlib import Path

import openpyxl
import pytest
from support import ROOT, small

import leadtime

LOGS, TABLES = ROOT / "tests/data/faults/logs", ROOT / "tests/data/faults/tables"
COLUMNS = ["--time", "placed", "--class", "service"]
WEEKLY = [*COLUMNS, "--lead-times", "Express=0,Standard=1", "--cycle", "7d", "--out", "out.toml"]
RUSH = [*COLUMNS, "--lead-times", "rush=0,slow=1"]
MONEY = ["--prices", "rush=100,slow=95", "--purchase", 70, "--holding", 10, "--salvage", 20]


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


def test_a_log_of_customers_who_wait_for_ever(cli):
    options = [*COLUMNS, "--lead-times", "rush=any", "--cycle", "1d", "--prices", "rush=100", *MONEY[2:]]
    cli.json("fit", LOGS / "growth.csv", *options, "--out", "s.toml")
    assert leadtime.load("s.toml").has_backorders
    assert "use --keep" in cli.error("backtest", LOGS / "growth.csv", *options, "--rolling")
