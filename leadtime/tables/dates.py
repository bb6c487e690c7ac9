"""A column of time stamps: each is a day, perhaps with a time of day and a zone; or it names a week or a month."""

import re
from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa

from dp.arrays import Floats, Ints, starts_of
from dp.errors import InputError
from leadtime.tables.blocks import TEXT, TextColumn
from leadtime.tables.clocks import Clock, find_clock, offset_of, on_the_clock_of, region_of, universal_times, zone_named
from leadtime.tables.days import DATE_ORDERS, UNIX, day_starts
from leadtime.tables.periods import MONTHLY, WEEKLY, YEARLY, Meant, Period, named_periods, seconds_at

_UNIX_TIME = "Unix time"  # stands for a zone

_ZERO = ord("0")
_SHAPES = tuple(
    map(
        re.compile,
        (
            rb"[^:]*0,?[ T]+0?0:(?P<minutes>00)(?::(?P<seconds>00)(?:[.,](?P<fraction>0+))?)?(?!0)",
            rb"[^:]*0[ -]00\.(?P<minutes>00)\.(?P<seconds>00)[.,](?P<fraction>0+)",
            rb"0{8}[ T]?00(?P<minutes>00)(?P<seconds>00)(?:[.,](?P<fraction>0+))?(?!0)",
        ),
    )
)
_WITHOUT_DIGITS = bytes.maketrans(b"123456789", b"000000000")


class Dates(NamedTuple):
    """A column of times in seconds, with notes on what had to be guessed."""

    seconds: Floats  # since 1970 on the log's own clock; NaN where a text is no date
    notes: list[str]  # on how they were read
    period: Period | None = None  # if the texts name weeks or months; the seconds are then their starts
    doubt: str = ""  # a warning, if the length of that period is a guess


class _Stamps(NamedTuple):
    """The times of the distinct texts, before any change of zone."""

    seconds: Floats
    zones: TextColumn
    period: Period | None
    doubt: str = ""


def read_dates(
    texts: Sequence[str] | TextColumn,
    order: str | None = None,
    timezone: str | None = None,
    from_1904: bool = False,
    time_format: str | None = None,
    meant: Meant | None = None,
) -> Dates:
    """Reads a column of time stamps.

    With a ``timezone``, times that state their zone are moved to its clock. ``time_format`` is strptime's.
    """
    if order is not None and order not in DATE_ORDERS:
        raise InputError(f"--date-order: {order!r} is not one of {', '.join(DATE_ORDERS)}")
    column, notes = texts if isinstance(texts, TextColumn) else TextColumn.of(texts), list[str]()
    seconds: Floats
    if time_format is None:
        column, within_the_hour = split_off_minutes(column)
        stamps = _as_spelled(column.texts, order, from_1904, meant or Meant(), notes)
        seconds = stamps.seconds[column.codes] + within_the_hour
    else:
        stamps = _by_pattern(column.texts, time_format)
        seconds = stamps.seconds[column.codes]
    target = None if timezone is None else zone_named(timezone)
    if target is None or not any(stamps.zones.texts):
        zones = [zone for zone in stamps.zones.texts if zone]
        return Dates(seconds, notes + _zone_notes(zones), stamps.period, stamps.doubt)
    moved = _moved(seconds, stamps.zones.texts, stamps.zones.codes[column.codes], target)
    return Dates(moved, [*notes, f"times that state a zone were moved to {timezone}"], stamps.period, stamps.doubt)


def _as_spelled(texts: list[str], order: str | None, from_1904: bool, meant: Meant, notes: list[str]) -> _Stamps:
    """Parses the texts. Days and clock times repeat far more than their combinations, so each is parsed once."""
    days: dict[str, int] = {}
    known: dict[str, Clock] = {}
    which_day, clocks = [], []
    for text in texts:
        day, _, rest = text.partition(" " if " " in text else "T")
        if day in days and rest in known:
            clock = known[rest]
        elif text not in days and (found := find_clock(text[:200])):
            if found[0] == day:
                known[rest] = found[1]
            day, clock = found
        else:
            day, clock = text, Clock(0.0, _UNIX_TIME if UNIX.fullmatch(text) else "")
        which_day.append(days.setdefault(day, len(days)))
        clocks.append(clock)
    spellings = [text.strip().lstrip("'") for text in days]
    starts, period, doubt = day_starts(spellings, order, from_1904, notes), None, ""
    # In a column of days, a month is the heading of a subtotal.
    named = named_periods(spellings, meant) if np.isnan(starts).mean() > 0.5 else None
    if named is not None and np.isnan(named.starts).sum() < np.isnan(starts).sum():
        period, starts, doubt = named
    seconds = starts[np.array(which_day, dtype=np.intp)] + np.array([clock.seconds for clock in clocks])
    return _Stamps(seconds, TextColumn.of([clock.zone for clock in clocks]), period, doubt)


