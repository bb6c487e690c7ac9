"""A table with a column for each period, or for each product, unfolded into a row for each of its cells."""

import difflib
import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from dp.arrays import Bools, Floats, Ints
from dp.errors import InputError
from leadtime.disk import FileTooLarge
from leadtime.logs.labels import fill_in_labels, has_no_heading, heads_another_figure
from leadtime.logs.log_warnings import is_about_quantities
from leadtime.logs.order_log import LogFormat
from leadtime.logs.period_totals import spacing_of
from leadtime.logs.sheet import Sheet, amounts_in
from leadtime.logs.times import MADE_UP_YEARS, YEAR_HEADINGS, dates_in
from leadtime.tables.blocks import TextColumn
from leadtime.tables.dates import Dates
from leadtime.tables.delimited import MAX_ROWS
from leadtime.tables.numbered import periods_without_a_year
from leadtime.tables.periods import ENGLISH_MONTHS, MONTHLY, Meant, is_a_month, period_called, plain
from leadtime.tables.rows import is_summary_word, looks_like_a_period, words_in
from leadtime.tables.table import Table

NOT_IN_COLUMNS = "Name the column of products with --product; or if each product has a column, --ignore the others"
_A_LABEL = re.compile(
    r"(sku|item|product|article|material|part|ean|store|shop|branch|customer|location|warehouse|region|order|invoice|"
    r"year|quarter|month|week|day|period)? ?(id|no\.?|nr\.?|number|code|#)?"
)
_NAMED = 6  # columns in a message
_NOTHING = ("", "-", "–")
_NUMBER = re.compile(r"[-(]?\d[\d.,' ]*([eE][+-]?\d+)?[-)]?")


class Unfolded(NamedTuple):
    """A wide table as a log. Each cell has become a row, which has the cell's quantity and its column's heading."""

    sheet: Sheet
    heading: TextColumn
    quantity: TextColumn


def unfold_periods(table: Table, layout: LogFormat, meant: Meant) -> tuple[Unfolded, Dates]:
    """For a column for each period. It also returns each new row's date."""
    columns, dates, year = _period_columns(table, layout, meant)
    labels, doubtful = sorted(table.used), _doubtful_columns(table, columns)
    further = [at for at in _further_columns(table, columns) if at not in doubtful]
    table.used.update(columns)
    sheet = Sheet(table, [*table.used, *doubtful, *further])
    _require_no_lost_period(sheet, columns, doubtful)
    _warn_of_further_figures(sheet, columns, further)
    sheet.find_repeats()
    has_a_figure = np.any([sheet.columns[at].is_filled for at in columns], axis=0)
    fill_in_labels(sheet, layout, labels, [] if year is None else [year], has_a_figure)
    row, period, cells = _cells(sheet, columns)
    is_heading = cells.where(lambda text: looks_like_a_period(text) and not re.fullmatch(r"[\d., ]+", text))
    if is_heading.sum() > 1:
        line = int(sheet.lines[row[is_heading.argmax()]])
        raise table.error("other periods start here; put all of them side by side, under one header", line)
    time = _headings(table, columns).take(period)
    if year is None:
        dates = dates._replace(seconds=dates.seconds[period])
    else:
        time = sheet.columns[year].take(row).joined_with(time)
        dates = dates_in(table, time, layout, Meant(dates.period), year)
    kept = _observed(table, cells, dates.seconds, sheet.says_total[row])
    sheet.take(row[kept])
    unfolded = Unfolded(sheet, time.take(kept), _as_quantities(cells.take(kept)))
    return unfolded, dates._replace(seconds=dates.seconds[kept])


def unfold_products(sheet: Sheet, columns: list[int], seconds: Floats) -> tuple[Unfolded, Ints]:
    """For a column for each product, and rows at these times. It also returns the old row of each new one."""
    table = sheet.table
    for at in [at for at in columns if has_no_heading(table.keys[at])]:
        if _holds_numbers(sheet.columns[at]):
            raise table.error(
                f"column {at + 1} holds figures, but names no product; give it a heading", table.header_line
            )
    columns = [at for at in columns if not has_no_heading(table.keys[at])]
    for at in columns:
        heading, cells = table.header[at].strip(), sheet.columns[at].take(np.flatnonzero(~np.isnan(seconds)))
        if (
            is_about_quantities(heading)
            or _A_LABEL.fullmatch(table.keys[at])
            or (cells.where(lambda text: text not in _NOTHING).any() and not _holds_numbers(cells))
        ):
            raise table.error(f"this does not look like the totals of a product. {NOT_IN_COLUMNS}", column=at)
        table.column(heading)  # refuses one that is there twice
    if not columns:
        raise table.error("--product: name the column of products")
    row, product, cells = _cells(sheet, columns)
    names = _headings(table, columns).take(product)
    says_total = sheet.says_total[row] | names.where(is_summary_word)
    kept = _observed(table, cells, seconds[row], says_total)
    sheet.take(row[kept])
    sheet.says_total = says_total[kept]
    return Unfolded(sheet, names.take(kept), _as_quantities(cells.take(kept))), row[kept]


