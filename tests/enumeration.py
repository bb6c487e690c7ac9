"""Every run of a small problem, one by one. It takes the rules from Dynamics, and shares nothing else with a solve."""

from collections import Counter
from functools import cache, reduce

import numpy as np

import leadtime
from leadtime.model.answers import Order, answer_names
from leadtime.model.menu import Menu
from leadtime.model.remembered import RememberedRules


def over_all_runs(source, utility, choose):
    """The expected ``utility`` of the profit. ``choose(question, values)`` weighs a decision's values, by action."""
    problem = leadtime.Problem.of(source)
    scenario, menu = problem.scenario, Menu(problem)
    rules, names = RememberedRules(problem, menu), answer_names(scenario.longest_lead_time)

    def plus(profit, cycle, cash):
        return round(profit + scenario.discount**cycle * cash, 8)

    @cache
    def ordering(cycle, state, profit):
        if cycle == scenario.n_cycles:
            return utility(plus(profit, cycle, rules.settling(state)))

        def value(quantity):
            ways = (way for way in rules.ordering(cycle, state, quantity) if way.chance)
            return sum(way.chance * selling(cycle, 1, way.after, plus(profit, cycle, way.cash)) for way in ways)

        return choose((cycle, 0, state, None, profit), rules.quantities(cycle, state), value)

    @cache
    def selling(cycle, period, state, profit):
        if period > scenario.n_periods:
            ways = (way for way in rules.closing(cycle, state) if way.chance)
            return sum(way.chance * ordering(cycle + 1, way.after, plus(profit, cycle, way.cash)) for way in ways)
        arrivals = scenario.arrivals_in(cycle)[:, period - 1] * rules.in_a_period(cycle, state)[0]
        orders = {
            Order(at, size): arrivals[at] * share
            for at, customer in enumerate(scenario.classes)
            for size, share in customer.size_chances.items()
        }
        orders[Order(0, 0)] = 1 - sum(orders.values())
        return sum(p * answering(cycle, period, state, order, profit) for order, p in orders.items() if p > 1e-15)

    def answering(cycle, period, state, order, profit):
        if not order.size:
            return selling(cycle, period + 1, state, plus(profit, cycle, -rules.in_a_period(cycle, state)[1]))
        units = 1 if scenario.splits else order.size
        answers = rules.answers(cycle, order._replace(size=units), state)
        by_name = {names[code]: outcome for code, *outcome in zip(*answers, strict=True)}

        def value(name):
            after, cash = by_name[name]
            return answering(cycle, period, after, order._replace(size=order.size - units), plus(profit, cycle, cash))

        return choose((cycle, period, state, order, profit), list(by_name), value)

    return ordering(0, tuple(menu.dynamics.opening_state()[0].tolist()), 0.0)


def best(source, utility):
    return over_all_runs(source, utility, lambda _, actions, value: reduce(np.maximum, map(value, actions)))


class Chances(Counter):
    """A distribution that can be weighted and added like a number."""

    def __rmul__(self, weight):
        return Chances({profit: weight * chance for profit, chance in self.items()})

    def __add__(self, other):
        return Chances({profit: self[profit] + other[profit] for profit in self.keys() | other.keys()})

    def __radd__(self, zero):
        return self


def attainable(source):
    def every(_, actions, value):
        return sum(map(value, actions))

    return sorted(over_all_runs(source, lambda profit: Chances({profit: 1}), every))


def distribution(source, policy):
    """Of the profit under a solution or a saved policy, which is asked as a planner would ask it."""
    problem = leadtime.Problem.of(source)
    dynamics = Menu(problem).dynamics

    def follow(question, _, value):
        cycle, period, state, order, profit = question
        more = dict(zip(dynamics.more_names, state[1 + dynamics.ahead :], strict=True))
        promised, stock = list(state[1 : 1 + dynamics.ahead]) or 0, state[0]
        keys = {"cycle": cycle + 1, "more": more, "on_order": 0, "profit_so_far": profit}
        if order is None:
            chances = policy.orders(stock, promised, **keys)
        else:
            customer = problem.scenario.classes[order.customer].name
            chances = policy.chances(period, stock, promised, customer=customer, size=order.size, **keys)
        return sum(chance * value(action) for action, chance in chances.items())

    return over_all_runs(source, lambda profit: Chances({profit: 1.0}), follow)


def cvar(chances, share):
    """The mean of the worst share of the runs, by counting them off."""
    left, total = share, 0.0
    for profit in sorted(chances):
        taken = min(left, chances[profit])
        left, total = left - taken, total + taken * profit
    return total / share


def below(chances, level):
    return sum(chance for profit, chance in chances.items() if profit < level - 1e-7)
