"""The model as one literal recursion, sharing nothing with the package but the scenario."""

from functools import cache


def optimum(scenario, levels=None, extra=lambda quantity: 0, service=(None, 0)):
    """``levels`` maps a waiting class to its level in each period. An order brings ``extra`` cash.

    ``service`` is a class, and a prize for each cycle in which it misses no unit.
    """
    costs, periods, cycles, delay = scenario.costs, scenario.n_periods, scenario.cycles, scenario.supplier_lead_time
    ahead, arrivals = max(1, scenario.longest_lead_time), scenario.arrivals.tolist()
    plenty = 2 + periods * cycles * max(len(customer.sizes) for customer in scenario.classes)
    plenty += scenario.min_order + scenario.pack_size - 1

    def is_allowed(q):
        return q == 0 or (q >= scenario.min_order and q % scenario.pack_size == 0)

    @cache
    def largest(cycle):
        capacity = scenario.capacity
        if capacity is None:
            return 10**6
        return max(
            filter(is_allowed, range(1 + (capacity if isinstance(capacity, int) else capacity[min(cycle, cycles - 1)])))
        )

    def coverable(cycle, n, m, o):
        arriving = [o[j] if j < delay else largest(cycle + j + 1 - delay) for j in range(ahead)]
        return n >= 0 and all(sum(m[:j]) <= n + sum(arriving[:j]) for j in range(1, ahead + 1))

    @cache
    def replenish(cycle, n, m, o, b):
        position = n + sum(o) - sum(m) - b
        if cycle == cycles:
            return (costs.salvage if position > 0 else costs.purchase) * position
        found = []
        for q in filter(is_allowed, range(1 + min(largest(cycle), max(0, plenty - position)))):
            arrives, *on_order = (*o, q)
            state = n + arrives - m[0], (*m[1:], 0), tuple(on_order)
            waiting = b
            while waiting and coverable(cycle, state[0] - 1, *state[1:]):
                state, waiting = (state[0] - 1, *state[1:]), waiting - 1
            is_too_much = scenario.max_stock is not None and state[0] + sum(on_order) > scenario.max_stock
            if coverable(cycle, *state) and not (found and is_too_much):
                paid = costs.purchase * q + costs.order_fee * (q > 0)
                found.append(sell(cycle, 0, *state, waiting, False) - paid + extra(q))
        return max(found)

    @cache
    def sell(cycle, t, n, m, o, b, missed):
        if t == periods:
            charges = costs.holding * n + sum(c.waiting_cost * b for c in scenario.classes if c.lead_time == "any")
            return scenario.discount * replenish(cycle + 1, n, m, o, b) - charges + service[1] * (not missed)
        total = idle = answer(cycle, t, n, m, o, b, missed, 0, 0, 0)
        factor = scenario.demand_factor[cycle] if scenario.demand_factor else 1
        for k, customer in enumerate(scenario.classes):
            for size, share in enumerate(customer.sizes, start=1):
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

        lost = onward(n, m, missed or customer.name == service[0]) - customer.lost_cost * size
        now = [customer.price * size + onward(n - size, m)] if coverable(cycle, n - size, m, o) else []
        others = [lost] * scenario.allow_reject
        if customer.lead_time == "any":
            others.append(customer.price * size + onward(n, m, backlog=b + size))
        for j in range(0 if customer.lead_time == "any" else customer.lead_time):
            if coverable(cycle, n, later := (*m[:j], m[j] + size, *m[j + 1 :]), o):
                others.append((customer.price - (j + 1) * customer.waiting_cost) * size + onward(n, later))
        choices = now + others
        if levels and customer.lead_time:
            choices = now if now and n - size >= levels[customer.name][t] else others or now
        return max(choices, default=lost)

    promised, on_order = (*scenario.initial_promised, *[0] * ahead), (*scenario.initial_on_order, *[0] * (delay + 1))
    stock = scenario.initial_stock + (0 if delay else on_order[0])
    return replenish(0, stock, promised[:ahead], on_order[:delay], 0)
