"""A supplier who sometimes sends too little. Run it, or pass it as --dynamics."""

from pathlib import Path

import leadtime


class RandomYield(leadtime.Dynamics):
    """One delivery in five is a quarter short. Only what arrives is paid for.

    An order is allowed only if even a short delivery keeps every promise.
    """

    def deliveries(self, cycle, states, quantity):
        return [(0.8, quantity), (0.2, quantity - quantity // 4)]


if __name__ == "__main__":
    scenario = leadtime.load(Path(__file__).with_name("order-fee.toml"))
    print(leadtime.solve(scenario, dynamics=RandomYield))
