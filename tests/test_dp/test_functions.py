"""MDPs from functions: found from a start, on arrays, with rates and with durations."""

import itertools
import math
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dp
import leadtime
from dp import exploring

SEEDS = st.integers(0, 10**6)


class Queues(NamedTuple):
    first: int
    second: int


def table(seed, size=4):
    """Per state and action: a weight and a reward for each next state, and one more number."""
    random = np.random.default_rng(seed)
    weights = random.uniform(0.1, 3, (size, 2, size))
    return weights, random.integers(-5, 6, (size, 2, size)).astype(float), random.uniform(0.2, 4, (size, 2))


def stationary(generator):
    equations = np.vstack([generator.T, np.ones(len(generator))])
    return np.linalg.lstsq(equations, np.append(np.zeros(len(generator)), 1), rcond=None)[0]


def generator_of(rates):
    return rates - np.diag(rates.sum(axis=1))


def listing(weights, rewards):
    return lambda state, action: zip(weights[state, action], range(4), rewards[state, action], strict=True)


@given(SEEDS, st.sampled_from([None, 0.3]), st.sampled_from(["max", "min"]))
def test_rates_against_every_policy(seed, discount_rate, sense):
    rates, lumps, accruing = table(seed)
    mdp = dp.from_rates(
        start=0,
        actions=lambda state: [0, 1],
        events=listing(rates, lumps),
        reward_rate=lambda state, action: accruing[state, action],
        sense=sense,
        discount_rate=discount_rate,
    )

    def worth(policy, earning):
        generator, earned = generator_of(rates[range(4), policy]), earning[range(4), policy]
        if discount_rate is None:
            return stationary(generator) @ earned
        return np.linalg.solve(discount_rate * np.eye(4) - generator, earned)[0]

    earning = accruing + (rates * lumps).sum(axis=2)
    best = {"max": max, "min": min}[sense](worth(policy, earning) for policy in itertools.product([0, 1], repeat=4))
    solution = leadtime.solve_mdp(mdp)
    policy = [solution.decide(state) for state in range(4)]
    assert solution.certificate.ok
    assert solution.objective == pytest.approx(best)
    assert solution.expected(lambda state, action: accruing[state, action]) == pytest.approx(worth(policy, accruing))
    if discount_rate is None:
        bias = solution.bias[np.argsort(solution.states)]
        assert earning[range(4), policy] + generator_of(rates[range(4), policy]) @ bias == pytest.approx([best] * 4)


@settings(max_examples=8)
@given(SEEDS)
def test_durations_against_the_embedded_chain(seed):
    weights, rewards, times = table(seed)
    chances = weights / weights.sum(axis=2, keepdims=True)
    mdp = dp.from_function(
        start=0, actions=lambda state: [0, 1], step=listing(chances, rewards), duration=lambda s, a: times[s, a]
    )

    def per_time(policy, amounts):
        visits = stationary(np.einsum("sa,sat->st", policy, chances) - np.eye(4))[:, None] * policy
        return (visits * amounts).sum() / (visits * times).sum()

    earned, uses = (chances * rewards).sum(axis=2), np.array([[0, 1]] * 4)
    best = max(per_time(np.eye(2)[list(policy)], earned) for policy in itertools.product([0, 1], repeat=4))
    assert leadtime.solve_mdp(mdp).objective == pytest.approx(best)
    # A policy that draws lots must state its chances per decision, not per unit of time.
    rate = 0.4 * per_time(np.eye(2)[[1] * 4], uses)
    limited = leadtime.solve_mdp(mdp, [leadtime.mdp_constraint(mdp, lambda state, action: action, "==", rate)])
    policy = np.array([[limited.chances(state).get(action, 0) for action in (0, 1)] for state in range(4)])
    assert (per_time(policy, uses), per_time(policy, earned)) == pytest.approx((rate, limited.objective))
    assert leadtime.check(limited, lambda state: limited.chances(state)).optimal
    assert leadtime.check(mdp, lambda state: {0: 0.5, 1: 0.5}).profit == pytest.approx(
        per_time(policy * 0 + 0.5, earned)
    )


