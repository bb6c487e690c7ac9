"""Busy and quiet cycles, each likely to be followed by its like. Run it, or pass it as --dynamics."""

from pathlib import Path

import numpy as np

import leadtime


class Regimes(leadtime.Dynamics):
    own_state = {"busy": 0}  # the first cycle is quiet

    def demand_factor(self, cycle, states):
        return np.where(states[:, self.column("busy")], 1.3, 0.6)

    def carry_over(self, cycle, states):
        switched = states.copy()
        switched[:, self.column("busy")] ^= 1
        return [(0.75, states), (0.25, switched)]


if __name__ == "__main__":
    solution = leadtime.solve(leadtime.load(Path(__file__).with_name("order-fee.toml")), dynamics=Regimes)
    print(solution, solution.orders(stock=0, cycle=2, more={"busy": 1}), sep="\n")
