"""CSV files as Excel opens them, and outputs that are refused before the work."""

import codecs
import csv
import json
import os
import re
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import EXAMPLES, MDPS, small

import leadtime
from leadtime.disk import require_writable
from leadtime.tables.writing import write_csv

AWKWARD = ["a;=1+1", "a\r=1+1", "a\r\nb", "a\n@b", "a\t-1", 'a;"+1', "a; =1", " =1", "\ta", "Écrou", "a;b", "a\rb"]


def cells_of(path, separator=","):
    with open(path, encoding="utf-8-sig", newline="") as stream:
        return list(csv.reader(stream, delimiter=separator))


def test_only_a_file_with_accents_gets_a_byte_order_mark(cli):
    for name, mark in ("nut", b""), ("Écrou", codecs.BOM_UTF8):
        leadtime.plan(small(), [{"product": name}], workers=1).save("o.csv")
        assert Path("o.csv").read_bytes().startswith(mark + b"product,")
        assert cells_of("o.csv")[1][0] == name


def test_numbers_and_plain_text_are_written_as_they_are(cli):
    write_csv("o.csv", ["a", "b"], [[-1.5, None], ["-2", 'x,"y"'], [(0, 1), True], ["a;=1+1", "a\rb"]])
    assert Path("o.csv").read_bytes() == b'a,b\n-1.5,\n-2,"x,""y"""\n"(0, 1)",True\n"a;=1+1","a\rb"\n'


@given(st.lists(st.text('a=+-@;,\t\r\n" ', max_size=5), min_size=2, max_size=3))
def test_no_separator_lays_a_formula_bare(tmp_path, texts):
    write_csv(tmp_path / "o.csv", texts, [texts])
    assert [[cell.replace("'", "") for cell in row] for row in cells_of(tmp_path / "o.csv")] == [texts, texts]
    for separator in ",;\t":
        cells = [cell for row in cells_of(tmp_path / "o.csv", separator) for cell in row]
        assert not [cell for cell in cells if re.match(r" *[=+\-@]", cell)]


@pytest.mark.parametrize("name", [name for name in AWKWARD if name.isprintable()])
def test_our_own_files_name_a_class_again(cli, name):
    scenario = small(name=name, periods=2)
    for in_full in False, True:
        leadtime.write_policy(leadtime.solve(scenario, "dp"), "policy.csv", in_full)
        assert leadtime.check(scenario, "policy.csv").optimal


def test_our_own_files_name_a_state_and_an_action_again(cli):
    names = [name for name in AWKWARD if name != "a\rb"]  # a table cannot tell its line end from another
    rows = [[name, action, name, 1, reward] for name in names for reward, action in enumerate(["x", name])]
    Path("m.json").write_text(json.dumps({"horizon": 2, "transitions": rows}))
    cli("mdp", "m.json", "--policy", "policy.csv")
    assert cli.json("check", "m.json", "policy.csv")["optimal"]


# No input exists, so an error about the output shows that it was checked first.
LOG = ["none.csv", "--lead-times", "all=0", "--cycle", "7d"]
FILES = [
    *(["solve", "none.toml", option] for option in ("--policy", "--table", "--values", "--save", "--save-rule")),
    *([command, "none.toml", "--out"] for command in ("report", "simulate", "frontier", "sweep", "risk", "export")),
    *(["plan", "none.toml", option] for option in ("--out", "--report")),
    *(["mdp", "none.json", option] for option in ("--policy", "--save")),
    ["ration", "none.toml", "--policy"],
    ["risk", "none.toml", "--save"],
    ["fit", *LOG, "--out"],
    ["init"],
]
PICTURES = [
    *([command, "none.toml", "--plot"] for command in ("solve", "compare", "price", "frontier", "risk")),
    ["sensitivity", "none.toml", "--bid-prices"],
    ["graph", "none.toml", "--out"],
]


@pytest.mark.parametrize("command", FILES + PICTURES, ids=" ".join)
def test_every_output_is_checked_before_the_work(cli, command):
    Path("kept.png").write_text("old")
    Path("kept.png").chmod(0o444)
    assert "kept.png: cannot write: it is read-only" in cli.error(*command, "kept.png")
    assert "cannot write: kept.png is not a folder" in cli.error(*command, "kept.png/new/o.png")
    assert (os.listdir(), Path("kept.png").read_text()) == (["kept.png"], "old")


@pytest.mark.parametrize("command", PICTURES, ids=" ".join)
def test_an_unknown_picture_is_refused_before_the_work(cli, command):
    assert "o.jpg: expected a name that ends in" in cli.error(*command, "o.jpg")


def deny(monkeypatch, is_denied):
    """Root may write anywhere, so the system's refusal is played."""
    really_open = os.open

    def refusing(path, flags, *others, **named):
        if flags & os.O_WRONLY and is_denied(Path(path)):
            raise PermissionError(13, "Permission denied")
        return really_open(path, flags, *others, **named)

    monkeypatch.setattr(os, "open", refusing)


def test_a_file_that_excel_holds_open(cli, monkeypatch):
    Path("o.csv").write_text("old")
    deny(monkeypatch, lambda path: path.name == "o.csv")
    assert "if it is open in Excel" in cli.error("plan", "none.toml", "--out", "o.csv")


def test_a_folder_without_permission(cli, monkeypatch):
    Path("shut").mkdir()
    deny(monkeypatch, lambda path: path.parent.name == "shut")
    for name in ("solve", "solve_mdp", "audit_paper"):
        monkeypatch.setattr(leadtime, name, None)
    for command in (
        ["report", "none.toml", "--out", "shut/r.html"],
        ["solve", EXAMPLES / "two-periods.toml", "--proof", "shut/proof"],
        ["mdp", MDPS / "puterman-inventory.json", "--proof", "shut/proof"],
        ["paper", "--figures", "shut"],
    ):
        assert re.search("cannot write( the proof)?: Permission denied", cli.error(*command))


def test_one_result_inside_another(cli):
    assert "folder of another" in cli.error("solve", "none.toml", "--policy", "a", "--values", "a/b.csv")


def test_the_check_leaves_nothing_behind_and_changes_nothing(cli):
    Path("old.csv").write_text("old")
    before = Path("old.csv").stat().st_mtime_ns
    for path in ("old.csv", "new.csv", "new/deep/o.csv", os.devnull):
        require_writable(path)
    with pytest.raises(leadtime.InputError, match="cannot write"):
        require_writable("new/" + "x" * 300)
    assert (os.listdir(), Path("old.csv").read_text(), Path("old.csv").stat().st_mtime_ns) == (
        ["old.csv"],
        "old",
        before,
    )
