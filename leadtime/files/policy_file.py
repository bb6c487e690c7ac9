"""The policy file: numpy's ``.npz`` of plain arrays, one of which is a header in JSON. Nothing in it is run."""

import importlib
import json
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from dp.errors import InputError
from leadtime.disk import FileError, FileTooLarge, PathLike, about, checked_file, replacing
from leadtime.engines.policy import Adviser
from leadtime.engines.saved_arrays import MOST_UNITS, Arrays, Damaged, checked_header
from leadtime.files import mdp_policy_file
from leadtime.files.mdp_policy_file import SavedMDPPolicy
from leadtime.model.dynamics import Dynamics
from leadtime.results.advising import Advising
from leadtime.results.practical_rule import PracticalRule
from leadtime.results.solution import Solution
from leadtime.scenario.schema import Scenario
from leadtime.solving.general.solution import MDPSolution
from leadtime.solving.general.thresholds import ThresholdPolicy

FORMAT, VERSION = "leadtime policy", 1
# By the word for each form of a policy, the module that packs and unpacks it. The words are part of the format.
FORMS = {
    "levels": "leadtime.engines.reduction.policy",
    "listed": "leadtime.engines.stored.saved",
    "swept": "leadtime.engines.swept.saved",
    "protection": "leadtime.engines.fluid.policy",
    "position": "leadtime.engines.position.policy",
    "pipeline": "leadtime.engines.pipeline.policy",
    "by profit": "leadtime.engines.stored.by_profit",
    "card": "leadtime.engines.card",
}

Units = Annotated[int, Field(ge=0, le=MOST_UNITS)]
Position = Annotated[int, Field(ge=-MOST_UNITS, le=MOST_UNITS)]

MAX_BYTES = 4_000_000_000


class Header(BaseModel):
    """What a policy file says of itself. It is validated, since it may have been damaged or edited."""

    model_config = ConfigDict(frozen=True, strict=True, allow_inf_nan=False)

    format: str = FORMAT
    version: int = VERSION
    form: str
    scenario: dict[str, Any]
    profit: float
    order_up_to: Position
    proven: bool
    verdict: str
    levels: dict[str, list[Units]] | None  # the commitment levels, if they give every answer to an order
    stock_limits: list[Units]
    imposed_order_up_to: Units | None
    edited: bool
    watched: list[Units | None]
    dynamics: str | None
    own_state: dict[str, Units]
    position_floor: Position | None = None  # with backorders


def read_header(data: Any) -> tuple[Header, Scenario]:
    if not isinstance(data, dict) or data.get("format") != FORMAT:
        raise Damaged("header", "it is not that of a policy")
    header = checked_header(Header, data, VERSION)
    if header.form not in FORMS:
        raise Damaged("header.form", f"expected one of {', '.join(FORMS)}")
    scenario = Scenario(**header.scenario)
    if len(header.stock_limits) != scenario.n_cycles:
        raise Damaged("header.stock_limits", f"expected one for each of {scenario.n_cycles} cycles")
    is_known = all(who is None or who < len(scenario.classes) for who in header.watched)
    if not is_known or len(set(header.watched)) < len(header.watched):
        raise Damaged("header.watched", "expected the positions of distinct classes")
    if header.levels is not None:
        lengths = {name: len(levels) for name, levels in header.levels.items()}
        if lengths != dict.fromkeys(scenario.waiting_names, scenario.n_periods):
            raise Damaged("header.levels", "expected one for each class that can wait, and each period")
    return header, scenario


@dataclass(frozen=True, eq=False, repr=False)
class SavedPolicy(Advising):
    """A policy from ``load_policy``. It has the ``decide``, ``chances`` and ``orders`` of the solution that was saved.

    Attributes:
        scenario: The scenario that it was solved for.
        profit: Its expected profit.
        order_up_to: The (likeliest) stock after the first order.
        proven: Whether its certificate held when it was saved. Loading does not prove it again.
        verdict: That certificate's verdict.
    """

    scenario: Scenario
    profit: float
    order_up_to: int
    proven: bool
    verdict: str
    plan: Adviser
    _rules: Dynamics
    _levels: dict[str, list[int]] | None
    _header: Header | None = None

    @property
    def _dynamics(self) -> Dynamics:
        return self._rules

    @property
    def _complete_levels(self) -> dict[str, list[int]] | None:
        return self._levels

    def __repr__(self) -> str:
        return f"SavedPolicy(profit={self.profit:.6f}, order_up_to={self.order_up_to}, proven={self.proven})"


def _form(name: str) -> Any:
    return importlib.import_module(FORMS[name])


