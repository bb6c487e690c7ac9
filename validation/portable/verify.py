"""Checks the proof in its own folder, or in one that you name. Run it as: python -I verify.py [FOLDER]

It uses only Python's standard library, and it rounds nothing before it prints. It exits with 0 if the proof holds,
and with 1 if not. README.md describes the files, and gives the argument in full.

The one idea is a *ceiling*: a value for each state that is at least the amount of any action there, plus the expected
value of the next state. No policy collects more than the ceiling of its start. A ceiling on the rewards bounds the
optimum from above. A ceiling on the negated rewards, for one policy's own actions, bounds that policy from below.
"""

import decimal
import gc
import hashlib
import sys
from collections.abc import Iterable, Iterator
from decimal import Decimal
from functools import lru_cache
from operator import mul
from pathlib import Path
from typing import NamedTuple

FORMAT = "leadtime-proof 1"
DATA = ("claim", "states", "model", "constraints", "policy", "multipliers", "values")
FILES = (*(f"{name}.txt" for name in DATA), "problem.txt", "README.md", "verify.py")

# The widest bracket, as a share of the money that the policy moves; and the largest miss, as a share of a limit.
TOLERANCE = Decimal("1e-7")
# A policy may move no money. It then counts as moving this share of the largest reward, or of 1 if that is less.
LEAST_SCALE = Decimal("1e-3")

# Sums and products keep all their digits, and any rounding would raise an error. Nothing is ever divided.
EXACT = decimal.Context(decimal.MAX_PREC, traps=[decimal.Inexact, decimal.InvalidOperation, decimal.Overflow])
ZERO, ONE = Decimal(0), Decimal(1)

Lines = Iterator[list[str]]


class Rejected(Exception):
    """The proof does not hold."""


class Pair(NamedTuple):
    """A state with one of its actions. The weights are the next states' probabilities, times the discount."""

    state: int
    targets: tuple[int, ...]
    weights: tuple[Decimal, ...]

    def expected(self, values: list[Decimal]) -> Decimal:
        return sum(map(mul, self.weights, map(values.__getitem__, self.targets)), ZERO)


class Model(NamedTuple):
    criterion: str
    opens_a_round: list[bool]
    start: list[Decimal]
    pairs: list[Pair]


class Constraint(NamedTuple):
    """The amounts, by pair, may come to the limit at most. One that was stated with >= has its signs changed."""

    text: str
    amounts: dict[int, Decimal]
    limit: Decimal

    @property
    def allows_no_exception(self) -> bool:
        return self.limit == 0 and all(amount >= 0 for amount in self.amounts.values())

    @property
    def allowance(self) -> Decimal:
        """By how much a policy may miss it."""
        largest = max(map(abs, self.amounts.values()), default=ZERO) or ONE
        return TOLERANCE * max(abs(self.limit), min(largest, ONE))


Policy = list[dict[int, Decimal]]  # for each state, the probability of each pair that it may take


def require(holds: bool, reason: str) -> None:
    if not holds:
        raise Rejected(reason)


# Reading the files


def check_sums(folder: Path) -> None:
    """This only notices an accident, since anyone can compute the sums again. The mathematics does not rest on it."""
    listed = (folder / "SHA256SUMS").read_text("ascii").splitlines()
    for name, line in zip(FILES, listed, strict=True):
        digest = hashlib.sha256((folder / name).read_bytes()).hexdigest()
        require(line == f"{digest}  {name}", f"{name} does not match its line in SHA256SUMS")


def lines_of(folder: Path, name: str) -> Lines:
    with (folder / f"{name}.txt").open(encoding="ascii") as file:
        yield from (line.rstrip("\n").split("\t") for line in file if not line.startswith("#"))


def numbered(lines: Lines, count: int | None = None) -> Lines:
    """The next so many lines, or else all, without their first field. That must count them from 0."""
    position = 0
    while position != count and (line := next(lines, None)) is not None:
        if line[0] != str(position):
            raise Rejected(f"a line starts with {line[0][:40]!r} where {position} is due")
        yield line[1:]
        position += 1
    require(count in (None, position), f"a list ends after {position} of its {count} lines")


@lru_cache(maxsize=100_000)
def number(text: str) -> Decimal:
    value = Decimal(text)
    if not value.is_finite() or abs(value.adjusted()) > 2000:
        raise Rejected(f"{text[:40]!r} is not a finite number of a usable size")
    return value


def listing(text: str, count: int) -> tuple[tuple[int, ...], tuple[Decimal, ...]]:
    """Reads "index number index number ...", with indices below the count."""
    words = text.split()
    indices = tuple(map(int, words[::2]))
    if len(words) % 2 or (indices and not 0 <= min(indices) <= max(indices) < count):
        raise Rejected(f"{text[:40]!r} does not pair indices below {count} with numbers")
    return indices, tuple(map(number, words[1::2]))


