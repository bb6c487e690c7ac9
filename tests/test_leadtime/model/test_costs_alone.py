"""Models in which nothing is sold for money, or nothing is bought."""

import re

import pytest
from support import stall

import leadtime


def costs_alone(**keys):
    classes = (0, 0, 0.3, {"lost_cost": 9}), (1, 0, 0.3, {"waiting_cost": 2})
    return stall((0, 1, 0, 0), *classes, **({"periods": 4, "cycles": 2} | keys))


@pytest.mark.slow
@pytest.mark.usefixtures("few_cards")
def test_it_is_told_as_a_cost_and_kept_as_a_profit(cli, tmp_path):
    leadtime.save(costs_alone(constraints=[{"measure": "fill_rate", "min": 0.99}]), "c.toml")
    cost = -cli.json("solve", "c.toml", "--table", "table.csv")["profit"]
    assert cost > 0
    commands = [["solve"], ["compare"], ["ration"], ["robustness"], ["simulate", "--paths", 50], ["check", "table.csv"]]
    for command, *options in [*commands, ["frontier", "--measure", "immediate_rate"]]:
        text = cli(command, "c.toml", *options).stdout
        assert "profit" not in text.lower(), command
        assert re.search(rf"(?<!-){cost:.2f}|(?<!-){cost:.6f}", text), command
    cli("report", "c.toml")
    assert f"no simple form, costs {cost:.3f}" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_something_must_limit_the_order():
    free = {"purchase": 0, "holding": 0, "salvage": 0}
    with pytest.raises(leadtime.InputError, match="costs.salvage: .* a holding cost, a capacity or max_stock"):
        costs_alone().replace(costs=free)
    assert leadtime.solve(costs_alone().replace(costs=free, capacity=4)).profit == pytest.approx(0)
    with pytest.raises(leadtime.InputError, match="costs.salvage"):
        costs_alone().replace(costs=free | {"salvage": 1}, capacity=4)


def test_a_fixed_stock_needs_no_costs():
    seats = {"periods": 2, "initial_stock": 1, "capacity": 0, "allow_reject": True}
    seats["classes"] = [{"name": str(fare), "lead_time": 0, "price": fare, "arrival": 0.5} for fare in (10, 2)]
    assert leadtime.solve(leadtime.Scenario(**seats)).profit == pytest.approx(8)
    assert leadtime.solve(leadtime.Scenario(costs={"salvage": 4}, **seats)).profit == pytest.approx(8.5)
