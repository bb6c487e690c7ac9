"""Reads an order log, or a table of totals for each period, and accounts for every row and column."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from dp.arrays import Floats, Ints
from dp.errors import InputError
from leadtime.disk import PathLike, about
from leadtime.logs import period_totals
from leadtime.logs.calendar import period_of_a_cycle
from leadtime.logs.labels import difference_within
from leadtime.logs.log_warnings import gap_warnings, name_warnings, row_warnings
from leadtime.logs.order_lines import sums_in_every_period
from leadtime.logs.order_log import MOST_ROUNDING, Demand, LogFormat, OrderLog, as_orders
from leadtime.logs.period_totals import Periods, Spacing
from leadtime.logs.rows import LogRows
from leadtime.logs.sheet import may_name_products
from leadtime.logs.times import FISCAL_YEAR_HEADINGS, MADE_UP_YEARS
from leadtime.tables.blocks import combinations
from leadtime.tables.periods import DAILY, DAY, Period
from leadtime.tables.table import Table, key_of

_MANY_SKIPPED = 0.02
_DAYS_OFF = 7  # by which a year of whole weeks differs from 365 days
_BY_PATTERN = "--time-format reads any other dates by a pattern, such as '%d.%m.%Y %H:%M'"
_KINDS_OF_ROW = ("auto", "orders", "totals")


def read_log(path: PathLike | Any, layout: LogFormat, *, cycle: str | None = None) -> OrderLog:
    """Reads the orders in a log, and accounts for every row.

    Args:
        path: A CSV file, a workbook, a Parquet file, or a table of pandas, polars or Arrow.
        layout: Which columns mean what.
        cycle: The cycle that you will plan with, such as "7d". A period that has only a number is then one cycle.

    Returns:
        The usable orders, with the rows that were skipped and why. Totals for each period become assumed orders.

    Raises:
        InputError: A column is missing, the dates are ambiguous, most rows cannot be used, or rows of different
            kinds would be added up.
    """
    _check(layout)
    rows = LogRows(path, layout, None if cycle is None else period_of_a_cycle(cycle))
    with about(rows.table.path):
        period_of_totals = _period_of_totals(rows)
        rows.skip_odd_quantities(are_totals=period_of_totals is not None)
        _require_usable_rows(rows)
        return _as_log(rows, period_of_totals)


def _check(layout: LogFormat) -> None:
    if not layout.lead_times or len(set(map(key_of, layout.lead_times))) < len(layout.lead_times):
        raise InputError("--lead-times: name each class once")
    if layout.customer is None and len(layout.lead_times) > 1:
        raise InputError("--class: name the column of each order's class; only a single class needs none")
    if layout.products_in_columns and (
        not layout.time or layout.product or layout.quantity or layout.order_id or layout.rows == "orders"
    ):
        raise InputError("--products-in-columns: it needs --time, and takes no --product, --quantity or --order-id")
    has_quantities = layout.quantity is not None or _is_wide(layout)
    if not 0 < layout.lot_size < np.inf or (layout.lot_size != 1 and not has_quantities):
        raise InputError("--lot-size: expected a positive number, together with --quantity")
    if layout.rows not in _KINDS_OF_ROW:
        raise InputError(f"--rows: {layout.rows!r} is not one of {', '.join(_KINDS_OF_ROW)}")
    if layout.order_size is not None and not 0 < layout.order_size < np.inf:
        raise InputError("--order-size: expected a positive number")
    if layout.order_size is not None and (not has_quantities or layout.order_id or layout.rows == "orders"):
        raise InputError("--order-size: it is only for totals, which need --quantity")
    if not layout.time and (layout.quantity or layout.order_id or layout.rows == "orders"):
        raise InputError("--time: name the column of each row's time")
    if layout.rows == "totals" and (not has_quantities or layout.order_id):
        raise InputError("--rows totals: it needs --quantity, and does not combine with --order-id")


def _is_wide(layout: LogFormat) -> bool:
    return not layout.time or layout.products_in_columns


def _usable_demand(rows: LogRows, product: Ints) -> Demand:
    kind = product * len(rows.layout.lead_times) + rows.customer
    return Demand(rows.seconds, kind, rows.amounts).take(np.flatnonzero(rows.sheet.usable))


def _period_of_totals(rows: LogRows) -> Period | None:
    """The period that each row is a total of; None if each row is an order. It warns where that is in doubt."""
    layout, named = rows.layout, rows.dates.period
    if (
        layout.rows == "orders"
        or rows.quantity is None
        or layout.order_id
        or not (rows.sheet.usable & rows.is_observed).any()
    ):
        return None
    times = rows.seconds[rows.is_observed]
    is_stated = layout.rows == "totals" or _is_wide(layout) or layout.order_size is not None
    if not is_stated and (times % DAY).any():
        return None
    period, is_exact = Spacing(named, True) if named else period_totals.spacing_of(times)
    if is_stated:
        if period.unit == "D" and not is_exact:
            rows.dates = rows.dates._replace(seconds=period_totals.on_the_usual_weekday(rows.seconds, period))
        return period
    demand, periods = _usable_demand(rows, rows.products()[1]), Periods.covering(period, times)
    demand = demand.take(np.flatnonzero(~np.isnan(demand.amount)))
    if period == DAILY:
        is_clear = period_totals.is_a_full_table(demand, periods) and period_totals.has_zeros(demand)
    elif named:
        is_clear = period_totals.is_even(demand, periods)
    else:
        is_clear = is_exact and period_totals.is_a_full_table(demand, periods)
    if is_clear:
        return period
    advice = f"each row counts as one order; if it is the total of {period}, use --rows totals"
    if period != DAILY:
        rows.warnings.append(f"The dates are those of periods, yet {advice}.")
    elif np.ptp(np.nan_to_num(demand.amount)) and period_totals.is_a_full_table(demand, periods):
        rows.table.note(advice)
    else:
        return None
    rows.warnings += filter(None, [_rows_of_several_kinds(rows, demand, periods)])
    return None


def _as_log(rows: LogRows, period_of_totals: Period | None) -> OrderLog:
    layout, notes, classes = rows.layout, rows.dates.notes, len(rows.layout.lead_times)
    (products, product), times = rows.products(), rows.seconds[rows.is_observed]
    _warn(rows, times, products, product, are_totals=period_of_totals is not None)
    demand, period = _usable_demand(rows, product), period_of_totals or rows.dates.period
    periods = None if period is None else Periods.covering(period, times)
    assumption = ""
    if periods is not None and period_of_totals is not None:
        _require_rows_of_one_kind(rows, demand, periods)
        if layout.time and (MADE_UP_YEARS in notes or rows.year_heading):
            _require_calendar_years(demand, periods)
        _warn_of_totals(rows, demand, periods)
        orders, assumption = period_totals.assumed_orders(demand, periods, layout)
        notes.append(assumption)
        rows.warnings += _rounding_warnings(demand, orders, layout.lot_size)
        layout = replace(layout, split_orders=layout.split_orders or bool(orders.amount.max() > 1), batches=False)
    else:
        # Single orders may come in any order, so here only the heading gives cause to suspect the years.
        if periods is not None and rows.year_heading in FISCAL_YEAR_HEADINGS:
            _require_calendar_years(demand, periods)
        numbers = None if rows.orders is None else (rows.orders * len(products) + product)[rows.sheet.usable]
        orders = as_orders(demand, numbers, layout, notes, rows.warnings)
        if periods is not None:
            notes.append(f"each date names {period}, so its orders were spread evenly over that")
            orders = orders._replace(seconds=period_totals.spread_over(periods, orders.seconds))
    span = float(times.min()), float(times.max())
    if periods is not None:
        edges = periods.edges
        span = float(edges[0]), float(edges[-1]) - 1
        times = (edges[:-1] + edges[1:]) / 2  # every period was observed alike, so none is taken for a closing
    if layout.products_in_columns:
        layout = replace(layout, product="product")  # as a table of products will head their names
    return OrderLog(
        rows.table.path,
        layout,
        seconds=orders.seconds,
        customer=orders.kind % classes,
        size=orders.amount.astype(np.int64),
        span=span,
        skipped=rows.sheet.skipped,
        notes=rows.table.notes + notes + _unused_columns(rows.table),
        warnings=rows.warnings,
        rows_joined=len(demand.seconds) - len(orders.seconds),
        products=products,
        product=orders.kind // classes,
        activity=times,
        period=period,
        assumption=assumption,
    )


def _require_usable_rows(rows: LogRows) -> None:
    usable = int(rows.sheet.usable.sum())
    if usable and rows.unreadable < usable:
        return
    causes = [f"in {g.rows:,} rows {g.reason} ({next(iter(g.examples))!r})" for g in rows.sheet.skipped]
    advice = [*_date_advice(rows), *rows.table.notes]
    if usable and rows.product is not None and not rows.product.is_filled.all():
        advice.append(
            "if a pivot table prints each product once, name its other labels by --product, --filter or --ignore"
        )
    if usable:
        advice.append(
            'if those rows are no demand, leave them out with --filter, as in --filter "COLUMN!=" for empty cells'
        )
    how_many = f"only {usable:,} of {usable + rows.lost:,} rows" if usable else "no row"
    raise rows.table.error(f"{how_many} can be used: " + "; ".join([*causes, *advice]))


def _require_rows_of_one_kind(rows: LogRows, demand: Demand, periods: Periods) -> None:
    """Totals that are added up although a column tells them apart may be units and revenue.

    That is refused in a regular table. Where the number of rows varies they are more likely orders, and get a warning.
    """
    if MADE_UP_YEARS in rows.dates.notes and rows.layout.time and not rows.ignored:
        _require_one_round(rows, demand, periods)
    if several := _rows_of_several_kinds(rows, demand, periods):
        if _is_wide(rows.layout) or rows.layout.rows != "totals" or period_totals.is_even(demand, periods):
            raise InputError(several.rstrip("."))
        rows.warnings.append(several)


def _require_one_round(rows: LogRows, demand: Demand, periods: Periods) -> None:
    """Without a year, a product's second January would be added to its first."""
    by_kind = np.argsort(demand.kind, kind="stable")
    totals = combinations(demand.kind, periods.number_at(demand.seconds))[by_kind]
    runs = np.count_nonzero(np.diff(totals)) + 1
    if runs > totals.max() + 1 and not _rows_of_several_kinds(rows, demand, periods):
        raise InputError("--time: the periods come round again, but have no year; give it in a further --time column")