def save_policy(solution: Solution | PracticalRule | MDPSolution | ThresholdPolicy, path: PathLike) -> None:
    """Writes a file from which another process can answer orders, with ``load_policy``.

    Args:
        solution: From any method of solving, with any dynamics or edits; or a practical rule. A general MDP's solution
            or threshold policy will do too.
        path: The file to write, under any name.

    Raises:
        InputError: It is not a solution, or the file cannot be written.
    """
    if isinstance(solution, MDPSolution | ThresholdPolicy):
        _write(path, *mdp_policy_file.pack(solution))
        return
    if isinstance(solution, PracticalRule):
        figures = {"order_up_to": solution.order_up_to, "proven": False, "verdict": solution.verdict}
        solution = solution._as_solution()
    elif isinstance(solution, Solution):
        certificate = solution.certificate
        figures = {"order_up_to": solution.order_up_to, "proven": certificate.ok, "verdict": certificate.verdict}
    else:
        raise InputError(f"solution: expected a Solution, not {type(solution).__name__}; see leadtime.solve")
    problem, form = solution.problem, solution.plan.form
    header = {
        "format": FORMAT,
        "version": VERSION,
        "form": form,
        "scenario": solution.scenario.to_dict(),
        "profit": solution.profit,
        **figures,
        "levels": solution._complete_levels if form == "listed" else None,
        "stock_limits": solution.stock_range.limits,
        "imposed_order_up_to": solution.options.order_up_to,
        "edited": problem.is_edited,
        "watched": problem.watched,
        "dynamics": problem.dynamics and problem.dynamics.__name__,
        "own_state": dict(solution._dynamics.own_state),
        "position_floor": solution.stock_range.floor,
    }
    _write(path, header, _form(form).pack(solution.plan))


def _write(path: PathLike, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    text = json.dumps(header, default=lambda number: number.item())
    with replacing(path) as draft, draft.open("wb") as stream:
        np.savez_compressed(stream, header=np.frombuffer(text.encode(), dtype=np.uint8), **arrays)


def load_policy(path: PathLike, dynamics: type[Dynamics] | None = None) -> SavedPolicy | SavedMDPPolicy:
    """Reads what ``solve --save``, ``solve --save-rule`` or ``save_policy`` wrote.

    Args:
        path: The policy file.
        dynamics: The subclass of Dynamics that it was solved with. Only a swept policy or a practical rule needs
            it, since the file holds no code.

    Returns:
        A policy that answers as the solution did.

    Raises:
        InputError: The file is missing, damaged, of another kind or from a later version, or the dynamics are
            missing or different.

    Example:
        >>> import leadtime
        >>> scenario = leadtime.load("examples/paper.toml")
        >>> leadtime.save_policy(leadtime.solve(scenario), "paper.policy")
        >>> policy = leadtime.load_policy("paper.policy")
        >>> policy.orders(stock=0), policy.decide(period=1, stock=9)
        ({9: 1.0}, 'promise')
    """
    file = checked_file(path, MAX_BYTES)
    with about(path):
        try:
            header, arrays = _contents(file)
            if isinstance(header, dict) and header.get("format") == mdp_policy_file.FORMAT:
                return mdp_policy_file.unpack(header, arrays)
            return _policy(header, arrays, dynamics)
        except Damaged as error:
            raise FileError(f"{path}: the policy file is damaged: {error}") from None


def load_scenario_policy(path: PathLike, dynamics: type[Dynamics] | None) -> SavedPolicy:
    policy = load_policy(path, dynamics)
    if isinstance(policy, SavedMDPPolicy):
        raise FileError(f"{path}: this policy is for a general MDP, not for a scenario")
    return policy


def is_policy_file(path: PathLike) -> bool:
    """Whether it is an archive with a policy's header. A workbook is an archive too."""
    try:
        with zipfile.ZipFile(path) as archive:
            return "header.npy" in archive.namelist()
    except (OSError, ValueError, zipfile.BadZipFile):
        return False


def _contents(file: Path) -> tuple[Any, Arrays]:
    """The header's JSON, and the other arrays."""
    not_ours = InputError("not a policy file, or one that was cut short; write one with leadtime solve FILE --save")
    try:
        if not zipfile.is_zipfile(file):
            raise not_ours
        with np.load(file, allow_pickle=False) as archive:
            if "header" not in archive:
                raise not_ours
            if sum(member.file_size for member in archive.zip.infolist()) > MAX_BYTES:
                raise FileTooLarge(f"{file}: unpacked, it is past the limit of {MAX_BYTES:,} bytes")
            arrays = dict(archive)
        return json.loads(arrays.pop("header").tobytes()), Arrays(arrays)
    except InputError:
        raise
    except Exception as error:  # zipfile, zlib, numpy and json each have their own ways to fail on broken bytes
        raise Damaged("archive", f"it cannot be unpacked ({type(error).__name__}: {error})") from None


def _policy(data: Any, arrays: Arrays, kind: type[Dynamics] | None) -> SavedPolicy:
    header, scenario = read_header(data)
    if header.dynamics is None and kind is not None:
        raise InputError("dynamics: the policy was solved with the standard rules, so it takes none")
    if header.dynamics is None or header.form not in ("swept", "card"):
        # A listed policy needs only the names of the state's columns.
        kind = type("Listed", (Dynamics,), {"own_state": header.own_state}) if header.own_state else Dynamics
    elif kind is None:
        raise InputError(f"dynamics: it was solved with {header.dynamics}; pass that class to load_policy")
    limits, watched = header.stock_limits, tuple(header.watched)
    rules = kind.up_to(limits, scenario, header.imposed_order_up_to, header.edited, watched, header.position_floor)
    policy = _form(header.form).unpack(arrays, rules)
    if header.form == "listed" and header.dynamics is None and not scenario.has_new_rules:
        _form(header.form).require_standard_decisions(policy, rules)
    figures = header.profit, header.order_up_to, header.proven, header.verdict
    return SavedPolicy(scenario, *figures, policy, rules, header.levels, header)
