"""Planners' tables of demand and of products: each is read rightly, or refused with the cause and the way out."""

from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ROOT

import leadtime

FILES = ROOT / "tests/data/faults/files"
TERMS = ["--lead-times", "all=0", "--prices", "all=10", "--purchase", 6, "--holding", 1, "--salvage", 2, "--workers", 1]
MONTHS, WEEKS = ["--product", "item", "--cycle", "1mo"], ["--product", "item", "--cycle", "7d"]
BY_WEEK, RIGHT = ["--time", "week", "--quantity", "units"], {"bolt": 9, "nut": 4}
DAYS = [date(2025, 1, 6) + timedelta(day) for day in range(28)]


def read(text, cycle=None, **layout):
    Path("log.csv").write_text(text)
    return leadtime.read_log("log.csv", leadtime.LogFormat(**{"lead_times": {"all": 0}} | layout), cycle=cycle)


def units(log):
    return dict(zip(log.products, np.bincount(log.product, log.size, len(log.products)).tolist(), strict=True))


def days_of(log):
    return round((log.span[1] - log.span[0]) / 86_400)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("file", "options", "orders", "said"),
    [
        ("week-zero.csv", WEEKS, RIGHT, ""),
        ("blank-product-cells.csv", [*MONTHS, "--time", "month", "--quantity", "units"], RIGHT, "printed once"),
        ("measure-rows.csv", [*MONTHS, "--filter", "measure=units"], RIGHT, ""),
        ("yyyyww-12.csv", [*WEEKS, *BY_WEEK], RIGHT, ""),
        ("yyyyww.csv", [*WEEKS, *BY_WEEK], RIGHT, ""),
        ("pandas-week.csv", [*WEEKS, *BY_WEEK], RIGHT, ""),
        ("products-in-columns.csv", ["--time", "week", "--cycle", "7d"], RIGHT, "totals of a product"),
        ("month-run-together.csv", MONTHS, RIGHT, ""),
        ("year-month-columns.csv", [*MONTHS, "--time", "year", "--time", "month", "--quantity", "units"], RIGHT, ""),
        ("sku-heading.csv", [*MONTHS, "--products", FILES / "sku-heading-table.csv"], {"bolt": 6, "nut": 3}, "'item'"),
        (
            "negative-stock.csv",
            [*MONTHS, "--products", FILES / "negative-stock-table.csv"],
            {"bolt": 11, "nut": 3},
            "owed",
        ),
        (
            "price-column.csv",
            [*MONTHS, "--products", FILES / "price-column-table.csv"],
            {"bolt": 0, "nut": 0},
            "'cost' as purchase",
        ),
        (
            "store-and-item.csv",
            ["--product", "store", *WEEKS],
            {f"{store} / {item}": order for store in ("north", "south") for item, order in RIGHT.items()},
            "",
        ),
    ],
)
def test_the_right_orders(cli, file, options, orders, said):
    found = cli.json("plan", "--log", FILES / file, *TERMS, *options)
    assert found["orders"] == orders
    assert said in " ".join(found["notes"])


@pytest.mark.parametrize(
    ("file", "options", "demand", "said"),
    [
        ("day-numbers.csv", WEEKS, [70, 28], ""),
        ("mixed-headings.csv", MONTHS, [30], ""),
        ("kilograms.csv", [*WEEKS, "--time", "placed", "--quantity", "kg"], [7], "A smaller --lot-size"),
        ("future-zeros.csv", MONTHS, None, "The last 4 periods are 0 for every product"),
    ],
)
def test_the_right_demand(cli, file, options, demand, said):
    found = cli.json("plan", "--log", FILES / file, *TERMS, *options)
    assert demand is None or [line["forecast_units"] for line in found["products"]] == pytest.approx(demand, rel=0.06)
    assert said in " ".join(found["notes"])


@pytest.mark.parametrize(
    ("file", "options", "cause"),
    [
        ("erpnext-week.csv", WEEKS, "column 'Week 53 2021': this heading stands among the periods"),
        ("typo-heading.csv", MONTHS, 'use --ignore "Sep 2025*"'),
        ("measure-rows.csv", MONTHS, "'units' and 'revenue'. --filter \"measure=units\""),
        ("store-and-item.csv", WEEKS, '--product "store" keeps them apart, and --ignore "store" adds them up'),
        ("yyyyww.csv", ["--time", "week", "--cycle", "7d"], "'202501' has several rows. Name the column of products"),
    ],
)
def test_a_refusal_names_the_cause(cli, file, options, cause):
    assert cause in cli.error("plan", "--log", FILES / file, *TERMS, *options)


