"""Many products: the reference cases, 10,000 made-up ones under shared limits, and a real order log."""

import csv
import os
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from scipy import sparse

import leadtime
from benchmarks.cases import EXPECTED, Row, agree, case
from benchmarks.measure import run_command, timed
from dp.deadline import Deadline
from lpmodels import highs
from lpmodels.pyomo_compile import compile_model

_WITH_A_FILL_RATE = case("catalogue/shop-fill-rate")
_BUDGET_SHARE = 0.995  # of what the plan spends under the fill rate alone; a few percent less, and it cannot be met
_SECONDS_FOR_HIGHS = 60
_LP_SIZES = (25, 50, 100, 200, 400, 800, 1_600)
_ALGORITHMS: tuple[highs.Algorithm, ...] = ("dual simplex", "primal simplex", "interior point")
_RETAIL = ["--time", "placed", "--class", "channel", "--lead-times", "guest=0,account=1", "--cycle", "7d"]
_RETAIL += ["--product", "product", "--prices", "guest=100,account=95"]
_RETAIL += ["--purchase", "70", "--holding", "30", "--salvage", "20"]


def reference_cases() -> Iterator[Row]:
    table = ["--products", case("catalogue/products").with_suffix(".csv"), "--json"]
    for name, options, key in (
        ("shop", [], "profit"),
        ("shop", ["--budget", "3000"], "with_budget_3000"),
        ("shop-fill-rate", [], "profit"),
    ):
        run = run_command("plan", case(f"catalogue/{name}"), *table, *options)
        agree(name, run.data["profit"], EXPECTED[f"catalogue/{name}"][key])
        yield " ".join(["`plan`", name, *options]), f"{run.seconds:.1f} s", "1e-6, proven", run.data["proven"]


def _made_up(count: int, folder: Path) -> Path:
    """A table of products that are drawn from the same ranges as the reference case's."""
    random = np.random.default_rng(0)
    purchase = random.integers(5, 91, count)
    price = purchase * random.uniform(1.25, 2, count)
    columns = {
        "product": np.arange(count),
        "purchase": purchase,
        "holding": (purchase * random.uniform(0.02, 0.4, count)).round(2),
        "salvage": (purchase * random.uniform(0, 0.8, count)).round(2),
        "initial_stock": random.choice([0, 0, 1, 3], count),
        "short.price": price.round(2),
        "long.price": (0.95 * price).round(2),
        "short.arrival": random.uniform(0.03, 0.5, count).round(3),
        "long.arrival": random.uniform(0.03, 0.45, count).round(3),
    }
    path = folder / f"products-{count}.csv"
    with path.open("w", newline="") as stream:
        csv.writer(stream).writerows([list(columns), *zip(*columns.values(), strict=True)])
    return path


def _binding_budget(table: Path) -> int:
    return round(_BUDGET_SHARE * leadtime.plan(leadtime.load(_WITH_A_FILL_RATE), table).spend)


def at_scale(folder: Path) -> Iterator[Row]:
    runs = []
    for count in (1_000, 10_000):
        table = _made_up(count, folder)
        run = run_command("plan", _WITH_A_FILL_RATE, "--products", table, "--budget", _binding_budget(table), "--json")
        if not (run.data["budget"]["shadow_price"] and run.data["shared"][0]["shadow_price"]):
            raise SystemExit(f"{count} products: a limit does not bind")
        runs.append(run)
    small, large = runs
    gap = large.data["bounds"]["gap"]
    measured = f"gap {gap:.0e}, {large.seconds:.1f} s, {large.megabytes:,.0f} MB"
    met = gap < 1e-4 and large.seconds <= 60 and large.megabytes <= 2_000
    yield "`plan`, 10,000 products, budget and fill rate", measured, "1e-4, 60 s, 2,000 MB", met
    growth = f"{large.seconds / small.seconds:.1f}x the time, {large.megabytes / small.megabytes:.1f}x the memory"
    yield "The same, against 1,000 products", growth, "", None


