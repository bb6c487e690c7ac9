"""The lower packages' names that leadtime also exports."""

from dp.errors import InputError, TooLarge
from lpmodels.conflicts import ConstraintsConflict
from lpmodels.highs import SolverFailure, Unbounded
from lpmodels.side import Infeasible
from validation.certificate import Certificate

__all__ = ["Certificate", "ConstraintsConflict", "Infeasible", "InputError", "SolverFailure", "TooLarge", "Unbounded"]
