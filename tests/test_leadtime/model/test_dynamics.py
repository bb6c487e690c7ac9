"""What a subclass of Dynamics can change, what the measures then count, and how its faults are named."""

import functools
import warnings
from functools import cache

import numpy as np
import pytest
import reference
from support import EXAMPLES, example_dynamics, only, paying, shop, small

import leadtime

SHOP = shop(4, holding=3, cycles=3)


def recursion(ways=lambda q: [(1, q)], factors=(1,), switch=0):
    """SHOP, with random deliveries and regimes."""

    @cache
    def order(cycle, position, regime):
        if cycle == 3:
            return position * (20 if position > 0 else 70)
        allowed = (q for q in range(24) if all(position + units >= 0 for _, units in ways(q)))
        return max(sum(p * (sell(cycle, 0, position + u, 0, regime) - 70 * u) for p, u in ways(q)) for q in allowed)

    @cache
    def sell(cycle, t, n, m, regime):
        if t == 4:
            other = order(cycle + 1, n - m, 1 - regime) if switch else 0
            return (1 - switch) * order(cycle + 1, n - m, regime) + switch * other - 3 * n
        idle, promised = (sell(cycle, t + 1, n, owed, regime) for owed in (m, m + 1))
        sold = sell(cycle, t + 1, n - 1, m, regime) if n else -np.inf
        return idle + 0.35 * factors[regime] * ((100 + sold if n else idle) + 95 + max(sold, promised) - 2 * idle)

    return order(0, 0, 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "expected"),
    [
        ("random_yield.py", {"ways": lambda q: [(0.8, q), (0.2, q - q // 4)]}),
        ("demand_regimes.py", {"factors": (0.6, 1.3), "switch": 0.25}),
    ],
)
@pytest.mark.usefixtures("few_cards")
def test_the_examples(cli, tmp_path, file, expected):
    solution = leadtime.solve(SHOP, dynamics=example_dynamics(file))
    assert (solution.profit, solution.certificate.ok) == (pytest.approx(recursion(**expected)), True)
    found = leadtime.simulate(solution, 20_000, confidence=0.999)[0]
    assert found.confirms
    assert solution.fill_rates["short"] in found.fill_rates["short"]
    leadtime.save(
        SHOP.replace(constraints=[{"measure": "fill_rate", "class": "short", "min": 0.995}]), tmp_path / "s.toml"
    )
    limited = cli.json("solve", "s.toml", "--dynamics", EXAMPLES / file, "--policy", "policy.csv")
    assert limited["measures"]["fill_rate"]["short"] == pytest.approx(0.995)
    assert cli.json("check", "s.toml", "policy.csv", "--dynamics", EXAMPLES / file)["optimal"]


class AtLeastNine(leadtime.Dynamics):
    def allows_order(self, cycle, states, quantity):
        return (quantity == 0) | (quantity >= 9)


class Penalty(leadtime.Dynamics):
    def lose(self, cycle, states, order):
        return states, -40 * order.size


class Overtime(leadtime.Dynamics):
    """Every delivery in a cycle after the second costs 8."""

    own_state = {"sent": 0}

    def answer(self, cycle, states, order, answer):
        allowed, after, cash = super().answer(cycle, states, order, answer)
        if answer == leadtime.DELIVER:
            cash = cash - 8 * (states[:, self.column("sent")] == 2)
            after[:, self.column("sent")] = np.minimum(2, states[:, self.column("sent")] + 1)
        return allowed, after, cash

    def carry_over(self, cycle, states):
        states[:, self.column("sent")] = 0
        return [(1.0, states)]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dynamics", "keys"), [(AtLeastNine, {"min_order": 9}), (Penalty, {"short.lost_cost": 40}), (Overtime, None)]
)
def test_one_method_is_enough(dynamics, keys):
    stored = leadtime.solve(SHOP, dynamics=dynamics)
    with only("swept"):
        swept = leadtime.solve(SHOP, dynamics=dynamics)
    assert (stored.certificate.ok, swept.certificate.ok) == (True, True)
    assert swept.profit == pytest.approx(stored.profit)
    assert stored.profit < reference.optimum(SHOP) - 1
    assert keys is None or stored.profit == pytest.approx(reference.optimum(leadtime.with_parameters(SHOP, keys)))
    assert leadtime.simulate(swept, 5_000, confidence=0.999)[0].confirms


class Partial(leadtime.Dynamics):
    def answer(self, cycle, states, order, answer):
        sent = np.minimum(states[:, 0], order.size)
        return sent > 0, states - sent[:, None], 100 * sent


@pytest.mark.slow
def test_a_fill_rate_counts_what_was_delivered():
    scenario = shop(classes=1).replace(classes=[shop().classes[0].to_dict() | {"sizes": [0.3, 0.3, 0.4]}])
    solution, split = leadtime.solve(scenario, dynamics=Partial), leadtime.solve(scenario.replace(split_orders=True))
    assert (solution.profit, solution.fill_rates["short"]) == pytest.approx((split.profit, split.fill_rates["short"]))
    assert solution.measure("cycle_service") == pytest.approx(split.measure("cycle_service"))
    assert solution.fill_rates["short"] in leadtime.simulate(solution, 400_000, confidence=0.999)[0].fill_rates["short"]


class RoundedUp(leadtime.Dynamics):
    def replenish(self, cycle, states, quantity):
        return super().replenish(cycle, states, -(-quantity // 6) * 6)


def test_purchases_are_what_was_bought_and_paid():
    assert "6 (buy 6)" in str(leadtime.solve(shop(12, classes=1, holding=0).replace(periods=16), dynamics=RoundedUp))
    solution = leadtime.solve(shop(classes=1), dynamics=paying(lambda quantity: 10.0 * quantity))
    assert solution.measure("purchase_spend") == pytest.approx(60 * solution.order_up_to)


@pytest.mark.parametrize(
    ("method", "result", "message"),
    [
        ("close", lambda states: np.full(len(states), np.nan), "nan as cash"),
        ("close", lambda states: np.zeros((len(states), 2)), "cash of shape"),
        ("period_cost", lambda states: None, "NoneType for a cost"),
        ("replenish", lambda states: (states, np.full(len(states), -np.inf)), "-inf as cash; bar a quantity"),
        ("replenish", lambda states: (states[:, :1], 0), "the states of shape"),
        ("replenish", lambda states: (states + 0.5, 0), "0.5 in the states"),
        ("answer", lambda states: (True, states), r"tuple in place of \(allowed, states, cash\)"),
        ("carry_over", lambda states: [(0.9, states)], "probabilities that are negative or do not sum to 1"),
        ("demand_factor", lambda states: -1, "-1, which is below 0"),
        ("deliveries", lambda states: [], "no list"),
    ],
)
def test_a_fault_names_its_method(method, result, message):
    faulty = type("Mine", (leadtime.Dynamics,), {method: lambda self, cycle, states, *_: result(states)})
    with pytest.raises(leadtime.InputError, match=f"Mine.{method} returned {message}"):
        leadtime.solve(SHOP, dynamics=faulty)


def test_barring_every_order_is_named():
    never = type("Never", (leadtime.Dynamics,), {"allows_order": lambda self, cycle, states, quantity: quantity == 0})
    with pytest.raises(leadtime.InputError, match="allows_order leaves no quantity"):
        leadtime.solve(SHOP.replace(capacity=5), dynamics=never)


def test_a_constructor_of_the_users_finds_the_range_set():
    class Own(leadtime.Dynamics):
        @functools.wraps(leadtime.Dynamics.__init__)
        def __init__(self, scenario, order_up_to=None, edited=False):
            self.before = list(self.limits), self.watched
            self.other = leadtime.Dynamics(scenario)
            super().__init__(scenario, order_up_to)

    made = Own.up_to([99], small(), None, True, (0,))
    assert made.before == (made.limits, made.watched) == ([99], (0,))
    assert made.other.limits == Own(small()).limits == [6]


def test_limits_that_are_set_before_our_constructor_are_kept():
    class SmallShelf(leadtime.Dynamics):
        def __init__(self, scenario, order_up_to=None, edited=False):
            self.limits = [2]
            super().__init__(scenario, order_up_to, edited)

    assert leadtime.solve(small(), dynamics=SmallShelf).order_up_to == 2 < leadtime.solve(small()).order_up_to


def test_a_new_price_for_units_needs_a_new_settlement():
    dearer = paying(lambda quantity: -15.0 * np.maximum(0, quantity - 2))

    class Settled(dearer):
        def settle(self, states):
            return super().settle(states)

    with pytest.warns(UserWarning, match="settle still buys what is owed after the last cycle at 70"):
        leadtime.solve(small(), dynamics=dearer)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        leadtime.solve(small(), dynamics=Settled)
        leadtime.solve(small(), dynamics=paying(lambda quantity: -40.0 * (quantity > 0)))
