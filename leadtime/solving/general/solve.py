"""Solves any finite MDP, with the same certificate as a scenario gets."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dp.deadline import Deadline
from dp.distribution import RiskMeasure
from dp.errors import InputError
from dp.profit_so_far import with_profit_so_far
from leadtime.model.goal import Term
from leadtime.model.options import TimeLimit, deadline_of
from leadtime.scenario.constraints import Constraint as RiskLimit
from leadtime.scenario.constraints import naming_risk
from leadtime.solving.general.problem import MDPProblem, MDPSource, as_a_list
from leadtime.solving.general.solution import MDPSolution
from lpmodels.side import Constraint
from lpmodels.tails import RiskProgram
from validation.exact import as_written, check_exact_size, verify_exactly
from validation.proof import Method, prove, with_kinks
from validation.risk import prove_with_risk


def solve_mdp(
    mdp: MDPSource,
    constraints: Sequence[Constraint | RiskLimit] = (),
    method: Method = "both",
    *,
    deterministic: bool = False,
    exact: bool = False,
    time_limit: TimeLimit = None,
    cvar_share: float | None = None,
) -> MDPSolution:
    """Solves any finite MDP, and proves the answer.

    Args:
        mdp: The MDP; or an MDP file, a solution or an edited Pyomo model, whose constraints are kept.
        constraints: From ``mdp_constraint`` or ``load_mdp``; or a Constraint on ``profit_below`` or ``cvar``.
        method: "both" checks dynamic programming against the LP; "dp" or "lp" uses one.
        deterministic: Whether to forbid drawing lots under constraints, which takes a MILP.
        exact: Whether to add a proof in rational arithmetic.
        time_limit: Seconds, by default 300. What it cuts short is reported as unproven.
        cvar_share: Makes the objective the mean of this share of the worst runs.

    Returns:
        The values, the policy and the certificate.

    Raises:
        InputError: An argument is wrong, or the model is past a size limit.
        Infeasible: No policy meets the constraints.
        SolverFailure: No answer was found.

    Example:
        A machine wears half the time. Running it worn costs 3 a step, and a repair costs 6.

        >>> import dp, leadtime
        >>> rows = [("new", "run", "new", 0.5, 0), ("new", "run", "worn", 0.5, 0)]
        >>> rows += [("worn", "run", "worn", 1, 3), ("worn", "repair", "new", 1, 6)]
        >>> solution = leadtime.solve_mdp(dp.from_transitions(rows, criterion="average", sense="min"))
        >>> solution.policy(), round(solution.objective, 6)
        (['run', 'repair'], 2.0)
    """
    constraints = as_a_list(constraints)
    rows, deadline = [each for each in constraints if isinstance(each, Constraint)], deadline_of(time_limit)
    if cvar_share is not None or len(rows) < len(constraints):
        if exact or deterministic:
            raise InputError("exact and deterministic: not available together with a limit on risk")
        problem = MDPProblem.of(mdp).without_risk("solving again")
        solution = _with_risk(problem, constraints, cvar_share, method, deadline)
        return replace(solution, _problem=replace(MDPProblem.of(problem, rows), has_risk=True))
    problem = MDPProblem.of(mdp, rows).without_risk("solving again")
    if exact:
        _require_fractions_to_be_possible(problem, deterministic)
    proof = prove(problem.mdp, problem.side, method=method, deterministic=deterministic, budget=deadline)
    proof = with_kinks(proof, deadline)
    solution = MDPSolution(proof.without_traps, traps=proof.traps, _problem=problem)
    return _in_fractions(solution, deadline) if exact else solution


def _require_fractions_to_be_possible(problem: MDPProblem, deterministic: bool) -> None:
    if deterministic and problem.side.names:
        raise InputError("exact: not available for a deterministic policy under constraints")
    if problem.side.names and problem.mdp.criterion == "total":
        raise InputError("exact: not available under constraints on a total")
    if problem.side.variables.names:
        raise InputError("exact: not available together with added variables")
    if problem.mdp.step_time is not None:
        raise InputError("exact: not available with rates or durations, whose uniformised probabilities are rounded")
    check_exact_size(problem.mdp)


def _in_fractions(solution: MDPSolution, deadline: Deadline) -> MDPSolution:
    proof, mdp, traps = solution.proof, solution.proof.mdp, solution.traps
    result = verify_exactly(as_written(mdp, proof.side), proof.policy, proof.objective, proof.certificate, deadline)
    policy = proof.policy if result.choice is None else mdp.policy_of(result.choice)
    proof = replace(proof, policy=policy, certificate=result.certificate)
    objective = None if traps is not None and traps.include_a_start else result.objective
    return replace(solution, proof=proof, exact_objective=objective, exact_values=result.values)


def _with_risk(
    problem: MDPProblem,
    constraints: Sequence[Constraint | RiskLimit],
    cvar_share: float | None,
    method: Method,
    deadline: Deadline,
) -> MDPSolution:
    """Each limit on risk has a column of its own, and so has the objective. Costs count as negative profits."""
    mdp, rows, measures, in_rows = problem.mdp, [], [], []
    if problem.side.variables.names:
        raise InputError("constraints: a limit on risk is not available together with added variables")
    for row, each in enumerate(constraints):
        if isinstance(each, RiskLimit):
            measures.append(_risk_measure_of(each))
            in_rows.append(len(problem.side.names) + row)
            ends = -np.inf if each.min is None else each.min, np.inf if each.max is None else each.max
            rows.append(Constraint(each.name, np.zeros(mdp.n_pairs), *ends))
        elif isinstance(each, Constraint):
            rows.append(each)
        else:
            raise InputError(f"constraints[{row + 1}]: expected one from mdp_constraint, or a Constraint on risk")
    if cvar_share is not None:
        measures.append(_risk_measure_of(naming_risk("cvar", share=cvar_share)))
    side = MDPProblem.of(problem, rows).side
    gain, on_rows = 1.0 * (np.arange(len(measures)) == len(in_rows)), np.zeros((len(side.names), len(measures)))
    on_rows[in_rows, np.arange(len(in_rows))] = 1.0
    reward = mdp.reward if cvar_share is None else np.zeros(mdp.n_pairs)
    program = RiskProgram(reward, side, measures, gain, on_rows)
    with deadline.enforced():
        found = prove_with_risk(program, with_profit_so_far(mdp), method, deadline)
    return MDPSolution(found.proof, with_risk=found)


def _risk_measure_of(limit: RiskLimit) -> RiskMeasure:
    if (measure := Term.of(limit).risk) is None:
        raise InputError(f"constraints: {limit.measure} is for scenarios; a general MDP takes mdp_constraint")
    return measure
