"""Is someone else's answer feasible and optimal, and if not, where does it lose?"""

import itertools
import os
from contextlib import nullcontext, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from dp.arrays import Ints
from dp.deadline import Deadline
from dp.errors import InputError, TooLarge
from dp.evaluation import occupancy
from dp.listed import END
from dp.named_policy import NamedPolicy
from leadtime.disk import PathLike, about
from leadtime.engines.card import CardPolicy
from leadtime.engines.engine import Unsuited
from leadtime.engines.own_policy import DrawsLots, OwnPolicy, OwnPolicyLike, own_policy, require_own_policy
from leadtime.engines.policy import Decider
from leadtime.engines.reduction.engine import ReducedMDPEngine
from leadtime.engines.stored.adoption import adopt
from leadtime.engines.stored.engine import StoredEngine
from leadtime.engines.table import FULL_LP_MEGABYTES, REDUCED_LP_MEGABYTES
from leadtime.files import policy_in
from leadtime.files.export import AnyModel, exporting_solver
from leadtime.files.mdp_file import MDPFile
from leadtime.files.policy_file import SavedPolicy, is_policy_file, load_policy, load_scenario_policy
from leadtime.files.solver_solution import read_answer, read_flows
from leadtime.model.dynamics import check_first_order
from leadtime.model.levels import Levels, level_table, periods_of
from leadtime.model.menu import Menu
from leadtime.model.options import QUICK, Options, TimeLimit, deadline_of
from leadtime.model.problem import Problem, Source
from leadtime.model.stock_range import StockRange
from leadtime.results.practical_rule import PracticalRule
from leadtime.results.solution import Solution
from leadtime.solving.general.problem import MDPProblem, MDPSource, is_general
from leadtime.solving.grid import on_grid
from leadtime.solving.level_search import LevelSearch
from leadtime.solving.practical.finding import RuleFinder
from leadtime.solving.solve import solver_for, solver_for_study
from leadtime.solving.solver import Solver
from leadtime.studies.following.verdict import Judgement, Sampling
from leadtime.studies.mdp_policies import policy_on
from leadtime.studies.saved_rules import as_saved, audit_of, problem_for, refitted, require_a_fit, rule_for
from leadtime.tables.opening import Spelling
from leadtime.tables.table import Table
from lpmodels.constrained import solve_constrained
from lpmodels.highs import SolverFailure
from lpmodels.side import Infeasible, Side
from validation.audit import (
    POLICY_TOLERANCE,
    Audit,
    Describe,
    Mistake,
    audit_flow,
    audit_policy,
    audit_values,
    with_coverage,
)
from validation.proof import Proof, prove

_BLOCKS = 10
_STORED = replace(QUICK, stored=True)


