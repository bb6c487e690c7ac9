"""The paper's Figures 2 to 5, redrawn from recomputed data."""

from pathlib import Path

from leadtime.disk import PathLike, require_writable
from leadtime.paper import printed
from leadtime.paper.printed import responding, table_9
from leadtime.present.figures import plot_levels, plot_lines, save_figure
from leadtime.present.policy_plot import plot_policy
from leadtime.scenario.schema import Scenario
from leadtime.solving.solve import solve
from leadtime.studies.pricing import without_choice
from leadtime.studies.robustness import shift_arrivals
from leadtime.studies.tradeoffs import profit_by_order


def _levels(scenario: Scenario) -> list[int]:
    return solve(scenario, "dp").commitment_levels["long"]


def draw_paper(folder: PathLike) -> list[Path]:
    paths = {number: Path(folder) / f"figure-{number}.png" for number in (2, 3, 4, 5)}
    for path in paths.values():
        require_writable(path)
    base = table_9()
    swings = {f"{name} {shift:+}": _levels(shift_arrivals(base, name, shift)) for name, shift in printed.SWINGS}
    models = {"choice": base, "non-choice": without_choice(responding())}
    figures = {
        2: plot_policy(solve(base, "dp")),
        3: plot_levels({f"h = {h}": _levels(table_9(h)) for h in printed.HOLDING_COSTS}, "Levels by holding cost"),
        4: plot_levels({"true probabilities": _levels(base), **swings}, "Levels when one probability is misjudged"),
        5: plot_lines(
            {name: profit_by_order(solve(scenario, "dp")) for name, scenario in models.items()},
            "Stock after replenishment",
            "Expected profit",
        ),
    }
    for number, path in paths.items():
        save_figure(figures[number], path)
    return list(paths.values())
