"""A typed value is never parsed again as text, and every kind of typed table gives the same result."""

import subprocess
import sys
from datetime import datetime, timedelta
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyarrow import parquet
from support import small

import leadtime
from leadtime.tables.opening import open_table

DAYS = pd.date_range("2025-01-06 10:00", periods=8)


def forms(frame, folder, workbook=True):
    """The same content as each kind of table."""
    frame.to_parquet(folder / "table.parquet")
    found = [frame, folder / "table.parquet", pa.Table.from_pandas(frame)]
    if workbook:
        frame.to_excel(folder / "table.xlsx", index=False, engine="xlsxwriter")
        found += [folder / "table.xlsx", pl.from_pandas(frame)]
    return found


def read(source, **layout):
    return leadtime.read_log(source, leadtime.LogFormat(**{"time": "when", "lead_times": {"all": 0}} | layout))


AMOUNTS = st.sampled_from([2.125, 1.5, 6.0, 100.001, 1000.0, 0.125, 12.345])
CODES = st.sampled_from([[1001.0, 7.0], [100.001, 2.125], ["a", "007"], ["1,5", "0.5"], [10**12, 3], [True, False]])
ROWS = st.lists(st.tuples(st.integers(0, 10**7), st.integers(0, 1), AMOUNTS), min_size=2, max_size=8)


