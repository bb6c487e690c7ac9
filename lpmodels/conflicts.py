"""Explains constraints that cannot be met together."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from dp.arrays import Bools, Floats
from dp.deadline import Deadline
from dp.mdp import MDP
from lpmodels.constrained import solve_constrained
from lpmodels.highs import SolverFailure
from lpmodels.side import Infeasible, Side, SideSolution

_UNKNOWN = "not known. Time ran out, or it is a total without end, as one that counts in a final state is"
# Up to here every subset is tried, smallest first. Beyond, rows are dropped while the conflict lasts.
_ENUMERATED_ROWS = 10

Solve = Callable[[Side, Floats], SideSolution]


@dataclass(frozen=True)
class Conflict:
    """One constraint of a conflict, with the nearest that any policy can come to its bound."""

    name: str
    row: int
    kind: str  # "min" or "max": the bound to loosen
    bound: float
    attainable: float | None  # the nearest bound that the rest of the set allows; None if it was not found


class ConstraintsConflict(Infeasible):
    """Constraints that no policy meets together, though any fewer of them can be met."""

    def __init__(self, conflicts: tuple[Conflict, ...], smallest: bool = True, scope: str = ""):
        super().__init__(conflicts, smallest, scope)
        self.conflicts, self.smallest, self.scope = conflicts, smallest, scope

    def __str__(self) -> str:
        if not self.conflicts:
            return "the constraints cannot be met: the added variables' own bounds conflict"
        scope = f" {self.scope}" if self.scope else ""
        lines = [f"the constraints cannot be met{scope}. {'The smallest' if self.smallest else 'A'} conflicting set:"]
        for conflict in self.conflicts:
            nearest = _UNKNOWN if conflict.attainable is None else f"{conflict.attainable:.9g}"
            if nearest == f"{conflict.bound:.9g}":
                nearest += " but for a chance too small to print"
            lines.append(f"  {conflict.name}: the nearest attainable {conflict.kind} is {nearest}")
        if len(self.conflicts) > 1:
            lines.append("Each figure assumes that the other bounds stay as they are.")
        return "\n".join(lines)


def explain(mdp: MDP, side: Side, deadline: Deadline, allowed: Bools | None = None) -> ConstraintsConflict:
    """The conflict in rows that are known to be infeasible with the allowed pairs."""
    if allowed is not None:
        mdp, side = mdp.restricted(allowed), side.on(allowed)
    return explain_by(lambda rows, reward: solve_constrained(mdp, rows, deadline, reward=reward), side, deadline)


def may_be_met(solve: Solve, side: Side) -> bool:
    """False only where the rows are shown to be infeasible; True also where that could not be settled."""
    try:
        solve(_without_gain(side), np.zeros(side.on_pairs.shape[1]))
    except Infeasible:
        return False
    except SolverFailure:
        pass
    return True


def _without_gain(side: Side) -> Side:
    return replace(side, variables=replace(side.variables, gain=np.zeros(len(side.variables.names))))


def explain_by(solve: Solve, side: Side, deadline: Deadline) -> ConstraintsConflict:
    """The same for any way of maximising a reward per pair under some of the rows."""
    count = len(side.names)
    nothing = np.zeros(side.on_pairs.shape[1])
    side = _without_gain(side)
    settled = True

    def conflicts(rows: list[int]) -> bool:
        nonlocal settled
        try:
            solve(side.rows(rows), nothing)
        except Infeasible:
            return True
        except SolverFailure:
            settled = False
        return False

    if side.variables.names and conflicts([]):
        return ConstraintsConflict(())
    members = list(range(count))
    if count <= _ENUMERATED_ROWS:
        subsets = (list(rows) for size in range(1, count) for rows in combinations(members, size))
        members = next((rows for rows in subsets if conflicts(rows)), members)
    else:
        block = count // 2
        while block and not deadline.expired:
            for dropped in [set(members[at : at + block]) for at in range(0, len(members), block)]:
                rest = [row for row in members if row not in dropped]
                members = rest if rest and conflicts(rest) else members
            block //= 2
    found = tuple(_nearest(solve, side, row, [other for other in members if other != row]) for row in members)
    return ConstraintsConflict(found, settled and (count <= _ENUMERATED_ROWS or len(members) == 1))


def _nearest(solve: Solve, side: Side, row: int, others: list[int]) -> Conflict:
    ends = [("min", 1.0, float(side.lower[row])), ("max", -1.0, float(side.upper[row]))]
    ends = [end for end in ends if np.isfinite(end[2])]
    offset = float(side.offset[row])
    for kind, direction, bound in ends:
        on_pairs, on_variables = (m[[row]].toarray()[0] * direction for m in (side.on_pairs, side.on_variables))
        rest = replace(side.rows(others), variables=replace(side.variables, gain=on_variables))
        try:
            best = solve(rest, on_pairs)
        except (SolverFailure, Infeasible):
            continue
        if best.finished and best.objective < direction * bound:
            return Conflict(side.names[row], row, kind, bound + offset, direction * best.objective + offset)
    return Conflict(side.names[row], row, ends[0][0], ends[0][2] + offset, None)
