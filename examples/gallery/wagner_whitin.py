"""Lot sizing for a known demand (Wagner and Whitin, Management Science 5(1), 1958).

Known answer: their twelve months cost 864, with orders in months 1, 3, 5, 8, 10 and 11.
"""

import dp
import leadtime

DEMAND = [69, 29, 36, 61, 61, 26, 34, 67, 45, 67, 79, 56]
SETUP = [85, 102, 102, 101, 98, 114, 105, 86, 119, 110, 98, 114]
HOLDING = 1


def quantities(month, stock):
    """Enough for this month, and no more than the rest of the year can use."""
    return range(max(0, DEMAND[month - 1] - stock), max(0, sum(DEMAND[month - 1 :]) - stock) + 1)


def step(month, stock, quantity):
    left = stock + quantity - DEMAND[month - 1]
    return [(1.0, left, HOLDING * left + (SETUP[month - 1] if quantity else 0))]


def solve():
    """Returns the cost, and the order of each month."""
    model = dp.from_function(range(sum(DEMAND) + 1), quantities, step, horizon=12, sense="min")
    solution = leadtime.solve_mdp(model, method="dp")
    assert solution.certificate.ok
    stock, orders = 0, []
    for month, demand in enumerate(DEMAND, start=1):
        orders.append(solution.policy(month)[stock])
        stock += orders[-1] - demand
    return solution.values[0], orders


if __name__ == "__main__":
    print("A cost of {:g}, with the orders {}.".format(*solve()))