def check(
    source: AnyModel,
    answer: PathLike | OwnPolicyLike | SavedPolicy | Solution | PracticalRule | NamedPolicy,
    *,
    time_limit: TimeLimit = None,
    encoding: str | None = None,
    decimal: str | None = None,
    paths: int | None = None,
    seed: int = 0,
) -> Audit:
    """Judges an answer from elsewhere against the optimum.

    A function, an agent or a saved policy is evaluated exactly where that is quick, and else by simulation.

    Args:
        source: A scenario, a problem or a general MDP.
        answer: A file with levels, a decision table, a value table, a saved policy or a solution of the exported LP.
            It may also be a function ``policy(period, state, allowed)`` that returns one of ``allowed``, a solution, or
            a policy from ``load_policy``. A scenario takes an agent with ``act(observation)`` too, and a general MDP a
            function of the state alone, or a dict of states and actions.
        time_limit: Seconds, by default 300. What it cuts short is reported as unproven.
        encoding: The file's encoding, if it is not recognised.
        decimal: Its decimal mark, if that is ambiguous.
        paths: Simulates so many paths. By default, there are enough for a margin of 1.5% of the loss, or for 20 s.
        seed: The same seed gives the same paths.

    Returns:
        Whether it is feasible and optimal, what it loses and within which ``margin``, and its costliest decisions.

    Raises:
        InputError: The file cannot be read or does not fit the model, or a decision is not allowed.

    Example:
        >>> import leadtime
        >>> def first_come(period, state, allowed):
        ...     if period == 0:
        ...         return 9
        ...     return "deliver" if "deliver" in allowed else "promise"
        >>> audit = leadtime.check(leadtime.load("examples/paper.toml"), first_come)
        >>> round(audit.loss, 2), audit.margin
        (33.96, 0.0)
    """
    deadline, spelling, sampling = deadline_of(time_limit), Spelling(encoding, decimal), Sampling(paths, seed)
    if is_general(source):
        if paths is not None:
            raise InputError("paths: a policy for a general MDP is always evaluated exactly; see simulate")
        return _check_for_mdp(source, answer, spelling, deadline)
    problem = Problem.of(source)
    if isinstance(answer, NamedPolicy):
        raise InputError("policy: it is for a general MDP, not for a scenario")
    if isinstance(answer, Solution | PracticalRule):
        answer = as_saved(answer)
    if isinstance(answer, SavedPolicy):
        return _check_saved(problem, answer, None, sampling, deadline)
    if not isinstance(answer, str | os.PathLike):
        return _check_own(problem, answer, sampling, deadline)
    if is_policy_file(answer):
        return _check_saved(problem, load_scenario_policy(answer, problem.dynamics), answer, sampling, deadline)
    return _check_table(problem, answer, spelling, deadline)


def _check_own(problem: Problem, given: OwnPolicyLike, sampling: Sampling, deadline: Deadline) -> Audit:
    require_own_policy(given)
    solver = solver_for_study(problem, deadline)
    menu = Menu(solver.problem)
    policy = own_policy(given, menu)
    return _check_decider(solver, menu, policy, policy.kind, sampling)


def _check_saved(
    problem: Problem, saved: SavedPolicy, path: PathLike | None, sampling: Sampling, deadline: Deadline
) -> Audit:
    solver = solver_for_study(problem_for(saved, problem, deadline), deadline)
    with about("policy" if path is None else path):
        require_a_fit(saved, solver.problem)
    if isinstance(saved.plan, CardPolicy) and not problem.has_risk:
        return _check_rule(rule_for(RuleFinder(solver, solver.solve()), saved.plan), deadline)
    menu = Menu(solver.problem)
    return _check_decider(solver, menu, refitted(saved, solver, menu), "saved policy", sampling)


def _check_decider(solver: Solver, menu: Menu, policy: Decider, kind: str, sampling: Sampling) -> Audit:
    problem = solver.problem
    if problem.goal.layout is None:
        return _corrected(Judgement(solver, menu, policy, sampling).audit(kind), problem)
    # The edits name single flows, so the policy is put on the model that has those.
    if sampling.paths is not None:
        raise InputError("paths: under edits that name single flows, a policy is always evaluated exactly")
    engine, proof = _optimum(solver)
    try:
        with policy.repeating_itself() if isinstance(policy, OwnPolicy) else nullcontext():
            adopted = adopt(engine.model, policy)
    except DrawsLots:
        raise InputError(
            "policy: under edits that name single flows, one that draws lots must return its chances"
        ) from None
    return _corrected(replace(audit_policy(proof, adopted.policy), kind=kind), problem)