def is_distribution(chances: Iterable[Decimal]) -> bool:
    chances = tuple(chances)
    return sum(chances) == 1 and min(chances) >= 0


def read_claim(folder: Path) -> tuple[dict[str, str], list[str]]:
    """The claim's keys, and what it takes on trust."""
    lines = list(lines_of(folder, "claim"))
    require(lines[:1] == [["format", FORMAT]], f"claim.txt is not in the format {FORMAT}")
    claim = {key: text for key, text in lines if key != "trust"}
    require(len(claim) == sum(key != "trust" for key, _ in lines), "claim.txt gives a key twice")
    require(claim["criterion"] in ("finite", "discounted", "average"), "the criterion is unknown")
    require(claim["sense"] in ("max", "min"), "the sense is unknown")
    require(claim["transitions"] in ("probabilities", "weights"), "the kind of transitions is unknown")
    require(number(claim["tolerance"]) == TOLERANCE, f"the claim's tolerance is not this script's, {TOLERANCE}")
    return claim, [text for key, text in lines if key == "trust"]


def read_model(folder: Path, claim: dict[str, str]) -> tuple[Model, list[Decimal]]:
    """The model, and the reward of each pair."""
    model = Model(claim["criterion"], [], [], [])
    discounts: list[Decimal] = []
    rewards: list[Decimal] = []
    for opens, chance, discount, _name in numbered(lines_of(folder, "states")):
        model.opens_a_round.append(bool(("0", "1").index(opens)))
        model.start.append(number(chance))
        discounts.append(number(discount))
        require(opens == "1" or model.start[-1] == 0, "the process may start in the middle of a round")
        require(0 <= discounts[-1] <= 1, "a discount is not between 0 and 1")
    require(is_distribution(model.start), "the starting probabilities are no distribution")

    for owner, _name, reward, moves in numbered(lines_of(folder, "model")):
        state, (targets, weights) = int(owner), listing(moves, len(discounts))
        if weights and (min(weights) <= 0 or (claim["transitions"] == "probabilities" and sum(weights) != 1)):
            raise Rejected(f"the transitions of pair {len(rewards)} are no distribution")
        if discounts[state] == 0:
            targets, weights = (), ()
        elif discounts[state] != 1:
            weights = tuple(discounts[state] * weight for weight in weights)
        model.pairs.append(Pair(state, targets, weights))
        rewards.append(number(reward))
    owners = [pair.state for pair in model.pairs]
    require(owners == sorted(owners), "the pairs are not in the order of their states")
    require(set(owners) == set(range(len(discounts))), "the states of the pairs are not those of states.txt")
    return model, rewards


def read_constraints(folder: Path, model: Model) -> list[Constraint]:
    constraints = []
    for name, operator, bound, constant, terms in numbered(lines_of(folder, "constraints")):
        sign, (pairs, amounts) = {"<=": 1, ">=": -1}[operator], listing(terms, len(model.pairs))
        signed = {pair: sign * amount for pair, amount in zip(pairs, amounts, strict=True)}
        require(len(signed) == len(pairs), f"the constraint {name} lists a pair twice")
        constraints.append(Constraint(f"{name} {operator} {bound}", signed, sign * (number(bound) - number(constant))))
    return constraints


def read_mixture(folder: Path, model: Model) -> list[tuple[Decimal, Policy]]:
    """The policies, each with the probability that it is drawn at the start. Mostly there is just one."""
    mixture, lines = [], lines_of(folder, "policy")
    for _title, weight in lines:
        policy = []
        for state, (taken,) in enumerate(numbered(lines, len(model.start))):
            chances = dict(zip(*listing(taken, len(model.pairs)), strict=True))
            is_its_own = all(model.pairs[pair].state == state and chance > 0 for pair, chance in chances.items())
            if not is_its_own or sum(chances.values()) != 1:
                raise Rejected(f"the policy in state {state} is no distribution over that state's actions")
            policy.append(chances)
        mixture.append((number(weight), policy))
    require(is_distribution(weight for weight, _ in mixture), "the policies' weights are no distribution")
    return mixture


# The mathematics


