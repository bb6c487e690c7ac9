"""Goods that keep: Zipkin's cases by reorder rules, and plans and backtests of real logs.

The logs are not part of the project. REAL_LOGS names their folder; see docs/benchmarks.md.
"""

import csv
import gzip
import os
from collections import Counter
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

import leadtime
from benchmarks.cases import Row, case
from benchmarks.measure import run_command, timed

# Zipkin (2008), tables 3 and 4: the optimal costs for lead times of 1 to 4.
_ZIPKIN = {
    ("Poisson", 4): (4.04, 4.40, 4.60, 4.73),
    ("Poisson", 19): (6.68, 7.66, 8.36, 8.89),
    ("geometric", 4): (9.82, 10.24, 10.47, 10.61),
}
_PURCHASE, _HOLDING_A_YEAR, _WAITING = 0.6, 0.25, 25  # of the price; of the purchase; times the holding
_LOG = ["--time", "placed", "--product", "product", "--quantity", "quantity", "--cycle", "7d"]
_RETAIL = [*_LOG, "--class", "channel", "--lead-times", "guest=0,account=1"]
_RAF = ["--product", "product", "--cycle", "1mo", "--lead-times", "all=any", "--keep"]
_SHOP = """
[costs]
purchase = 70
holding = 30
salvage = 20
[[classes]]
name = "guest"
lead_time = 0
price = 100
[[classes]]
name = "account"
lead_time = 1
price = 95
[[shared]]
measure = "fill_rate"
"""


def zipkin() -> Iterator[Row]:
    poisson = leadtime.load(case("lost-sales-zipkin")).replace(max_stock=None)
    sizes, excesses, seconds = (5 / 6) ** np.arange(150), [], []
    for (law, lost_cost), optima in _ZIPKIN.items():
        customer = poisson.classes[0].to_dict() | {"lost_cost": lost_cost}
        if law == "geometric":
            customer |= {"arrival": 5 / 6, "sizes": (sizes / sizes.sum()).tolist()}
        for delay, optimum in enumerate(optima, start=1):
            scenario = poisson.replace(classes=[customer], supplier_lead_time=delay)
            time, found = timed(partial(leadtime.plan, scenario, [{"product": "p"}]), 1)
            excesses.append(-found.profit / optimum - 1)
            seconds.append(time)
    measured = f"mean {np.mean(excesses):.1%}, worst {max(excesses):.1%}; {np.median(seconds):.2f} s each"
    yield "Zipkin's twelve cases, cost above the optimum", measured, "2%", max(excesses) <= 0.02


def _table(path: Path, rows: list[dict[str, object]]) -> Path:
    with path.open("w", newline="") as stream:
        writer = csv.DictWriter(stream, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)
    return path


def _retail_products(log: Path) -> list[dict[str, object]]:
    """The busiest first, each at its median price, with a lead time and a pack that are drawn at random."""
    prices: dict[str, list[float]] = {}
    with gzip.open(log, "rt", newline="") as stream:
        for line in csv.DictReader(stream):
            if float(line["quantity"]) > 0 and float(line["unit_price"]) > 0:
                prices.setdefault(line["product"], []).append(float(line["unit_price"]))
    random, rows = np.random.default_rng(0), []
    for name, _ in Counter({name: len(paid) for name, paid in prices.items()}).most_common():
        price = float(np.median(prices[name]))
        money = {"guest.price": price, "account.price": price, "purchase": _PURCHASE * price, "salvage": 0}
        rules = {"supplier_lead_time": random.integers(1, 5), "pack_size": random.choice([1, 6, 12, 24])}
        rows.append({"product": name, **money, "holding": _PURCHASE * price * _HOLDING_A_YEAR / 52, **rules})
    return rows


def _raf_products(logs: Path) -> list[dict[str, object]]:
    rows: list[dict[str, object]] = []
    with (logs / "raf-products.csv").open(newline="") as stream:
        for part in csv.DictReader(stream):
            purchase = max(0.01, float(part["price_gbp"]))
            holding = purchase * _HOLDING_A_YEAR / 12
            money = {"purchase": purchase, "all.price": purchase / _PURCHASE, "holding": holding}
            own = {"all.waiting_cost": _WAITING * holding, "supplier_lead_time": part["lead_time_months"]}
            rows.append({"product": part["product"], **money, **own})
    return rows