def _check_table(problem: Problem, answer: PathLike, spelling: Spelling, deadline: Deadline) -> Audit:
    problem.require_no_risk("check of a table")
    content = read_answer(answer, [*policy_in.COLUMNS, *problem.scenario.waiting_names], spelling)
    if isinstance(content, str):
        engine, proof = _optimum(exporting_solver(problem, deadline))
        return _corrected(
            audit_flow(proof, read_flows(answer, content, engine.mdp, spelling), _describer(engine)), engine.problem
        )
    has_states = content.find("stock", "n") is not None
    is_values = has_states and content.find("decision", "action") is None and content.find("value") is not None
    if problem.scenario.needs_grid or problem.scenario.is_pooled:  # the file's own grid is the one to judge it on
        periods = policy_in.last_period(content) - (1 if is_values else 0)
        problem = on_grid(problem, deadline, periods=max(1 if problem.scenario.can_be_pooled else 2, periods))
    if has_states and content.find("decision", "action") is not None:
        return _corrected(_check_decisions(problem, content, deadline), problem)
    if is_values and problem.scenario.is_average:
        raise content.error("an average per cycle has only relative values; check its levels or decisions instead")
    if is_values:
        engine, proof = _optimum(Solver(problem, replace(_STORED, model="full"), deadline))
        values = policy_in.read_values(content, engine.model)
        with about(answer):
            audit = _corrected(audit_values(proof, values, _describer(engine)), problem)
        model, mdp, (listed, selling) = engine.model, engine.mdp, np.zeros((2, len(values)), dtype=bool)
        for cycle, period in itertools.product(range(len(model.cycles)), range(1, model.periods + 2)):
            states = mdp.states_of(model.arrival_stage(cycle, period))
            listed[states], selling[states] = True, period <= model.periods
        return with_coverage(audit, ~np.isnan(values), listed, selling & (mdp.per_state(proof.flow) > 0))
    levels, order_up_to = policy_in.read_levels(content, problem.scenario)
    if order_up_to is not None:
        with about(answer):
            check_first_order(problem.scenario, order_up_to)
    left_open = "the orders" if order_up_to is None else "any later orders"
    coverage = f"The levels leave {left_open} and all other choices open, so the best ones for them were used."
    return replace(check_levels(problem, levels, order_up_to, time_limit=deadline), coverage=coverage)


def _corrected(audit: Audit, problem: Problem) -> Audit:
    to_time = problem.continuous_time
    profit, optimum = to_time.objective(audit.profit), to_time.objective(audit.optimal_profit)
    coverage = audit.coverage
    if to_time.error:
        grid = (
            f"The rates were put on a grid of {problem.scenario.n_periods:,} periods, and the proof is for that grid."
        )
        coverage = f"{coverage} {grid}".strip()
    return replace(audit, profit=profit, optimal_profit=optimum, error=audit.error + to_time.error, coverage=coverage)


def _check_rule(rule: PracticalRule, deadline: Deadline) -> Audit:
    """Audits a practical rule. Where the model is small enough to store, it lists the costliest decisions too."""
    audit, problem, stock = audit_of(rule), rule.problem, rule.optimum.stock_range
    if rule.is_simulated or problem.scenario.is_infinite or _is_past_the_lp(problem, stock):
        return audit
    with suppress(Unsuited, TooLarge, SolverFailure):
        engine, proof = _optimum(Solver(problem, _smallest(problem), deadline, stock))
        policy, _ = engine.on_pairs(rule.plan)
        return replace(audit, mistakes=audit_policy(proof, policy, _describer(engine)).mistakes)
    return audit


def _check_for_mdp(source: MDPSource, answer: Any, spelling: Spelling, deadline: Deadline) -> Audit:
    problem = MDPProblem.of(source).without_risk("check")
    mdp, side = problem.mdp, problem.side
    if not isinstance(answer, str | os.PathLike):
        policy = policy_on(mdp, answer)
        audit = audit_policy(prove(mdp, side, budget=deadline), policy)
        if not side.names:
            return audit
        values = side.on_pairs @ occupancy(mdp, policy) + side.offset
        return replace(audit, constraints={side.names[row]: float(values[row]) for row in side.plain_rows()})
    if is_policy_file(answer):
        saved = load_policy(answer)
        with about(answer):
            return _check_for_mdp(problem, saved, spelling, deadline)
    content = read_answer(answer, policy_in.COLUMNS, spelling)
    if isinstance(content, str):
        return audit_flow(prove(mdp, side, budget=deadline), read_flows(answer, content, mdp, spelling))
    is_from_a_model_checker = isinstance(source, MDPFile) and bool(source.question)
    is_values, numbers = policy_in.read_mdp_table(content, mdp, is_from_a_model_checker)
    proof = prove(mdp, side, budget=deadline)
    with about(answer):
        if not is_values:
            return audit_policy(proof, numbers)
        listed = np.ones(mdp.n_states, dtype=bool) if proof.traps is None else ~proof.traps.states
        needed = listed & (mdp.starts_a_round > 0)
        if is_from_a_model_checker and mdp.stages[0].states[-1] == END:  # the file has no such state
            listed[len(mdp.initial) - 1] = needed[len(mdp.initial) - 1] = False
        return with_coverage(audit_values(proof, numbers), ~np.isnan(numbers), listed, needed)


