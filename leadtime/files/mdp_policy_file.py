"""A general MDP's policy in a policy file: the names of its states and actions in the header, its choices as arrays."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from dp.errors import InputError
from dp.named_policy import Decisions, NamedPolicy, plain_name
from leadtime.engines.saved_arrays import Arrays, Damaged, checked_header
from leadtime.solving.general.solution import MDPSolution
from leadtime.solving.general.thresholds import ThresholdPolicy

FORMAT, VERSION = "leadtime MDP policy", 1


class _Header(BaseModel):
    model_config = ConfigDict(frozen=True, strict=True)

    format: str
    version: Literal[1]
    objective: float
    proven: bool
    verdict: str
    repeats: bool
    may_stay: bool  # whether a state's chances may sum to less than 1
    names: list[list[Any]] = Field(min_length=1)  # lists of states or actions, which the periods may share


@dataclass(frozen=True, eq=False, repr=False)
class SavedMDPPolicy(NamedPolicy):
    """A general MDP's policy from ``load_policy``. It has the ``decide`` and ``chances`` of the solution.

    An action that is not a number, a text or a tuple comes back as its ``repr``.

    Attributes:
        objective: What it earns, or costs.
        proven: Whether it was proven optimal when it was saved. Loading does not prove it again.
        verdict: That certificate's verdict.
    """

    objective: float
    proven: bool
    verdict: str
    _periods: Sequence[Decisions]
    _is_endless: bool

    @property
    def _decisions(self) -> Sequence[Decisions]:
        return self._periods

    @property
    def _repeats(self) -> bool:
        return self._is_endless

    def __repr__(self) -> str:
        return f"SavedMDPPolicy(objective={self.objective:.9g}, proven={self.proven})"


def pack(given: MDPSolution | ThresholdPolicy) -> tuple[dict[str, Any], dict[str, Any]]:
    """The header and the arrays."""
    solution = given if isinstance(given, MDPSolution) else given.solution
    periods, names, places = solution._decisions, list[Any](), dict[int, int]()
    for each in (listed for period in periods for listed in (period.states, period.actions)):
        if id(each) not in places:
            places[id(each)] = len(names)
            names.append(_written(each))
    header = {
        "format": FORMAT,
        "version": VERSION,
        "objective": solution.objective,
        "proven": given is solution and solution.certificate.ok,
        "verdict": given.certificate.verdict + ("" if given is solution else " (among the threshold policies)"),
        "repeats": solution._repeats,
        "may_stay": not solution.proof.is_stationary,
        "names": names,
    }
    arrays = {
        "names": np.array([[places[id(period.states)], places[id(period.actions)]] for period in periods]),
        "counts": np.concatenate([np.diff(period.first) for period in periods]),
        "action": np.concatenate([period.action for period in periods]),
        "chance": np.concatenate([period.chance for period in periods]),
    }
    return header, arrays


def _written(names: Sequence[Hashable]) -> list[Any]:
    plain = list(map(plain_name, names))
    if len(set(plain)) < len(plain) or (isinstance(plain[0], str) and " object at 0x" in plain[0]):
        raise InputError(f"solution: a file cannot tell such names as {names[0]!r} apart; use tuples or dataclasses")
    return list(map(_as_json, plain))


def _as_json(name: Any) -> Any:
    if isinstance(name, tuple):
        return list(map(_as_json, name))
    return {"set": list(map(_as_json, name))} if isinstance(name, frozenset) else name


def _from_json(data: Any) -> Hashable:
    if isinstance(data, list):
        return tuple(map(_from_json, data))
    if isinstance(data, dict) and not isinstance(data.get("set"), list):
        raise Damaged("header.names", "expected numbers, texts, lists and sets")
    name: Hashable = frozenset(map(_from_json, data["set"])) if isinstance(data, dict) else data
    return name


def unpack(data: dict[str, Any], arrays: Arrays) -> SavedMDPPolicy:
    header = checked_header(_Header, data, VERSION)
    names = [list(map(_from_json, listed)) for listed in header.names]
    places = arrays.whole("names", (None, 2), high=len(names) - 1).tolist()
    sizes = [len(names[states]) for states, _ in places]
    counts = arrays.whole("counts", (sum(sizes),), low=0 if header.may_stay else 1, high=2**31)
    action, chance = arrays.whole("action", (int(counts.sum()),)), arrays.real("chance", (int(counts.sum()),), 0, 1.001)
    sums = np.bincount(np.arange(len(counts)).repeat(counts), chance, len(counts))
    if not all(sizes) or sums.max() > 1 + 1e-6 or (sums.min() < 1 - 1e-6 and not header.may_stay):
        raise Damaged("chance", "its probabilities do not sum to 1")
    periods, done = [], 0
    for (states, actions), here in zip(places, np.split(counts, np.cumsum(sizes)[:-1]), strict=True):
        first = np.concatenate([[0], np.cumsum(here)])
        entries, done = slice(done, done + first[-1]), done + first[-1]
        if action[entries].max(initial=0) >= len(names[actions]):
            raise Damaged("action", "it numbers an action that has no name")
        periods.append(Decisions(names[states], names[actions], first, action[entries], chance[entries]))
    return SavedMDPPolicy(header.objective, header.proven, header.verdict, periods, header.repeats)
