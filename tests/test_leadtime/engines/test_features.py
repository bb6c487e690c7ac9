"""Engines take only the features that they list, and a refusal names the others."""

import pytest
from support import case, only, paying, small, volume

import leadtime
from leadtime.engines import table
from leadtime.engines.engine import ExplainsConflicts
from leadtime.engines.fluid import engine as fluid
from leadtime.model.features import WORDS, features
from leadtime.model.options import Options
from leadtime.model.problem import structure_of
from leadtime.model.stock_range import StockRange


@pytest.fixture(autouse=True)
def _fewer_paths(monkeypatch):
    monkeypatch.setattr(fluid, "_TUNING", fluid.Sample(100_000, 8, 300))
    monkeypatch.setattr(fluid, "_JUDGING", fluid.Sample(3_000_000, 200, 4_000))


def test_changed_dynamics_get_no_bound():
    with pytest.raises(leadtime.InputError, match="changed dynamics"):
        leadtime.solve(volume(5), "bounds", dynamics=paying(lambda quantity: quantity))


@pytest.mark.parametrize(
    "ask",
    [
        leadtime.ration,
        lambda s: leadtime.frontier(s, "fill_rate"),
        lambda s: leadtime.solve(s, dynamics=paying(abs)),
        lambda s: leadtime.solve(s, "lp"),
    ],
)
def test_a_refusal_comes_before_any_work_and_says_what_fits(ask, monkeypatch):
    monkeypatch.setattr(fluid.FluidEngine, "solve", None)
    with pytest.raises(leadtime.TooLarge, match=r"1,000 orders a cycle.*orders a cycle\).*would fit"):
        ask(case("volume-1000-five-lead-times"))


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({}, set()),
        ({"min_order": 1, "split_orders": True}, set()),
        ({"pack_size": 2}, {"pack_size"}),
        ({"pack_size": 2, "cycles": 2}, {"pack_size", "batches_over_cycles"}),
        ({"capacity": 0}, {"capacity"}),
        ({"capacity": [3]}, {"capacity", "capacity_list"}),
        ({"constraints": [{"measure": "fill_rate", "min": 1}]}, {"goal", "no_exception"}),
        ({"constraints": [{"measure": "cycle_service", "min": 0.5}]}, {"goal", "cycle_service"}),
    ],
)
def test_a_problem_has_the_features_that_have_an_effect(keys, expected):
    assert leadtime.Problem(small(**keys)).features == expected


def test_each_changed_method_is_a_feature():
    assert leadtime.Problem(small(), paying(abs)).features == {"dynamics", "Dynamics.replenish"}


class Rebate(leadtime.Dynamics):
    def spent_on_ordering(self, cycle, after, quantity, cash):
        return -0.5 * cash


def test_a_hook_that_an_engine_does_not_read_keeps_it_away():
    with only("swept"), pytest.raises(leadtime.InputError, match="Dynamics.spent_on_ordering: no method supports"):
        leadtime.solve(small(), dynamics=Rebate)


def test_a_refusal_names_the_feature_before_the_size():
    cause = "^a bound that allows no exception: not supported by the swept method or the bounds"
    with pytest.raises(leadtime.TooLarge, match=cause):
        leadtime.solve(volume(40, constraints=[{"measure": "fill_rate", "class": "wait0", "min": 1}]))


def test_every_feature_has_an_engine_and_every_goal_can_be_explained():
    engines = table.all_engines()
    assert set().union(*(engine.supports for engine in engines)) == WORDS.keys()
    assert all(issubclass(engine, ExplainsConflicts) for engine in engines if "goal" in engine.supports)
    with pytest.raises(AssertionError, match="pack_sise"):
        features("pack_sise")


@pytest.mark.parametrize(
    ("scenario", "options", "title"),
    [
        (case("paper"), Options(), "the stored MDP"),
        (case("paper"), Options("dp"), "the reduction"),
        (case("periods-400"), Options(), "the reduced MDP"),
        (case("periods-10000"), Options(), "the reduction"),
        (case("periods-400-fill-rate"), Options("dp"), "the reduced MDP"),
        (volume(4), Options(), "the stored MDP"),
        (case("volume-100"), Options(), "the swept method"),
        (case("volume-1000-five-lead-times"), Options(), "the bounds"),
    ],
)
def test_the_table_picks(scenario, options, title):
    problem = leadtime.Problem(scenario)
    assert next(table.engines_for(problem, options, StockRange.first(problem))).title == title


def test_a_refusal_blames_each_engine_for_its_own_lack():
    cause = (
        r"^Dynamics.spent_on_ordering: not supported by the swept method \(nor changed dynamics by the bounds\), and"
    )
    with pytest.raises(leadtime.TooLarge, match=cause):
        leadtime.solve(volume(100), dynamics=Rebate)


def test_a_minimum_that_the_packs_imply_changes_no_state():
    assert structure_of(small(pack_size=2)) == structure_of(small(pack_size=2, min_order=2))
    assert structure_of(small(pack_size=2, min_order=3)) == structure_of(small(pack_size=2, min_order=4))
    assert structure_of(small(pack_size=2)) != structure_of(small(pack_size=2, min_order=3))


@pytest.mark.parametrize(
    ("job", "advice"),
    [
        (lambda: leadtime.solve(volume(40, cycles="infinite"), "lp"), "leave out --method lp"),
        (lambda: leadtime.solve(volume(40, constraints=[{"measure": "fill_rate", "min": 1}])), "ask for a little less"),
        (lambda: leadtime.ration(volume(1000, cycles="infinite")), "use solve or compare"),
    ],
)
def test_a_refusal_suggests_what_works_at_this_size(job, advice):
    with pytest.raises(leadtime.TooLarge, match=f"would fit.*at this size, {advice}"):
        job()


def test_a_refusal_suggests_nothing_that_is_too_large_as_well():
    with pytest.raises(leadtime.TooLarge, match=r"\(55,000 orders a cycle\).*in larger lots$"):
        leadtime.solve(volume(55_000, cycles="infinite"), "lp")
