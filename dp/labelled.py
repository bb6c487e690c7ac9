"""Models as model checkers hold them, and the MDP for a question about one.

Such a model has no objective. It has named sets of states (*labels*) and named rewards, and a question picks some:
"the least expected time until done", or "the highest chance of ever reaching failed".
"""

import warnings
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
from scipy import sparse

from dp.arrays import Bools, Floats, Ints, Sparse, owners_of, starts_of
from dp.errors import InputError, TooLarge, counted, suggestion
from dp.listed import END
from dp.mdp import MAX_ENTRIES, MAX_PAIRS, MDP
from dp.stages import assemble, is_minimum, stage_from_pairs
from dp.structure import missing_the_goal

_STAY = "stay"
Named = TypeVar("Named")


@dataclass(frozen=True, eq=False)
class LabelledModel:
    """An MDP or a Markov chain without an objective. Its pairs are sorted by state."""

    first_pair: Ints
    moves: Sparse  # (pairs, states)
    is_initial: Bools
    labels: Mapping[str, Bools]
    rewards: Mapping[str, Floats]  # per pair, with what its state and its transitions earn
    action: Ints  # per pair, a position in `action_names`
    action_names: Sequence[str]  # "" for an action without a name

    @property
    def n_states(self) -> int:
        return len(self.first_pair) - 1


@dataclass(frozen=True, eq=False)
class Question:
    """The MDP that answers a question, and each of the model's rewards for the pairs of its first stage."""

    mdp: MDP
    rewards: dict[str, Floats]
    words: str


def refusal_of(kind: str) -> InputError:
    return InputError(f"the model is a {kind}; leadtime reads only MDPs and discrete-time Markov chains (DTMCs)")


def check_counts(states: int, pairs: int, entries: int | None, rewards: int, labels: int = 0) -> None:
    """Refuses a model that is too large, from the counts that its file declares."""
    limits = (
        ("states", states, MAX_PAIRS),
        ("choices", pairs, MAX_PAIRS),
        ("transitions", entries or 0, MAX_ENTRIES),
        ("figures in all rewards", rewards * pairs, MAX_ENTRIES),
        ("flags in all labels", labels * states, 8 * MAX_ENTRIES),
    )
    for what, count, limit in limits:
        if count > limit:
            raise TooLarge(f"{count:,} {what} are past the limit of {limit:,}")
    if not states:
        raise InputError("the model has no states")


def require_a_chain(first_pair: Ints) -> None:
    counts = np.diff(first_pair)
    if counts.max() > 1:
        raise InputError(
            f"the model is declared a Markov chain, but state {counts.argmax()} has {counts.max()} choices"
        )


def named(field: str, name: str, known: Mapping[str, Named]) -> Named:
    """The label or the reward of this name."""
    if name not in known:
        others = suggestion(name, known) if known else "it has none"
        raise InputError(f"{field}: the model has no {'label' if field == 'until' else 'reward'} {name!r}; {others}")
    return known[name]


