"""The MDP held in memory, in full or reduced, and solved by DP and as an LP."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from dp.arrays import Bools, Floats, Ints
from dp.budget import Budget
from dp.evaluation import occupancy
from dp.mdp import MDP
from dp.optimum import optimise
from leadtime.engines.engine import Answer, Earnings, Engine, Task, Unsuited
from leadtime.model.accounting import totals_of
from leadtime.model.events import quantity_range, units_bought
from leadtime.model.growth import extent_of, promise_bounds
from leadtime.model.inventory import InventoryModel
from leadtime.model.levels import level_table, nearest_levels, threshold_rule
from leadtime.model.money import money_moved, typical_amount
from leadtime.model.reduced import CREDIT_ROUNDING, reduction_obstacle
from leadtime.model.reduction_check import PricedReduction
from leadtime.model.size import MAX_PERIODS_IN_ALL
from leadtime.problem.expansion import Expansion
from leadtime.problem.goal import Goal
from leadtime.problem.options import Options
from leadtime.problem.problem import Problem
from leadtime.problem.stock_range import StockRange, spare_units_tell, with_spare_units
from leadtime.results.adoption import adopt
from leadtime.results.plan import Plan
from leadtime.results.shadow_prices import constraint_results
from leadtime.results.table_plan import TablePlan
from leadtime.scenario.schema import SERVICE, Scenario
from lpmodels.conflicts import ConstraintsConflict, explain
from lpmodels.constrained import solve_constrained
from lpmodels.highs import SolverFailure
from lpmodels.side import Infeasible, Side
from lpmodels.thresholds import ThresholdRule
from validation.audit import broken_rows
from validation.checks import TOLERANCE, relative
from validation.judge import Evidence
from validation.proof import Proof, prove, with_kinks
from validation.relaxation import bound_with_variables

_DWARFS = 1e5


class StoredEngine(Engine):
    """The full model: every state that some orders and decisions reach."""

    def __init__(self, problem: Problem, options: Options, stock: StockRange):
        super().__init__(problem, options, stock)
        self.model = InventoryModel(
            stock.dynamics(problem, options.order_up_to, self.is_reduced),
            every_order=options.every_order or problem.goal.needs_labels,
            all_openings=not options.reachable_only,
            max_pairs=options.max_pairs,
        )

    @classmethod
    def obstacle(cls, problem: Problem, options: Options) -> str | None:
        return "model reduced" if options.model == "reduced" else None

    @classmethod
    def size(cls, problem: Problem, stock: StockRange) -> float:
        """About the MDP's states. A decision node for each order that can have several answers adds to them."""
        scenario = problem.scenario
        if scenario.n_periods * scenario.n_cycles > MAX_PERIODS_IN_ALL:
            return np.inf
        extent = extent_of(scenario, promise_bounds(scenario, 0.0, knots=8), stock.limits, problem.copies_of_a_state)
        return extent.states * (1 + _decisions(scenario))

    @classmethod
    def seconds(cls, problem: Problem, stock: StockRange) -> float:
        scenario = problem.scenario
        sweeps = (1 + 5 * problem.has_goal) * (1 + 8 * scenario.is_infinite)
        return (0.3e-6 * cls.size(problem, stock) + 200e-6 * scenario.n_periods * scenario.n_cycles) * sweeps

    @property
    def pairs(self) -> int:
        return self.model.mdp.n_pairs

    @cached_property
    def _cut_short(self) -> Ints:
        """The pairs that order as much as the range allows, where the problem would allow more."""
        model, pairs = self.model, []
        unlimited = self.stock.unlimited(self.problem, model.dynamics)
        for index, cycle in enumerate(model.cycles):
            largest = cycle.ordering.first_pair[1:] - 1
            most, ours = (quantity_range(d, index, cycle.ordering.entry.states)[1] for d in (unlimited, model.dynamics))
            pairs.append(model.mdp.pair_starts[model.ordering_stage(index)] + largest[most > ours])
        return np.concatenate(pairs)

    @property
    def covers_all_stock(self) -> bool:
        return not self._cut_short.size

    @cached_property
    def expansion(self) -> Expansion:
        return Expansion(self.model, self.problem.goal)

    @cached_property
    def mdp(self) -> MDP:
        """With the problem's objective as its reward."""
        return self.expansion.mdp(self.problem.goal)

    @cached_property
    def side(self) -> Side:
        return self.expansion.side(self.problem.goal)

    @cached_property
    def rule(self) -> ThresholdRule:
        return threshold_rule(self.model)

    def _program(self, task: Task) -> tuple[Goal, MDP, Side, Bools | None]:
        """The task's goal, its MDP and rows, and the pairs that its levels allow."""
        allowed = None
        if task.options.levels is not None:
            table = level_table(self.model.scenario, task.options.levels)
            allowed = self.rule.allowed(table, table)
        if task.goal is None:
            return self.problem.goal, self.mdp, self.side, allowed
        return task.goal, self.expansion.mdp(task.goal), replace(self.side, variables=task.goal.side.variables), allowed

    def solve(self, task: Task) -> Answer:
        options, budget = task.options, task.budget
        goal, mdp, side, allowed = self._program(task)
        how = {"method": options.method, "start": options.start, "deterministic": options.deterministic}
        proof = self._confirmed(prove(mdp, side, **how, budget=budget, allowed=allowed, explained=False), goal, options)  # type: ignore[arg-type]
        if not proof.is_stationary:
            raise SolverFailure(
                f"no stationary policy attains the optimum of {proof.objective:.6f} a cycle: it takes a lot "
                "between policies that never meet again; use a discount just below 1"
            )
        bound, wider = None, self._with_any_stock(goal, side, options)
        if wider is not None:
            bound, proof = bound_with_variables(proof, wider, budget, allowed)
        if options.find_kinks:
            proof = with_kinks(proof, budget, wider, allowed)
        return Answer(
            TablePlan(self.model, proof.policy, proof.flow),
            proof.objective,
            f"{proof.method} on the {'O(TN) reduction' if self.is_reduced else 'full model'}",
            proof.certificate,
            constraint_results(
                side,
                proof.activity,
                proof.prices,
                proof.kinks,
                mdp.sign,
                "profit" if goal.is_profit else "the objective",
            ),
            self.expansion.columns(proof.flow),
            np.zeros(0) if proof.point is None else proof.point,
            bound,
            proof,
            0.0 if goal.layout is None else self._chance_at_limit(proof.flow),
        )

    def _chance_at_limit(self, flow: Floats) -> float:
        quantity = np.concatenate([stage.action for stage in self.mdp.stages])[self._cut_short]
        return float(flow[self._cut_short] @ (quantity > 0))

    def _confirmed(self, proof: Proof, goal: Goal, options: Options) -> Proof:
        """With any further checks on the model itself. A reward may be a tiny chance of an amount, and so smaller."""
        assert proof.certificate.evidence is not None
        evidence = replace(proof.certificate.evidence, smallest_amount=goal.smallest_amount(self.model.scenario))
        return proof.judged(proof.certificate.with_evidence(evidence))

    def _with_any_stock(self, goal: Goal, side: Side, options: Options) -> Side | None:
        """The rows with variables for stock beyond the range; None where there is none, or nobody knows its effect."""
        problem, scenario = self.problem, self.model.scenario
        if not problem.has_goal or problem.dynamics is not None or goal.needs_labels or self.covers_all_stock:
            return None
        if not self.stock.outlasts(scenario, options.levels) or not spare_units_tell(goal, scenario):
            return None
        return with_spare_units(side, goal, scenario, self.stock, options.order_up_to is None)

    def conflict(self, task: Task, for_any_stock: bool) -> ConstraintsConflict | None:
        goal, mdp, side, allowed = self._program(task)
        if for_any_stock and not self.covers_all_stock:
            wider = self._with_any_stock(goal, side, task.options)
            if wider is None or _is_feasible(mdp, wider, task, allowed):
                return None
            side = wider
        return explain(mdp, side, task.budget, allowed)

    @property
    def never(self) -> int:
        return self.rule.never

    def within_levels(self, lowest: Ints, highest: Ints, budget: Budget) -> tuple[float, Ints]:
        mdp, allowed = self.mdp, self.rule.allowed(lowest, highest)
        if self.side.is_empty:
            best = optimise(mdp, np.where(allowed, mdp.reward, -np.inf))
            value, policy = mdp.objective(best.values), mdp.policy_of(best.choice)
        else:
            try:
                found = solve_constrained(mdp, self.side, Budget(), allowed=allowed)
            except Infeasible:
                return -np.inf, lowest
            value, policy = max(found.objective, found.bound), found.policy
        return value, lowest if lowest is highest else nearest_levels(self.rule, policy)

    def with_best_orders(self, policy: Floats) -> Floats:
        """The same answers to orders, with the replenishments that suit them best."""
        ordering = self.model.is_ordering
        best = optimise(self.mdp, np.where(ordering | (policy > 0), self.mdp.reward, -np.inf))
        return np.where(ordering, self.mdp.policy_of(best.choice), policy)

    def follow(self, plan: Plan) -> Earnings:
        mdp = self.mdp
        policy = adopt(self.model, plan).completed(mdp.policy_of(optimise(mdp).choice))
        flow = occupancy(mdp, policy)
        if self.side.is_empty:
            return Earnings(float(mdp.reward @ flow), float(mdp.reward @ occupancy(mdp, self.with_best_orders(policy))))
        broken, from_variables = broken_rows(self.side, flow, TOLERANCE)
        return Earnings(float(mdp.reward @ flow) + from_variables, None, tuple(self.side.names[row] for row in broken))

    def by_first_order(self) -> dict[int, float]:
        if self.model.scenario.is_average:  # one order does not move an average
            return {}
        first, values = self.mdp.stages[0], optimise(self.mdp).values[self.mdp.targets_of(0)]
        profits, entry = first.reward + first.transition @ values, self.model.cycles[0].ordering.entry.states
        quantities = first.action[: first.first_pair[1]]
        bought = units_bought(self.model.dynamics, 0, entry[[0] * len(quantities)], quantities)
        # Of orders that come to the same stock, the best is listed.
        ranked = sorted(zip((self.model.scenario.initial_stock + bought).tolist(), profits.tolist(), strict=False))
        return dict(ranked)