def test_a_total_is_never_ordered(cli):
    found = cli.json(
        "plan", FILES / "shop.toml", "--products", FILES / "total-product.csv", "--budget", 1000, "--workers", 1
    )
    assert (list(found["orders"]), found["failed"]) == (["bolt", "nut", "hose"], {})
    rows = [("a", 10), ("b", 20), ("Tools total", 30), ("Colgate Total", 7), ("Media", 5), ("Grand Total:", 1)]
    catalogue = leadtime.read_catalogue(leadtime.load(FILES / "shop.toml"), [{"SKU": n, "stock": s} for n, s in rows])
    assert [product.name for product in catalogue.products] == ["a", "b", "Colgate Total", "Media"]
    assert units(read("item,Jan,Feb,Mar\na,1,2,3\nTOTAL,9,9,9\n", product="item")) == {"a": 6}


def test_ignore_adds_rows_up_or_leaves_a_column_out():
    stores = (FILES / "store-and-item.csv").read_text()
    assert units(read(stores, product="item", ignore="store")) == {"bolt": 240, "nut": 96}
    assert units(read((FILES / "typo-heading.csv").read_text(), product="item", ignore="Sep 2025*"))["bolt"] == 110
    with_totals = "store,item,Jan,Feb,Mar,Grand Total\nn,a,1,2,3,6\ns,a,1,1,1,3\n"
    assert units(read(with_totals, product="item", ignore="store")) == {"a": 9}
    both = "store,item,measure,Jan,Feb,Mar\n" + "".join(f"{s},a,{m},1,1,1\n" for s in "ns" for m in ("units", "value"))
    with pytest.raises(leadtime.InputError, match="column 'measure'"):
        read(both, product="item", ignore="store")
    long = "month,item,measure,n\n" + "".join(f"2025-0{t},a,{m},{t}\n" for t in range(1, 7) for m in ("units", "value"))
    with pytest.raises(leadtime.InputError, match="Line 2 and line 3 .* column 'measure'"):
        read(long, time="month", quantity="n", product="item")


@pytest.mark.parametrize(
    ("headings", "cells", "total"),
    [
        ("Jan 2025,Feb 2025,Mar 2025,Q1 2025,Apr 2025,YTD,Stock 2025", "1,2,3,6,4,10,50", 10),
        ("Jan 2025,Feb 2025,comment,Mar 2025", "1,2,late,3", 6),
        ("Jan 2025,Feb 2025,Mar 2025,Apr 2025 (est.)", "1,2,3,4", None),
        ("Dce 2024,Jan 2025,Feb 2025,Mar 2025", "1,2,3,4", None),
        ("Jan 2025,,Mar 2025", "1,2,3", None),
        ("Jan,Feb,Mar,Arp", "1,2,3,4", None),
        ("2025-W01,2025-W02,2025-W03,2025-02", "1,2,3,4", None),
    ],
)
def test_no_column_of_demand_is_dropped(headings, cells, total):
    text = f"item,{headings}\na,{cells}\n"
    if total is None:
        with pytest.raises(leadtime.InputError, match="stands among the periods"):
            read(text, product="item")
    else:
        assert units(read(text, product="item")) == {"a": total}


@pytest.mark.parametrize(
    ("headings", "options", "days"),
    [
        ("1,2,3,4", {"cycle": "7d"}, 28),
        ("P1,P2,P3,P4", {"cycle": "1mo", "period": "day"}, 4),
        ("Month 1,Month 2,Month 3,Month 4", {"cycle": "7d"}, 120),
        ("2021,2022,2023,2024", {}, 1461),
        ("202501,202502,202503,202504", {"period": "week"}, 28),
        ("202501,202502,202503,202504", {"cycle": "1mo"}, 120),
        ("202411,202412,202501,202502", {"cycle": "7d"}, 120),
        ("202501,202502,202503,202504", {"cycle": "7d"}, None),
        ("1,2,3,4", {}, None),
    ],
)
def test_how_long_a_numbered_period_is(headings, options, days):
    wide = f"item,{headings}\na,5,6,7,8\nb,1,2,3,5\n"
    long = "when,item,n\n" + "".join(f"{heading},a,{n}\n" for n, heading in enumerate(headings.split(","), start=5))
    for text, layout in ((wide, {}), (long, {"time": "when", "quantity": "n"})):
        if days is None:
            with pytest.raises(leadtime.InputError, match="--period"):
                read(text, product="item", **layout, **options)
        else:
            log = read(text, product="item", **layout, **options)
            assert (days_of(log), units(log)["a"]) == (days, 26)


