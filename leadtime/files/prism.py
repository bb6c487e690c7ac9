"""PRISM models, for Storm. The first lines of a file give the property to check."""

import itertools

import numpy as np

from dp.errors import TooLarge
from dp.mdp import MDP
from leadtime.files.model_checkers import listing_of
from leadtime.model.features import features, scenario_features
from leadtime.model.stock_limit import stock_limits
from leadtime.scenario.schema import Scenario

MAX_LISTED_PAIRS = 200_000
# What `inventory_prism` states in PRISM's own language. Any other model is listed state by state.
_STATED = features(
    "capacity",
    "max_stock",
    "allow_reject",
    "holding_per_period",
    "whole_orders",
    "long_promises",
    "costly_opening_stock",
)


def has_inventory_prism(scenario: Scenario) -> bool:
    return scenario_features(scenario) <= _STATED


def _number(value: float) -> str:
    text = np.format_float_positional(value, trim="0")
    return f"({text})" if value < 0 else text


def _model(question: str, variables: list[str], commands: list[str], rewards: list[str], done: str) -> str:
    lines = [f"// Check: {question}", "mdp", "", "module supplier", *variables, "", *commands]
    lines += ["endmodule", "", 'rewards "profit"', *rewards, "endrewards", ""]
    return "\n".join([*lines, f'label "done" = {done};', ""])


def listed_prism(mdp: MDP) -> str:
    """Any MDP, state by state."""
    if mdp.n_pairs > MAX_LISTED_PAIRS:
        raise TooLarge(f"{mdp.n_pairs:,} pairs are past the limit of {MAX_LISTED_PAIRS:,} for a PRISM listing")
    listing, commands, rewards = listing_of(mdp), [], []
    for state, pairs in enumerate(listing.pairs_by_state()):
        for position, (_, reward, moves) in enumerate(pairs):
            guard = f"  [a{position}] s={state}"
            update = " + ".join(f"{_number(chance)}:(s'={target})" for target, chance in moves)
            commands.append(f"{guard} -> {update};")
            rewards.append(f"{guard} : {_number(reward)};")
    variables = [f"  s : [0..{len(listing.is_done)}] init {listing.start};"]
    done = " | ".join(f"s={state}" for state in np.flatnonzero(listing.is_done).tolist()) or "false"
    return _model(listing.question, variables, commands, rewards, done)


