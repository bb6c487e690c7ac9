"""Reading large tables."""

import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import leadtime
from benchmarks.cases import Row, agree
from benchmarks.measure import Process, run_command

_MILLION = 10**6


def _write_log(file: Path, rows: int, note: str = "") -> None:
    """Five years of orders, each with its own number and nearly each with its own second."""
    random = np.random.default_rng(0)
    times = np.datetime64("2020-01-06") + np.sort(random.integers(0, 5 * 364 * 86_400, rows)).astype("m8[s]")
    with file.open("w") as stream:
        stream.write(f"id,placed,service\n{note}")
        for first in range(0, rows, _MILLION):
            some = zip(
                times[first : first + _MILLION].astype(str), random.choice(["now", "later"], _MILLION), strict=True
            )
            stream.writelines(f"{number},{when},{kind}\n" for number, (when, kind) in enumerate(some, start=first))


def _fit(file: Path, rows: int, repeats: int) -> Process:
    options = ["--time", "placed", "--class", "service", "--lead-times", "now=0,later=1", "--cycle", "7d"]
    run = run_command("fit", file, *options, "--out", file.with_suffix(".toml"), "--json", repeats=repeats)
    agree("rows used", run.data["rows_used"], rows, 0)
    return run


def _refusal(file: Path) -> float:
    with file.open("w") as stream:
        stream.write("state,action,next state,probability,reward\n")
        stream.writelines(f"{state},stay,{state},1,1\n" for state in range(3 * _MILLION + 1))
    started = time.perf_counter()
    try:
        leadtime.load_mdp(file, discount=0.5)
    except leadtime.TooLarge:
        return time.perf_counter() - started
    raise SystemExit("a table past its limit was read")


def rows(folder: Path) -> Iterator[Row]:
    file = folder / "log.csv"
    _write_log(file, _MILLION)
    small = _fit(file, _MILLION, repeats=5)
    is_met = small.seconds <= 2.5 and small.megabytes <= 400
    yield "`fit`, a million rows of CSV", f"{small.seconds:.1f} s, {small.megabytes:,.0f} MB", "2.5 s, 400 MB", is_met
    _write_log(file, 10 * _MILLION)
    large = _fit(file, 10 * _MILLION, repeats=1)
    growth = large.seconds / small.seconds
    measured = f"{growth:.1f}x the time: {large.seconds:.1f} s, {large.megabytes:,.0f} MB"
    yield "The same, 10 million rows", measured, "10x", growth <= 10
    _write_log(file, _MILLION, note="A note under the header\n")
    careful = _fit(file, _MILLION, repeats=1)
    yield "A million rows that are not plain", f"{careful.seconds:.1f} s, {careful.megabytes:,.0f} MB", "", None
    yield "Refusing 3,000,001 transitions", f"{_refusal(file):.1f} s", "", None
