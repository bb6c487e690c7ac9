"""An answer at any size: a certain upper bound from the fluid LP, and a simulated policy from its duals."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from dp.arrays import Floats
from leadtime.engines.engine import MOST_SECONDS, Answer, Cost, Earnings, ExplainsConflicts, Task, Unsuited
from leadtime.engines.fluid.paths import Paths, simulate_paths
from leadtime.engines.fluid.plan import ProtectionPlan
from leadtime.engines.fluid.program import FluidProgram, FluidSolution
from leadtime.engines.fluid.protection import Rules, Safety, protection_from
from leadtime.engines.fluid.tuning import tune
from leadtime.engines.plan import Plan
from leadtime.engines.shadow_prices import constraint_results
from leadtime.model.answers import DELIVER
from leadtime.model.features import features
from leadtime.model.goal import Goal
from leadtime.model.levels import level_table
from leadtime.model.options import Options
from leadtime.model.problem import Problem
from leadtime.model.stock_range import StockRange
from lpmodels.conflicts import ConstraintsConflict, explain_by
from lpmodels.highs import SolverFailure
from lpmodels.side import Infeasible, Side, SideSolution
from validation.certificate import Certificate, Check
from validation.intervals import deviations_for
from validation.judge import Evidence

CONFIDENCE = 0.999
# Either of these takes about the most time that an engine is given.
MAX_STEPS = 4_000_000  # periods in all cycles
MAX_VARIABLES = 300_000
_MEGABYTES, _MEGABYTES_PER_VARIABLE = 300, 0.01
# Simulated periods, and the fewest and most paths.
_TUNING, _JUDGING = (1_500_000, 8, 2_000), (100_000_000, 200, 40_000)
_HURRIED = (5_000_000, 200, 4_000)
_MOST_COUNTS = 10_000_000
_ATTEMPTS = 5
_TUNING_SEED, _JUDGING_SEED = 1, 2


class FluidEngine(ExplainsConflicts):
    title = "the bounds"
    supports = features(
        *("capacity", "capacity_list", "max_stock", "allow_reject", "supplier_lead_time", "demand_factor"),
        *("min_order", "pack_size", "order_fee", "batches_over_cycles"),
        *("holding_per_period", "lost_cost", "waiting_cost", "costly_opening_stock"),
        *("whole_orders", "split_orders", "long_promises"),
        *("goal", "cycle_service", "cycle_spend", "deterministic", "model_full"),
    )
    is_exact = False
    is_for_large_models = True
    covers_all_stock = True

    def __init__(self, problem: Problem, options: Options, stock: StockRange):
        super().__init__(problem, options, stock)
        self._dynamics = stock.dynamics(problem, options.order_up_to)

    @classmethod
    def cost(cls, problem: Problem, options: Options, stock: StockRange) -> Cost:
        """The simulation grows with the periods, and the LP with its variables."""
        scenario = problem.scenario
        classes, starts = len(scenario.classes), scenario.longest_lead_time + 2
        variables = scenario.n_cycles * classes * max(starts, classes * min(scenario.n_cycles, 24) / 50)
        share = max(scenario.n_periods * scenario.n_cycles / MAX_STEPS, variables / MAX_VARIABLES)
        return Cost(share * MOST_SECONDS, _MEGABYTES + variables * _MEGABYTES_PER_VARIABLE)

    @cached_property
    def _program(self) -> FluidProgram:
        return FluidProgram(self.problem.scenario, self._dynamics.order_up_to)

    @cached_property
    def _terms(self) -> Floats:
        """(terms, variables)."""
        goal, scenario = self.problem.goal, self.problem.scenario
        return np.array([self._program.gain(goal.weights(scenario, picked)) for picked in np.eye(len(goal.terms))])

    def _relax(self, side: Side, gain: Floats) -> FluidSolution:
        return self._program.solve(
            gain @ self._terms, replace(side, on_pairs=sparse.csr_array(side.on_pairs @ self._terms))
        )

    def _simulate(self, rules: Rules, effort: tuple[int, int, int], *seed: int) -> Paths:
        scenario, (steps, fewest, most) = self.problem.scenario, effort
        counts = scenario.n_cycles * len(scenario.classes) * (DELIVER + 1 + scenario.longest_lead_time)
        paths = np.clip(min(steps // (scenario.n_periods * scenario.n_cycles), _MOST_COUNTS // counts), fewest, most)
        return simulate_paths(scenario, rules, int(paths), seed, is_poisson=self.problem.grid is not None)

    def _estimates(self, paths: Paths, goal: Goal) -> tuple[Floats, Floats, Floats]:
        """The terms' means; and of the objective and then each row, the mean and how far that may be off."""
        scenario = self.problem.scenario
        terms = np.column_stack([paths.profit(), *(paths.measure(term.measure(scenario)) for term in goal.terms[1:])])
        forms = np.vstack([goal.gain, goal.side.on_pairs.toarray()])
        means, errors, freedom = paths.estimate(np.hstack([terms, terms @ forms.T]))
        # An event too rare to have been seen can still move the mean.
        unseen_chance = -np.log(1 - CONFIDENCE) / len(terms)
        unseen = unseen_chance * np.array([self._program.swing(form) for form in forms @ self._terms])
        count = len(goal.terms)
        return means[:count], means[count:], deviations_for(CONFIDENCE, freedom) * errors[count:] + unseen

    def solve(self, task: Task) -> Answer:
        goal, side = task.goal or self.problem.goal, self.problem.goal.side
        task.budget.report("solving the fluid LP")
        relaxed = planned = self._relax(side, goal.gain)
        allowance, aimed = np.zeros(len(side.names)), side
        for attempt in range(_ATTEMPTS):
            rules = self._tuned(goal, planned, allowance, task)
            task.budget.report("simulating the policy on fresh paths")
            paths = self._simulate(rules, _HURRIED if task.budget.remaining < 5 else _JUDGING, _JUDGING_SEED, attempt)
            terms, means, margins = self._estimates(paths, goal)
            below, above = side.lower - (means - margins)[1:], (means + margins)[1:] - side.upper
            if (np.maximum(below, above) <= 0).all():
                return self._answer(goal, relaxed, rules, paths, terms, float(margins[0]))
            # Aim further inside the rows that were missed, in the tuning and in the LP's plan.
            allowance += np.where(np.maximum(below, above) > 0, margins[1:], 0.0)
            aimed = replace(
                aimed, lower=aimed.lower + 1.2 * np.maximum(below, 0), upper=aimed.upper - 1.2 * np.maximum(above, 0)
            )
            try:
                planned = self._relax(aimed, goal.gain)
            except (Infeasible, SolverFailure):
                aimed = side
            if task.budget.expired:
                break
        missed = side.names[np.maximum(below, above).argmax()]
        raise SolverFailure(f"no simulated policy met {missed} with confidence; none earns over {relaxed.bound:,.2f}")

    def _tuned(self, goal: Goal, planned: FluidSolution, allowance: Floats, task: Task) -> Rules:
        scenario, side, options = self.problem.scenario, goal.side, task.options
        levels = None if options.levels is None else level_table(scenario, options.levels)
        priced = side.priced(goal.gain, planned.prices) @ self._terms
        protection = protection_from(self._program, priced, planned, levels, options.order_up_to)

        def score(safety: Safety) -> tuple[float, float]:
            """Meeting the rows comes first."""
            _, means, margins = self._estimates(self._simulate(protection.rules(safety), _TUNING, _TUNING_SEED), goal)
            missed = np.maximum(side.lower - means[1:], means[1:] - side.upper) + allowance + margins[1:] / 3
            return -float(np.sum(np.maximum(missed, 0.0) / side.unit)), float(means[0])

        return protection.rules(tune(score, task.budget.at_most(task.budget.remaining / 2)))

    def _answer(
        self, goal: Goal, relaxed: FluidSolution, rules: Rules, paths: Paths, terms: Floats, margin: float
    ) -> Answer:
        side, earned = goal.side, float(goal.gain @ terms)
        lower = min(earned - margin, relaxed.bound)
        checks = (
            Check("promises_kept", float(not paths.keeps_promises()), 0.0),
            Check("bound_holds", max(0.0, earned - 2 * margin - relaxed.bound) / (abs(earned) + margin + 1e-300), 1e-9),
        )
        summary = f"on {len(paths.last):,} fresh paths it earns at least {lower:,.2f} with {CONFIDENCE:.1%} confidence"
        if side.names:
            summary += " and meets the constraints"
        summary += f", and the fluid LP shows that none earns over {relaxed.bound:,.2f}"
        evidence = Evidence(lower, relaxed.bound, abs(earned), goal.smallest_amount(self.problem.scenario))
        certificate = Certificate(
            "bounds", summary, checks, relaxed.bound, floor=lower, confidence=CONFIDENCE, evidence=evidence
        )
        unpriced = constraint_results(side, side.on_pairs @ terms, None, {}, 1.0, "")
        results = tuple(replace(result, meaning="a simulated policy has no shadow prices") for result in unpriced)
        plan, method = (
            ProtectionPlan(self._dynamics, rules, paths.totals(), paths.entering[:2_000].copy()),
            "protection levels from the fluid LP's duals, simulated",
        )
        return Answer(plan, min(earned, relaxed.bound), method, certificate, results, terms, np.zeros(0))

    def conflict(self, task: Task, for_any_stock: bool) -> ConstraintsConflict:
        def solve(rows: Side, gain: Floats) -> SideSolution:
            bound, nothing = self._relax(rows, gain).bound, np.zeros(0)
            return SideSolution(nothing, nothing, bound, bound, nothing, "")

        found = explain_by(solve, self.problem.goal.side, task.budget)
        return ConstraintsConflict(found.conflicts, False, "even if demand were always at its average")

    def follow(self, plan: Plan) -> Earnings:
        if not isinstance(plan, ProtectionPlan):
            raise Unsuited
        side = self.problem.goal.side
        _, means, _ = self._estimates(self._simulate(plan.rules, _JUDGING, _JUDGING_SEED, 0), self.problem.goal)
        broken = np.flatnonzero((means[1:] < side.lower) | (means[1:] > side.upper))
        return Earnings(float(means[0]), None, tuple(side.names[row] for row in broken))


def upper_bound(problem: Problem, order_up_to: int | None) -> float:
    """The fluid LP's optimum alone, without the policy that takes most of the time."""
    engine = FluidEngine(problem, Options("bounds", order_up_to=order_up_to), StockRange.first(problem))
    return engine._relax(problem.goal.side, problem.goal.gain).bound
