"""States a solution as a claim about one stored MDP, and says what lies between that MDP and the user's problem."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dp.arrays import Floats
from dp.deadline import Deadline
from dp.errors import InputError, TooLarge
from leadtime.engines.engine import Task, Unsuited
from leadtime.engines.mdp_engine import MDPEngine
from leadtime.engines.position.engine import PositionEngine
from leadtime.engines.table import engines_for
from leadtime.model.levels import level_table
from leadtime.model.money import COSTS, framing_of
from leadtime.model.options import Options
from leadtime.model.problem import Problem
from leadtime.model.stock_range import StockRange
from leadtime.results.solution import Solution
from leadtime.solving.general.solution import MDPSolution
from validation.portable.writing import (
    MAX_CONSTRAINT_NUMBERS,
    MAX_PAIRS,
    MAX_TRANSITIONS,
    Claim,
    require_a_provable_model,
)

# The constraints are first written out over all pairs. Past this size, that is not worth its memory.
_MOST_DENSE_AMOUNTS = 10 * MAX_CONSTRAINT_NUMBERS


def claim_of(solution: Solution | MDPSolution, deadline: Deadline) -> Claim:
    if not isinstance(solution, Solution | MDPSolution):
        raise InputError(f"solution: expected the result of solve or solve_mdp, not {type(solution).__name__}")
    if not solution.certificate.ok:
        raise InputError(f"proof: only a proven answer has one, and this is {solution.certificate.verdict}")
    return _of_an_mdp(solution) if isinstance(solution, MDPSolution) else _of_a_scenario(solution, deadline)


def require_multipliers(is_deterministic: bool, has_constraints: bool) -> None:
    if is_deterministic and has_constraints:
        raise InputError("proof: not available for a deterministic policy under constraints, as it has no multipliers")


def require_a_provable_problem(problem: Problem, options: Options, stock: StockRange) -> None:
    """Refuses, before a solve, what could not be given a proof after it."""
    next(_engines_with_an_mdp(problem, options, stock))


def _of_an_mdp(solution: MDPSolution) -> Claim:
    if solution.with_risk is not None:
        raise InputError("proof: not available under a limit on risk")
    proof, mdp = solution.proof, solution.proof.mdp
    require_a_provable_model(mdp, proof.side)
    require_multipliers(proof.prices is None, bool(proof.side.names))
    mixture = [(1.0, proof.policy)]
    if not proof.is_stationary:
        mixture = [(weight, mdp.policy_of(choice)) for weight, choice in proof.mixture]
    prices = np.zeros(0) if proof.prices is None else proof.prices
    trusted = [
        "That you mean the starting probabilities of states.txt. If you gave none, all states are equally likely."
    ]
    if mdp.step_time is not None:
        trusted.append("That leadtime has uniformised your rates or durations correctly, into the steps of this MDP.")
    return Claim(mdp, proof.side, mixture, prices, proof.objective, trusted)


def _engines_with_an_mdp(problem: Problem, options: Options, stock: StockRange) -> Iterator[MDPEngine]:
    """Those whose MDP is within the limits of a proof, smallest first. Raises TooLarge once there is no other."""
    if options.method == "bounds":
        raise InputError("proof: only a proven answer has one, and the method bounds proves none")
    problem.require_no_risk("proof")
    require_multipliers(options.deterministic, bool(problem.goal.side.names))
    options = replace(options, method="dp", find_kinks=False, max_pairs=MAX_PAIRS)  # the builder stops at the limit
    for kind in engines_for(problem, options, stock):
        if not issubclass(kind, MDPEngine):
            continue
        try:
            engine = kind(problem, options, stock)
            if len(problem.goal.side.names) * engine.pairs > _MOST_DENSE_AMOUNTS:
                continue
            require_a_provable_model(engine.mdp, engine.side)
        except (TooLarge, Unsuited):
            continue
        yield engine
    raise TooLarge(
        f"proof: it lists the whole MDP, and this one is past the limits of {MAX_PAIRS:,} state-action pairs, "
        f"{MAX_TRANSITIONS:,} transitions and {MAX_CONSTRAINT_NUMBERS:,} numbers for the constraints; "
        f"{_smaller(problem)}. Without --proof, leadtime may still prove the answer by its own checks"
    )


def _smaller(problem: Problem) -> str:
    if problem.scenario.is_pooled:
        return "it must list every number of units that a cycle may sell, so try a shorter supplier_lead_time or lots"
    return "use fewer periods or cycles, or count stock and orders in larger lots"


def _of_a_scenario(solution: Solution, deadline: Deadline) -> Claim:
    """The solution's own policy, whichever engine found it, on the smallest MDP that can express it."""
    # The objective of a Pyomo model that minimises is reported with its own sign.
    objective = -solution.objective_on_grid if solution.problem.goal.minimise else solution.objective_on_grid
    deadline.report("building the proof's model")
    engines = _engines_with_an_mdp(solution.problem, solution.options, solution.stock_range)
    while True:
        engine = next(engines)
        try:
            return _on_the_mdp_of(engine, solution, objective, deadline)
        except (TooLarge, Unsuited):
            continue


