"""The HTML report."""

import re
from html.parser import HTMLParser
from pathlib import Path

import pytest
from support import EXAMPLES, small

import leadtime
from leadtime.present import figures


class Tags(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.names, self.sources = set(), []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.names.add(tag)
        self.sources += [value for key, value in attributes if key in ("src", "href")]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["paper", "two-constraints", "three-lead-times", "infinite"])
@pytest.mark.usefixtures("few_cards")
def test_the_report_is_complete_and_self_contained(cli, name):
    profit = cli.json("report", EXAMPLES / f"{name}.toml")["profit"]
    page = Path("report.html").read_text(encoding="utf-8")
    is_extended, has_rule = name == "three-lead-times", name in ("two-constraints", "three-lead-times")
    is_finite = name != "infinite"
    assert re.findall("<h2>(.*?)</h2>", page) == [
        *("Recommendation", *["Practical rule"] * has_rule),
        *("Policy", *["Later orders"] * is_extended, "Shadow prices", "Sensitivity", "Slopes, ranges and bid prices"),
        *("Comparison of policies", "Profit against order quantity", "Service and leftover"),
        *(*["Risk"] * is_finite, "Certificate", "Scenario"),
    ]
    assert ("One more unit of capacity in every cycle is worth" in page) == is_extended
    assert ("means 1 unit for the nearest cycle start" in page) == is_extended
    assert ("It beats the curve because it draws lots" in page) == (name == "two-constraints")
    assert (f"no simple form, earns {profit:,.2f}" if has_rule else f"Expect a profit of {profit:,.2f}") in page
    assert ("The optimum is proven" if has_rule else "Proven optimal") in page
    has_bid_prices = "What parting with a unit" in page  # conftest.py leaves little time for them
    pictures = 4 + is_extended + has_bid_prices + is_finite
    assert [source[:11] for source in Tags(page).sources] == ["data:image/"] * pictures


@pytest.mark.usefixtures("few_cards")
def test_the_sensitivity_chart_shows_solved_optima(tmp_path, monkeypatch):
    scenario, drawn, plot = small(cycles=2, capacity=3), {}, figures.plot_sensitivity
    monkeypatch.setattr(figures, "plot_sensitivity", lambda changes, _: drawn.update(changes) or plot(changes))
    best = leadtime.solve(scenario).profit
    leadtime.report(leadtime.solve(scenario, levels=3), tmp_path / "r.html")
    for name, key, values in [("capacity (by 1)", "capacity", (2, 4)), ("long price", "long.price", (85.5, 104.5))]:
        optima = [leadtime.solve(leadtime.with_parameters(scenario, {key: value})).profit for value in values]
        assert drawn[name] == pytest.approx([optimum - best for optimum in optima])


@pytest.mark.slow
@pytest.mark.usefixtures("few_cards")
def test_names_stay_text_in_the_report_and_in_notebooks(tmp_path):
    name = "<script>alert('$x^$')</script>"
    scenario = small(name=name, constraints=[{"measure": "immediate_rate", "class": name, "min": 0.8}])
    solution = leadtime.report(scenario, tmp_path / "r.html", title=name)
    for page in ((tmp_path / "r.html").read_text(encoding="utf-8"), solution._repr_html_()):
        assert "script" not in Tags(page).names
        assert "&lt;script&gt;" in page
