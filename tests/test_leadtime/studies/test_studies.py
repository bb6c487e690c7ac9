"""The paper's studies, on its data and on other scenarios."""

from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import EXAMPLES, PAPER, case, small

import leadtime
from leadtime.paper import audit
from leadtime.paper.printed import pooling, responding
from leadtime.scenario.choice import choice_shares


@pytest.mark.slow
def test_the_audit_accounts_for_every_figure(cli):
    figures = cli.json("paper", "--figures", "out")["figures"]
    by_status = Counter((figure["source"].split(",")[0], figure["status"]) for figure in figures)
    assert {source for source, _ in by_status} >= {f"Table {number}" for number in range(1, 13)}
    assert {key: count for key, count in by_status.items() if key[1] != "matches"} == {
        ("Table 1", "erratum"): 8,
        ("Table 4", "erratum"): 2,
        ("Table 6", "erratum"): 1,
        ("Table 7", "sampled"): 24,
        ("Table 9", "erratum"): 5,
        ("Section 5", "not reproduced"): 3,
        ("Section 5.1", "erratum"): 1,
        ("Lemma 5.1", "erratum"): 1,
    }
    assert all(figure["note"] for figure in figures if figure["status"] != "matches")
    assert sorted(path.name for path in Path("out").iterdir()) == [f"figure-{n}.png" for n in range(2, 6)]


def test_a_figure_that_no_cause_explains_is_not_an_erratum():
    (figure,) = audit._row("Table", ["cell"], "1.00", [2.0], "a cause", [3.0])
    assert figure.status == "not reproduced"


def test_the_comparison_on_table_3():
    result = leadtime.compare(pooling())
    assert result["always promise"].profit == pytest.approx(230.30, abs=0.005)
    assert result["separate businesses"].profit == pytest.approx(218.96, abs=0.005)
    stocked = leadtime.compare(pooling(), order_up_to=10)["dynamic optimum"]
    assert (stocked.leftover_mean, stocked.leftover_sd) == pytest.approx((0.41, 0.79), abs=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["infinite", "order-sizes", "capacity", "fill-rate"])
def test_no_policy_beats_the_optimum(name):
    best, *others = leadtime.compare(leadtime.load(EXAMPLES / f"{name}.toml")).outcomes
    assert others
    assert all(other.profit <= best.profit + 1e-9 for other in others)
    assert all(sum(outcome.leftover_distribution) == pytest.approx(1) for outcome in others)


def test_simulation_is_seeded_and_shares_its_orders(cli):
    first, again, other = (cli.json("simulate", PAPER, "--paths", 2000, "--seed", seed) for seed in (1, 1, 2))
    assert first == again != other
    _, static, first_come, _ = first["policies"]
    assert static["profit"] == first_come["profit"]  # the best level is 0 here
    assert np.ptp(list(static["difference"].values())) < np.ptp(list(static["profit"].values()))


@pytest.mark.parametrize("keys", [{}, {"capacity": 50}])
def test_misplanning_by_the_kernel_and_on_the_mdp(keys):
    result = leadtime.robustness(
        leadtime.with_parameters(case("paper"), {"holding": 60} | keys), {"high": {"holding": 70}, "right": {}}
    )
    assert [plan.profit_reordered for plan in result.plans] == pytest.approx([320.65, 321.12], abs=0.005)
    assert result.plans[0].profit <= result.plans[0].profit_reordered + 1e-9
    assert result.plans[1].loss == pytest.approx(0, abs=1e-9)


def test_misplanning_keeps_the_wrong_order():
    for scenario in (small(), small(allow_reject=True)):
        (plan,) = leadtime.robustness(scenario, {"boom": {"short.arrival": 0.65}}).plans
        believed = leadtime.solve(leadtime.with_parameters(small(), {"short.arrival": 0.65}))
        kept = leadtime.solve(small(), levels=believed.commitment_levels, order_up_to=believed.order_up_to)
        assert plan.profit == pytest.approx(kept.profit)


def test_misplanning_can_break_a_constraint(cli):
    (plan,) = cli.json("robustness", EXAMPLES / "fill-rate.toml", "--shift", "short=-0.05")["plans"]
    assert plan["broken_constraints"] == ["fill_rate[short] >= 0.99"]


