"""Forecasts of demand that moves, for one product and for many."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from made_logs import COLUMNS, MONEY, TERMS, log_of, orders, write

import leadtime
from leadtime.logs.tracking import track


def fitted(folder, weekly, seed=0, **options):
    return leadtime.fit(log_of(folder, orders(weekly, seed=seed)), "7d", TERMS, **options)


@pytest.mark.parametrize("level", [0.5, 5, 40])
def test_steady_demand_gets_the_plain_mean(tmp_path, level):
    for seed in range(5):
        chosen, plain = (fitted(tmp_path, [level] * 52, seed, half_life=choice) for choice in ("auto", "none"))
        assert chosen.half_life is None
        assert chosen.scenario.classes == plain.scenario.classes


def test_bursts_are_not_taken_for_drift():
    counts = np.random.default_rng(0).negative_binomial(2, 0.1, (400, 52)).astype(float)
    assert track(counts, np.ones(52), None).is_plain[:, -1].mean() > 0.97


@pytest.mark.parametrize(
    ("weekly", "next_week"),
    [
        (np.linspace(10, 60, 52), 60),
        ([10] * 40 + [40] * 12, 40),
        ([40] * 40 + [10] * 12, 10),
    ],
)
def test_a_level_that_moves_is_followed(tmp_path, weekly, next_week):
    found = fitted(tmp_path, weekly)
    assert found.forecast.orders_per_cycle == pytest.approx(next_week, rel=0.25)
    assert found.forecast.plain_orders_per_cycle == pytest.approx(np.mean(weekly), rel=0.1)
    assert f"half-life of {found.half_life:g}" in str(found.forecast)
    assert not any("burstier" in warning for warning in found.warnings)


@given(st.lists(st.integers(0, 30), min_size=2, max_size=12), st.sampled_from([0.5, 2, 10]))
def test_a_given_half_life_is_the_weighted_mean(counts, half_life):
    counts = [1, *counts]
    weights = 0.5 ** (np.arange(len(counts))[::-1] / half_life)
    level = track(np.array([counts], dtype=float), np.ones(len(counts)), half_life).level[0, -1]
    assert level == pytest.approx(np.average(counts, weights=weights))


def test_new_dying_and_rare_products(tmp_path):
    weekly = {"steady": [20] * 52, "new": [0] * 46 + [10] * 6, "dead": [10] * 30 + [0] * 22, "rare": [0.2] * 52}
    rows = [row for seed, name in enumerate(weekly) for row in orders(weekly[name], name, seed)]
    catalogue = leadtime.fit_catalogue(log_of(tmp_path, rows, product="p"), "7d", TERMS)
    forecast = {product.name: product.forecast["orders_per_cycle"] for product in catalogue.products}
    assert (forecast["steady"], forecast["new"]) == pytest.approx((20, 10), rel=0.3)
    assert forecast["dead"] < 0.3
    assert forecast["rare"] < 1
    found = leadtime.plan(catalogue)
    assert found.orders["steady"] > found.orders["new"] > found.orders["dead"] == found.orders["rare"] == 0


def test_names_that_are_nearly_alike_stay_apart_with_a_warning(tmp_path):
    log = log_of(tmp_path, orders([5] * 3, "84661b") + orders([5] * 3, "84661B", seed=1), product="p")
    assert log.products == ["84661B", "84661b"]
    assert any("nearly the name of another" in warning for warning in log.warnings)


def test_closed_weeks_do_not_lower_the_forecast(tmp_path):
    found = fitted(tmp_path, [*np.linspace(80, 200, 30), 0, 0, 200], half_life=2)
    assert found.forecast.orders_per_cycle == pytest.approx(200, rel=0.12)
    assert found.forecast.closed_cycles == pytest.approx(2)


def test_closed_weeks_are_left_out_of_steady_demand_too(tmp_path):
    weekly = [15] * 10 + [0] * 8 + [15] * 12
    assert fitted(tmp_path, weekly).forecast.orders_per_cycle == pytest.approx(15, rel=0.12)
    assert fitted(tmp_path, weekly, half_life="none").forecast.orders_per_cycle == pytest.approx(11, rel=0.12)


def test_a_few_discontinued_products_do_not_unsettle_the_rest():
    counts = np.random.default_rng(0).poisson([[15] * 30] * 20 + [[30] * 10 + [0] * 20] * 5).astype(float)
    assert track(counts, np.ones(30), None, borrows=True).is_plain[:, -1].tolist() == [True] * 20 + [False] * 5


def test_the_plain_mean_warns_of_a_recent_rise(tmp_path):
    assert any("drifts" in warning for warning in fitted(tmp_path, [20] * 46 + [60] * 4, half_life="none").warnings)


def test_the_fitted_file_explains_itself_and_solve_repeats_its_warnings(cli):
    write(Path("log.csv"), orders([4] * 5))
    warnings = cli.json("fit", "log.csv", *COLUMNS, *MONEY, "--out", "s.toml")["warnings"]
    comments = " ".join(Path("s.toml").read_text().replace("#", "").split())
    assert "This is one cycle" in comments
    assert 'cycles = "infinite"' in comments
    assert "plain mean" in comments
    assert cli.json("solve", "s.toml")["warnings"] == warnings != []
    assert "Thin data" in cli("solve", "s.toml").output


@pytest.mark.parametrize("half_life", ["0", "-1", "nan", "soon"])
def test_a_bad_half_life_is_named(cli, half_life):
    write(Path("log.csv"), orders([4] * 5))
    assert "--half-life" in cli.error("fit", "log.csv", *COLUMNS, "--half-life", half_life, "--out", "s.toml")
