"""Seeded order logs with a known level of demand in each week."""

import numpy as np

import leadtime

TERMS = leadtime.Terms({"now": 100, "later": 95}, purchase=70, holding=30, salvage=20)
COLUMNS = ["--time", "t", "--class", "c", "--lead-times", "now=0,later=1", "--cycle", "7d"]
MONEY = ["--prices", "now=100,later=95", "--purchase", 70, "--holding", 30, "--salvage", 20]
_MONDAY, _WEEK = np.datetime64("2024-01-01T00:00:00"), 7 * 86_400


def orders(weekly, product="p", seed=0, largest=1):
    """Rows of (time, class, product, quantity). ``weekly`` is each week's expected number of orders."""
    random = np.random.default_rng(seed)
    weeks = np.repeat(np.arange(len(weekly)), random.poisson(weekly))
    times = _MONDAY + ((weeks + random.random(len(weeks))) * _WEEK).astype("m8[s]")
    return [(str(time), random.choice(["now", "later"]), product, random.integers(1, largest + 1)) for time in times]


def write(path, rows):
    path.write_text("t,c,p,q\n" + "".join(f"{','.join(map(str, row))}\n" for row in sorted(rows)))
    return path


def log_of(folder, rows, **columns):
    layout = leadtime.LogFormat("t", "c", {"now": 0, "later": 1}, quantity="q", **columns)
    return leadtime.read_log(write(folder / "log.csv", rows), layout)
