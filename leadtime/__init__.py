"""How much to stock, and whether to deliver or promise each order: solved by DP and LP, with a proof."""

from typing import TYPE_CHECKING

from dp.lazy import lazy_exports

if TYPE_CHECKING:
    from dp.errors import InputError, TooLarge
    from leadtime.files.export import export, latex
    from leadtime.files.graph_file import graph, write_graph
    from leadtime.files.mdp_file import MDPFile, load_mdp
    from leadtime.files.policy_out import write_policy
    from leadtime.files.scenario_file import load, save
    from leadtime.logs.backtesting import backtest
    from leadtime.logs.fitting import Terms, fit
    from leadtime.logs.reading import LogFormat, read_log
    from leadtime.model.answers import DECLINE, DELIVER, State
    from leadtime.model.dynamics import Dynamics
    from leadtime.paper.audit import audit_paper
    from leadtime.present.figures import plot_frontier, plot_lines, plot_policy, save_figure
    from leadtime.present.graph_picture import draw_graph
    from leadtime.present.report import report
    from leadtime.scenario.choice import Choice, Willingness
    from leadtime.scenario.parameters import with_parameters
    from leadtime.scenario.schema import Constraint, Costs, CustomerClass, Scenario
    from leadtime.solving.custom import add_measure, build, solve_model
    from leadtime.solving.exact import solve_exactly
    from leadtime.solving.general import MDPSolution, mdp_constraint, solve_mdp
    from leadtime.solving.rationing import Rationing, ration
    from leadtime.solving.solution import Solution
    from leadtime.solving.solve import solve
    from leadtime.studies.checking import check, check_levels
    from leadtime.studies.comparison import compare
    from leadtime.studies.pricing import best_price, split_gain
    from leadtime.studies.robustness import robustness, shift_arrivals
    from leadtime.studies.simulation import simulate
    from leadtime.studies.structure import check_structure
    from leadtime.studies.sweeping import sweep
    from leadtime.studies.tradeoffs import frontier, profit_by_order
    from lpmodels.conflicts import ConstraintsConflict
    from lpmodels.highs import SolverFailure
    from lpmodels.side import Infeasible
    from validation.certificate import Certificate
else:
    __getattr__ = lazy_exports(
        __name__,
        {
            "dp.errors": ["InputError", "TooLarge"],
            "leadtime.files.export": ["export", "latex"],
            "leadtime.files.graph_file": ["graph", "write_graph"],
            "leadtime.files.mdp_file": ["MDPFile", "load_mdp"],
            "leadtime.files.policy_out": ["write_policy"],
            "leadtime.files.scenario_file": ["load", "save"],
            "leadtime.logs.backtesting": ["backtest"],
            "leadtime.logs.fitting": ["Terms", "fit"],
            "leadtime.logs.reading": ["LogFormat", "read_log"],
            "leadtime.model.answers": ["DECLINE", "DELIVER", "State"],
            "leadtime.model.dynamics": ["Dynamics"],
            "leadtime.paper.audit": ["audit_paper"],
            "leadtime.present.figures": ["plot_frontier", "plot_lines", "plot_policy", "save_figure"],
            "leadtime.present.graph_picture": ["draw_graph"],
            "leadtime.present.report": ["report"],
            "leadtime.scenario.choice": ["Choice", "Willingness"],
            "leadtime.scenario.parameters": ["with_parameters"],
            "leadtime.scenario.schema": ["Constraint", "Costs", "CustomerClass", "Scenario"],
            "leadtime.solving.custom": ["add_measure", "build", "solve_model"],
            "leadtime.solving.exact": ["solve_exactly"],
            "leadtime.solving.general": ["MDPSolution", "mdp_constraint", "solve_mdp"],
            "leadtime.solving.rationing": ["Rationing", "ration"],
            "leadtime.solving.solution": ["Solution"],
            "leadtime.solving.solve": ["solve"],
            "leadtime.studies.checking": ["check", "check_levels"],
            "leadtime.studies.comparison": ["compare"],
            "leadtime.studies.pricing": ["best_price", "split_gain"],
            "leadtime.studies.robustness": ["robustness", "shift_arrivals"],
            "leadtime.studies.simulation": ["simulate"],
            "leadtime.studies.structure": ["check_structure"],
            "leadtime.studies.sweeping": ["sweep"],
            "leadtime.studies.tradeoffs": ["frontier", "profit_by_order"],
            "lpmodels.conflicts": ["ConstraintsConflict"],
            "lpmodels.highs": ["SolverFailure"],
            "lpmodels.side": ["Infeasible"],
            "validation.certificate": ["Certificate"],
        },
    )

__all__ = [
    "DECLINE",
    "DELIVER",
    "Certificate",
    "Choice",
    "Constraint",
    "ConstraintsConflict",
    "Costs",
    "CustomerClass",
    "Dynamics",
    "Infeasible",
    "InputError",
    "LogFormat",
    "MDPFile",
    "MDPSolution",
    "Rationing",
    "Scenario",
    "Solution",
    "SolverFailure",
    "State",
    "Terms",
    "TooLarge",
    "Willingness",
    "add_measure",
    "audit_paper",
    "backtest",
    "best_price",
    "build",
    "check",
    "check_levels",
    "check_structure",
    "compare",
    "draw_graph",
    "export",
    "fit",
    "frontier",
    "graph",
    "latex",
    "load",
    "load_mdp",
    "mdp_constraint",
    "plot_frontier",
    "plot_lines",
    "plot_policy",
    "profit_by_order",
    "ration",
    "read_log",
    "report",
    "robustness",
    "save",
    "save_figure",
    "shift_arrivals",
    "simulate",
    "solve",
    "solve_exactly",
    "solve_mdp",
    "solve_model",
    "split_gain",
    "sweep",
    "with_parameters",
    "write_graph",
    "write_policy",
]
