"""Logs as shops and ERP systems export them, and demand as totals for each period."""

from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import ROOT

import leadtime

LOGS = ROOT / "tests/data/faults/logs"
PLAIN = ["--lead-times", "fast=0", "--half-life", "none", "--out", "out.toml"]
WEEKLY = ["--time", "when", "--cycle", "7d", *PLAIN]
MONTHLY = ["--time", "month", "--cycle", "1mo", "--quantity", "qty", *PLAIN]
LINES = ["--order-id", "ref", "--quantity", "qty"]
MONEY = ["--prices", "fast=100", "--purchase", 70, "--holding", 10, "--salvage", 20]
DAYS = [date(2025, 1, 6) + timedelta(day) for day in range(28)]


def orders_and_units(found):
    figures = found["classes"]["fast"]
    size = sum(units * chance for units, chance in enumerate(figures["sizes"], start=1))
    return pytest.approx(sum(figures["rate"]), rel=2e-3), pytest.approx(sum(figures["rate"]) * size, rel=2e-3)


def write(header, rows):
    Path("log.csv").write_text("\n".join([header, *rows]) + "\n")
    return "log.csv"


@pytest.mark.parametrize(
    ("file", "options", "expected", "warning"),
    [
        ("yy-mon-dd.csv", ["--date-order", "ymd"], (7, 7), ""),
        ("pasted-exports.csv", ["--quantity", "qty"], (7, 7), ""),
        ("summary-row.csv", LINES, (7, 14), "only sum up others"),
        ("summary-row.csv", [*LINES, "--keep-summaries"], (7, 28), ""),
        ("span.csv", [], (3.5, 3.5), "could not be used"),
        ("reused-ids.csv", ["--order-id", "ref"], (7, 7), "such as '0', '1', '2'"),
        ("blank-continuation.csv", ["--order-id", "ref", "--filter", "product=pump"], (7, 7), ""),
        ("joined-repeats.csv", ["--order-id", "ref"], (7, 7), ""),
        ("drift.csv", [], (182 / 12, 182 / 12), "Demand drifts: 56 orders per cycle in the first 2 cycles, 7 in"),
        ("oracle-time.csv", [], (7, 7), "Thin data"),
        ("isoweek.csv", [], (7, 7), ""),
    ],
)
def test_the_faults(cli, file, options, expected, warning):
    found = cli.json("fit", LOGS / file, *WEEKLY, "--class", "ship", *options)
    assert orders_and_units(found) == expected
    assert warning in found["warnings"][0] if warning else not found["warnings"]
    assert "burst" not in " ".join(found["warnings"])


def test_the_faults_of_time(cli):
    assert "--date-order" in cli.error("fit", LOGS / "yy-mon-dd.csv", *WEEKLY)
    assert cli.json("fit", LOGS / "span.csv", *WEEKLY, "--class", "ship")["cycles"] == 12
    for columns in (["day", "--time", "clock"], ["clock,day"], ["day,clock", "--time-format", "%Y%m%d %H%M%S"]):
        found = cli.json("fit", LOGS / "sap-date-time.csv", "--time", *columns, "--cycle", "7d", *PLAIN)
        assert orders_and_units(found) == (7, 7)


@pytest.mark.parametrize(("file", "units"), [("period-totals.csv", 2), ("year-month.csv", 3)])
def test_the_faults_of_totals(cli, file, units):
    found = cli.json("fit", LOGS / file, *MONTHLY, "--class", "ship", *MONEY)
    assert (found["cycles"], found["rows_used"], orders_and_units(found)[1]) == (12, 12, units)
    assert "is assumed to come evenly" in leadtime.load("out.toml").notes[0]