def _require_calendar_years(demand: Demand, periods: Periods) -> None:
    """Refuses a year that starts in July, say. Its January would be put before its December, and so be the oldest.

    That shows in a product whose rows are in order, but for steps from a year's last period back to its first.
    """
    number = periods.number_at(demand.seconds)
    firsts = np.sort(np.unique(combinations(demand.kind, number), return_index=True)[1])
    firsts = firsts[np.argsort(demand.kind[firsts], kind="stable")]
    is_within_a_kind = np.diff(demand.kind[firsts]) == 0
    kind = demand.kind[firsts][1:][is_within_a_kind]
    days = np.diff(periods.edges[number[firsts]])[is_within_a_kind] / DAY  # from each row to the product's next
    if not days.size:
        return
    days *= np.sign(np.median(days))  # the newest may come first
    days_in_a_period = np.diff(periods.edges).mean() / DAY
    is_back_a_year = (days < 0) & (np.abs(days_in_a_period - days - 365) < _DAYS_OFF)
    is_otherwise_in_order = ~np.isin(kind, kind[(days < 0) & ~is_back_a_year])
    if (is_back_a_year & is_otherwise_in_order).any():
        raise InputError(
            "--time: a product's periods run on into a new year, as those of a fiscal year do, but their dates do not; "
            "give each period its calendar year"
        )


