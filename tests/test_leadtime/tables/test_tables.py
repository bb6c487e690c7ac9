"""The table reader, on files as people save them."""

import csv
import io
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from support import EXAMPLES, small

import leadtime
from leadtime.disk import replacing
from leadtime.files.parameter_tables import table_rows
from leadtime.tables.dates import read_dates

ARRIVALS = [["period", "short", "spät"], [1, 0.25, 0.455], [2, 0.35, 0.4], [3, 0.125, 0]]
LEVELS = [["period", "spät"], [1, 2], [2, 1], [3, 0]]
PRODUCTS = [["product", "holding", "spät.price"], ["Größe, 1", 4.25, 90], ["b", 1250.5, 80]]
LOG = [["Placed", "Service", "Qty"]] + [
    [f"2025-01-{day:02} 09:30", "spät" if day % 3 else "short", 2.5 * (1 + day % 2)] for day in range(6, 27)
]


def as_text(rows, separator=",", end="\n", cell=str, **options):
    buffer = io.StringIO()
    csv.writer(buffer, delimiter=separator, lineterminator=end, **options).writerows([map(cell, row) for row in rows])
    return buffer.getvalue()


def as_workbook(rows):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["Read me first"])
    sheet = book.create_sheet("data")
    for row in [["A title"], [], *rows]:
        sheet.append([None, *(datetime.fromisoformat(c) if str(c).startswith("2025") else c for c in row)])
    book.save(buffer)
    return buffer.getvalue()


def decimal_comma(cell):
    return str(cell).replace(".", ",") if isinstance(cell, float) else cell


VARIANTS = {
    "bom": lambda rows: as_text(rows, end="\r\n").encode("utf-8-sig"),
    "utf-16 tabs": lambda rows: as_text(rows, "\t").encode("utf-16"),
    "utf-16 unmarked": lambda rows: as_text(rows).encode("utf-16-le"),
    "code page": lambda rows: as_text(rows).encode("cp1252"),
    "semicolons": lambda rows: as_text(rows, ";", cell=decimal_comma).encode(),
    "sep line": lambda rows: b"sep=|\n" + as_text(rows, "|").encode(),
    "bare cr": lambda rows: as_text(rows, end="\r").encode(),
    "title": lambda rows: as_text([["Export; made today, by hand"], [], *rows]).encode(),
    "empty rows": lambda rows: as_text([line for row in rows for line in (row, [""] * len(row), [])]).encode(),
    "spaces": lambda rows: as_text(rows, cell=lambda cell: f" {cell}\xa0").encode(),
    "upper case": lambda rows: as_text([[name.upper() for name in rows[0]], *rows[1:]]).encode(),
    "quoted": lambda rows: as_text(rows, quoting=csv.QUOTE_ALL).encode(),
    "reordered": lambda rows: as_text([[*row[::-1], ""] for row in rows]).encode(),
    "workbook": as_workbook,
}


def read_arrivals(path):
    text = (EXAMPLES / "from-table.toml").read_text().replace('"long"', '"spät"').replace("arrivals.csv", path.name)
    path.with_name("s.toml").write_text(text, encoding="utf-8")
    return leadtime.load(path.with_name("s.toml")).arrivals.tolist()


def read_orders(path, **options):
    layout = leadtime.LogFormat("placed", "service", {"short": 0, "spät": 1}, quantity="qty", lot_size=2.5, **options)
    log = leadtime.read_log(path, layout)
    return log.seconds.tolist(), log.customer.tolist(), log.size.tolist(), log.rows_skipped


def read_products(path):
    rows = table_rows(small(name="spät"), path)
    return [{key.lower(): value for key, value in row.items()} for row in rows]


READERS = {
    "arrivals": (ARRIVALS, read_arrivals),
    "arrivals in columns": (list(map(list, zip(*ARRIVALS, strict=True))), read_arrivals),
    "levels": (LEVELS, lambda path: leadtime.check(small(periods=3, name="spät"), path).profit),
    "products": (PRODUCTS, read_products),
    "log": (LOG, read_orders),
}


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("reader", READERS)
def test_every_reader_gives_the_clean_files_result(tmp_path, reader, variant):
    if reader == "arrivals in columns" and variant in ("upper case", "reordered"):
        variant = "quoted"  # those two assume a header row of names
    rows, read = READERS[reader]
    clean, saved = tmp_path / "clean.csv", tmp_path / ("saved.xlsx" if variant == "workbook" else "saved.csv")
    clean.write_text(as_text(rows), encoding="utf-8")
    saved.write_bytes(VARIANTS[variant](rows))
    assert read(saved) == read(clean)


def test_arrivals_as_the_paper_prints_them(tmp_path):
    text = "Sub-period\t1\t2\nnone\t.3\t.25\nshort\t25%\t35 %\nspät\t45,5%\t0,4\nSub-period\t3\nshort\t12,5%\nspät\t0\n"
    (tmp_path / "t.tsv").write_text(text, encoding="utf-8")
    assert read_arrivals(tmp_path / "t.tsv") == [[0.25, 0.35, 0.125], [0.455, 0.4, 0]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("period,short\n1,0.2", "no row or column is headed 'spät'"),
        ("period,short,spät\n1,0.2,\n2,0.1,0.1", "line 2: spät: the cell is empty"),
        ("period,short,spät\n1,25,30", "% sign"),
        ("period,short,spät\n1,0,2,0,3", "line 2: more cells than the header"),
        ("period,short,spät\n1,0.2,0.2\n3,0.2,0.2", "period 2 is missing"),
        ("period,short,Short,spät\n1,0.2,0.2,0.2", "appears twice"),
        ('period,short,spät\n1,"0.2,0.2\n2,0.2,0.2', "line 2: a quote is opened and not closed"),
        ("", "empty"),
    ],
)
def test_bad_tables_name_the_cause(tmp_path, text, message):
    (tmp_path / "t.csv").write_text(text, encoding="utf-8")
    with pytest.raises(leadtime.InputError, match=f"t.csv: .*{message}"):
        read_arrivals(tmp_path / "t.csv")


