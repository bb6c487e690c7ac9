"""An answer at any size: a certain upper bound from two relaxations, and a simulated policy that they suggest."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from dp.arrays import Floats
from dp.deadline import Deadline
from leadtime.engines.card import CardPolicy
from leadtime.engines.engine import MOST_SECONDS, Answer, Cost, Evaluation, ExplainsConflicts, Task, Unsuited
from leadtime.engines.fluid.candidates import Candidates, Score
from leadtime.engines.fluid.margins import CONFIDENCE, Estimates, estimates_of, rare_orders_per_path, rows_are_estimates
from leadtime.engines.fluid.paths import Paths, Sample, fewest_cycles, run_for, simulate_paths
from leadtime.engines.fluid.policy import ProtectionPolicy
from leadtime.engines.fluid.position import PositionRelaxation
from leadtime.engines.fluid.position_bound import least_bound, position_relaxation, suggested_points
from leadtime.engines.fluid.program import FluidProgram, FluidSolution, opening_cycles
from leadtime.engines.fluid.protection import protection_from
from leadtime.engines.fluid.rules import Rules, rules_of_card
from leadtime.engines.policy import Decider
from leadtime.engines.shadow_prices import constraint_results
from leadtime.model.card import Card
from leadtime.model.features import ANY_OPENING, features
from leadtime.model.goal import Goal
from leadtime.model.levels import level_table
from leadtime.model.measures import cycle_count, total_of
from leadtime.model.options import Options
from leadtime.model.problem import Problem
from leadtime.model.stock_range import StockRange
from lpmodels.conflicts import ConstraintsConflict, explain_by
from lpmodels.highs import SolverFailure
from lpmodels.side import Infeasible, Side, SideSolution
from validation.certificate import Certificate, Check
from validation.judge import Evidence

# Either of these takes about the most time that an engine is given.
MAX_STEPS = 4_000_000  # periods in all cycles
MAX_VARIABLES = 300_000
_MEGABYTES, _MEGABYTES_PER_VARIABLE = 300, 0.01
# Simulated periods, and the fewest and most paths.
_TUNING = Sample(periods=1_500_000, fewest_paths=8, most_paths=2_000)
_COMPARING_CARDS = Sample(periods=150_000, fewest_paths=8, most_paths=20_000)
_JUDGING = Sample(periods=100_000_000, fewest_paths=200, most_paths=40_000)
_HURRIED = Sample(periods=5_000_000, fewest_paths=200, most_paths=4_000)
_HURRIED_SECONDS = 5.0
_CHOOSING = 6  # times the sample of one step of tuning
_ATTEMPTS = 5
_OVERSHOOT = 1.2  # after a row is missed, the LP aims inside it by so many times the miss
_TUNING_MARGINS_PER_JUDGED = 3  # judging has more paths, so its margins are taken to be this many times smaller
_TUNING_SEED, _JUDGING_SEED, _CHOOSING_SEED = 1, 2, 3
_ONLY_AN_ESTIMATE = (
    "The lower bound is an estimate: some orders are too rare to simulate, and one can change the average."
)
_ROWS_ESTIMATED = "That the constraints are met is an estimate: some orders are too rare to simulate, and can last."


@dataclass(frozen=True)
class NamedBound:
    """An upper bound, and the relaxation that gave it."""

    value: float
    source: str  # as a verdict names it


class GoalProgram:
    """A fluid LP that takes objectives and rows in the terms of a problem's goal."""

    def __init__(self, problem: Problem, order_up_to: int | None, opening: int):
        self._problem = problem
        self.program = FluidProgram(problem.scenario, order_up_to, problem.grid is not None, opening)

    @cached_property
    def term_gains(self) -> Floats:
        """(terms, variables): each term's coefficients in the LP."""
        goal, scenario = self._problem.goal, self._problem.scenario
        return np.array([self.program.gain(goal.weights(scenario, picked)) for picked in np.eye(len(goal.terms))])

    def solve(self, side: Side, gain: Floats) -> FluidSolution:
        on_variables = replace(side, on_pairs=sparse.csr_array(side.on_pairs @ self.term_gains))
        return self.program.solve(gain @ self.term_gains, on_variables)


