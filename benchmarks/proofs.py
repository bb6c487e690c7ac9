"""Proofs of a million transitions: the time to write one, which includes a run of its script, and to check it again."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from scipy import sparse

import dp
import leadtime
from benchmarks.cases import Row, case
from benchmarks.infinite import make_to_stock
from benchmarks.measure import run_python, timed

_STATES, _ACTIONS, _SUCCESSORS = 10_000, 5, 20
_GRID_SIDE = 334  # each state has 3 actions with 3 transitions
_PERIODS = 475
_SECONDS = 60


def random_with_a_constraint() -> leadtime.MDPSolution:
    random, pairs = np.random.default_rng(0), _STATES * _ACTIONS
    chances = random.dirichlet(np.ones(_SUCCESSORS), pairs)
    targets = np.array([random.choice(_STATES, _SUCCESSORS, replace=False) for _ in range(pairs)])
    moves = sparse.csr_array((chances.ravel(), targets.ravel(), np.arange(pairs + 1) * _SUCCESSORS), (pairs, _STATES))
    state, action = np.divmod(np.arange(pairs), _ACTIONS)
    mdp = dp.from_quantecon(random.random(pairs), moves, 0.99, state, action)
    return leadtime.solve_mdp(mdp, [leadtime.mdp_constraint(mdp, random.random(pairs), "<=", 40)], "dp")


def transitions_in(proof: Path) -> int:
    with (proof / "model.txt").open() as lines:
        return sum(len(line.split("\t")[-1].split()) // 2 for line in lines if not line.startswith("#"))


def rows(folder: Path) -> Iterator[Row]:
    scenario, proof = leadtime.load(case("periods-400")).replace(periods=_PERIODS), folder / "proof"
    for name, solution in (
        (f"The paper's model, {_PERIODS} periods", leadtime.solve(scenario, "dp")),
        ("Random, 0.99, one constraint", random_with_a_constraint()),
        ("Two products, average", leadtime.solve_mdp(make_to_stock(_GRID_SIDE, 1.0), method="dp")),
    ):
        writing, _ = timed(partial(leadtime.write_proof, solution, proof), 1, warm_up=False)
        again = run_python("-I", proof / "verify.py", repeats=1)
        megabytes = sum(path.stat().st_size for path in proof.iterdir()) / 1e6
        measured = (
            f"{writing:.0f} s to write and verify {megabytes:.0f} MB; "
            f"the script alone {again.seconds:.0f} s, {again.megabytes:,.0f} MB"
        )
        yield f"{name}: {transitions_in(proof):,} transitions", measured, f"{_SECONDS} s", writing <= _SECONDS
