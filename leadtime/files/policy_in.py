"""Levels, decision tables and value tables from elsewhere."""

import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from dp.arrays import Floats, Ints
from dp.errors import is_a_number, likeness, suggestion
from dp.mdp import MDP
from leadtime.engines.policy import Decider
from leadtime.engines.stored.inventory import InventoryModel
from leadtime.model.answers import Order, answer_names
from leadtime.model.dynamics import Dynamics
from leadtime.scenario.fields import MAX_PERIODS
from leadtime.scenario.schema import Scenario
from leadtime.tables.numbers import NumberReader
from leadtime.tables.table import Row, Table, key_of
from leadtime.tables.writing import as_read_back

MAX_ROWS = 3_000_000
COLUMNS = (
    "period",
    "stock",
    "state",
    "decision",
    "action",
    "value",
    "level",
    "cycle",
    "class",
    "order_up_to",
)
_INFINITY = re.compile(r"([+-]?)(?:inf|infinity|∞)", re.IGNORECASE)
_SUM_TOLERANCE = 1e-5


def _rows(table: Table) -> tuple[list[Row], NumberReader]:
    """The records of a table with a period in each row, and a reader for its numbers."""
    period = table.column("period", "t")
    rows = table.records(MAX_ROWS, lambda cells: cells[period][:1].isdigit())
    return rows, NumberReader.of_rows(table, rows)


def last_period(table: Table) -> int:
    period = table.column("period", "t")
    rows, numbers = _rows(table)
    return max([1, *(numbers.whole(row, period, 0, MAX_PERIODS) for row in rows)])


def read_levels(table: Table, scenario: Scenario) -> tuple[dict[str, list[int]], int | None]:
    """The levels per class, and the first order's target if a column gives it."""
    period = table.column("period")
    alone = ["level"] if len(scenario.waiting) == 1 else []
    columns = {name: table.column(name, as_read_back(name), *alone) for name in scenario.waiting_names}
    rows, numbers = _rows(table)
    by_period: dict[int, Row] = {}
    for row in rows:
        if by_period.setdefault(numbers.whole(row, period, 1, scenario.n_periods), row) is not row:
            raise table.error(f"period {row[1][period]} appears twice", row[0])
    if missing := set(range(1, scenario.n_periods + 1)) - set(by_period):
        raise table.error(f"period {min(missing)} is missing; the scenario has {scenario.n_periods} periods")
    levels = {
        name: [numbers.whole(by_period[t], column) for t in sorted(by_period)] for name, column in columns.items()
    }
    target = table.find("order_up_to")
    targets = set() if target is None else {numbers.whole(row, target) for row in rows if row[1][target]}
    if len(targets) > 1:
        raise table.error("expected one value, for the first cycle", column=target)
    table.account(rows)
    return levels, next(iter(targets), None)


class _Places:
    """Reads each row's cycle (from 0, or None for all), period and state."""

    def __init__(self, table: Table, scenario: Scenario, numbers: NumberReader, more_names: Sequence[str]):
        self._scenario, self._numbers = scenario, numbers
        self._cycle, self._period = table.find("cycle"), table.column("period", "t")
        self.columns = [table.column("stock", "n")]
        if scenario.waiting and (first := table.find("promised_1", "promised", "m", "m1")) is not None:
            later = range(2, scenario.longest_lead_time + 1)
            self.columns += [first, *(table.column(f"promised_{ahead}", f"m{ahead}") for ahead in later)]
        elif scenario.waiting and more_names:
            table.column("promised_1")
        self.columns += [table.column(name, as_read_back(name)) for name in more_names]

    def of(self, row: Row, last_period: int) -> tuple[int | None, int, tuple[int, ...]]:
        whole = self._numbers.whole
        cycle = None if self._cycle is None else whole(row, self._cycle, 1, self._scenario.n_cycles) - 1
        period = whole(row, self._period, 0, last_period)
        stock = whole(row, self.columns[0], min(0, self._scenario.stock_before_ordering) if period == 0 else 0)
        return (cycle, period, (stock, *(whole(row, column) for column in self.columns[1:])))