@pytest.mark.parametrize(
    ("names", "cells", "days"),
    [
        (["Year", "Week"], ["2025,1", "2025,2", "2025,3", "2025,4"], 28),
        (["month", "yr"], ["Nov,2024", "Dec,2024", "Jan,2025", "Feb,2025"], 120),
        (["year", "quarter"], ["2024,1", ",2", ",3", ",4"], 366),
        (["day", "month", "year"], ["1,2,2025", "8,2,2025", "15,2,2025", "22,2,2025"], 28),
    ],
)
def test_a_time_in_several_columns(names, cells, days):
    log = read("\n".join([",".join([*names, "n"]), *(f"{each},3" for each in cells)]), time=names, quantity="n")
    assert (days_of(log), log.size.sum()) == (days, 12)


@settings(max_examples=15)
@given(st.lists(st.integers(1, 30), min_size=16, max_size=16), st.permutations(["store", "item", "month"]))
def test_every_layout_of_a_pivot_table_gives_the_same_totals(figures, order):
    totals, months = np.reshape(figures, (2, 2, 4)), ["2025-01", "2025-02", "2025-03", "2025-04"]
    names = {"store": ["n", "s"], "item": ["a", "b"], "month": months}
    records = [
        {"store": "ns"[s], "item": "ab"[i], "month": months[m], "n": n} for (s, i, m), n in np.ndenumerate(totals)
    ]
    records.sort(key=lambda record: [record[name] for name in order])
    lines, above = [], {}
    for record in records:
        same = [all(above.get(name) == record[name] for name in order[: at + 1]) for at in range(3)]
        lines.append(
            ",".join(
                [
                    *("" if is_same else record[name] for name, is_same in zip(order, same, strict=True)),
                    str(record["n"]),
                ]
            )
        )
        above = record
    long = read("\n".join([",".join([*order, "n"]), *lines]), time="month", quantity="n", product=["store", "item"])
    products = [f"{store} / {item}" for store in names["store"] for item in names["item"]]
    by_month = [",".join([month, *map(str, totals[:, :, at].ravel())]) for at, month in enumerate(months)]
    across = read("\n".join([",".join(["month", *products]), *by_month]), time="month", products_in_columns=True)
    assert units(long) == units(across) == dict(zip(products, totals.sum(axis=2).ravel().tolist(), strict=True))
    assert (sorted(long.seconds), long.rows_skipped) == (sorted(across.seconds), 0)


def test_a_missing_product_is_not_taken_from_above_and_most_rows_must_be_usable():
    def log_of(items):
        rows = (f"{day},{item},2\n" for day, item in zip(DAYS, items * 7, strict=True))
        return read("when,item,n\n" + "".join(rows), time="when", quantity="n", product="item")

    assert units(log_of(["a", "b", "", "a"])) == {"a": 28, "b": 14}
    with pytest.raises(leadtime.InputError, match="only 7 of 28 rows can be used: in 21 rows item is empty.*--filter"):
        log_of(["a", "", "", ""])
    assert units(
        read(Path("log.csv").read_text(), time="when", quantity="n", product="item", without={"item": ""})
    ) == {"a": 14}


@pytest.mark.parametrize(
    "footer", ["Printed by Kim,,", ",,", "Total,,56", ",,56", "End of report,Page 1,", "Total,Total,56"]
)
@pytest.mark.parametrize(
    "layout", [{"quantity": "n"}, {"quantity": "n", "product": "item"}, {"product": "item"}, {"customer": "class"}]
)
def test_a_dated_footer_does_not_lengthen_the_log(footer, layout):
    rows = "".join(f"{day} 10:00,a,all,2\n" for day in DAYS)
    log = read(f"when,item,class,n\n{rows}2025-02-12,{footer}\n", time="when", **layout)
    assert (days_of(log), len(log.seconds)) == (27, 28)


