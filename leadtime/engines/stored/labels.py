"""Names of states and actions, made only when someone looks at them."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

from dp.arrays import Ints
from leadtime.model.answers import state_of


@dataclass(frozen=True, eq=False)
class StateLabels(Sequence[Hashable]):
    cycle: int  # from 1
    states: Ints
    size: int
    more_names: tuple[str, ...]
    # For decision nodes: each node's state and order, and each order's class and size.
    nodes: tuple[Ints, Ints, list[tuple[str, int]]] | None = None

    def __len__(self) -> int:
        return self.size

    def __getitem__(self, index: Any) -> Any:
        if not 0 <= index < self.size:
            raise IndexError(index)
        if self.nodes is None:
            return state_of(self.cycle, self.states[index].tolist(), self.more_names)
        node_state, node_order, orders = self.nodes
        return state_of(
            self.cycle, self.states[node_state[index]].tolist(), self.more_names, *orders[node_order[index]]
        )


@dataclass(frozen=True)
class OrderLabels(Sequence[Hashable]):
    most: int

    def __len__(self) -> int:
        return self.most + 1

    def __getitem__(self, index: Any) -> Any:
        if not 0 <= index <= self.most:
            raise IndexError(index)
        return f"order {index}"
