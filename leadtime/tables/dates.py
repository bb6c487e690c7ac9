"""A column of dates in the usual spellings."""

import re
from collections.abc import Sequence
from datetime import date, datetime

import numpy as np

from dp.arrays import Floats
from dp.errors import InputError
from leadtime.tables.clocks import Clock, find_clock, offset_of, on_the_clock_of, zone_named
from leadtime.tables.month_names import months_in, plain

DAY = 86_400
DATE_ORDERS = ("dmy", "mdy", "ymd")
_FIRST = {"dmy": "day", "mdy": "month", "ymd": "year"}
_EPOCH = date(1970, 1, 1).toordinal()
_EXCEL_EPOCH, _DAYS_TO_1904 = 25_569, 1_462
# Three numbers, perhaps with a weekday on either side.
_WEEKDAY = r"\(?[^\W\d]{1,12}\.?\)?"
_NUMERIC = re.compile(
    rf"(?:{_WEEKDAY},?\s+)??(\d{{1,4}})\s*[-/.年년 ]\s*(\d{{1,2}})"
    rf"\s*[-/.月월 ]\s*(\d{{1,4}})[.日일]?,?\s*(?:{_WEEKDAY})?"
)
_UNIX = re.compile(r"\d{9,10}(?:[.,]\d+)?|\d{12,13}|\d{8}T\d{4,6}Z")


def read_dates(
    texts: Sequence[str], order: str | None = None, timezone: str | None = None, from_1904: bool = False
) -> tuple[Floats, list[str]]:
    """Seconds since 1970 on the log's own clock, NaN where a text is no date; and notes on how they were read.

    With a ``timezone``, times that state their zone are moved to its clock. Days and clock times repeat far more
    than their combinations, so each is parsed once.
    """
    if order is not None and order not in DATE_ORDERS:
        raise InputError(f"--date-order: {order!r} is not one of {', '.join(DATE_ORDERS)}")
    days: dict[str, int] = {}
    known: dict[str, int] = {}
    clocks, which_day, which_clock = [Clock(0.0)], [], []
    for text in texts:
        day, _, rest = text.partition(" " if " " in text else "T")
        if day in days and rest in known:
            clock = known[rest]
        elif text not in days and (found := find_clock(text[:200])):
            clock, is_plain, day = len(clocks), found[0] == day, found[0]
            clocks.append(found[1])
            if is_plain:
                known[rest] = clock
        else:
            day, clock = text, 0
        which_day.append(days.setdefault(day, len(days)))
        which_clock.append(clock)
    spellings, notes = [text.strip().lstrip("'") for text in days], list[str]()
    day_of, clock_of = np.array(which_day, dtype=np.intp), np.array(which_clock, dtype=np.intp)
    seconds = _day_starts(spellings, order, from_1904, notes)[day_of] + np.array([c.seconds for c in clocks])[clock_of]
    zones, target = sorted({clock.zone for clock in clocks} - {""}), None if timezone is None else zone_named(timezone)
    offsets = {zone: offset_of(zone, target) for zone in zones} | {"": np.nan}
    is_universal = np.array([bool(_UNIX.fullmatch(text)) for text in spellings], dtype=bool)[day_of]
    if target is None:
        return seconds, notes + _zone_notes(zones, [offsets[zone] for zone in zones], bool(is_universal.any()))
    if unknown := [zone for zone in zones if np.isnan(offsets[zone])]:
        raise InputError(f"--timezone: the zone {unknown[0]!r} has no one meaning, so its times cannot be moved")
    offset = np.where(is_universal, 0.0, np.array([offsets[clock.zone] for clock in clocks])[clock_of])
    notes.append(f"times that state a zone were moved to {timezone}")
    return np.where(np.isnan(offset), seconds, on_the_clock_of(target, seconds - offset)), notes


def _zone_notes(zones: list[str], offsets: list[float], has_unix_times: bool) -> list[str]:
    if len(zones) > 1 and not max(offsets) - min(offsets) <= 3600:  # more than summer time explains
        return [f"the log mixes zones ({', '.join(zones[:4])}), and each time stays as written; --timezone joins them"]
    if has_unix_times or (offsets and not any(offsets)):
        return ["the times are in UTC, and so are the days; --timezone names your own zone"]
    return ["days follow the clock as it is written, whatever its zone"] if zones else []