def test_a_last_order_that_lacks_a_cell_is_no_footer():
    rows = "".join(f"{day},a,{day}\n" for day in DAYS[:-1])
    assert len(read(f"when,item,shipped\n{rows}{DAYS[-1]},a,\n", time="when", product="item").seconds) == 28


def test_rounding_keeps_the_total_of_each_product():
    rows = "".join(
        f"{day} 10:00,{item},{n}\n" for day in DAYS for item, n in (("cheese", 0.25), ("ham", 1.5), ("eggs", 60))
    )
    assert units(read("when,item,n\n" + rows, time="when", quantity="n", product="item")) == {
        "cheese": 7,
        "ham": 42,
        "eggs": 1680,
    }


def test_the_usual_headings_of_a_table_of_products():
    log, terms = (
        read((FILES / "store-and-item.csv").read_text(), product=["store", "item"]),
        leadtime.Terms(holding=0.1, keep=True),
    )

    def first_product(**cells):
        row = {"Store": "north", "Item": "bolt", "Unit Price (€)": 10, "Cost": 6} | cells
        return leadtime.fit_catalogue(log, "7d", terms, [row]).products[0]

    found = first_product(**{"Lead time (days)": 15, "QtyOnHand": -2.5, "promised": 1, "purchase": 5})
    assert (found.name, found.scenario.supplier_lead_time, found.stock_before_ordering) == ("north / bolt", 3, -4)
    assert (found.scenario.costs.purchase, found.scenario.classes[0].price) == (5, 10)
    with pytest.warns(UserWarning, match="'stock days' of the products was not used; if it is the 'stock'"):
        assert first_product(**{"stock days": 30}).stock_before_ordering == 0
    with pytest.raises(leadtime.InputError, match="'Cost' and 'unit cost' both set purchase"):
        first_product(**{"unit cost": 7})
    with pytest.raises(leadtime.InputError, match="does not say how long a cycle is"):
        leadtime.read_catalogue(leadtime.load(FILES / "shop.toml"), [{"item": "a", "lead time in days": 3}])


@pytest.mark.parametrize(
    ("rows", "layout", "expected"),
    [
        (["item,status", "a,obsolete", "b,", "c,new", "d,"], {"without": {"status": "obsolete"}}, "bcd"),
        (["region,item", "north,a", ",b", "south,c", ",d"], {"only": {"region": "north"}}, "ab"),
        (["item,size", "a,S", "a,M", "b,"], {"product": ["item", "size"]}, ["a / M", "a / S", "b"]),
        (["item,store", "Colgate Total,n", ",s", "b,n", ",s"], {"ignore": "store"}, ["Colgate Total", "b"]),
    ],
)
def test_only_a_pivot_tables_labels_are_filled_in(rows, layout, expected):
    header, *body = rows
    log = read(
        "\n".join([f"{header},Jan,Feb,Mar", *(f"{row},1,2,{n}" for n, row in enumerate(body))]),
        **{"product": "item"} | layout,
    )
    assert log.products == list(expected)
    assert log.rows_skipped == (3 * (4 - len(expected)) if isinstance(expected, str) else 0)


def test_subtotals_of_stores_and_of_columns_are_no_products():
    rows = ["n,a,1,2,3", "n,b,3,2,2", "n,,4,4,5", "s,a,1,1,1", "s,b,2,5,1", "s,,3,6,2"]
    log = read("\n".join(["store,item,Jan,Feb,Mar", *rows]), product=["store", "item"])
    assert log.products == ["n / a", "n / b", "s / a", "s / b"]
    rows = (f"2025-0{n},{n},2,{n + 2},5,{n + 7}" for n in range(1, 6))
    assert read(
        "\n".join(["month,a,b,Tools total,c,All", *rows]), time="month", products_in_columns=True
    ).products == list("abc")
    rows = [("a", 4, 60), ("b", 3, 50), ("Total hardware", 7, 54), ("c", 2, 65), ("Hoses total", 2, 65)]
    table = [
        {"item": name, "stock": stock, "cost": cost, "Stock (EUR)": 900, "in stock": "yes"}
        for name, stock, cost in rows
    ]
    products = leadtime.read_catalogue(leadtime.load(FILES / "shop.toml"), table).products
    assert {product.name: product.stock_before_ordering for product in products} == {"a": 4, "b": 3, "c": 2}


