"""Fitting and backtesting."""

from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pytest
from support import EXAMPLES, small

import leadtime
from leadtime.logs.backtesting import replay

GENERATED = [EXAMPLES / "generated-orders.csv", "--time", "placed", "--class", "service", "--cycle", "7d"]
GENERATED += ["--lead-times", "Express=0,Standard=1"]
MONEY = ["--prices", "Express=100,Standard=95", "--purchase", 70, "--holding", 30, "--salvage", 20]
SIMPLE = ["log.csv", "--time", "t", "--class", "c", "--lead-times", "a=0,b=1"]


def write_log(rows):
    Path("log.csv").write_text("t,c,q\n" + "".join(f"{','.join(map(str, row))}\n" for row in rows))


def days(count):
    return np.datetime64("2025-01-06") + np.arange(count)


def test_the_generated_logs_rates_and_sizes_are_recovered(cli):
    found = cli.json("fit", *GENERATED, "--quantity", "quantity", "--lot-size", 10, "--out", "s.toml")
    assert (found["rows_skipped"], found["warnings"]) == (0, [])
    assert found["classes"]["Express"]["rate"] == pytest.approx([1.2, 1.0, 1.0, 0.9, 0.7, 0.2, 0.0], abs=0.35)
    assert found["classes"]["Standard"]["sizes"] == pytest.approx([0.8, 0.2], abs=0.06)


def test_rates_count_only_the_time_observed(cli):
    write_log([(day, "a", 1) for day in days(24)[2:]] + [(days(3)[2], "b", 1)])
    found = cli.json("fit", *SIMPLE, "--cycle", "1w", "--out", "s.toml")
    assert found["classes"]["a"]["rate"] == [1] * 7
    assert found["classes"]["b"]["rate"] == [0, 0, 0.25, 0, 0, 0, 0]
    shifted = cli.json("fit", *SIMPLE, "--cycle", "7d", "--start", "2030-01-02", "--out", "s.toml")  # a Wednesday
    assert shifted["classes"]["b"]["rate"][0] == 0.25
    assert any("Thin data: class b has 1 orders" in warning for warning in found["warnings"])


def test_calendar_months(cli):
    write_log([(day, "a", 1) for day in np.arange("2025-01", "2026-01", dtype="datetime64[D]")])
    found = cli.json("fit", *SIMPLE, "--cycle", "1mo", "--out", "s.toml")
    assert (found["cycles"], sum(found["classes"]["a"]["rate"])) == pytest.approx((12, 365 / 12), rel=1e-5)


def test_every_skipped_row_is_explained(cli):
    bad = [("soon", "a", 1), ("2025-01-07", "z", 1), ("2025-01-07", "a", -2), ("2025-01-07", "a", 1, "extra")]
    write_log([(day, "a", 1) for day in days(14)] + bad)
    found = cli.json("fit", *SIMPLE, "--cycle", "7d", "--quantity", "q", "--out", "s.toml")
    assert (found["rows_used"], found["rows_skipped"]) == (14, 4)
    assert sorted(group["first_line"] for group in found["skipped"]) == [16, 17, 18, 19]


def test_a_filter_and_bursts(cli):
    write_log([(day, "a", 1) for day in days(280)[::28].repeat(30)] + [(days(1)[0], "a", 2)])
    found = cli.json("fit", *SIMPLE, "--cycle", "7d", "--filter", "Q=1", "--out", "s.toml")
    assert (found["rows_used"], found["rows_skipped"]) == (300, 1)
    assert any("burstier" in warning for warning in found["warnings"])


def test_a_rare_products_rate_is_over_the_whole_log(cli):
    write_log([(day, "a", 1) for day in days(70)] + [(day, "a", 2) for day in days(70)[28:38]])
    found = cli.json("fit", *SIMPLE, "--cycle", "7d", "--filter", "q=2", "--half-life", "none", "--out", "s.toml")
    assert sum(found["classes"]["a"]["rate"]) == pytest.approx(1)