def _rows_of_several_kinds(rows: LogRows, demand: Demand, periods: Periods) -> str:
    totals, table = combinations(demand.kind, periods.number_at(demand.seconds)), rows.table
    if totals.max() + 1 == len(totals):
        return ""
    added_over = list(rows.ignored)
    if rows.product is None:  # then the sum of all products is what was asked for
        added_over += [at for at in table.unused_columns() if may_name_products(table.header[at])]
    used = np.flatnonzero(rows.sheet.usable & ~np.isnan(rows.amounts))
    found = difference_within(rows.sheet, used, totals, added_over)
    if found is None:
        return ""
    name, (one, other) = found.heading, found.values
    places = " and ".join(map(table.place, found.lines)).capitalize()
    if not name:
        return (
            f"{places} count towards the same total, but differ in {one!r} and {other!r}. Give that column a heading."
        )
    apart = "" if rows.layout.product is None else f', --product "{name}" keeps them apart'
    return (
        f"{places} count towards the same total, but differ in the column {name!r}: {one!r} and {other!r}. "
        f'--filter "{name}={one}" takes one kind{apart}, and --ignore "{name}" adds them up.'
    )


def _date_advice(rows: LogRows) -> list[str]:
    """Advice on --time-format, if more than a few times are written but could not be read."""
    is_unread = np.isnan(rows.seconds) & rows.time.is_filled
    if is_unread.sum() <= max(1, _MANY_SKIPPED * len(is_unread)) and not is_unread.all():
        return []
    if re.fullmatch(r"[^\W\d]{0,6} ?[\d -]{1,7}", rows.time[is_unread.argmax()]):
        return ["--period says whether such a number is a day, a week or a month", _BY_PATTERN]
    return [_BY_PATTERN]


