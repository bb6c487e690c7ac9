"""Programs and files from each release keep working. tests/surface.py recorded them."""

import csv
import json
import shutil

import pytest
import surface
from support import EXAMPLES, MDPS, ROOT

import leadtime

STORED = ROOT / "tests/data/released"
RELEASES = [json.loads(path.read_text()) for path in sorted(STORED.glob("surface-*.json"))]
STORED_ANSWERS = {
    name: answers for path in STORED.glob("answers-*.json") for name, answers in json.loads(path.read_text()).items()
}


def released(section):
    assert len(RELEASES) >= 3
    return [entry for release in RELEASES for entry in release[section].items()]


def test_every_name_takes_the_calls_that_it_took():
    names = surface.python_names()
    assert dict(released("python")).keys() - names.keys() == set()
    for name, before in released("python"):
        now = {parameter: (kind, optional) for parameter, kind, optional in names[name]}
        positional = [parameter for parameter, kind, _ in before if kind.startswith("POSITIONAL")]
        assert list(now)[: len(positional)] == positional, name
        for parameter, kind, optional in before:
            assert now[parameter][0] == kind, (name, parameter)
            assert now.pop(parameter)[1] >= optional, (name, parameter)
        assert all(optional for _, optional in now.values()), name


def test_every_command_keeps_its_options():
    options = surface.options()
    for command, before in released("options"):
        assert set(before) - set(options[command]) == set(), command


@pytest.mark.slow
@pytest.mark.usefixtures("few_cards")
def test_every_command_keeps_its_json_keys(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(EXAMPLES, tmp_path / "examples"))
    keys = surface.json_keys()
    for command, before in released("json"):
        assert set(before) - set(keys[command]) == set(), command


@pytest.mark.parametrize(
    ("model", "answer", "profit", "optimal"),
    [
        (STORED / "paper.toml", "levels.csv", 319.798285, True),
        (STORED / "paper.toml", "static.csv", 307.338904, False),
        (STORED / "two-periods.toml", "table.csv", 72, True),
        (STORED / "two-periods.toml", "values.csv", 72, True),
        (STORED / "two-constraints.toml", "lots.csv", 317.156246, True),
        (MDPS / "puterman-inventory.json", "mdp-policy.csv", 9.640625, True),
    ],
)
def test_stored_answers_are_judged_as_before(cli, model, answer, profit, optimal):
    found = cli.json("check", model, STORED / answer, status=int(not optimal))
    assert found["optimal"] == optimal
    assert found["profit"] == pytest.approx(profit)


def test_stored_models_open(cli):
    assert cli.json("solve", STORED / "starter.toml")["profit"] == pytest.approx(282.33411)
    assert cli.json("mdp", STORED / "arrays.npz")["objective"] == pytest.approx(72)
    rates = [sum(customer.rate) for customer in leadtime.load(STORED / "fitted.toml").classes]
    assert sum(rates) == pytest.approx(514 / 52, rel=0.01)


@pytest.mark.slow
def test_a_stored_sweep_is_a_table_for_another(cli):
    cli("sweep", STORED / "two-periods.toml", "--table", STORED / "sweep.csv", "--out", "again.csv", "--workers", 1)
    with open("again.csv", newline="") as stream:
        rows = list(csv.DictReader(stream))
    assert [float(row["profit"]) for row in rows] == pytest.approx([float(row["input.profit"]) for row in rows])


@pytest.mark.filterwarnings("ignore:.*a reasonable one, not proven")
@pytest.mark.parametrize("name", STORED_ANSWERS)
def test_a_stored_policy_answers_as_it_did(name):
    now, before = surface.stored_answers(STORED / name), STORED_ANSWERS[name]
    assert now == before | {"profit": pytest.approx(before["profit"])}


def test_a_stored_table_of_products_gives_the_stored_order_list(cli):
    table = ["--products", STORED / "catalogue.csv"]
    cli("plan", STORED / "shop.toml", *table, "--budget", 750, "--out", "again.csv", "--workers", 1)
    with (
        open("again.csv", newline="", encoding="utf-8-sig") as again,
        open(STORED / "order-list.csv", newline="") as stored,
    ):
        for now, before in zip(csv.DictReader(again), csv.DictReader(stored), strict=True):
            assert before.keys() <= now.keys()
            assert (now["product"], now["order"]) == (before["product"], before["order"])
            assert float(now["profit"]) == pytest.approx(float(before["profit"]))
