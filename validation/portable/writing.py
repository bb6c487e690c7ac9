"""Writes the files of a proof for any MDP, and has the verifier check them."""

import decimal
import hashlib
import json
import re
import subprocess
import sys
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from importlib import resources
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dp.arrays import Bools, Floats, Ints
from dp.deadline import LEAST_SECONDS, Deadline, check_time
from dp.errors import InputError, OutOfTime, SolverFailure, TooLarge
from dp.mdp import MDP
from dp.structure import safe_pairs
from lpmodels.constrained import safe_choices
from lpmodels.side import Side
from validation.portable import verify
from validation.portable.ceilings import Ceiling, ceiling_of
from validation.portable.decimals import DecimalMDP, DecimalPolicy, Decimals, decimal_of, decimals_of, distributions

# At these limits a proof takes a few minutes, and its script about 4 GB.
MAX_TRANSITIONS = 5_000_000
MAX_PAIRS = 3_000_000
MAX_CONSTRAINT_NUMBERS = 10_000_000  # the constraints' amounts, and their values in each state

# What the ceilings may add to a figure, as a share of what the verifier allows.
_SHARE_OF_THE_TOLERANCE = 1e-4

_THE_MODEL = (
    "That states.txt, model.txt and constraints.txt state the problem that you mean. Their numbers are the solver's "
    "floats, as decimals. Where probabilities missed a sum of 1 by rounding, the largest one was changed to make it up."
)

Line = Sequence[object]


@dataclass(frozen=True, eq=False)
class Claim:
    """What is to be proven: that a policy is optimal, and what it earns.

    Attributes:
        mdp: The MDP.
        side: Its constraints.
        mixture: The policies, each with the probability that it is drawn at the start.
        prices: The constraints' shadow prices, in the maximising sense.
        objective: What the mixture earns, likewise.
        trusted: Sentences on what lies between the MDP and the user's problem.
        problem: That problem, for the reader.
    """

    mdp: MDP
    side: Side
    mixture: Sequence[tuple[float, Floats]]
    prices: Floats
    objective: float
    trusted: Sequence[str] = ()
    problem: str = "The MDP was given as it stands in states.txt and model.txt.\n"


class Verdict(NamedTuple):
    """The bracket that the script has established, and all that it printed."""

    lower: float
    upper: float
    report: str


@dataclass(frozen=True, eq=False)
class _Inequality:
    """One end of a constraint: ``constant + amounts @ flows`` is at most the bound, or with a sign of -1 at least."""

    name: str
    sign: int
    bound: Decimal
    constant: Decimal
    pairs: Ints
    amounts: Decimals
    multiplier: Decimal

    def for_the_verifier(self) -> verify.Constraint:
        signed = dict(zip(self.pairs.tolist(), self.sign * self.amounts, strict=True))
        return verify.Constraint(self.name, signed, self.sign * (self.bound - self.constant))


def require_a_provable_model(mdp: MDP, side: Side) -> None:
    """Refuses what the format cannot state, and what is too large for it."""
    if mdp.criterion == "total":
        raise InputError("proof: not available for a total without a horizon; only finite, discounted or average")
    if side.variables.names:
        raise InputError("proof: not available with added variables, or with a constant added to the objective")
    if mdp.n_pairs > MAX_PAIRS or mdp.n_entries > MAX_TRANSITIONS:
        raise TooLarge(
            f"proof: {mdp.n_pairs:,} state-action pairs and {mdp.n_entries:,} transitions are past the limits of "
            f"{MAX_PAIRS:,} and {MAX_TRANSITIONS:,}"
        )
    numbers = side.on_pairs.nnz + len(side.names) * mdp.n_states
    if numbers > MAX_CONSTRAINT_NUMBERS:
        raise TooLarge(f"proof: the constraints take {numbers:,} numbers, past the limit of {MAX_CONSTRAINT_NUMBERS:,}")


