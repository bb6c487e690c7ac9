"""Branch and bound: one best-first search, and its use on the integer variables of side constraints."""

import heapq
import itertools
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from dp.arrays import Floats
from dp.deadline import Deadline
from lpmodels.highs import MIP_GAP, SolverFailure
from lpmodels.side import Infeasible, Leaf, Side, SideSolution, Variables

Region = TypeVar("Region")

_NEARLY_WHOLE = 1e-6


class Node(NamedTuple, Generic[Region]):
    """A part of what is searched, and the most that anything in it earns: -inf if nothing in it is feasible."""

    region: Region
    bound: float
    is_leaf: bool = False  # then it is not to be split


class Tree(NamedTuple, Generic[Region]):
    """Where a search ended. Its leaves cover the whole region, so that a check can confirm that none was lost."""

    leaves: list[Node[Region]]
    is_finished: bool
    splits: int


def best_first(
    roots: Iterable[Node[Region]],
    split: Callable[[Node[Region]], Iterable[Node[Region]]],
    is_beaten: Callable[[float], bool],
    must_stop: Callable[[], bool],
) -> Tree[Region]:
    """Splits the node with the highest bound, until the best solution so far beats that bound.

    The caller keeps that solution (the incumbent), and updates it as it splits. Of tied nodes the newest goes first,
    which leads down to a solution soon.
    """
    queue: list[tuple[float, int, Node[Region]]] = []
    leaves: list[Node[Region]] = []
    age, splits = itertools.count(), 0

    def add(nodes: Iterable[Node[Region]]) -> None:
        for node in nodes:
            if node.is_leaf or node.bound == -np.inf:
                leaves.append(node)
            else:
                heapq.heappush(queue, (-node.bound, -next(age), node))

    def is_finished() -> bool:
        return not queue or is_beaten(queue[0][2].bound)

    add(roots)
    while not is_finished() and not must_stop():
        add(split(heapq.heappop(queue)[2]))
        splits += 1
    return Tree(leaves + [node for _, _, node in queue], is_finished(), splits)


def branch_on_integers(
    side: Side, relax: Callable[[Side], SideSolution], deadline: Deadline, gap: float = MIP_GAP
) -> SideSolution:
    """Branch and price. ``relax`` solves a side with its integer variables relaxed, to within the relative ``gap``.

    A point counts only once its integers are rounded and the LP is solved again with them fixed, since a
    big-M coefficient turns 1e-10 into a real amount. If that falls short of the node's bound, the node is split.
    """
    is_integer = side.variables.integer
    best: SideSolution | None = None

    def is_beaten(bound: float) -> bool:
        return best is not None and bound <= best.objective + gap * abs(best.objective)

    def split_in_time(node: Node[Variables]) -> list[Node[Variables]]:
        try:
            return split(node)
        except SolverFailure:
            if best is None or not deadline.expired:
                raise
            return [node]  # it stays open, with the bound that it has

    def split(node: Node[Variables]) -> list[Node[Variables]]:
        """The node has its parent's bound so far. Its own LP is solved here."""
        nonlocal best
        variables = node.region
        try:
            relaxed = relax(replace(side, variables=variables))
        except Infeasible:
            return [Node(variables, -np.inf)]
        if is_beaten(relaxed.bound):
            return [Node(variables, relaxed.bound, is_leaf=True)]
        point = np.clip(relaxed.point, variables.lower, variables.upper)
        distance = np.abs(point - np.round(point)) * is_integer
        is_fixed = not (is_integer & (variables.lower < variables.upper)).any()
        if distance.max() <= _NEARLY_WHOLE:
            with suppress(Infeasible):
                whole = relaxed if is_fixed else relax(replace(side, variables=variables.fixed_at(point)))
                best = whole if best is None or whole.objective > best.objective else best
        halves = () if is_fixed or is_beaten(relaxed.bound) else _halves(variables, point, distance)
        if not halves:
            return [Node(variables, relaxed.bound, is_leaf=True)]
        if deadline.for_a_first_answer.expired and best is None:
            raise SolverFailure("the time limit was reached before any integer solution was found")
        return [Node(half, relaxed.bound) for half in reversed(halves)]

    lower = np.where(is_integer, np.ceil(side.variables.lower), side.variables.lower)
    upper = np.where(is_integer, np.floor(side.variables.upper), side.variables.upper)
    root = Node(replace(side.variables, lower=lower, upper=upper), np.inf)
    tree = best_first([root], split_in_time, is_beaten, lambda: deadline.expired and best is not None)
    if best is None:
        raise Infeasible
    leaves = tuple(Leaf(box.lower[is_integer], box.upper[is_integer], bound) for box, bound, _ in tree.leaves)
    return replace(
        best,
        bound=max([best.objective, *(leaf.bound for leaf in leaves)]),
        method="branch and price",
        finished=tree.is_finished and best.finished,
        leaves=leaves,
        is_by_columns=False,
    )


def _halves(variables: Variables, point: Floats, distance: Floats) -> tuple[Variables, ...]:
    """Splits at the most fractional variable. If all look whole, splits one that has a finite range, if any.

    The half that is nearer to the point comes first.
    """
    if distance.any():
        index = int(distance.argmax())
    else:
        width = variables.upper - variables.lower
        candidates = np.flatnonzero(variables.integer & (width > 0) & np.isfinite(width))
        if not candidates.size:
            return ()
        index = int(candidates[0])
    cut = min(np.floor(point[index]), variables.upper[index] - 1)
    split = np.arange(len(point)) == index
    below = replace(variables, upper=np.where(split, cut, variables.upper))
    above = replace(variables, lower=np.where(split, cut + 1, variables.lower))
    return (above, below) if point[index] - cut > 0.5 else (below, above)
