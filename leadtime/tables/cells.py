"""The text of a cell that has a type, as in a workbook, a Parquet file or a DataFrame.

Every reader works on text. So each typed value gets one spelling, whatever it came from. That spelling must not be
judged by the rules for text that people wrote: the number 2.125 is never 2,125, whatever the decimal mark of the table.
"""

import math
import re
from dataclasses import dataclass, field
from datetime import date, datetime, time, timedelta
from decimal import Decimal

import numpy as np

# How a number that is not whole is spelled here.
DECIMAL = re.compile(r"-?\d+\.\d+(?:e[+-]\d+)?")
_LIKE_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}\.\d{3}")
MOMENT = re.compile(r"\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d:\d\d(?:\.\d+)?(?:Z|[+-]\d\d:?\d\d)?)?")
_LONGEST_WHOLE = 1e18


def cell_text(value: object) -> str:
    """A missing value is empty, and a whole number has no decimals, so that the code 1001.0 is "1001"."""
    if value is None:
        return ""
    if isinstance(value, np.floating):
        value = float(str(value))  # by its text, so that single precision gains no digits
    if isinstance(value, float):
        if math.isnan(value):
            return ""
        is_whole = value.is_integer() and abs(value) < _LONGEST_WHOLE
        return str(int(value)) if is_whole else repr(value)
    if isinstance(value, Decimal):
        digits = "" if value.is_nan() else format(value, "f")
        return digits.rstrip("0").rstrip(".") if "." in digits else digits
    if isinstance(value, datetime):
        is_a_day = value.time() == time() and value.tzinfo is None
        return value.date().isoformat() if is_a_day else value.isoformat(" ")
    if isinstance(value, timedelta):  # a short one may be a time of day
        seconds = value.total_seconds()
        return str(timedelta(seconds=seconds)) if 0 <= seconds < 86_400 else f"{seconds / 86_400:g} days"
    return value.decode("utf-8", "replace") if isinstance(value, bytes) else str(value)


@dataclass
class TypedCells:
    """Remembers which spellings in a table came from a typed value, where that decides how they are read."""

    numbers: set[str] = field(default_factory=set)  # typed ones that look like thousands
    texts: set[str] = field(default_factory=set)  # cells of text that look like a typed number
    has_dates: bool = False

    def text_of(self, value: object) -> str:
        if isinstance(value, str):
            if "." in value and DECIMAL.fullmatch(value.strip()):
                self.texts.add(value.strip())
            return str(value)
        text = cell_text(value)
        if isinstance(value, date):
            self.has_dates = True
        elif _LIKE_THOUSANDS.fullmatch(text):
            self.numbers.add(text)
        return text

    def is_a_number(self, text: str) -> bool:
        """Whether this spelling surely came from a number that is not whole."""
        return text not in self.texts and bool(DECIMAL.fullmatch(text))
