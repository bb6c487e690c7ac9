"""Build the model, edit it, solve it."""

import pyomo.environ as pyo
import pytest
from support import EXPECTED, case, shop, small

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


@pytest.mark.slow
def test_the_scenarios_constraints_are_there_and_can_be_dropped():
    model = leadtime.build(case("fill-rate"))
    assert leadtime.solve_model(model).constraints[0].shadow_price == pytest.approx(-2934.2792)
    model.limits.deactivate()
    assert leadtime.solve_model(model).profit == pytest.approx(EXPECTED["paper"]["profit"])


@pytest.mark.slow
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


@pytest.mark.parametrize("method", ["both", "lp"])
@pytest.mark.parametrize("big", [1e4, 1e8, 1e12, 1e14])
def test_a_big_m_opens_nothing_for_free(big, method):
    model = leadtime.build(shop(5, 70, 0.4))
    model.z = pyo.Var(domain=pyo.Binary)
    model.cap = pyo.Constraint(expr=model.expected["leftover"] <= 0.04 + big * model.z)
    model.profit.expr -= 20 * model.z
    solution = leadtime.solve_model(model, method)
    assert (solution.profit, solution.certificate.ok) == (pytest.approx(89.917091), True)
    assert model.z.value == 0


@pytest.mark.parametrize("method", ["both", "lp"])
def test_a_far_second_bound_loosens_nothing(method):
    model = leadtime.build(shop(5, 70, 0.4))
    model.service = pyo.Constraint(expr=(0.9, model.expected["fill_rate", "short"], 1e12))
    solution = leadtime.solve_model(model, method)
    assert (solution.profit, solution.certificate.ok) == (pytest.approx(88.629273), True)
    assert solution.constraints[0].value == pytest.approx(solution.measure("fill_rate", "short"), rel=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("sense", [pyo.maximize, pyo.minimize])
def test_duals_are_those_of_any_lp_solver_and_never_stale(sense):
    model = leadtime.build(shop(8, 70))
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    model.target = pyo.Var()
    model.target.fix(0.95)
    model.service = pyo.Constraint(expr=model.expected["fill_rate", "short"] >= model.target)
    model.profit.sense, model.profit.expr = sense, -int(sense) * model.expected["profit"]
    rows = [
        model.service,
        model.definition["fill_rate", "short"],
        model.definition["profit"],
        *[*model.balance.values()][:1],
    ]
    lpmodels.solve_pyomo(model)
    plain = [model.dual[row] for row in rows]
    (result,) = leadtime.solve_model(model).constraints
    assert [model.dual[row] for row in rows] == pytest.approx(plain)
    assert (result.value, result.min, result.shadow_price) == pytest.approx((0.95, 0.95, int(sense) * 577.546489))
    model.target.fix(0.1)
    leadtime.solve_model(model)
    assert model.dual[model.service] == 0
    model.target.fix(2)
    with pytest.raises(leadtime.ConstraintsConflict):
        leadtime.solve_model(model)
    assert len(model.dual) == 0


def test_constants_and_fixed_variables_are_reported_as_written():
    model = leadtime.build(small())
    model.extra = pyo.Var()
    model.extra.fix(2)
    model.space = pyo.Constraint(expr=model.expected["leftover"] + model.extra + 5 <= 7.05)
    (result,) = leadtime.solve_model(model).constraints
    assert (result.value, result.max, result.slack) == pytest.approx((7.05, 7.05, 0))
    model.extra.fix(3)
    with pytest.raises(leadtime.ConstraintsConflict) as raised:
        leadtime.solve_model(model)
    (conflict,) = raised.value.conflicts
    assert (conflict.name, conflict.bound, conflict.attainable) == ("space", pytest.approx(7.05), pytest.approx(8))


@pytest.mark.slow
def test_sets_and_transformed_logic():
    model = leadtime.build(shop(8, 70))
    model.options = pyo.SetOf([1, 2])
    model.on = pyo.BooleanVar(model.options)
    model.either = pyo.LogicalConstraint(expr=model.on[1] | model.on[2])
    with pytest.raises(leadtime.InputError, match="transform the model first"):
        leadtime.solve_model(model)
    pyo.TransformationFactory("core.logical_to_linear").apply_to(model)
    model.profit.expr -= 3 * model.on[1].get_associated_binary() + 4 * model.on[2].get_associated_binary()
    assert solved_both_ways(model).profit == pytest.approx(126.963604)
    assert (model.on[1].value, model.on[2].value) == (True, False)


def test_a_transformed_disjunction():
    from pyomo.gdp import Disjunction

    model = leadtime.build(small(), flows=False)
    leftover = model.expected["leftover"]
    model.either = Disjunction(expr=[[leftover <= 0.01], [leftover >= 1]])
    pyo.TransformationFactory("gdp.bigm").apply_to(model, bigM=100)
    sides = ({"measure": "leftover", "max": 0.01}, {"measure": "leftover", "min": 1})
    assert leadtime.solve_model(model).profit == pytest.approx(
        max(leadtime.solve(small(constraints=[s])).profit for s in sides)
    )


def test_another_models_variable_and_an_unbounded_one_are_refused():
    model, other = leadtime.build(small()), leadtime.build(small())
    model.service = pyo.Constraint(expr=other.expected["fill_rate"] >= 0.99)
    with pytest.raises(leadtime.InputError, match="service: expected.fill_rate. is not a variable of this model"):
        leadtime.solve_model(model)
    other.bonus = pyo.Var(domain=pyo.NonNegativeReals)
    other.profit.expr += other.bonus
    for method in ("both", "lp"):
        with pytest.raises(leadtime.Unbounded, match="unbounded"):
            leadtime.solve_model(other, method)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["paper", "periods-400"])
def test_a_rate_of_one_allows_no_exception(name):
    model = leadtime.build(case(name))
    model.all = pyo.Constraint(expr=100 * model.expected["fill_rate", "short"] >= 100)
    solution = leadtime.solve_model(model)
    assert (solution.order_up_to_chances, solution.certificate.ok) == ({case(name).n_periods: 1}, True)
    assert (solution.constraints[0].value, solution.constraints[0].min) == (100, 100)


def test_measures_added_in_a_loop_keep_their_meaning():
    model = leadtime.build(shop(3))
    model.few = pyo.ConstraintList()
    for period in (1, 2, 3):
        promised = leadtime.add_measure(model, f"p{period}", lambda t, _, action: (t, action) == (period, "promise"))  # noqa: B023
        model.few.add(promised <= 0.01 * period)
    solution = solved_both_ways(model)
    assert all(solution.measure(f"p{period}") <= 0.01 * period + 1e-9 for period in (1, 2, 3))


def test_a_row_that_cancels_the_objective_is_proven():
    model = leadtime.build(shop(3, cycles="infinite", discount=0.8, initial_stock=1), flows=False)
    model.modest = pyo.Constraint(expr=model.expected["profit"] <= 100)
    solution = leadtime.solve_model(model)
    assert (solution.profit, solution.certificate.ok) == (pytest.approx(100), True)
