"""The reduction's certificates, and the two recursions behind them. Those share no code with the solver.

- For the paper's model at sizes where no LP fits, the *Bellman residual*: it evaluates the policy in values, not
  margins, and adds up the most that any single change of decision could gain in each period.
- For all else, the *priced reduction*: the optimum of the Lagrangian once more, from the scenario alone. DP and LP both
  read the MDP that ReducedDynamics builds, so they could not see a fault in it. It splits the value as
  A(stock) + G(surplus) - cost * promised, as in the docs.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dp.arrays import Floats, Ints
from dp.mdp import MDP
from dp.optimum import optimise
from dp.stages import stage_from_pairs
from leadtime.engines.reduction.dynamics import is_papers_model
from leadtime.engines.reduction.forward import run_in_blocks
from leadtime.engines.reduction.policy import LevelPolicy
from leadtime.engines.reduction.recursion import ReducedOptimum, Reduction
from leadtime.engines.stored.inventory import InventoryModel
from leadtime.engines.stored.policy import totals_of
from leadtime.model.answers import DELIVER, LOST
from leadtime.model.goal import Goal
from leadtime.model.measures import Measure, Totals, cycle_count
from leadtime.model.money import money_moved, smallest_amount
from leadtime.scenario.schema import Scenario
from validation.certificate import Certificate
from validation.checks import TOLERANCE, relative
from validation.judge import Evidence, scale_of
from validation.proof import Proof

# The reduction credits stock and charges it again. The two cancel only to this share of their size.
_CREDIT_ROUNDING = 1e-15


def certify(reduction: Reduction, solved: ReducedOptimum, imposed_levels: Ints | None) -> Certificate:
    """The certificate of an answer that was found without an MDP."""
    scenario = reduction.scenario
    flows = solved.policy.flows(scenario.discount ** np.arange(scenario.n_cycles))
    if is_papers_model(scenario):
        profit, residual = value_and_residual(
            solved.policy, reduction.limits, reduction.order_up_to, imposed_levels is not None
        )
        evidence = _evidence(scenario, profit, profit + residual, flows.discounted_totals())
        checks = (
            evidence.compared("policy_value", profit - solved.profit, 1e-8),
            evidence.compared("bellman_residual", residual),
        )
        summary = f"Bellman-residual bound by separate code: no policy earns over {residual:.1e} more"
    else:
        separate = PricedReduction(scenario, reduction.limits, levels=imposed_levels, order_up_to=reduction.order_up_to)
        profit, bound = flows.profit(), separate.optimum()
        evidence = _evidence(scenario, profit, bound, flows.discounted_totals())
        checks = (
            evidence.compared("policy_value", profit - solved.profit),
            evidence.compared("separate_recursion", bound - solved.profit),
        )
        summary = "the policy, evaluated forward, reaches the optimum of a separate recursion"
    return Certificate.judged("bellman-residual", summary, checks, evidence)


def _evidence(scenario: Scenario, earned: float, bound: float, discounted: Totals) -> Evidence:
    """The evidence, widened by the rounding of the opening stock. That is credited in every cycle that it lasts."""
    rounding = _CREDIT_ROUNDING * scenario.costs.purchase * abs(scenario.stock_before_ordering) * scenario.n_cycles
    moved = max(abs(earned), money_moved(scenario, discounted))
    return Evidence(earned - rounding, bound + rounding, moved, smallest_amount(scenario))


def confirm(proof: Proof, model: InventoryModel, goal: Goal, columns: Floats, levels: Ints | None) -> Proof:
    """Checks an answer on the reduced MDP: other code must find the same optimum of the Lagrangian.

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
    """The evidence without the reduced MDP's credits for closing stock, which are no money that the policy moves."""
    scenario, evidence = model.scenario, proof.certificate.evidence
    assert evidence is not None
    cycles = np.arange(len(model.cycles) + 1)
    pairs = np.diff([model.mdp.pair_starts[model.ordering_stage(cycle)] for cycle in cycles.tolist()])
    discounted = totals_of(model, proof.flow * np.repeat(scenario.discount ** cycles[:-1], pairs))
    point = np.zeros(0) if proof.point is None else proof.point
    moved = goal.money_moved(columns, point, money_moved(scenario, discounted))
    rounding = _CREDIT_ROUNDING * evidence.money_moved
    return Evidence(evidence.earned - rounding, evidence.bound + rounding, moved, goal.smallest_amount(scenario))


