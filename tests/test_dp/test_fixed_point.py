"""The driver for infinite horizons, on any Bellman operator."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dp
import leadtime
from dp.fixed_point import relative_value_iteration, steady_state


def random_model(seed, states=5, actions=3):
    random = np.random.default_rng(seed)
    return random.normal(size=(states, actions)), random.dirichlet(np.full(states, 0.3), size=(states, actions))


@given(st.integers(0, 1_000), st.sampled_from([0.5, 0.99]))
def test_every_step_brackets_the_optimum(seed, discount):
    reward, transition = random_model(seed)
    optimum, steps = leadtime.solve_mdp(dp.from_quantecon(reward, transition, discount)).values[0], []

    def operator(values):
        return (reward + discount * transition @ values).max(axis=1)

    last = relative_value_iteration(operator, np.zeros(len(reward)), 0, discount, steps.append)
    assert last.estimate == pytest.approx(optimum, abs=1e-6)
    for step in steps:
        assert step.total(step.rise.least) - 1e-8 <= optimum <= step.total(step.rise.most) + 1e-8


def test_a_periodic_chain_settles():
    start = np.array([1.0, 0, 0])
    assert steady_state(lambda mass: np.roll(mass, 1), start, 1.0, 1e-12) == pytest.approx(np.full(3, 1 / 3))
    last = relative_value_iteration(lambda values: 3 * start + np.roll(values, 1), np.zeros(3), 0, 1.0, lambda _: False)
    assert (last.rise.least, last.rise.most) == pytest.approx((1, 1))