def ask(
    model: LabelledModel,
    until: str | None,
    reward: str | None,
    *,
    horizon: int | None = None,
    discount: float | None = None,
    criterion: str | None = None,
    sense: str = "max",
) -> Question:
    """The MDP for a reward, for a reward ``until`` a label is reached, or for the chance of reaching that label.

    A state with the label keeps its actions, but they earn nothing and stay where they are. For a chance, they earn 1
    and lead to one more state, the end. So the chance is a total reward, and the other states need no change.
    """
    has_objective = not (horizon is None and discount is None and criterion is None)
    reward = _reward_meant(model, until, reward, has_objective)
    if until is not None and str(criterion).strip().lower() == "average":
        raise InputError("criterion: an average has no end, so it does not go with until")
    model = _with_a_choice_everywhere(model)
    is_goal = np.zeros(model.n_states, dtype=bool) if until is None else named("until", until, model.labels)
    state = owners_of(model.first_pair)
    action, action_names = _distinct_actions(model, state)
    in_goal = is_goal[state]
    rewards = {name: np.where(in_goal, 0.0, amounts) for name, amounts in model.rewards.items()}
    states: Sequence[Hashable] = range(model.n_states)
    initial, terminal = _start_of(model), None
    if reward is not None:
        earned, moves = named("reward", reward, rewards), _redirected(model.moves, in_goal, state, model.n_states)
    else:
        end, states = model.n_states, [*states, END]
        action, action_names = _with_the_ends_action(action, action_names)
        state, earned = np.append(state, end), np.append(1.0 * in_goal, 0.0)
        with_end = sparse.vstack([model.moves, sparse.csr_array((1, end))], format="csr")
        moves = _redirected(with_end, np.append(in_goal, True), np.full(len(state), end), end + 1)
        rewards = {name: np.append(amounts, 0.0) for name, amounts in rewards.items()}
        initial = np.append(initial, 0.0)
        terminal = None if horizon is None else np.append(1.0 * is_goal, 0.0)
    if not np.isfinite(earned).all():
        raise InputError(f"reward: {reward!r} is not a finite number in state {state[np.isfinite(earned).argmin()]}")
    # Each pair goes in as an action of its own, so that a state's choices stay in the file's order.
    names = np.array(action_names, dtype=object)[action].tolist()
    stage = stage_from_pairs(
        state, np.arange(len(state)), earned, moves, states=states, actions=names, minimise=is_minimum(sense)
    )
    stage = replace(stage, action=action, actions=action_names)
    criterion = criterion or ("discounted" if has_objective else "total")
    mdp = assemble([stage], horizon, 1.0 if discount is None else discount, sense, terminal, initial, criterion)
    if until is not None and reward is not None and mdp.criterion == "total":
        mdp = replace(mdp, goal=is_goal)
        _require_a_finite_total(mdp, until, model.is_initial)
    return Question(mdp, rewards, _in_words(mdp, until, reward, horizon))


def _with_the_ends_action(action: Ints, names: Sequence[Hashable]) -> tuple[Ints, Sequence[Hashable]]:
    """One more pair, whose action is named "stay" if the others have names."""
    if isinstance(names, range):
        return np.append(action, 0), names
    with_stay = list(dict.fromkeys([*names, _STAY]))
    return np.append(action, with_stay.index(_STAY)), with_stay


def _in_words(mdp: MDP, until: str | None, reward: str | None, horizon: int | None) -> str:
    has_choices = mdp.stages[0].n_pairs > mdp.stages[0].n_states
    words = ["the", ("lowest" if mdp.minimise else "highest") if has_choices else ""]
    words.append("discounted" if mdp.stages[0].discount < 1 else "")
    if reward is None:
        words.append(f"probability of reaching {until!r}")
    else:
        words.append(f"{'average' if mdp.criterion == 'average' else 'expected total'} of {reward!r}")
        words.append("" if until is None else f"until {until!r}")
    words.append("" if horizon is None else f"within {counted(horizon, 'step')}")
    return " ".join(filter(None, words))


def _reward_meant(model: LabelledModel, until: str | None, reward: str | None, has_objective: bool) -> str | None:
    """The reward to total, or None for a chance. Without a label, a model's only reward need not be named."""
    if until is None and reward is None and has_objective and len(model.rewards) == 1:
        return next(iter(model.rewards))
    if until is None and (reward is None or not has_objective):
        labels, rewards = (", ".join(list(names)[:40]) or "none" for names in (model.labels, model.rewards))
        raise InputError(
            "say what to find: --until LABEL for the chance of getting there, with --reward NAME for the total on the "
            f"way; or --reward with --discount, --horizon or --criterion. Labels: {labels}. Rewards: {rewards}"
        )
    return reward