class Relaxations:
    """The two upper bounds, by the fluid LP and by the position relaxation.

    ``planning`` is the LP with the scenario's own cycles, from which policies are made.
    """

    def __init__(self, problem: Problem, order_up_to: int | None):
        self._problem, self._order_up_to = problem, order_up_to
        self.planning = GoalProgram(problem, order_up_to, opening=0)
        opening = opening_cycles(problem.scenario)
        self.tightest = GoalProgram(problem, order_up_to, opening) if opening else self.planning

    def upper_bound(self, gain: Floats, planned: FluidSolution, deadline: Deadline) -> NamedBound:
        """The lesser of the two bounds.

        ``planned`` solves ``planning`` under the goal's rows. The position relaxation takes those into its Lagrangian,
        at the LP's prices.
        """
        side = self._problem.goal.side
        fluid = planned if self.tightest is self.planning else self.tightest.solve(side, gain)
        bound, prices = NamedBound(fluid.bound, "the fluid LP"), side.usable(fluid.prices)
        model = self.position_relaxation(side.priced(gain, prices), planned, deadline)
        if model is None:
            return bound
        deadline.report("bounding by the stock position")
        value = least_bound(model, self._order_up_to, deadline) + side.dual_constant(prices, np.zeros(0))
        return NamedBound(value, "a relaxation to the stock position") if value < bound.value else bound

    def position_relaxation(
        self, gain: Floats, planned: FluidSolution, deadline: Deadline
    ) -> PositionRelaxation | None:
        """The relaxation with its units booked at the LP's values. None if there is no time for it, or none holds."""
        if deadline.expired:
            return None
        problem, scenario = self._problem, self._problem.scenario
        arrivals = np.arange(scenario.n_cycles) + scenario.supplier_lead_time
        scarcity = self.planning.program.at_starts(planned.unit_values, arrivals)
        if scenario.is_infinite:
            scarcity /= cycle_count(scenario)
        return position_relaxation(problem.goal.weights(scenario, gain), problem.grid is not None, scarcity)


