"""The rolling backtest: that it sees no future, and that its books are right."""

from pathlib import Path

import numpy as np
import pytest
from made_logs import COLUMNS, MONEY, TERMS, log_of, orders, write
from support import shop

import leadtime
from dp.deadline import Deadline
from leadtime.catalogue.products import Product
from leadtime.logs.cycle_model import best_static, model_of
from leadtime.logs.replay import STOCK_NOTHING, RealOrder, Replay, spreadsheet_on_all, spreadsheet_on_urgent
from leadtime.logs.rolling_result import FORESIGHT, NOTHING, OPTIMAL

KEEPING = leadtime.Terms(like=shop(holding=3, cycles="infinite"), prices={"now": 100, "later": 95})
WAVE = 9 + 7 * np.sin(np.arange(20) / 3)


def two_products(weekly, largest=1):
    return orders(weekly, "a", 1, largest) + orders(weekly / 2, "b", 2, largest)


@pytest.mark.parametrize("terms", [TERMS, KEEPING])
def test_no_decision_depends_on_later_orders(tmp_path, terms):
    rows, cut = two_products(WAVE, largest=2), "2024-04-08"  # the Monday of the 15th week
    future = [row for row in two_products(WAVE[::-1] * 2, largest=4) + orders(WAVE, "c", 3) if row[0] >= cut]
    ours, theirs = (
        leadtime.backtest(log_of(tmp_path, log, product="p"), "7d", terms, start="2024-01-01")
        for log in (rows, [row for row in rows if row[0] < cut] + future)
    )
    before = 14 - round(ours.training_cycles + 0.01)
    others = {product.product: product for product in theirs.products}
    for product in ours.products:
        other = others[product.product]
        for policy, bought in product.bought.items():
            assert bought[: before + 1] == other.bought[policy][: before + 1]
            assert product.cash[policy][:before] == pytest.approx(other.cash[policy][:before])
        assert product.bought[OPTIMAL] != other.bought[OPTIMAL]


def expected_cash(scenario, policy):
    """Over every way in which one cycle's orders can arrive."""
    periods, total = scenario.n_periods, 0.0
    kinds = [
        (at, size, c.arrival * share) for at, c in enumerate(scenario.classes) for size, share in c.size_chances.items()
    ]
    kinds.append((0, 0, 1 - sum(chance for *_, chance in kinds)))
    for path in np.ndindex(*[len(kinds)] * periods):
        came = [
            RealOrder((period + 0.5) / periods, *kinds[kind][:2]) for period, kind in enumerate(path) if kinds[kind][1]
        ]
        total += np.prod([kinds[kind][2] for kind in path]) * Replay(scenario).run_cycle(policy, came)[1]
    return total


@pytest.mark.parametrize(
    ("sizes", "rules"),
    [
        ([1.0], {}),
        ([0.5, 0.5], {}),
        ([0.5, 0, 0.5], {"split_orders": True, "order_fee": 5}),
        ([1.0], {"holding_per_period": 2, "short.lost_cost": 30, "long.waiting_cost": 4, "pack_size": 2}),
        ([1.0], {"capacity": 2, "allow_reject": True}),
    ],
)
def test_on_the_models_own_demand_the_stall_earns_the_models_profit(sizes, rules):
    classes = [customer | {"sizes": sizes} for customer in shop().to_dict()["classes"]]
    scenario = leadtime.with_parameters(shop(periods=4).replace(classes=classes), rules)
    model = model_of(Product("p", scenario), Deadline())
    assert expected_cash(scenario, model.best().policy) == pytest.approx(leadtime.solve(scenario, "dp").profit)
    assert expected_cash(scenario, best_static(model, (0,))[1].policy) == pytest.approx(
        leadtime.ration(scenario).profit
    )