def _optimum(solver: Solver, room: int = 0) -> tuple[StoredEngine, Proof]:
    """The stored engine and its proof, with ``room`` for the stock that someone else's policy orders up to."""
    solver.stock = solver.stock.at_least(solver.problem.scenario, room)
    answer, engine = solver.answer(method="both")
    assert isinstance(engine, StoredEngine)
    assert answer.proof is not None
    return engine, answer.proof.judged(answer.certificate)


def _describer(engine: StoredEngine) -> Describe:
    """Names a state without its promises where they do not matter, so that like mistakes are listed once."""
    mdp = engine.mdp
    if not ReducedMDPEngine.accepts(engine.problem, QUICK):
        return mdp.describe_state

    def describe(state: int) -> str:
        period, label = mdp.state_label(state)
        known: Any = label
        return f"period {period}, {replace(known, promised=()) if period else known}"

    return describe


def _smallest(problem: Problem) -> Options:
    return replace(_STORED, model="reduced" if ReducedMDPEngine.accepts(problem, QUICK) else "full")


def check_levels(
    scenario: Source, levels: Levels, order_up_to: int | None = None, *, time_limit: TimeLimit = None
) -> Audit:
    """Judges levels. Every decision that they leave open is made as well as possible.

    Args:
        scenario: A scenario; or a problem, a solution or an edited Pyomo model, whose changes are kept.
        levels: Rationing levels to impose: one for all, or by class a level or a list with one per period.
        order_up_to: Imposes the stock after the first order.
        time_limit: Seconds, by default 300. What it cuts short is reported as unproven.

    Returns:
        Whether they are optimal, and what they lose.

    Raises:
        InputError: An argument is wrong, or the model is past a size limit.
        Infeasible: No policy meets the constraints.
        SolverFailure: No answer was found.
    """
    deadline = deadline_of(time_limit)
    if Problem.of(scenario).scenario.needs_grid or Problem.of(scenario).scenario.is_pooled:
        scenario = on_grid(Problem.of(scenario), deadline, periods=periods_of(levels))
    quick = solver_for(scenario, QUICK, deadline)
    problem = quick.problem
    table = level_table(problem.scenario, levels)
    if order_up_to is not None:
        check_first_order(problem.scenario, order_up_to)
    if _is_past_the_lp(problem, quick.stock) and not problem.has_goal:
        return _check_levels_in_blocks(quick, table, order_up_to)
    room = order_up_to or 0
    if problem.needs_ranging:
        room = max(room, _stock_that_suits(problem, levels, order_up_to, deadline))
    engine, proof = _optimum(Solver(problem, _smallest(problem), deadline, quick.stock), room)
    mdp, allowed = engine.mdp, engine.rule.allowed(table, table)
    if order_up_to is not None:
        first = slice(0, mdp.first_pair[1])
        allowed[first] = mdp.stages[0].action[first] == order_up_to - problem.scenario.stock_before_ordering
        if not allowed[first].any():
            raise InputError(f"order_up_to: the dynamics do not allow a first order up to {order_up_to}")
    try:
        best = solve_constrained(mdp, proof.side, deadline, allowed=allowed)
    except Infeasible:  # the audit then names the constraints that the levels break
        best = solve_constrained(mdp, Side.of([], mdp.n_pairs), deadline, allowed=allowed)
    return _corrected(replace(audit_policy(proof, best.policy, _describer(engine)), kind="levels"), problem)


