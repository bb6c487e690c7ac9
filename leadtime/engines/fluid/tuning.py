"""Chooses the safety margins by coordinate search on a fixed set of paths."""

from collections.abc import Callable

from dp.budget import Budget
from leadtime.engines.fluid.protection import Safety

_STEPS = (1.5, 0.7, 0.3)
_STRIDES = 6


def tune(score: Callable[[Safety], tuple[float, float]], budget: Budget) -> Safety:
    """Moves each margin in turn for as long as that raises the score, with ever smaller steps."""
    best = Safety()
    best_score = score(best)
    for step in _STEPS:
        for name in Safety._fields:
            budget.report(f"tuning the policy: {best_score[1]:,.2f}")
            for direction in (step, -step):
                start = best
                for _ in range(_STRIDES):
                    if budget.expired:
                        return best
                    trial = best._replace(**{name: getattr(best, name) + direction})
                    if (trial_score := score(trial)) <= best_score:
                        break
                    best, best_score = trial, trial_score
                if best is not start:
                    break
    return best
