"""What ``solve`` prints: its size, its words and its digits; and time in place of periods."""

import re

import numpy as np
import pytest
from support import CASES, EXAMPLES, PAPER, case, only, small, volume

import leadtime
from leadtime.present.policy_plot import caption_of, delivered_shares
from leadtime.results.wording import certain_digits, with_error

SOLVABLE = [path for path in sorted(EXAMPLES.rglob("*.toml")) if path.stem not in ("infeasible", "ruff")]


@pytest.fixture(scope="module")
def weekly():
    classes = [{"name": "now", "lead_time": 0, "price": 100, "rate": 2}]
    classes.append({"name": "later", "lead_time": 1, "price": 95, "rate": 2})
    return leadtime.solve(small(periods=None, classes=classes, week_starts="wed", rate_tolerance=1), "dp")


@pytest.mark.slow
@pytest.mark.parametrize("path", SOLVABLE, ids=lambda path: path.stem)
def test_every_example_fits_one_screen(cli, path):
    text = cli("solve", path).stdout
    lines = text.splitlines()
    assert len(lines) <= 24
    assert max(map(len, lines)) <= 80
    assert not re.search(r"\w\(\)|HiGHS|LP|induction", text)
    assert re.fullmatch(r"PROVEN[a-z ]*: no policy [a-z ]+\.", lines[-1])
    has_no_rule = "leadtime risk says" in text  # no card can keep count of the profit
    assert ("no simple form" in text) == (lines[0].startswith("A practical rule") or has_no_rule)


@pytest.mark.slow
@pytest.mark.usefixtures("few_cards")
def test_the_rest_is_behind_options(cli):
    path = CASES / "two-constraints.toml"
    details, checks = (cli("solve", path, option).stdout for option in ("--details", "--checks"))
    assert "The policy draws lots here" in details
    assert "The best static levels" in details
    assert not re.search(r"\w\(\)|HiGHS", details)
    assert "column generation" in checks
    assert "duality gap" in checks


@pytest.mark.slow
@pytest.mark.usefixtures("few_cards")
def test_a_rates_shadow_price_is_per_point_in_the_text_alone(cli):
    path = CASES / "two-constraints.toml"
    rate, leftover = cli.json("solve", path)["constraints"]
    assert (rate["shadow_price"], leftover["shadow_price"]) == pytest.approx((-34.093, 30.014), abs=1e-3)
    text = cli("solve", path).stdout
    assert "-0.3409 per point" in text
    assert "+30.01 per unit" in text
    assert rate["meaning"].endswith("0.3409 per percentage point")


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [(224.202692, 0.0261, "224.20 ± 0.03"), (101384.8, 36, "101380 ± 40"), (2936.2, 1.7, "2936 ± 2")],
)
def test_a_figure_stops_where_its_error_starts(value, error, text):
    assert with_error(value, error) == text


@pytest.mark.slow
def test_a_proven_figure_shows_no_digit_that_its_bounds_leave_open():
    assert certain_digits(2968.103146, 2e-5) == "2968.1031"
    endless = leadtime.load(EXAMPLES / "two-periods.toml").replace(periods=1, cycles=1000, capacity=1)
    with only("swept"):
        assert re.match(r"Expected profit +39996\.0+\n", str(leadtime.solve(endless, "dp")))


def test_a_grids_profit_comes_with_its_error(weekly):
    shown, error = re.match(r"Expected profit +([\d.]+) ± ([\d.]+)\n", str(weekly)).groups()
    assert len(shown.partition(".")[2]) == len(error.partition(".")[2])
    assert float(error) >= weekly.discretisation.error


def test_time_picks_the_period_in_which_it_falls():
    solution = leadtime.solve(small(periods=100, short=0.05, long=0.05), "dp")
    for time, period in ((0, 1), (0.29, 30), (0.295, 30), (np.float64(0.57), 58), (0.999, 100), (1, 100)):
        assert [solution.chances(time=time, stock=n) for n in range(9)] == [
            solution.chances(period, n) for n in range(9)
        ]
    changes = np.flatnonzero(np.diff(solution.commitment_levels["long"])) + 1
    for at in changes:  # on the very edge, the later period's level holds
        stock = solution.commitment_levels["long"][at] + 1
        assert [solution.decide(time=t, stock=stock) for t in (at / 100 - 1e-6, at / 100)] == ["promise", "deliver"]
    assert changes.size