def test_money_is_never_invented(cli):
    assert cli.json("fit", *GENERATED, "--purchase", 70, "--out", "s.toml")["to_fill_in"][:2] == ["holding", "salvage"]
    assert "costs.holding, costs.salvage, classes[1].price" in cli.error("solve", "s.toml")
    assert "not given" in cli.error("backtest", *GENERATED)
    cli("fit", *GENERATED, *MONEY, "--out", "s.toml")
    cli("fit", *GENERATED, "--scenario", "s.toml", "--holding", 5, "--out", "t.toml")
    assert leadtime.load("t.toml") == leadtime.with_parameters(leadtime.load("s.toml"), {"holding": 5})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--time", "plced"], "did you mean 'placed'?"),
        (["--cycle", "soon"], "--cycle"),
        (["--lead-times", "Express"], "--lead-times"),
        (["--lead-times", "Nobody=0"], "no row can be used"),
        (["--prices", "Expres=3"], "did you mean 'Express'?"),
        (["--purchase", 5, "--salvage", 6], "below purchase"),
        (["--quantity", "quantity", "--lot-size", 0.01], "--lot-size"),
    ],
)
def test_bad_options_are_named(cli, options, message):
    assert message in cli.error("fit", *GENERATED, *options, "--out", "s.toml")
    assert not Path("s.toml").exists()


def test_a_replay_worked_by_hand():
    solution = leadtime.solve(small(), levels=1, order_up_to=2)
    # Run 0: a delivery, a promise, a sale and a lost sale, all in one period. Run 1: one sale.
    shop = replay(solution, 2, np.array([0.1, 0.1, 0.1, 0.1, 1.5]), np.array([1, 1, 0, 0, 0]), np.ones(5, dtype=int))
    assert shop.profit.tolist() == [-140 + 95 + 95 + 100 - 70, -140 + 100 - 30 + 20]


def test_the_backtest_agrees_with_the_model_on_its_own_kind_of_data(cli):
    found = cli.json("backtest", *GENERATED, *MONEY, "--train", 0.5, "--confidence", 0.999)
    assert [policy["confirms"] for policy in found["policies"]] == [True] * 3
    assert found["runs"] == 26


def test_a_backtest_with_sizes_and_a_capacity(cli):
    lots = ["--quantity", "quantity", "--lot-size", 10, "--filter", "product=valve"]
    cli("fit", *GENERATED, *lots, *MONEY, "--out", "s.toml")
    leadtime.save(leadtime.load("s.toml").replace(capacity=3, cycles=2, rate_tolerance=1), "s.toml")
    found = cli.json("backtest", *GENERATED, *lots, "--scenario", "s.toml", "--train", 0.5, "--confidence", 0.999)
    assert found["runs"] == 13
    assert found["policies"][0]["confirms"]


def test_the_backtest_sees_no_future_and_admits_a_loss(cli):
    # Urgent orders come late in the week, and give way to patient ones halfway through the log.
    weeks = days(7 * 40).reshape(40, 7)
    waiting = [(day, "b", 1) for day in weeks[:, 0].repeat([8] * 20 + [20] * 20)]
    write_log([*waiting, *((day, "a", 1) for day in weeks[:20, 5].repeat(6)), (weeks[-1, -1], "b", 1)])
    found = cli.json("backtest", *SIMPLE, "--cycle", "7d", "--prices", "a=100,b=95", *MONEY[2:], "--train", 0.5)
    assert "lost to first come first served" in found["verdict"]


@pytest.mark.slow
def test_a_log_as_a_procurement_system_exports_it(cli):
    """Tabs, bare carriage returns, US dates with short years, and words where a date was not captured."""
    modes, rows = ["Air", "Air Charter", "Truck", "Ocean", "N/A"], ["ID\tFirst Sent Date\tShipment Mode\tVendor"]
    for number in range(700):
        day = date(2013, 1, 7) + timedelta(days=number // 2)
        sent = "Date Not Captured" if number % 7 == 3 else f"{day.month}/{day.day}/{day:%y}"
        rows.append(f'{number}\t{sent}\t{modes[number % 5]}\t"Made Up, Ltd."')
    Path("log.csv").write_bytes("\r".join(rows).encode())
    columns = ["--time", "First Sent Date", "--class", "Shipment Mode"]
    classes = ["--lead-times", "Air=0,Air Charter=0,Truck=1,Ocean=1", "--prices", "Air=9,Air Charter=9,Truck=8,Ocean=7"]
    costs = ["--purchase", 5, "--holding", 1, "--salvage", 1]
    found = cli.json("fit", "log.csv", *columns, *classes, *costs, "--cycle", "7d", "--out", "s.toml")
    # Six rows in seven have a date, and four in five a class.
    assert (found["rows_used"], found["rows_skipped"]) == (480, 220)
    assert cli.json("solve", "s.toml")["certificate"]["ok"]
