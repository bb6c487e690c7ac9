"""General MDPs from files of every format, and any MDP as QuantEcon's arrays."""

import json
import re
import zipfile
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from dp.builders import expected_rewards, from_arrays, from_quantecon, with_rewards_by_transition
from dp.errors import InputError, TooLarge, suggestion
from dp.labelled import ask, named
from dp.listed import from_transitions
from dp.mdp import MDP
from dp.stages import is_minimum
from dp.structure import lasting_pairs
from leadtime.disk import PathLike, about, checked_file, read_text, replacing
from leadtime.files.drn import read_drn
from leadtime.files.transition_table import TABLE_ENDINGS, from_records, read_transitions
from leadtime.files.umb import read_umb
from leadtime.solving.general.problem import MDPProblem, mdp_constraint
from leadtime.tables.opening import Spelling
from lpmodels.side import Constraint

MAX_JSON_BYTES = 100_000_000
MAX_ARRAY_BYTES = 2_000_000_000
_AS_GIVEN = "rewards as given"  # before their expectations were taken
_OPTIONS = ("horizon", "discount", "sense", "terminal", "initial", "criterion", "states", "actions")
_LAYOUT = ("transitions", "rewards", "constraints")
_PAIR_LAYOUT = ("r", "q", "beta", "s_indices", "a_indices", "q_data", "q_indices", "q_indptr", "q_shape")
_REMARKS = ("name", "description", "source")
_LIMIT = re.compile(r"(?P<reward>[^<>=]+?)\s*(?P<op><=|>=|==?)\s*(?P<bound>[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?)")

_COLUMNS = {"states": (0, 2), "actions": (1,)}


@dataclass(frozen=True, eq=False)
class MDPFile:
    """What ``load_mdp`` read.

    Attributes:
        mdp: The MDP.
        constraints: The file's constraints, for ``solve_mdp``.
        has_initial: Whether the file gave a starting distribution.
        question: Of a UMB or DRN file, the objective in words.
    """

    mdp: MDP
    constraints: tuple[Constraint, ...]
    has_initial: bool
    question: str = ""

    def _as_mdp_problem(self) -> MDPProblem:
        return MDPProblem.of(self.mdp, self.constraints)


def _ending(path: PathLike) -> str:
    """The file's ending in lower case, without the name of a sheet."""
    return Path(re.sub(r"#[^./]*$", "", str(path))).suffix.lower()


def _model_checker_format(path: PathLike) -> str | None:
    """The ending of a UMB or DRN file, whether or not that of a compression follows it."""
    found = re.search(r"\.(umb|drn)(?:\.(?:gz|xz|bz2))?$", str(path).lower())
    return found[1] if found else None


def is_mdp_file(path: PathLike) -> bool:
    return _ending(path) in (".json", ".npz", *TABLE_ENDINGS) or _model_checker_format(path) is not None


def _require(data: dict[str, Any], keys: tuple[str, ...], where: str = "") -> None:
    for key in keys:
        if key not in data:
            raise InputError(f"{where}{key}: missing")


def _checked_keys(pairs: Any, known: tuple[str, ...], required: tuple[str, ...], where: str = "") -> dict[str, Any]:
    if not isinstance(pairs, dict):
        raise InputError(f"{where.removesuffix('.') or 'the file'} must be an object with keys")
    data = _no_repeats([(key.strip().lower(), value) for key, value in pairs.items()])
    for key in data:
        if key not in known:
            raise InputError(f"{where}{key}: unknown key; {suggestion(key, known)}")
    _require(data, required, where)
    return data


def _no_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    keys = [key for key, _ in pairs]
    if len(set(keys)) < len(keys):
        raise InputError(f"{Counter(keys).most_common(1)[0][0]}: given twice")
    return dict(pairs)


def _read_json(path: PathLike) -> dict[str, Any]:
    try:
        data = json.loads(read_text(path, MAX_JSON_BYTES), object_pairs_hook=_no_repeats)
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"not valid JSON: {error}") from None
    data = _checked_keys(data, _LAYOUT + _OPTIONS + _REMARKS, ("transitions",))
    _require(data, () if "criterion" in data else ("horizon",))
    return data