def _by_pattern(texts: list[str], pattern: str) -> _Stamps:
    fields = set(re.findall(r"%(.)", pattern))
    period = None
    for is_wrong, cause in (
        (not fields & set("YyGcx"), "has no year"),
        ("M" in fields and not fields & set("HI"), "has minutes but no hour; a month is %m"),
        ("p" in fields and "H" in fields, "has %p, which needs %I for the hour"),
    ):
        if is_wrong:
            raise InputError(f"--time-format: {pattern!r} {cause}. An example is '%d.%m.%Y %H:%M'")
    suffix = ""
    if fields & set("UWV") and not fields & set("aAuw"):  # strptime ignores a week without a day
        period, pattern, suffix = WEEKLY, f"{pattern} %w", " 0" if "U" in fields else " 1"
    elif not fields & set("djUWVcx"):
        period = MONTHLY if fields & set("mbB") else YEARLY
    seconds, zones = np.full(len(texts), np.nan), [""] * len(texts)
    for at, text in enumerate(texts):
        try:
            moment = datetime.strptime(text + suffix, pattern)
        except (ValueError, re.error) as error:
            if isinstance(error, re.error) or re.search("directive|stray %", str(error)):
                raise InputError(f"--time-format: not a pattern for strptime ({error})") from None
            continue
        midnight = moment.replace(hour=0, minute=0, second=0, microsecond=0)
        seconds[at] = seconds_at(moment) + (moment - midnight).total_seconds()
        is_universal = "Z" in fields and re.search("UTC|GMT", text)  # strptime reads the name, and then forgets it
        zones[at] = f"{moment:%z}"[:5] or ("UTC" if is_universal else "")
    return _Stamps(seconds, TextColumn.of(zones), period)


def _moved(seconds: Floats, zones: list[str], zone_of: Ints, target: ZoneInfo) -> Floats:
    moved = seconds.copy()
    for number, zone in enumerate(zones):
        if not zone:
            continue
        own = zone_of == number
        if region := region_of(zone):
            universal = universal_times(region, seconds[own])
        elif np.isnan(offset := 0.0 if zone == _UNIX_TIME else offset_of(zone, target)):
            raise InputError(f"--timezone: the zone {zone!r} has no one meaning, so its times cannot be moved")
        else:
            universal = seconds[own] - offset
        moved[own] = on_the_clock_of(target, universal)
    return moved


def _zone_notes(zones: list[str]) -> list[str]:
    stated = sorted(set(zones) - {_UNIX_TIME})
    offsets = np.array([offset_of(zone) for zone in stated])
    if len(stated) > 1 and not np.ptp(offsets) <= 3600:  # more than summer time explains
        return [f"the log mixes zones ({', '.join(stated[:4])}), and each time stays as written; --timezone joins them"]
    if _UNIX_TIME in zones or (stated and not offsets.any()):
        return ["the times are in UTC, and so are the days; --timezone names your own zone"]
    return ["days follow the clock as it is written, whatever its zone"] if stated else []


def split_off_minutes(stamps: TextColumn) -> tuple[TextColumn, Floats]:
    """The stamps on their full hour, and the seconds since then. A stamp of any other shape is left as it is.

    A million stamps are nearly all distinct, but they fall in a few thousand hours. So the minutes and seconds are read
    here with numpy, and set to zero in the text. The careful reader then meets each hour once.

    A stamp's *shape* is its text with every digit as 0. A column has few shapes, and each says where the digits stand.
    """
    _, offsets, content = stamps.cells.buffers()
    first = stamps.cells.offset
    starts = np.frombuffer(offsets, np.int64)[first : first + len(stamps)]
    characters = bytearray(content or b"")

    def column_of(text: bytearray) -> TextColumn:
        return TextColumn(pa.Array.from_buffers(TEXT, len(stamps), [None, offsets, pa.py_buffer(text)], offset=first))

    shapes = column_of(characters.translate(_WITHOUT_DIGITS))
    shape_of = shapes.codes
    by_shape, bounds = np.argsort(shape_of, kind="stable"), starts_of(np.bincount(shape_of))
    codes, seconds = np.frombuffer(characters, np.uint8), np.zeros(len(stamps))
    for number, shape in enumerate(shapes.texts):
        digits = _digits_in(shape.encode())
        if not digits:
            continue
        rows = by_shape[bounds[number] : bounds[number + 1]]
        for place, worth in digits.items():
            if worth in (600, 10):  # 60 or more is for the careful reader to judge
                rows = rows[codes[starts[rows] + place] < _ZERO + 6]
        row_starts, total = starts[rows], np.zeros(len(rows))
        for place, worth in digits.items():
            total += worth * (codes[row_starts + place] - _ZERO)
            codes[row_starts + place] = _ZERO
        seconds[rows] = total
    return column_of(characters), seconds


def _digits_in(shape: bytes) -> dict[int, float]:
    """The place of each digit of the minutes and seconds, with the seconds that it is worth."""
    found = next(filter(None, (pattern.match(shape[:200]) for pattern in _SHAPES)), None)
    digits: dict[int, float] = {}
    for part, first_worth in (("minutes", 600.0), ("seconds", 10.0), ("fraction", 0.1)):
        if found and found[part]:
            digits |= {place: first_worth / 10**at for at, place in enumerate(range(*found.span(part)))}
    return digits