@dataclass(frozen=True, eq=False)
class DecisionTable(Decider):
    """Rows by (cycle, period, order) and state. Without promised columns a row holds whatever is promised."""

    rules: dict[tuple[int | None, int, Order | None], dict[tuple[int, ...], dict[int, float]]]
    width: int
    answers: int
    ahead: int  # columns of promises

    @property
    def has_orders(self) -> bool:
        return any(order is None for _, _, order in self.rules)

    @property
    def highest_stock(self) -> int:
        ordering = (by_state for (_, _, order), by_state in self.rules.items() if order is None)
        reached = (
            state[0] - sum(state[1 : 1 + min(1, self.ahead)]) + sum(state[1 + self.ahead :]) + max(acts)
            for by_state in ordering
            for state, acts in by_state.items()
            if max(acts)
        )
        return max(reached, default=0)

    def lowest_target(self, dynamics: Dynamics) -> int | None:
        """The lowest position that it is content to order up to, where a larger order would be allowed."""
        largest = dynamics.scenario.largest_orders(dynamics.scenario.n_cycles).min()
        targets = [
            int(dynamics.position(np.array([state]))[0]) + min(acts)
            for (_, _, order), by_state in self.rules.items()
            if order is None
            for state, acts in by_state.items()
            if min(acts) < largest
        ]
        return min(targets, default=None)

    def _look_up(self, cycle: int, period: int, order: Order | None, states: Ints) -> list[dict[int, float]]:
        by_state = self.rules.get((cycle, period, order)) or self.rules.get((None, period, order), {})
        return [by_state.get(tuple(state), {}) for state in states[:, : self.width].tolist()]

    def order_chances(self, cycle: int, states: Ints) -> tuple[Ints, Floats]:
        owed = np.zeros(len(states), dtype=np.int64)
        if self.width == 1:  # the stock is what remains after the promises due, and any shortfall is bought on top
            position = states[:, 0] - states[:, 1:2].sum(axis=1)
            has_row = np.array([bool(actions) for actions in self._look_up(cycle, 0, None, position[:, None])], bool)
            stock = np.where(has_row, position, np.maximum(position, 0))  # the opening state's shortfall may have one
            states, owed = stock[:, None], stock - position
        found = self._look_up(cycle, 0, None, states)
        shape = (len(found), max(1, *map(len, found)))
        quantities, chances = np.zeros(shape, dtype=np.int64), np.zeros(shape)
        for row, actions in enumerate(found):
            quantities[row, : len(actions)], chances[row, : len(actions)] = (
                list(actions),
                list(actions.values()),
            )
        return quantities + owed[:, None], chances

    def answer_chances(self, cycle: int, period: int, states: Ints, order: Order) -> Floats:
        chances = np.zeros((len(states), self.answers))
        for row, actions in enumerate(self._look_up(cycle, period, order, states)):
            for answer, chance in actions.items():
                chances[row, answer] = chance
        return chances


def _chance(table: Table, numbers: NumberReader, row: Row, column: int | None) -> float:
    chance = 1.0 if column is None or not row[1][column] else numbers.number(row, column)
    if not 0 <= chance <= 1:
        raise table.error(f"{chance:g} is not a probability", row[0], column)
    return chance