def _listed(data: dict[str, Any], path: PathLike, options: dict[str, Any], spelling: Spelling) -> list[Any] | None:
    """The transitions as rows, unless they are matrices. Costs set the sense among the ``options``."""
    given = data.get("transitions")
    if isinstance(given, str):
        rows, are_costs = read_transitions(Path(path).parent / given, spelling)
    elif isinstance(given, list) and given and isinstance(given[0], dict):
        rows, are_costs = from_records(given)
    elif "rewards" not in data and isinstance(given, list) and given and _is_a_transition(given[0]):
        rows, are_costs = given, False
    else:
        return None
    if "rewards" in data:
        raise InputError("rewards: leave it out; a list of transitions has a reward on each")
    if are_costs and not is_minimum(options.setdefault("sense", "min")):
        raise InputError("sense: the transitions have costs, so it must be min")
    return rows


def _is_a_transition(row: Any) -> bool:
    """Whether a JSON list is a transition and not a matrix: it has numbers too, even where lists name its states."""
    return isinstance(row, list) and not all(isinstance(entry, list) for entry in row)


def _read_npz(path: PathLike) -> dict[str, Any]:
    file = checked_file(path, MAX_ARRAY_BYTES)
    try:
        with zipfile.ZipFile(file) as archive:
            size = sum(entry.file_size for entry in archive.infolist())
        if size <= MAX_ARRAY_BYTES:
            with np.load(file, allow_pickle=False) as arrays:
                data = {key: arrays[key].item() if arrays[key].ndim == 0 else arrays[key] for key in arrays.files}
    except (zipfile.BadZipFile, ValueError, OSError, EOFError, AttributeError, MemoryError) as error:
        raise InputError(f"not a readable .npz of plain arrays ({error}); leave horizon out for infinite") from None
    if size > MAX_ARRAY_BYTES:
        raise TooLarge(f"{size / 1e9:.1f} GB of arrays are past the limit of {MAX_ARRAY_BYTES / 1e9:.0f} GB")
    data = _checked_keys(data, (*_LAYOUT[:2], "p", *_OPTIONS, *_PAIR_LAYOUT), ())
    if "beta" in data:
        data["discount"] = data.pop("beta")
    if "p" in data:
        data["transitions"], data["rewards"] = data.pop("p"), data.pop("r", data.get("rewards"))
        if np.ndim(data["transitions"]) == 3 and np.ndim(data["rewards"]) in (1, 3):  # per state, or per transition
            data[_AS_GIVEN] = data["rewards"]
            data["rewards"] = expected_rewards(data["transitions"], data["rewards"])
    rewards = data.get("rewards")
    if isinstance(rewards, np.ndarray) and rewards.dtype.kind == "f":
        # Arrays have no null, so NaN stands for it.
        data["rewards"] = np.where(np.isnan(rewards), np.inf if data.get("sense") == "min" else -np.inf, rewards)
    return data


def _pair_matrix(data: dict[str, Any]) -> Any:
    if "q" in data:
        return data["q"]
    _require(data, _PAIR_LAYOUT[3:])
    try:
        matrix = sparse.csr_array((data["q_data"], data["q_indices"], data["q_indptr"]), shape=tuple(data["q_shape"]))
        matrix.check_format(full_check=True)
    except (ValueError, TypeError) as error:
        raise InputError(f"Q_indices: not a valid CSR matrix ({error})") from None
    if matrix.shape[1] > matrix.shape[0]:
        raise InputError("Q_shape: there are more states than pairs, so some state has no action")
    return matrix


