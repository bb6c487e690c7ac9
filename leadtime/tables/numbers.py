"""Numbers as spreadsheets write them: decimal commas, thousands marks, percentages, currency signs, fractions."""

import math
import re
import unicodedata
from collections.abc import Iterable

from dp.errors import InputError
from leadtime.tables.table import Row, Table

_NOISE = re.compile(r"^'|[$€£¥]|(?<=\d)[\s'’](?=\d{3}(?!\d))")
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{2,3}})*\{mark}\d{{3}}") for mark in ".,"}
_FRACTION = re.compile(r"([+-]?\d{1,18})\s*[/⁄]\s*([1-9]\d{0,17})")
_IN_ACCOUNTS = re.compile(r"\(\s*([\d.,]+)\s*\)|([\d.,]+)-")  # two ways to write a negative
_OTHER = {".": ",", ",": "."}


class AmbiguousNumber(InputError):
    """A number such as 1,234, where nothing shows which mark is the decimal one."""


def _bare(text: str) -> str:
    if re.search(r"\d[¼-¾⅐-⅞]", text):  # 1½ would be normalised to 11/2
        return text
    bare = _NOISE.sub("", unicodedata.normalize("NFKC", text).strip()).replace("\u2212", "-").removesuffix("%").strip()
    negative = _IN_ACCOUNTS.fullmatch(bare)
    return f"-{negative[1] or negative[2]}" if negative else bare


def _decimal_mark(bare: str) -> str | None:
    """The mark that this spelling proves to be the decimal one, if any."""
    marks = [char for char in bare if char in _OTHER]
    if not marks or not re.fullmatch(r"[\d.,eE+-]+", bare):
        return None
    if _GROUPED[marks[-1]].fullmatch(bare):
        return _OTHER[marks[-1]] if len(marks) > 1 else None
    return marks[-1]


class NumberReader:
    """Reads 1,234 and 1.234 by what the user has said, or else by what the table's other numbers show."""

    def __init__(self, table: Table, samples: Iterable[str]):
        decimal = table.decimal
        if decimal not in (None, *_OTHER):
            raise InputError(f"--decimal: {decimal!r} is neither '.' nor ','")
        self._table = table
        seen = {_decimal_mark(_bare(text)) for text in samples if not self._is_typed(text)} - {None}
        self._mark = decimal or (seen.pop() if len(seen) == 1 else "." if table.separator == "," and not seen else None)
        self._known: dict[str, float] = {}  # a long table has few different figures

    @staticmethod
    def of_rows(table: Table, rows: list[Row]) -> "NumberReader":
        return NumberReader(table, {cell for _, cells in rows for cell in cells if not cell.isdigit()})

    def _is_typed(self, text: str) -> bool:
        return self._table.typed is not None and self._table.typed.is_a_number(text)

    def parse(self, text: str) -> float:
        if self._is_typed(text):
            return float(text)
        if self._table.typed is not None and text in self._table.typed.numbers and self._mark == ",":
            raise AmbiguousNumber(f"{text!r} is a number in one cell and text in another; make both numbers")
        bare = _bare(text)
        if fraction_of := _FRACTION.fullmatch(bare):
            return int(fraction_of[1]) / int(fraction_of[2]) / (100 if text.strip().endswith("%") else 1)
        mark = _decimal_mark(bare) or self._mark
        # A lone point is taken as decimal, except where semicolons hint at decimal commas.
        in_doubt = mark is None and ("," in bare or self._table.separator == ";")
        if in_doubt and any(pattern.fullmatch(bare) for pattern in _GROUPED.values()):
            remedy = "settle it with --decimal" if self._table.has_options else "write it without that mark, or add a 0"
            raise AmbiguousNumber(f"{text.strip()!r} could be decimal or thousands; {remedy}")
        mark = mark or "."
        whole, _, fraction = bare.partition(mark)
        if _GROUPED[_OTHER[mark]].fullmatch(whole):
            whole = whole.replace(_OTHER[mark], "")
        bare = f"{whole}.{fraction}" if mark in bare else whole
        if not _PLAIN.fullmatch(bare) or not math.isfinite(float(bare)):
            raise InputError(f"{text.strip()[:40]!r} is not a number" if text.strip() else "the cell is empty")
        if text.strip().endswith("%"):
            return float(bare) / 100 if "e" in bare.lower() else float(f"{bare}e-2")
        return float(bare)

    def number(self, row: Row, column: int) -> float:
        text = row[1][column]
        try:
            if text not in self._known:
                self._known[text] = self.parse(text)
            return self._known[text]
        except InputError as error:
            raise self._table.error(str(error), row[0], column) from None

    def whole(self, row: Row, column: int, low: int = 0, high: int = 10**12) -> int:
        text = row[1][column]
        value = int(text) if text.isascii() and text.isdigit() and len(text) < 18 else self.number(row, column)
        if value != int(value) or not low <= value <= high:
            span = f"from {low} " + ("up" if high == 10**12 else f"to {high}")
            raise self._table.error(f"{text!r} is not a whole number {span}", row[0], column)
        return int(value)