@pytest.mark.slow
def test_a_refusal_names_the_way_out(cli):
    log = write("when", [f"{day:%j of %Y}" for day in DAYS])
    assert "--time-format" in cli.error("fit", log, *WEEKLY)
    assert orders_and_units(cli.json("fit", log, *WEEKLY, "--time-format", "%j of %Y")) == (7, 7)
    assert "--class" in cli.error("fit", log, *WEEKLY, "--lead-times", "a=0,b=1")
    assert "--time: name the column" in cli.error("fit", log, "--cycle", "7d", *PLAIN)


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        (["{n},{day},mug,2", "{n},{day},jug,1", "{n},{day},cup,1"], (7, 28)),  # a line of 2, and not a sum
        (["{n},{day},mug,1", ",,jug,1"], (7, 14)),
        (["{n},{day},mug,1", ",,,1"], (7, 14)),
        (["{n},{day},mug,1", ",,,2"], (7, 21)),
        (["{n},{day},mug,2", "{n},{day},Total,2"], (7, 14)),
        (["{n},{day},mug,1", ",,jug,2", ",,,3"], (7, 21)),
        (["{n},{day},mug,1", "{n},,jug,2", "{n},{day},Total,3"], (7, 21)),
        (["{n},{day},,", ",,mug,1", ",,jug,2"], (7, 21)),
        (["1,{day},mug,1", "2,{day},mug,1", "1,{day},jug,1"], (14, 21)),  # numbers start again every day
        (["5.1E+12,{day},mug,1", "5.1E+12,{day},jug,2"], (14, 21)),
        (["{n},{day},mug,1", ",{day},jug,2"], (14, 21)),
    ],
)
def test_lines_of_orders(cli, lines, expected):
    rows = [line.format(n=n, day=day) for n, day in enumerate(DAYS) for line in lines]
    assert orders_and_units(cli.json("fit", write("ref,when,item,qty", rows), *WEEKLY, *LINES)) == expected


@pytest.mark.parametrize("footer", [",,,56", ",,Total,56", f",{DAYS[-1]},Total,56"])
def test_a_grand_total_is_no_order(cli, footer):
    rows = [f"{n},{day},mug,2" for n, day in enumerate(DAYS)]
    assert orders_and_units(cli.json("fit", write("ref,when,item,qty", [*rows, footer]), *WEEKLY, *LINES)) == (7, 14)


def test_a_second_header_must_have_the_columns_in_use(cli):
    rows = [f"{day},1" for day in DAYS]
    log = write("when,qty,ship", [*(f"{row},fast" for row in rows), "when,price,ship", f"{DAYS[0]},9,fast"])
    assert "line 30: a second header" in cli.error("fit", log, *WEEKLY, "--quantity", "qty")


def test_a_filter_never_joins_two_products(cli):
    log = write(
        "when,sku,status", [f"{day},{sku},{state}" for day in DAYS for sku, state in (("S1", "ok"), ("s1", "OK"))]
    )
    found = cli.json("fit", log, *WEEKLY, "--filter", "sku=S1")
    assert (orders_and_units(found), "'s1' is spelled nearly as 'S1'" in found["warnings"][0]) == ((7, 7), True)
    assert orders_and_units(cli.json("fit", log, *WEEKLY, "--filter", "status=ok")) == (14, 14)