def write_files(claim: Claim, folder: Path, deadline: Deadline) -> None:
    """Writes all the files into an empty folder."""
    require_a_provable_model(claim.mdp, claim.side)
    mdp = claim.mdp
    with decimal.localcontext(verify.EXACT):
        deadline.report("writing the proof's model")
        model, rewards, inequalities = DecimalMDP.of(mdp), decimals_of(mdp.reward), list(_inequalities(claim))
        policies = [DecimalPolicy.of(mdp, policy) for _, policy in claim.mixture]
        weights = _distribution(np.array([weight for weight, _ in claim.mixture]))
        _write(folder / "claim.txt", "key, value", _claim_lines(claim))
        _write(folder / "states.txt", "state, opens a round, chance at the start, discount, name", _state_lines(model))
        _write(folder / "model.txt", "pair, state, action, reward, next states with chances", _pair_lines(model))
        _write(
            folder / "constraints.txt",
            "constraint, name, operator, bound, constant, pairs with amounts",
            _constraint_lines(inequalities),
        )
        _write(folder / "multipliers.txt", "constraint, multiplier", enumerate(row.multiplier for row in inequalities))
        _write(folder / "policy.txt", "state, pairs with chances", _policy_lines(weights, policies))
        deadline.report("making the proof's inequalities exact")
        ceilings = _ceilings(claim, model, rewards, inequalities, policies)
        _write(folder / "values.txt", "state, value, and for an average the gain", _value_lines(ceilings))
    (folder / "problem.txt").write_bytes(claim.problem.encode())
    for name in ("README.md", "verify.py"):
        (folder / name).write_bytes(resources.files(__package__).joinpath(name).read_bytes())
    write_sums(folder)


def write_sums(folder: Path) -> None:
    sums = (f"{hashlib.sha256((folder / name).read_bytes()).hexdigest()}  {name}\n" for name in verify.FILES)
    (folder / "SHA256SUMS").write_bytes("".join(sums).encode())


def verified(folder: Path, deadline: Deadline) -> Verdict:
    """Runs the folder's own script, just as its reader will. The files are of no use unless it accepts them."""
    deadline.report("verifying the proof")
    seconds = max(deadline.remaining, LEAST_SECONDS)
    command = [sys.executable, "-I", str(folder / "verify.py")]
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=None if seconds > 1e6 else seconds)
    except subprocess.TimeoutExpired:
        raise OutOfTime("proof: none was written, since the time limit was reached while it was verified") from None
    bracket = re.match(r"VERIFIED: the bracket is \[(\S+), (\S+)\]", done.stdout)
    if done.returncode or bracket is None:
        reason = done.stderr.strip().rpartition("\n")[2] or f"it stopped with status {done.returncode}"
        raise SolverFailure(f"proof: none was written, since its script did not accept it. {reason}")
    return Verdict(float(bracket[1]), float(bracket[2]), done.stdout.rstrip())


def _inequalities(claim: Claim) -> Iterator[_Inequality]:
    """A range or an equation makes two. The shadow price belongs to the end that its sign points to."""
    side = claim.side
    for row, name in enumerate(side.names):
        amounts = side.on_pairs[[row]].toarray()[0]
        pairs, constant = np.flatnonzero(amounts), side.offset[row]
        for sign, bound in ((-1, side.lower[row]), (1, side.upper[row])):
            if np.isfinite(bound):
                multiplier = decimal_of(max(0.0, sign * claim.prices[row]))
                stated = decimal_of(bound + constant), decimal_of(constant)
                yield _Inequality(name, sign, *stated, pairs, decimals_of(amounts[pairs]), multiplier)


def _ceilings(
    claim: Claim,
    model: DecimalMDP,
    rewards: Decimals,
    inequalities: Sequence[_Inequality],
    policies: Sequence[DecimalPolicy],
) -> Iterator[tuple[str, Ceiling]]:
    """The blocks of values.txt, in the order in which the verifier reads them."""
    # The money moved is at least the size of the objective, so this is on the safe side.
    least_scale = float(verify.LEAST_SCALE) * (min(1.0, float(np.abs(claim.mdp.reward).max())) or 1.0)
    accuracy = _SHARE_OF_THE_TOLERANCE * float(verify.TOLERANCE) * max(abs(claim.objective), least_scale)

    charged = rewards.copy()
    for row in inequalities:
        charged[row.pairs] -= row.sign * row.multiplier * row.amounts
    yield "optimum", ceiling_of(model, charged, accuracy, _safe_pairs(claim.mdp, claim.side))

    for policy in policies:
        chain = model.following(policy)
        yield "earned", ceiling_of(chain, policy.by_state(-rewards), accuracy)
        # This one only sets the scale of the tolerance, so a few digits are enough.
        yield "moved", ceiling_of(chain, policy.by_state(-np.abs(rewards)), accuracy / float(verify.TOLERANCE))
        for index, row in enumerate(inequalities):
            constraint = row.for_the_verifier()
            if constraint.allows_no_exception and claim.mdp.criterion != "average":
                continue  # the verifier follows the policy's paths instead
            amounts = np.full(len(rewards), verify.ZERO, dtype=object)
            amounts[row.pairs] = row.sign * row.amounts
            row_accuracy = _SHARE_OF_THE_TOLERANCE * float(constraint.allowance)
            yield f"constraint {index}", ceiling_of(chain, policy.by_state(amounts), row_accuracy)