def test_willingness_to_pay_gives_the_papers_demand():
    assert responding().arrivals == pytest.approx(case("paper").arrivals, abs=1e-8)
    profits = [leadtime.solve(responding(alpha=alpha), "dp").profit for alpha in (1, 0.98, 0.9, 0.83, 0.8)]
    assert profits == pytest.approx([342.75, 333.96, 293.26, 249.26, 227.76], abs=0.02)


@given(*(st.integers(0, 260) for _ in range(2)), st.sampled_from([0.0, 0.3, 0.5, 0.9]), st.integers(0, 80))
def test_closed_forms_equal_integration_at_every_price(short_price, long_price, chance, low):
    def shares(**family):
        short, long = {"loc": low, "scale": 150, **family}, {"scale": 120, **family}
        choice = leadtime.Choice(short=short, long=long, delivery_chance=chance, premium=3)
        return np.array(list(vars(choice_shares(choice, short_price, long_price, 1)).values()))

    assert shares() == pytest.approx(shares(distribution="beta", shape=[1, 1]), abs=1e-9)


def test_other_distributions_equal_sampled_customers():
    short, long = (
        {"distribution": "lognorm", "shape": [0.4], "scale": 110},
        {"distribution": "norm", "loc": 100, "scale": 30},
    )
    shares = choice_shares(leadtime.Choice(short=short, long=long, premium=3), 100, 90, 1)
    random = np.random.default_rng(0)
    now, later = stats.lognorm(0.4, scale=110).rvs(10**6, random), stats.norm(100, 30).rvs(10**6, random)
    waits = (now + later) / 2 - 3 - 90 >= np.maximum(0, now - 100)
    sampled = [np.mean(waits & (now < 100)), np.mean(waits & (now >= 100))]
    assert [shares.induced[0], shares.cannibalised[0]] == pytest.approx(sampled, abs=2e-3)


def test_the_best_price_and_the_split_of_its_gain():
    result = leadtime.best_price(responding(), 80, 900)
    gain = result.best
    assert gain.without_choice == pytest.approx(249.62, abs=0.005)
    assert gain.without_choice + gain.cannibalisation + gain.induction + gain.pooling == pytest.approx(gain.profit)
    nearby = [leadtime.solve(responding(alpha=(gain.price + step) / 100), "dp").profit for step in (-5, -0.1, 0.1, 5)]
    assert max(nearby) < gain.profit


def claims(scenario):
    return {claim.name: claim for claim in leadtime.check_structure(leadtime.solve(scenario, "dp"))}


@pytest.mark.parametrize("name", ["paper", "four-cycles-cheap-holding", "holding-per-period"])
def test_the_papers_structure_holds_except_lemma_5_1(name):
    failed = {key: claim for key, claim in claims(case(name)).items() if not claim.holds}
    assert list(failed) == ["Lemma 5.1 as printed"]
    assert "short.price = 150" in failed["Lemma 5.1 as printed"].detail


def test_capacity_breaks_the_structure_with_a_true_counterexample():
    found = claims(case("capacity"))
    assert found["P1"].detail.startswith("period 1, stock 5, promised 0")
    value = leadtime.solve(case("capacity")).value
    assert value(1, 6) - value(1, 5) > value(1, 5) - value(1, 4)
    assert found["Theorem 3.1"].holds is False


@pytest.mark.slow
def test_rising_levels_and_a_fixed_fee_are_caught():
    class Fee(leadtime.Dynamics):
        def replenish(self, cycle, states, quantity):
            after, cash = super().replenish(cycle, states, quantity)
            return after, cash - 40 * (quantity > 0)

    rising = leadtime.check_structure(leadtime.solve(small(), levels={"long": [0, 0, 2, 2, 0, 0]}))
    assert any(claim.detail == "class long: 0 in period 2, then 2" for claim in rising)
    with_fee = {c.name: c for c in leadtime.check_structure(leadtime.solve(small(cycles=2), dynamics=Fee))}
    assert with_fee["Theorem 4.2"].holds is False