def _value_loop(
    first: int,
    last: int,
    short: Floats,
    waiting: Floats,
    short_revenue: Floats,
    promise_cost: float,
    period_cost: float,
    levels: Ints,
    value: Floats,
    regret: Floats,
    later: Floats,
) -> None:
    """Steps back through the periods under given ``levels``. A is the ``value`` a period later, net of holding.

    Let s be the chance of an order that cannot wait, w[k] that of a ``waiting`` class, and c the cost of a promise.
    Delivering in place of promising gains D[n] = A[n - 1] - (A[n] - c). For n from 1,

        A'[n] = A[n] + short revenue + s (A[n - 1] - A[n]) + sum over k of w[k] (D[n] if n > level[k] else 0, less c).

    ``regret[k, period]`` becomes the most that the other answer gains at any stock, in that period or a later one.
    """
    size, (groups, periods) = len(value) - 1, levels.shape
    same, result = later[1:], value[1:]
    for step in range(first, last):
        period = periods - 1 - step
        now, takings = short[period], short_revenue[period]
        for n in range(size + 1):
            later[n] = value[n] - period_cost * n
        for n in range(size):
            result[n] = same[n] + takings + now * (later[n] - same[n])
        for group in range(groups):
            wait, level = waiting[group, period], levels[group, period]
            value[0] -= wait * promise_cost
            # Maxima do not vectorise, but counts do: seek the worst state only if one is worse than so far.
            worst, worse = regret[group, period + 1], 0
            for n in range(size):
                advantage = later[n] - (same[n] - promise_cost)
                worse += (advantage if n < level else -advantage) > worst
                result[n] += wait * ((advantage if n >= level else 0.0) - promise_cost)
            if worse:
                for n in range(size):
                    advantage = later[n] - (same[n] - promise_cost)
                    worst = max(worst, advantage if n < level else -advantage)
            regret[group, period] = worst


def value_and_residual(
    policy: LevelPolicy, limits: Sequence[int], order_up_to: int | None, levels_are_imposed: bool
) -> tuple[float, float]:
    """The policy's profit in the paper's model, and the most that any other policy can earn beyond that."""
    scenario, costs, arrivals = policy.scenario, policy.scenario.costs, policy.scenario.arrivals
    stock, promise_cost = np.arange(policy.demand.top + 1), scenario.discount * costs.purchase
    can_wait = np.array([customer.latest_start > 0 for customer in scenario.classes])
    revenue = np.array([[customer.price] for customer in scenario.classes]) * arrivals
    waiting, levels = arrivals[can_wait], policy.tables[0][can_wait]

    selling: Floats = (promise_cost - costs.holding) * stock
    regret = np.zeros((len(waiting), scenario.n_periods + 1))
    orders = arrivals[~can_wait].sum(axis=0), waiting, revenue[~can_wait].sum(axis=0)
    arguments = *orders, promise_cost, costs.holding_per_period, levels, selling, regret
    run_in_blocks(_value_loop, scenario.n_periods, len(stock), arguments)
    selling += revenue[can_wait].sum() - costs.purchase * stock
    in_selling = 0.0 if levels_are_imposed else float(np.sum(waiting * regret[:, :-1]))

    # The surplus falls with every order, as if none could wait and none paid.
    any_order = arrivals.sum(axis=0), waiting[:0], np.zeros(scenario.n_periods), 0.0, 0.0, levels[:0]
    value: Floats = (costs.salvage - costs.purchase) * stock
    residual = 0.0
    for cycle in reversed(range(scenario.n_cycles)):
        run_in_blocks(_value_loop, scenario.n_periods, len(stock), (*any_order, value, regret[:0]))
        by_opening = selling + scenario.discount * value
        value = by_opening[policy.targets[cycle]]
        residual = scenario.discount * residual + in_selling
        if cycle > 0 or order_up_to is None:
            reachable = by_opening.copy()
            reachable[: limits[cycle] + 1] = np.maximum.accumulate(by_opening[limits[cycle] :: -1])[::-1]
            residual += max(0.0, float(np.max(reachable - value)))
    held = scenario.stock_before_ordering
    return float(value[max(0, held)]) + costs.purchase * held, residual