def _plan(work: str, *arguments: object, seconds: int, gap: float = 1.0) -> tuple[Row, float]:
    """Its row, and what the plan spends."""
    run = run_command("plan", *arguments, "--gap", 1, "--json", repeats=1)
    found, outcome = run.data, "proven" if run.data["proven"] else f"gap {run.data['bounds']['gap']:.2%}"
    measured = f"{len(found['orders']):,} products, {outcome}, {run.seconds:.0f} s, {run.megabytes:,.0f} MB"
    is_met = run.seconds <= seconds and found["bounds"]["gap"] < gap and not found["failed"]
    return (work, measured, f"{seconds} s" + ("" if gap == 1 else f", gap {gap:.0%}"), is_met), found["spend"]


def plans(folder: Path) -> Iterator[Row]:
    if "REAL_LOGS" not in os.environ:
        yield "Plans of real logs", "REAL_LOGS is not set", "", None
        return
    logs = Path(os.environ["REAL_LOGS"])
    products, shop = _retail_products(logs / "retail-orders.csv.gz"), folder / "shop.toml"
    retail = ["--log", logs / "retail-orders.csv.gz", *_RETAIL, "--products", _table(folder / "retail.csv", products)]
    row, spend = _plan("Retail, `--keep`", *retail, "--keep", seconds=30)
    yield row
    shop.write_text(f"{_SHOP}min = 0.995\n")
    work = "The same, with half the budget and a fill rate of 99.5%"
    yield _plan(work, shop, *retail, "--keep", "--budget", round(spend / 2), seconds=90, gap=0.01)[0]
    shop.write_text(f'{_SHOP}class = "guest"\nmin = 0.7\n')
    packs = _table(folder / "packs.csv", [{key: row[key] for key in ("product", "pack_size")} for row in products])
    work = "One cycle, with packs, a budget and a fill rate of 70% for guests"
    yield _plan(work, shop, *retail[:-1], packs, "--budget", 1_450_000, seconds=60)[0]
    parts = _table(folder / "raf.csv", _raf_products(logs))
    yield _plan("RAF parts, backordered", "--log", logs / "raf-monthly.csv.gz", *_RAF, "--products", parts, seconds=60)[
        0
    ]


def _backtest(work: str, *arguments: object, target: float | None) -> tuple[Row, float]:
    """Its row, and its seconds."""
    run = run_command("backtest", *arguments, "--rolling", "--time-limit", 3_000, "--json", repeats=1)
    found = run.data
    size = f"{len(found['products']):,} products, {found['cycles']} cycles, {run.seconds:.0f} s"
    is_met = None if target is None else found["cost_ratio"] <= target
    return (work, f"{found['cost_ratio']:.2f}; {size}", "" if target is None else f"{target}", is_met), run.seconds


def backtests(folder: Path) -> Iterator[Row]:
    if "REAL_LOGS" not in os.environ:
        yield "Backtests of real logs", "REAL_LOGS is not set", "", None
        return
    logs = Path(os.environ["REAL_LOGS"])
    busiest = [{"product": row["product"]} for row in _retail_products(logs / "retail-orders.csv.gz")[:300]]
    of_the_retail = ["--class", "channel", "--products", _table(folder / "busiest.csv", busiest), "--train", 0.33]
    terms = ["--keep", "--supplier-lead-time", 2, "--purchase", 60, "--holding", 60 * _HOLDING_A_YEAR / 52]
    for name, (urgent, waiting), options, target in (
        ("retail-orders", ("guest", "account"), of_the_retail, 0.9),
        ("retail-other-products", ("now", "later"), ["--class", "service"], 0.9),
        ("hotel-bookings", ("now", "later"), ["--class", "service"], 0.9),
        ("bakery-sales", ("now", "later"), ["--class", "service"], None),
    ):
        common = [logs / f"{name}.csv.gz", *_LOG, *options, *terms, "--prices", f"{urgent}=100,{waiting}=100"]
        two_classes = ["--lead-times", f"{urgent}=0,{waiting}=1"]
        row, seconds = _backtest(f"{name}, two classes, whole orders", *common, *two_classes, target=target)
        yield row
        if name == "retail-orders":
            yield "Its time", f"{seconds:.0f} s", "120 s", seconds <= 120
        all_urgent = ["--lead-times", f"{urgent}=0,{waiting}=0", "--split-orders"]
        yield _backtest(f"{name}, all urgent, split orders", *common, *all_urgent, target=target)[0]
    parts = _table(folder / "raf.csv", _raf_products(logs)[::10])
    options = ["--products", parts, "--train", 0.5]
    yield _backtest("Every tenth RAF part", logs / "raf-monthly.csv.gz", *_RAF, *options, target=None)[0]