@settings(max_examples=25)
@given(
    CODES, ROWS, st.sampled_from([None, ",", "."]), st.sampled_from([None, "%d.%m.%Y"]), st.sampled_from([1, 86_400])
)
def test_all_typed_tables_give_their_own_values(tmp_path, codes, rows, decimal, pattern, step):
    rows = sorted((second // step * step, codes[code], amount) for second, code, amount in rows)
    start = datetime(2025, 1, 6)
    frame = pd.DataFrame([(start + timedelta(seconds=at), *rest) for at, *rest in rows], columns=["when", "item", "n"])
    frame.loc[len(frame)] = [start, codes[0], np.nan]
    names = [str(code).removesuffix(".0") for _, code, _ in rows]
    options = {"decimal": decimal, "time_format": pattern, "rows": "orders", "lot_size": 0.001}
    products = frame.drop_duplicates("item").rename(columns={"n": "holding"}).drop(columns="when")
    holding = {str(code).removesuffix(".0"): 20 if np.isnan(n) else n for code, n in products.to_numpy(object)}
    for source in forms(frame, tmp_path):
        log = read(source, product="item", quantity="n", **options)
        assert (log.seconds - 1_736_121_600).tolist() == [at for at, _, _ in rows]
        assert [log.products[at] for at in log.product] == names
        assert (log.size.tolist(), log.rows_skipped) == ([round(1000 * amount) for _, _, amount in rows], 1)
    for source in forms(products, tmp_path):
        catalogue = leadtime.read_catalogue(
            small().replace(costs={"purchase": 70, "holding": 20, "salvage": 0}), source, decimal=decimal
        )
        assert {product.name: product.scenario.costs.holding for product in catalogue.products} == holding


def test_text_beside_a_number_does_not_change_it(tmp_path):
    frame = pd.DataFrame({"product": ["a", "b"], "holding": [2.125, 3.0], "purchase": ["20,5", "70,125"]})
    for source in forms(frame, tmp_path):
        costs = [product.scenario.costs for product in leadtime.read_catalogue(small(), source).products]
        assert [(each.holding, each.purchase) for each in costs] == [(2.125, 20.5), (3, 70.125)]
    with pytest.raises(leadtime.InputError, match="a number in one cell and text in another"):
        leadtime.read_catalogue(small(), frame.assign(purchase=["20,5", "2.125"]))


def test_decimals_and_single_precision(tmp_path):
    columns = {"when": DAYS, "item": pa.array([Decimal(1001)] * 8, pa.decimal128(38, 10))}
    for quantities, thousandths in (
        (pa.array([Decimal(6)] * 8, pa.decimal128(13, 3)), 6000),
        (pa.array([2.101] * 8, pa.float32()), 2101),
    ):
        parquet.write_table(pa.table(columns | {"n": quantities}), tmp_path / "log.parquet")
        for source in (tmp_path / "log.parquet", pd.read_parquet(tmp_path / "log.parquet")):
            log = read(source, product="item", quantity="n", decimal=",", lot_size=0.001)
            assert (log.products, set(log.size)) == (["1001"], {thousandths})


@pytest.mark.parametrize("frequency", ["D", "W", "W-MON", "W-SAT", "M", "Q", "Q-MAR", "Y"])
def test_the_periods_of_pandas(tmp_path, frequency):
    periods = pd.period_range("2025-01-06", periods=8, freq=frequency)
    for source in forms(pd.DataFrame({"when": periods, "n": 5}), tmp_path, workbook=False):
        log = read(source, quantity="n", rows="totals")
        assert log.span == pytest.approx((periods[0].start_time.timestamp(), periods[-1].end_time.timestamp()), abs=1)
        assert log.size.sum() == 40


@pytest.mark.slow
def test_periods_in_a_process_without_pandas(tmp_path):
    pd.DataFrame({"when": pd.period_range("2025-01", periods=2, freq="M")}).to_parquet(tmp_path / "log.parquet")
    script = """
import sys
class Without:
    def find_spec(self, name, *rest):
        if name == "pandas":
            raise ImportError(name)
sys.meta_path.insert(0, Without())
from leadtime.tables.opening import open_table
print(*(cells[0] for _, cells in open_table("log.parquet", [], None).every_row()))
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout == "2025-01 2025-02\n", done.stderr


def test_a_duration_is_a_time_of_day_and_never_a_count(tmp_path):
    frame = pd.DataFrame({"when": DAYS.normalize(), "clock": pd.Timedelta(hours=9, minutes=30)})
    for source in forms(frame, tmp_path, workbook=False):
        assert set(read(source, time=["when", "clock"]).seconds % 86_400) == {34_200}
    for source in forms(pd.DataFrame({"product": ["a"], "lead time": pd.Timedelta(days=2)}), tmp_path, workbook=False):
        assert "'2 days'" in leadtime.read_catalogue(small(), source).failed["a"]


def test_the_index_of_pandas(tmp_path):
    twice = pd.DataFrame({"when": [*DAYS, *DAYS], "n": 1}, index=[5, *range(20, 35)])
    twice.to_excel(tmp_path / "indexed.xlsx")
    for source in (*forms(twice, tmp_path), tmp_path / "indexed.xlsx"):
        assert len(read(source, drop_repeats=True).seconds) == 8
    for index in (pd.RangeIndex(10, 14, 2, name="product"), pd.Index(["10", "12"], name="product")):
        for source in forms(pd.DataFrame({"holding": [1, 2]}, index=index), tmp_path, workbook=False):
            assert [product.name for product in leadtime.read_catalogue(small(), source).products] == ["10", "12"]
    pivot = pd.DataFrame({"when": DAYS, "item": ["a", "b"] * 4, "n": 1}).pivot_table(["n"], "when", "item")
    for source in forms(pivot, tmp_path, workbook=False):
        assert open_table(source, [], None).header == ["when", "a", "b"]


@pytest.mark.parametrize("engine", ["xlsxwriter", "openpyxl"])
def test_a_formula_that_was_never_computed_is_not_0(tmp_path, engine):
    pd.DataFrame({"when": DAYS, "n": ["=2+3", *[0] * 7]}).to_excel(tmp_path / "log.xlsx", index=False, engine=engine)
    with pytest.raises(leadtime.InputError, match="row 2, column 'n': its formula was never computed"):
        read(tmp_path / "log.xlsx", quantity="n")
    frame = pd.DataFrame({"product": ["a", "b"], "stock": ["=2+3", 0]})
    frame.to_excel(tmp_path / "products.xlsx", index=False, engine=engine)
    assert list(leadtime.read_catalogue(small(), tmp_path / "products.xlsx").failed) == ["a"]


def test_what_is_no_table():
    with pytest.raises(leadtime.InputError, match="not LazyFrame; collect it first"):
        read(pl.DataFrame({"when": [1]}).lazy())


def test_categories():
    frame = pl.DataFrame({"when": list(DAYS), "item": pl.Series(["a", "b", None, "a"] * 2, dtype=pl.Categorical)})
    for source in (frame, frame.to_pandas()):
        log = read(source, product="item")
        assert (log.products, log.rows_skipped) == (["a", "b"], 2)


def test_rows_as_pandas_lists_them():
    rows = [{"product": 1001.0, "stock": pd.NA, "pack_size": 0, 2025: 4}]
    (product,) = leadtime.read_catalogue(small(), rows).products
    assert (product.name, product.scenario.initial_stock, product.scenario.pack_size) == ("1001", 0, 1)