@dataclass(frozen=True, eq=False)
class PricedReduction:
    """Maximises ``money * profit + sum(price * measure)``, never letting a ``barred`` measure count anything."""

    scenario: Scenario
    limits: Sequence[int]
    money: float = 1.0
    priced: Sequence[tuple[float, Measure]] = ()
    barred: Sequence[Measure] = ()
    levels: Ints | None = None
    order_up_to: int | None = None

    @property
    def _surplus(self) -> int:
        """The surplus that the first cycle starts with."""
        return max(0, self.scenario.stock_before_ordering)

    @property
    def _stocks(self) -> Ints:
        return np.arange(1 + max(*self.limits, self._surplus, self.order_up_to or 0))

    def optimum(self) -> float:
        scenario = self.scenario
        if scenario.is_infinite:
            return self._unending()
        following: Floats = self.money * scenario.discount**scenario.n_cycles * scenario.costs.salvage * self._stocks
        for cycle in reversed(range(scenario.n_cycles)):
            surplus = following - self._unit_cost(cycle + 1) * self._stocks
            opening = self._selling(cycle) + self._after_demand(cycle, surplus) - self._unit_cost(cycle) * self._stocks
            if scenario.buys_in_batches:  # then there is one cycle
                return self._best_batch(opening) + self._unit_cost(0) * scenario.stock_before_ordering
            following = opening[self._targets(cycle, opening)] + self._unit_cost(cycle) * self._stocks
        return float(following[self._surplus] + self._unit_cost(0) * min(0, scenario.stock_before_ordering))

    def _after_demand(self, cycle: int, worth: Floats) -> Floats:
        """By opening stock (the first axis), the expected worth of what the cycle's demand leaves of it."""
        sizes, stocks = [customer.size_chances for customer in self.scenario.classes], self._stocks
        for chances in self.scenario.arrivals_in(cycle).T.tolist():
            by_size: dict[int, float] = {0: max(0.0, 1 - sum(chances))}
            for chance, shares in zip(chances, sizes, strict=True):
                by_size |= {size: by_size.get(size, 0.0) + chance * share for size, share in shares.items()}
            worth = np.sum([p * worth[np.maximum(stocks - size, 0)] for size, p in by_size.items() if p], axis=0)
        return worth

    def _best_batch(self, opening: Floats) -> float:
        scenario, owned = self.scenario, self._surplus
        fee = (self.money - sum(price * measure.per_spent for price, measure in self.priced)) * scenario.costs.order_fee
        if self.order_up_to is not None:
            return float(opening[self.order_up_to] - fee if self.order_up_to > owned else opening[self.order_up_to])
        batches = opening[owned + scenario.smallest_order : self.limits[0] + 1 : scenario.pack_size]
        return float(max(opening[owned], batches.max(initial=-np.inf) - fee))

    def _unit_cost(self, cycle: int) -> float:
        scenario = self.scenario
        credit = scenario.costs.purchase * sum(price * measure.per_spent for price, measure in self.priced)
        weight = scenario.discount**cycle
        return self.money * weight * scenario.costs.purchase - credit * (weight if scenario.is_infinite else 1.0)

    def _targets(self, cycle: int, opening: Floats) -> Ints:
        """The best stock to order up to from each stock."""
        targets = self._stocks
        if cycle == 0 and self.order_up_to is not None:
            return np.maximum(targets, self.order_up_to)
        for stock in reversed(range(self.limits[cycle])):
            if opening[targets[stock + 1]] > opening[stock]:
                targets[stock] = targets[stock + 1]
        return targets

    def _selling(self, cycle: int) -> Floats:
        """A at the start of a cycle."""
        scenario, stocks = self.scenario, self._stocks
        money, owed_cost = self.money * scenario.discount**cycle, self._unit_cost(cycle + 1)
        value = (owed_cost - money * scenario.costs.holding) * stocks
        gains = np.zeros((len(scenario.classes), DELIVER + 2))
        gains[:, DELIVER:] = money * np.array([[customer.price] for customer in scenario.classes]) - [0.0, owed_cost]
        gains[:, DELIVER + 1] -= money * np.array([customer.waiting_cost for customer in scenario.classes])
        gains[:, LOST] = -money * np.array([customer.lost_cost for customer in scenario.classes])
        for price, measure in [*self.priced, *((-np.inf, measure) for measure in self.barred)]:
            if measure.cycle in (None, cycle + 1):
                value = value + _times(price, measure.at_close(stocks))
                gains[:, : measure.per_unit.shape[1]] += _times(price, measure.per_unit[:, : DELIVER + 2])
        for period, chances in reversed(list(enumerate(scenario.arrivals_in(cycle).T.tolist()))):
            later = value - money * scenario.costs.holding_per_period * stocks
            value = (1 - sum(chances)) * later if sum(chances) < 1 else np.zeros(len(stocks))
            for index, chance in enumerate(chances):
                answered, sizes = later, scenario.classes[index].size_chances
                if chance:
                    for size in range(1, max(sizes) + 1):
                        answered = self._answered(index, period, gains[index], answered)
                        if size in sizes:
                            value += chance * sizes[size] * answered
        return value

    def _answered(self, customer: int, period: int, gains: Floats, later: Floats) -> Floats:
        delivered, waiting = gains[DELIVER] + later[:-1], self.scenario.waiting
        if customer not in waiting:
            return np.concatenate([gains[LOST] + later[:1], delivered])
        value: Floats = gains[DELIVER + 1] + later
        if self.levels is None:
            value[1:] = np.maximum(value[1:], delivered)
        else:
            level = self.levels[waiting.index(customer), period]
            value[level + 1 :] = delivered[level:]
        return value

    def _unending(self) -> float:
        """Policy iteration on the surplus that one cycle hands to the next."""
        scenario, stocks = self.scenario, self._stocks
        # A stock of d + 1 leaves exactly one unit when the demand is d.
        demand = np.append(self._after_demand(0, 1.0 * (stocks == 1))[1:], 0.0)
        sold = stocks[:, None] - stocks
        to_surplus = np.where(sold >= 0, demand[sold], 0.0)
        to_surplus[:, 0] = 1 - to_surplus[:, 1:].sum(axis=1)
        # Values are net of what the stock would cost, so an order earns `opening` of the stock that it reaches.
        selling = self._selling(0) - self._unit_cost(0) * stocks
        if scenario.is_average:
            return self._average(selling, to_surplus)
        net: Floats = np.zeros(len(stocks))
        seen: set[bytes] = set()
        while (targets := self._targets(0, selling + scenario.discount * to_surplus @ net)).tobytes() not in seen:
            seen.add(targets.tobytes())
            usable = np.isfinite(selling[targets])  # no safe policy reaches the others
            system: Floats = np.eye(len(stocks)) - scenario.discount * to_surplus[targets] * usable[:, None]
            net = np.linalg.solve(system, np.where(usable, selling[targets], 0.0))
        return float(net[self._surplus] + self._unit_cost(0) * scenario.stock_before_ordering)

    def _average(self, selling: Floats, to_surplus: Floats) -> float:
        """The gain of a small MDP in two stages: order up to any stock within the limit, and then sell."""
        stocks = self._stocks
        surplus, target = np.nonzero(
            (stocks[:, None] == stocks) | ((stocks[:, None] < stocks) & (stocks <= self.limits[0]))
        )
        moves = sparse.csr_array((np.ones(len(target)), (np.arange(len(target)), target)))
        ordering = stage_from_pairs(surplus, target, 0.0 * target, moves)
        selling_stage = stage_from_pairs(stocks, 0 * stocks, selling, np.maximum(to_surplus, 0.0))
        mdp = MDP((ordering, selling_stage), 1.0 * (stocks == self._surplus), 1.0, criterion="average")
        return mdp.objective(optimise(mdp).values)


def _times(price: float, amounts: Floats) -> Floats:
    """The price times each amount, where an infinite price of nothing is 0."""
    return np.multiply(price, amounts, out=np.zeros(amounts.shape), where=amounts != 0)