def _decisions(scenario: Scenario) -> int:
    """The decision nodes of one state in one period."""
    deciding = (c.size_chances for c in scenario.classes if c.lead_time or scenario.allow_reject)
    return sum(map(max if scenario.splits else len, deciding))


def _is_feasible(mdp: MDP, side: Side, task: Task, allowed: Bools | None) -> bool:
    """True also where that could not be settled."""
    no_gain = replace(side, variables=replace(side.variables, gain=0 * side.variables.gain))
    try:
        solve_constrained(mdp, no_gain, task.budget, reward=np.zeros(mdp.n_pairs), allowed=allowed)
    except Infeasible:
        return False
    except SolverFailure:
        pass
    return True


class ReducedEngine(StoredEngine):
    """The O(TN) reduction as an MDP."""

    is_reduced = True

    @classmethod
    def obstacle(cls, problem: Problem, options: Options) -> str | None:
        if problem.dynamics is not None:
            return "changed dynamics"
        scenario = problem.scenario
        if scenario.initial_stock and scenario.costs.purchase > _DWARFS * typical_amount(scenario):
            return "an opening stock whose cost would swamp the prices in rounding"
        if problem.has_goal:
            if problem.watched:
                return SERVICE
            if problem.goal.needs_labels:
                return "edits that name states or actions"
            if any(term.cycle and term.name == "purchase_spend" for term in problem.goal.terms):
                return "one cycle's purchase_spend"
            if problem.scenario.is_average and problem.goal.side.absolute.any():
                return "a long-run average that allows no exception"
            if options.deterministic:
                return "a deterministic policy, which may use the promises in place of chance"
        return (
            "model full" if options.model == "full" or not options.may_reduce else reduction_obstacle(problem.scenario)
        )

    @classmethod
    def size(cls, problem: Problem, stock: StockRange) -> float:
        scenario = problem.scenario
        if scenario.n_periods * scenario.n_cycles > MAX_PERIODS_IN_ALL:
            return np.inf
        return (1 + _decisions(scenario)) * scenario.n_periods * sum(limit + 1 for limit in stock.limits)

    def _confirmed(self, proof: Proof, goal: Goal, options: Options) -> Proof:
        """Other code must find the same optimum, with the rows charged at their prices."""
        scenario = self.model.scenario
        weights = goal.gain if proof.prices is None else goal.side.priced(goal.gain, proof.prices)
        barred = abs(goal.side.on_pairs[np.flatnonzero(proof.side.absolute)]).sum(axis=0) > 0
        measures = [term.measure(scenario) for term in goal.terms[1:]]
        theirs = PricedReduction(
            scenario,
            self.stock.limits,
            float(weights[0]),
            list(zip(weights[1:].tolist(), measures, strict=True)),
            [measure for measure, is_barred in zip(measures, barred[1:], strict=True) if is_barred],
            None if options.levels is None else level_table(scenario, options.levels),
            options.order_up_to,
        ).optimum()
        ours = proof.objective if proof.priced_optimum is None else proof.priced_optimum
        evidence = self._real_evidence(proof, goal)
        # The prices may cancel the objective, so the rounding is that of the priced terms too.
        priced_terms = float(np.abs(weights - goal.gain) @ np.abs(self.expansion.columns(proof.flow)))
        check = relative("separate_recursion", theirs - ours, evidence.scale + priced_terms, TOLERANCE)
        return proof.judged(proof.certificate.with_evidence(evidence).extended(check))

    def _real_evidence(self, proof: Proof, goal: Goal) -> Evidence:
        """This MDP credits stock at the close and charges it again, which is no money that the policy moves."""
        model, evidence = self.model, proof.certificate.evidence
        assert evidence is not None
        cycles = np.arange(len(model.cycles) + 1)
        pairs = np.diff([model.mdp.pair_starts[model.ordering_stage(cycle)] for cycle in cycles.tolist()])
        discounted = totals_of(model, proof.flow * np.repeat(model.scenario.discount ** cycles[:-1], pairs))
        point = np.zeros(0) if proof.point is None else proof.point
        moved = goal.money_moved(self.expansion.columns(proof.flow), point, money_moved(model.scenario, discounted))
        rounding = CREDIT_ROUNDING * evidence.money_moved
        return Evidence(
            evidence.earned - rounding, evidence.bound + rounding, moved, goal.smallest_amount(model.scenario)
        )

    def follow(self, plan: Plan) -> Earnings:
        if not plan.ignores_promises:
            raise Unsuited
        return super().follow(plan)