def read_decisions(table: Table, scenario: Scenario, more_names: Sequence[str]) -> DecisionTable:
    rows, numbers = _rows(table)
    places, decision = _Places(table, scenario, numbers, more_names), table.column("decision", "action")
    customer = table.column("class") if len(scenario.waiting) != 1 else table.find("class")
    size, share = table.find("size"), table.find("probability")
    names = answer_names(scenario.longest_lead_time)
    codes = {name: code for code, name in enumerate(names)} | {"reject": names.index("decline")}
    codes |= {"promise 1": codes["promise"]} if scenario.waiting else {}
    classes = {key_of(text): index for text, index in _by_text([c.name for c in scenario.classes]).items()}
    result = DecisionTable(defaultdict(dict), len(places.columns), len(names), scenario.longest_lead_time)
    lines = {}
    for row in rows:
        cycle, period, state = places.of(row, scenario.n_periods)
        text, order = row[1][decision] if row[1][decision] in codes else key_of(row[1][decision]), None
        if period == 0:
            if not (quantity := re.fullmatch(r"(?:order )?(\d{1,9})", text)):
                raise table.error(f"{text!r}: period 0 expects a quantity, as in 'order 9'", row[0], decision)
            action = int(quantity[1])
        else:
            if text not in codes:
                raise table.error(f"unknown decision {text!r}; {suggestion(text, names)}", row[0], decision)
            name = None if customer is None else key_of(row[1][customer])
            if name is not None and name not in classes:
                raise table.error(f"no class {name!r}; {suggestion(name, classes)}", row[0], customer)
            units = 1 if size is None or not row[1][size] else numbers.whole(row, size, 1)
            action, order = codes[text], Order(scenario.waiting[0] if name is None else classes[name], units)
        actions = result.rules[cycle, period, order].setdefault(state, {})
        actions[action] = actions.get(action, 0.0) + _chance(table, numbers, row, share)
        lines[row[0]] = actions
    for line, actions in lines.items():
        total = sum(actions.values())
        if abs(total - 1) > _SUM_TOLERANCE:
            raise table.error(f"the rows for this state have probabilities that sum to {total:g}, not 1", line)
        actions.update({action: chance / total for action, chance in actions.items()})
    table.account(rows)
    return result


def read_values(table: Table, model: InventoryModel) -> Floats:
    """Values per state of the model, NaN where not given. Rows for states that no policy reaches are ignored."""
    rows, numbers = _rows(table)
    places, column = _Places(table, model.scenario, numbers, model.dynamics.more_names), table.column("value")
    if len(places.columns) < model.dynamics.width:
        table.column("promised_1")
    if len(model.cycles) > 1:
        table.column("cycle")
    groups: dict[tuple[int, int], list[tuple[tuple[int, ...], float]]] = defaultdict(list)
    for row in rows:
        cycle, period, state = places.of(row, model.periods + 1)
        if period == 0:
            raise table.error("periods count from 1", row[0])
        groups[cycle or 0, period].append((state, numbers.number(row, column)))
    values = np.full(model.mdp.n_states, np.nan)
    for (index, period), entries in groups.items():
        found = model.cycles[index].states.find(np.array([state for state, _ in entries]))
        known = (found >= 0) & (found < model.cycles[index].counts[period - 1])
        if len(np.unique(found[known])) < known.sum():
            raise table.error(f"a state appears twice in period {period}")
        given = np.array([value for _, value in entries]) * model.scenario.discount**index
        values[model.mdp.state_starts[model.arrival_stage(index, period)] + found[known]] = given[known]
    if np.isnan(values).all():
        raise table.error("none of its states can be reached in this scenario")
    if ignored := len(rows) - int((~np.isnan(values)).sum()):
        table.note(f"{ignored:,} rows are for states that no policy reaches, and were not checked")
    table.account(rows)
    return values


def _positions(table: Table, numbers: NumberReader, column: int, names: Sequence[Hashable]) -> Callable[[Row], int]:
    """Reads a state or an action by its name, or by its position where no name is a number."""
    if isinstance(names, range):
        return lambda row: numbers.whole(row, column, 0, len(names) - 1)
    known = _by_text(names)
    has_numbers = any(map(is_a_number, names))

    def position(row: Row) -> int:
        text = row[1][column]
        if text in known:
            return known[text]
        if text.isdigit() and not has_numbers:
            return numbers.whole(row, column, 0, len(names) - 1)
        near = [str(name) for name in names if likeness(name) == likeness(text)]
        advice = f"did you mean {near[0]!r}?" if near else suggestion(text, list(map(str, names[:200])))
        raise table.error(f"{text!r} is unknown; {advice}", row[0], column)

    return position