def test_a_discount_rate_of_0_is_the_total():
    def events(left, action):
        return [(2.0 if left else 0.0, left - 1, 1)]

    mdp = dp.from_rates(
        start=3, actions=lambda left: ["work"], events=events, reward_rate=lambda left, _: left, discount_rate=0
    )
    solution = leadtime.solve_mdp(mdp)
    assert solution.objective == pytest.approx(3 + 6 / 2)
    assert solution.expected(lambda left, action: left > 0) == pytest.approx(1.5)
    assert solution.expected(lambda left, action: 1) == math.inf


def serve(state, action):
    """Works on numbers and on arrays alike."""
    first, second = state
    cost = 2 * first + second
    served = Queues(first - (first > 0), second) if action == "first" else Queues(first, second - 1)
    more = Queues(np.minimum(first + 1, 5), second), Queues(first, np.minimum(second + 1, 3))
    return [(0.2, more[0], cost), (0.3, more[1], cost + 1), (0.5, served, cost)]


def servers(state):
    return {"first": True, "second": state.second > 0}


@pytest.mark.parametrize(
    "options", [{"discount": 0.9}, {"criterion": "average"}, {"horizon": 7}, {"duration": lambda s, a: 1 + s.first}]
)
@pytest.mark.parametrize("listed", [False, True])
def test_arrays_give_the_same_model(options, listed):
    options = {"start": Queues(0, 0), "actions": servers, "step": serve, "sense": "min", **options}
    options["states"] = [Queues(*state) for state in itertools.product(range(6), range(4))] if listed else None
    plain, quick = (leadtime.solve_mdp(dp.from_function(vectorised=flag, **options)) for flag in (False, True))
    period = options.get("horizon", 1)
    by_state = [dict(zip(each.states_in(period), each.values_in(period), strict=True)) for each in (plain, quick)]
    assert by_state[0] == pytest.approx(by_state[1])
    assert plain.objective == pytest.approx(quick.objective)
    assert type(quick.states[0]) is Queues
    rates = {"start": Queues(0, 0), "actions": servers, "events": serve, "reward_rate": lambda s, a: s.second}
    plain, quick = (leadtime.solve_mdp(dp.from_rates(vectorised=flag, **rates)) for flag in (False, True))
    assert plain.objective == pytest.approx(quick.objective)


@pytest.mark.parametrize("vectorised", [False, True])
def test_each_period_has_the_states_that_it_reaches(vectorised):
    def step(period, wealth, stake):
        return [(0.6, wealth + stake, -0.1 * period * stake), (0.4, wealth - stake, 0)]

    @cache
    def value(period, wealth):
        if period == 6:
            return math.sqrt(wealth + 20)
        return max(sum(p * (r + value(period + 1, to)) for p, to, r in step(period, wealth, a)) for a in (0, 1, 3))

    options = {"horizon": 5, "terminal": lambda wealth: math.sqrt(wealth + 20), "vectorised": vectorised}
    solution = leadtime.solve_mdp(dp.from_function(start=0, actions=lambda wealth: [0, 1, 3], step=step, **options))
    assert (solution.states, sorted(solution.states_in(2))) == ([0], [-3, -1, 0, 1, 3])
    assert solution.objective == pytest.approx(value(1, 0))


@dataclass(frozen=True)
class Shop:
    open: bool
    owed: int


@pytest.mark.parametrize(
    ("start", "following", "message"),
    [
        (0, lambda s: [s + 1], "The state keeps growing: it has reached 2,999"),
        (
            Queues(0, 0),
            lambda s: [Queues(min(s[0] + 1, 40), s[1]), Queues(s[0], s[1] + 1)],
            r"states\. The part second ",
        ),
        ((0, "a"), lambda s: [(s[0] - 1, "b")], r"The part state\[0\] keeps falling"),
        (Shop(True, 0), lambda s: [Shop(not s.open, s.owed + 2)], "The part owed keeps growing"),
        (0.5, lambda s: [3.9 * s * (1 - s)], "The state keeps"),
        ((), lambda s: [(*s, 0), (*s, 1)], "keeps getting longer"),
        ((1, ()), lambda s: [(1, (*s[1], 0))], r"the part state\[1\] keeps growing, to over"),
    ],
)
def test_a_model_without_end_names_what_grows(start, following, message):
    def step(state, action):
        return [(1 / len(following(state)), to, 0) for to in following(state)]

    with pytest.raises(dp.TooLarge, match=message):
        dp.from_function(start=start, actions=lambda state: [0], step=step, discount=0.5, max_states=3000)