def _safe_pairs(mdp: MDP, side: Side) -> Bools | None:
    """Where the solver met some rows by barring pairs, and so has no price for them: the pairs that risk nothing."""
    if safe_choices(mdp, side)[0] is None:
        return None
    forbidden = side.exceptions() > 0
    return safe_pairs(replace(mdp, initial=0 * mdp.initial), forbidden, in_doomed_states=False)


def _write(path: Path, heading: str, lines: Iterable[Line]) -> None:
    with path.open("w", encoding="ascii", newline="\n") as file:
        file.write(f"# {heading}\n")
        file.writelines("\t".join(map(str, line)) + "\n" for line in lines)


def _quoted(name: Hashable) -> str:
    """A name as a JSON string. It has no tab, no line break and no control character, whatever the user wrote."""
    return json.dumps(str(name))


def _distribution(chances: Floats) -> Decimals:
    return distributions(chances, np.array([0, len(chances)]))


def _listings(first: Ints, indices: Ints, numbers: Decimals) -> Iterator[str]:
    """For each run of indices and numbers, the text "index number index number ..."."""
    words = [f"{index} {number}" for index, number in zip(indices.tolist(), numbers, strict=True)]
    return (" ".join(words[start:stop]) for start, stop in pairwise(first.tolist()))


def _claim_lines(claim: Claim) -> Iterator[Line]:
    mdp = claim.mdp
    yield "format", verify.FORMAT
    yield "criterion", mdp.criterion if mdp.repeats else "finite"
    yield "sense", "min" if mdp.minimise else "max"
    yield "transitions", "probabilities" if mdp.stochastic else "weights"
    yield "objective", decimal_of(mdp.sign * claim.objective)
    yield "tolerance", verify.TOLERANCE
    for sentence in (_THE_MODEL, *claim.trusted):
        yield "trust", sentence.encode("unicode_escape").decode()


def _state_lines(model: DecimalMDP) -> Iterator[Line]:
    mdp = model.floats
    start, is_one_stage = _distribution(mdp.initial), len(mdp.stages) == 1
    for index, stage in enumerate(mdp.stages):
        check_time()
        period = "" if is_one_stage else f"period {stage.period}, "
        for state, name in enumerate(stage.states, start=mdp.state_starts[index]):
            opening = (1, start[state]) if index == 0 else (0, 0)
            yield state, *opening, model.discounts[index], _quoted(f"{period}{name}")


def _pair_lines(model: DecimalMDP) -> Iterator[Line]:
    mdp = model.floats
    actions = []
    for stage in mdp.stages:
        names = {code: _quoted(stage.actions[code]) for code in np.unique(stage.action).tolist()}
        actions += [names[code] for code in stage.action.tolist()]
    rewards = decimals_of(mdp.sign * mdp.reward)
    moves = _listings(model.first_entry, model.target, model.probability)
    return zip(range(mdp.n_pairs), mdp.state_of_pair.tolist(), actions, rewards, moves, strict=True)


def _constraint_lines(inequalities: Sequence[_Inequality]) -> Iterator[Line]:
    for index, row in enumerate(inequalities):
        (terms,) = _listings(np.array([0, len(row.pairs)]), row.pairs, row.amounts)
        yield index, _quoted(row.name), "<=" if row.sign > 0 else ">=", row.bound, row.constant, terms


def _policy_lines(weights: Decimals, policies: Sequence[DecimalPolicy]) -> Iterator[Line]:
    for weight, policy in zip(weights, policies, strict=True):
        yield "weight", weight
        yield from enumerate(_listings(policy.first, policy.pairs, policy.chances))


def _value_lines(ceilings: Iterable[tuple[str, Ceiling]]) -> Iterator[Line]:
    for title, (values, gains) in ceilings:
        yield (title,)
        yield from enumerate(values) if gains is None else zip(range(len(values)), values, gains, strict=True)
