"""The full model at real volumes: swept a period at a time, and proven by a separate bound."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from dp.arrays import Floats, Ints
from dp.budget import Budget
from dp.errors import OutOfTime, TooLarge
from leadtime.engines.engine import Answer, Earnings, Engine, Task, Unsuited
from leadtime.model.dynamics import Dynamics
from leadtime.model.events import units_bought
from leadtime.model.levels import level_table
from leadtime.problem.goal import Goal
from leadtime.problem.options import Options
from leadtime.problem.problem import Problem
from leadtime.problem.stock_range import StockRange, spare_units_tell, with_spare_units
from leadtime.results.plan import Plan
from leadtime.results.shadow_prices import constraint_results
from leadtime.swept.bound import UpperBound
from leadtime.swept.forward import Ledger, evaluate
from leadtime.swept.layout import Layout
from leadtime.swept.plan import Policy, SweptPlan
from leadtime.swept.sizing import Cost, cost_of, cut_of
from leadtime.swept.spot_check import check_demand, check_moves
from leadtime.swept.sweep import Sweep
from lpmodels.columns import Generated, generate_columns
from lpmodels.conflicts import ConstraintsConflict, explain_by
from lpmodels.highs import SolverFailure
from lpmodels.kinks import rows_not_moved_alone
from lpmodels.master import Column
from lpmodels.side import Infeasible, Kink, Side, SideSolution
from validation.audit import broken_rows
from validation.certificate import Certificate, Check
from validation.checks import TOLERANCE, TOTAL_TOLERANCE
from validation.judge import Evidence

MAX_SECONDS = 150.0  # estimated, on two cores
MAX_GIGABYTES = 6.0
_SWEEPS_PER_SOLVE, _SWEEPS_PER_ROW = 5, 40
_MOST_FOR_STOCK, _MOST_FOR_PROMISES = 5, 2  # widenings
_SWEEPS_TO_FINISH = 12  # after column generation: the last pricing, the bound, and reading the policy
_COLUMN_GAP = 2e-8
_PAIRS_PER_SECOND = 2e7  # of a stored model's, which is the unit in which searches weigh their effort


@dataclass(frozen=True, eq=False)
class _Found:
    """The best mixture within one layout, and a bound on all policies."""

    policies: list[Policy]
    shares: Floats
    objective: float
    bound: float
    upper: UpperBound
    generated: Generated | None = None
    is_settled: bool = True  # False: what was cut may matter, so the sweep's objective may not be the policy's

    @property
    def point(self) -> Floats:
        return np.zeros(0) if self.generated is None else self.generated.mixture.point


class SweptEngine(Engine):
    def __init__(self, problem: Problem, options: Options, stock: StockRange):
        super().__init__(problem, options, stock)
        self._dynamics = stock.dynamics(problem, options.order_up_to)
        self._more_stock = self._more_promises = 0
        self._layout: Layout | None = None
        self._level_bound: UpperBound | None = None
        self._priced_bounds: list[tuple[UpperBound, float]] = []

    @classmethod
    def obstacle(cls, problem: Problem, options: Options) -> str | None:
        goal = problem.goal
        obstacles = {
            "a task that needs the stored model": options.stored or options.every_order,
            "method lp": options.method == "lp",
            "model reduced": options.model == "reduced",
            "dynamics that change the deliveries or the demand": problem.dynamics is not None
            and any(
                getattr(problem.dynamics, name) is not getattr(Dynamics, name)
                for name in ("deliveries", "demand_factor", "bought_on_ordering")
            ),
            "infinite cycles": problem.scenario.is_infinite,
            "a bound that allows no exception": goal.allows_no_exception,
            "edits that name states or actions": goal.needs_labels,
            "integer variables": goal.side.variables.integer.any(),
            "a deterministic policy under constraints": options.deterministic and goal.side.names,
        }
        return next((name for name, applies in obstacles.items() if applies), None)

    @classmethod
    def size(cls, problem: Problem, stock: StockRange, more_stock: int = 0, more_promises: int = 0) -> float:
        """The share of the time or the memory limit that it needs, whichever is more."""
        cost = _cost(problem, stock, more_stock, more_promises)
        return max(_seconds(problem, cost) / MAX_SECONDS, cost.gigabytes / MAX_GIGABYTES)

    @classmethod
    def seconds(cls, problem: Problem, stock: StockRange) -> float:
        return _seconds(problem, _cost(problem, stock))

    @cached_property
    def pairs(self) -> int:
        cost = _cost(self.problem, self.stock)
        return int((cost.sweep + cost.layout * (self.problem.dynamics is not None)) * _PAIRS_PER_SECOND)

    @cached_property
    def covers_all_stock(self) -> bool:
        dynamics = self._dynamics
        unlimited = self.stock.unlimited(self.problem, dynamics)
        if self.problem.dynamics is None:
            # The layout leaves out high stocks, so it cannot show whether the range would stop them.
            scenario = dynamics.scenario
            most = scenario.initial_stock + np.cumsum(scenario.largest_orders(scenario.n_cycles))
            return bool(np.all(np.minimum(unlimited.limits, most) <= dynamics.limits))
        entering = [ordering.groups.states for ordering in self._laid_out(Budget()).ordering]
        return all(
            np.all(unlimited.order_range(c, s)[1] <= dynamics.order_range(c, s)[1]) for c, s in enumerate(entering)
        )

    def _laid_out(self, budget: Budget) -> Layout:
        if self._layout is None:
            scenario, is_standard = self.problem.scenario, self.problem.dynamics is None
            cut = cut_of(scenario, is_standard, self._more_stock, self._more_promises)
            if not is_standard and self._more_promises:
                cut = replace(cut, headroom=self.stock.top * self._more_promises // 2)
            self._layout = Layout(self._dynamics, cut, budget)
        return self._layout

    def _widen(self, for_stock: bool, budget: Budget) -> bool:
        """Makes more room for stock if that is wanted and possible, and else for promises. False if it cannot."""
        stock, promises = self._more_stock, self._more_promises
        if for_stock and stock < _MOST_FOR_STOCK:
            stock += 1
        else:
            promises += 1
        if budget.expired or promises > _MOST_FOR_PROMISES or self.size(self.problem, self.stock, stock, promises) > 1:
            return False
        self._more_stock, self._more_promises, self._layout, self._level_bound = stock, promises, None, None
        return True

    def _best(self, goal: Goal, side: Side, levels: Ints | None, budget: Budget) -> _Found:
        """Sweeps, and makes more room for as long as the bound shows that what was cut might matter."""
        found = None
        while True:
            try:
                layout = self._laid_out(budget)
                found = self._within(layout, goal, side, levels, budget)
            except (OutOfTime, TooLarge):
                if found is None:
                    raise
                return found  # the narrower answer has its own bounds
            except Infeasible as error:
                if error.prices is None:
                    raise
                upper = UpperBound(layout, goal.weights(layout.scenario, side.priced(0 * goal.gain, error.prices)))
                if upper.within(levels, levels, budget) + side.dual_constant(error.prices, 0 * side.variables.gain) < 0:
                    raise
                if not self._widen(upper.cuts_stock, budget):
                    raise SolverFailure(
                        "no policy was found that meets the constraints, nor a proof that none does"
                    ) from None
                continue
            # The policy moves at least as much money as it earns, so this mostly spares evaluating it.
            if abs(found.bound - found.objective) <= TOTAL_TOLERANCE / 2 * abs(found.objective):
                return found
            evaluation = _evaluation(found, goal)
            allowed = TOTAL_TOLERANCE / 2 * evaluation.evidence.scale
            if evaluation.evidence.bound - evaluation.evidence.earned <= allowed:
                return found
            found = replace(found, is_settled=False)
            if not self._widen(found.upper.cuts_stock and evaluation.at_risk < allowed / 2, budget):
                return found

    def _within(self, layout: Layout, goal: Goal, side: Side, levels: Ints | None, budget: Budget) -> _Found:
        scenario = layout.scenario
        if side.is_empty:
            weights = goal.weights(scenario, goal.gain)
            policy, upper = Policy(Sweep(layout, weights, levels, budget), budget), UpperBound(layout, weights)
            return _Found([policy], np.ones(1), policy.sweep.value, upper.within(levels, levels, budget), upper)
        columns: list[Column] = []

        def pricing(weight: float, prices: Floats) -> tuple[float, Column]:
            weights = goal.weights(scenario, side.priced(weight * goal.gain, prices))
            policy = Policy(Sweep(layout, weights, levels, budget, f"pricing policy {len(columns) + 1}"), budget)
            terms = _terms(goal, layout, policy.ledger)
            return policy.sweep.value, Column(
                policy, float(goal.gain @ terms), side.on_pairs @ terms, 1e-11 * side.unit
            )

        to_finish = min(_SWEEPS_TO_FINISH * _cost(self.problem, self.stock).sweep, budget.remaining / 2)
        share = budget.at_most(budget.remaining - to_finish)
        generated = generate_columns(side, pricing, share, columns, _COLUMN_GAP)
        mixture, prices = generated.mixture, generated.prices
        used = np.flatnonzero(mixture.weights > 0)
        upper = UpperBound(layout, goal.weights(scenario, side.priced(goal.gain, prices)))
        bound = upper.within(levels, levels, budget) + side.dual_constant(prices, side.variables.gain)
        return _Found(
            [columns[at].choice for at in used], mixture.weights[used], mixture.objective, bound, upper, generated
        )

    def _levels(self, options: Options) -> Ints | None:
        return None if options.levels is None else level_table(self.problem.scenario, options.levels)

    def solve(self, task: Task) -> Answer:
        goal, scenario = task.goal or self.problem.goal, self.problem.scenario
        started = time.monotonic()
        found = self._best(goal, goal.side, self._levels(task.options), task.budget)
        objective = found.objective if found.is_settled else _evaluation(found, goal).on_paths_inside
        plan, layout = SweptPlan(found.shares.tolist(), found.policies), found.upper.layout
        states = sum(selling.space.cells_after(t) for selling in layout.selling for t in range(scenario.n_periods))
        method = f"backward induction, swept over {states:,} states"
        answer = Answer(plan, objective, method, partial(_certificate, found, goal))
        if task.budget.remaining < 2 * (time.monotonic() - started):
            # Left until it is read, the certificate would take the job past its time limit.
            answer = replace(answer, evidence=answer.certificate)
        if not self.problem.has_goal:
            return answer
        by_policy = np.array([_terms(goal, layout, policy.ledger) for policy in found.policies])
        terms, prices = found.shares @ by_policy, np.zeros(0) if found.generated is None else found.generated.prices
        answer = replace(
            answer, columns=terms, point=found.point, bound_for_any_stock=self._for_any_stock(goal, prices, found, task)
        )
        if found.generated is None:
            return answer
        activity = goal.side.activity(terms, found.point)
        moves = found.shares[:, None] * (goal.side.on_pairs @ (by_policy - terms).T).T
        kinks = dict.fromkeys(rows_not_moved_alone(goal.side, activity, list(moves), found.point).tolist(), Kink())
        sign, name = -1.0 if goal.minimise else 1.0, "profit" if goal.is_profit else "the objective"
        results = constraint_results(goal.side, activity, prices, kinks, sign, name)
        return replace(answer, method=f"column generation (HiGHS master) and {method}", constraints=results)

    def _knows_spare_units(self, goal: Goal, task: Task) -> bool:
        scenario = self.problem.scenario
        return (
            self.problem.dynamics is None
            and self.stock.outlasts(scenario, task.options.levels)
            and spare_units_tell(goal, scenario)
        )

    def _for_any_stock(self, goal: Goal, prices: Floats, found: _Found, task: Task) -> float | None:
        """The bound stands if units past the range cost more than they bring at the prices."""
        if not self._knows_spare_units(goal, task):
            return None
        wider = with_spare_units(goal.side, goal, self.problem.scenario, self.stock, task.options.order_up_to is None)
        return found.bound if np.isfinite(wider.dual_constant(prices, wider.variables.gain)) else None

    def conflict(self, task: Task, for_any_stock: bool) -> ConstraintsConflict | None:
        goal, levels = task.goal or self.problem.goal, self._levels(task.options)
        side = goal.side

        def solve(rows: Side, gain: Floats) -> SideSolution:
            found = self._best(replace(goal, gain=gain), rows, levels, task.budget)
            finished = found.generated is None or found.generated.finished
            return SideSolution(found.shares, found.point, found.objective, found.bound, np.zeros(0), "", finished)

        if for_any_stock and not self.covers_all_stock:
            if not self._knows_spare_units(goal, task):
                return None
            side = with_spare_units(side, goal, self.problem.scenario, self.stock, task.options.order_up_to is None)
            if _is_feasible(
                partial(
                    solve, replace(side, variables=replace(side.variables, gain=0 * side.variables.gain)), 0 * goal.gain
                )
            ):
                return None
        return explain_by(solve, side, task.budget)

    @property
    def never(self) -> int:
        scenario = self.problem.scenario
        most = (
            self.stock.top
            + scenario.n_periods * max(max(c.size_chances) for c in scenario.classes) * self._dynamics.width
        )
        if scenario.capacity is not None and self.problem.dynamics is None:
            most = min(most, int(scenario.largest_orders(scenario.n_cycles).sum()))
        return max(scenario.initial_stock + most, self._dynamics.order_up_to or 0)

    def within_levels(self, lowest: Ints, highest: Ints, budget: Budget) -> tuple[float, Ints]:
        goal = self.problem.goal
        if not goal.side.is_empty:
            return self._constrained_within(lowest, highest, budget), lowest
        if self._level_bound is None:
            # A rule that is worse than the optimum needs more room before the bound ignores what was cut.
            self._level_bound = self._best(goal, goal.side, lowest, budget).upper
        return self._level_bound.within(lowest, highest, Budget()), lowest

    def _constrained_within(self, lowest: Ints, highest: Ints, budget: Budget) -> float:
        """For a range of levels, the Lagrangian bound at the prices of the last single rule will do."""
        goal = self.problem.goal
        if np.array_equal(lowest, highest):
            try:
                found = self._best(goal, goal.side, lowest, budget)
            except Infeasible:
                return -np.inf
            assert found.generated is not None
            constant = goal.side.dual_constant(found.generated.prices, goal.side.variables.gain)
            self._priced_bounds = [*self._priced_bounds[-2:], (found.upper, constant)]
            return found.bound
        return min(
            (upper.within(lowest, highest, Budget()) + extra for upper, extra in self._priced_bounds), default=np.inf
        )

    def follow(self, plan: Plan) -> Earnings:
        if not isinstance(plan, SweptPlan):
            raise Unsuited
        goal, theirs = self.problem.goal, plan.layout
        layout = Layout(StockRange(tuple(theirs.dynamics.limits), True).dynamics(self.problem), theirs.cut, Budget())
        if any(
            not np.array_equal(a.space.start, b.space.start)
            for a, b in zip(layout.selling, theirs.selling, strict=True)
        ):
            raise TooLarge("the belief's dynamics reach other states, and the model is too large to store")
        ledgers = [evaluate(layout, policy.sweep, Budget()) for policy in plan.policies]
        if max(ledger.escaped for ledger in ledgers) > 1e-7:
            raise SolverFailure("the true demand is too far past the believed for the plan to cover it")
        terms = plan.shares @ np.array([_terms(goal, layout, ledger) for ledger in ledgers])
        broken, from_variables = broken_rows(goal.side, terms, TOLERANCE)
        return Earnings(float(goal.gain @ terms) + from_variables, None, tuple(goal.side.names[row] for row in broken))

    def by_first_order(self) -> dict[int, float]:
        goal, owned = self.problem.goal, self.problem.scenario.initial_stock
        sweep = self._best(goal, goal.side, None, Budget()).policies[0].sweep
        quantities = sweep.layout.ordering[0].quantity.astype(np.int64)
        bought = units_bought(self._dynamics, 0, self._dynamics.starting(*[owned] * len(quantities)), quantities)
        return dict(sorted(zip((owned + bought).tolist(), sweep.by_first_order.tolist(), strict=True)))


def _cost(problem: Problem, stock: StockRange, more_stock: int = 0, more_promises: int = 0) -> Cost:
    is_standard = problem.dynamics is None
    cut = cut_of(problem.scenario, is_standard, more_stock, more_promises, knots=8)
    return cost_of(problem.scenario, stock.limits, cut, is_standard, problem.copies_of_a_state)


def _seconds(problem: Problem, cost: Cost) -> float:
    sweeps = _SWEEPS_PER_SOLVE + _SWEEPS_PER_ROW * math.sqrt(len(problem.goal.side.names))
    return cost.layout + sweeps * cost.sweep


def _is_feasible(solve: Callable[[], object]) -> bool:
    try:
        solve()
    except Infeasible:
        return False
    except SolverFailure:
        pass
    return True


def _terms(goal: Goal, layout: Layout, ledger: Ledger) -> Floats:
    """What each of the goal's terms comes to."""
    measures = [term.measure(layout.scenario) for term in goal.terms[1:]]
    return np.array([ledger.profit, *(measure.over(ledger.by_cycle) for measure in measures)])