@pytest.mark.parametrize(
    ("order", "cause"),
    [
        ({"time": 1.5, "stock": 1}, "time: 1.5 is not a share"),
        ({"time": float("nan"), "stock": 1}, "time: nan is not a share"),
        ({"time": "noon", "stock": 1}, "time: 'noon' is not a share"),
        ({"period": 1, "time": 0.5, "stock": 1}, "either period or time"),
        ({"stock": 1}, "either period or time"),
        ({"time": 0.5}, "stock: missing"),
    ],
)
def test_a_wrong_time_is_refused(order, cause):
    with pytest.raises(leadtime.InputError, match=cause):
        leadtime.solve(leadtime.load(PAPER), "dp").decide(**order)


def test_a_week_is_shown_by_its_days(weekly):
    header, row = str(weekly).split("promise):\n")[1].splitlines()[:2]
    assert header.split() == ["start", "of", "Wed", "Thu", "Fri", "Sat", "Sun", "Mon", "Tue", "end"]
    for day, level in enumerate(map(int, row.split()[1:])):
        assert [weekly.decide(time=day / 7, stock=n) for n in (level, level + 1)] == ["promise", "deliver"]
    (axes,) = leadtime.plot_policy(weekly).axes
    assert [label.get_text() for label in axes.get_xticklabels(minor=True)][:2] == ["Wed", "Thu"]
    with pytest.raises(leadtime.InputError, match="week_starts"):
        small(week_starts="someday")


@pytest.mark.parametrize(
    ("cycle", "start", "day"),
    [("7d", None, "Monday"), ("1w", "2025-01-09", "Thursday"), ("7d", "2025-01-09 06:00", None), ("14d", None, None)],
)
def test_a_fit_knows_whether_its_cycle_is_a_week_of_whole_days(cycle, start, day):
    layout = leadtime.LogFormat(time="placed", customer="service", lead_times={"Express": 0, "Standard": 1})
    terms = leadtime.Terms({"Express": 100, "Standard": 95}, 70, 30, 20, like=small(week_starts="Sunday"))
    fitted = leadtime.fit(leadtime.read_log(EXAMPLES / "generated-orders.csv", layout), cycle, terms, start=start)
    assert fitted.scenario.week_starts == day


@pytest.mark.parametrize(
    "changes",
    [{}, {"cycles": "infinite"}, {"constraints": [{"measure": "immediate_rate", "class": "wait1", "min": 0.9}]}],
)
def test_the_swept_policy_map_has_the_stored_models_probabilities(changes):
    scenario = volume(3, **{"cycles": 2, "allow_reject": False} | changes)
    with only("swept"):
        swept = leadtime.solve(scenario, "dp")
    for ours, stored in zip(swept.plan.first_deliveries(), swept.as_table().first_deliveries(), strict=True):
        stocks = min(ours.shape[2], stored.shape[2])
        assert ours[:, :, :stocks] == pytest.approx(stored[:, :, :stocks], abs=1e-8)
        assert ours.sum() == pytest.approx(stored.sum())


@pytest.mark.slow
def test_the_volume_map_has_no_holes_and_a_sampled_one_says_so():
    exact = leadtime.solve(case("volume-30"), "dp")
    for is_drawn in np.isfinite(delivered_shares(exact)).reshape(-1, delivered_shares(exact).shape[2]):
        assert np.count_nonzero(np.diff(is_drawn, prepend=False, append=False)) == 2  # one unbroken band
    assert "exact probabilities" in caption_of(exact)
    bounded = leadtime.solve(volume(6), "bounds", time_limit=2)
    assert "(sampled)" in leadtime.plot_policy(bounded).axes[0].get_title("left")


@pytest.mark.parametrize(("periods", "header"), [(3, "period 1 2 3"), (7, "day Sun Mon Tue Wed Thu Fri Sat")])
def test_a_week_of_a_few_periods_shows_each_of_them(periods, header):
    assert header in " ".join(str(leadtime.solve(small(periods=periods, week_starts="Sunday"), "dp")).split())
