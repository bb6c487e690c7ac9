"""A product that keeps for two cycles, sold oldest first (the model of Nahmias, Operations Research 23(4), 1975).

Known answer, from a separate recursion in the tests: a cost of 19.978 a cycle.
"""

import numpy as np

import leadtime

WASTE = 7  # for each unit that is thrown away
SCENARIO = leadtime.Scenario(
    cycles="infinite",
    costs={"purchase": 3, "holding": 1, "salvage": 0},
    classes=[{"name": "buyers", "lead_time": 0, "price": 0, "lost_cost": 20, "rate": 4}],
)


class Perishable(leadtime.Dynamics):
    """The state remembers how many units are fresh. Whatever is left beyond those is two cycles old."""

    own_state = {"fresh": 0}

    def replenish(self, cycle, states, quantity):
        after, cash = super().replenish(cycle, states, quantity)
        after[:, self.column("fresh")] = quantity
        return after, cash

    def expired(self, states):
        return np.maximum(0, states[:, 0] - states[:, self.column("fresh")])

    def close(self, cycle, states):
        return super().close(cycle, states) - WASTE * self.expired(states)

    def carry_over(self, cycle, states):
        states[:, 0] -= self.expired(states)
        states[:, self.column("fresh")] = 0
        return [(1.0, states)]


if __name__ == "__main__":
    print(leadtime.solve(SCENARIO, dynamics=Perishable))
