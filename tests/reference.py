"""The model as one literal recursion, sharing nothing with the package but the scenario."""

import math
from functools import cache
from types import SimpleNamespace


def optimum(
    scenario, levels=None, extra=lambda quantity: 0, service=(None, 0), *, first=None, policy=None, cut=None, rule=None
):
    """``levels`` maps a waiting class to its level in each period. An order brings ``extra`` cash.

    ``service`` is a class, and a prize for each cycle in which it misses no unit. ``first`` imposes the first order,
    and gives -inf if that is not allowed. A ``policy`` takes every decision, through its ``orders`` and ``chances``.
    A ``rule(period, state, allowed)`` does so too, as a user's function would. Infinite cycles are ``cut`` to some
    number of them, and to a highest position.
    """
    costs, periods, delay = scenario.costs, scenario.n_periods, scenario.supplier_lead_time
    cycles, highest = cut or (scenario.cycles, None)
    ahead, arrivals = max(1, scenario.longest_lead_time), scenario.arrivals.tolist()
    plenty = 2 + periods * cycles * max(len(customer.sizes) for customer in scenario.classes)
    plenty = highest or plenty + scenario.min_order + scenario.pack_size - 1

    def as_arguments(cycle, m, o, b):
        state = {"promised": m if any(m) else 0, "cycle": 1 if cut else cycle + 1, "backlog": b}
        return state | ({"on_order": o} if delay else {})

    def is_allowed(q):
        return q == 0 or (q >= scenario.min_order and q % scenario.pack_size == 0)

    def regular(cycle, is_broken):
        capacity = 10**6 if scenario.capacity is None else scenario.capacity
        capacity = capacity if isinstance(capacity, int) else capacity[min(cycle, cycles - 1)]
        return min(capacity, scenario.breakdown_capacity) if is_broken and scenario.breakdown_chance else capacity

    @cache
    def largest(cycle, is_broken=False, overtime=scenario.overtime_capacity):
        return next(filter(is_allowed, range(regular(cycle, is_broken) + overtime, -1, -1)))

    def excess(cycle, n, m, o, overtime):
        arriving = [o[j] if j < delay else largest(cycle + j + 1 - delay, True, overtime) for j in range(ahead)]
        return max(0, *(sum(m[:j]) - n - sum(arriving[:j]) for j in range(1, ahead + 1)))

    @cache
    def coverable(cycle, n, m, o):
        return n >= 0 and (costs.late is not None or not excess(cycle, n, m, o, scenario.overtime_capacity))

    @cache
    def replenish(cycle, n, m, o, b):
        position = n + sum(o) - sum(m) - b
        if cycle == cycles:
            for_overtime = max(costs.overtime, costs.late or 0) * excess(cycle - 1, n, m, o, 0)
            return (costs.salvage if position > 0 else costs.purchase) * position - for_overtime
        found, quantities = {}, range(1 + min(largest(cycle), max(0, plenty - position)))
        if policy is not None:
            quantities = policy.orders(n, **as_arguments(cycle, m, o, b))

        def outcome(q, is_broken):
            sent = min(q, largest(cycle, is_broken))
            arrives, *on_order = (*o, sent)
            late, later = 0 if costs.late is None else max(0, m[0] - n - arrives), (*m[1:], 0)
            state = n + arrives - m[0] + late, (later[0] + late, *later[1:]), tuple(on_order)
            waiting = b
            while waiting and coverable(cycle, state[0] - 1, *state[1:]):
                state, waiting = (state[0] - 1, *state[1:]), waiting - 1
            paid = costs.purchase * sent + costs.order_fee * (sent > 0) + (costs.late or 0) * late
            return state, waiting, paid + costs.overtime * max(0, sent - regular(cycle, is_broken)) - extra(sent)

        for q in filter(is_allowed, quantities):
            ways = [(1 - scenario.breakdown_chance, outcome(q, False)), (scenario.breakdown_chance, outcome(q, True))]
            stock, _, on_order = ways[0][1][0]
            is_too_much = scenario.max_stock is not None and stock + sum(on_order) > scenario.max_stock
            if all(coverable(cycle, *state) for _, (state, _, _) in ways) and not (found and is_too_much):
                found[q] = sum(
                    chance * (sell(cycle, 0, *state, waiting, False) - paid) for chance, (state, waiting, paid) in ways
                )
        if rule is not None:
            return found[rule(0, SimpleNamespace(cycle=cycle + 1, stock=n, promised=m, size=0), sorted(found))]
        if policy is not None:
            return sum(chance * found[q] for q, chance in quantities.items())
        return found.get(first, -math.inf) if cycle == 0 and first is not None else max(found.values())

    @cache
    def sell(cycle, t, n, m, o, b, missed):
        if t == periods:
            charges = costs.holding * n + sum(c.waiting_cost * b for c in scenario.classes if c.lead_time == "any")
            return scenario.discount * replenish(cycle + 1, n, m, o, b) - charges + service[1] * (not missed)
        total = idle = answer(cycle, t, n, m, o, b, missed, 0, 0, 0)
        factor = scenario.demand_factor[cycle] if scenario.demand_factor else 1
        for k, customer in enumerate(scenario.classes):
            for size, share in enumerate(customer.sizes, start=1):
                if policy is not None and not factor * arrivals[k][t] * share:
                    continue
                parts = (size, 1) if scenario.split_orders else (1, size)
                total += factor * arrivals[k][t] * share * (answer(cycle, t, n, m, o, b, missed, k, *parts) - idle)
        return total

    @cache
    def answer(cycle, t, n, m, o, b, missed, k, remaining, size):
        if not remaining:
            return sell(cycle, t + 1, n, m, o, b, missed) - costs.holding_per_period * n
        customer = scenario.classes[k]

        def onward(stock, promised, missed=missed, backlog=b):
            return answer(cycle, t, stock, promised, o, backlog, missed, k, remaining - 1, size)

        # An answer is its cash, and the arguments of `onward`.
        lost = -customer.lost_cost * size, (n, m, missed or customer.name == service[0])
        now = {"deliver": (customer.price * size, (n - size, m))} if coverable(cycle, n - size, m, o) else {}
        others = {"decline": lost} if scenario.allow_reject else {}
        if customer.lead_time == "any":
            others["promise 1"] = customer.price * size, (n, m, missed, b + size)
        for j in range(0 if customer.lead_time == "any" else customer.lead_time):
            if coverable(cycle, n, later := (*m[:j], m[j] + size, *m[j + 1 :]), o):
                others[f"promise {j + 1}"] = (customer.price - (j + 1) * customer.waiting_cost) * size, (n, later)
        choices = now | others
        if levels and customer.lead_time:
            choices = now if now and n - size >= levels[customer.name][t] else others or now
        if rule is not None and choices.keys() - {"decline"}:
            by_name = {name.removesuffix(" 1"): choice for name, choice in choices.items()}
            state = SimpleNamespace(cycle=cycle + 1, stock=n, promised=m, size=remaining * size)
            choices = {"chosen": by_name[rule(t + 1, state, sorted(by_name))]}
        if policy is None:
            return max(cash + onward(*after) for cash, after in choices.values() or [lost])
        if choices.keys() <= {"decline"}:
            choices["lost"] = lost
        chances = policy.chances(
            t + 1, n, customer=customer.name, size=remaining * size, **as_arguments(cycle, m, o, b)
        )
        taken = [(chance, *choices["promise 1" if name == "promise" else name]) for name, chance in chances.items()]
        return sum(chance * (cash + onward(*after)) for chance, cash, after in taken)

    promised, on_order = (*scenario.initial_promised, *[0] * ahead), (*scenario.initial_on_order, *[0] * (delay + 1))
    stock = scenario.initial_stock + (0 if delay else on_order[0])
    return replenish(0, stock, promised[:ahead], on_order[:delay], 0)
