"""A cheap supplier takes two periods, and a dear one delivers at once (Whittemore and Saunders, SIAM Journal on Applied
Mathematics 32(2), 1977). Unmet demand waits.

Known answer, from a separate recursion in the tests: a cost of 23.071 a period, beyond the cheap price of all demand.
"""

from typing import NamedTuple

import dp
import leadtime

PREMIUM, HOLDING, WAITING = 20, 5, 495  # per unit
DEMANDS = range(5)  # all equally likely
LARGEST_ORDER, HIGHEST_POSITION = 8, 16  # neither limit binds


class Pipeline(NamedTuple):
    stock: int  # less the backlog, with this period's cheap delivery
    due: int  # next period


def actions(state):
    """(rushed, regular) quantities. Any backlog is covered at once, since waiting costs far more than rushing."""
    room = HIGHEST_POSITION - state.stock - state.due
    quantities = range(LARGEST_ORDER + 1)
    return [
        (rushed, regular)
        for rushed in quantities
        for regular in quantities
        if state.stock + rushed >= 0 and rushed + regular <= room
    ]


def step(state, action):
    rushed, regular = action
    for demand in DEMANDS:
        left = state.stock + rushed - demand
        cost = PREMIUM * rushed + HOLDING * max(left, 0) + WAITING * max(-left, 0)
        yield 1 / len(DEMANDS), Pipeline(left + state.due, regular), cost


MDP = dp.from_function(start=Pipeline(0, 0), actions=actions, step=step, criterion="average", sense="min")

if __name__ == "__main__":
    print(leadtime.solve_mdp(MDP))
