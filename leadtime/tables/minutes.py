"""Takes the minutes and seconds out of a column of time stamps, all at once.

A million stamps are nearly all distinct, but they fall in a few thousand hours. So the minutes and seconds are read
here with numpy, and set to zero in the text. The careful reader then meets each hour once.

A stamp's *shape* is its text with every digit as 0. A column has few shapes, and each says where the digits stand.
"""

import re

import numpy as np
import pyarrow as pa

from dp.arrays import Floats, starts_of
from leadtime.tables.blocks import TEXT
from leadtime.tables.column import Column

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


def split_off_minutes(stamps: Column) -> tuple[Column, Floats]:
    """The stamps on their full hour, and the seconds since then. A stamp of any other shape is left as it is."""
    _, offsets, content = stamps.cells.buffers()
    first = stamps.cells.offset
    starts = np.frombuffer(offsets, np.int64)[first : first + len(stamps)]
    characters = bytearray(content or b"")

    def column_of(text: bytearray) -> Column:
        return Column(pa.Array.from_buffers(TEXT, len(stamps), [None, offsets, pa.py_buffer(text)], offset=first))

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
