"""Forecasts over a lead time, and the rolling backtest of goods that keep."""

from dataclasses import replace
from pathlib import Path
from statistics import NormalDist

import numpy as np
import pyarrow as pa
import pytest
from made_logs import COLUMNS, log_of, orders, write

import leadtime
from leadtime.logs.lead_time_forecast import LeadTimeForecasts
from leadtime.logs.tracking import track

KEEP = leadtime.Terms({"now": 100, "later": 95}, purchase=60, holding=0.3, keep=True, supplier_lead_time=2)


def test_the_spread_is_that_of_the_past_forecasts():
    random, weeks = np.random.default_rng(0), np.ones(60)
    steady, bursty = random.poisson(20, (30, 60)), random.negative_binomial(1, 1 / 21, (30, 60))
    assert LeadTimeForecasts(1.0 * steady, weeks, None).over(3).spread[:, -1].max() < 0.02
    # Each week has a spread of 1, so three have a third of it.
    assert LeadTimeForecasts(1.0 * bursty, weeks, None).over(3).spread[:, -1] == pytest.approx(1 / 3, abs=0.05)


def test_a_forecast_over_a_lead_time_uses_only_the_past():
    counts = 1.0 * np.random.default_rng(0).poisson(np.linspace(2, 40, 40), (5, 40))
    whole, early = (LeadTimeForecasts(counts[:, :cut], np.ones(cut), None).over(4) for cut in (40, 25))
    assert np.allclose(whole.tracked.level[:, :25], early.tracked.level)
    assert np.allclose(whole.spread[:, :25], early.spread)
    assert whole.tracked.level[:, -1].mean() > 35


def test_a_short_log_needs_less_evidence_of_drift():
    counts = np.array([[40, 44, 36, 30, 33, 22, 25, 14, 18, 9.0]])
    assert track(counts, np.ones(10), None).level[0, -1] < 17