def _headings(table: Table, columns: list[int]) -> TextColumn:
    return TextColumn.of([table.header[at].strip() for at in columns])


def _cells(sheet: Sheet, columns: list[int]) -> tuple[Ints, Ints, TextColumn]:
    """Takes some columns out of the sheet. For each of their cells: its row, its place among them, and its text."""
    if len(sheet) * len(columns) > MAX_ROWS:
        raise FileTooLarge(f"{sheet.table.path}: past the limit of {MAX_ROWS:,} totals")
    row, column = np.divmod(np.arange(len(sheet) * len(columns)), len(columns))
    by_column = TextColumn(pa.concat_arrays([sheet.columns.pop(at).cells for at in columns]))
    return row, column, by_column.take(column * len(sheet) + row)


def _observed(table: Table, cells: TextColumn, seconds: Floats, says_total: Bools) -> Ints:
    """An empty cell is 0. But where no cell has a figure at the start or the end, no period was observed.

    A footer's words are no figure. At the end, nor is a total of 0: a spreadsheet shows that for periods to come.
    """
    is_filled = cells.is_filled
    is_a_remark = cells.where(lambda text: bool(words_in([text])))
    is_an_empty_total = says_total & ~cells.where(lambda text: re.search("[1-9]", text))
    is_a_figure = is_filled & ~is_a_remark & ~np.isnan(seconds)
    if not (is_a_figure & ~is_an_empty_total).any():
        raise table.error("no period has a figure")
    first, last = seconds[is_a_figure].min(), seconds[is_a_figure & ~is_an_empty_total].max()
    is_outside = (seconds < first) | (seconds > last)
    if is_outside.any():
        table.note("periods at the start or the end with no figure at all were left out")
    kept = np.flatnonzero(~is_outside & (is_filled | ~np.isnan(seconds)))
    table.note("each cell of a period counts as a row" + ("" if is_filled[kept].all() else ", and an empty one as 0"))
    return kept


def _as_quantities(cells: TextColumn) -> TextColumn:
    return cells.changed(lambda text: "0" if text in _NOTHING else text)


def _holds_numbers(cells: TextColumn) -> bool:
    """Whether most of its filled cells are numbers."""
    return bool(2 * cells.where(_NUMBER.fullmatch).sum() > cells.where(lambda text: text not in _NOTHING).sum())


def _period_columns(table: Table, layout: LogFormat, meant: Meant) -> tuple[list[int], Dates, int | None]:
    """The columns that are headed by a period, and their dates. If those have no year: the column that has it."""
    free, year = table.unused_columns(), None
    headings = [table.header[at].strip() for at in free]
    dates = _dated(table, headings, layout, meant) if free else Dates(np.zeros(0), [])
    yearless = periods_without_a_year(headings, meant, may_skip=False) if layout.time_format is None else None
    if yearless is not None and np.isnan(yearless.starts).sum() < np.isnan(dates.seconds).sum():
        dates = Dates(yearless.starts, [MADE_UP_YEARS], yearless.period, yearless.doubt)
        year = table.find(*YEAR_HEADINGS)
        if year is not None and yearless.passes_new_year:
            raise table.error("the periods run into the next year; give each heading its year", column=year)
    is_period = ~np.isnan(dates.seconds)
    if is_period.sum() < 2:
        if layout.time_format is None and periods_without_a_year(headings, meant, may_skip=True):
            raise table.error(
                "the periods have no year, so they must follow each other; put them in order, with none left out",
                table.header_line,
            )
        raise table.error(
            "--time: name the column of each order's time. Without it, the table needs a column for each period, "
            "headed as in 2026-01-05, 2026-W02, 2026-01, Jan or W1. --period says what a bare number stands for, and "
            "--time-format reads other headings"
        )
    columns = np.array(free)[is_period].tolist()
    if len(set(dates.seconds[is_period])) < len(columns):
        raise table.error("two columns are headed by the same period", table.header_line)
    return columns, dates._replace(seconds=dates.seconds[is_period]), year


def _dated(table: Table, headings: list[str], layout: LogFormat, meant: Meant) -> Dates:
    """The headings' dates. A spreadsheet may have turned some months into dates, and left the others as text."""
    dates = dates_in(table, TextColumn.of(headings), layout, meant, None)
    unread = np.flatnonzero(np.isnan(dates.seconds))
    suspects = [at for at in unread.tolist() if re.search(r"\d", headings[at])]
    if not suspects or len(unread) == len(headings):
        return dates
    try:
        more = dates_in(table, TextColumn.of([headings[at] for at in suspects]), layout, meant, None)
    except InputError:
        return dates
    if {dates.period, more.period} != {MONTHLY, None} or np.isnan(more.seconds).all():
        return dates
    seconds = dates.seconds.copy()
    seconds[suspects] = more.seconds
    is_read = ~np.isnan(seconds)
    months = MONTHLY.start_of(MONTHLY.units_at(seconds[is_read]))
    if len(set(months)) < len(months) or spacing_of(months).period != MONTHLY:
        return dates
    seconds[is_read] = months
    return Dates(seconds, dates.notes, MONTHLY, dates.doubt or more.doubt)


