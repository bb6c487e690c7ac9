"""Infinite horizons: a random sparse MDP, which mixes at once; and a queue and a grid, which do not."""

import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
from scipy import sparse

import dp
import leadtime
from benchmarks.cases import Row, agree, proven
from benchmarks.measure import run_python, timed
from dp.arrays import Floats

_STATES, _ACTIONS, _SUCCESSORS = 100_000, 5, 20
_QUEUE = 10_000
_EPSILON = 1e-8
_GRID_SIDE = 316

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
    seconds, solution = timed(partial(proven, mdp), 3)
    return seconds, float(solution.values[0])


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

    with tempfile.TemporaryDirectory() as folder:
        leadtime.export(
            dp.from_quantecon(*model, 1.0, *_indices(model), criterion="average", initial={0: 1}), f"{folder}/m.drn"
        )
        mdp = stormpy.build_model_from_drn(f"{folder}/m.drn")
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


def make_to_stock(side: int, discount: float) -> dp.MDP:
    """One machine makes two products to stock, or idles. Each product's stock runs from -side / 2 to side / 2."""
    size, zero = side * side, side // 2
    first, second = np.divmod(np.arange(size), side)
    cost = np.maximum(first - zero, 8.0 * (zero - first)) + np.maximum(1.3 * (second - zero), 5.0 * (zero - second))

    def moved(by_first: int, by_second: int) -> Any:
        target = np.clip(first + by_first, 0, side - 1) * side + np.clip(second + by_second, 0, side - 1)
        return sparse.csr_array((np.ones(size), (np.arange(size), target)), (size, size))

    demand = 0.22 * moved(-1, 0) + 0.22 * moved(0, -1)
    moves = sparse.vstack([demand + 0.56 * moved(*made) for made in ((0, 0), (1, 0), (0, 1))])
    action, state = np.divmod(np.arange(3 * size), size)
    criterion = "average" if discount == 1 else "discounted"
    return dp.from_quantecon(np.tile(cost, 3), moves, discount, state, action, sense="min", criterion=criterion)


def rationing(side: int, discount: float) -> dp.MDP:
    """Ha's make-to-stock queue. Urgent orders are lost at a cost of 100 without stock; others can be backordered."""
    size = side * side
    stock, waiting = np.divmod(np.arange(size), side)

    def moved(in_stock: Any, in_waiting: Any) -> Any:
        target = np.clip(stock + in_stock, 0, side - 1) * side + np.clip(waiting + in_waiting, 0, side - 1)
        return sparse.csr_array((np.ones(size), (np.arange(size), target)), (size, size))

    answers = moved(0, 1), moved(-1 * (stock > 0), 1 * (stock == 0))
    work = moved(0, 0), moved(1, 0), moved(0, -1)
    moves = sparse.vstack([0.2 * moved(-1, 0) + 0.25 * answer + 0.55 * made for answer in answers for made in work])
    cost, (action, state) = stock + 2.0 * waiting + 0.2 * 100 * (stock == 0), np.divmod(np.arange(6 * size), size)
    criterion = "average" if discount == 1 else "discounted"
    return dp.from_quantecon(np.tile(cost, 6), moves, discount, state, action, sense="min", criterion=criterion)


def plain_policy_iteration(mdp: dp.MDP) -> float:
    """The textbook's method with scipy's sparse LU, and no proof. For an average, the gain replaces the first value."""
    from scipy.sparse.linalg import splu

    size, is_average = mdp.n_states, mdp.criterion == "average"
    states, choice = np.arange(size), mdp.first_pair[:-1]
    while True:
        system = (sparse.eye_array(size) - mdp.transition[choice]).tocsc()
        if is_average:
            system = sparse.hstack([np.ones((size, 1)), system[:, 1:]], format="csc")
        solved = splu(system).solve(mdp.reward[choice])
        values = np.append(0.0, solved[1:]) if is_average else solved
        worth = (mdp.reward + mdp.transition @ values).reshape(size, -1)
        is_better = worth.max(axis=1) > worth.ravel()[choice] + 1e-13 * np.abs(values).max()
        if not is_better.any():
            return mdp.sign * float(solved[0])
        choice = np.where(is_better, states * worth.shape[1] + worth.argmax(axis=1), choice)


def grid_rows() -> Iterator[Row]:
    for name, build in (("Rationing", rationing), ("Two products", make_to_stock)):
        for discount in (1.0, 0.999):
            mdp = build(_GRID_SIDE, discount)
            seconds, solution = timed(partial(proven, mdp), 3)
            theirs, found = timed(partial(plain_policy_iteration, mdp), 1, warm_up=False)
            work = f"{name}, {_GRID_SIDE} by {_GRID_SIDE}, {'average' if discount == 1 else discount}"
            agree(work, found, float(solution.values[0]))
            measured = f"{theirs / seconds:.1f}x: {seconds:.1f} s against {theirs:.1f} s for plain policy iteration"
            yield work, measured, "4 s", seconds <= 4


if __name__ == "__main__":
    sys.exit(not ours(random_model(), 0.9))