def _by_text(names: Sequence[Hashable]) -> dict[str, int]:
    """The position of each name, as people write it and as our own CSV files do."""
    texts = list(enumerate(map(str, names)))
    return {as_read_back(text): at for at, text in texts} | {text.strip(): at for at, text in texts}


def _value(numbers: NumberReader, row: Row, column: int, mdp: MDP) -> float:
    """A number; or for a total, also infinity."""
    infinite = _INFINITY.fullmatch(row[1][column].strip()) if mdp.criterion == "total" else None
    return float(f"{infinite[1]}inf") if infinite else numbers.number(row, column)


def read_mdp_table(table: Table, mdp: MDP, numbers_choices: bool = False) -> tuple[bool, Floats]:
    """Reads values or a policy for a general MDP, as (True, values per state) or (False, the policy).

    Without a column of periods, actions hold in all periods, and values in the first. A model checker
    ``numbers_choices``: its action 1 is a state's second, whatever that is named.
    """
    state_column, period, share = table.column("state"), table.find("period"), table.find("probability")
    has_own_states = any(stage.states is not mdp.stages[0].states for stage in mdp.stages)
    states = _by_text([state for stage in mdp.stages[: None if has_own_states else 1] for state in stage.states])
    rows = table.records(MAX_ROWS, lambda cells: cells[state_column] in states or cells[state_column].isdigit())
    numbers = NumberReader.of_rows(table, rows)
    is_values = table.find("action", "decision") is None
    column = table.column("value", "gain") if is_values else table.column("action", "decision")
    last = len(mdp.stages) if mdp.repeats or is_values else len(mdp.stages) - 1
    result = np.full(mdp.n_states, np.nan) if is_values else np.zeros(mdp.n_pairs)
    if has_own_states and period is None and not is_values:
        raise table.error("each period of this MDP has states of its own, so the table needs a column period")
    state_of = cache(lambda index: _positions(table, numbers, state_column, mdp.stages[index].states))
    action_of = cache(lambda index: _positions(table, numbers, column, mdp.stages[index].actions))
    for row in rows:
        stages = range(1 if is_values else last) if period is None else [numbers.whole(row, period, 1, last) - 1]
        for index in stages:
            stage, local = mdp.stages[index], state_of(index if has_own_states else 0)(row)
            if is_values:
                if not np.isnan(result[mdp.state_starts[index] + local]):
                    raise table.error("this state appears twice", row[0])
                result[mdp.state_starts[index] + local] = _value(numbers, row, column, mdp)
                continue
            first, stop = stage.first_pair[local : local + 2]
            if numbers_choices and row[1][column].isdigit():
                pair = np.flatnonzero(np.arange(stop - first) == numbers.whole(row, column))
            else:
                pair = np.flatnonzero(stage.action[first:stop] == action_of(index)(row))
            if not pair.size:
                raise table.error(
                    f"action {row[1][column]} is not allowed in state {stage.states[local]}", row[0], column
                )
            result[mdp.pair_starts[index] + first + pair[0]] += _chance(table, numbers, row, share)
    table.account(rows)
    if is_values:
        return True, result
    if not mdp.repeats:
        result[mdp.pairs_of(last)] = 1.0
    totals = mdp.per_state(result)
    if (wrong := np.flatnonzero((totals > 0) & (np.abs(totals - 1) > _SUM_TOLERANCE))).size:
        raise table.error(
            f"the probabilities at {mdp.describe_state(int(wrong[0]))} sum to {totals[wrong[0]]:g}, not 1"
        )
    return False, mdp.time_shares(result / np.where(totals > 0, totals, 1.0)[mdp.state_of_pair])
