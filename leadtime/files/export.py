"""A scenario or an MDP in other tools' formats."""

from pathlib import Path

from dp.errors import InputError
from dp.mdp import MDP, check_size
from leadtime.files.atomic import replacing, write_text
from leadtime.files.mdp_file import MDPFile, write_arrays
from leadtime.files.naming import FileError, PathLike
from leadtime.files.prism import inventory_prism, listed_prism
from leadtime.model.dynamics import Dynamics
from leadtime.model.inventory import InventoryModel
from leadtime.model.measures import scenario_side
from leadtime.scenario.schema import Scenario
from leadtime.solving.solve import on_grid
from lpmodels import export as programs
from lpmodels.side import Side

FORMATS = ("lp", "mps", "prism", "npz", "tex")
Source = Scenario | MDP | MDPFile


def exported_model(scenario: Scenario) -> InventoryModel:
    """The full model, with only the states that can be reached."""
    return InventoryModel(Dynamics(on_grid(scenario)[0]), all_openings=False)


def program_of(source: Source) -> tuple[MDP, Side]:
    if isinstance(source, Scenario):
        model = exported_model(source)
        return model.mdp, scenario_side(model)
    mdp, constraints = (source, ()) if isinstance(source, MDP) else (source.mdp, source.constraints)
    check_size(mdp.n_pairs, mdp.n_entries)
    return mdp, Side.of(constraints, mdp.n_pairs)


def latex(source: Source) -> str:
    """A small model's occupancy LP as LaTeX."""
    return programs.latex(*program_of(source))


def export(source: Source, path: PathLike, file_format: str | None = None) -> str:
    """Writes the format that the path ends with: lp, mps, prism, npz or tex. Returns the format."""
    file_format = (file_format or Path(path).suffix[1:]).lower()
    if file_format not in FORMATS:
        raise FileError(f"{path}: unknown format {file_format!r}; expected one of {', '.join(FORMATS)}")
    if file_format in ("prism", "npz") and not isinstance(source, MDP) and source.constraints:
        raise InputError(f"constraints: {file_format} cannot hold them; export lp or mps, or remove them")
    if file_format == "prism" and isinstance(source, Scenario) and not source.is_infinite:
        write_text(path, inventory_prism(on_grid(source)[0]))
    elif file_format == "prism":
        write_text(path, listed_prism(program_of(source)[0]))
    elif file_format == "npz":
        write_arrays(program_of(source)[0], path)
    elif file_format == "tex":
        write_text(path, f"\\[\n{latex(source)}\n\\]\n")
    else:
        with replacing(path) as draft:
            programs.write_program(*program_of(source), draft, file_format)
    return file_format