def inventory_prism(scenario: Scenario) -> str:
    """A finite-horizon scenario written from its rules, so that Storm builds the states on its own."""
    costs, periods, cycles, capacity = scenario.costs, scenario.n_periods, scenario.n_cycles, scenario.largest_order(0)
    orders = [(k, size, chance) for k, c in enumerate(scenario.classes) for size, chance in c.size_chances.items()]
    promised = [f"m{j}" for j in range(1, scenario.longest_lead_time + 1)]
    most_promised = periods * max(size for _, size, _ in orders) * min(cycles, len(promised))
    ceiling = stock_limits(scenario)[0] + (0 if capacity is None else most_promised * len(promised))
    ceiling = ceiling if scenario.max_stock is None else min(ceiling, scenario.max_stock)
    held, commands, rewards = _number(costs.holding_per_period), list[str](), list[str]()

    def covered(stock: str, owed: list[str]) -> str:
        spans = () if capacity is None else range(1, len(owed) + 1)
        return " & ".join([f"{stock}>=0", *(f"{'+'.join(owed[:j])}-({stock})<={j * (capacity or 0)}" for j in spans)])

    def add(label: str, guard: str, update: str, cash: str) -> None:
        commands.append(f"  [{label}] {guard} -> {update};")
        weight = f"pow({_number(scenario.discount)}, c) * " if scenario.discount < 1 else ""
        rewards.append(f"  [{label}] true : {weight}({cash});")

    # Buying one unit at a time keeps the commands few, which is what Storm's building time depends on.
    opening, ordering = "-".join(["n", *promised[:1]]), f"t=0 & c<{cycles}"
    ready = covered(opening, promised[1:])
    room, counted, reset = ("", "", "") if capacity is None else (f" & q<{capacity}", " & (q'=q+1)", " & (q'=0)")
    wanted = f"{ordering}{room} & ({opening}<{ceiling} | !({ready}))"
    add("buy", wanted, f"(n'=n+1){counted}", _number(-costs.purchase))
    shifted = "".join(f" & ({now}'={later})" for now, later in zip(promised, [*promised[1:], "0"], strict=False))
    commands.append(f"  [] {ordering} & {ready} -> (t'=1) & (n'={opening}){shifted}{reset};")

    # An order with no choice of answer is dealt with as it arrives; the others wait in `o`.
    updates, takings, onward = [], [], "(t'=t+1) & (o'=0)"
    for number, (k, size, _) in enumerate(orders, start=1):
        customer, guards = scenario.classes[k], [covered(f"n-{size}", promised)]
        price = _number(customer.price * size)
        delivery = f"{price} - {held}*(n-{size})"
        if not customer.lead_time and not scenario.allow_reject:
            updates.append(f"(t'=t+1) & (n'={guards[0]} ? n-{size} : n)")
            takings.append(f"({guards[0]} ? {delivery} : -{held}*n)")
            continue
        updates.append(f"(o'={number})")
        takings.append("0")
        add(f"deliver_{number}", f"o={number} & {guards[0]}", f"{onward} & (n'=n-{size})", delivery)
        for due in promised[: customer.latest_start]:
            guards.append(covered("n", [f"{m}+{size}" if m == due else m for m in promised]))
            update = f"{onward} & ({due}'={due}+{size})"
            add(f"promise_{due}_{number}", f"o={number} & {guards[-1]}", update, f"{price} - {held}*n")
        unserved = "" if scenario.allow_reject else "".join(f" & !({guard})" for guard in guards)
        add(f"unserved_{number}", f"o={number}{unserved}", onward, f"-{held}*n")
    table = [[float(arrivals[k] * chance) for k, _, chance in orders] for arrivals in scenario.arrivals.T]
    for chances, span in itertools.groupby(range(1, periods + 1), key=lambda period: table[period - 1]):
        run = list(span)
        outcomes = zip([*chances, 1 - sum(chances)], [*updates, "(t'=t+1)"], [*takings, f"(-{held}*n)"], strict=True)
        moves, cash = zip(*((f"{_number(p)}:{u}", f"{_number(p)}*{c}") for p, u, c in outcomes if p > 0), strict=True)
        add(f"arrive_{run[0]}", f"o=0 & t>={run[0]} & t<={run[-1]}", " + ".join(moves), " + ".join(cash))

    add("close", f"t={periods + 1}", "(t'=0) & (c'=c+1)", f"-{_number(costs.holding)}*n")
    surplus = f"({'-'.join(['n', *promised])})"
    cleared = "".join(f" & ({name}'=0)" for name in ["n", *promised])
    settlement = f"({surplus}<0 ? {_number(costs.purchase)} : {_number(costs.salvage)}) * {surplus}"
    add("settle", f"c={cycles}", f"(c'={cycles + 1}){cleared}", settlement)
    top = max(scenario.initial_stock, ceiling) + most_promised * len(promised)
    variables = [
        f"  c : [0..{cycles + 1}] init 0; // cycles closed",
        f"  t : [0..{periods + 1}] init 0; // period; 0 replenishes",
        f"  o : [0..{len(orders)}] init 0; // the order that waits for its answer, by class and size",
        f"  n : [0..{top}] init {scenario.initial_stock}; // stock",
        *(f"  {name} : [0..{most_promised}] init 0; // promised" for name in promised),
        *([] if capacity is None else [f"  q : [0..{max(capacity, 1)}] init 0; // bought in this replenishment"]),
    ]
    commands.append(f"  [] c={cycles + 1} -> true;")
    return _model('Rmax=? [ F "done" ]', variables, commands, rewards, f"c={cycles + 1}")
