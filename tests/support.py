"""Paths, scenario builders, hypothesis strategies, and the switches that behaviour tests need inside the package."""

import csv
import json
import math
import runpy
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import swiglpk as glpk
from hypothesis import strategies as st

import leadtime
from leadtime.engines import table
from leadtime.engines.fluid import candidates, paths
from leadtime.engines.fluid import engine as fluid
from leadtime.model.options import Options

ROOT = Path(__file__).parents[1]
EXAMPLES, CASES, MDPS = ROOT / "examples", ROOT / "tests/data/cases", ROOT / "tests/data/mdps"
EXPECTED = json.loads((CASES / "expected.json").read_text())
PAPER = CASES / "paper.toml"


# By their names in lower case: "stored", "swept", "reduction", "reducedmdp", "position", "pipeline" and "fluid".
ENGINES = {engine.__name__.removesuffix("Engine").lower(): engine for engine in table.all_engines()}


def only(engine):
    """Within it, this engine gets every problem, whatever its size."""
    return mock.patch.object(table, "ENGINES", (table.Row(ENGINES[engine], megabytes=math.inf),))


def accepts(engine, scenario):
    return ENGINES[engine].accepts(leadtime.Problem(scenario), Options("dp"))


def few_paths(tuning=(2_000, 8, 100), judging=(100_000, 200, 3_000)):
    """Within it, a bounded answer simulates less. Each sample is (periods in all, fewest paths, most paths)."""
    return mock.patch.multiple(fluid, _TUNING=fluid.Sample(*tuning), _JUDGING=fluid.Sample(*judging))


@contextmanager
def rough_tuning():
    """Within it, a bounded answer tries fewer policies, in fewer batches. Its bounds must hold for any policy."""
    with mock.patch.multiple(candidates, _STEPS=(1.0,), _STRIDES=3), mock.patch.object(paths, "_BATCHES", 2):
        yield


def example_dynamics(file):
    """The subclass of Dynamics in a file of examples/."""
    defined = runpy.run_path(str(EXAMPLES / file)).values()
    (kind,) = (each for each in defined if isinstance(each, type) and leadtime.Dynamics in each.__bases__)
    return kind


def defined_measures(scenario):
    """(name, class) of each measure that any solution has, and whose demand is not 0."""
    asked = {
        customer.name: total for customer, total in zip(scenario.classes, scenario.arrivals.sum(axis=1), strict=True)
    }
    asked[None] = sum(asked.values())
    rates = [(name, who) for name in ("fill_rate", "immediate_rate") for who in asked if asked[who]]
    counts = [("promised_units", who) for who in asked]
    return [*rates, *counts, *((name, None) for name in ("leftover", "stockout_probability", "purchase_spend"))]


def case(name):
    return leadtime.load(CASES / f"{name}.toml")


def rows_of(path):
    with Path(path).open(encoding="utf-8", newline="") as stream:
        return list(csv.DictReader(stream))


def small(short=0.35, long=0.35, name="long", **keys):
    tables = {
        "periods": 6,
        "costs": {"purchase": 70, "holding": 30, "salvage": 20},
        "classes": [
            {"name": "short", "lead_time": 0, "price": 100, "arrival": short},
            {"name": name, "lead_time": 1, "price": 95, "arrival": long},
        ],
    }
    return leadtime.Scenario(**(tables | keys))


def shop(periods=5, holding=10, arrival=0.35, money=1, classes=2, **keys):
    both = [
        {"name": "short", "lead_time": 0, "price": 100 * money, "arrival": arrival},
        {"name": "long", "lead_time": 1, "price": 95 * money, "arrival": arrival},
    ]
    costs = {"purchase": 70 * money, "holding": holding * money, "salvage": 20 * money}
    return leadtime.Scenario(periods=periods, costs=costs, classes=both[:classes], **keys)


def volume(orders, **keys):
    """The analysts' model at any size: three lead times, a capacity and declining."""
    classes = [{"name": f"wait{k}", "lead_time": k, "price": 100 - 5 * k, "arrival": 0.2} for k in range(3)]
    tables = {"periods": round(orders / 0.6), "cycles": 4, "capacity": round(0.9 * orders), "allow_reject": True}
    costs = {"purchase": 70, "holding": 10, "salvage": 20}
    return leadtime.Scenario(costs=costs, classes=classes, **(tables | keys))


def paying(extra):
    """Dynamics in which an order of q units brings extra(q) more cash."""

    class Changed(leadtime.Dynamics):
        def replenish(self, cycle, states, quantity):
            after, cash = super().replenish(cycle, states, quantity)
            return after, cash + extra(quantity)

    return Changed


