"""What Wang and Yan (2006) print: their scenarios, from the formulas, and their figures, for comparison only.

The figures are text, so that their precision is known.
"""

from typing import Any

import numpy as np

from dp.arrays import Floats
from leadtime.scenario.schema import Scenario
from leadtime.studies.pricing import shares_of, with_demand

HOLDING_COSTS = (70, 60, 50, 40, 30)
TABLE_1 = {
    "static": "307.34 308.09 308.84 309.59 310.34",
    "dynamic": "319.80 321.12 322.45 324.26 326.87",
    "improvement %": "4.1 4.2 4.4 4.7 5.3",
}
SWINGS = (("long", -0.05), ("long", 0.05), ("short", -0.05), ("short", 0.05))
TABLE_2 = {"profit": "319.22 315.20 318.13 315.20", "change %": "-0.2 -1.4 -0.5 -1.4", "optimal": "319.80"}
_PRINTED_PI_0 = "0.46 0.35 0.26 0.19 0.14 0.11 0.10 0.11 0.14 0.19 0.26 0.35 0.46 0.59 0.74 0.91"
TABLE_3 = {
    "pi_0": _PRINTED_PI_0,
    "pi_s = pi_f": "0.270 0.325 0.370 0.405 0.430 0.445 0.450 0.445 0.430 0.405 0.370 0.325 0.270 0.205 0.130 0.045",
}
TABLE_4_ALPHAS = (1.00, 0.98, 0.95, 0.90, 0.80)
TABLE_4 = {
    "non-choice": "245.56 234.92 218.96 192.36 139.16",
    "choice": "292.83 282.19 264.36 239.63 186.43",
    "improvement %": "19.3 20.1 20.7 24.6 34.0",
}
TABLE_5 = {
    "non-choice": "218.96 221.23 223.49 225.76 228.03",
    "choice": "266.23 267.73 269.35 271.09 273.10",
    "improvement %": "21.6 21.0 20.5 20.1 19.8",
}
TABLE_6 = "7 7 6 6 5 4 4 3 2 1 1 0 0 0 0 0"
TABLE_7_STOCKS = (15, 10, 8, 5)
TABLE_7 = {
    "non-choice": {"mean": "9.44 4.84 3.44 1.74", "sd": "4.47 3.93 3.23 2.00", "cv": "0.47 0.81 0.94 1.15"},
    "choice": {"mean": "2.88 0.74 0.42 0.20", "sd": "3.57 2.11 1.61 0.98", "cv": "1.24 2.85 3.83 4.90"},
}
TABLE_7_SAMPLES = 50
TABLE_8 = {
    "pi_0": _PRINTED_PI_0,
    "pi_s": "0.54 0.65 0.74 0.81 0.86 0.89 0.90 0.89 0.86 0.81 0.74 0.65 0.54 0.41 0.26 0.09",
    "W_s": "217.39 285.71 384.62 526.32 714.29 909.09 1000.00 909.09 "
    "714.29 526.32 384.62 285.71 217.39 169.49 135.14 109.89",
}
TABLE_9 = {
    "pi_i": "0.15 0.17 0.16 0.14 0.11 0.09 0.09 0.09 0.11 0.14 0.16 0.17 0.15 0.09 0.04 0.01",
    "pi_c": "0.16 0.22 0.28 0.33 0.37 0.40 0.40 0.40 0.37 0.33 0.28 0.22 0.16 0.09 0.04 0.01",
    "pi_0'": "0.31 0.18 0.10 0.05 0.03 0.02 0.01 0.02 0.03 0.05 0.10 0.18 0.31 0.50 0.70 0.90",
    "pi_s'": "0.38 0.43 0.46 0.48 0.49 0.49 0.50 0.49 0.49 0.48 0.46 0.43 0.38 0.32 0.22 0.08",
    "pi_f'": "0.31 0.39 0.44 0.47 0.48 0.49 0.49 0.49 0.48 0.47 0.44 0.39 0.31 0.18 0.08 0.02",
}
CHOICE_ALPHAS = (1.00, 0.98, 0.95, 0.90, 0.83, 0.80)
TABLE_10 = {
    "non-choice": "249.62",
    "choice": "349.61 337.69 319.80 289.99 248.25 230.36",
    "improvement %": "40.1 35.3 28.1 16.2 -0.5 -7.7",
}
TABLE_11 = {
    "non-choice": "252.34",
    "choice": "352.26 340.34 322.45 292.64 250.90 233.02",
    "improvement %": "39.6 34.9 27.8 16.0 -0.6 -7.7",
}
TABLE_12 = {
    "non-choice": "249.62 250.98 252.34 255.22 258.95",
    "choice": "319.80 321.12 322.45 324.26 326.87",
    "improvement %": "28.1 27.9 27.8 27.1 26.2",
}
HORIZON_8 = {"dynamic": "193.91", "static": "190.24", "improvement %": "1.9"}
SECTION_5_1 = {
    "static": "308.09",
    "dynamic": "321.12",
    "levels of h = 70": "320.65",
    "levels of h = 50": "321.10",
}
SECTION_7 = {"choice": "319.80", "non-choice": "249.62", "improvement %": "28.1"}

CHANCE_OF_NO_ORDER: Floats = (np.arange(1, 17) - 7) ** 2 / 100 + 0.1  # section 6.1


def _scenario(holding: float, alpha: float, demand: dict[str, Floats], **keys: Any) -> Scenario:
    classes = [
        {"name": "short", "lead_time": 0, "price": 100, **demand},
        {"name": "long", "lead_time": 1, "price": 100 * alpha, **demand},
    ]
    tables: dict[str, Any] = {"costs": {"purchase": 70, "holding": holding, "salvage": 20}, "classes": classes}
    return Scenario(**tables, **keys)


def pooling(holding: float = 70, alpha: float = 0.95, periods: int = 16) -> Scenario:
    """Table 3's demand."""
    return _scenario(holding, alpha, {"arrival": (1 - CHANCE_OF_NO_ORDER[:periods]) / 2})


def responding(holding: float = 70, alpha: float = 0.95) -> Scenario:
    """Section 7's customers, whose demand follows the price."""
    willingness = {"scale": 100 / CHANCE_OF_NO_ORDER}
    return _scenario(holding, alpha, {}, choice={"short": willingness, "long": willingness, "premium": 3})


def table_9(holding: float = 70, alpha: float = 0.95, periods: int = 16) -> Scenario:
    """The demand of alpha = 0.95, held at every price."""
    shares = shares_of(responding())
    return with_demand(responding(holding, alpha), shares.short[:periods], shares.long[:periods])