MONTH_NAMES = [f"{date(2025, month, 1):%b}" for month in range(1, 13)]


@pytest.mark.parametrize(
    ("lines", "layout", "cause"),
    [
        (["month,n", *(f"{name},5" for name in MONTH_NAMES * 2)], {"time": "month"}, "come round again"),
        (["year,month,n", *(f"2025,{name},5" for name in MONTH_NAMES)], {"time": "month"}, '--time "year" --time'),
        (
            ["fy,month,n", *(f"2025,{name},5" for name in MONTH_NAMES[6:] + MONTH_NAMES[:6])],
            {"time": ["fy", "month"]},
            "fiscal",
        ),
        (
            ["fy,month,n", *(f"2025,{name},{n}" for name in MONTH_NAMES[6:] + MONTH_NAMES[:6] for n in (2, 5))],
            {"time": ["fy", "month"], "rows": "orders"},
            "fiscal",
        ),
        (["a,b,c,n", *(f"1,{month},2025,5" for month in range(1, 13))], {"time": ["a", "b", "c"]}, "in the order year"),
        (
            ["when,sku,n", *(f"{day},1001,3" for day in DAYS)],
            {"time": "when", "quantity": None, "products_in_columns": True},
            "'sku'",
        ),
        (["item,,Jan,Feb,Mar", "a,units,1,1,1", "a,revenue,9,9,9"], {"quantity": None}, "Give that column a heading"),
        (["item,Sep,Oct,Nov,Dez", "a,1,1,1,1"], {"quantity": None}, "stands among the periods"),
        (["item,Jan,Feb,Mar,Apr MTD", "a,1,1,1,1"], {"quantity": None}, "stands among the periods"),
    ],
)
def test_periods_are_never_folded_together_or_lost(lines, layout, cause):
    with pytest.raises(leadtime.InputError, match=cause):
        read("\n".join(lines), **{"quantity": "n"} | layout)


def test_other_figures_may_stand_beside_the_periods():
    text = "item,EAN13,2025,Jan 2025,Feb 2025,Mar 2025,Avg 3M,Sales 2024\na,4001,6,1,2,3,2,50\n"
    assert units(read(text, product="item")) == {"a": 6}


def test_the_groups_of_a_compact_pivot_table_are_no_products():
    rows = ["Tools,3,5,7", "a,1,2,3", "b,2,3,4", "Food,1,1,2", "c,1,1,2", "d,0,0,0", "Grand Total,4,6,9"]
    assert units(read("\n".join(["item,Jan,Feb,Mar", *rows]), product="item")) == {"a": 6, "b": 9, "c": 4, "d": 0}
    assert read("\n".join(["item,Jan,Feb,Mar", *rows[:4]]), product="item").products == ["Food", "Tools", "a", "b"]
    assert read("item,Jan,Feb,Mar\na,1,2,3\nb,1,2,3\n", product="item").products == ["a", "b"]


YEAR = [f"2025-{month:02}" for month in range(1, 13)]
BY_MONTH = {"time": "month", "quantity": "n", "product": "item"}


def test_a_filter_never_removes_rows_by_a_label_that_was_filled_in():
    rows = ["obsolete,a", ",b", ",c", "new,d"]
    text = "\n".join(["status,item,Jan,Feb,Mar", *(f"{row},1,2,{n}" for n, row in enumerate(rows))])
    log = read(text, product="item", without={"status": "obsolete"})
    assert log.products == ["b", "c", "d"]
    assert "kept the rows whose 'status' is empty" in " ".join(log.warnings)


@pytest.mark.parametrize("day", ["", "-01"])
@pytest.mark.parametrize("footer", ["2026-01{},Number of records,24", "2026-03{},Printed by admin,1"])
def test_a_footer_with_a_number_does_not_lengthen_totals(day, footer):
    rows = [f"{month}{day},{item},{n}" for month in YEAR for item, n in (("a", 9), ("b", 4))]
    log = read("\n".join(["month,item,n", *rows, footer.format(day and "-05")]), **BY_MONTH)
    assert (units(log), days_of(log), log.is_of_totals) == ({"a": 108, "b": 48}, 365, True)
    assert "taken for a footer" in " ".join(log.warnings)