def test_arrays_without_end(monkeypatch):
    options = {"start": Queues(0, 0), "actions": lambda state: [0], "vectorised": True}
    options["events"] = lambda s, a: [(1, (1 - s.first, s.second + 1), 0)]
    with pytest.raises(dp.TooLarge, match="more than 500 states.*The part second keeps growing"):
        dp.from_rates(max_states=500, **options)
    monkeypatch.setattr(exploring, "MAX_ROUNDS", 50)
    with pytest.raises(dp.TooLarge, match="50 steps.*The part second keeps growing"):
        dp.from_rates(**options)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"start": [0, 0]}, "start: .* use a tuple"),
        ({"start": None}, "start: give the first state"),
        ({"states": [1]}, "start: 0 is not one of the states"),
        ({"states": [0], "step": lambda s, a: [(1, 1, 0)]}, "state 0, action go: 1 is not one of the states"),
        ({"states": [0], "step": lambda s, a: [(1, s + 1, 0)], "vectorised": True}, "1 is not one of the states"),
        ({"actions": lambda s: []}, "state 0 has none"),
        ({"actions": lambda s: {"go": s > 0}, "vectorised": True}, "state 0 has none"),
        ({"actions": lambda s: "go"}, "expected a list of actions"),
        ({"step": lambda s: []}, r"step: expected a function of \(state, action\)"),
        ({"step": lambda s, a: (1, 0, 0)}, r"state 0, action go: expected a list of \(probability"),
        ({"step": lambda s, a: None}, "expected a list of"),
        ({"step": lambda s, a: [(1, [0], 0)]}, "use a tuple"),
        ({"step": lambda s, a: [(1.5, 0, 1), (-0.5, 0, 5)]}, "no negative probability"),
        ({"start": (0, True), "vectorised": True}, "whole number"),
        ({"terminal": 0}, "terminal: expected a function"),
        ({"step": lambda s, a: []}, "sum to 0"),
        ({"step": lambda s, a: [(0.9, 0, 0)]}, "state 0, action go: the probabilities sum to 0.9"),
        ({"step": lambda s, a: [(1, 0, math.nan)]}, "not a finite number"),
        ({"step": lambda s, a: [(1, s + 0.5, 0)], "vectorised": True}, "reaches 0.5"),
        ({"start": "a", "vectorised": True}, "whole number"),
        ({"duration": lambda s, a: 0}, "duration: state 0, action go: expected a time above 0"),
        ({"duration": lambda s, a: 1, "criterion": "discounted", "discount": 0.9}, "use from_rates"),
    ],
)
def test_bad_functions(changes, message):
    options = {"start": 0, "actions": lambda s: ["go"], "step": lambda s, a: [(1, 0, 0)], "criterion": "average"}
    with pytest.raises(dp.InputError, match=message):
        dp.from_function(**options | changes)


def test_bad_rates_and_errors_in_the_users_code():
    options = {"start": 0, "actions": lambda state: ["go"]}
    with pytest.raises(dp.InputError, match="events: state 0, action go: expected a rate from 0 up"):
        dp.from_rates(events=lambda state, action: [(-1, 0, 0)], **options)
    with pytest.raises(dp.InputError, match="discount_rate"):
        dp.from_rates(events=lambda state, action: [], discount_rate=-1, **options)
    with pytest.raises(ZeroDivisionError) as caught:
        dp.from_rates(events=lambda state, action: [(1 / state, 0, 0)], **options)
    assert caught.value.__notes__ == ["It arose for state 0, action go."]


def test_a_default_argument_is_not_taken_for_the_state():
    def step(state, action, chance=0.25):
        return [(chance, 0, 8), (1 - chance, 0, 0)]

    mdp = dp.from_function(start=0, actions=lambda period, state=None: [state], step=step, horizon=1)
    assert (leadtime.solve_mdp(mdp).objective, leadtime.solve_mdp(mdp).decide(0)) == (2, 0)


def test_listed_states_take_the_functions_that_they_took():
    costs = {"a": 0, "b": 5}
    for actions in (costs, "ab"):
        with pytest.warns(UserWarning, match="step: it was given the period as its first argument"):
            mdp = dp.from_function(
                [0], lambda k, s, given=actions: given, lambda k, s, a=None: [(1, 0, costs[a])], horizon=1, sense="min"
            )
        assert leadtime.solve_mdp(mdp).decide(0) == "a"
