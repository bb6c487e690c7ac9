"""The paper's scenarios, from its formulas rather than its rounded tables."""

from typing import Any

import numpy as np

from dp.arrays import Floats
from leadtime.scenario.schema import Scenario
from leadtime.studies.pricing import shares_of, with_demand

NOBODY: Floats = (np.arange(1, 17) - 7) ** 2 / 100 + 0.1  # section 6.1


def _scenario(holding: float, alpha: float, demand: dict[str, Floats], **keys: Any) -> Scenario:
    classes = [
        {"name": "short", "lead_time": 0, "price": 100, **demand},
        {"name": "long", "lead_time": 1, "price": 100 * alpha, **demand},
    ]
    tables: dict[str, Any] = {"costs": {"purchase": 70, "holding": holding, "salvage": 20}, "classes": classes}
    return Scenario(**tables, **keys)


def pooling(holding: float = 70, alpha: float = 0.95, periods: int = 16) -> Scenario:
    """Table 3's demand."""
    return _scenario(holding, alpha, {"arrival": (1 - NOBODY[:periods]) / 2})


def responding(holding: float = 70, alpha: float = 0.95) -> Scenario:
    """Section 7's customers, whose demand follows the price."""
    willingness = {"scale": 100 / NOBODY}
    return _scenario(holding, alpha, {}, choice={"short": willingness, "long": willingness, "premium": 3})


def table_9(holding: float = 70, alpha: float = 0.95, periods: int = 16) -> Scenario:
    """The demand of alpha = 0.95, held at every price."""
    shares = shares_of(responding())
    return with_demand(responding(holding, alpha), shares.short[:periods], shares.long[:periods])
