"""The state before a replenishment, as a planner states it."""

from typing import NamedTuple


class Opening(NamedTuple):
    """The stock, and the units ``promised`` and ``on_order`` for each cycle start from this replenishment on."""

    stock: int
    promised: tuple[int, ...]
    on_order: tuple[int, ...]

    @property
    def owned(self) -> int:
        """The stock and all units on order."""
        return self.stock + sum(self.on_order)

    @property
    def position(self) -> int:
        """The stock and all units on order, less all promises."""
        return self.owned - sum(self.promised)

    @property
    def promised_later(self) -> int:
        """The units that are still promised after this replenishment."""
        return sum(self.promised[1:])

    def spare_by(self, start: int) -> int:
        """What is left after a cycle start, counted from 1, if nothing more is ordered or sold."""
        return self.stock + sum(self.on_order[:start]) - sum(self.promised[:start])

    def as_row(self, ahead: int, delay: int) -> list[int]:
        """The stock, ``ahead`` columns of promises and ``delay`` columns of units on order.

        Without a supplier lead time there is no column for units on order, so they join the stock. If no class can wait
        there is none for promises, so they leave it. The stock may then be negative, and the order makes that up.
        """
        stock = self.stock
        promised = [*self.promised, *[0] * ahead][:ahead]
        on_order = [*self.on_order, *[0] * delay][:delay]
        if not delay:
            stock += sum(self.on_order)
        if not ahead:
            stock -= sum(self.promised)
        if stock < 0 and delay:
            stock, on_order[0] = 0, on_order[0] + stock
        return [stock, *promised, *on_order]
