"""Models on which HiGHS, used plainly, says something untrue."""

import threading

import highspy
import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import sparse

import dp
import lpmodels
from lpmodels import highs


def model_of(rows, objective, sense=pyo.minimize, domain=pyo.NonNegativeReals):
    model = pyo.ConcreteModel()
    model.x, model.y = pyo.Var(domain=pyo.NonNegativeReals), pyo.Var(domain=domain)
    model.rows = pyo.ConstraintList()
    for row in rows(model.x, model.y):
        model.rows.add(row)
    model.goal = pyo.Objective(expr=objective(model.x, model.y), sense=sense)
    return model


@pytest.mark.parametrize("domain", [pyo.NonNegativeReals, pyo.NonNegativeIntegers])
def test_tiny_coefficients_count(domain):
    model = model_of(lambda x, y: [1e-13 * x >= 1], lambda x, y: x + y, domain=domain)
    assert lpmodels.solve_pyomo(model) == pytest.approx(1e13)
    cheaper = model_of(lambda x, y: [1e-13 * x + y >= 1], lambda x, y: 1e-14 * x + y, domain=domain)
    assert lpmodels.solve_pyomo(cheaper) == pytest.approx(0.1)
    limited = model_of(lambda x, y: [1e-13 * x + y <= 1], lambda x, y: x + y, pyo.maximize, domain)
    assert lpmodels.solve_pyomo(limited) == pytest.approx(1e13)


def test_duals_survive_the_scaling():
    model = model_of(lambda x, y: [1e-13 * x >= 1], lambda x, y: x)
    lpmodels.solve_pyomo(model)
    assert (model.x.value, model.dual[model.rows[1]]) == pytest.approx((1e13, 1e13))


@pytest.mark.parametrize("domain", [pyo.NonNegativeReals, pyo.NonNegativeIntegers])
def test_unbounded_and_infeasible_are_told_apart(domain):
    with pytest.raises(lpmodels.Unbounded, match="unbounded"):
        lpmodels.solve_pyomo(model_of(lambda x, y: [x - y <= 1], lambda x, y: y, pyo.maximize, domain))
    with pytest.raises(lpmodels.Infeasible):
        lpmodels.solve_pyomo(model_of(lambda x, y: [x <= -1], lambda x, y: y, pyo.maximize, domain))


def test_a_model_without_variables():
    model = model_of(lambda x, y: [x + y <= 3], lambda x, y: x + 2 * y)
    model.x.fix(1)
    model.y.fix(2)
    assert lpmodels.solve_pyomo(model) == 5
    model.y.fix(3)
    with pytest.raises(lpmodels.Infeasible):
        lpmodels.solve_pyomo(model)


@pytest.mark.parametrize("big", [1e6, 1e8, 1e10, 1e12])
def test_a_big_m_opens_nothing_for_free(big):
    model = model_of(lambda x, y: [x <= big * y, x <= 5], lambda x, y: x - 3 * y, pyo.maximize, pyo.Binary)
    assert (lpmodels.solve_pyomo(model), model.y.value) == (pytest.approx(2), 1)


def test_a_solving_thread_gives_up_its_scheduler(monkeypatch):
    threads = []
    name = "resetThreadScheduler" if hasattr(highspy.Highs, "resetThreadScheduler") else "resetGlobalScheduler"
    monkeypatch.setattr(highspy.Highs, name, staticmethod(lambda blocking: threads.append(threading.current_thread())))
    one = np.ones(1)
    program = highs.Program(one, sparse.csr_array([[2.0]]), 0 * one, 3 * one, 0 * one, 9 * one, one > 0)
    assert highs.run(program, "branch and bound", dp.Deadline()).point.tolist() == [1]
    assert len(threads) == 1
    assert threads[0] is not threading.main_thread()