def _warn(rows: LogRows, times: Floats, products: list[str], product: Ints, are_totals: bool) -> None:
    sheet, warnings = rows.sheet, rows.warnings
    if (share := rows.lost / (rows.lost + sheet.usable.sum())) > _MANY_SKIPPED or (are_totals and rows.unreadable):
        too_low = f"If they are real orders, the rates are up to {share:.0%} too low"
        warnings.append(
            f"{rows.lost:,} rows could not be used{_first_unread(rows)}. {'; '.join([too_low, *_date_advice(rows)])}."
        )
    if (totals := sheet.says_total & sheet.usable).any() and not rows.layout.keep_summaries:
        name = "" if rows.product is None else f" ({rows.product[totals.argmax()]!r})"
        warnings.append(
            f"{totals.sum():,} rows look like summaries, the first on {sheet.place(totals)}{name}, yet count."
        )
    warnings += _header_warnings(rows)
    warnings += gap_warnings(times) + name_warnings(products)
    warnings += row_warnings(sheet, rows.layout, bool((times % DAY).any()), product, are_totals)


def _first_unread(rows: LogRows) -> str:
    if rows.quantity is None:
        return ""
    is_unread = np.isnan(rows.amounts) & rows.quantity.is_filled & ~np.isnan(rows.seconds)
    return (
        f", as {rows.quantity[is_unread.argmax()][:30]!r} on {rows.sheet.place(is_unread)}" if is_unread.any() else ""
    )


def _header_warnings(rows: LogRows) -> list[str]:
    """Warns of a likely second header: words in place of both the time and the quantity, with orders after it."""
    sheet = rows.sheet
    if rows.quantity is None:
        return []
    is_unread = np.isnan(rows.seconds) & np.isnan(rows.amounts)
    is_wordy = is_unread & rows.time.is_filled & rows.quantity.is_filled & ~sheet.says_total
    last_order = np.flatnonzero(sheet.usable)[-1]
    if not is_wordy[:last_order].any():
        return []
    return [f"There may be a second header on {sheet.place(is_wordy)}, yet the first one's columns were kept."]


def _warn_of_totals(rows: LogRows, demand: Demand, periods: Periods) -> None:
    if missing := periods.how_many - len(np.unique(periods.number_at(rows.seconds[rows.is_observed]))):
        rows.warnings.append(f"{missing:,} of the {periods.how_many:,} periods have no figure, and count as no demand.")
    if idle := period_totals.idle_at_the_end(demand, periods):
        whose = "" if rows.product is None else " for every product"
        last = "period is" if idle == 1 else f"{idle:,} periods are"
        rows.warnings.append(
            f"The last {last} 0{whose}, which lowers the forecast. Leave the cells of any period still to come empty."
        )
    if period_totals.rows_per_total(demand, periods).max() > 1:
        rows.table.note("rows of the same period, product and class were added up")
    is_sum = sums_in_every_period(periods.number_at(demand.seconds), demand.amount)
    if is_sum.any() and not rows.layout.keep_summaries:
        line = rows.table.place(int(rows.sheet.lines[rows.sheet.usable][is_sum.argmax()]))
        what, option = ("column", "--ignore") if rows.layout.products_in_columns else ("row", "--filter")
        rows.warnings.append(
            f"In every period one {what} is the sum of the others, as on {line}, yet it counts; {option} leaves it out."
        )


def _rounding_warnings(totals: Demand, orders: Demand, lot_size: float) -> list[str]:
    """The running sums of totals are rounded, so only a product that sells very few lots can be far off."""
    given = np.bincount(totals.kind, totals.amount)
    errors = np.abs(lot_size * np.bincount(orders.kind, orders.amount, len(given)) - given)
    if not (is_off := errors > MOST_ROUNDING * given).any():
        return []
    worst = float((errors[is_off] / given[is_off]).max())
    return [f"Rounding to whole lots changes a product's total by up to {worst:.0%}; use a smaller --lot-size."]


def _unused_columns(table: Table) -> list[str]:
    notes = []
    if unused := [repr(table.header[at].strip()) for at in table.unused_columns()]:
        more = ", and more" if len(unused) > 12 else ""
        notes.append(f"these columns were not used: {', '.join(unused[:12])}{more}")
    if not all(table.keys[min(table.used) :]):
        notes.append("cells under no heading were not used")
    return notes