def test_for_ever_the_quick_model_orders_what_solve_orders():
    scenario = shop(periods=10, holding=3, cycles="infinite", discount=0.99, initial_promised=[2])
    solution = leadtime.solve(scenario, "dp")
    assert model_of(Product("p", scenario), Deadline()).best().policy.order == solution.order_up_to + 2


def test_stock_and_promises_carry_over_where_goods_keep():
    replay, urgent, patient = Replay(shop(cycles=9)), RealOrder(0.1, 0, 1), RealOrder(0.2, 1, 3)
    three_in_stock = STOCK_NOTHING._replace(order=3)
    assert replay.run_cycle(three_in_stock, [urgent, patient]) == (3, -3 * 70 + 100 + 3 * 95 - 2 * 10)
    assert (replay.stock, replay.due) == (2, [3])
    assert replay.run_cycle(STOCK_NOTHING, [urgent]) == (1, -70)
    assert replay.settle() == 0


def test_the_spreadsheets_by_hand():
    replay, past = Replay(shop(holding=30)), np.array([[99, 99]] + [[8, 10], [12, 20]] * 4)
    # A unit too few loses 30, and one too many 80. So the stock is 0.605 deviations under the mean.
    assert spreadsheet_on_urgent(replay, past).order == round(10 - 0.605 * 2.138)
    assert spreadsheet_on_all(replay, past).order == round(25 - 0.668 * 7.483)


def test_products_are_pooled_and_foresight_is_the_most(cli):
    write(Path("log.csv"), two_products(WAVE) + orders([0.3] * 20, "rare"))
    found = cli.json("backtest", "log.csv", *COLUMNS, *MONEY, "--rolling", "--product", "p", "--min-orders", 1)
    profits = {row["policy"]: row["profit"] for row in found["policies"]}
    assert found["products"].keys() == {"a", "b"}
    assert len(profits) == 6
    assert max(profits, key=profits.get) == FORESIGHT
    for policy, profit in profits.items():
        assert profit == sum(product["profits"][policy] for product in found["products"].values())
    # Stocking nothing earns 25 on each unit that can wait, and foresight 30 on each of the others too.
    asked = sum(product["units_asked"] for product in found["products"].values())
    assert profits[FORESIGHT] == profits[NOTHING] + 30 * (asked - profits[NOTHING] / 25)


def test_without_products_the_whole_log_is_one(cli):
    write(Path("log.csv"), orders(WAVE))
    text = " ".join(cli("backtest", "log.csv", *COLUMNS, *MONEY, "--rolling").stdout.split())
    assert all(policy in text for policy in ("spreadsheet on all demand", "best static level", FORESIGHT))
    assert "--product" in cli.error("backtest", "log.csv", *COLUMNS, *MONEY, "--rolling", "--min-orders", 1)


def test_tracking_beats_the_plain_mean_where_demand_moves(tmp_path):
    log = log_of(tmp_path, orders(np.linspace(30, 4, 40)))
    tracked, plain = (
        leadtime.backtest(log, "7d", TERMS, rolling=True, half_life=choice) for choice in ("auto", "none")
    )
    assert tracked.policies[0].share_of_foresight > plain.policies[0].share_of_foresight + 0.05


def test_a_product_with_bad_terms_is_named_and_the_rest_are_replayed(tmp_path):
    log = log_of(tmp_path, two_products(WAVE), product="p")
    found = leadtime.backtest(log, "7d", TERMS, products=[{"product": "a", "salvage": 99}, {"product": "b"}])
    assert ([product.product for product in found.products], list(found.failed)) == (["b"], ["a"])


def test_bursts_are_warned_of_and_a_loss_is_admitted(tmp_path):
    log = log_of(tmp_path, two_products(np.tile([24, 0, 0], 8)), product="p")
    found = leadtime.backtest(log, "7d", TERMS)
    assert "lost to stocking nothing, its best rival" in found.verdict
    for notes in (found.notes, leadtime.fit_catalogue(log, "7d", TERMS).notes):
        assert any("2 products are much burstier" in note for note in notes)
