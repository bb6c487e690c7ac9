"""The base of the engines that hold a whole MDP in memory: the stored model, the reduced one, and the position's.

Given the MDP, the work is the same for all: ``validation`` solves it by DP and as the occupancy LP, and judges the
answer. A subclass builds the MDP, checks that, and translates policies to and from it.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import ClassVar

import numpy as np
from scipy import sparse

from dp.arrays import Bools, Floats, Ints, Sparse
from dp.deadline import Deadline
from dp.errors import SolverFailure
from dp.evaluation import occupancy
from dp.mdp import MDP
from dp.optimum import optimise
from leadtime.engines.engine import Answer, Evaluation, ExplainsConflicts, RanksFirstOrders, SearchesLevels, Task
from leadtime.engines.policy import Decider, SolvedPolicy
from leadtime.engines.shadow_prices import constraint_results, name_of_the_objective
from leadtime.engines.values import StateValues
from leadtime.model.dynamics import Dynamics
from leadtime.model.events import units_bought
from leadtime.model.goal import Goal
from leadtime.model.levels import level_table
from leadtime.model.measures import Totals
from leadtime.model.options import Options
from lpmodels.conflicts import ConstraintsConflict, explain, may_be_met
from lpmodels.constrained import solve_constrained
from lpmodels.side import Infeasible, Side, SideSolution
from validation.proof import Proof, bound_with_variables, prove, with_kinks


@dataclass(frozen=True, eq=False)
class GoalOnPairs:
    """A goal's columns, written out over the state-action pairs of an MDP. It serves all goals with those columns."""

    profit_mdp: MDP
    terms: Sequence[Floats]  # per term, what each pair adds to it
    flows: Sparse | None = None  # (the goal's flow columns, pairs), where Pyomo edits name single flows

    @property
    def _n_flows(self) -> int:
        return 0 if self.flows is None else int(self.flows.shape[0])

    def mdp(self, goal: Goal) -> MDP:
        """The MDP with the goal's objective as its reward."""
        if goal.keeps_objective:
            return self.profit_mdp
        on_flows, on_terms = np.split(goal.gain, [self._n_flows])
        reward = np.zeros(self.profit_mdp.n_pairs) if self.flows is None else on_flows @ self.flows
        for weight, values in zip(on_terms, self.terms, strict=True):
            if weight:
                reward += weight * values
        return replace(self.profit_mdp.with_reward(reward, keep_ties=goal.is_profit), minimise=goal.minimise)

    def side(self, goal: Goal) -> Side:
        """The goal's rows, as side constraints on the occupancy."""
        rows = sparse.csr_array(goal.side.on_pairs)
        matrix = sparse.csr_array((rows.shape[0], self.profit_mdp.n_pairs))
        if self.flows is not None:
            matrix = rows[:, : self._n_flows] @ self.flows
        for column, values in enumerate(self.terms, start=self._n_flows):
            if rows[:, [column]].count_nonzero():
                matrix = matrix + rows[:, [column]] @ sparse.csr_array(values[None, :])
        return replace(goal.side, on_pairs=matrix)

    def columns(self, flow: Floats) -> Floats:
        """What each column of the goal comes to under an occupancy."""
        flows = [] if self.flows is None else self.flows @ flow
        # einsum, since starting the threads of BLAS takes longer than this sum.
        return np.concatenate([flows, [np.einsum("i,i", values, flow) for values in self.terms]])