def load_mdp(
    path: PathLike,
    *,
    horizon: int | None = None,
    discount: float | None = None,
    criterion: str | None = None,
    sense: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    until: str | None = None,
    reward: str | None = None,
    constraints: Sequence[str] = (),
) -> MDPFile:
    """Reads a general MDP. The keywords override the file's.

    Args:
        path: JSON, ``.npz``, a table of transitions, or a model checker's ``.umb`` or ``.drn``.
        horizon: The number of periods, or None for no end.
        discount: The weight of the next period, against this one.
        criterion: "discounted"; or without horizon and discount, "average" or "total".
        sense: "max" for rewards, or "min" for costs.
        encoding: A table's encoding, if it is not recognised.
        decimal: A table's decimal mark, if it is ambiguous.
        until: Of a UMB or DRN file, the label of the states at which the process ends. Without a ``reward``, the
            objective is the probability of reaching one.
        reward: Of a UMB or DRN file, the name of the reward to optimise.
        constraints: Of a UMB or DRN file, limits on its rewards, such as ``"time <= 200"``.

    Returns:
        The ``mdp`` with its ``constraints``.

    Raises:
        InputError: The message names the file, the field and the cause.
    """
    with about(path):
        ending, spelling = _ending(path), Spelling(encoding, decimal)
        given = {"horizon": horizon, "discount": discount, "criterion": criterion, "sense": sense}
        settings = {key: value for key, value in given.items() if value is not None}
        if _model_checker_format(path):
            return _load_labelled(path, until, reward, constraints, encoding, settings)
        if until is not None or reward is not None or constraints:
            raise InputError("--until, --reward and --constraint name the labels and rewards of a .umb or .drn file")
        if ending in TABLE_ENDINGS:
            data: dict[str, Any] = {"transitions": Path(path).name}
            if not settings.keys() & {"horizon", "discount", "criterion"}:
                raise InputError("a table needs --horizon, --discount or --criterion, or a JSON file that names it")
        else:
            data = _read_npz(path) if ending == ".npz" else _read_json(path)
        if settings.keys() & {"discount", "criterion"}:  # each replaces the other
            data = data | {"discount": None, "criterion": None}
        options: dict[str, Any] = {key: value for key in _OPTIONS if (value := (data | settings).get(key)) is not None}
        periods = options.get("horizon")
        if isinstance(periods, float) and (periods.is_integer() or periods == np.inf):
            options["horizon"] = None if periods == np.inf else int(periods)
        rows = _listed(data, path, options, spelling)
        if ending == ".json":
            rows = with_plain_names(rows or [], options) or None
        if rows is not None:
            mdp = from_transitions(rows, **options)
        elif "r" in data:
            _checked_keys(options, _OPTIONS[:-2], ())
            indices = data.get("s_indices"), data.get("a_indices")
            mdp = from_quantecon(data["r"], _pair_matrix(data), options.pop("discount", 1.0), *indices, **options)
        else:
            _require(data, _LAYOUT[:2])
            mdp = from_arrays(data["transitions"], data["rewards"], **options)
            mdp = with_rewards_by_transition(mdp, data[_AS_GIVEN]) if _AS_GIVEN in data else mdp
        listed, limits = data.get("constraints") or [], []
        if not isinstance(listed, list):
            raise InputError("constraints: expected a list")
        for number, entry in enumerate(listed, start=1):
            name = f"constraints[{number}]"
            keys = _checked_keys(entry, ("values", "op", "bound", "name"), ("values", "op", "bound"), f"{name}.")
            limits.append(mdp_constraint(mdp, keys["values"], keys["op"], keys["bound"], str(keys.get("name", name))))
        return MDPFile(mdp, tuple(limits), "initial" in options)


def _load_labelled(
    path: PathLike,
    until: str | None,
    reward: str | None,
    constraints: Sequence[str],
    encoding: str | None,
    settings: dict[str, Any],
) -> MDPFile:
    model = read_umb(path) if _model_checker_format(path) == "umb" else read_drn(path, encoding)
    question = ask(model, until, reward, **settings)
    limits = []
    for text in [constraints] if isinstance(constraints, str) else constraints:
        parts = _LIMIT.fullmatch(text.strip())
        if parts is None:
            raise InputError(f"constraint: {text!r} is not a reward's name, then <=, >= or ==, then a number")
        amounts = named("constraint", parts["reward"], question.rewards)
        limits.append(mdp_constraint(question.mdp, amounts, parts["op"], float(parts["bound"]), parts["reward"]))
    return MDPFile(question.mdp, tuple(limits), bool(model.is_initial.any()), question.words)


