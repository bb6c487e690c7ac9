"""Simulates policies of a general MDP, each on the same random draws."""

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from dp.arrays import Floats
from dp.deadline import Deadline
from dp.errors import InputError, TooLarge
from dp.evaluation import occupancy
from dp.mdp import MDP
from dp.named_policy import NamedPolicy
from dp.sampling import AVERAGED_STEPS, Walk
from leadtime.solving.general.problem import MDPProblem, is_general, measure_of
from leadtime.solving.general.solution import MDPSolution
from leadtime.solving.general.solve import solve_mdp
from leadtime.solving.general.thresholds import ThresholdPolicy
from leadtime.studies.mdp_policies import policy_on
from validation.intervals import MAX_STEPS, Estimate, estimate_mean, mean_of_lowest, quantiles_of
from validation.tabular import Record, Rows, Tabular, record_of

_STEPS_AT_ONCE = 20_000_000  # between two looks at the clock
_FEWEST_PATHS, _FEWEST_CHANGES = 20, 100

# Policies to draw one from at the start, with their probabilities. Most have one part.
_Mixture = list[tuple[float, Floats]]


@dataclass(frozen=True)
class Sample:
    """How much to simulate."""

    paths: int
    seed: int
    confidence: float
    steps: int | None
    deadline: Deadline


@dataclass(frozen=True, eq=False, repr=False)
class MDPPerformance(Tabular):
    """What a policy of a general MDP did over some paths. Its "profit" is the objective, and so may be a cost.

    Attributes:
        policy: Its name.
        expected_profit: The exact objective, according to the model.
        profit: The simulated one.
        difference: That less the first policy's, path by path.
        measures: The simulated value of each constraint and measure.
        profits: The objective of each path.
        quantiles: What 5%, 25%, 50%, 75% and 95% of the paths did not exceed. It is empty for an average and for a
            model with rates, whose paths get the mean right but not the spread.
        worst_5_percent: The mean of the worst 5% of the paths, or None where there are no quantiles.
    """

    policy: str
    expected_profit: float
    profit: Estimate
    difference: Estimate
    measures: dict[str, Estimate]
    profits: Floats
    quantiles: dict[str, float]
    worst_5_percent: float | None

    @property
    def confirms(self) -> bool:
        """Whether the model's objective lies in the interval."""
        return self.expected_profit in self.profit

    def to_dict(self) -> dict[str, Any]:
        return {key: value for key, value in asdict(self).items() if key != "profits"} | {"confirms": self.confirms}

    def to_records(self) -> list[Record]:
        """One row."""
        return [record_of(self)]

    def __repr__(self) -> str:
        measures = "".join(f", {name} {estimate.text('.4g')}" for name, estimate in self.measures.items())
        return f"{self.policy}: {self.profit.text('.6g')} (the model says {self.expected_profit:.6g}){measures}"


def simulate_mdp(
    given: Any, policy: Any, measures: Mapping[str, Callable[..., float]], sample: Sample
) -> Rows[MDPPerformance]:
    """Runs all the policies in the MDP of the first that has one."""
    if policy is not None and isinstance(given, Mapping):
        raise InputError("policy: it needs one MDP to run in")
    named = dict(given) if isinstance(given, Mapping) else {_name_of(given, policy): given}
    problem = MDPProblem.of(next(filter(is_general, named.values()))).without_risk("simulate")
    mdp, side = problem.mdp, problem.side
    is_whole = isinstance(sample.steps, int | np.integer) and 1 <= sample.steps <= MAX_STEPS
    if sample.steps is not None and not (is_whole and mdp.criterion == "average"):
        raise InputError(f"steps: expected 1 to {MAX_STEPS:,} for an average; other paths have their own end")
    counted = _measures_to_count(problem, measures)
    if side.variables.gain.any():
        warnings.warn("the paths leave out what your own variables and constants add to the objective", stacklevel=4)
    if others := [name for name, each in named.items() if _is_another_model(each, mdp)]:
        warnings.warn(f"{others[0]!r} is another MDP: its optimal policy was run in the first one", stacklevel=4)
    mixtures = {name: _mixture_of(mdp, each if policy is None else policy, sample) for name, each in named.items()}
    totals = _totals(mdp, mixtures, {name: amounts for name, (amounts, _) in counted.items()}, sample)
    first, rows = mdp.sign * next(iter(totals.values()))[:, 0], Rows[MDPPerformance]()
    has_a_spread = mdp.criterion != "average" and mdp.step_time is None
    for name, by_path in totals.items():
        profits = mdp.sign * by_path[:, 0] + 0.0
        columns = zip(counted.items(), by_path[:, 1:].T, strict=True)
        flow = np.sum([weight * occupancy(mdp, part) for weight, part in mixtures[name]], axis=0)
        exact = float(mdp.reward @ flow)
        if mdp.step_time is not None and mdp.criterion == "average":
            _warn_of_idle_paths(mdp, flow, len(by_path) * int(sample.steps or AVERAGED_STEPS))
        performance = MDPPerformance(
            policy=name,
            expected_profit=mdp.sign * exact + 0.0,
            profit=estimate_mean(profits, sample.confidence),
            difference=estimate_mean(profits - first, sample.confidence),
            measures={key: estimate_mean(offset + column, sample.confidence) for (key, (_, offset)), column in columns},
            profits=profits,
            quantiles=quantiles_of(profits) if has_a_spread else {},
            worst_5_percent=mdp.sign * mean_of_lowest(by_path[:, 0], 0.05) if has_a_spread else None,
        )
        rows.append(performance)
    return rows


