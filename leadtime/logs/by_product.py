"""A catalogue from an order log: each product's forecast, with its prices, stock and promises from a table."""

import copy
import unicodedata
from dataclasses import replace
from functools import cache, partial

import numpy as np

from dp.arrays import Floats, Ints, starts_of
from dp.errors import InputError, counted, likeness
from leadtime.catalogue.keeping.item import Item
from leadtime.catalogue.products import (
    FOR_GOODS_THAT_KEEP,
    Catalogue,
    Product,
    Products,
    catalogue_of,
    kept,
    with_its_backlog,
)
from leadtime.files.product_table import Beside, ProductTable, read_products
from leadtime.logs.calendar import days_of_a_cycle, place_orders
from leadtime.logs.forecast import Forecasts, LeadTimeTerms, Outlook, horizon_of, orders_forecast
from leadtime.logs.lots import least_served, product_in_lots
from leadtime.logs.order_log import OrderLog
from leadtime.logs.sheet import listed
from leadtime.logs.terms import Terms, filled_in, require_filled_in, tables_of, with_stand_ins
from leadtime.logs.times import MADE_UP_YEARS
from leadtime.logs.tracking import HalfLife, burst_warnings
from leadtime.model.payoffs import cash_payoffs
from leadtime.scenario.lot_note import lot_note
from leadtime.scenario.parameters import set_values
from leadtime.scenario.schema import Scenario
from leadtime.tables.opening import Spelling

_NOT_IN_THE_TABLE = "it is in the log but not in the table"
_NOT_IN_THE_LOG = "it is in the table but has no order in the log, so it is planned for no demand"
_FEW_ORDERS = 10
_ORDERS_MISSED = 3  # that the forecast would have expected in a silence
_BULK = 4  # times nearly all other orders


class LoggedProducts:
    """The products of a log and of a table, matched by name. Without a table, all of the log's have the same terms."""

    def __init__(self, log: OrderLog, cycle: str, terms: Terms, products: Products | None):
        self._tables = tables_of(log, terms)
        # The table may give the waiting cost that backorders need.
        classes = [{"waiting_cost": 1.0} | own if products is not None else own for own in self._tables["classes"]]
        common = with_stand_ins(self._tables | {"classes": classes})
        self.shared = common.shared
        self._tables.pop("shared", None)
        self._by_product = np.argsort(log.product, kind="stable")
        self._first_order = starts_of(np.bincount(log.product, minlength=len(log.products)))
        in_the_log = {name: series for series, name in enumerate(log.products)}
        self.unmatched: dict[str, str] = {}
        if products is None:
            require_filled_in(self._tables)
            if any(constraint.weight for constraint in self.shared):
                raise InputError("shared: a weight names a column, so it needs a table of products")
            self.table, self.series = ProductTable(), in_the_log
        else:
            beside = Beside(listed(log.format.product), days_of_a_cycle(cycle), in_the_log)
            self.table = read_products(common, products, Spelling(log.format.encoding, log.format.decimal), beside)
            self.series = self._matched(in_the_log)
        self.names = list(self.series if products is None else self.table.rows)

    def _matched(self, in_the_log: dict[str, int]) -> dict[str, int]:
        """The products that are in both, matched by exact name. Where a name nearly matches, the cause says so."""
        table = self.table
        left_in_table = [name for name in table.rows if name not in in_the_log]
        left_in_log = [name for name in in_the_log if name not in table.rows and name not in table.failed]
        self.unmatched = _with_causes(left_in_table, _NOT_IN_THE_LOG, left_in_log, "log")
        self.unmatched |= _with_causes(left_in_log, _NOT_IN_THE_TABLE, left_in_table, "table")
        return {name: in_the_log[name] for name in table.rows if name in in_the_log}

    def orders_of(self, name: str) -> Ints:
        """Where a product's orders stand in the log, in time order."""
        if name not in self.series:
            return np.zeros(0, dtype=np.int64)
        series = self.series[name]
        return self._by_product[self._first_order[series] : self._first_order[series + 1]]

    def without_demand(self, name: str) -> tuple[Scenario, int]:
        """A product's prices, costs, rules and opening state, in units; and any backlog beyond its promises."""
        tables = copy.deepcopy(self._tables)
        if name in self.table.rows:
            values = self.table.rows[name].values
            if any(place[-1] in ("arrival", "rate") for place in values):
                raise InputError("the log gives the demand, so the table must not set an arrival or a rate")
            set_values(tables, values)
        require_filled_in(tables)
        scenario, backlog = with_its_backlog(filled_in(tables))
        cash = cash_payoffs(scenario)
        if scenario.is_average and not (cash.left or cash.held) and scenario.max_stock is None:
            raise InputError("holding: goods that keep need a holding cost above 0, or no stock would be too much")
        return scenario, backlog


def _with_causes(names: list[str], cause: str, others: list[str], side: str) -> dict[str, str]:
    """Why each name is unmatched. ``others`` are the unmatched names of the other ``side``."""
    by_likeness, causes = {_without_accents(name): name for name in others}, {}
    for name in names:
        near = by_likeness.get(_without_accents(name))
        causes[name] = cause if near is None else f"{cause}; is it the {side}'s {near!r}?"
    return causes


def _without_accents(name: str) -> str:
    return "".join(char for char in unicodedata.normalize("NFKD", likeness(name)) if not unicodedata.combining(char))


