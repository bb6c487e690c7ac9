"""Each entry of examples/gallery against its known answer."""

import runpy
from functools import cache

import numpy as np
import pytest
from scipy import stats
from support import EXAMPLES

import leadtime

GALLERY = EXAMPLES / "gallery"


def solved(name, **changes):
    solution = leadtime.solve(leadtime.load(GALLERY / f"{name}.toml").replace(**changes))
    assert solution.certificate.status.value == "proven"
    return solution


def test_the_newsvendor():
    solution, demand = solved("newsvendor"), stats.poisson(20)
    assert solution.order_up_to == demand.ppf((10 - 4) / (10 - 1)) == 22
    assert solution.profit == pytest.approx(demand.expect(lambda d: 9 * np.minimum(d, 22)) - 3 * 22, abs=1e-9)


def test_base_stock():
    solution, demand = solved("base-stock"), stats.poisson(9)
    assert solution.ordering_rules[0].s_and_S == (12, demand.ppf(0.9))
    assert -solution.profit == pytest.approx(demand.expect(lambda d: np.maximum(13 - d, 9 * (d - 13))), abs=1e-9)


def test_s_and_S():
    solution = solved("s-and-S")
    assert (solution.ordering_rules[0].s_and_S, round(-solution.profit, 3)) == ((6, 40), 35.022)


@pytest.mark.parametrize(("delay", "cost"), [(1, 6.68), (2, 7.66), (3, 8.36), (4, 8.89)])
def test_lost_sales(delay, cost):
    assert round(-solved("lost-sales", supplier_lead_time=delay).profit, 2) == cost


@pytest.mark.slow
@pytest.mark.parametrize(("seats", "revenue"), [(50, 3553.56), (100, 5654.89), (200, 8390.60)])
def test_seats(seats, revenue):
    scenario = leadtime.load(GALLERY / "seats.toml").replace(initial_stock=seats)
    solution = leadtime.solve(scenario, "dp")
    assert (round(solution.profit, 2), solution.certificate.ok) == (revenue, True)


@pytest.mark.slow
def test_wagner_whitin():
    cost, orders = runpy.run_path(str(GALLERY / "wagner_whitin.py"))["solve"]()
    assert (cost, (np.flatnonzero(orders) + 1).tolist()) == (864, [1, 3, 5, 8, 10, 11])


@pytest.mark.slow
def test_the_perishable_product():
    entry = runpy.run_path(str(GALLERY / "perishable.py"))
    solution = leadtime.solve(entry["SCENARIO"], dynamics=entry["Perishable"])
    old, fresh, asked = np.ogrid[:25, :25, :60]
    chances, kept = stats.poisson(4).pmf(asked), np.clip(old + fresh - asked, 0, fresh)
    wasted, lost = np.maximum(0, old - asked), np.maximum(0, asked - old - fresh)
    values = np.zeros(25)
    for _ in range(200):
        by_demand = 3 * fresh + (kept + wasted) + 7 * wasted + 20 * lost + values[kept]
        later = (chances * by_demand).sum(axis=2).min(axis=1)
        cost, values = later[0], later - later[0]
    assert solution.certificate.ok
    assert -solution.profit == pytest.approx(cost, abs=1e-8)
    assert round(cost, 3) == 19.978


def test_the_emergency_supplier():
    entry = runpy.run_path(str(GALLERY / "emergency_supplier.py"))
    solution = leadtime.solve(entry["SCENARIO"], dynamics=entry["EmergencySupplier"])
    chances = stats.binom(8, 0.4).pmf(range(9)).tolist()

    @cache
    def cost(cycle, stock):
        if cycle == 6:
            return 0
        ends = [(chance, max(0, stock - asked), max(0, asked - stock)) for asked, chance in enumerate(chances)]
        now = sum(chance * (left + 12 * rushed) for chance, left, rushed in ends)
        return now + min(5 * q + sum(p * cost(cycle + 1, left + q) for p, left, _ in ends) for q in range(12))

    assert solution.certificate.ok
    assert -solution.profit == pytest.approx(cost(0, 4), abs=1e-8)
    assert round(cost(0, 4), 3) == 99.965
    assert solution.fill_rates["buyers"] == pytest.approx(1)
    assert leadtime.simulate(solution, paths=200)[0].fill_rates["buyers"].mean == 1


def test_the_make_to_stock_queue():
    entry = runpy.run_path(str(GALLERY / "make_to_stock.py"))
    stock, values = np.arange(61), np.zeros(61)
    for _ in range(20_000):  # Ha's own equation, in which each event has its own decision
        made, sold = np.append(values[1:], np.inf), np.append(np.inf, values[:-1])
        dear, cheap = np.where(stock > 0, sold, 200 + values), np.minimum(sold, 30 + values)
        later = (0.5 * stock + 1.0 * np.minimum(made, values) + 0.5 * dear + 0.6 * cheap) / 2.1
        cost, values = 2.1 * later[0], later - later[0]
    base_stock, level = int(np.argmax(made >= values)), int(np.argmax(sold < 30 + values))
    found = entry["rationing"]()
    assert found.certificate.ok
    assert (found.objective, found.optimum.objective) == pytest.approx((cost, cost), abs=1e-8)
    assert [found.decide(units)[0] for units in (base_stock - 1, base_stock)] == ["make", "idle"]
    assert (round(cost, 3), base_stock, level, found.threshold) == (8.698, 17, 5, 5)


def test_dual_sourcing():
    solution = leadtime.solve_mdp(runpy.run_path(str(GALLERY / "dual_sourcing.py"))["MDP"])
    # Wider than the example, with a backlog allowed, and with the two orders chosen one after the other.
    lowest, highest, most = -12, 30, 12
    stock, due, demand = np.ogrid[lowest : highest + 1, : most + 1, :5]
    left, values = stock - demand, np.zeros((highest - lowest + 1, most + 1))
    closing = np.maximum(5 * left, -495 * left).mean(axis=2)
    for _ in range(600):
        regular = values[np.clip(left + due, lowest, highest) - lowest].mean(axis=2).min(axis=2)
        rushed_to = 20 * stock[:, :, 0] + closing + regular
        later = np.minimum.accumulate(rushed_to[::-1])[::-1] - 20 * stock[:, :, 0]
        cost, values = (later - values)[-lowest, 0], (values + later - later[-lowest, 0]) / 2
    assert solution.certificate.ok
    assert solution.objective == pytest.approx(cost, abs=1e-8)
    assert round(cost, 3) == 23.071
