"""Infinite horizons: a random sparse MDP, which mixes at once, and a queue, which does not."""

import sys
import tempfile
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

import dp
import leadtime
from benchmarks.cases import Row, agree
from benchmarks.measure import run_python, timed
from dp.arrays import Floats

_STATES, _ACTIONS, _SUCCESSORS = 100_000, 5, 20
_QUEUE = 10_000
_EPSILON = 1e-8

Model = tuple[Floats, Any]  # a reward and a row of transitions for each state and action


def random_model() -> Model:
    random, pairs = np.random.default_rng(0), _STATES * _ACTIONS
    chances = random.random((pairs, _SUCCESSORS))
    chances /= chances.sum(axis=1, keepdims=True)
    targets = random.integers(_STATES, size=chances.size, dtype=np.int32)
    starts = np.arange(pairs + 1, dtype=np.int32) * _SUCCESSORS
    moves = sparse.csr_matrix((chances.ravel(), targets, starts), (pairs, _STATES))
    moves.sum_duplicates()
    return random.random(pairs), moves


def queue(size: int = _QUEUE) -> Model:
    """A faster server costs more, and so does each customer who waits."""
    length, action = np.divmod(np.arange(size * _ACTIONS), _ACTIONS)
    arrives, served = np.full(len(length), 0.3), 0.2 + 0.1 * action
    targets = np.concatenate([np.minimum(length + 1, size - 1), np.maximum(length - 1, 0), length])
    chances = np.concatenate([arrives, served, 1 - arrives - served])
    return -0.05 * length - action**2, sparse.csr_matrix((chances, (np.tile(np.arange(len(length)), 3), targets)))


def _indices(model: Model) -> Any:
    return np.divmod(np.arange(len(model[0])), _ACTIONS)


def ours(model: Model, discount: float) -> tuple[float, float]:
    mdp = dp.from_quantecon(*model, discount, *_indices(model), criterion="average" if discount == 1 else "discounted")

    def solve() -> float:
        # A fresh copy, so that nothing is cached from the run before.
        solution = leadtime.solve_mdp(dp.MDP(mdp.stages, mdp.initial, discount, criterion=mdp.criterion), method="dp")
        if not solution.certificate.ok:
            raise SystemExit(solution.certificate.verdict)
        return float(solution.values[0])

    return timed(solve, 3)


def quantecon(model: Model, discount: float) -> tuple[float, float]:
    """The quicker of its two methods, where policy iteration can factorise the model."""
    from quantecon.markov import DiscreteDP

    problem = DiscreteDP(*model, discount, *_indices(model))
    methods = ["mpi", *["pi"] * (model[1].shape[1] < _STATES)]
    return min(timed(lambda m=m: float(problem.solve(m, epsilon=_EPSILON, max_iter=10**6).v[0]), 3) for m in methods)  # type: ignore[misc]


def mdpsolver(model: Model, discount: float) -> tuple[float, float]:
    """Its own clock leaves out loading the lists. For an average it gives relative values, and the gain follows."""
    from mdpsolver import model as Solver

    reward, moves = model

    def nested(entries: Any) -> list[Any]:
        flat, starts = entries.tolist(), moves.indptr.tolist()
        rows = [flat[first:stop] for first, stop in zip(starts, starts[1:], strict=False)]
        return [rows[first : first + _ACTIONS] for first in range(0, len(rows), _ACTIONS)]

    solver, table = Solver(), reward.reshape(-1, _ACTIONS).tolist()
    solver.mdp(min(discount, 0.9999), table, tranMatProbs=nested(moves.data), tranMatColumns=nested(moves.indices))
    solver.solve(tolerance=_EPSILON, criterion="average" if discount == 1 else "discounted", makeFinalCheck=False)
    values = np.array(solver.getValueVector())
    gain = float((reward + moves @ values)[:_ACTIONS].max() - values[0])
    return solver.getRuntime() / 1000, gain if discount == 1 else values[0]


def storm(model: Model, discount: float) -> tuple[float, float]:
    import stormpy

    reward, moves = model
    lines = ["@type: MDP", "@parameters", "", "@reward_models", "r", "@nr_states", str(moves.shape[1])]
    lines += ["@nr_choices", str(len(reward)), "@model"]
    entries = [f"\t\t{to} : {p!r}" for to, p in zip(moves.indices.tolist(), moves.data.tolist(), strict=True)]
    for pair, earned in enumerate(reward.tolist()):
        state, action = divmod(pair, _ACTIONS)
        if action == 0:
            lines.append(f"state {state} [0] init" if state == 0 else f"state {state} [0]")
        lines += [f"\taction {action} [{earned!r}]", *entries[moves.indptr[pair] : moves.indptr[pair + 1]]]
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "model.drn").write_text("\n".join(lines) + "\n")
        mdp = stormpy.build_model_from_drn(str(path))
    wanted = stormpy.parse_properties("Rmax=? [ LRA ]")[0]
    return timed(lambda: float(stormpy.model_checking(mdp, wanted).get_value(0)), 1, warm_up=False)


_PEERS: dict[str, tuple[str, Callable[[Model, float], tuple[float, float]]]] = {
    "QuantEcon": ("quantecon", quantecon),
    "mdpsolver": ("mdpsolver", mdpsolver),
    "Storm": ("stormpy", storm),
}


def rows() -> Iterator[Row]:
    wide = random_model()
    for name, model, discount in (
        ("Random", wide, 0.9),
        ("Random", wide, 0.999),
        ("Queue", queue(), 0.999),
        ("Random", wide, 1.0),
        ("Queue of 1,000", queue(1_000), 1.0),
    ):
        seconds, value = ours(model, discount)
        # Storm does not finish the queue in three minutes.
        peers = ["QuantEcon", "mdpsolver"]
        if discount == 1:
            peers = ["mdpsolver", "Storm"] if model is wide else ["mdpsolver"]
        for peer in peers:
            work, (module, run) = f"{name}, {'average' if discount == 1 else discount}, against {peer}", _PEERS[peer]
            if not find_spec(module):
                yield work, "not installed", "", None
                continue
            theirs, found = run(model, discount)
            agree(work, found, value, 1e-5)
            has_target = (peer, discount) == ("QuantEcon", 0.9)
            measured = f"{theirs / seconds:.1f}x: {seconds:.2f} s against {theirs:.2f} s"
            yield work, measured, "2x" if has_target else "", theirs / seconds >= 2 if has_target else None
    megabytes = run_python("-m", "benchmarks.infinite", repeats=1).megabytes
    yield "Random, 0.9, as a process that also makes the model", f"{megabytes:,.0f} MB", "600 MB", megabytes <= 600


if __name__ == "__main__":
    sys.exit(not ours(random_model(), 0.9))
