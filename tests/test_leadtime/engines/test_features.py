"""Engines take only the features that they list, and a refusal names the others."""

import pytest
from support import case, paying, volume

import leadtime
from leadtime.engines.fluid import engine as fluid


@pytest.fixture(autouse=True)
def _fewer_paths(monkeypatch):
    monkeypatch.setattr(fluid, "_TUNING", (100_000, 8, 300))
    monkeypatch.setattr(fluid, "_JUDGING", (3_000_000, 200, 4_000))


def test_changed_dynamics_get_no_bound():
    with pytest.raises(leadtime.InputError, match="changed dynamics"):
        leadtime.solve(volume(5), "bounds", dynamics=paying(lambda quantity: quantity))


@pytest.mark.parametrize(
    "ask",
    [
        leadtime.ration,
        leadtime.frontier,
        lambda s: leadtime.solve(s, dynamics=paying(abs)),
        lambda s: leadtime.solve(s, "lp"),
    ],
)
def test_a_refusal_comes_before_any_work_and_says_what_fits(ask, monkeypatch):
    monkeypatch.setattr(fluid.FluidEngine, "solve", None)
    with pytest.raises(leadtime.TooLarge, match=r"1,000 orders a cycle.*orders a cycle\).*would fit"):
        ask(case("volume-1000-five-lead-times"), *["fill_rate"] * (ask is leadtime.frontier))