def check_rounds(model: Model) -> None:
    """Checks that the criterion is well defined, whatever the policy. Without that, a ceiling would prove nothing.

    Every transition leads to a later state, or opens a new round. What a round hands on to the next must be nothing
    for a finite horizon, less than 1 with a discount, and exactly 1 for an average.
    """
    repeats = model.criterion != "finite"
    for state, targets, _ in model.pairs:
        if not all(target > state or (repeats and model.opens_a_round[target]) for target in targets):
            raise Rejected(f"state {state} leads back to an earlier state, so a round may never end")
    if not repeats:
        return
    handed_on = [ONE if opens else ZERO for opens in model.opens_a_round]
    for pair in reversed(model.pairs):
        if not model.opens_a_round[pair.state]:
            handed_on[pair.state] = max(handed_on[pair.state], pair.expected(handed_on).normalize())
    for pair in model.pairs:
        if model.criterion == "average" and pair.expected(handed_on) != handed_on[pair.state]:
            raise Rejected(f"from state {pair.state}, the next round does not follow with probability 1")
        if model.criterion == "discounted" and model.opens_a_round[pair.state] and pair.expected(handed_on) >= 1:
            raise Rejected(f"the round from state {pair.state} is not discounted")


def risky_pairs(model: Model, forbidden: set[int]) -> set[int]:
    """The forbidden pairs, and those that may lead to a state in which every pair is risky."""
    if not forbidden:
        return set()
    safe_pairs_left = [0] * len(model.start)
    leading_to: list[list[int]] = [[] for _ in model.start]
    for index, pair in enumerate(model.pairs):
        safe_pairs_left[pair.state] += 1
        for target in pair.targets:
            leading_to[target].append(index)
    risky, waiting = set(), list(forbidden)
    while waiting:
        index = waiting.pop()
        if index not in risky:
            risky.add(index)
            state = model.pairs[index].state
            safe_pairs_left[state] -= 1
            if safe_pairs_left[state] == 0:
                waiting += leading_to[state]
    return risky


def ceiling(model: Model, amounts: list[Decimal], lines: Lines, title: str, unused: Iterable[int] = ()) -> Decimal:
    """Checks the next block of values, and returns the most of the amounts that any policy can collect.

    That is among the policies that keep away from the ``unused`` pairs.
    """
    require(next(lines, None) == [title], f"values.txt lacks the block {title!r}")
    is_average, skipped = model.criterion == "average", set(unused)
    rows = [tuple(map(number, row)) for row in numbered(lines, len(model.start))]
    require({len(row) for row in rows} == {2 if is_average else 1}, f"{title}: a line has too many or too few numbers")
    values, gains = [row[0] for row in rows], [row[-1] for row in rows]
    for index, (pair, amount) in enumerate(zip(model.pairs, amounts, strict=True)):
        allowed = values[pair.state]
        if is_average:
            # No action may raise the gain. One that lowers it cannot recur for ever, so its amount does not count.
            drop = gains[pair.state] - pair.expected(gains)
            if drop < 0:
                raise Rejected(f"{title}: an action in state {pair.state} leads to a higher gain")
            if drop > 0:
                continue
            if model.opens_a_round[pair.state]:
                allowed += gains[pair.state]
        if index not in skipped and amount + pair.expected(values) > allowed:
            raise Rejected(f"{title}: Bellman's inequality fails in state {pair.state}")
    return sum(map(mul, model.start, gains if is_average else values), ZERO)


def best_possible(
    model: Model, rewards: list[Decimal], priced: list[tuple[Constraint, Decimal]], lines: Lines
) -> Decimal:
    """No policy that meets the constraints earns more. Each is charged at its multiplier, and its limit is repaid."""
    charged, repaid, forbidden = list(rewards), ZERO, set[int]()
    for constraint, multiplier in priced:
        require(multiplier >= 0, f"the multiplier of {constraint.text} is negative")
        repaid += multiplier * constraint.limit
        for pair, amount in constraint.amounts.items():
            charged[pair] -= multiplier * amount
        if constraint.allows_no_exception:
            forbidden.update(pair for pair, amount in constraint.amounts.items() if amount > 0)
    return ceiling(model, charged, lines, "optimum", risky_pairs(model, forbidden)) + repaid


def chain_of(model: Model, policy: Policy) -> Model:
    """The model in which each state has one action: to follow the policy."""
    pairs = []
    for state, chances in enumerate(policy):
        if len(chances) == 1:  # the same as below, only quicker
            pairs.append(model.pairs[min(chances)])
            continue
        targets = tuple(target for pair in chances for target in model.pairs[pair].targets)
        weights = tuple(chance * weight for pair, chance in chances.items() for weight in model.pairs[pair].weights)
        pairs.append(Pair(state, targets, weights))
    return model._replace(pairs=pairs)


