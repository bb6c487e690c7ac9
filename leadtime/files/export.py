"""A scenario or an MDP in other tools' formats."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

from dp.errors import InputError
from dp.mdp import MDP
from leadtime.disk import FileError, PathLike, replacing, write_text
from leadtime.engines.table import require_usable_pairs
from leadtime.files.drn import write_drn
from leadtime.files.mdp_file import write_arrays
from leadtime.files.prism import MAX_LISTED_PAIRS, has_inventory_prism, inventory_prism, listed_prism
from leadtime.model.options import QUICK, TimeLimit
from leadtime.model.problem import Problem, Source
from leadtime.model.stock_range import StockRange
from leadtime.results.solution import Solution
from leadtime.solving.general.problem import MDPProblem, MDPSource, is_general
from leadtime.solving.grid import on_grid
from leadtime.solving.solve import solver_for
from leadtime.solving.solver import Solver
from lpmodels import export as programs
from lpmodels.highs import SolverFailure
from lpmodels.side import Infeasible, Side

FORMATS = ("lp", "mps", "prism", "drn", "npz", "tex")
# The full model, with only the states that can be reached.
_EXPORTED = replace(QUICK, model="full", stored=True, reachable_only=True)


AnyModel: TypeAlias = Source | MDPSource


def exporting_solver(source: Source, time_limit: TimeLimit = None, usable_pairs: int | None = None) -> Solver:
    return solver_for(source, replace(_EXPORTED, usable_pairs=usable_pairs), time_limit)


def program_of(source: AnyModel, time_limit: TimeLimit = None, usable_pairs: int | None = None) -> tuple[MDP, Side]:
    """The MDP and side constraints of a general MDP, or of a problem on a stock range that holds its optimum."""
    if is_general(source):
        general = MDPProblem.of(source).without_risk("export and graph")
        return general.mdp, general.side
    solver = exporting_solver(source, time_limit, usable_pairs)
    if solver.problem.needs_ranging and not solver.stored().covers_all_stock:
        solver.stock = _wide_enough(source, solver)
    require_usable_pairs(solver.stored().mdp.n_pairs, solver.problem, solver.options)
    return solver.stored().mdp, solver.stored().side


def _wide_enough(source: Source, solver: Solver) -> StockRange:
    try:
        solution = (
            source if isinstance(source, Solution) else solver_for(solver.problem, QUICK, solver.deadline).solve()
        )
    except Infeasible:
        return solver.stock  # another solver can confirm that
    except SolverFailure:
        solution = None
    stock = solver.stock if solution is None else solution.stock_range
    if solution is None or not solution.certificate.ok:
        warnings.warn(
            f"the exported model holds stock up to {stock.top:,}, and more might earn more; set max_stock", stacklevel=4
        )
    return stock


def latex(source: AnyModel) -> str:
    """A small model's occupancy LP as LaTeX.

    Args:
        source: A scenario; or a problem, a solution or an edited Pyomo model, whose changes are kept.

    Returns:
        The LaTeX source, which needs amsmath.

    Raises:
        TooLarge: The LP has over 200 variables.
    """
    return programs.latex(*program_of(source, usable_pairs=programs.MAX_LATEX_PAIRS))


def export(source: AnyModel, path: PathLike, file_format: str | None = None) -> str:
    """Writes the model for another solver.

    Args:
        source: A scenario, a problem, an edited Pyomo model or a general MDP.
        path: The file to write. It is written whole or not at all.
        file_format: "lp", "mps", "prism", "drn", "npz" or "tex"; by default the path's ending.

    Returns:
        The format that was written.

    Raises:
        InputError: The format cannot hold this model, or the file cannot be written.
    """
    file_format = (file_format or Path(path).suffix[1:]).lower()
    if file_format not in FORMATS:
        raise FileError(f"{path}: unknown format {file_format!r}; expected one of {', '.join(FORMATS)}")
    if is_general(source):
        problem, side = None, MDPProblem.of(source).side
    else:
        problem = Problem.of(source)
        side = problem.goal.side
    if file_format in ("prism", "drn", "npz") and not side.is_empty:
        what = "constraints and added variables or constants" if problem and problem.edits else "constraints"
        raise InputError(f"{what}: {file_format} cannot hold them; export lp or mps, or remove them")
    if file_format == "prism" and problem and not problem.is_edited and has_inventory_prism(problem.scenario):
        write_text(path, inventory_prism(on_grid(problem).scenario))
    elif file_format == "prism":
        write_text(path, listed_prism(program_of(source, usable_pairs=MAX_LISTED_PAIRS)[0]))
    elif file_format == "drn":
        write_drn(program_of(source)[0], path)
    elif file_format == "npz":
        write_arrays(program_of(source)[0], path)
    elif file_format == "tex":
        write_text(path, f"\\[\n{latex(source)}\n\\]\n")
    else:
        from lpmodels.pyomo_models import MAX_PYOMO_PAIRS

        with replacing(path) as draft:
            programs.write_program(*program_of(source, usable_pairs=MAX_PYOMO_PAIRS), draft, file_format)
    return file_format
