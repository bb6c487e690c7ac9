"""The model as one literal recursion, sharing nothing with the package but the scenario."""

from functools import cache


def optimum(scenario, levels=None, extra=lambda quantity: 0):
    """``levels`` maps a waiting class to its level in each period. An order brings ``extra`` cash."""
    costs, periods, cycles, capacity = scenario.costs, scenario.n_periods, scenario.cycles, scenario.capacity
    ahead, arrivals = max(1, scenario.longest_lead_time), scenario.arrivals.tolist()
    plenty = 2 + periods * cycles * max(len(customer.sizes) for customer in scenario.classes)

    def coverable(n, m):
        return n >= 0 and (capacity is None or all(sum(m[:j]) - n <= j * capacity for j in range(1, ahead + 1)))

    @cache
    def replenish(cycle, n, m):
        if cycle == cycles:
            return (costs.salvage if n > sum(m) else costs.purchase) * (n - sum(m))
        after = (*m[1:], 0)
        quantities = range(1 + (max(0, plenty + m[0] - n) if capacity is None else capacity))
        return max(
            sell(cycle, 0, n + q - m[0], after) - costs.purchase * q + extra(q)
            for q in quantities
            if coverable(n + q - m[0], after)
        )

    @cache
    def sell(cycle, t, n, m):
        if t == periods:
            return scenario.discount * replenish(cycle + 1, n, m) - costs.holding * n

        def onward(stock, promised):
            return sell(cycle, t + 1, stock, promised) - costs.holding_per_period * stock

        total = idle = onward(n, m)
        for customer, chances in zip(scenario.classes, arrivals, strict=True):
            for size, share in enumerate(customer.sizes, start=1):
                later = [(*m[:j], m[j] + size, *m[j + 1 :]) for j in range(customer.lead_time)]
                now = [customer.price * size + onward(n - size, m)] if coverable(n - size, m) else []
                others = [customer.price * size + onward(n, p) for p in later if coverable(n, p)]
                others += [idle] * scenario.allow_reject
                choices = now + others
                if levels and customer.lead_time:
                    choices = now if now and n - size >= levels[customer.name][t] else others
                total += chances[t] * share * (max(choices, default=idle) - idle)
        return total

    return replenish(0, scenario.initial_stock, (0,) * ahead)
