"""The occupancy LP for other eyes: LP and MPS files with readable names, and LaTeX."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from dp.errors import InputError, TooLarge
from dp.mdp import MDP
from lpmodels.occupancy import balance_matrix
from lpmodels.side import Side

MAX_LATEX_PAIRS = 200


def plain_names(prefix: str, labels: list[Any]) -> list[str]:
    """Unique names of letters, digits and underscores, so that no label can act as syntax."""
    names: dict[str, None] = {}
    for number, (period, *rest) in enumerate(labels):
        words = (
            f"{kind}{part}" if isinstance(part, int) else str(part) for kind, part in zip("sa", rest, strict=False)
        )
        text = re.sub(r"(?<=[a-z]) (?=\d)", "", " ".join([f"t{period},", *(f"{word}," for word in words)]))
        name = f"{prefix}_" + re.sub(r"[^A-Za-z0-9]+", "_", text).strip("_")[:70]
        names[f"{name}__{number}" if name in names else name] = None
    return list(names)


def _plain(name: str) -> str:
    return re.sub(r"[^A-Za-z0-9]+", "_", name).strip("_")[:60]


def flow_names(mdp: MDP) -> list[str]:
    return plain_names("x", mdp.pair_labels)


def write_program(mdp: MDP, side: Side, path: Path, file_format: str) -> None:
    """Writes the LP to a file. The format ``mps`` always minimises, as not every reader knows OBJSENSE."""
    import pyomo.environ as pyo
    from pyomo.opt import WriterFactory

    from lpmodels.pyomo_models import primal_model

    model = primal_model(mdp, side=side)
    if file_format == "mps" and not mdp.minimise:
        model.total.expr, model.total.sense = -model.total.expr, pyo.minimize
    names = dict(zip(map(id, model.flow.values()), flow_names(mdp), strict=True))
    names |= zip(map(id, model.balance.values()), plain_names("balance", mdp.state_labels), strict=True)
    for part, labels in (("transient", mdp.pair_labels), ("settling", mdp.state_labels), ("stop", None)):
        if (items := model.component(part)) is not None:
            names |= zip(map(id, items.values()), plain_names(part, labels or list(items)), strict=True)
    for row, name in enumerate(side.names, start=1):
        names[id(model.limits[row])] = f"limit{row}_{_plain(name)}"
    for index, name in enumerate(side.variables.names):
        names[id(model.added[index])] = f"y{index + 1}_{_plain(name)}"
    options: dict[str, Any] = {"labeler": lambda item: names.get(id(item)) or item.local_name}
    if file_format == "mps":
        options["skip_objective_sense"] = True
    # Not model.write, which prints a warning when it would have guessed another format from the name.
    WriterFactory(file_format)(model, str(path), lambda capability: True, options)


def latex(mdp: MDP, side: Side | None = None) -> str:
    """A small occupancy LP as an ``aligned`` block. Variables are numbered, and listed after it."""
    if mdp.is_long_run:
        raise InputError(f"criterion: LaTeX is not written for {mdp.criterion}; export lp, which is readable too")
    if mdp.n_pairs > MAX_LATEX_PAIRS:
        raise TooLarge(
            f"{mdp.n_pairs:,} variables are past the limit of {MAX_LATEX_PAIRS} for LaTeX; use fewer periods"
        )

    side = side or Side.of([], mdp.n_pairs)
    own = side.variables
    symbols = [f"x_{{{n + 1}}}" for n in range(mdp.n_pairs)] + [f"y_{{{n + 1}}}" for n in range(len(own.names))]

    def total(weights: Any) -> str:
        terms = [
            ("-" if weights[at] < 0 else "+")
            + ("" if abs(weights[at]) == 1 else _number(abs(weights[at])))
            + rf"\,{symbols[at]}"
            for at in np.flatnonzero(weights)
        ]
        lines = (" ".join(terms[at : at + 8]) for at in range(0, len(terms), 8))
        return r" \\ & \quad ".join(lines).removeprefix("+") or "0"

    def limits(body: str, lower: float, upper: float, name: str) -> list[str]:
        ends = ((r"\ge", lower), (r"\le", upper))
        return [rf"& {body} {sign} {_number(bound)} && {_text(name)}" for sign, bound in ends if np.isfinite(bound)]

    rows = [rf"\{'min' if mdp.minimise else 'max'} \quad & {total(mdp.sign * np.append(mdp.reward, own.gain))}"]
    for state, weights in enumerate(balance_matrix(mdp).toarray()):
        lead = r"\text{s.t.} \quad " if state == 0 else ""
        rows.append(rf"{lead}& {total(weights)} = {_number(mdp.start[state])} && {_text(mdp.describe_state(state))}")
    for row, weights in enumerate(np.hstack([side.on_pairs.toarray(), side.on_variables.toarray()])):
        rows += limits(total(weights), side.lower[row], side.upper[row], side.names[row])
    for index, symbol in enumerate(symbols[mdp.n_pairs :]):
        rows += limits(symbol, own.lower[index], own.upper[index], own.names[index])
    rows.append(r"& x \ge 0")
    meanings = [
        f"{mdp.describe_state(s)}: {mdp.action_label(pair)}" for pair, s in enumerate(mdp.state_of_pair.tolist())
    ]
    for name, is_whole in zip(own.names, own.integer, strict=True):
        meanings.append(f"{name}, a whole number" if is_whole else name)
    rows += [rf"{symbol}: \quad & {_text(meaning)}" for symbol, meaning in zip(symbols, meanings, strict=True)]
    return "\\begin{aligned}\n" + " \\\\\n".join(rows) + "\n\\end{aligned}"


def _number(value: float) -> str:
    return re.sub(r"e([+-]\d+)", lambda match: rf"\cdot 10^{{{int(match[1])}}}", f"{value:.6g}")


def _text(label: str) -> str:
    # LaTeX and MathJax escape differently, so special characters become spaces.
    return r"\text{" + re.sub(r"[\\{}$&#^_%~<>]", " ", label.replace(">=", "at least").replace("<=", "at most")) + "}"
