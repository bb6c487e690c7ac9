"""The best threshold policy of a general MDP, by the search and the MILP that find a scenario's rationing levels."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dp.arrays import Bools, Floats, Ints
from dp.deadline import FIRST_ANSWER_SECONDS, LEAST_SECONDS, Deadline
from dp.errors import InputError, OutOfTime, SolverFailure, suggestion
from dp.mdp import MDP
from dp.named_policy import Decisions, NamedPolicy
from dp.parts import Part, reader_of
from dp.total import Endless
from leadtime.model.options import TimeLimit, deadline_of
from leadtime.results.page import Page
from leadtime.results.wording import LISTED, constraint_rows, verdict
from leadtime.solving.general.problem import MDPProblem, MDPSource
from leadtime.solving.general.solution import MDPSolution
from leadtime.solving.general.solve import solve_mdp
from lpmodels.side import Constraint, Infeasible
from lpmodels.thresholds import LevelBound, ThresholdRule, best_levels_by_milp, best_levels_by_search
from validation.certificate import Certificate
from validation.levels import MILP_STATES, among_all_levels, coverage_of, with_the_milp
from validation.proof import prove
from validation.tabular import Record, Tabular

_MOST_LEVELS_TO_WEIGH = 50_000_000  # groups x periods x values of the part


@dataclass(frozen=True, eq=False, repr=False)
class ThresholdPolicy(Tabular, NamedPolicy):
    """The best threshold policy, beside the optimum. Figures are in the MDP's own sense.

    Attributes:
        threshold: The lowest value of the part at which it takes ``above``, or None if it never does. With ``changes``
            it is a list with one for each period, and with ``by`` a dict with one for each value of that part.
        solution: The solution under that threshold.
        optimum: The solution without one.
        certificate: The evidence that no other threshold does better.
        rule: The policy in words.
    """

    threshold: Any
    solution: MDPSolution
    optimum: MDPSolution
    certificate: Certificate
    rule: str

    @property
    def objective(self) -> float:
        """What the threshold policy earns, or costs."""
        return self.solution.objective

    @property
    def loss(self) -> float:
        """How much worse it is than the optimum."""
        return max(0.0, self.optimum.proof.objective - self.solution.proof.objective)

    @property
    def _decisions(self) -> Sequence[Decisions]:
        return self.solution._decisions

    @property
    def _repeats(self) -> bool:
        return self.solution._repeats

    def _as_mdp_problem(self) -> MDPProblem:
        return self.optimum._as_mdp_problem()

    def to_records(self) -> list[Record]:
        """A row for each threshold."""
        if isinstance(self.threshold, dict):
            return [{"by": group, "threshold": level} for group, level in self.threshold.items()]
        return [{"threshold": self.threshold}]

    def _remarks(self) -> list[str]:
        return [self.rule, self.certificate.verdict]

    def page(self) -> Page:
        """The result on one screen."""
        rounding = 1e-10 * abs(self.optimum.objective)
        optimum = f"{self.optimum.objective:.9g}" + ("" if self.optimum.certificate.ok else " (not proven)")
        loss = f"{self.loss:.4g}" if self.loss > rounding else "0"
        page = Page().facts({"Objective": f"{self.objective:.9g}", "Optimum": optimum, "Loss": loss}).say(self.rule)
        if isinstance(self.threshold, dict | list):
            rows = self.to_records()
            page.table(
                list(rows[0]),
                ([str(cell).replace("None", "never") for cell in row.values()] for row in rows[: 2 * LISTED]),
            )
            if len(rows) > 2 * LISTED:
                page.say(f"{len(rows) - 2 * LISTED:,} more thresholds are not shown.")
        page = verdict(constraint_rows(page, self.solution.constraints), self.certificate)
        return page.say("That is among the threshold policies.") if self.certificate.ok else page

    def __str__(self) -> str:
        return self.page().text()

    def _repr_html_(self) -> str:
        return self.page().html()

    def __repr__(self) -> str:
        return (
            f"ThresholdPolicy(threshold={self.threshold}, objective={self.objective:.9g}, proven={self.certificate.ok})"
        )


def best_threshold(
    mdp: MDPSource,
    part: Part,
    below: Any,
    above: Any,
    *,
    by: Part | None = None,
    changes: int | None = None,
    constraints: Sequence[Constraint] = (),
    time_limit: TimeLimit = None,
) -> ThresholdPolicy:
    """Finds the best policy that takes one action below a threshold, and another from there up.

    The rule holds in the states that allow both. Any other action stays allowed, and is taken where that is best.

    Args:
        mdp: The MDP; or an MDP file, a solution or an edited Pyomo model, whose constraints are kept.
        part: The part of the state to compare: a field's name, a position in the tuple, or a function of the state.
        below: The action below the threshold; or a list of actions, or a function that tells them.
        above: Likewise, from the threshold up.
        by: Another part, each of whose values gets a threshold of its own (a switching curve).
        changes: With a finite horizon, how often the threshold may change; by default never.
        constraints: From ``mdp_constraint``.
        time_limit: Seconds, by default 300. Then the best threshold so far is returned as unproven.

    Returns:
        The threshold, its solution, and what it loses against the optimum.

    Raises:
        InputError: An argument is wrong, or the model is past a size limit.
        Infeasible: No threshold policy meets the constraints.
        SolverFailure: No answer was found.

    Example:
        Each job that is admitted earns 6, and costs 1 an hour until it leaves.

        >>> import dp, leadtime
        >>> def events(jobs, action):
        ...     return [(2.0 * (action == "admit" and jobs < 30), jobs + 1, 6), (2.0 * (jobs > 0), jobs - 1, 0)]
        >>> queue = dp.from_rates(
        ...     start=0, actions=lambda jobs: ["admit", "refuse"], events=events, reward_rate=lambda jobs, action: -jobs
        ... )
        >>> leadtime.best_threshold(queue, "state", below="admit", above="refuse")
        ThresholdPolicy(threshold=4, objective=7.6, proven=True)
    """
    problem = MDPProblem.of(mdp, constraints).without_risk("best_threshold")
    model, side = problem.mdp, problem.side
    if changes is not None and (model.repeats or not isinstance(changes, int | np.integer) or changes < 0):
        raise InputError("changes: expected a whole number from 0 up, for a finite horizon")
    stated = _StatedRule(model, part, below, above, by, by_period=changes is not None)
    rule, deadline = stated.rule, deadline_of(time_limit).patient(FIRST_ANSWER_SECONDS)
    optimum = solve_mdp(problem, method="dp", time_limit=deadline.at_most(deadline.remaining / 3))
    relax = partial(_best_between, problem, rule, deadline)
    guesses = _guesses(rule, optimum.proof.policy) if changes is None and optimum.traps is None else []
    is_hard = by is not None and len(guesses) > 1  # bounds that may draw lots prune few curves
    best = best_levels_by_search(relax, rule.shape, rule.never, changes or 0, deadline, guesses, polishes=is_hard)
    checks = coverage_of(best, rule.never, changes or 0)
    if best.objective == -np.inf:
        if not all(check.ok for check in checks):
            raise SolverFailure("the search found nothing feasible, but its branches do not cover every threshold")
        raise Infeasible("no threshold policy " + ("meets the constraints" if side.names else "has a finite total"))
    allowed = rule.allowed(best.levels, best.levels)
    under_it = MDPProblem(model.restricted(allowed), side.on(allowed))
    solution = solve_mdp(under_it, time_limit=deadline.at_least(LEAST_SECONDS))
    earned = solution.proof.objective
    certificate = among_all_levels(solution.certificate, earned, best, checks)
    if not best.finished:
        note = f"The time limit stopped the search: no threshold does better than {model.sign * best.bound:.9g}."
        certificate = certificate.extended(notes=(note,))
    elif not model.is_long_run and model.n_states <= MILP_STATES:
        milp = partial(best_levels_by_milp, model, side, rule, changes or 0)
        certificate = with_the_milp(certificate, milp, earned, deadline.strict)
    threshold = stated.threshold_of(best.levels)
    return ThresholdPolicy(threshold, solution, optimum, certificate, stated.in_words(threshold))


def _guesses(rule: ThresholdRule, optimal: Floats) -> list[Ints]:
    """The levels nearest to the optimum. If that draws lots, those may break a constraint, so some beside them too."""
    nearest = rule.nearest_levels(optimal)
    draws_lots = (optimal[rule.pair] > 0) & (optimal[rule.pair] < 1)
    if not draws_lots.any():
        return [nearest]
    in_those_groups = np.zeros(rule.shape, dtype=np.int64)
    in_those_groups[rule.group[draws_lots]] = 1
    # Move the groups that draw lots, then all groups a little, and last to "always" and "never", one of which is often
    # feasible.
    moves: list[Any] = [0, in_those_groups, -in_those_groups, 1, -1, 2, -2, rule.never, -rule.never]
    return [np.clip(nearest + move, 0, rule.never) for move in moves]


def _best_between(
    problem: MDPProblem, rule: ThresholdRule, deadline: Deadline, lowest: Ints, highest: Ints
) -> LevelBound:
    """The constrained LP with the actions that all these levels bar taken out. Each of its optima is proven."""
    allowed, time_left = rule.allowed(lowest, highest), deadline.at_least(LEAST_SECONDS)
    try:
        proof = prove(problem.mdp, problem.side, method="dp", budget=time_left, allowed=allowed, explained=False)
    except (Infeasible, Endless):  # the optimum is finite, so a total without end is one of losses
        return LevelBound(-np.inf)
    if proof.traps is not None and proof.traps.include_a_start:
        return LevelBound(proof.traps.value)
    if proof.certificate.ok:
        return LevelBound(proof.objective, rule.nearest_levels(proof.policy))
    if time_left.expired:
        raise OutOfTime("the time limit was reached before any threshold was evaluated")
    earned, bound = proof.certificate.bracket
    return LevelBound(bound, rule.nearest_levels(proof.policy), earned)


class _StatedRule:
    """The user's rule as a ThresholdRule. A level is a position among the sorted values of the part."""

    def __init__(self, mdp: MDP, part: Part, below: Any, above: Any, by: Part | None, by_period: bool):
        is_below, is_above = _pairs_with(mdp, below, "below"), _pairs_with(mdp, above, "above")
        if (is_below & is_above).any():
            raise InputError(f"below and above: both name {mdp.action_label(int((is_below & is_above).argmax()))!r}")
        has_both = (mdp.per_state(1.0 * is_below) > 0) & (mdp.per_state(1.0 * is_above) > 0)
        if not has_both.any():
            raise InputError("below and above: no state allows both, so there is nothing to choose")
        is_governed = has_both[mdp.state_of_pair]
        pair = np.flatnonzero(is_governed & (is_below | is_above))
        labels = [mdp.state_labels[state][1] for state in np.flatnonzero(has_both).tolist()]
        owner = np.cumsum(has_both)[mdp.state_of_pair[pair]] - 1
        self._part, self._values, score = _ranked(part, labels, "part")
        self._by, self._groups, group = _ranked((lambda state: 0) if by is None else by, labels, "by")
        self._has_groups, self._by_period = by is not None, by_period
        self._has_other_actions = len(pair) < is_governed.sum()
        self._below, self._above = (_actions_in_words(mdp, flags & is_governed) for flags in (is_below, is_above))
        slot = np.searchsorted(mdp.pair_starts, pair, side="right") - 1 if by_period else 0 * pair
        shape = len(self._groups), len(mdp.periods) if by_period else 1
        if shape[0] * shape[1] * len(self._values) > _MOST_LEVELS_TO_WEIGH:
            raise InputError(f"by: its values times those of the part are past the limit of {_MOST_LEVELS_TO_WEIGH:,}")
        self.rule = ThresholdRule(pair, is_above[pair], group[owner], slot, score[owner], shape, mdp.n_pairs)

    def threshold_of(self, levels: Ints) -> Any:
        values = [*self._values, None]
        rows = [[values[level] for level in row] for row in levels.tolist()]
        by_group = [row if self._by_period else row[0] for row in rows]
        return dict(zip(self._groups, by_group, strict=True)) if self._has_groups else by_group[0]

    def in_words(self, threshold: Any) -> str:
        if threshold is None:
            rule = f"Take {self._below} at every value of {self._part}, and never {self._above}."
        else:
            level = "its threshold" if self._has_groups or self._by_period else threshold
            rule = f"Take {self._below} while {self._part} is below {level}, and {self._above} from there up."
        if self._has_groups:
            rule += f" Each value of {self._by} has a threshold of its own."
        return rule + (
            " The other actions stay allowed, and are taken where they are best." if self._has_other_actions else ""
        )