def write_arrays(mdp: MDP, path: PathLike) -> None:
    """DiscreteDP's state-action-pair form, maximising. A finite horizon has a state per period, and an end state."""
    if mdp.repeats and len(mdp.stages) > 1:
        raise InputError("cycles: QuantEcon discounts every step alike, so infinite cycles cannot be exported to it")
    if mdp.goal is not None and lasting_pairs(mdp, (mdp.reward == 0) & ~mdp.goal[mdp.state_of_pair]).any():
        raise InputError("until: npz cannot say that a policy must reach the label, and here that matters; export drn")
    actions = np.concatenate([stage.action for stage in mdp.stages])
    if mdp.repeats:
        matrix, reward, states, start = mdp.stages[0].transition, mdp.reward, mdp.state_of_pair, mdp.start
        options: dict[str, Any] = {"beta": mdp.round_discount} | (
            {"criterion": mdp.criterion} if mdp.is_long_run else {}
        )
    else:
        # What the discount and the last stage take out of a row goes to the end state.
        ending = np.round(np.maximum(0.0, 1 - mdp.transition.sum(axis=1)), 15)
        matrix = sparse.block_array([[mdp.transition, ending[:, None]], [None, np.ones((1, 1))]], format="csr")
        reward, start, actions = (np.append(array, 0) for array in (mdp.reward, mdp.start, actions))
        states, options = (
            np.append(mdp.state_of_pair, mdp.n_states),
            {"beta": 1.0, "horizon": len(mdp.stages)},
        )
    parts = {f"Q_{name}": getattr(matrix, name) for name in ("data", "indices", "indptr", "shape")}
    with replacing(path) as draft, draft.open("wb") as stream:
        np.savez_compressed(stream, R=reward, s_indices=states, a_indices=actions, initial=start, **parts, **options)


def with_plain_names(rows: list[Any], options: dict[str, Any]) -> list[Any]:
    """The transitions with JSON's names of states and actions made into names that Python keeps apart.

    Those among the ``options`` are changed in place.
    """
    rows = [list(row) if isinstance(row, list | tuple) else row for row in rows]
    whole = [row for row in rows if isinstance(row, list) and len(row) == 5]  # the others are refused later
    for number, row in enumerate(whole, start=1):
        if isinstance(row[3], bool) or isinstance(row[4], bool):
            raise InputError(f"transitions: row {number}: true and false are not numbers")
    for field, columns in _COLUMNS.items():
        listed = options[field] if isinstance(options.get(field), list) else []
        plain = _namer([*listed, *(row[column] for row in whole for column in columns)])
        if listed:
            options[field] = list(map(plain, listed))
        for row in whole:
            for column in columns:
                row[column] = plain(row[column])
    for field in ("initial", "terminal"):
        if isinstance(options.get(field), dict):
            options[field] = _by_plain_name(field, options[field], options.get("states") or [row[0] for row in whole])
    return rows


def _namer(names: list[Any]) -> Callable[[Any], Any]:
    """A list becomes its text, such as "[0, 1]". So does true beside other names, since Python takes it for 1."""
    has_other_than_truths = not all(isinstance(name, bool) for name in names)
    texts = {name.strip() for name in names if isinstance(name, str)}

    def plain(name: Any) -> Any:
        if isinstance(name, list) or (isinstance(name, bool) and has_other_than_truths):
            text = json.dumps(name, ensure_ascii=False)
            if text in texts:
                raise InputError(f"the name {text} is given both with and without quotes")
            return text
        return name.strip() if isinstance(name, str) else name

    return plain


def _by_plain_name(field: str, values: dict[str, Any], states: Any) -> dict[str, Any]:
    """A key such as "[0,1]" finds the state [0, 1], whatever its spaces."""
    listed = states if isinstance(states, list) else []
    lists = {name.replace(" ", ""): name for name in listed if isinstance(name, str) and name.startswith("[")}
    lists |= {json.dumps(name): str(name) for name in listed if isinstance(name, bool)}
    known = {name for name in listed if isinstance(name, str)}
    plain = {}
    for key, value in values.items():
        name = key.strip() if key.strip() in known else lists.get(key.replace(" ", ""), key.strip())
        if name in plain:
            raise InputError(f"{field}: {name!r} is given twice")
        plain[name] = value
    return plain