def test_thousands_are_settled_by_the_column_or_by_the_user(tmp_path):
    path = tmp_path / "p.csv"
    path.write_text("holding;purchase\n1.250;2.500,5\n")
    assert table_rows(small(), path) == [{"holding": 1250, "purchase": 2500.5}]
    path.write_text('holding,purchase\n"1,250",$ 80\n')
    assert table_rows(small(), path) == [{"holding": 1250, "purchase": 80}]
    path.write_text("holding;purchase\n1.250;80\n")
    with pytest.raises(leadtime.InputError, match="line 2, column 'holding'.*--decimal"):
        table_rows(small(), path)
    assert table_rows(small(), path, decimal=".")[0]["holding"] == 1.25


@pytest.mark.parametrize(
    ("encoding", "word"),
    [("cp1251", "Срочно"), ("cp932", "お急ぎ便"), ("gbk", "加急"), ("cp1250", "spěšně"), ("mac_roman", "spät")],
)
def test_other_scripts_in_their_code_pages(tmp_path, encoding, word):
    (tmp_path / "log.csv").write_bytes(("time,kind\n" + f"2025-01-06,{word}\n" * 9).encode(encoding))
    log = leadtime.read_log(tmp_path / "log.csv", leadtime.LogFormat("time", "kind", {word: 0}))
    assert len(log.seconds) == 9


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "hour"),
    [
        *((text, 0) for text in ("2024-03-25", "2024/3/25", "25.03.2024", "25/3/24", "3/25/2024", "20240325", "45376")),
        *(
            (text, 0)
            for text in ("25-Mar-24", "25 March 2024", "March 25th, 2024", "Mon, 25 MAR 2024", "2024年3月25日")
        ),
        *((text, 14.5) for text in ("2024-03-25T14:30:00Z", "2024-03-25 14:30", "3/25/2024 2:30:00 PM", "1711377000")),
        *((text, 14.5) for text in ("2024-03-25T14:30:00.000+02:00", "Mon Mar 25 14:30:00 2024", "20240325T143000")),
        ("25 Mar 2024, 12:30 a.m.", 0.5),
        ("2024-03-25 09:00-0530", 9),
        *(
            (text, 0)
            for text in ("2024-03-25 Mon", "25. März 2024", "25 mars 2024", "25 de marzo de 2024", "25 марта 2024 г.")
        ),
        *(
            (text, 14.5)
            for text in ("25.03.2024 14.30", "25/03/2024 14h30", "2024/3/25 午後 2:30", "2024. 3. 25. 오후 2:30")
        ),
        *((text, 14.5) for text in ("25/03/2024 2:30 p. m.", "Mar 25, 2024 2:30:00 PM PDT", "25.3.2024, 14:30 Uhr")),
        *((text, 14.5) for text in ("2024-03-25 14:30:00 -0400", "2024-03-25T14:30+01:00[Europe/Berlin]")),
        ("45376,5", 12),
    ],
)
def test_date_spellings(text, hour):
    midnight = datetime(2024, 3, 25, tzinfo=UTC).timestamp()
    assert read_dates([text, text])[0].tolist() == [midnight + 3600 * hour] * 2


def test_a_stray_byte_does_not_garble_utf8(tmp_path):
    (tmp_path / "clean.csv").write_text(as_text(LOG), encoding="utf-8")
    (tmp_path / "stray.csv").write_bytes(b"Export \xa9\n" + as_text(LOG).encode())
    assert read_orders(tmp_path / "stray.csv") == read_orders(tmp_path / "clean.csv")


def test_a_scenario_in_a_doubtful_code_page_opens_unless_its_names_are_at_stake(tmp_path):
    text, path = (EXAMPLES / "two-periods.toml").read_text(), tmp_path / "s.toml"
    path.write_bytes(("# Пример\n" + text).encode("cp1251"))
    assert leadtime.load(path).periods == 2
    path.write_bytes(text.replace("long", "Позже").encode("cp1251"))
    with pytest.raises(leadtime.InputError, match="save the file as UTF-8"):
        leadtime.load(path)


def test_what_is_no_date():
    texts = ["", "N/A", "Pre-PQ Process", "March", "2024-02-30", "12", "2024-03-25 25:00", "9999-12-31", "14:30"]
    assert np.isnan(read_dates(texts)[0]).all()


def test_ambiguous_dates_name_the_option():
    for texts in (["01/02/2024", "03/04/2024"], ["13/02/2024", "02/13/2024"]):
        with pytest.raises(leadtime.InputError, match="--date-order"):
            read_dates(texts)
    settled = read_dates(["01/02/2024"], "dmy")[0][0], read_dates(["01/02/2024", "13/02/2024"])[0][0]
    assert settled == (read_dates(["2024-02-01"])[0][0],) * 2


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (tmp_path / "kept.txt").write_text("old")
    with pytest.raises(KeyboardInterrupt), replacing(tmp_path / "kept.txt") as draft:
        draft.write_text("half")
        raise KeyboardInterrupt
    assert {path.name: Path(path).read_text() for path in tmp_path.iterdir()} == {"kept.txt": "old"}
