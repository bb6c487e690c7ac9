"""When the shelf is empty, a dear supplier delivers at once (the two modes of Fukuda, Management Science 10(4), 1964).

Known answer, from a separate recursion in the tests: a cost of 99.965 over six cycles. Every sale counts as filled.
"""

import numpy as np

import leadtime

EMERGENCY = 12  # for each unit that is rushed in
SCENARIO = leadtime.Scenario(
    cycles=6,
    periods=8,
    supplier_lead_time=1,
    initial_stock=4,
    costs={"purchase": 5, "holding": 1, "salvage": 0},
    classes=[{"name": "buyers", "lead_time": 0, "price": 0, "arrival": 0.4}],
)


class EmergencySupplier(leadtime.Dynamics):
    def answer(self, cycle, states, order, answer):
        """Delivering is always allowed. What the stock lacks is bought on the spot."""
        rushed = np.maximum(0, order.size - states[:, 0])
        states[:, 0] += rushed
        allowed, after, cash = super().answer(cycle, states, order, answer)
        return allowed, after, cash - EMERGENCY * rushed

    def served(self, cycle, states, order, answer):
        """The stock does not show the rushed units, so the measures are told that all were delivered now."""
        return order.size, 0


if __name__ == "__main__":
    print(leadtime.solve(SCENARIO, dynamics=EmergencySupplier))
