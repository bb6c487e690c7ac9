"""PRISM models, for Storm. The first lines of a file give the property to check."""

import itertools

import numpy as np

from dp.errors import TooLarge
from dp.mdp import MDP
from leadtime.model.stock_limit import stock_limits
from leadtime.scenario.schema import Scenario

MAX_LISTED_PAIRS = 200_000


def _number(value: float) -> str:
    text = np.format_float_positional(value, trim="0")
    return f"({text})" if value < 0 else text


def _model(remarks: list[str], variables: list[str], commands: list[str], rewards: list[str], done: str) -> str:
    lines = [*(f"// {remark}" for remark in remarks), "mdp", "", "module supplier", *variables, "", *commands]
    lines += [f"  [] {done} -> true;", "endmodule", "", 'rewards "profit"', *rewards, "endrewards", ""]
    return "\n".join([*lines, f'label "done" = {done};', ""])


def listed_prism(mdp: MDP) -> str:
    """Any MDP, state by state. Discounting is a chance of moving to the end state."""
    if mdp.n_pairs > MAX_LISTED_PAIRS:
        raise TooLarge(f"{mdp.n_pairs:,} pairs are past the limit of {MAX_LISTED_PAIRS:,} for a PRISM listing")
    begin, end, matrix = mdp.n_states, mdp.n_states + 1, mdp.transition

    def moves(targets: list[int], chances: list[float]) -> str:
        rest = [(end, 1 - sum(chances))] if sum(chances) < 1 - 1e-13 else []
        return " + ".join(f"{_number(p)}:(s'={to})" for to, p in [*zip(targets, chances, strict=True), *rest])

    first = np.flatnonzero(mdp.initial)
    commands, rewards = [f"  [] s={begin} -> {moves(first.tolist(), mdp.initial[first].tolist())};"], []
    for pair, state in enumerate(mdp.state_of_pair.tolist()):
        entries = slice(*matrix.indptr[pair : pair + 2])
        guard = f"  [a{pair - mdp.first_pair[state]}] s={state}"
        commands.append(f"{guard} -> {moves(matrix.indices[entries].tolist(), matrix.data[entries].tolist())};")
        rewards.append(f"{guard} : {_number(mdp.sign * mdp.reward[pair])};")
    remarks = [f'Check: R{"min" if mdp.minimise else "max"}=? [ F "done" ]']
    return _model(remarks, [f"  s : [0..{end}] init {begin};"], commands, rewards, f"s={end}")


def inventory_prism(scenario: Scenario) -> str:
    """A finite-horizon scenario written from its rules, so that Storm builds the states on its own."""
    costs, periods, cycles, capacity = (
        scenario.costs,
        scenario.n_periods,
        scenario.n_cycles,
        scenario.capacity,
    )
    ahead = range(1, scenario.longest_lead_time + 1)
    orders = [(k, size, chance) for k, c in enumerate(scenario.classes) for size, chance in c.size_chances.items()]
    most_promised = periods * max(size for _, size, _ in orders) * min(cycles, len(ahead))
    limit, weight = stock_limits(scenario)[0], f"pow({_number(scenario.discount)}, c)"
    top = max(scenario.initial_stock, limit + (0 if capacity is None else most_promised * len(ahead)))

    def covered(stock: str, promised: list[str]) -> str:
        spans = () if capacity is None else range(1, len(promised) + 1)
        return " & ".join(
            [f"{stock}>=0", *(f"{'+'.join(promised[:j])}-({stock})<={j * (capacity or 0)}" for j in spans)]
        )

    commands: list[str] = []
    rewards: list[str] = []

    def add(label: str, guard: str, update: str, cash: str) -> None:
        commands.append(f"  [{label}] {guard} -> {update};")
        rewards.append(f"  [{label}] true : {weight} * ({cash});")

    promised = [f"m{j}" for j in ahead]
    shifted = "".join(f" & (m{j}'={f'm{j + 1}' if j < len(ahead) else 0})" for j in ahead)
    for quantity in range(
        1 + (limit + most_promised * (cycles > 1) if capacity is None else min(capacity, top + most_promised))
    ):
        stock = f"n+{quantity}" + "-m1" * bool(ahead)
        ceiling = top if scenario.max_stock is None else min(top, scenario.max_stock)
        # Past the ceiling only what is needed to keep the promises may be ordered.
        needed = "true" if quantity == 0 else f"!({covered(stock + '-1', promised[1:])})"
        guard = f"t=0 & c<{cycles} & {covered(stock, promised[1:])} & ({stock}<={ceiling} | {needed})"
        add(
            f"order_{quantity}",
            guard,
            f"(t'=1) & (n'={stock}){shifted}",
            f"-{_number(costs.purchase * quantity)}",
        )
    table = [[float(arrivals[k] * chance) for k, _, chance in orders] for arrivals in scenario.arrivals.T]
    for chances, span in itertools.groupby(range(1, periods + 1), key=lambda period: table[period - 1]):
        run = list(span)
        draws = [
            f"{_number(p)}:(o'={number})" for number, p in enumerate([*chances, 1 - sum(chances)], start=1) if p > 0
        ]
        commands.append(f"  [] t>={run[0]} & t<={run[-1]} & o=0 -> {' + '.join(draws)};")
    onward, held = "(t'=t+1) & (o'=0)", _number(costs.holding_per_period)
    for number, (k, size, _) in enumerate(orders, start=1):
        price, guards = _number(scenario.classes[k].price * size), [covered(f"n-{size}", promised)]
        add(
            f"deliver_{number}",
            f"o={number} & {guards[0]}",
            f"{onward} & (n'=n-{size})",
            f"{price} - {held}*(n-{size})",
        )
        for j in range(1, scenario.classes[k].lead_time + 1):
            guards.append(covered("n", [f"{m}+{size}" if m == f"m{j}" else m for m in promised]))
            add(
                f"promise{j}_{number}",
                f"o={number} & {guards[-1]}",
                f"{onward} & (m{j}'=m{j}+{size})",
                f"{price} - {held}*n",
            )
        unserved = "" if scenario.allow_reject else "".join(f" & !({guard})" for guard in guards)
        add(f"unserved_{number}", f"o={number}{unserved}", onward, f"-{held}*n")
    add("idle", f"o={len(orders) + 1}", onward, f"-{held}*n")
    add("close", f"t={periods + 1}", "(t'=0) & (c'=c+1)", f"-{_number(costs.holding)}*n")
    surplus = f"({'-'.join(['n', *promised])})"
    cleared = "".join(f" & ({name}'=0)" for name in ["n", *promised])
    settlement = f"({surplus}<0 ? {_number(costs.purchase)} : {_number(costs.salvage)}) * {surplus}"
    add("settle", f"c={cycles}", f"(c'={cycles + 1}){cleared}", settlement)
    variables = [
        f"  c : [0..{cycles + 1}] init 0; // cycles closed",
        f"  t : [0..{periods + 1}] init 0; // period; 0 replenishes",
        f"  o : [0..{len(orders) + 1}] init 0; // the order that arrived, by class and size; the last is none",
        f"  n : [0..{top}] init {scenario.initial_stock}; // stock",
        *(f"  m{j} : [0..{most_promised}] init 0; // promised" for j in ahead),
    ]
    return _model(['Check: Rmax=? [ F "done" ]'], variables, commands, rewards, f"c={cycles + 1}")
