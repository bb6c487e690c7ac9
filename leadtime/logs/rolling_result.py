"""What a rolling backtest found, for each product and for all of them together."""

import math
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dp.arrays import Floats
from leadtime.logs.order_log import OrderLog
from validation.intervals import Estimate, estimate_mean
from validation.tabular import Record, Tabular, record_of

OPTIMAL, STATIC, NOTHING, FORESIGHT = "optimal policy", "best static level", "stock nothing", "perfect foresight"
ON_ALL, ON_URGENT = "spreadsheet on all demand", "spreadsheet on urgent demand"


@dataclass(frozen=True, eq=False)
class Replayed:
    """What the policies earned on one product. Its dictionaries are by policy."""

    product: str
    cash: dict[str, Floats]  # by cycle
    bought: dict[str, list[int]]  # by cycle
    asked: int  # units
    accepted: dict[str, int]
    unproven_cycles: int  # in which the optimal policy was only the best found

    @property
    def profits(self) -> dict[str, float]:
        return {policy: float(cash.sum()) for policy, cash in self.cash.items()}


@dataclass(frozen=True)
class Pooled:
    """What one policy earned over all products."""

    policy: str
    profit: float  # over all the cycles
    share_of_foresight: float | None  # None unless foresight earns something
    fill_rate: float | None
    difference: Estimate  # per cycle, from the optimal policy. The interval takes the cycles for independent


@dataclass(frozen=True, eq=False, repr=False)
class RollingBacktest(Tabular):
    """What each policy earned on the real orders, when it was made anew before every cycle."""

    log: OrderLog
    training_cycles: float  # before the first that was replayed
    products: list[Replayed]
    confidence: float
    failed: dict[str, str]
    unmatched: dict[str, str]
    notes: list[str]

    @property
    def cycles(self) -> int:
        return len(self.products[0].cash[OPTIMAL])

    def cash_by_cycle(self, policy: str) -> Floats:
        total: Floats = np.sum([product.cash[policy] for product in self.products], axis=0)
        return total

    @cached_property
    def policies(self) -> list[Pooled]:
        """The optimal policy comes first, and perfect foresight last."""
        optimal, foresight = self.cash_by_cycle(OPTIMAL), float(self.cash_by_cycle(FORESIGHT).sum())
        asked, pooled = sum(product.asked for product in self.products), []
        for policy in self.products[0].cash:
            cash, has_fill_rate = self.cash_by_cycle(policy), asked and policy != FORESIGHT
            share = float(cash.sum()) / foresight if foresight > 0 else None
            fill_rate = sum(product.accepted[policy] for product in self.products) / asked if has_fill_rate else None
            pooled.append(
                Pooled(policy, float(cash.sum()), share, fill_rate, estimate_mean(cash - optimal, self.confidence))
            )
        return pooled

    @property
    def better_spreadsheet(self) -> Pooled:
        return max((pooled for pooled in self.policies if pooled.policy in (ON_ALL, ON_URGENT)), key=lambda p: p.profit)

    @property
    def lead(self) -> float:
        """The optimal policy's lead over the better spreadsheet rule, as a share of the profit with foresight."""
        ours, theirs = self.policies[0].share_of_foresight, self.better_spreadsheet.share_of_foresight
        return math.nan if ours is None or theirs is None else ours - theirs

    @property
    def verdict(self) -> str:
        rival = self.better_spreadsheet
        if not rival.difference.mean:
            return f"The {OPTIMAL} and the {rival.policy} earned the same."
        outcome = "lost to" if rival.difference.mean > 0 else "beat"
        points = "" if math.isnan(self.lead) else f", or {abs(100 * self.lead):.1f} points of the foresight profit"
        noise = "That could be chance" if 0.0 in rival.difference else "That is more than chance explains"
        amount = f"{abs(rival.difference.mean):,.2f} a cycle{points}"
        verdict = f"The {OPTIMAL} {outcome} the {rival.policy} by {amount}. {noise}."
        if self.cash_by_cycle(NOTHING).sum() > self.cash_by_cycle(OPTIMAL).sum():
            verdict += f" Stocking nothing earned more than the {OPTIMAL}."
        return verdict

    @property
    def warnings(self) -> list[str]:
        unproven = sum(product.unproven_cycles for product in self.products)
        if not unproven:
            return list(self.log.warnings)
        return [*self.log.warnings, f"In {unproven:,} of the solves, the policy was not proven optimal for its model."]

    def __repr__(self) -> str:
        return f"RollingBacktest({len(self.products):,} products, {self.cycles:,} cycles, lead={self.lead:.4f})"

    def to_dict(self) -> dict[str, Any]:
        return {
            "rows_used": self.log.rows_used,
            "rows_skipped": self.log.rows_skipped,
            "skipped": [asdict(group) for group in self.log.skipped],
            **{key: getattr(self, key) for key in ("training_cycles", "cycles", "confidence", "lead", "verdict")},
            "policies": [asdict(pooled) for pooled in self.policies],
            "products": {
                product.product: {
                    "units_asked": product.asked,
                    "profits": product.profits,
                    "orders": product.bought[OPTIMAL],
                }
                for product in self.products
            },
            **{key: getattr(self, key) for key in ("failed", "unmatched", "warnings")},
            "notes": [*self.log.notes, *self.notes],
        }

    def to_records(self) -> list[Record]:
        """A row for each policy."""
        return list(map(record_of, self.policies))

    def _remarks(self) -> list[str]:
        failed = [f"{name} was not replayed: {cause}" for name, cause in self.failed.items()]
        return [self.verdict, *self.warnings, *self.notes, *failed]