def _day_starts(spellings: list[str], order: str | None, from_1904: bool, notes: list[str]) -> Floats:
    numeric = {text: parts.groups() for text in spellings if (parts := _NUMERIC.fullmatch(text))}
    worded = {
        text: tuple(map(plain, re.findall(r"[^\d\s,./-]{2,}", text)))
        for text in spellings
        if text not in numeric and len(text) <= 60 and len(re.findall(r"\d+", text)) == 2
    }
    months = months_in(set(filter(None, worded.values())))
    if order is None and (order := _order_shown(numeric)):
        notes.append(f"dates were read {_FIRST[order]}-first")

    def start(text: str) -> float:
        if text in numeric:
            return _from_parts(numeric[text], order or "dmy")
        if named := [months[word] for word in worded.get(text, ()) if word in months]:
            # A weekday may look like a month, and then comes before it.
            first, second = re.findall(r"\d+", text)
            return _from_parts((first, str(named[-1]), second), "ymd" if order == "ymd" else "dmy")
        return _from_number(text, from_1904)

    return np.array([start(text) for text in spellings])


def _order_shown(numeric: dict[str, tuple[str, ...]]) -> str | None:
    """Which part comes first, as the whole column shows it."""
    short = {text: parts for text, parts in numeric.items() if len(parts[0]) <= 2}
    if not short:
        return None
    read = {order: np.array([_from_parts(parts, order) for parts in short.values()]) for order in DATE_ORDERS}
    valid = {order: ~np.isnan(days) for order, days in read.items()}
    if valid["ymd"].sum() > max(valid["dmy"].sum(), valid["mdy"].sum()):
        return "ymd"
    texts, settle = list(short), "settle it with --date-order dmy or --date-order mdy"
    day_first, month_first = valid["dmy"] & ~valid["mdy"], valid["mdy"] & ~valid["dmy"]
    if day_first.any() and month_first.any():
        one, other = texts[day_first.argmax()], texts[month_first.argmax()]
        raise InputError(f"{one!r} is day-first but {other!r} is month-first; {settle}")
    order = "dmy" if day_first.any() else "mdy" if month_first.any() else None
    if order is None and (differs := valid["dmy"] & (read["dmy"] != read["mdy"])).any():
        raise InputError(f"{texts[differs.argmax()]!r} could be day-first or month-first; {settle}")
    # A day taken for the year scatters the log over decades.
    both = valid["ymd"] & valid[order or "dmy"]
    if both.sum() > max(1, 0.9 * len(both)) and np.ptp(read["ymd"][both]) < np.ptp(read[order or "dmy"][both]) / 2:
        raise InputError(f"{texts[0]!r} may start with its year; settle it with --date-order ymd, dmy or mdy")
    return order


def _from_parts(parts: Sequence[str], order: str) -> float:
    by_role = dict(zip("ymd" if len(parts[0]) > 2 else order, parts, strict=True))
    year = int(by_role["y"])
    try:
        day = date(year if year > 99 else year + (2000 if year < 69 else 1900), int(by_role["m"]), int(by_role["d"]))
    except (ValueError, OverflowError):
        return np.nan
    # Exports write 1900-01-01 or 9999-12-31 for "no date".
    return float(day.toordinal() - _EPOCH) * DAY if len(by_role["y"]) in (2, 4) and 1950 <= day.year <= 2200 else np.nan


def _from_number(text: str, from_1904: bool) -> float:
    if compact := re.fullmatch(r"(\d{8})(?:T(\d{4,6})Z?|(\d{6}))?", text):
        try:
            moment = datetime.strptime((compact[1] + (compact[2] or compact[3] or "")).ljust(14, "0"), "%Y%m%d%H%M%S")
        except ValueError:
            return np.nan
        return (moment - datetime(1970, 1, 1)).total_seconds() if 1950 <= moment.year <= 2200 else np.nan
    if not re.fullmatch(r"\d+([.,]\d+)?", text):
        return np.nan
    value = float(text.replace(",", "."))
    if 20_000 <= value < 80_000:  # a spreadsheet's day number
        days = value + _DAYS_TO_1904 if from_1904 else value
        return float(round((days - _EXCEL_EPOCH) * DAY))
    return next((value / unit for unit in (1, 1000) if 3e8 <= value / unit < 5e9), np.nan)  # Unix time