@dataclass(frozen=True, eq=False)
class _Evaluation:
    """What the forward pass makes of a mixture."""

    terms: Floats
    on_paths_inside: float  # the objective, on the paths that never leave the space
    escaped: float  # the probability of the others
    at_risk: float  # the most that they could lose
    evidence: Evidence


def _evaluation(found: _Found, goal: Goal) -> _Evaluation:
    layout, ledgers = found.upper.layout, [policy.ledger for policy in found.policies]
    terms = found.shares @ np.array([_terms(goal, layout, ledger) for ledger in ledgers])
    inside, escaped = goal.value(terms, found.point), float(found.shares @ [ledger.escaped for ledger in ledgers])
    at_risk = escaped * layout.most_at_stake(goal.weights(layout.scenario, goal.gain))
    moved = goal.money_moved(terms, found.point, float(found.shares @ [ledger.money_moved for ledger in ledgers]))
    evidence = Evidence(inside - at_risk, found.bound, moved, goal.smallest_amount(layout.scenario))
    return _Evaluation(terms, inside, escaped, at_risk, evidence)


def _certificate(found: _Found, goal: Goal) -> Certificate:
    """The policy is evaluated forward, and must reach the separate bound less all that its cut paths could lose."""
    layout, side, evaluation = found.upper.layout, goal.side, _evaluation(found, goal)
    evidence, ledgers = evaluation.evidence, [policy.ledger for policy in found.policies]
    disagreement = abs(evaluation.on_paths_inside - found.objective)
    checks = [
        check_moves(layout),
        check_demand(layout),
        Check("probabilities", max(abs(ledger.stayed + ledger.escaped - 1) for ledger in ledgers), TOLERANCE),
        evidence.compared("policy_value", max(0.0, disagreement - evaluation.at_risk)),
        evidence.compared("cut_states", evaluation.at_risk),
    ]
    if side.names:
        # The paths that escape could add to a row, or take from it, as much as any path can.
        at_stake = [layout.most_at_stake(goal.weights(layout.scenario, row)) for row in side.on_pairs.toarray()]
        at_risk = evaluation.escaped * np.array(at_stake) / side.unit_at(side.activity(evaluation.terms, found.point))
        violations = side.violation(evaluation.terms, found.point) + at_risk
        worst = int(violations.argmax())
        checks.append(Check("constraint_violation", float(violations[worst]), TOLERANCE, side.names[worst]))
    summary = (
        "the policy, evaluated forward, reaches a bound from separate code that values every cut state at its most "
        f"(no LP): no policy earns over {max(0.0, evidence.bound - evidence.earned):.1e} more"
    )
    certificate = Certificate.judged("swept", summary, checks, evidence)
    if found.generated is not None and not found.generated.finished and not certificate.ok:
        certificate = certificate.extended(notes=("The search stopped early: this is the best feasible policy found.",))
    most_stock = max(selling.space.top for selling in layout.selling)
    return replace(certificate, details={"cut": {"probability": evaluation.escaped, "most_stock": most_stock}})
