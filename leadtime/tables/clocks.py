"""Times of day, and the zones that they are written in."""

import re
from collections.abc import Callable
from datetime import UTC, datetime
from typing import NamedTuple
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

import numpy as np

from dp.arrays import Floats
from dp.errors import InputError
from leadtime.tables.periods import half_of_day, plain

_CLOCK = re.compile(
    r"(?:(?<=\d)[Tt]|[\s,]+(?:at\s+|um\s+|à\s+|[-–]\s+)?)(?P<before>[^\x00-\u2fff]{2}\s*)?"
    r"(?P<time>\d{1,2}(?:(?::\d\d){1,2}(?:[.,]\d+)?|(?:\.\d\d){1,2}(?!\.?\d)|\s?[h時时시]\s?\d\d[分분]?|(?=\s*[AaPp]\.?\s?[Mm]\b)))"
    r"\s*(?P<after>(?:[^\W\d_]{1,6}\.\s?){2}|(?![A-Z]{2,4}T\b|UTC|Z\b)[^\W\d_]{1,3}\b\.?)?"
    r"\s*\(?(?P<zone>[Zz]|[A-Z]{3,5})?\)?\s*(?P<offset>[+-]\d\d?(?::?\d\d)?)?(?:\s*[\[(][^\])]*[\])])?(?=$|\s)"
)
_SAYS_NOTHING = ("uhr", "h", "hrs", "hs", "uur")
_HOURS = {"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2}
_HOURS |= {"EET": 2, "EEST": 3, "MSK": 3, "JST": 9, "KST": 9, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13}
_HOURS |= {"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
_QUARTER_HOUR = 900
_DAY_IN_DIGITS = r"(?:19|20|21)\d\d[01]\d[0-3]\d"
# How databases write a time, and the same in the usual way.
_RESPELLINGS = tuple(
    (re.compile(pattern), usual)
    for pattern, usual in (
        (r"^(\d{4}-\d\d-\d\d)-(\d\d)\.(\d\d)\.(\d\d)", r"\1 \2:\3:\4"),  # DB2
        (r"(?<=\d )(\d\d?)\.(\d\d)\.(\d\d[.,]\d+)", r"\1:\2:\3"),  # Oracle
        (r"(\d:\d\d:\d\d):(\d{3,7})", r"\1.\2"),  # SQL Server
        (r"(?<=\d{4}):(?=\d\d:\d\d)", " "),  # SAS, and web servers
        (r"^(\d\d)([.,])(\d{3})\2(\d{3})\2(\d{3})\2(\d{3})(?!\d)", r"\1\3\4\5\6"),  # SAP, shown in thousands
        (rf"^({_DAY_IN_DIGITS})[ T_-]?(\d\d)(\d\d)(\d\d)(?:[.,](\d+)|(\d{{3}}))?(?!\d)", r"\1 \2:\3:\4.\5\g<6>0"),
        (rf"^({_DAY_IN_DIGITS})[ T_-]?(\d\d)(\d\d)(?!\d)", r"\1 \2:\3"),
        (r"^(20\d\d(?:0[1-9]|1[0-2])[0-3]\d)T?([0-2]\d)$", r"\1 \2:00"),  # as Unix time it would be after 2032
    )
)
_ZONE_NAME = re.compile(r"\s+([A-Za-z]+(?:/[A-Za-z][\w+-]*)+|(?:[A-Z][a-z.]+ ){1,4}Time)$")


class Clock(NamedTuple):
    """A time of day, and the zone that it states."""

    seconds: float  # since midnight; NaN if there is no such time
    zone: str = ""  # as written: a name or an offset


def find_clock(text: str) -> tuple[str, Clock] | None:
    """The text without its time of day and its zone, and that time."""
    zone = ""
    if named := _ZONE_NAME.search(text):
        text, zone = text[: named.start()], named[1]
    for pattern, usual in _RESPELLINGS:
        text = pattern.sub(usual, text)
    for found in reversed(list(_CLOCK.finditer(text))):
        if len(re.findall(r"\d", rest := text[: found.start()] + text[found.end() :])) > 2:
            clock = _read(found)
            return rest, clock._replace(zone=clock.zone or zone)
    return (text, Clock(0.0)) if zone else None  # a day alone is the same day in any zone


def _read(found: re.Match[str]) -> Clock:
    time, word = found["time"], found["before"] or found["after"] or ""
    parts = time.replace(",", ".").split(":") if ":" in time else re.findall(r"\d+", time)
    hours, minutes, seconds = [*map(float, parts), 0.0, 0.0][:3]
    zone = found["offset"] or (found["zone"] or "").upper()
    half = "" if plain(word) in ("", *_SAYS_NOTHING) else half_of_day(plain(word))
    if half is None and word.isupper():
        half, zone = "", zone or word
    if half is None or hours > (12 if half == "am" else 24) or minutes > 59 or seconds >= 61:
        return Clock(np.nan)
    if half:
        hours = hours % 12 + 12 if half == "pm" else hours % 12
    return Clock(3600 * hours + 60 * minutes + seconds, zone)


def offset_of(zone: str, target: ZoneInfo | None = None) -> float:
    """Seconds ahead of UTC; NaN if unknown. A name that the target itself uses means the target's."""
    if zone[0] in "+-":
        hours, minutes = re.findall(r"(\d\d?)(?::?(\d\d))?$", zone)[0]
        return (3600.0 * int(hours) + 60 * int(minutes or 0)) * (-1 if zone[0] == "-" else 1)
    for moment in (datetime(2020, month, 1, tzinfo=target) for month in (1, 7)):
        if moment.tzname() == zone and (own := moment.utcoffset()) is not None:
            return own.total_seconds()
    return 3600.0 * _HOURS.get(zone, np.nan)


def region_of(zone: str) -> ZoneInfo | None:
    """A zone such as Europe/Berlin, in any letter case. Its offset depends on the date."""
    if "/" not in zone:
        return None
    name = next((name for name in available_timezones() if name.lower() == zone.lower()), None)
    return None if name is None else ZoneInfo(name)


def zone_named(name: str) -> ZoneInfo:
    try:
        return ZoneInfo(name.strip())
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(f"--timezone: {name!r} is not a zone such as Europe/Berlin or UTC") from None


def on_the_clock_of(zone: ZoneInfo, universal: Floats) -> Floats:
    return universal + _seconds_ahead(universal, lambda moment: moment.astimezone(zone))


def universal_times(region: ZoneInfo, local: Floats) -> Floats:
    return local - _seconds_ahead(local, lambda moment: moment.replace(tzinfo=region))


def _seconds_ahead(seconds: Floats, in_the_zone: Callable[[datetime], datetime]) -> Floats:
    """How far a zone's clock is ahead of UTC at each time. It is looked up once for each quarter of an hour."""
    quarters, which = np.unique(np.nan_to_num(seconds) // _QUARTER_HOUR, return_inverse=True)
    moments = (in_the_zone(datetime.fromtimestamp(max(0.0, quarter * _QUARTER_HOUR), UTC)) for quarter in quarters)
    return np.array([(moment.replace(tzinfo=UTC) - moment).total_seconds() for moment in moments])[which]