def performance(
    model: Model, rewards: list[Decimal], constraints: list[Constraint], policy: Policy, lines: Lines
) -> list[Decimal]:
    """What a policy earns at least, the money that it moves at least, and then each constraint's total at most."""
    chain = chain_of(model, policy)

    def by_state(amounts: list[Decimal]) -> list[Decimal]:
        return [sum((chance * amounts[pair] for pair, chance in chances.items()), ZERO) for chances in policy]

    earned = -ceiling(chain, by_state([-reward for reward in rewards]), lines, "earned")
    moved = -ceiling(chain, by_state([-abs(reward) for reward in rewards]), lines, "moved")
    totals = []
    for index, constraint in enumerate(constraints):
        amounts = by_state([constraint.amounts.get(pair, ZERO) for pair in range(len(rewards))])
        if constraint.allows_no_exception and model.criterion != "average":
            doomed = risky_pairs(chain, {state for state, amount in enumerate(amounts) if amount > 0})
            require(not any(model.start[state] for state in doomed), f"the policy may break {constraint.text}")
            totals.append(ZERO)
        else:
            totals.append(ceiling(chain, amounts, lines, f"constraint {index}"))
    return [earned, moved, *totals]


def rounded(value: Decimal, digits: int, direction: str) -> Decimal:
    return decimal.Context(digits, direction).normalize(value) + 0


def check(folder: Path) -> str:
    """Bounds all policies, evaluates the given one, and compares the two with the claim."""
    check_sums(folder)
    claim, trusted = read_claim(folder)
    model, as_stated = read_model(folder, claim)
    check_rounds(model)
    sign = 1 if claim["sense"] == "max" else -1
    rewards = [sign * reward for reward in as_stated]  # from here on, more is better
    constraints = read_constraints(folder, model)
    multipliers = [number(text) for (text,) in numbered(lines_of(folder, "multipliers"))]

    values = lines_of(folder, "values")
    bound = best_possible(model, rewards, list(zip(constraints, multipliers, strict=True)), values)
    figures = [ZERO] * (2 + len(constraints))
    for weight, policy in read_mixture(folder, model):
        found = performance(model, rewards, constraints, policy, values)
        figures = [total + weight * figure for total, figure in zip(figures, found, strict=True)]
    require(next(values, None) is None, "values.txt has lines left over")
    earned, moved, *totals = figures

    met = []
    for constraint, total in zip(constraints, totals, strict=True):
        miss = rounded(total - constraint.limit, 2, decimal.ROUND_CEILING)
        require(total - constraint.limit <= constraint.allowance, f"the policy may miss {constraint.text} by {miss:g}")
        how = f"to within {miss:g} (allowed: {constraint.allowance:.1e})" if miss > 0 else "with no tolerance"
        met.append(f"The policy meets {constraint.text} {how}.")

    # The claim is a rounded number, so the bracket is stretched to hold it. It must be narrow even then.
    largest_reward = max(map(abs, rewards)) or ONE
    widest = TOLERANCE * max(moved, LEAST_SCALE * min(ONE, largest_reward))
    require(abs(bound - earned) <= widest, f"the bracket, {sign * earned:.12g} to {sign * bound:.12g}, is too wide")
    ends = sign * earned, sign * bound, number(claim["objective"])
    require(max(ends) - min(ends) <= widest, f"the objective is near {sign * earned:.12g}, and not as claimed")

    lower, upper = rounded(min(ends), 15, decimal.ROUND_FLOOR), rounded(max(ends), 15, decimal.ROUND_CEILING)
    rivals = "none that meets the constraints" if constraints else "no policy"
    report = [
        f"VERIFIED: the bracket is [{lower:f}, {upper:f}].",
        f"The policy does at least as well as one end, and {rivals} does better than the other.",
        f"Claimed: {claim['objective']} ({claim['sense']}, {model.criterion}). Widest bracket allowed: {widest:.1e}.",
        f"Checked exactly: {len(model.start):,} states and {len(model.pairs):,} state-action pairs.",
        *met,
    ]
    return "\n".join([*report, "Taken on trust:", *(f"- {text}" for text in trusted)])


def verify(folder: Path) -> str:
    """What the proof in a folder establishes. Raises Rejected, with the reason, if it does not hold."""
    try:
        with decimal.localcontext(EXACT):
            return check(folder)
    except OSError as error:
        raise Rejected(f"cannot read {Path(error.filename or folder).name}: {error.strerror}") from None
    except (ValueError, LookupError, ArithmeticError) as error:
        raise Rejected(f"a file is not in the format {FORMAT} ({type(error).__name__}: {error})") from None


if __name__ == "__main__":
    gc.disable()  # nothing here forms a cycle, and searching millions of pairs for one takes much time
    try:
        require(len(sys.argv) <= 2, "name at most one folder")
        print(verify(Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).resolve().parent))
    except Rejected as rejection:
        sys.exit(f"NOT VERIFIED: {rejection}")
