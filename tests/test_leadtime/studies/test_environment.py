"""The Gymnasium environment is the same problem that ``check`` judges an agent on."""

import copy
import runpy
import sys
import warnings
from unittest import mock

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from support import EXAMPLES, backorders_and_urgent, case, example_dynamics, small, volume

import leadtime
from validation.intervals import estimate_mean

PROBLEMS = {
    "paper": small(),
    "three lead times": volume(3, cycles=3, discount=0.8, initial_promised=[2]),
    "breakdowns and packs": volume(5, cycles=2, capacity=6, pack_size=2, breakdown_chance=0.3, breakdown_capacity=2),
    "a list of capacities": volume(3, cycles=3, capacity=[4, 1, 3], demand_factor=[1, 0.5, 1.5]),
    "split orders": case("split-orders"),
    "whole orders": case("order-sizes"),
    "holding per period": case("holding-per-period"),
    "backorders": backorders_and_urgent(supplier_lead_time=1),
    "discounted": small(periods=3, cycles="infinite", discount=0.5),
    **{
        file: leadtime.Problem(small(cycles=2), example_dynamics(f"{file}.py"))
        for file in ("custom_dynamics", "demand_regimes", "random_yield")
    },
}


class Whimsical:
    """It knows nothing of masks, so many of its actions are replaced."""

    def __init__(self, environment):
        self.order_0 = environment.actions.index("order 0")

    def act(self, observation):
        _, period, _, _, stock, *_ = observation
        return self.order_0 + max(0, 3 - stock) if period == 0 else observation.sum() % self.order_0


def episode(environment, act, seed=None):
    (observation, _), total, is_over = environment.reset(seed=seed), 0.0, False
    while not is_over:
        observation, reward, terminated, truncated, _ = environment.step(act(observation))
        assert observation in environment.observation_space
        total, is_over = total + reward, terminated or truncated
    return total


@pytest.mark.parametrize("name", PROBLEMS)
def test_it_passes_the_checker_and_its_returns_are_the_profit(name):
    environment = leadtime.environment(PROBLEMS[name], cycles=20 if name == "discounted" else None)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(environment)
    agent = Whimsical(environment)
    returns = [episode(environment, agent.act, 0 if run == 0 else None) for run in range(500)]
    audit = leadtime.check(PROBLEMS[name], agent)
    assert audit.margin == 0
    assert audit.profit in estimate_mean(np.array(returns), 0.999)
    assert "nearest allowed action" in audit.coverage


def test_the_masks_are_the_rules():
    environment = leadtime.environment(small(capacity=4, pack_size=2, allow_reject=True))

    def allowed(info):
        assert (info["action_mask"] == environment.action_masks()).all()
        assert info["action_mask"][environment.action_space.sample(info["action_mask"])]
        return [environment.actions[number] for number in np.flatnonzero(info["action_mask"])]

    assert allowed(environment.reset(seed=1)[1]) == ["order 0", "order 2", "order 4"]
    observation, reward, _, _, info = environment.step(environment.actions.index("order 3"))
    assert (environment.actions[info["action_taken"]], reward) == ("order 2", -140)
    assert allowed(info) == ["decline", "deliver", "promise"][: 1 + observation[2]]


def test_an_agent_may_ask_for_the_mask():
    def act(observation, action_mask):
        return np.flatnonzero(action_mask)[-1]

    audit = leadtime.check(small(capacity=4), act)
    assert audit.loss == leadtime.check(small(capacity=4), lambda period, state, allowed: allowed[-1]).loss
    assert not audit.coverage


def test_a_seed_fixes_the_episodes_and_a_copy_is_apart():
    environment = leadtime.environment(volume(3))
    agent = Whimsical(environment)
    environment.reset()
    other = copy.deepcopy(environment)
    assert episode(environment, agent.act, 5) == episode(other, agent.act, 5) != episode(other, agent.act, 6)
    both = gymnasium.vector.SyncVectorEnv([lambda: leadtime.environment(volume(3))] * 2)
    assert both.reset(seed=0)[1]["action_mask"].shape == (2, len(environment.actions))


def test_misuse_is_named():
    environment = leadtime.environment(small())
    with pytest.raises(gymnasium.error.ResetNeeded):
        environment.step(0)
    environment.reset()
    for action in (-1, 10**6, 0.5, "deliver"):
        with pytest.raises(leadtime.InputError, match="action"):
            environment.step(action)
    with pytest.raises(leadtime.InputError, match="at period 0, stock 0.*not an action"):
        leadtime.check(small(), lambda observation: -1)
    with pytest.raises(leadtime.InputError, match="only infinite cycles"):
        leadtime.environment(small(), cycles=3)
    with pytest.warns(UserWarning, match="leave out the constraints"):
        leadtime.environment(case("fill-rate"))


def test_without_gymnasium_it_says_what_to_install():
    with mock.patch.dict(sys.modules, {"gymnasium": None}):
        sys.modules.pop("leadtime.studies.gym_environment", None)
        with pytest.raises(leadtime.InputError, match=r"leadtime\[gymnasium\]"):
            leadtime.environment(small())


@pytest.mark.slow
def test_the_examples_agent_learns():
    example, scenario = runpy.run_path(str(EXAMPLES / "train_agent.py")), small(capacity=6)
    environment = leadtime.environment(scenario)
    environment.reset(seed=0)
    agent = example["TabularAgent"](environment.action_space.n)
    untrained = leadtime.check(scenario, agent).loss
    example["train"](agent, environment, 3_000, np.random.default_rng(0))
    assert leadtime.check(scenario, agent).loss < untrained / 3
