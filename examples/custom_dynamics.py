"""Changing what happens in a cycle, without editing the package."""

from pathlib import Path

import numpy as np

import leadtime


class FeeAndSpoilage(leadtime.Dynamics):
    """Each replenishment costs a fee of 120, and one cycle in ten the leftover stock spoils."""

    def replenish(self, cycle, states, quantity):
        after, cash = super().replenish(cycle, states, quantity)
        return after, cash - 120 * (quantity > 0)

    def carry_over(self, cycle, states):
        spoilt = np.column_stack([np.zeros_like(states[:, 0]), states[:, 1:]])
        return [(0.9, states), (0.1, spoilt)]


if __name__ == "__main__":
    scenario = leadtime.load(Path(__file__).with_name("infinite.toml")).replace(cycles=3)
    print(leadtime.solve(scenario, dynamics=FeeAndSpoilage))
