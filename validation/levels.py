"""The certificate of the best threshold levels: for a scenario's rationing, and for any MDP."""

from collections.abc import Callable, Sequence

import numpy as np

from dp.deadline import Deadline
from lpmodels.highs import SolverFailure
from lpmodels.side import Infeasible
from lpmodels.thresholds import BestLevels
from validation.certificate import Certificate, Check
from validation.checks import relative
from validation.constrained import level_rules_cover

MILP_STATES = 1_500  # up to which the MILP runs unasked
_MILP_SECONDS = 3.0


def coverage_of(best: BestLevels, never: int, changes: int) -> tuple[Check, ...]:
    """Whether a finished search has bounded every rule."""
    if best.leaves is None or not best.finished:
        return ()
    groups, slots = best.levels.shape
    return (level_rules_cover((groups, slots), never, changes, best.leaves),)


def among_all_levels(certificate: Certificate, earned: float, best: BestLevels, checks: Sequence[Check]) -> Certificate:
    """The certificate of the solution under some levels, judged again by the search's bound on all levels."""
    bounds = [leaf.bound for leaf in best.leaves] if best.leaves else [best.bound]
    certificate = certificate.with_bound(max(best.objective, certificate.bound, *bounds))
    assert certificate.evidence is not None
    gap = certificate.evidence.compared("level_search_gap", max(best.objective, *bounds) - earned)
    return certificate.extended(gap, *checks, summary=f"no other levels earn more, by {best.method}")


def with_the_milp(
    certificate: Certificate, milp: Callable[[Deadline], BestLevels], earned: float, deadline: Deadline
) -> Certificate:
    """Adds the MILP's second opinion, or a note on why there is none."""
    try:
        found = milp(deadline.at_most(_MILP_SECONDS))
    except Infeasible:
        found = None
    except SolverFailure as failure:
        return certificate.extended(notes=(f"No second opinion from the MILP: {failure}.",))
    if found is None or found.objective == -np.inf:
        return certificate.extended(notes=("No second opinion from the MILP: HiGHS calls it infeasible.",))
    if not found.finished:
        return certificate.extended(notes=("No second opinion from the MILP: it did not finish in its time.",))
    assert certificate.evidence is not None
    check = relative("milp_difference", found.objective - earned, certificate.evidence.scale, 1e-6)
    return certificate.extended(check, summary="the MILP in HiGHS agrees")
