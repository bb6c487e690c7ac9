"""The verdict on an answer, and the checks behind it."""

import html
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from dp.errors import counted
from validation.judge import GAP_CHECK, Check, Evidence, Status, bracket_of, status_of

__all__ = ["SPOT_CHECK", "Certificate", "Check", "gap_between", "nearness"]

SPOT_CHECK = "lp_spot_check"


def gap_between(lower: float, upper: float) -> float:
    if lower >= upper:
        return 0.0
    return (upper - lower) / abs(upper) if upper and math.isfinite(upper - lower) else math.inf


def nearness(gap: float) -> str:
    """A gap in words, rounded up so that it never claims too much."""
    if not math.isfinite(gap):
        return "with no percentage to give"
    digit = 10.0 ** (math.floor(math.log10(100 * gap)) - 1) if gap else 1.0
    return f"within {math.ceil(100 * gap / digit) * digit:g}% of the best possible"


@dataclass(frozen=True)
class Certificate:
    """The evidence for an answer. ``ok`` says whether it proves optimality, and ``verdict`` says so in words.

    Attributes:
        kind: The name of the proof.
        summary: Its argument, in a sentence.
        checks: Each measured error, with its tolerance.
        bound: The best objective that it leaves possible.
        notes: What else the reader must know.
        details: Further figures, by name.
        scope: What the proof is confined to, if anything.
        floor: Of a simulated policy, what it earns at least.
        confidence: The probability that ``floor`` holds.
        evidence: What the policy earns and moves, and the bound.
    """

    kind: str
    summary: str
    checks: tuple[Check, ...]
    bound: float = math.inf
    notes: tuple[str, ...] = ()
    details: dict[str, Any] = field(default_factory=dict)
    scope: str = ""  # what the proof is confined to, if anything
    # Where the policy was simulated: what it earns at least, and how sure that is. Then nothing is proven optimal.
    floor: float | None = None
    confidence: float = 1.0
    evidence: Evidence | None = None

    @staticmethod
    def judged(kind: str, summary: str, checks: Sequence[Check], evidence: Evidence) -> "Certificate":
        """The certificate of an exact method: its own checks, and the judge's check of the gap."""
        return Certificate(kind, summary, (*checks, evidence.gap_check), evidence.bound, evidence=evidence)

    def with_evidence(self, evidence: Evidence) -> "Certificate":
        """A copy that is judged again, by other evidence."""
        checks = tuple(evidence.gap_check if check.name == GAP_CHECK else check for check in self.checks)
        return replace(self, checks=checks, bound=evidence.bound, evidence=evidence)

    def with_bound(self, bound: float) -> "Certificate":
        """A copy that is judged again, by a bound on a wider set of policies."""
        assert self.evidence is not None
        return self.with_evidence(replace(self.evidence, bound=bound))

    @property
    def status(self) -> Status:
        """Proven, proven within a stock range, bounded or unproven."""
        return status_of(self.checks, is_simulated=self.floor is not None, has_scope=bool(self.scope))

    @property
    def ok(self) -> bool:
        """Whether the answer is proven optimal. It is false for a simulated policy, and if any check fails."""
        return self.status in (Status.PROVEN, Status.PROVEN_IN_RANGE)

    @property
    def bracket(self) -> tuple[float, float]:
        """The least and the most that the optimum can be. An end that rests on a failed check is infinite."""
        if self.evidence is None:
            return -math.inf, math.inf
        lower, upper = bracket_of(self.evidence, self.checks)
        return lower, math.inf if self.scope else upper

    @property
    def brackets(self) -> bool:
        """Whether the policy is feasible and ``bound`` holds, however far apart the two are."""
        return all(map(math.isfinite, self.bracket))

    @property
    def verdict(self) -> str:
        """One sentence that says what is proven, or why nothing is."""
        if self.status is Status.PROVEN:
            return f"PROVEN: {self.summary}"
        if self.status is Status.PROVEN_IN_RANGE:
            return f"PROVEN {self.scope}: {self.summary}"
        if self.status is Status.BOUNDED:
            return f"BOUNDED, {nearness(gap_between(*self.bracket))}: {self.summary}"
        failed = (
            f"{check.title} {check.error:.3g}" + (f" at {check.where}" if check.where else "")
            for check in self.checks
            if not check.ok
        )
        return f"NOT PROVEN: {'; '.join(failed) or 'nothing was checked'}"

    @property
    def lp_coverage(self) -> str:
        """How far the LP has checked the answer, in words."""
        if "lp" in self.details:
            return f"the whole LP, over all {self.details['lp']['rows']:,} states"
        if (spots := self.details.get(SPOT_CHECK)) is not None:
            return f"a spot check of {spots['states']:,} states, in {counted(spots['windows'], 'window')} solved cold"
        return "none"

    def __getitem__(self, name: str) -> Check:
        return {check.name: check for check in self.checks}[name]

    def extended(self, *checks: Check, notes: tuple[str, ...] = (), summary: str = "") -> "Certificate":
        """A copy with more checks, notes and words in its summary."""
        text = f"{self.summary}; {summary}" if summary else self.summary
        return replace(self, checks=self.checks + checks, notes=self.notes + notes, summary=text)

    def to_dict(self) -> dict[str, Any]:
        """The result as plain data, as ``--json`` prints it."""
        return {
            "ok": self.ok,
            "status": self.status.value,
            "kind": self.kind,
            "verdict": self.verdict,
            "bound": self.bound,
            "money_moved": None if self.evidence is None else self.evidence.money_moved,
            "checks": {
                check.name: {
                    "ok": check.ok,
                    "error": check.error,
                    "tolerance": check.tolerance,
                    "where": check.where,
                }
                for check in self.checks
            },
            "lp_coverage": self.lp_coverage,
            "notes": list(self.notes),
            **self.details,
        }

    def __str__(self) -> str:
        rows = (
            f"  {check.title:<26}{check.error:9.1e}  (limit {check.tolerance:.0e})  {'ok' if check.ok else 'FAILED'}"
            for check in self.checks
        )
        return "\n".join([self.verdict, *rows, *self.notes])

    def _repr_html_(self) -> str:
        rows = "".join(
            f"<tr><td>{html.escape(check.title)}</td><td>{check.error:.1e}</td><td>{check.tolerance:.0e}</td>"
            f"<td>{'ok' if check.ok else 'FAILED'}</td></tr>"
            for check in self.checks
        )
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)
        head = "<tr><th>Check</th><th>Error</th><th>Limit</th><th></th></tr>"
        return f"<p><b>{html.escape(self.verdict)}</b></p><table>{head}{rows}</table>{notes}"
