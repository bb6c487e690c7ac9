"""Integer variables in a Pyomo model: branch and price over the swept engine, against the stored one."""

import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import only, volume

import leadtime
from lpmodels import branching
from validation import Status


def with_shelves(scenario, rent=3.0, holds=0.7, most=None, least_service=None):
    """Each rented shelf lets so many more units be left over."""
    model = leadtime.build(scenario, flows=False)
    model.shelves = pyo.Var(domain=pyo.NonNegativeIntegers, bounds=(0, most))
    model.space = pyo.Constraint(expr=model.expected["leftover"] <= holds * model.shelves + 0.01)
    if least_service is not None:
        model.service = pyo.Constraint(expr=model.expected["fill_rate", "wait0"] >= least_service)
    model.profit.expr -= rent * model.shelves
    return model


@pytest.mark.slow
@settings(max_examples=15)
@given(
    st.sampled_from(
        [{"cycles": 2}, {"cycles": 2, "capacity": None}, {"cycles": "infinite", "discount": 0.8, "max_stock": 6}]
    ),
    st.sampled_from([0.5, 3, 40]),
    st.sampled_from([0.3, 0.7]),
    st.sampled_from([None, 1, 9]),
    st.sampled_from([None, 0.9]),
)
def test_agrees_with_the_stored_model(keys, rent, holds, most, least_service):
    def solved(engine):
        with only(engine):
            try:
                return leadtime.solve_model(with_shelves(volume(3, **keys), rent, holds, most, least_service))
            except leadtime.Infeasible:
                return None

    swept, stored = solved("swept"), solved("stored")
    assert (swept is None) == (stored is None)
    if stored is not None:
        assert swept.certificate.status is stored.certificate.status is Status.PROVEN
        assert swept.profit == pytest.approx(stored.profit, rel=1e-6)
        assert swept.variables == stored.variables
        assert "branch and price" in swept.method


@pytest.mark.slow
def test_levels_keep_the_variables_whole():
    model = with_shelves(volume(3, cycles=2), rent=6, holds=0.9)
    with only("stored"):
        stored = leadtime.ration(model, method="search")
    with only("swept"):
        swept = leadtime.ration(model, method="search")
    assert swept.certificate.ok
    assert swept.profit == pytest.approx(stored.profit, rel=1e-6)


def test_a_lost_branch_proves_nothing(monkeypatch):
    halves = branching._halves
    monkeypatch.setattr(branching, "_halves", lambda *arguments: halves(*arguments)[:1])
    with only("swept"):
        certificate = leadtime.solve_model(with_shelves(volume(3, cycles=2), rent=6, holds=0.9)).certificate
    assert not certificate["search_coverage"].ok
