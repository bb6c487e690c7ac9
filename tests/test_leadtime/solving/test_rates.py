"""Demand in continuous time."""

import pytest
from support import ENGINES, few_paths, only

import leadtime
from leadtime.solving.grid import on_grid


@pytest.fixture(autouse=True)
def _fewer_paths():
    with few_paths((100_000, 8, 300), (3_000_000, 200, 4_000)):
        yield


def with_rates(sizes=(1.0,), **keys):
    classes = [
        {"name": f"wait{lead}", "lead_time": lead, "price": 100 - 5 * lead, "rate": 1.5, "sizes": list(sizes)}
        for lead in range(2)
    ]
    return leadtime.Scenario(costs={"purchase": 70, "holding": 10, "salvage": 20}, classes=classes, **keys)


@pytest.mark.slow
@pytest.mark.parametrize(
    "scenario",
    [
        with_rates(capacity=3, cycles=2, allow_reject=True),
        with_rates((0.5, 0.3, 0.2), capacity=5),
        with_rates(constraints=[{"measure": "fill_rate", "class": "wait0", "min": 0.9}]),
    ],
)
def test_the_error_for_rates_covers_the_true_one(scenario):
    solution = leadtime.solve(scenario, "dp")
    coarse, fine = (leadtime.solve(scenario.replace(periods=periods), "dp").profit for periods in (250, 500))
    limit = 2 * fine - coarse
    assert abs(solution.profit - limit) <= min(solution.discretisation.error, 1e-3 * limit)
    assert solution.bounds.lower <= limit <= solution.bounds.upper
    assert leadtime.compare(scenario).outcomes[0].profit == pytest.approx(solution.profit)
    assert leadtime.simulate(solution, 20_000, confidence=0.999)[0].confirms


def test_levels_for_rates_are_checked_on_their_own_grid(cli, tmp_path):
    leadtime.save(with_rates(), tmp_path / "rates.toml")
    solved = cli.json("solve", "rates.toml", "--policy", "levels.csv")
    checked = cli.json("check", "rates.toml", "levels.csv")
    assert (checked["optimal"], checked["profit"]) == (True, pytest.approx(solved["profit"]))
    (tmp_path / "older.csv").write_text("period,wait1\n" + "".join(f"{period},1\n" for period in range(1, 31)))
    assert cli.json("check", "rates.toml", "older.csv", status=1)["loss"] > 0


def periods_at_each_call(monkeypatch, engine, method):
    periods, original = [], getattr(engine, method)

    def counted(self, *arguments):
        result = original(self, *arguments)
        periods.append(self.problem.scenario.n_periods)
        return result

    monkeypatch.setattr(engine, method, counted)
    return periods


@pytest.mark.slow
@pytest.mark.parametrize(
    ("engine", "method", "constraints"),
    [
        ("stored", "dp", []),
        ("swept", "both", []),
        ("swept", "both", [{"measure": "fill_rate", "class": "wait0", "min": 0.7}]),
    ],
)
def test_no_grid_is_built_twice(monkeypatch, engine, method, constraints):
    scenario = with_rates((0.7, 0.2, 0, 0.1), capacity=5, rate_tolerance=5, constraints=constraints)
    with only(engine):
        afresh = leadtime.solve(on_grid(leadtime.Problem(scenario)), method)
        built = periods_at_each_call(monkeypatch, ENGINES[engine], "__init__")
        solved = periods_at_each_call(monkeypatch, ENGINES[engine], "solve")
        solution = leadtime.solve(scenario, method)
    assert built == sorted(set(built))
    assert built[-1] == solution.discretisation.periods
    if engine == "swept":
        assert solved == built
    assert solution.certificate.ok
    assert solution.discretisation.periods == afresh.discretisation.periods
    assert solution.profit == pytest.approx(afresh.profit, rel=1e-12)
    assert solution.profit == pytest.approx(solution.discretisation.extrapolated_profit, rel=1e-12)


def test_a_conflict_names_its_grid():
    scenario = with_rates(capacity=1, constraints=[{"measure": "fill_rate", "min": 0.99}])
    with pytest.raises(leadtime.Infeasible, match=r"on a grid of \d+ periods"):
        leadtime.solve(scenario)