def _is_past_the_lp(problem: Problem, stock: StockRange) -> bool:
    if ReducedMDPEngine.accepts(problem, QUICK):
        return ReducedMDPEngine.cost(problem, QUICK, stock).megabytes > REDUCED_LP_MEGABYTES
    return StoredEngine.cost(problem, QUICK, stock).megabytes > FULL_LP_MEGABYTES and not problem.scenario.is_infinite


def _stock_that_suits(problem: Problem, levels: Levels, order_up_to: int | None, deadline: Deadline) -> int:
    """A stock range for imposed levels, which may need more stock than the optimum does."""
    try:
        return Solver(problem, replace(QUICK, levels=levels, order_up_to=order_up_to), deadline).solve().stock_range.top
    except (Infeasible, SolverFailure):
        return 0


def _check_levels_in_blocks(solver: Solver, table: Ints, order_up_to: int | None) -> Audit:
    """Past the MDP's size, the loss is split by freeing the periods a block at a time, last first."""
    imposing = Solver(solver.problem, replace(QUICK, order_up_to=order_up_to), solver.deadline, solver.stock)
    search, optimum, periods = LevelSearch(imposing), solver.solve(), table.shape[1]
    edges = np.unique(np.linspace(0, periods, _BLOCKS + 1).astype(int))
    profits = []
    for edge in edges:
        is_fixed = np.arange(periods) < edge
        lowest, highest = np.where(is_fixed, table, 0), np.where(is_fixed, table, search.engine.highest_level)
        profits.append(search.profit_within(lowest, highest, solver.deadline))
    orders = f"order up to {order_up_to}", f"order up to {optimum.order_up_to}"
    mistakes = [Mistake("period 0", *orders, optimum.profit - profits[0])]
    for at, cost in enumerate(-np.diff(profits)):
        mistakes.append(
            Mistake(f"periods {edges[at] + 1} to {edges[at + 1]}", "these levels", "the optimal levels", float(cost))
        )
    loss, noise = optimum.profit - profits[-1], POLICY_TOLERANCE * abs(optimum.profit)
    ranked = tuple(sorted((m for m in mistakes if m.cost > noise), key=lambda m: -m.cost))
    optimal = loss <= noise and optimum.certificate.ok
    return Audit("levels", profits[-1], optimum.profit, loss, True, optimal, (), ranked, optimum.certificate)


def _check_decisions(problem: Problem, table: Table, deadline: Deadline) -> Audit:
    stock = StockRange.first(problem)
    dynamics = stock.dynamics(problem)
    decisions = policy_in.read_decisions(table, problem.scenario, dynamics.more_names)
    if stock.floor is not None and (lowest := decisions.lowest_target(dynamics)) is not None:
        stock = replace(stock, floor=min(stock.floor, lowest))  # a long backlog is allowed, even if it is not wise
    options = replace(_smallest(problem) if decisions.width == 1 else replace(_STORED, model="full"), every_order=True)
    room = decisions.highest_stock if problem.scenario.capacity is None else 0
    engine, proof = _optimum(Solver(problem, options, deadline, stock), room)
    mdp, adopted = engine.mdp, adopt(engine.model, decisions)
    # A decision that is not allowed is replaced by the optimal one, so that the rest can still be judged.
    policy = np.where(adopted.illegal[mdp.state_of_pair], proof.policy, adopted.policy)
    if not decisions.has_orders:
        policy = np.where(engine.is_ordering, engine.with_best_orders(adopted.completed(proof.policy)), policy)
    with about(table.path):
        audit = replace(audit_policy(proof, policy, _describer(engine)), kind="decision table")
    if not decisions.has_orders:
        audit = replace(audit, coverage="The table has no orders, so the best ones for its answers were used.")
    broken = np.flatnonzero(adopted.illegal & (mdp.per_state(occupancy(mdp, policy)) > 0))
    if not broken.size:
        return audit
    problem_text = (
        f"{broken.size:,} decisions are not allowed, the first at {mdp.describe_state(int(broken[0]))}; "
        f"optimal ones stand in for them"
    )
    return replace(audit, feasible=False, optimal=False, problems=(problem_text, *audit.problems))
