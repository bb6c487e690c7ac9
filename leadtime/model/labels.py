"""Names of states and actions, made only when someone looks at them."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

from dp.arrays import Ints
from leadtime.model.answers import State


@dataclass(frozen=True, eq=False)
class StateLabels(Sequence[Hashable]):
    cycle: int  # from 1
    states: Ints
    size: int
    # For decision nodes: each node's state and order, and each order's class and size.
    nodes: tuple[Ints, Ints, list[tuple[str, int]]] | None = None

    def __len__(self) -> int:
        return self.size

    def __getitem__(self, index: Any) -> Any:
        if not 0 <= index < self.size:
            raise IndexError(index)
        if self.nodes is None:
            stock, *promised = self.states[index].tolist()
            return State(self.cycle, stock, tuple(promised))
        node_state, node_order, orders = self.nodes
        stock, *promised = self.states[node_state[index]].tolist()
        return State(self.cycle, stock, tuple(promised), *orders[node_order[index]])


@dataclass(frozen=True)
class OrderLabels(Sequence[Hashable]):
    most: int

    def __len__(self) -> int:
        return self.most + 1

    def __getitem__(self, index: Any) -> Any:
        if not 0 <= index <= self.most:
            raise IndexError(index)
        return f"order {index}"