def fit_catalogue(
    log: OrderLog,
    cycle: str,
    terms: Terms | None = None,
    products: Products | None = None,
    *,
    start: str | None = None,
    parts: int | None = None,
    half_life: HalfLife = "auto",
) -> Catalogue:
    """Forecasts the next cycle of every product in a log, for ``plan``.

    Goods that keep count in units. Any other product gets a lot of its own.

    Args:
        log: From ``read_log``, with the ``product`` column named in its format.
        cycle: The length of a cycle, such as "8h", "7d", "2w" or "1mo".
        terms: The prices, costs and rules that the products have in common, and their shared constraints.
        products: A table of each product's own, and of its stock and promises; as for ``read_catalogue``.
        start: Any moment at which a cycle starts.
        parts: How many parts of the cycle get a rate of their own; by default its days.
        half_life: As for ``fit``. Products with few orders borrow theirs, and their shape of the cycle, from the rest.

    Returns:
        The catalogue. Its ``unmatched`` names the products that are in only one of the log and the table.

    Raises:
        InputError: The log has no products, or the cycle, the terms or the table do not fit it.
    """
    if log.format.product is None:
        raise InputError("--product: name the log's column of products")
    calendar, logged = place_orders(log, cycle, start), LoggedProducts(log, cycle, terms or Terms(), products)
    forecasts = Forecasts(log, calendar, calendar.last, parts, half_life, by_product=True)
    rates, outlooks = cache(partial(forecasts.rates, forecasts.cycles)), list[Outlook]()

    def product_named(name: str) -> Product:
        orders, series = logged.orders_of(name), logged.series.get(name)
        (scenario, backlog), past = logged.without_demand(name), (log.customer[orders], log.size[orders])
        horizon, ages = horizon_of(scenario), calendar.last - calendar.positions[orders]
        own_rates = np.zeros(rates(horizon).shape[1:]) if series is None else rates(horizon)[series]

        def in_lots() -> Product:
            if backlog:
                raise InputError("promised: more is owed than can be delivered, which only a reorder rule allows")
            return product_in_lots(name, scenario, own_rates, *past, least_served(logged.shared))

        if horizon is not None:
            rest = LeadTimeTerms() if series is None else forecasts.lead_time_terms(series, forecasts.cycles, horizon)
            product = kept(name, Item(scenario, orders_forecast(own_rates, *past, ages, rest), backlog), in_lots)
        else:
            product = in_lots()
        if series is None:
            return replace(product, remarks=("The log has no order for it, so it is planned for no demand.",))
        outlooks.append(forecasts.outlook(series, forecasts.cycles, own_rates, horizon))
        thin = (f"Thin data: the log has {counted(len(orders), 'order')} for it.",) if len(orders) < _FEW_ORDERS else ()
        doubts = _doubts_on(product, ages, log.size[orders])
        return replace(product, remarks=(*thin, *doubts, *product.remarks), forecast=vars(outlooks[-1]))

    catalogue = catalogue_of(logged.names, product_named, logged.table, logged.shared)
    # The forecast of goods that keep allows for bursts.
    unallowed = [
        logged.series[each.name] for each in catalogue.products if not each.kept and each.name in logged.series
    ]
    bursts = burst_warnings(log, forecasts.by_whole_cycle[unallowed])
    notes = [_summary(log, outlooks), *bursts, *log.warnings, *log.notes, *catalogue.notes]
    if log.format.lot_size != 1:
        notes.append(lot_note(log.format.lot_size))
    if catalogue.products and all(product.scenario.cycles == 1 for product in catalogue.products):
        notes.append(ONE_CYCLE)
    return replace(catalogue, notes=notes, unmatched=logged.unmatched, warnings=[*bursts, *log.warnings])


ONE_CYCLE = f"This plans one cycle, and salvages what is left at its end. {FOR_GOODS_THAT_KEEP}."


def _doubts_on(product: Product, ages: Floats, size: Ints) -> list[str]:
    """Remarks on what a planner may know better than the forecast. ``ages`` of the past orders are in cycles."""
    if product.kept is None or not product.kept.mean_units or not len(ages):
        return []
    item, doubts, silence = product.kept, [], float(ages.min())
    # The forecast fades during a silence, so the pace at which it used to sell counts too.
    former_pace = (len(np.unique(np.floor(ages))) - 1) / (np.ptp(ages) + 1)
    if silence >= 2 and silence * max(item.demand.orders.sum(), former_pace) >= _ORDERS_MISSED:
        doubts.append(f"It has had no order for {silence:.0f} cycles. If it is discontinued, give it a max_stock of 0.")
    largest = int(size.max())
    is_unusual = len(size) >= _FEW_ORDERS and largest > _BULK * np.quantile(np.sort(size)[:-1], 0.98)
    if is_unusual and largest > (item.delay + 1) * item.mean_units:
        doubts.append(
            f"Its forecast allows for another order of {largest:,} units, which may raise the target by as much. If "
            "that was a one-off, take it out of the log."
        )
    return doubts


def _summary(log: OrderLog, outlooks: list[Outlook]) -> str:
    half_lives = [outlook.half_life for outlook in outlooks if outlook.half_life is not None]
    how = "No product's level is tracked."
    if half_lives:
        typical = float(np.median(half_lives))
        tracked = counted(len(half_lives), "product")
        cycles = "cycle" if typical == 1 else "cycles"
        how = f"The level of {tracked} is tracked, with a median half-life of {typical:g} {cycles}."
    last_day = np.datetime64(int(log.seconds.max()), "s").astype("datetime64[D]")
    until = "" if MADE_UP_YEARS in log.notes else f", up to {last_day},"
    forecast = sum(outlook.orders_per_cycle for outlook in outlooks)
    plain = sum(outlook.plain_orders_per_cycle for outlook in outlooks)
    return (
        f"Used {log.rows_used:,} rows of the log{until} and skipped {log.rows_skipped:,}. {how} The "
        f"forecast for the next cycle is {forecast:,.1f} orders; the plain mean would be {plain:,.1f}."
    )