def test_the_first_order_of_a_new_product_is_no_footer():
    rows = "".join(f"{day},{item},2\n" for day in DAYS[:-1] for item in "ab")
    assert units(read(f"month,item,n\n{rows}{DAYS[-1]},new,5\n", **BY_MONTH))["new"] == 5


@pytest.mark.parametrize(
    ("lines", "layout"),
    [
        (["item,Jan,Feb,Mar,Apr,May", "a,1,2,3,,", "b,2,2,5,,", "Total,3,4,8,0,0"], {"product": "item"}),
        (["month,a,b,Total", "Jan,1,2,3", "Feb,2,2,4", "Mar,3,5,8", "Apr,,,0"], {}),
        (["month,a,b", "Jan,1,2", "Feb,2,2", "Mar,3,5", "Apr,Printed by admin,"], {}),
        (["Unnamed: 0,month,a,b", "0,Jan,1,2", "1,Feb,2,2", "2,Mar,3,5"], {}),
        (["item,Jan,Feb,Mar", "a,1,2,3", "b,2,2,5", "Overall Result,3,4,8"], {"product": "item"}),
    ],
)
def test_totals_remarks_and_row_numbers_add_no_period_and_no_product(lines, layout):
    log = read("\n".join(lines), **(layout or {"time": "month", "products_in_columns": True}))
    assert (units(log), days_of(log)) == ({"a": 6, "b": 9}, 90)


@pytest.mark.parametrize("heading", ["Current", "", "Unnamed: 4", "Total Apr 2025", "comment,Apr 2025*"])
def test_figures_after_the_last_period_get_a_warning(heading):
    cells = "x,30" if "," in heading else "30"
    text = f"item,2025-01,2025-02,2025-03,{heading}\na,1,2,3,{cells}\nb,1,2,4,{cells}\n"
    assert "stand after the last period, and were not counted" in " ".join(read(text, product="item").warnings)


def test_other_figures_after_the_last_period_get_none():
    text = "item,2025-01,2025-02,2025-03,,Price,Average,Current\na,1,2,3,6,9,2,1\nb,1,2,6,9,9,3,1\n"
    assert read(text, product="item", ignore="Current").warnings == []


@pytest.mark.parametrize(
    ("lines", "layout", "cause"),
    [
        (["item,2025-01,2025-02,#REF!", "a,1,2,4"], {}, "formula gave no date"),
        (["item,2025-01,2025-02,P03", "a,1,2,4"], {}, "stands among the periods"),
        (["item,2025-01,Unnamed: 2,2025-03", "a,1,2,3"], {}, "stands among the periods"),
        (["item,W1,W2,W4,W5", "a,1,2,3,4"], {}, "must follow each other"),
        (["item,is_forecast,Jan,Feb,Mar", "a,0,1,2,3", "a,1,1,2,4"], {}, "differ in the column 'is_forecast'"),
        (["month,a,,b", "Jan,1,5,2", "Feb,2,5,2", "Mar,3,5,5"], {"time": "month"}, "names no product"),
    ],
)
def test_more_tables_that_would_lose_or_merge_demand(lines, layout, cause):
    with pytest.raises(leadtime.InputError, match=cause):
        read("\n".join(lines), **(layout | {"products_in_columns": True} if layout else {"product": "item"}))


@pytest.mark.parametrize(("first", "missing"), [(6, "Sep"), (0, "Jan")])
@pytest.mark.parametrize("direction", [1, -1])
def test_a_missing_row_never_reorders_the_months(first, missing, direction):
    months = (MONTH_NAMES[first:] + MONTH_NAMES[:first])[::direction]
    rows = [f"{name},a,5" for name in months if name != missing]
    rows += [f"{name},b,{1 + (MONTH_NAMES.index(name) - first) % 12}" for name in months]
    try:
        log = read("\n".join(["month,item,n", *rows]), order_size=100, **BY_MONTH)
    except leadtime.InputError as error:
        assert "give each period its calendar year" in str(error)
    else:
        assert log.size[log.product == 1].tolist() == list(range(1, 13))