def _on_the_mdp_of(engine: MDPEngine, solution: Solution, objective: float, deadline: Deadline) -> Claim:
    mdp, side = engine.mdp, engine.side
    prices: Floats = np.zeros(0)
    policy, _ = engine.on_pairs(solution.plan)
    if side.names:
        # A solution reports one-sided rates at a kink, which need not be multipliers of the LP.
        proof = engine.solve(Task(engine.options, deadline)).proof
        assert proof is not None and proof.prices is not None
        prices = proof.prices
    if solution.options.levels is not None:
        table = level_table(solution.scenario, solution.options.levels)
        allowed = engine.allowed_between(table, table)
        if allowed is not None:
            mdp, side, policy = mdp.restricted(allowed), side.on(allowed), policy[allowed]
    return Claim(mdp, side, [(1.0, policy)], prices, objective, list(_trusted(engine, solution)), _described(solution))


def _described(solution: Solution) -> str:
    """The scenario as a file that ``load`` reads, after some comments."""
    import tomli_w

    problem, stock = solution.problem, solution.scenario.stock_before_ordering
    orders = (
        f"{reached - stock} with probability {chance:.6g}" for reached, chance in solution.order_up_to_chances.items()
    )
    comments = ["The scenario that this proof is about.", f"The policy's first order is {', or '.join(orders)}."]
    if problem.dynamics is not None:
        comments.append(f"Its rules were changed in Python, by the class {problem.dynamics.__name__!r}.")
    if problem.edits is not None:
        comments.append("It was edited in Pyomo. model.txt and constraints.txt have the edited objective and rows.")
    return "".join(f"# {comment}\n" for comment in comments) + tomli_w.dumps(solution.scenario.to_dict())


def _trusted(engine: MDPEngine, solution: Solution) -> Iterator[str]:
    scenario, stock, options = solution.scenario, engine.stock, solution.options
    rules = "the scenario and your changes to it" if solution.problem.is_edited else "the scenario"
    yield f"That leadtime has built this MDP correctly from {rules}; see problem.txt."
    if framing_of(scenario) is COSTS and solution.problem.goal.is_profit:
        yield "That you read the objective as a profit. All prices are 0, so it is the expected cost with a minus sign."
    if not engine.covers_all_stock:
        limits = (
            f"{stock.top:,}" if len(set(stock.limits)) == 1 else f"{min(stock.limits):,} to {stock.top:,}, by cycle"
        )
        yield f"That no policy gains by ordering up to more stock than the model allows: {limits}."
    if stock.floor is not None:
        yield (
            f"That no policy gains by leaving the stock position below {stock.floor:,} after an order, and that the "
            "backlog beyond the model's deepest state is too unlikely to matter."
        )
    if isinstance(engine, PositionEngine):
        yield (
            "That the stock position is all that a policy needs to know, and that orders are best served as they "
            "come. The model has one step for a cycle's demand, without the far tail of its distribution."
        )
    elif engine.dynamics.is_reduced:
        yield (
            "That the reduction is exact: its states hold the stock alone, and a promise is charged when it is made. "
            "The surplus bypasses the cycle, so some transitions are weights that sum to more than 1."
        )
    if scenario.is_pooled:
        yield "That the time within a cycle does not matter, so that its orders can be pooled into one."
    if solution.discretisation is not None:
        yield (
            f"That a grid of {scenario.n_periods:,} periods stands for demand in continuous time. The bracket is the "
            f"grid's. The reported profit, {solution.profit:.6f}, adds an extrapolation of "
            f"{solution.grid_correction:+.6f}, which is an estimate and is not proven."
        )
    if options.levels is not None:
        yield "That the model has just the actions that your rationing levels allow. The optimum is among those."
    if options.order_up_to is not None:
        yield f"That the model has just the first order that you imposed, up to a stock of {options.order_up_to:,}."