def _warn_of_idle_paths(mdp: MDP, flow: Floats, steps: int) -> None:
    """A step is as short as the fastest event needs. If that is very fast, the paths end before anything happens."""
    moves = mdp.transition.tocoo()
    leaves = moves.col != mdp.state_of_pair[moves.row]
    changes = steps * float(flow[moves.row[leaves]] @ moves.data[leaves])
    if 0 < changes < _FEWEST_CHANGES:
        warnings.warn(
            f"all the paths together change their state only about {changes:.2g} times, so the intervals mean little; "
            "raise steps, or slow down the fastest event",
            stacklevel=5,
        )


def _name_of(given: Any, policy: Any) -> str:
    if policy is not None:
        return "own policy"
    return "threshold" if isinstance(given, ThresholdPolicy) else "optimal"


def _measures_to_count(problem: MDPProblem, measures: Any) -> dict[str, tuple[Floats, float]]:
    """By name, the amounts per pair and the constant of each measure, and of each row that is a sum over the pairs."""
    if not isinstance(measures, Mapping):
        raise InputError("measures: expected a dict of names and functions")
    side, counted = problem.side, {name: (measure_of(problem.mdp, each, name), 0.0) for name, each in measures.items()}
    for row, amounts in side.plain_rows().items():
        name = side.names[row]
        counted[f"{name} {row + 1}" if name in counted else name] = amounts, float(side.offset[row])
    return counted


def _is_another_model(given: Any, mdp: MDP) -> bool:
    return isinstance(given, MDP) and given is not mdp


def _mixture_of(mdp: MDP, given: Any, sample: Sample) -> _Mixture:
    if isinstance(given, ThresholdPolicy):
        given = given.solution
    if is_general(given) and not isinstance(given, NamedPolicy):
        given = solve_mdp(given, method="dp", time_limit=sample.deadline)
    if isinstance(given, MDPSolution) and given.mixture:
        tables = ((weight, dict(zip(given.states, actions, strict=True))) for weight, actions in given.mixture)
        return [(weight, policy_on(mdp, table)) for weight, table in tables]
    return [(1.0, policy_on(mdp, given))]


def _totals(
    mdp: MDP, mixtures: Mapping[str, _Mixture], amounts: Mapping[str, Floats], sample: Sample
) -> dict[str, Floats]:
    """For each policy, a row for each path. The paths go in batches, for as long as there is time."""
    steps = int(sample.steps or AVERAGED_STEPS)
    walks = {
        name: [(weight, Walk.of(mdp, part, amounts, steps)) for weight, part in parts]
        for name, parts in mixtures.items()
    }
    longest = max(walk.mean_steps for parts in walks.values() for _, walk in parts)
    if not longest * min(sample.paths, _FEWEST_PATHS) <= MAX_STEPS:
        raise TooLarge(f"paths: each takes {longest:,.0f} steps, and all may take {MAX_STEPS:,}; the solution is exact")
    random = np.random.default_rng(sample.seed)
    seeds, lots = random.integers(2**32, size=sample.paths), random.random(sample.paths)
    totals = {name: np.zeros((sample.paths, 1 + len(amounts))) for name in walks}
    batch, done = max(_FEWEST_PATHS, math.ceil(_STEPS_AT_ONCE / longest)), 0
    while done < sample.paths and not (done and (sample.deadline.expired or done * longest > MAX_STEPS)):
        paths = np.arange(done, min(done + batch, sample.paths))
        for name, parts in walks.items():
            drawn = np.searchsorted(np.cumsum([weight for weight, _ in parts])[:-1], lots[paths])
            for at, (_, walk) in enumerate(parts):
                totals[name][paths[drawn == at]] = walk.totals(seeds[paths[drawn == at]])
        done += len(paths)
        sample.deadline.report(f"simulated {done:,} paths")
    if done < sample.paths:
        warnings.warn(f"such long paths left room for only {done:,} of the {sample.paths:,}", stacklevel=5)
    return {name: by_path[:done] for name, by_path in totals.items()}