def test_years_beside_the_months():
    def log_of(years, months):
        rows = (f"{year},{month},5" for year in years for month in months)
        return read("\n".join(["year,month,n", *rows]), time=["year", "month"], quantity="n")

    assert log_of([24, 25], range(1, 13)).span == log_of([2024, 2025], sorted(MONTH_NAMES)).span
    with pytest.raises(leadtime.InputError, match="fiscal"):
        log_of([2024, 2025], MONTH_NAMES[3:] + MONTH_NAMES[:3])


def test_a_size_called_all_is_no_total():
    text = "item,size,Jan,Feb,Mar\nshirt,S,1,2,3\nshirt,M,1,1,1\nshirt,All,2,3,4\ncap,All,5,5,6\n"
    assert read(text, product=["item", "size"]).products == ["cap / All", "shirt / M", "shirt / S"]


@pytest.mark.parametrize(
    ("above", "below", "failed"),
    [
        (["Total hardware,180,3"], [], []),
        ([], ["Sum,180,3", "Printed 2025-01-01,,"], []),
        ([], ["Subtotal A,,"], ["Subtotal A"]),
        ([], ["3 products,,3"], ["3 products"]),
    ],
)
@pytest.mark.filterwarnings("ignore:.*left out as a footer")
def test_no_form_of_total_is_ordered(above, below, failed):
    Path("p.csv").write_text("\n".join(["product,purchase,stock", *above, "a,70,0", "b,60,1", "c,50,2", *below]))
    catalogue = leadtime.read_catalogue(leadtime.load(FILES / "shop.toml"), "p.csv")
    assert ([product.name for product in catalogue.products], list(catalogue.failed)) == (["a", "b", "c"], failed)


def kept_product(**cells):
    log = read("item,Jan,Feb,Mar\nbolt,9,10,11\n", product="item")
    terms = leadtime.Terms({"all": 10}, purchase=6, holding=0.1, keep=True)
    catalogue = leadtime.fit_catalogue(log, "7d", terms, [{"item": "bolt"} | cells])
    return catalogue.products[0], " ".join(catalogue.notes)


@pytest.mark.parametrize(
    ("cells", "stock", "lead_time"),
    [
        ({"stock": 0.3 / 0.1}, 3, 0),
        ({"stock": -1e-15}, 0, 0),
        ({"stock": "", "qty on hand": 30}, 30, 0),
        ({"product": "Hex bolt", "QOH": 30}, 30, 0),
        ({"lead time": "15 days"}, 0, 3),
        ({"lead time": timedelta(14)}, 0, 2),
    ],
)
def test_the_stock_and_the_lead_time_as_exports_give_them(cells, stock, lead_time):
    product, _ = kept_product(**cells)
    assert (product.stock_before_ordering, product.scenario.supplier_lead_time) == (stock, lead_time)


def test_what_was_assumed_of_the_supply_is_said():
    with pytest.warns(UserWarning, match=r"no column gives the lead time .* 'Délai \(jours\)'"):
        kept_product(**{"stock": 3, "Délai (jours)": 14})
    assert "taken to arrive now" in kept_product(**{"lead time": 3, "on order": 40})[1]
    assert "taken to arrive now" not in kept_product(**{"lead time": 3, "on order": "0;0;40"})[1]


def test_a_plan_shows_warnings_as_such_and_lots_first(cli):
    plan = ["plan", "--log", FILES / "future-zeros.csv", *TERMS, *MONTHS, "--lot-size", 2]
    text = cli(*plan, "--out", "o.csv").stdout
    assert text.startswith("All quantities are in lots of 2")
    assert "Warning: The last 4 periods are 0" in text
    assert "in lots of 2" in Path("o.csv").read_text("utf-8")


def test_headings_that_are_dates_need_no_time_format():
    frame = pd.DataFrame({"item": ["a"], **{pd.Timestamp(2025, month, 1): [month] for month in (1, 2, 4, 3)}})
    layout = leadtime.LogFormat(lead_times={"all": 0}, product="item", time_format="%d.%m.%Y")
    frame.rename(columns=str).to_parquet("t.parquet")
    assert units(leadtime.read_log(frame, layout)) == units(leadtime.read_log("t.parquet", layout)) == {"a": 10}