HEADINGS = {
    "1mo": [
        lambda at: f"{2024 + at // 12}-{at % 12 + 1:02}",
        lambda at: f"{date(2024 + at // 12, at % 12 + 1, 1):%b-%y}",
        lambda at: str(date(2024 + (at + 1) // 12, (at + 1) % 12 + 1, 1) - timedelta(1)),
    ],
    "7d": [lambda at: f"2024-W{at + 1:02}", lambda at: str(date(2024, 1, 7) + timedelta(7 * at))],
}


@pytest.mark.slow
@given(
    st.sampled_from([(cycle, heading) for cycle, headings in HEADINGS.items() for heading in headings]),
    st.lists(st.tuples(st.integers(0, 150), st.integers(0, 3)), min_size=4, max_size=20).filter(
        lambda totals: np.any(totals[3:])
    ),
)
def test_totals_long_or_wide_keep_every_unit_in_its_period(tmp_path, calendar, totals):
    (cycle, heading), by_product = calendar, dict(zip("ab", zip(*totals, strict=True), strict=True))
    periods = list(map(heading, range(len(totals))))
    long = [
        f"{when},{name},{units}" for name, own in by_product.items() for when, units in zip(periods, own, strict=True)
    ]
    wide = [",".join([name, *(str(units or "") for units in own), str(sum(own))]) for name, own in by_product.items()]
    wide.append(",".join(["Total", *(str(a + b) for a, b in totals), str(np.sum(totals))]))
    (tmp_path / "long.csv").write_text("\n".join(["when,item,qty", *long]))
    (tmp_path / "wide.csv").write_text("\n".join(["Demand plan", ",".join(["item", *periods, "Total"]), *wide]))
    for file, columns in (("long.csv", {"time": "when", "quantity": "qty"}), ("wide.csv", {})):
        log = leadtime.read_log(tmp_path / file, leadtime.LogFormat(lead_times={"all": 0}, product="item", **columns))
        fitted, found = leadtime.fit(log, cycle, half_life="none"), np.zeros((len(totals), 2))
        np.add.at(found, (fitted.calendar.positions.astype(int), log.product), log.size)
        # In the wide table, last periods with empty cells and a total of 0 are still to come.
        observed = len(totals) if columns else len(np.trim_zeros(np.sum(totals, axis=1), "b"))
        assert (log.products, fitted.to_dict()["cycles"]) == (["a", "b"], observed)
        assert found.tolist() == [list(pair) for pair in totals]


def test_the_assumed_orders_explain_the_variance(cli):
    totals = 5 * np.random.default_rng(0).poisson(8, 400)
    log = write("when,qty", [f"{DAYS[0] + timedelta(7 * at)},{units}" for at, units in enumerate(totals)])
    found = cli.json("fit", log, *WEEKLY, "--quantity", "qty")
    assert (orders_and_units(found), found["warnings"]) == ((totals.mean() / 5, totals.mean()), [])
    assert orders_and_units(cli.json("fit", log, *WEEKLY, "--quantity", "qty", "--order-size", 1))[0] == totals.mean()
    assert orders_and_units(cli.json("fit", log, *WEEKLY, "--quantity", "qty", "--rows", "orders"))[0] == 1


def test_daily_totals_keep_their_weekdays(cli):
    log = write("when,qty", [f"{day},{0 if day.weekday() > 4 else 1}" for day in DAYS])
    found = cli.json("fit", log, *WEEKLY, "--quantity", "qty")
    assert (found["classes"]["fast"]["rate"], found["rows_skipped"]) == ([1, 1, 1, 1, 1, 0, 0], 0)


def test_orders_that_are_dated_by_their_month(cli):
    found = cli.json("fit", write("month,qty", ["2025-01,2", "2025-01,2", "2025-02,2", "2025-03,2"]), *MONTHLY)
    assert (found["cycles"], orders_and_units(found)) == (3, (4 / 3, 8 / 3))


def test_plan_and_backtest_take_totals(cli):
    months = [f"{date(2025, month, 1):%b}" for month in range(1, 13)]
    log = write(",".join(["item", *months]), ["pump" + ",10" * 12, "valve" + ",0,4" * 6, "unsold" + ",0" * 12])
    options = ["--product", "item", "--lead-times", "fast=0", "--cycle", "1mo", *MONEY, "--workers", 1]
    found = cli.json("plan", "--log", log, *options)
    # The newsvendor's fractile is 30 / 90, which Poisson demand with a mean of 10 reaches at 9.
    assert (found["orders"]["pump"], found["orders"]["unsold"], found["certificate"]["ok"]) == (9, 0, True)
    assert "spreads the demand evenly" in cli("backtest", log, *options).stdout.replace("\n", " ")


@pytest.mark.parametrize(
    ("weekly", "closing"),
    [
        ([], [",,Report total,56", ",,End of report,"]),
        ([], [",,,56", "Printed today,,,"]),
        ([], [",,Altogether,56", ",,End of report,"]),
        ([",,,14"], []),
        ([",,This week,14"], []),
    ],
)
def test_a_total_without_a_date_is_no_later_line(cli, weekly, closing):
    rows = [row for n, day in enumerate(DAYS) for row in (f"{n},{day},mug,2", *(weekly if n % 7 == 6 else ()))]
    assert orders_and_units(cli.json("fit", write("ref,when,item,qty", rows + closing), *WEEKLY, *LINES)) == (7, 14)


def test_a_line_that_matches_its_neighbour_is_data(cli):
    rows = [
        f"{n},{day},{item},{1 + n % 4},{price}"
        for n, day in enumerate(DAYS)
        for item, price in (("pump", 9), ("hose", ""))
    ]
    assert orders_and_units(cli.json("fit", write("ref,when,item,qty,price", rows), *WEEKLY, *LINES)) == (7, 35)


def test_later_lines_of_different_orders_are_no_repeats(cli):
    rows = [row for n, day in enumerate(DAYS) for row in (f"{n},{day},,", ",,pump,1", ",,hose,2")]
    found = cli.json("fit", write("ref,when,item,qty", rows), *WEEKLY, *LINES, "--drop-repeats")
    assert (orders_and_units(found), [w for w in found["warnings"] if "Thin" not in w]) == ((7, 21), [])
    twice = cli.json("fit", write("ref,when,item,qty", rows * 2), *WEEKLY, *LINES, "--drop-repeats")
    assert orders_and_units(twice) == (7, 21)


def test_a_status_is_not_copied_upward(cli):
    rows = [f"{n},{day},{status}" for n, day in enumerate(DAYS) for status in ("", "cancelled")]
    found = cli.json(
        "fit", write("ref,when,status", rows), *WEEKLY, "--order-id", "ref", "--filter", "status!=cancelled"
    )
    assert orders_and_units(found) == (7, 7)


def test_a_header_in_other_words(cli):
    rows = [f"{day},1,9" for day in DAYS]
    log = write("when,qty,price", [*rows, "when,Unit price,Quantity", *rows])
    assert "line 30: a second header" in cli.error("fit", log, *WEEKLY, "--quantity", "qty")
    log = write("when,qty,price", [*rows, "Datum,Preis,Menge", *rows])
    assert "second header on line 30" in cli.json("fit", log, *WEEKLY, "--quantity", "qty")["warnings"][0]


HALF_A_YEAR = "item,2025-01,2025-02,2025-03,2025-04,2025-05,2025-06"
MONTHS = ",".join(f"{date(2025, month, 1):%b}" for month in range(1, 13))


def wide(**totals):
    return [name.replace("_", " ") + f",{units}" * 6 for name, units in totals.items()]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("header", "rows", "cycles", "units", "warning"),
    [
        (HALF_A_YEAR, wide(a=4, b=6, X_Total=10, c=1, d=2, Y_Total=3, Grand_Total=13), 6, 13, "were left out"),
        (HALF_A_YEAR, wide(a=4, b=6, All_products=10), 6, 10, "were left out"),
        (HALF_A_YEAR, wide(a=4, b=6, Both=10), 6, 20, "the sum of the others, as on line 4"),
        (HALF_A_YEAR, wide(a=4, b=6, Average=5), 6, 15, "look like summaries"),
        ("item,Mar,Feb,Jan,Dec,Nov,Oct", wide(a=10), 6, 10, ""),
        (f"year,{MONTHS}", ["2024" + ",10" * 12, "2025" + ",10" * 3 + "," * 9], 15, 10, ""),
    ],
)
def test_wide_tables(cli, header, rows, cycles, units, warning):
    found = cli.json("fit", write(header, rows), "--cycle", "1mo", *PLAIN)
    assert (found["cycles"], orders_and_units(found)[1]) == (cycles, units)
    warnings = [text for text in found["warnings"] if "Thin data" not in text]
    assert warning in warnings[0] if warning else not warnings


@pytest.mark.parametrize(
    ("header", "rows", "cause"),
    [
        ("item,Jan 31,Feb 28,Mar 31", ["a,1,1,1"], "--time-format"),
        ("item,2025.09,2025.1,2025.11", ["a,1,1,1"], "dropped its last 0"),
        ("item,2025-01,2025-02", ["a,1,1", "item,2025-03,2025-04", "a,1,1"], "line 3: other periods start here"),
        ("year,Nov,Dec,Jan", ["2025,1,1,1"], "run into the next year"),
    ],
)
def test_wide_tables_that_cannot_be_dated(cli, header, rows, cause):
    assert cause in cli.error("fit", write(header, rows), "--cycle", "1mo", *PLAIN)


def test_totals_with_a_blemish(cli):
    mondays = [DAYS[0] + timedelta(7 * week) for week in range(20)]
    rows, options = [f"{day},30" for day in mondays], [*WEEKLY, "--quantity", "qty"]
    assert orders_and_units(cli.json("fit", write("when,qty", [*rows, f"{mondays[3]},-3"]), *options)) == (30, 30)
    rows[5] = f"{mondays[5] - timedelta(2)},30"
    assert "--rows totals" in cli.json("fit", write("when,qty", rows), *options)["warnings"][0]
    found = cli.json("fit", "log.csv", *options, "--rows", "totals")
    assert (found["cycles"], orders_and_units(found)) == (20, (30, 30))
