"""Writes generated-orders.csv: a made-up order log, not real data. Run it from this folder."""

import csv
from datetime import datetime, timedelta

import numpy as np

WEEKS = 52
# Expected orders on each day, Monday first.
RATES = {"Express": [1.2, 1.0, 1.0, 0.9, 0.7, 0.2, 0.0], "Standard": [1.4, 1.2, 1.0, 0.8, 0.4, 0.1, 0.1]}


def main() -> None:
    random, monday, orders = np.random.default_rng(2006), datetime(2025, 1, 6), []
    for day in range(7 * WEEKS):
        for service, rates in RATES.items():
            for _ in range(random.poisson(rates[day % 7])):
                placed = monday + timedelta(days=day, minutes=int(random.integers(8 * 60, 18 * 60)))
                product, quantity = (
                    random.choice(["pump", "valve"], p=[0.8, 0.2]),
                    random.choice([10, 20], p=[0.8, 0.2]),
                )
                orders.append([f"{placed:%Y-%m-%d %H:%M}", service, product, quantity])
    with open("generated-orders.csv", "w", newline="") as stream:
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerows(
            [["Generated example: these orders are not real"], ["placed", "service", "product", "quantity"]]
        )
        writer.writerows(sorted(orders))


if __name__ == "__main__":
    main()
