"""Exact evaluation of a policy: values backward, occupancy forward."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from dp.arrays import Floats, Ints, Sparse, first_true
from dp.chain import Chain
from dp.compiled import pays_to_compile
from dp.kernels import flow_step
from dp.links import FACTORISABLE_STATES, by_gmres, factorise, factorises_sparsely, state_links
from dp.mdp import MDP
from dp.structure import reachable

_FILL = 20_000_000
_SETTLING_ROUNDS = 400
_VANISHING, _MOST_REFINEMENTS = 2.0**-33, 8  # what the discount lacks of 1
_DENSE_STATES = 1_500
_ENTRIES_PER_CALL = 5_000  # what numpy's overhead on one stage would have paid for


def wants_compiled(mdp: MDP) -> bool:
    return pays_to_compile(mdp.n_entries + _ENTRIES_PER_CALL * len(mdp.stages))


def evaluate(mdp: MDP, policy: Floats, reward: Floats | None = None) -> Floats:
    """The expected total of ``reward`` (default: the MDP's) from every state under the policy.

    Under the average criterion it is the gain per round. A total without end is infinite, or NaN if undefined.

    Args:
        mdp: The MDP.
        policy: The probability of each state-action pair's action, in its state.
        reward: A reward for each pair, in place of the MDP's own.

    Returns:
        A value for each state.
    """
    gains = mdp.reward if reward is None else reward
    # A barred pair has reward -inf and probability 0; their product must be 0.
    gains = np.where(policy > 0, gains, 0.0)
    if mdp.is_long_run:
        chain = Chain(mdp, policy)
        return chain.gain(gains) if mdp.criterion == "average" else chain.total(gains)

    def sweep(per_pair: Floats, next_round: Floats) -> Floats:
        values = np.concatenate([np.zeros(mdp.n_states), next_round])
        for index in reversed(range(len(mdp.stages))):
            stage, pairs = mdp.stages[index], mdp.pairs_of(index)
            onward = per_pair[pairs] + stage.discount * (stage.transition @ values[mdp.targets_of(index)])
            values[mdp.states_of(index)] = np.add.reduceat(policy[pairs] * onward, stage.first_pair[:-1])
        return values[: mdp.n_states]

    first = len(mdp.initial)
    values = sweep(gains, np.zeros(first))
    if not mdp.repeats:
        return values
    nothing = np.zeros(mdp.n_pairs)
    fixed = _fixed_point(mdp, policy, values[:first], lambda guess: sweep(nothing, guess)[:first])
    if fixed is None:
        return _factorised(state_links(mdp, policy), mdp.per_state(policy * gains))
    return sweep(gains, fixed)


def gain_and_relative_values(mdp: MDP, choice: Ints, reward: Floats) -> tuple[float, Floats] | None:
    """Solves g + h = r + P h for a policy in one stage that repeats, as exactly as single floats allow.

    With a discount just below 1 the equations are regular, and factorise as quickly as any. Their solution is nearly
    a multiple of g, plus h. Solving again for what is left of the true equations removes the rest of the error. It
    gives None if that fails, as it does where the gain differs by state, or where states are rarely left.
    """
    links, earned = mdp.transition[choice], reward[choice]
    factors = factorise((1 + _VANISHING) * sparse.eye_array(mdp.n_states) - links)
    gain, relative, residual = 0.0, np.zeros(mdp.n_states), earned
    for _ in range(_MOST_REFINEMENTS):
        solved = factors.solve(residual)
        gain, relative = gain + _VANISHING * float(solved[0]), relative + (solved - solved[0])
        residual = earned - gain + links @ relative - relative
        if np.abs(residual).max() <= 2e-15 * (np.abs(relative).max() + np.abs(earned).max()):
            return gain, relative
    return None


def occupancy(mdp: MDP, policy: Floats, source: Floats | None = None) -> Floats:
    """How much flow a policy sends through each pair: a probability, or with a discount, a discounted count.

    Under the average criterion it is per round in the long run. Under the total one it leaves out final loops.

    Args:
        mdp: The MDP.
        policy: The probability of each state-action pair's action, in its state.
        source: The mass that starts in each state; by default the MDP's own start.

    Returns:
        A flow for each pair.
    """
    entering = mdp.start if source is None else source
    first = len(mdp.initial)

    def sweep(from_source: float, last_round: Floats) -> tuple[Floats, Floats]:
        fast = wants_compiled(mdp)
        mass = np.concatenate([from_source * entering, np.zeros(first)])
        mass[:first] += last_round
        flow = np.empty(mdp.n_pairs)
        for index, stage in enumerate(mdp.stages):
            pairs = mdp.pairs_of(index)
            here, later = mass[mdp.states_of(index)], mass[mdp.targets_of(index)]
            flow_step(stage, here, policy[pairs], flow[pairs], later, fast)
        return flow, mass[mdp.n_states :]

    if mdp.criterion == "total":
        return policy * Chain(mdp, policy).visits(entering)[mdp.state_of_pair]
    if mdp.criterion == "average":
        is_large = mdp.n_states > FACTORISABLE_STATES and source is None
        if is_large and (settled := _settled(lambda mass: sweep(0.0, mass)[1], mdp.initial)) is not None:
            return _without_transients(mdp, policy, sweep(0.0, settled)[0])
        return policy * Chain(mdp, policy).limit(entering)[mdp.state_of_pair]
    flow, wrapped = sweep(1.0, np.zeros(first))
    if not mdp.repeats:
        return flow
    fixed = _fixed_point(mdp, policy, wrapped, lambda guess: sweep(0.0, guess)[1], forward=True)
    if fixed is None:
        return policy * _factorised(state_links(mdp, policy).T, entering)[mdp.state_of_pair]
    return sweep(1.0, fixed)[0]


def total_of(mdp: MDP, policy: Floats, flow: Floats, amounts: Floats) -> float:
    """What amounts per pair come to under a policy with this flow; infinite if they count where a total rests."""
    if mdp.criterion != "total":
        return float(amounts @ flow)
    starts = mdp.start > 0
    return float(mdp.start[starts] @ Chain(replace(mdp, goal=None), policy).total(amounts)[starts])


def _without_transients(mdp: MDP, policy: Floats, flow: Floats) -> Floats:
    """Removes the traces of flow that iteration leaves on states which the long run never sees."""
    chain = Chain(mdp, policy)
    return flow * reachable(chain.links, chain.is_recurrent)[mdp.state_of_pair]


def policy_from_flow(mdp: MDP, flow: Floats, elsewhere: Floats, negligible: float = 0.0) -> Floats:
    """The policy that has this occupancy; it follows ``elsewhere`` at states with no flow."""
    flow = np.where(flow > negligible, flow, 0.0)
    mass = mdp.per_state(flow)[mdp.state_of_pair]
    policy: Floats = np.divide(flow, mass, out=elsewhere.copy(), where=mass > 0)
    return policy


def likeliest(mdp: MDP, policy: Floats) -> Floats:
    """The deterministic policy that takes each state's most probable action."""
    top = np.maximum.reduceat(policy, mdp.first_pair[:-1])
    return mdp.policy_of(first_true(policy >= top[mdp.state_of_pair], mdp.first_pair))


def _round_matrix(mdp: MDP, policy: Floats) -> Floats:
    """The discounted transitions from the first stage, through all the others, back to it."""
    links, first = state_links(mdp, policy), len(mdp.initial)
    returning = np.eye(mdp.n_states, first)
    for index in reversed(range(len(mdp.stages))):
        returning[mdp.states_of(index)] = links[mdp.states_of(index)] @ returning
    return returning[:first]


def _fixed_point(
    mdp: MDP, policy: Floats, constant: Floats, linear: Callable[[Floats], Floats], forward: bool = False
) -> Floats | None:
    """Solves x = constant + linear(x), where that is one round; None where factorising all stages is better."""
    if mdp.n_states <= FACTORISABLE_STATES or (len(mdp.stages) == 1 and factorises_sparsely(state_links(mdp, policy))):
        return None
    if len(mdp.stages) > 1 and len(constant) <= _DENSE_STATES and len(constant) * mdp.n_states <= _FILL:
        from scipy.linalg import lu_factor, lu_solve

        # Transposed, the diagonal dominates each column. So no pivot mixes huge values into small ones.
        factors = lu_factor(np.eye(len(constant)) - _round_matrix(mdp, policy).T, check_finite=False)
        solution: Floats = lu_solve(factors, constant, trans=0 if forward else 1, check_finite=False)
        return solution
    return by_gmres(lambda guess: guess - linear(guess), constant)


def _factorised(chain: Sparse, constant: Floats) -> Floats:
    system = (sparse.eye_array(len(constant)) - chain).tocsc()
    factors = factorise(system)
    solution: Floats = factors.solve(constant)
    solution += factors.solve(constant - system @ solution)
    return solution


def _settled(one_round: Callable[[Floats], Floats], mass: Floats) -> Floats | None:
    """The stationary distribution by power iteration; None if that takes too many rounds.

    A tenth of the mass stays behind in each round, so that a periodic chain settles too.
    """
    for _ in range(_SETTLING_ROUNDS):
        moved = one_round(mass)
        if np.abs(moved - mass).sum() <= 1e-14:
            return moved
        mass = 0.9 * moved + 0.1 * mass
    return None
