"""One machine makes stock for two classes, whose unmet demand is lost (Ha, Management Science 43(8), 1997).

Known answer, from a separate recursion in the tests: a cost of 8.698 an hour. Make up to 17 units, and serve the cheap
class from a stock of 5 up. Ha proved that such a pair of thresholds is optimal.
"""

import dp
import leadtime

MAKING, DEAR_ORDERS, CHEAP_ORDERS = 1.0, 0.5, 0.6  # per hour
HOLDING, DEAR_LOST, CHEAP_LOST = 0.5, 200, 30
ROOM = 40  # more stock than is ever worth having


def actions(stock):
    """Whether the machine runs, and what an order of the cheap class is told."""
    machine = ["make", "idle"] if stock < ROOM else ["idle"]
    answers = ["serve", "refuse"] if stock > 0 else ["refuse"]
    return [(work, answer) for work in machine for answer in answers]


def events(stock, action):
    work, answer = action
    return [
        (MAKING if work == "make" else 0, stock + 1, 0),
        (DEAR_ORDERS, stock - 1, 0) if stock > 0 else (DEAR_ORDERS, stock, DEAR_LOST),
        (CHEAP_ORDERS, stock - 1, 0) if answer == "serve" else (CHEAP_ORDERS, stock, CHEAP_LOST),
    ]


def holding_cost(stock, action):
    return HOLDING * stock


MDP = dp.from_rates(start=0, actions=actions, events=events, reward_rate=holding_cost, sense="min")


def rationing():
    return leadtime.best_threshold(MDP, "state", below=lambda act: "refuse" in act, above=lambda act: "serve" in act)


if __name__ == "__main__":
    print(rationing())
