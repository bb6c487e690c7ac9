"""The quick ways to read a log give what the careful ones do."""

import csv
import io
from unittest import mock

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyarrow import parquet

import leadtime
from leadtime.logs.sheet import Sheet
from leadtime.tables import blocks, dates, delimited
from leadtime.tables.opening import Spelling, open_table

CELLS = st.sampled_from(
    ["", " ", "a", " b ", "A", "c", "1", "007", "x,y", 'say "hi"', "Total", "ü\xa0", "NULL", "two\nlines"]
)
ODD_LINES = st.sampled_from(
    ["", "  ", "a,b,c", "C,A,B", "note", '1,"open,3', '1, "x,y",3', '1,5",3', "1,2,3,4", '"1"x,2,3']
)


def contents(path):
    try:
        table = open_table(path, ["a", "b", "c"], Spelling())
        sheet = Sheet(table, [table.column(name) for name in "abc"])
        sheet.find_repeats()
    except leadtime.InputError as error:
        return str(error)
    columns = [column.cells.to_pylist() for column in sheet.columns.values()]
    arrays = (sheet.lines, sheet.outlines, sheet.says_total, sheet.is_repeat)
    return columns, [array.tolist() for array in arrays], sheet.overflowing, sorted(table.notes)


def as_line(cells):
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerow(cells)
    return buffer.getvalue()[:-1]


@pytest.mark.slow
@settings(max_examples=300)
@given(
    st.lists(st.one_of(*[st.lists(CELLS, min_size=3, max_size=3).map(as_line)] * 4, ODD_LINES), max_size=12),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from([1, 20, 10_000]),
)
def test_blocks_agree_with_rows(tmp_path, lines, line_end, block_size):
    (tmp_path / "t.csv").write_bytes(line_end.join(["a,b,c", *lines]).encode())
    with mock.patch.object(delimited, "_BLOCK", block_size):
        quick = contents(tmp_path / "t.csv")
    with mock.patch.object(blocks, "_plain_block", return_value=None):
        assert quick == contents(tmp_path / "t.csv")


def test_a_plain_file_needs_no_careful_reading(tmp_path):
    (tmp_path / "t.csv").write_text('A title\na;b;c\n1;"x;y";3\n\n4; 5 ;6\n')
    with mock.patch.object(blocks, "_careful_blocks", side_effect=AssertionError):
        columns, (lines, *_), *_ = contents(tmp_path / "t.csv")
    assert (columns, lines) == ([["1", "4"], ["x;y", "5"], ["3", "6"]], [3, 5])


SHAPES = (
    *("2025-03-{d}T{h}:{m}:{s}", "2025-03-{d} {h}:{m}", "{d}.03.2025 {h}:{m}:{s},25", "Mar {d}, 2025 {h}:{m} PM"),
    *("2025-03-{d} {h}:{m}:{s}.123456+05:30", "2025-03-{d}-{h}.{m}.{s}.000001", "202503{d}{h}{m}{s}", "{h}:{m}"),
    *("{d}-MAR-2025 {h}.{m}.{s}.5 AM", "202503{d}T{h}{m}{s}Z", "Mar {d} 2025 {h}:{m}:{s}:120AM", "2025-03-{d}"),
    *(
        "2025-03-{d} {h}:{m}:{s} Europe/Berlin",
        "2025-03-{d} {h}.{m}+01:30",
        "174{d}{h}{m}{s}00",
        "März {d} 2025 {h}:{m}",
    ),
)
STAMPS = st.builds(
    lambda shape, *numbers: shape.format(**dict(zip("dhms", (f"{n:02}" for n in numbers), strict=True))),
    *(st.sampled_from(SHAPES), st.integers(13, 32), st.integers(0, 25), st.integers(0, 62), st.integers(0, 62)),
)


@settings(max_examples=200)
@given(st.lists(STAMPS, min_size=1, max_size=6), st.sampled_from([None, "America/New_York"]))
def test_minutes_read_at_once_agree_with_those_read_one_by_one(texts, zone):
    quick = dates.read_dates(texts, timezone=zone)
    with mock.patch.object(dates, "split_off_minutes", lambda column: (column, 0.0)):
        careful = dates.read_dates(texts, timezone=zone)
    np.testing.assert_allclose(quick.seconds, careful.seconds, rtol=0, atol=1e-5)
    assert quick.notes == careful.notes


def test_parquet_reads_as_csv_does(cli):
    times = np.datetime64("2025-01-06T09:30:00", "us") + np.arange(60) * np.timedelta64(7, "h")
    columns = {"id": 5e12 + np.arange(60) // 2, "when": times, "qty": 1 + np.arange(60) % 3}
    with open("log.csv", "w") as stream:
        stream.write("id,when,qty\n" + "".join(f"{n:.0f},{t},{q}\n" for n, t, q in zip(*columns.values(), strict=True)))
    parquet.write_table(pa.table(columns | {"tags": [["a"], None] * 30}), "log.parquet")
    options = ["--time", "when", "--lead-times", "all=0", "--cycle", "7d", "--order-id", "id", "--quantity", "qty"]
    as_csv, as_parquet = (cli.json("fit", file, *options, "--out", "s.toml") for file in ("log.csv", "log.parquet"))
    assert as_parquet["classes"] == as_csv["classes"]
    assert as_parquet["classes"]["all"]["orders"] == 30
    with open("log.parquet", "r+b") as stream:
        stream.truncate(200)
    assert "not a readable Parquet file" in cli.error("fit", "log.parquet", *options, "--out", "s.toml")
