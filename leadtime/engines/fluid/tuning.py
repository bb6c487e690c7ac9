"""Tunes a few numbers by coordinate search on a fixed set of paths."""

from collections.abc import Callable, Mapping
from typing import TypeAlias

from dp.budget import Budget

Settings: TypeAlias = Mapping[str, float]
Score: TypeAlias = tuple[float, float]  # how near the rows are to being met, and then the objective

_STEPS = (1.5, 0.7, 0.3)
_STRIDES = 6


def tune(score: Callable[[Settings], Score], start: Settings, budget: Budget) -> Settings:
    """Moves each setting in turn for as long as that raises the score, with ever smaller steps."""
    if budget.expired:
        return start
    best, best_score = start, score(start)
    for step in _STEPS:
        for name in start:
            budget.report(f"tuning the policy: {best_score[1]:,.2f}")
            for direction in (step, -step):
                before = best
                for _ in range(_STRIDES):
                    if budget.expired:
                        return best
                    trial = {**best, name: best[name] + direction}
                    if (trial_score := score(trial)) <= best_score:
                        break
                    best, best_score = trial, trial_score
                if best is not before:
                    break
    return best