def _single_lp(catalogue: leadtime.Catalogue, budget: float) -> highs.Program:
    """Every product's occupancy LP, and two rows across them. First orders may be drawn by lot."""
    blocks, links, bounds = [], [], []
    asked = np.array([product.scenario.arrivals[0].sum() for product in catalogue.products])
    for product, share in zip(catalogue.products, asked / asked.sum(), strict=True):
        model = leadtime.build(product.scenario)
        first_orders = [pair for pair in model.pairs if pair[0] == 0]
        first_columns = [model.expected["fill_rate", "short"], *(model.flow[pair] for pair in first_orders)]
        block = compile_model(model, first_columns)
        link = np.zeros((2, len(block.columns)))
        link[0, 0] = share
        link[1, 1 : len(first_columns)] = [product.cost_of(int(action.split()[1])) for *_, action in first_orders]
        blocks.append(replace(block, columns=[], rows=[]))  # lets the Pyomo model go
        links.append(sparse.csr_array(link))
        bounds += [-np.inf if variable.lb is None else variable.lb for variable in block.columns]
    return highs.Program(
        gain=np.concatenate([block.gain for block in blocks]),
        matrix=sparse.vstack([sparse.block_diag([block.matrix for block in blocks]), sparse.hstack(links)]),
        row_lower=np.concatenate([*(block.lower for block in blocks), [catalogue.shared[0].min, -np.inf]]),
        row_upper=np.concatenate([*(block.upper for block in blocks), [np.inf, budget]]),
        lower=np.array(bounds, dtype=float),
        upper=np.full(len(bounds), np.inf),
    )


def against_one_lp(folder: Path) -> Iterator[Row]:
    """At the largest size that one of HiGHS's methods finishes in time. Building its LP is not timed."""
    measured, algorithms = "HiGHS finished no size", list(_ALGORITHMS)
    for count in _LP_SIZES:
        table = _made_up(count, folder)
        catalogue, budget = leadtime.read_catalogue(leadtime.load(_WITH_A_FILL_RATE), table), _binding_budget(table)
        ours, found = timed(partial(leadtime.plan, catalogue, budget=budget), 3)
        program, finished = _single_lp(catalogue, budget), {}
        for algorithm in algorithms:
            solve = partial(highs.run, program, algorithm, Deadline(_SECONDS_FOR_HIGHS))
            seconds, outcome = timed(solve, 1, warm_up=False)
            if outcome.status == "optimal" and outcome.point is not None:
                agree(f"HiGHS on {count} products", float(program.gain @ outcome.point), found.bounds.upper)
                finished[algorithm] = seconds
        if not finished:
            break
        algorithms = sorted(finished, key=finished.__getitem__)
        theirs = finished[algorithms[0]]
        size = f"{count:,} products, {program.matrix.shape[0]:,} rows, {algorithms[0]}"
        measured = f"{theirs / ours:,.0f}x: {ours:.2f} s against {theirs:.0f} s ({size})"
    yield "Budget and fill rate, against HiGHS on the single LP", measured, "", None


def real_log(folder: Path) -> Iterator[Row]:
    """The Online Retail log is not part of the project. RETAIL_ORDERS names its file; see docs/benchmarks.md."""
    log = os.environ.get("RETAIL_ORDERS")
    if log is None:
        yield "The retail log", "RETAIL_ORDERS is not set", "", None
        return
    in_units = ["--quantity", "quantity"]
    run = run_command("plan", "--log", log, *_RETAIL, *in_units, "--out", folder / "orders.csv", "--json", repeats=1)
    measured = f"{len(run.data['orders']):,} products, {run.seconds:.0f} s, {run.megabytes:,.0f} MB"
    yield "`plan --log`, the retail log", measured, "120 s", run.seconds <= 120 and run.data["proven"]
    for counted_as, options in (("each line as one unit", []), ("with its quantities", in_units)):
        run = run_command(
            "backtest", log, *_RETAIL, *options, "--min-orders", 1, "--time-limit", 3_000, "--json", repeats=1
        )
        shares = ", ".join(f"{row['policy']} {row['share_of_foresight']:.1%}" for row in run.data["policies"][:-1])
        lead = 100 * run.data["lead"]
        measured = f"{lead:.1f} points; {shares}; {len(run.data['products']):,} products, {run.seconds:.0f} s"
        yield f"Rolling backtest's lead, {counted_as}", measured, "3 points", lead >= 3