def glpk_optimum(path, report=None, integer=False):
    problem = glpk.glp_create_prob()
    if path.endswith(".lp"):
        assert glpk.glp_read_lp(problem, None, path) == 0
    else:
        assert glpk.glp_read_mps(problem, glpk.GLP_MPS_FILE, None, path) == 0
    glpk.glp_adv_basis(problem, 0)
    assert glpk.glp_simplex(problem, None) == 0
    assert glpk.glp_get_status(problem) == glpk.GLP_OPT
    if integer:
        assert glpk.glp_intopt(problem, None) == 0
        return glpk.glp_mip_obj_val(problem)
    if report:
        glpk.glp_print_sol(problem, report)
    return glpk.glp_get_obj_val(problem)


@st.composite
def scenarios(draw, reducible=False, must_wait=False):
    def pick(*options):
        return draw(st.sampled_from(options))

    periods, cycles = draw(st.integers(1, 6 if reducible else 3)), pick(1, 1, 2, 3)
    count = draw(st.integers(1, 3))
    leads = [pick(0, 1, 1 if reducible and cycles > 1 else 2) for _ in range(count)]
    leads[-1] = max(leads[-1], int(must_wait))
    weights = [[draw(st.integers(0, 5)) for _ in range(count + 1)] for _ in range(periods)]
    purchase = pick(70, 5, 0.25, 120)
    return leadtime.Scenario(
        cycles=cycles,
        discount=pick(1.0, 0.9, 0.5),
        initial_stock=pick(0, 0, 2, 9),
        capacity=None if reducible else pick(None, None, 0, 1, 2, 4),
        allow_reject=not reducible and draw(st.booleans()),
        costs={
            "purchase": purchase,
            "holding": pick(10, 0, 70),
            "salvage": purchase * pick(0.3, 0, 0.9, -0.5),
            "holding_per_period": pick(0, 0, 2.5),
        },
        classes=[
            {
                "name": f"class {index}",
                "lead_time": lead,
                "price": pick(100, 95, 300, 60, 0),
                "arrival": [row[index] / max(1, sum(row)) for row in weights],
                "sizes": [1.0] if reducible else pick([1.0], [1.0], [0.5, 0.5], [0.0, 1.0]),
            }
            for index, lead in enumerate(leads)
        ],
    )


def stall(costs, *classes, **rules):
    """Costs are (purchase, holding, salvage, order fee); a class is (lead time, price, arrival, further keys)."""
    named = [
        {"name": f"c{at}", "lead_time": wait, "price": price, "arrival": arrival, **more}
        for at, (wait, price, arrival, more) in enumerate(classes)
    ]
    amounts = dict(zip(("purchase", "holding", "salvage", "order_fee"), costs, strict=True))
    return leadtime.Scenario(costs=amounts, classes=named, **rules)


@st.composite
def with_backorders(draw, others=(0, 1, 2), cycles=(1, 2, 3)):
    def pick(*options):
        return draw(st.sampled_from(options))

    count, cycles = pick(*others), pick(*cycles)
    classes = [
        {
            "name": f"c{at}",
            "lead_time": pick(0, 1, 2) if at else "any",
            "price": pick(100, 60, 0),
            "arrival": pick(0.3, 0.1, 1 / 3),
            "sizes": pick([1.0], [1.0], [0.5, 0.5]),
            "waiting_cost": pick(9, 40, 0.5),
            "lost_cost": pick(0, 8),
        }
        for at in range(count + 1)
    ]
    is_finite, delay, purchase = cycles != "infinite", pick(0, 0, 1, 2), pick(70, 5, 0)
    keys = {
        "periods": pick(1, 2),
        "cycles": cycles,
        "discount": pick(1.0, 0.9, 0.5),
        "initial_stock": pick(0, 0, 3),
        "initial_on_order": [pick(0, 2) for _ in range(delay)],
        "capacity": pick(None, None, 2, 3, *([1, [3, 0, 2, 1][:cycles]] if is_finite else [])),
        "max_stock": pick(None, None, 4),
        "min_order": pick(0, 0, 2),
        "pack_size": pick(1, 1, 2),
        "supplier_lead_time": delay,
        "split_orders": pick(True, True, False),
        "demand_factor": pick(None, [1, 0.5, 0, 1][:cycles]) if is_finite else None,
        "allow_reject": pick(False, False, True) if count else False,
    }
    costs = {"purchase": purchase, "holding": pick(10, 1), "salvage": pick(0.3, 1, -0.5) * purchase}
    costs |= {"order_fee": pick(0, 15), "holding_per_period": pick(0, 2.5) if count else 0}
    return leadtime.Scenario(costs=costs, classes=classes, **keys)


def backorders_and_urgent(**keys):
    patient = ("any", 90, 0.3, {"waiting_cost": 6})
    return stall((70, 4, 20, 10), patient, (0, 120, 0.3, {}), **({"periods": 3, "cycles": 3} | keys))
