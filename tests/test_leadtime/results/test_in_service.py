"""Policies that answer orders for a service: shared between threads, and read from files that may be damaged."""

import json
import random
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import ROOT, case, small, volume

import leadtime

STORED = ROOT / "tests/data/policies"
FORMS = ["levels", "listed", "swept", "protection"]
SERVICE = [{"measure": "fill_rate", "class": "wait0", "min": 0.99}]


def questions_for(policy, count):
    scenario, lots = policy.scenario, random.Random(0)
    for _ in range(count):
        customer = lots.choice(scenario.classes)
        state = {
            "stock": lots.randrange(12),
            "promised": lots.randrange(3),
            "cycle": lots.randint(1, scenario.n_cycles),
        }
        state["on_order"] = lots.randrange(3) if scenario.supplier_lead_time else 0
        yield "orders", state
        order = {"period": lots.randint(1, scenario.n_periods), "size": lots.choice(list(customer.size_chances))}
        yield "chances", state | order | {"customer": customer.name}
        if isinstance(policy, leadtime.Solution) and not scenario.constraints:
            yield "value", state | {"period": order["period"]}


def answer(policy, question):
    try:
        return getattr(policy, question[0])(**question[1])
    except leadtime.InputError as error:
        return str(error)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*not proven")
@pytest.mark.parametrize("is_saved", [False, True])
@pytest.mark.parametrize(
    ("scenario", "method"),
    [
        (case("volume-30"), "dp"),
        (volume(14, constraints=SERVICE), "dp"),
        (volume(3), "bounds"),
        (volume(3), "dp"),
        (small(cycles=2), "dp"),
    ],
)
def test_threads_get_the_answers_that_one_caller_gets(tmp_path, scenario, method, is_saved):
    alone, shared = (leadtime.solve(scenario, method) for _ in range(2))
    if is_saved:
        leadtime.save_policy(alone, tmp_path / "policy")
        alone, shared = (leadtime.load_policy(tmp_path / "policy") for _ in range(2))
    questions = list(questions_for(alone, 40))
    with ThreadPoolExecutor(4) as pool:
        # The certificate and the rest are first computed while the questions are being answered.
        described = [] if is_saved else [pool.submit(shared.to_dict)]
        together = list(pool.map(lambda question: answer(shared, question), questions))
    assert together == [answer(alone, question) for question in questions]
    assert all(future.result() == alone.to_dict() for future in described)


def test_leaving_out_the_units_on_order_is_warned_of(tmp_path):
    solution = leadtime.solve(case("supplier-lead-time"))
    leadtime.save_policy(solution, tmp_path / "policy")
    for policy in (solution, leadtime.load_policy(tmp_path / "policy")):
        with pytest.warns(UserWarning, match="on_order was left out") as caught:
            assumed = policy.orders(0, cycle=2)
        assert caught[0].filename == __file__
        with pytest.warns(UserWarning, match="on_order was left out") as caught:
            policy.decide(1, 0, customer=solution.scenario.classes[0].name)
        assert caught[0].filename == __file__
        with warnings.catch_warnings(action="error"):
            assert policy.orders(0, cycle=2, on_order=0) == assumed
            assert solution.to_dict()["proven"]


@cache
def stored(form):
    with np.load(STORED / f"{form}.npz") as archive:
        return dict(archive)


def written(path, arrays):
    with open(path, "wb") as stream:
        np.savez(stream, **arrays)
    return path


@pytest.mark.parametrize("form", FORMS)
def test_an_array_that_is_missing_or_short_is_refused_by_name(tmp_path, form):
    arrays = stored(form)
    for name, array in arrays.items():
        damaged = [{key: part for key, part in arrays.items() if key != name}]
        damaged += [arrays | {name: np.delete(array, -1, axis)} for axis in range(array.ndim) if array.size]
        for changed in damaged:
            with pytest.raises(leadtime.InputError, match=r"bad\.npz: "):
                leadtime.load_policy(written(tmp_path / "bad.npz", changed))


@pytest.mark.parametrize(
    ("form", "name", "value"),
    [
        ("protection", "knot", 10**9),
        ("protection", "lead_time", 50),
        ("protection", "ahead", 7),
        ("protection", "reserve", np.nan),
        ("levels", "targets", 10**6),
        ("levels", "levels", -1),
        ("listed", "answers.0", 100),
        ("listed", "answers.0", 1),
        ("listed", "units.0", 999),
        ("listed", "units.0", -5),
        ("listed", "chances.0", 0.5),
        ("swept", "units.0.1", 10**6),
        ("swept", "values.0.1", np.inf),
        ("swept", "promise_bounds", -5),
    ],
)
def test_a_number_out_of_range_is_refused_by_name(tmp_path, form, name, value):
    array = stored(form)[name].copy()
    array.flat[0] = value
    with pytest.raises(leadtime.InputError, match=f"the policy file is damaged: {name}: "):
        leadtime.load_policy(written(tmp_path / "bad.npz", stored(form) | {name: array}))


@st.composite
def damaged_arrays(draw):
    arrays = dict(stored(draw(st.sampled_from(FORMS))))
    name = draw(st.sampled_from(["header"] * 4 + list(arrays)))
    array = arrays[name].copy()
    if name == "header":
        header = json.loads(array.tobytes())
        table = draw(st.sampled_from([header, header, header["scenario"], header["scenario"]["classes"][-1]]))
        odd = [None, True, -1, 0, 1, 2, 3, 10**12, 0.5, "x", "swept", "listed", [], [0], [7, 7], {}, {"x": 1}]
        table[draw(st.sampled_from(list(table)))] = draw(st.sampled_from(odd))
        array = np.frombuffer(json.dumps(header).encode(), dtype=np.uint8)
    elif array.size and draw(st.booleans()):
        number = draw(st.sampled_from([-(2**62), -2, -1, 0, 1, 2, 9, 10**5, 2**31, 2**62, 0.5, 1e300, np.nan]))
        array = array.astype(np.result_type(array, np.array(number)))
        array.flat[draw(st.integers(0, array.size - 1))] = number
    else:
        changes = [np.transpose, np.ravel, np.flip, np.zeros_like, lambda a: a[None], lambda a: a.astype(str)]
        array = draw(st.sampled_from([*changes, lambda a: np.tile(a, 2), lambda a: a.astype(complex)]))(array)
    return arrays | {name: array}


@pytest.mark.filterwarnings("ignore::UserWarning")
@given(damaged_arrays())
def test_a_damaged_file_is_refused_or_gives_well_formed_answers(tmp_path, arrays):
    with suppress(leadtime.InputError):
        policy = leadtime.load_policy(written(tmp_path / "bad.npz", arrays))
        for question in questions_for(policy, 4):
            found = answer(policy, question)
            assert isinstance(found, str) or sum(found.values()) == pytest.approx(1)


@given(st.sampled_from(FORMS), st.floats(0, 1, exclude_max=True), st.integers(1, 255))
def test_a_flipped_byte_is_refused_or_changes_no_answer(tmp_path, form, place, mask):
    data = bytearray((STORED / f"{form}.npz").read_bytes())
    data[int(place * len(data))] ^= mask
    (tmp_path / "bad.npz").write_bytes(data)
    with suppress(leadtime.InputError), warnings.catch_warnings(action="ignore"):
        policy, sound = leadtime.load_policy(tmp_path / "bad.npz"), leadtime.load_policy(STORED / f"{form}.npz")
        assert all(answer(policy, question) == answer(sound, question) for question in questions_for(sound, 3))