class MDPEngine(ExplainsConflicts, SearchesLevels, RanksFirstOrders):
    """An engine that holds an MDP, whose first stage is the first order.

    Every stage with the period 0 is an order, and its actions are the quantities.
    """

    model_name: ClassVar[str]
    dynamics: Dynamics

    @property
    @abstractmethod
    def goal_on_pairs(self) -> GoalOnPairs: ...

    @abstractmethod
    def allowed_between(self, lowest: Ints, highest: Ints) -> Bools | None:
        """The pairs that some rationing levels between two tables allow. None stands for all."""

    @abstractmethod
    def confirmed(self, proof: Proof, task: Task) -> tuple[Proof, float | None]:
        """The proof with checks of the MDP itself; and a bound on policies with any stock, if those give one."""

    @abstractmethod
    def solved_policy(self, policy: Floats, flow: Floats) -> SolvedPolicy:
        """The engine's own form of a policy, from a probability for each pair and the occupancy."""

    @abstractmethod
    def on_pairs(self, policy: Decider) -> tuple[Floats, Floats]:
        """Any policy as a probability for each pair, and its occupancy. Raises Unsuited as ``evaluate`` does."""

    @abstractmethod
    def totals_of(self, flow: Floats) -> Totals: ...

    @abstractmethod
    def state_values(self, values: Floats, per_term: Floats) -> StateValues:
        """Those of the MDP's states, in states of the full model. The reduced MDP is not asked."""

    def _values_of(self, proof: Proof, goal: Goal) -> StateValues:
        _, best = proof.priced()
        gain = goal.gain if proof.prices is None else goal.side.priced(goal.gain, proof.prices)
        return self.state_values(best.values if best.bias is None else best.bias, gain[goal.n_flows :])

    def with_any_stock(self, goal: Goal, side: Side, options: Options) -> Side | None:
        """The rows with variables for the stock beyond the range, where it is known what such stock does."""
        return None

    @cached_property
    def mdp(self) -> MDP:
        """The MDP with the problem's objective as its reward."""
        return self.goal_on_pairs.mdp(self.problem.goal)

    @cached_property
    def side(self) -> Side:
        return self.goal_on_pairs.side(self.problem.goal)

    @cached_property
    def is_ordering(self) -> Bools:
        """Per pair: whether it is a replenishment."""
        return np.repeat([stage.period == 0 for stage in self.mdp.stages], np.diff(self.mdp.pair_starts))

    def _program(self, task: Task) -> tuple[Goal, MDP, Side, Bools | None]:
        """The task's goal, its MDP and rows, and the pairs that its levels allow."""
        allowed = None
        if task.options.levels is not None:
            table = level_table(self.problem.scenario, task.options.levels)
            allowed = self.allowed_between(table, table)
        if task.goal is None:
            return self.problem.goal, self.mdp, self.side, allowed
        side = replace(self.side, variables=task.goal.side.variables)
        return task.goal, self.goal_on_pairs.mdp(task.goal), side, allowed

    def solve(self, task: Task) -> Answer:
        options, deadline, scenario = task.options, task.deadline, self.problem.scenario
        goal, mdp, side, allowed = self._program(task)
        assert options.method != "bounds"
        # Where a cycle's demand is one step, its tails are too thin for HiGHS to settle the LP of an average cold.
        has_thin_tails = scenario.is_average and (self.sums_demand or scenario.is_pooled)
        proof = prove(
            mdp,
            side,
            method=options.method,
            start="warm" if has_thin_tails and options.start == "auto" else options.start,
            deterministic=options.deterministic,
            budget=deadline,
            allowed=allowed,
            explained=False,
        )
        _require_stationary(proof)
        assert proof.certificate.evidence is not None
        # The MDP's own smallest reward may be a tiny chance of an amount, and so far below any that the user gave.
        evidence = replace(proof.certificate.evidence, smallest_amount=goal.smallest_amount(scenario))
        proof, bound = self.confirmed(proof.judged(proof.certificate.with_evidence(evidence)), task)
        if (wider := self.with_any_stock(goal, side, options)) is not None:
            bound, proof = bound_with_variables(proof, wider, deadline, allowed)
        if options.find_kinks:
            proof = with_kinks(proof, deadline, wider, allowed)
        objective = name_of_the_objective(goal, scenario)
        return Answer(
            self.solved_policy(proof.policy, proof.flow),
            proof.objective,
            f"{proof.method} on the {self.model_name}",
            proof.certificate,
            constraint_results(side, proof.activity, proof.prices, proof.kinks, mdp.sign, objective, goal.rate_rows),
            self.goal_on_pairs.columns(proof.flow),
            np.zeros(0) if proof.point is None else proof.point,
            bound,
            proof,
            values=None if self.dynamics.is_reduced else partial(self._values_of, proof, goal),
        )

    def conflict(self, task: Task, for_any_stock: bool) -> ConstraintsConflict | None:
        goal, mdp, side, allowed = self._program(task)

        def solve(rows: Side, reward: Floats) -> SideSolution:
            return solve_constrained(mdp, rows, task.deadline, reward=reward, allowed=allowed)

        if for_any_stock and not self.covers_all_stock:
            wider = self.with_any_stock(goal, side, task.options)
            if wider is None or may_be_met(solve, wider):
                return None
            side = wider
        return explain(mdp, side, task.deadline, allowed)

    def best_between(self, lowest: Ints, highest: Ints) -> tuple[float, Floats | None]:
        """The optimum with free decisions between two tables of levels, and its policy; None if none is feasible."""
        mdp, allowed = self.mdp, self.allowed_between(lowest, highest)
        if self.side.is_empty:
            best = optimise(mdp, None if allowed is None else np.where(allowed, mdp.reward, -np.inf))
            return mdp.objective(best.values), mdp.policy_of(best.choice)
        try:
            found = solve_constrained(mdp, self.side, Deadline(), allowed=allowed)
        except Infeasible:
            return -np.inf, None
        return max(found.objective, found.bound), found.policy

    def evaluate(self, policy: Decider, deadline: Deadline) -> Evaluation:
        chances, flow = self.on_pairs(policy)
        return Evaluation(
            self.goal_on_pairs.columns(flow),
            partial(self.totals_of, flow),
            with_best_orders=lambda: float(self.mdp.reward @ occupancy(self.mdp, self.with_best_orders(chances))),
        )

    def with_best_orders(self, policy: Floats) -> Floats:
        """The same answers to customers, with the replenishments that suit them best."""
        best = optimise(self.mdp, np.where(self.is_ordering | (policy > 0), self.mdp.reward, -np.inf))
        return np.where(self.is_ordering, self.mdp.policy_of(best.choice), policy)

    def by_first_order(self) -> dict[int, float]:
        mdp, opening = self.mdp, int(self.mdp.initial.argmax())
        first, later = mdp.stages[0], optimise(mdp).values[mdp.targets_of(0)]
        pairs = slice(first.first_pair[opening], first.first_pair[opening + 1])
        quantities, profits = first.action[pairs], (first.reward + first.transition @ later)[pairs]
        states = self.dynamics.opening_state().repeat(len(quantities), axis=0)
        stocks = self.problem.scenario.stock_before_ordering + units_bought(self.dynamics, 0, states, quantities)
        # Of orders that come to the same stock, the best is listed.
        return dict(sorted(zip(stocks.tolist(), profits.tolist(), strict=True)))


def _require_stationary(proof: Proof) -> None:
    if not proof.is_stationary:
        raise SolverFailure(
            f"no stationary policy attains the optimum of {proof.objective:.6f} a cycle: it needs a random choice "
            "between policies with no state in common; use a discount just below 1"
        )
