"""What a rolling backtest found, for each product and for all of them together."""

import math
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dp.arrays import Floats
from leadtime.logs.history import TOO_LATE
from leadtime.logs.order_log import OrderLog
from leadtime.model.money import PROFITS, Framing
from validation.intervals import Estimate, estimate_mean
from validation.tabular import Record, Tabular, record_of

OPTIMAL, STATIC, NOTHING, FORESIGHT = "optimal policy", "best static level", "stock nothing", "perfect foresight"
ON_ALL, ON_URGENT = "spreadsheet on all demand", "spreadsheet on urgent demand"
ON_THE_WHOLE_PAST = "spreadsheet on the whole past"
_SPREADSHEETS = ON_ALL, ON_THE_WHOLE_PAST, ON_URGENT


def did_the_same(framing: Framing) -> str:
    return "earned the same" if framing == PROFITS else "cost the same"


class Losses(NamedTuple):
    """What a policy for goods that keep earns less than selling to everyone with no stock and no fees would."""

    lost_margin: float  # with any lost_cost
    holding: float
    fees: float
    waiting: float


@dataclass(frozen=True, eq=False)
class Replayed:
    """What the policies earned on one product. Its dictionaries are by policy."""

    product: str
    cash: dict[str, Floats]  # by cycle
    bought: dict[str, list[int]]  # by cycle
    asked: int  # units
    accepted: dict[str, int]
    unproven_cycles: int  # in which the optimal policy was only the best found
    losses: dict[str, Losses] | None = None  # for a reorder rule and its rivals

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
    cost: float | None = None  # for goods that keep: the sum of the costs
    costs: dict[str, float] | None = None  # the lost margin, the holding, the fees and the waiting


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
    framing: Framing = PROFITS  # whether text and plots tell the profits as costs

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
            if not all(policy in product.cash for product in self.products):
                continue
            cash, has_fill_rate = self.cash_by_cycle(policy), asked and policy != FORESIGHT
            share = float(cash.sum()) / foresight if foresight > 0 else None
            fill_rate = sum(product.accepted[policy] for product in self.products) / asked if has_fill_rate else None
            difference, costs = estimate_mean(cash - optimal, self.confidence), self._costs_of(policy)
            cost = None if costs is None else sum(costs.values())
            pooled.append(Pooled(policy, float(cash.sum()), share, fill_rate, difference, cost, costs))
        return pooled

    @property
    def has_reorder_rules(self) -> bool:
        """Whether every product keeps, and followed a reorder rule. That stands in the place of the optimal policy."""
        return all(product.losses is not None for product in self.products)

    def name_of(self, policy: str) -> str:
        """What a policy is called in words."""
        return "reorder rule" if policy == OPTIMAL and self.has_reorder_rules else policy

    def _costs_of(self, policy: str) -> dict[str, float] | None:
        if policy == FORESIGHT or not self.has_reorder_rules:
            return None
        totals = np.sum([product.losses[policy] for product in self.products if product.losses], axis=0)
        return dict(zip(Losses._fields, totals.tolist(), strict=True))

    @property
    def better_spreadsheet(self) -> Pooled:
        return max((pooled for pooled in self.policies if pooled.policy in _SPREADSHEETS), key=lambda p: p.profit)

    @property
    def best_rival(self) -> Pooled:
        """The better spreadsheet; or stocking nothing, if that earned more."""
        nothing = next(pooled for pooled in self.policies if pooled.policy == NOTHING)
        return max(self.better_spreadsheet, nothing, key=lambda pooled: pooled.profit)

    @property
    def cost_ratio(self) -> float | None:
        """For goods that keep: the reorder rule's cost over that of the better spreadsheet."""
        ours, theirs = self.policies[0].cost, self.better_spreadsheet.cost
        return None if ours is None or theirs is None or min(ours, theirs) < 0 or not theirs else ours / theirs

    @property
    def lead(self) -> float:
        """The optimal policy's lead over the better spreadsheet rule, as a share of the profit with foresight."""
        ours, theirs = self.policies[0].share_of_foresight, self.better_spreadsheet.share_of_foresight
        return math.nan if ours is None or theirs is None else ours - theirs

    @property
    def cut_short(self) -> str:
        """A sentence on the products that the time limit left out, if it left out any."""
        late, replayed = list(self.failed.values()).count(TOO_LATE), len(self.products)
        if not late:
            return ""
        return f"The backtest ran out of time, so it covers only {replayed:,} of {replayed + late:,} products."

    @property
    def verdict(self) -> str:
        return f"{self._against_the_best_rival()} {self.cut_short}".rstrip()

    def _against_the_best_rival(self) -> str:
        ours, rival = self.policies[0], self.best_rival
        our_name = f"The {self.name_of(OPTIMAL)}"
        their_name = "stocking nothing" if rival.policy == NOTHING else f"the {rival.policy}"
        if not rival.difference.mean:
            return f"{our_name} and {their_name} {did_the_same(self.framing)}."
        amount = f"{abs(rival.difference.mean):,.2f} a cycle"
        if ours.cost is not None and rival.cost is not None and min(ours.cost, rival.cost) > 0:
            amount += f": its costs were {ours.cost / rival.cost:.2f} times that rival's"
        elif ours.share_of_foresight is not None and rival.share_of_foresight is not None:
            points = 100 * abs(ours.share_of_foresight - rival.share_of_foresight)
            amount += f", or {points:.1f} points of the foresight profit"
        outcome = "lost to" if rival.difference.mean > 0 else "beat"
        noise = "That could be chance" if 0.0 in rival.difference else "That is more than chance explains"
        return f"{our_name} {outcome} {their_name}, its best rival, by {amount}. {noise}."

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
            "best_rival": self.best_rival.policy,
            "cost_ratio": self.cost_ratio,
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
        records = [record_of(replace(pooled, costs=None)) | (pooled.costs or {}) for pooled in self.policies]
        headings = [key for key in records[0] if key != "costs" and (key != "cost" or self.has_reorder_rules)]
        return [{key: record.get(key) for key in headings} for record in records]

    def _remarks(self) -> list[str]:
        failed = [f"{name} was not replayed: {cause}" for name, cause in self.failed.items()]
        return [self.verdict, *self.warnings, *self.notes, *failed]