class FluidEngine(ExplainsConflicts):
    """Bounds the optimum from both sides, where no exact engine can take the problem."""

    title = "the bounds"
    supports = features(
        *ANY_OPENING,
        *("capacity", "capacity_list", "max_stock", "allow_reject", "supplier_lead_time", "demand_factor"),
        *("overtime_capacity", "overtime"),
        *("min_order", "pack_size", "order_fee", "batches_over_cycles"),
        *("holding_per_period", "lost_cost", "waiting_cost", "costly_opening_stock"),
        *("whole_orders", "split_orders", "long_promises", "infinite_cycles"),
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
        share = max(scenario.n_periods * fewest_cycles(scenario) / MAX_STEPS, variables / MAX_VARIABLES)
        return Cost(share * MOST_SECONDS, _MEGABYTES + variables * _MEGABYTES_PER_VARIABLE)

    @cached_property
    def _relaxations(self) -> Relaxations:
        return Relaxations(self.problem, self._dynamics.order_up_to)

    def _simulate(self, rules: Rules, sample: Sample, *seed: int) -> Paths:
        scenario = self.problem.scenario
        run = run_for(scenario, sample)
        return simulate_paths(scenario, rules, run, seed, is_poisson=self.problem.grid is not None)

    def _estimates(self, paths: Paths, goal: Goal) -> Estimates:
        planning = self._relaxations.planning
        return estimates_of(paths, goal, planning.program, planning.term_gains)

    def solve(self, task: Task) -> Answer:
        goal, side, deadline = task.goal or self.problem.goal, self.problem.goal.side, task.deadline
        deadline.report("solving the fluid LP")
        planned = self._relaxations.planning.solve(side, goal.gain)
        bound = self._relaxations.upper_bound(goal.gain, planned, deadline.at_most(deadline.remaining / 4))
        allowance, aimed = np.zeros(len(side.names)), side
        for attempt in range(_ATTEMPTS):
            rules = self._best_rules(goal, planned, allowance, task)
            deadline.report("simulating the policy on fresh paths")
            sample = _HURRIED if deadline.remaining < _HURRIED_SECONDS else _JUDGING
            paths = self._simulate(rules, sample, _JUDGING_SEED, attempt)
            terms, means, margins = self._estimates(paths, goal)
            below, above = side.lower - (means - margins)[1:], (means + margins)[1:] - side.upper
            misses = np.maximum(below, above)
            if (misses <= 0).all():
                return self._answer(goal, bound, rules, paths, terms, float(margins[0]))
            # Aim further inside the rows that were missed, in the tuning and in the LP's plan.
            allowance += np.where(misses > 0, margins[1:], 0.0)
            raised, lowered = _OVERSHOOT * np.maximum(below, 0), _OVERSHOOT * np.maximum(above, 0)
            aimed = replace(aimed, lower=aimed.lower + raised, upper=aimed.upper - lowered)
            try:
                planned = self._relaxations.planning.solve(aimed, goal.gain)
            except (Infeasible, SolverFailure):
                aimed = side
            if deadline.expired:
                break
        missed = side.names[misses.argmax()]
        raise SolverFailure(
            f"no simulated policy met {missed} with confidence; none earns over {bound.value:,.2f}. Loosen that "
            "constraint, or count in larger lots so that an exact method can take the model"
        )

    def _best_rules(self, goal: Goal, planned: FluidSolution, allowance: Floats, task: Task) -> Rules:
        """Tunes the candidates, and then compares them on more paths, which none was tuned on."""
        scenario, side, options = self.problem.scenario, goal.side, task.options
        planning, deadline = self._relaxations.planning, task.deadline.at_most(task.deadline.remaining / 2)
        levels = None if options.levels is None else level_table(scenario, options.levels)
        priced = side.priced(goal.gain, planned.prices)
        gain = priced @ planning.term_gains
        protection = protection_from(planning.program, gain, planned, levels, options.order_up_to)
        model = self._relaxations.position_relaxation(priced, planned, deadline)
        suggested = [] if model is None else suggested_points(model, deadline.at_most(deadline.remaining / 4))

        def score(rules: Rules, sample: Sample, seed: int) -> Score:
            """Meeting the rows comes first."""
            _, means, margins = self._estimates(self._simulate(rules, sample, seed), goal)
            outside = np.maximum(side.lower - means[1:], means[1:] - side.upper)
            missed = outside + allowance + margins[1:] / _TUNING_MARGINS_PER_JUDGED
            return -float(np.sum(np.maximum(missed, 0.0) / side.unit)), float(means[0])

        candidates = Candidates(scenario, protection, lambda rules: score(rules, _TUNING, _TUNING_SEED))
        tuned = candidates.tuned(suggested, deadline)
        more = 1 if task.deadline.remaining < _HURRIED_SECONDS else _CHOOSING
        choosing = Sample(more * _TUNING.periods, 2 * _TUNING.fewest_paths, more * _TUNING.most_paths)
        return max(tuned, key=lambda rules: score(rules, choosing, _CHOOSING_SEED))

    def _answer(
        self, goal: Goal, bound: NamedBound, rules: Rules, paths: Paths, terms: Floats, margin: float
    ) -> Answer:
        side, earned, upper = goal.side, float(goal.gain @ terms), bound.value
        lower = min(earned - margin, upper)
        # The simulation contradicts the bound only if it is above it by more than twice its margin.
        excess = max(0.0, earned - 2 * margin - upper)
        checks = (
            Check("promises_kept", float(not paths.keeps_promises()), 0.0),
            Check("bound_holds", excess / (abs(earned) + margin + 1e-300), 1e-9),
        )
        summary = f"on {len(paths.last):,} fresh paths it earns at least {lower:,.2f} with {CONFIDENCE:.1%} confidence"
        is_an_estimate = self.problem.scenario.is_average and rare_orders_per_path(paths) > 0
        if is_an_estimate:
            summary = f"on {len(paths.last):,} fresh paths it earns an estimated {lower:,.2f} or more"
        if side.names:
            summary += " and meets the constraints"
        summary += f", and {bound.source} shows that none earns over {upper:,.2f}"
        evidence = Evidence(lower, upper, abs(earned), goal.smallest_amount(self.problem.scenario))
        certificate = Certificate(
            "bounds", summary, checks, upper, floor=lower, confidence=CONFIDENCE, evidence=evidence
        )
        if is_an_estimate:
            certificate = certificate.extended(notes=(_ONLY_AN_ESTIMATE,))
        if side.names and rows_are_estimates(paths):
            certificate = certificate.extended(notes=(_ROWS_ESTIMATED,))
        unpriced = constraint_results(side, side.on_pairs @ terms, None, {}, 1.0, "", goal.rate_rows)
        results = tuple(replace(result, meaning="a simulated policy has no shadow prices") for result in unpriced)
        policy = ProtectionPolicy(self._dynamics, rules, paths.totals(), paths.some_starts())
        return Answer(policy, min(earned, upper), _method_of(rules), certificate, results, terms, np.zeros(0))

    def conflict(self, task: Task, for_any_stock: bool) -> ConstraintsConflict:
        def solve(rows: Side, gain: Floats) -> SideSolution:
            bound, nothing = self._relaxations.tightest.solve(rows, gain).bound, np.zeros(0)
            return SideSolution(nothing, nothing, bound, bound, nothing, "")

        found = explain_by(solve, self.problem.goal.side, task.deadline)
        return ConstraintsConflict(found.conflicts, False, "even if demand were always at its average")

    def evaluate(self, policy: Decider, deadline: Deadline) -> Evaluation:
        """Simulates on the paths that judge a bounded answer, so that their difference has little noise."""
        if isinstance(policy, CardPolicy):
            rules = rules_of_card(policy.card, self.problem.scenario)
        elif isinstance(policy, ProtectionPolicy):
            rules = policy.rules
        else:
            raise Unsuited
        paths = self._simulate(rules, _HURRIED if deadline.remaining < _HURRIED_SECONDS else _JUDGING, _JUDGING_SEED, 0)
        terms, _, margins = self._estimates(paths, self.problem.goal)
        return Evaluation(terms, lambda: total_of([(1.0, of_cycle) for of_cycle in paths.totals()]), margins)

    def estimate_card(self, card: Card) -> Floats:
        """The goal's terms on a small sample. All cards meet the same orders, so it can tell which of two is better."""
        scenario = self.problem.scenario
        paths = self._simulate(rules_of_card(card, scenario), _COMPARING_CARDS, _TUNING_SEED)
        measures = [paths.measure(term.measure(scenario)) for term in self.problem.goal.terms[1:]]
        means: Floats = np.mean([paths.profit(), *measures], axis=1)
        return means


def _method_of(rules: Rules) -> str:
    if not len(rules.reorder_point):
        return "protection levels from the fluid LP's duals, simulated"
    if rules.reserve.any():
        return "reorder points, and protection levels from the fluid LP's duals, simulated"
    return "reorder points and first come first served, simulated"


def upper_bound(problem: Problem, order_up_to: int | None) -> float:
    """The bound alone, without the policy that takes most of the time."""
    relaxations, goal = Relaxations(problem, order_up_to), problem.goal
    return relaxations.upper_bound(goal.gain, relaxations.planning.solve(goal.side, goal.gain), Deadline()).value
