"""Build the model, edit it, solve it."""

import pyomo.environ as pyo
import pytest
from support import EXPECTED, case, small

import leadtime
import lpmodels


def solved_both_ways(model):
    """Our answer, after checking it against the edited model solved as any Pyomo model would be."""
    plain = lpmodels.solve_pyomo(model)
    solution = leadtime.solve_model(model)
    assert solution.certificate.ok, solution.certificate
    assert solution.objective == pytest.approx(plain, abs=1e-4)
    assert pyo.value(next(model.component_data_objects(pyo.Objective, active=True))) == pytest.approx(plain, abs=1e-4)
    return solution


def test_an_unedited_model_gives_the_optimum():
    assert solved_both_ways(leadtime.build(small())).profit == pytest.approx(leadtime.solve(small()).profit)


def test_the_scenarios_constraints_are_there_and_can_be_dropped():
    model = leadtime.build(case("fill-rate"))
    assert leadtime.solve_model(model).constraints[0].shadow_price == pytest.approx(-2934.2792)
    model.limits.deactivate()
    assert leadtime.solve_model(model).profit == pytest.approx(EXPECTED["paper"]["profit"])


def test_named_measures_work_at_scale():
    model = leadtime.build(case("periods-400"))
    model.service = pyo.Constraint(expr=model.expected["fill_rate", "short"] >= 0.9999)
    solution = leadtime.solve_model(model)
    assert solution.profit == pytest.approx(EXPECTED["periods-400-fill-rate"]["profit"], rel=1e-8)
    assert solution.certificate.ok
    assert "column generation" in solution.method


def test_many_rows_over_flows():
    model = leadtime.build(small())
    promises = [key for key in model.pairs if key[2] == "promise" and key[1].stock > 0]
    model.rare = pyo.Constraint(promises, rule=lambda model, *key: model.flow[key] <= 0.02)
    assert solved_both_ways(model).profit < leadtime.solve(small()).profit - 0.1


def test_fixed_and_bounded_variables_count():
    model = leadtime.build(small())
    model.flow[0, leadtime.State(1, 0, (0,)), "order 5"].fix(1)
    model.expected["promised_units"].setlb(1)
    solution = solved_both_ways(model)
    assert solution.order_up_to == 5
    assert solution.measure("promised_units") == pytest.approx(1)


@pytest.mark.parametrize("flows", [True, False])
def test_integer_variables_and_a_constant(flows):
    model = leadtime.build(small(), flows=flows)
    model.trucks = pyo.Var(domain=pyo.NonNegativeIntegers)
    model.room = pyo.Constraint(expr=model.expected["promised_units"] <= 0.4 * model.trucks)
    model.profit.expr += 3 - 4 * model.trucks
    capped = (small(constraints=[{"measure": "promised_units", "max": 0.4 * n}]) for n in range(7))
    best = max(leadtime.solve(scenario).profit + 3 - 4 * n for n, scenario in enumerate(capped))
    solution = leadtime.solve_model(model)
    assert (solution.profit, solution.certificate.ok) == (pytest.approx(best), True)
    assert solution.variables["trucks"] == model.trucks.value == round(model.trucks.value)


def test_many_binaries_make_the_order_certain():
    model = leadtime.build(small(constraints=[{"measure": "fill_rate", "class": "short", "min": 0.97}]))
    orders = [key for key in model.pairs if key[0] == 0]
    model.chosen = pyo.Var(orders, domain=pyo.Binary)
    model.link = pyo.Constraint(orders, rule=lambda model, *key: model.flow[key] == model.chosen[key])
    assert len(solved_both_ways(model).order_up_to_chances) == 1


def test_a_measure_of_ones_own_equals_the_built_in():
    model = leadtime.build(small())
    lost = leadtime.add_measure(model, "lost", lambda period, state, action: state.size * (action == "lost"))
    model.few = pyo.Constraint(expr=lost <= 0.03 * 6 * 0.35)
    built_in = small(constraints=[{"measure": "fill_rate", "class": "short", "min": 0.97}])
    solution = solved_both_ways(model)
    assert solution.profit == pytest.approx(leadtime.solve(built_in).profit)
    assert solution.measure("lost") == pytest.approx(0.063)


def test_another_objective():
    model = leadtime.build(small())
    model.profit.deactivate()
    model.waste = pyo.Objective(expr=model.expected["leftover"])
    model.enough = pyo.Constraint(expr=model.expected["profit"] >= 80)
    solution = solved_both_ways(model)
    assert (solution.profit, solution.objective) == pytest.approx((80, solution.leftover))
    assert solution.constraints[0].shadow_price > 0


def test_rewarding_unsold_stock_is_not_called_optimal():
    model = leadtime.build(small())
    model.profit.expr += 500 * model.expected["leftover"]
    certificate = leadtime.solve_model(model).certificate
    assert not certificate["stock_limit_reached"].ok
    assert "max_stock" in certificate.notes[0]


def test_conflicts_are_named_and_what_cannot_be_honoured_is_refused():
    model = leadtime.build(small())
    model.greedy = pyo.Constraint(expr=model.expected["profit"] >= 1000)
    with pytest.raises(leadtime.ConstraintsConflict, match="greedy"):
        leadtime.solve_model(model)
    model.greedy.set_value(model.expected["profit"] * model.expected["leftover"] >= 1)
    with pytest.raises(leadtime.InputError, match="greedy: not linear"):
        leadtime.solve_model(model)
    model.greedy.deactivate()
    model.balance.deactivate()
    with pytest.raises(leadtime.InputError, match="cannot be edited"):
        leadtime.solve_model(model)