def _with_a_choice_everywhere(model: LabelledModel) -> LabelledModel:
    """A state without a choice (a deadlock) stays where it is."""
    counts = np.diff(model.first_pair)
    final = np.flatnonzero(counts == 0)
    if not final.size:
        return model
    others = f" and {len(final) - 1:,} more" if len(final) > 1 else ""
    warnings.warn(
        f"no choice leaves state {final[0]}{others}, so the process stays there and earns nothing", stacklevel=4
    )
    places, moves = model.first_pair[final], model.moves
    lengths = np.insert(np.diff(moves.indptr), places, 1)
    entries = moves.indptr[places]
    with_loops = np.insert(moves.data, entries, 1.0), np.insert(moves.indices, entries, final), starts_of(lengths)
    return replace(
        model,
        first_pair=starts_of(np.maximum(counts, 1)),
        moves=sparse.csr_array(with_loops, (len(lengths), model.n_states)),
        rewards={name: np.insert(amounts, places, 0.0) for name, amounts in model.rewards.items()},
        action=np.insert(model.action, places, len(model.action_names)),
        action_names=[*model.action_names, ""],
    )


def _start_of(model: LabelledModel) -> Floats:
    count = int(model.is_initial.sum())
    if count > 1:
        warnings.warn(f"the model has {count:,} initial states, so the objective is their mean value", stacklevel=4)
    return model.is_initial / count if count else np.full(model.n_states, 1 / model.n_states)


def _redirected(moves: Sparse, pairs: Bools, target: Ints, n_states: int) -> Sparse:
    """The transitions, where each of these pairs surely leads to its ``target`` instead."""
    shape = len(pairs), n_states
    kept = np.where(np.repeat(pairs, np.diff(moves.indptr)), 0.0, moves.data)
    instead = sparse.csr_array((np.ones(pairs.sum()), (np.flatnonzero(pairs), target[pairs])), shape)
    return sparse.csr_array((kept, moves.indices, moves.indptr), shape) + instead


def _distinct_actions(model: LabelledModel, state: Ints) -> tuple[Ints, Sequence[Hashable]]:
    """Each pair's action, and the actions' names, so that no state has the same one twice.

    An action without a name goes by its position in its state. A name that a state repeats gets that position added.
    So does a name of digits, since a number stands for a position.
    """
    position = np.arange(len(state)) - model.first_pair[state]
    if not any(model.action_names):
        return position, range(int(position.max()) + 1)
    names, name_of_pair = np.unique(np.array(model.action_names, dtype=object), return_inverse=True)
    name_of_pair = name_of_pair[model.action]
    _, same, counts = np.unique(state * len(names) + name_of_pair, return_inverse=True, return_counts=True)
    needs_position = (counts[same] > 1) | np.array([not name or name.isdigit() for name in names])[name_of_pair]
    codes, action = np.unique(
        np.where(needs_position, position + 1, 0) * len(names) + name_of_pair, return_inverse=True
    )

    def spelled(code: int) -> str:
        place, name = code // len(names) - 1, str(names[code % len(names)])
        return name if place < 0 else f"{name}#{place}" if name else str(place)

    spellings, spelling_of_code = np.unique(np.array(list(map(spelled, codes.tolist())), object), return_inverse=True)
    action = spelling_of_code[action]
    if len(np.unique(state * len(spellings) + action)) < len(action):  # as if the names were "go", "go" and "go#1"
        return position, range(int(position.max()) + 1)
    return action, spellings.tolist()


def _require_a_finite_total(mdp: MDP, until: str, is_initial: Bools) -> None:
    infinite = missing_the_goal(mdp) & is_initial
    if infinite.any():
        has_choices = mdp.n_pairs > mdp.n_states
        who = "no policy is" if mdp.minimise else "some policy is not"
        raise InputError(
            f"from the initial {mdp.describe_state(int(infinite.argmax()))}, "
            f"{who if has_choices else 'the process is not'} sure to reach {until!r}, so the expected total is "
            "infinite; leave out the reward for the chance of reaching it"
        )