def _pairs_with(mdp: MDP, given: Any, field: str) -> Bools:
    """The pairs whose action is the given one, is in the given list, or passes the given test."""
    known = list(dict.fromkeys(action for stage in mdp.periods for action in stage.actions))
    if callable(given):
        chosen = list(filter(given, known))
    else:
        chosen = list(given) if isinstance(given, list | set) else [given]
    for action in chosen:
        if action not in known:
            raise InputError(f"{field}: the MDP has no action {action!r}; {suggestion(str(action), map(str, known))}")
    flags = np.zeros(mdp.n_pairs, dtype=bool)
    for index, stage in enumerate(mdp.periods):
        flags[mdp.pairs_of(index)] = np.array([action in chosen for action in stage.actions])[stage.action]
    return flags


def _actions_in_words(mdp: MDP, pairs: Bools) -> str:
    names: dict[Hashable, None] = {}
    for index, stage in enumerate(mdp.periods):
        names |= dict.fromkeys(stage.actions[code] for code in np.unique(stage.action[pairs[mdp.pairs_of(index)]]))
    return " or ".join(map(repr, list(names)[:4])) + (" or the like" if len(names) > 4 else "")


def _ranked(part: Part, states: Sequence[Hashable], field: str) -> tuple[str, list[Any], Ints]:
    """The part's name, its values in order, and each state's position among those."""
    read: Callable[[Any], Any]
    name, read = reader_of(part, states[0], field)
    by_state = list(map(read, states))
    if field == "part" and not all(isinstance(value, int | float | np.number) for value in by_state):
        odd = next(value for value in by_state if not isinstance(value, int | float | np.number))
        raise InputError(f"part: {name} must be a number to have a threshold, unlike {odd!r}")
    try:
        values = sorted(set(by_state))
    except TypeError:  # the groups need no order
        values = list(dict.fromkeys(by_state))
    position = {value: at for at, value in enumerate(values)}
    return name, values, np.array([position[value] for value in by_state])