def test_the_spreadsheet_is_the_textbooks_and_the_costs_add_up(tmp_path):
    rows = orders([12] * 30, largest=3)
    found = leadtime.backtest(log_of(tmp_path, rows), "7d", KEEP)
    weekly = np.zeros(30)
    for time, _, _, units in rows:
        weekly[(np.datetime64(time) - np.datetime64("2024-01-01")) // np.timedelta64(7, "D")] += units
    first = round(found.training_cycles)

    def level(week):
        past = weekly[week - 8 : week]
        return 3 * past.mean() + NormalDist().inv_cdf(37.5 / 37.8) * past.std(ddof=1) * 3**0.5

    # It starts with its level in stock, so the second order replaces a week's sales and follows the level.
    second = found.products[0].bought["spreadsheet on all demand"][1]
    assert second == pytest.approx(weekly[first] + level(first + 1) - level(first), abs=1.5)
    foresight = found.policies[-1].profit
    for pooled in found.policies[:-1]:
        assert pooled.profit + sum(pooled.costs.values()) == pytest.approx(foresight)
    assert found.cost_ratio == found.policies[0].cost / found.better_spreadsheet.cost
    assert f"the {found.better_spreadsheet.policy}, its best rival" in found.verdict
    assert found.to_records()[0]["holding"] > 0


def test_the_headline_names_stocking_nothing_if_that_is_best(tmp_path):
    log = log_of(tmp_path, orders([30] * 8, largest=9) + orders([0.7] * 30, "other", seed=1), product="p")
    terms = leadtime.Terms({"now": 100, "later": 95}, purchase=60, holding=10, keep=True, supplier_lead_time=2)
    assert "lost to stocking nothing, its best rival" in leadtime.backtest(log, "7d", terms).verdict


def test_backorders_packs_and_fees_are_replayed(cli):
    write(Path("log.csv"), orders([8] * 20, "a") + orders([3] * 20, "b", seed=1))
    Path("p.csv").write_text("product,later.waiting_cost,pack_size,order_fee\na,4,6,20\nb,4,1,5\n")
    options = [
        *COLUMNS[:4],
        "--lead-times",
        "now=0,later=any",
        "--cycle",
        "7d",
        "--product",
        "p",
        "--products",
        "p.csv",
    ]
    options += ["--prices", "now=100,later=95", "--purchase", 60, "--holding", 0.3, "--supplier-lead-time", 1]
    found = cli.json("backtest", "log.csv", *options, "--rolling", "--keep")
    orders_of = {name: product["orders"] for name, product in found["products"].items()}
    assert not any(units % 6 for units in orders_of["a"])
    assert found["policies"][0]["costs"]["fees"] == 20 * np.count_nonzero(orders_of["a"]) + 5 * np.count_nonzero(
        orders_of["b"]
    )
    nothing = next(row for row in found["policies"] if row["policy"] == "stock nothing")
    assert nothing["costs"]["waiting"] > 0 == nothing["costs"]["holding"]
    assert "lost margin" in cli("backtest", "log.csv", *options, "--keep").output
    cli("plan", "--log", "log.csv", *options, "--keep", "--report", "r.html", "--gap", 0.2)
    assert "reorder rule" in Path("r.html").read_text(encoding="utf-8")


def test_a_dead_product_is_not_bought_and_a_bulk_order_is_pointed_out(tmp_path):
    weekly = {"dead": [8] * 40 + [0] * 12, "bulk": [8] * 52} | {f"steady{at}": [10] * 52 for at in range(10)}
    rows = [row for seed, name in enumerate(weekly) for row in orders(weekly[name], name, seed)]
    log = log_of(tmp_path, [*rows, ("2024-03-05T10:00:00", "now", "bulk", 250)], product="p")
    lines = {line.product: line for line in leadtime.plan(leadtime.fit_catalogue(log, "7d", KEEP)).lines}
    assert lines["dead"].forecast_units < 0.1
    assert lines["steady0"].forecast["half_life"] is None
    assert "another order of 250 units" in " ".join(lines["bulk"].remarks)


def test_goods_that_keep_need_a_holding_cost(tmp_path):
    terms = leadtime.Terms({"now": 100, "later": 95}, purchase=60, holding=0, salvage=-1, keep=True)
    with pytest.raises(leadtime.InputError, match="need a holding cost"):
        leadtime.backtest(log_of(tmp_path, orders([5] * 9)), "7d", terms)


def forecasts_from_months(totals, cycle, **how):
    months = [f"{2025 + month // 12}-{month % 12 + 1:02}" for month in range(24)]
    table = pa.table({"item": list(totals), **dict(zip(months, np.array(list(totals.values())).T, strict=True))})
    log = leadtime.read_log(table, leadtime.LogFormat(lead_times={"now": 0}, product="item"))
    catalogue = leadtime.fit_catalogue(log, cycle, replace(KEEP, prices={"now": 100}), **how)
    return {product.name: product for product in catalogue.products}


STEADY = {name: 10 * np.random.default_rng(at).poisson(43, 24) for at, name in enumerate("abcdef")}
NEW, OLD = np.repeat([0, 430], [21, 3]), np.repeat([430, 0], [19, 5])


def test_a_new_product_is_forecast_from_its_start_beside_steady_ones():
    found = forecasts_from_months(STEADY | {"new": NEW, "old": OLD}, "1mo")
    assert found["new"].kept.mean_units == pytest.approx(430, rel=0.01)
    assert "If it is discontinued" in " ".join(found["old"].remarks)
    plain = forecasts_from_months(STEADY | {"new": NEW}, "1mo", half_life="none")
    assert plain["new"].kept.mean_units == pytest.approx(NEW.mean())


def test_the_weeks_of_one_monthly_total_do_not_forecast_each_other():
    found = forecasts_from_months(STEADY | {"new": NEW, "old": OLD}, "7d")
    for name, totals in STEADY.items():
        assert found[name].kept.mean_units == pytest.approx(totals.sum() * 7 / 730, rel=0.01)
