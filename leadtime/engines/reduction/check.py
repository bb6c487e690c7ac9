"""The reduction's certificates. The bounds come from residual.py and priced.py, which share no code with the solver."""

import numpy as np

from dp.arrays import Floats, Ints
from leadtime.engines.reduction.conditions import is_papers_model
from leadtime.engines.reduction.priced import PricedReduction
from leadtime.engines.reduction.recursion import ReducedOptimum, Reduction
from leadtime.engines.reduction.residual import value_and_residual
from leadtime.engines.stored.accounting import totals_of
from leadtime.engines.stored.inventory import InventoryModel
from leadtime.model.goal import Goal
from leadtime.model.measures import Totals, cycle_count
from leadtime.model.money import money_moved, smallest_amount
from leadtime.scenario.schema import Scenario
from validation.certificate import Certificate
from validation.checks import TOLERANCE, relative
from validation.judge import Evidence, scale_of
from validation.proof import Proof

# The reduction credits stock and charges it again. The two cancel only to this share of their size.
_CREDIT_ROUNDING = 1e-15


def certify(
    reduction: Reduction, solved: ReducedOptimum, imposed_levels: Ints | None, lp_was_wanted: bool
) -> Certificate:
    """For an answer that was found without an MDP. The paper's model has a bound that is as quick as its solve."""
    scenario = reduction.scenario
    flows = solved.plan.flows(scenario.discount ** np.arange(scenario.n_cycles))
    if is_papers_model(scenario):
        profit, residual = value_and_residual(
            solved.plan, reduction.limits, reduction.order_up_to, imposed_levels is not None
        )
        evidence = _evidence(scenario, profit, profit + residual, flows.discounted_totals())
        checks = (
            evidence.compared("policy_value", profit - solved.profit, 1e-8),
            evidence.compared("bellman_residual", residual),
        )
        summary = f"Bellman-residual bound by separate code (no LP): no policy earns over {residual:.1e} more"
    else:
        separate = PricedReduction(scenario, reduction.limits, levels=imposed_levels, order_up_to=reduction.order_up_to)
        profit, bound = flows.profit(), separate.optimum()
        evidence = _evidence(scenario, profit, bound, flows.discounted_totals())
        checks = (
            evidence.compared("policy_value", profit - solved.profit),
            evidence.compared("separate_recursion", bound - solved.profit),
        )
        summary = "the policy, evaluated forward, reaches the optimum of a separate recursion (no LP)"
    certificate = Certificate.judged("bellman-residual", summary, checks, evidence)
    if not (lp_was_wanted and is_papers_model(scenario)):
        return certificate
    rows = 2 * (max(reduction.limits) + 1) * scenario.n_periods * scenario.n_cycles
    return certificate.extended(notes=(f"The LP was not solved: with {rows:,} rows it is too large to try unasked.",))


def _evidence(scenario: Scenario, earned: float, bound: float, discounted: Totals) -> Evidence:
    """The opening stock is credited as if it had been bought, in every cycle that it lasts."""
    rounding = _CREDIT_ROUNDING * scenario.costs.purchase * abs(scenario.stock_before_ordering) * scenario.n_cycles
    moved = max(abs(earned), money_moved(scenario, discounted))
    return Evidence(earned - rounding, bound + rounding, moved, smallest_amount(scenario))


def confirm(proof: Proof, model: InventoryModel, goal: Goal, columns: Floats, levels: Ints | None) -> Proof:
    """For an answer on the reduced MDP: other code must find the same optimum, with the rows at their prices.

    ``columns`` are what the goal's terms come to.
    """
    scenario = model.scenario
    weights = goal.gain if proof.prices is None else goal.side.priced(goal.gain, proof.prices)
    barred = abs(goal.side.on_pairs[np.flatnonzero(proof.side.absolute)]).sum(axis=0) > 0
    measures = [term.measure(scenario) for term in goal.terms[1:]]
    theirs = PricedReduction(
        scenario,
        model.dynamics.limits,
        money=float(weights[0]),
        priced=list(zip(weights[1:].tolist(), measures, strict=True)),
        barred=[measure for measure, is_barred in zip(measures, barred[1:], strict=True) if is_barred],
        levels=levels,
        order_up_to=model.dynamics.order_up_to,
    ).optimum()
    ours = proof.objective if proof.priced_optimum is None else proof.priced_optimum
    evidence = _without_credits(proof, model, goal, columns)
    # The prices may cancel the objective, so the rounding is that of the priced terms too.
    priced_terms = float(np.abs(weights - goal.gain) @ np.abs(columns))
    # A policy may move no money at all, while rounding builds up in the values over all the cycles.
    least_scale = scale_of(0.0, evidence.smallest_amount) * cycle_count(scenario)
    check = relative("separate_recursion", theirs - ours, max(evidence.scale, least_scale) + priced_terms, TOLERANCE)
    return proof.judged(proof.certificate.with_evidence(evidence).extended(check))


def _without_credits(proof: Proof, model: InventoryModel, goal: Goal, columns: Floats) -> Evidence:
    """The reduced MDP credits stock at the close and charges it again, which is no money that the policy moves."""
    scenario, evidence = model.scenario, proof.certificate.evidence
    assert evidence is not None
    cycles = np.arange(len(model.cycles) + 1)
    pairs = np.diff([model.mdp.pair_starts[model.ordering_stage(cycle)] for cycle in cycles.tolist()])
    discounted = totals_of(model, proof.flow * np.repeat(scenario.discount ** cycles[:-1], pairs))
    point = np.zeros(0) if proof.point is None else proof.point
    moved = goal.money_moved(columns, point, money_moved(scenario, discounted))
    rounding = _CREDIT_ROUNDING * evidence.money_moved
    return Evidence(evidence.earned - rounding, evidence.bound + rounding, moved, goal.smallest_amount(scenario))