def _doubtful_columns(table: Table, periods: list[int]) -> list[int]:
    """The other columns that may be periods: those between them, and those next to them with a heading like one."""

    def is_explained(at: int) -> bool:
        return at in table.used or at in periods or heads_another_figure(table.keys[at])

    doubtful = [at for at in range(periods[0], periods[-1]) if not is_explained(at)]
    for outwards in (range(periods[0] - 1, -1, -1), range(periods[-1] + 1, len(table.keys))):
        for at in outwards:
            if is_explained(at) or has_no_heading(table.keys[at]):
                continue
            if not _is_like_a_period(table.keys[at]):
                break
            doubtful.append(at)
    return sorted(doubtful)


def _further_columns(table: Table, periods: list[int]) -> list[int]:
    """The unused columns after the periods, where a newer one would stand, unless headed as another figure."""

    def is_another_figure(key: str) -> bool:
        return heads_another_figure(key) and not (is_summary_word(key) and _is_like_a_period(key))  # "Total Sep"

    after = range(periods[-1] + 1, len(table.keys))
    return [at for at in after if at not in table.used and not is_another_figure(table.keys[at])]


def _is_like_a_period(key: str) -> bool:
    """Whether it has only numbers, a numbered week or the like, or a month's name, even if that is misspelt.

    A spreadsheet's error, such as "#REF!", may have been any of these.
    """
    words, has_digits = [plain(word) for word in re.findall(r"[^\W\d_]+", key)], any(map(str.isdigit, key))
    if re.match("#[a-z]", key) or (has_digits and (words in ([], ["p"]) or period_called(key))):
        return True
    months = [*ENGLISH_MONTHS, *(month[:3] for month in ENGLISH_MONTHS)]
    return any(
        is_a_month(word) or sorted(word) in map(sorted, months) or difflib.get_close_matches(word, months, cutoff=0.8)
        for word in words
    )


def _require_no_lost_period(sheet: Sheet, periods: list[int], doubtful: list[int]) -> None:
    table = sheet.table
    for at in doubtful:
        if not _may_hold_demand(sheet, at, periods):
            continue
        heading = table.header[at].strip()
        if heading.startswith("#"):
            cause = "this heading's formula gave no date; open the workbook in a spreadsheet program, and mend it"
            raise table.error(cause, table.header_line, at)
        if not heading:
            raise table.error(f"column {at + 1} stands among the periods, but has no heading", table.header_line)
        slip = "; has a spreadsheet dropped its last 0?" if re.fullmatch(r"\d+\.\d", heading) else "."
        raise table.error(
            f"this heading stands among the periods, but cannot be read as one of them{slip} Spell it like "
            f'{table.header[periods[0]].strip()!r}; or if the column holds no demand, use --ignore "{heading}"',
            table.header_line,
            at,
        )


def _warn_of_further_figures(sheet: Sheet, periods: list[int], further: list[int]) -> None:
    table = sheet.table

    def is_a_suspect(column: int) -> bool:
        try:
            return _may_hold_demand(sheet, column, periods)
        except InputError:  # an unused column need not settle what 1,234 means
            return True

    if suspects := list(filter(is_a_suspect, further)):
        names = [repr(table.header[at].strip()) if table.keys[at] else f"column {at + 1}" for at in suspects]
        table.doubts.append(
            f"The figures under {', '.join(names[:_NAMED])} stand after the last period, and were not counted. If they "
            f"are demand, spell their headings like {table.header[periods[-1]].strip()!r}; if not, use --ignore."
        )


def _may_hold_demand(sheet: Sheet, column: int, periods: list[int]) -> bool:
    """Takes the column out of the sheet. One without numbers holds none, nor one that sums up the periods beside it."""
    cells = sheet.columns.pop(column)
    return _holds_numbers(cells) and not _is_a_subtotal(sheet, cells, column, periods)


def _is_a_subtotal(sheet: Sheet, cells: TextColumn, column: int, periods: list[int]) -> bool:
    figures = np.nan_to_num(amounts_in(sheet, cells, column))
    for outwards in ([at for at in reversed(periods) if at < column], [at for at in periods if at > column]):
        so_far = np.zeros(len(sheet))
        for count, at in enumerate(outwards, start=1):
            so_far += np.nan_to_num(amounts_in(sheet, sheet.columns[at], at))
            if count > 1 and so_far.any() and np.allclose(so_far, figures):
                return True
    return False
