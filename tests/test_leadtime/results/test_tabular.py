"""Results as tables and DataFrames."""

import sys

import numpy as np
import pandas as pd
import pytest
from support import CASES, EXAMPLES, small

import leadtime

LAYOUT = leadtime.LogFormat("placed", "service", {"Express": 0, "Standard": 1})
TERMS = leadtime.Terms({"Express": 100, "Standard": 95}, 70, 30, 20)
LOG = EXAMPLES / "generated-orders.csv"
TINY = small(name="<b>")
STUDIES = {
    "solve": (lambda: leadtime.solve(TINY), "profit"),
    "compare": (lambda: leadtime.compare(TINY), "fill_rates.<b>"),
    "ration": (lambda: leadtime.ration(TINY), "loss"),
    "simulate": (lambda: leadtime.simulate(TINY, 100), "worst_5_percent"),
    "robustness": (lambda: leadtime.robustness(TINY), "loss"),
    "frontier": (lambda: leadtime.frontier(TINY, "fill_rate", "short"), "shadow_price"),
    "by order": (lambda: leadtime.profit_by_order(leadtime.solve(TINY)), "profit"),
    "capacity": (lambda: leadtime.capacity_worth(TINY.replace(capacity=1)), "gain"),
    "structure": (lambda: leadtime.check_structure(TINY), "holds"),
    "check": (lambda: leadtime.check_levels(TINY, 3), "loss"),
    "price": (lambda: leadtime.best_price(leadtime.load(EXAMPLES / "choice.toml")), "pooling"),
    "gain": (lambda: leadtime.split_gain(leadtime.load(EXAMPLES / "choice.toml")), "pooling"),
    "sweep": (lambda: leadtime.sweep(TINY, [{"holding": 1}], workers=1), "status"),
    "mdp": (lambda: leadtime.solve_mdp(leadtime.load_mdp(EXAMPLES / "mdps/puterman-inventory.json").mdp), "action"),
    "fit": (lambda: leadtime.fit(leadtime.read_log(LOG, LAYOUT), "7d"), "orders_per_cycle"),
    "backtest": (lambda: leadtime.backtest(leadtime.read_log(LOG, LAYOUT), "7d", TERMS, time_limit=2), "profit.mean"),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", STUDIES)
def test_every_study_is_a_table(name, monkeypatch):
    study, column = STUDIES[name]
    result = study()
    assert result.to_frame()[column].notna().any()
    monkeypatch.setitem(sys.modules, "pandas", None)
    assert "<table" in result._repr_html_()
    assert "<b>" not in result._repr_html_()
    with pytest.raises(ImportError, match="pip install pandas"):
        result.to_frame()


@pytest.mark.parametrize(
    "dress",
    [
        lambda frame: frame,
        lambda frame: frame.assign(placed=pd.to_datetime(frame.placed)).set_index("placed"),
        lambda frame: frame.assign(placed=pd.to_datetime(frame.placed).dt.tz_localize("Asia/Tokyo")),
        lambda frame: frame.astype({"service": "category"}).iloc[::-1],
    ],
)
def test_a_data_frame_reads_as_its_file(dress):
    fits = [
        leadtime.fit(leadtime.read_log(source, LAYOUT), "7d") for source in (LOG, dress(pd.read_csv(LOG, skiprows=1)))
    ]
    assert fits[0].tables["classes"] == fits[1].tables["classes"]


def test_a_data_frame_s_numbers_and_gaps():
    placed = pd.to_datetime(["2024-03-04", None, "2024-03-05", "2024-03-06"])
    frame = pd.DataFrame({"placed": placed, "service": [1.0, 1.0, np.nan, 1.0], "kg": [1.234, 1, 1, 2.125]})
    log = leadtime.read_log(frame, leadtime.LogFormat("placed", "service", {"1": 0}, quantity="kg"))
    assert (log.size.tolist(), [group.first_line for group in log.skipped]) == ([1, 2], [2, 3])


@pytest.mark.parametrize("paths", [7, 30, 1000])
def test_quantiles_and_the_worst_runs(paths):
    (run,) = leadtime.simulate(leadtime.load(CASES / "paper.toml"), paths)
    twentyfold = sorted(run.profits.tolist() * 20)
    assert run.worst_5_percent == pytest.approx(np.mean(twentyfold[:paths]))
    assert run.to_dict()["quantiles"] == {f"{5 * k}%": twentyfold[k * paths - 1] for k in (1, 5, 10, 15, 19)}
