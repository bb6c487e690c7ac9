"""Rows of text, and what each one is: the header, a repeated header, a total, or data."""

import itertools
import re
import unicodedata
from collections.abc import Sequence

import numpy as np

Row = tuple[int, list[str]]  # its line number, and its cells

_WORD = re.compile(r"[^\W\d]")
_PERIOD = re.compile(r"(19|20)\d\d([-/. ]?\w|$)|\d\d?[-/.]\w+[-/.]\d|\d\d?[-/.](19|20)\d\d$")

# These mark a total wherever they stand in a cell, as in "North Total".
CLEAR_WORDS = (
    "totals?|sub-?total|summe|gesamt|gesamtsumme|gesamtergebnis|zwischensumme|totale|totaal|totalt|yhteensä|razem|celkem"
    "|toplam|итого|всего|合计|合計|总计|總計|합계"
)
# These do only as the whole cell.
OTHER_WORDS = (
    "sum|somme|suma|soma|summa|zusammen|σ|all (?:products|items)|overall result|summary"
    "|average|avg|durchschnitt|moyenne|promedio"
)
_MORE_AVERAGES = r"mean|mittel\w*|media|média|gemiddeld\w*|среднее|平均"
_SUMMARY = re.compile(rf"(.* )?({CLEAR_WORDS})( .*)?|{OTHER_WORDS}|{_MORE_AVERAGES}")
_AFTER_TOTAL = r" général| general| geral| (of )?all( \w+)?"
_ONLY_A_TOTAL = re.compile(rf"(grand |sub |overall )?({CLEAR_WORDS})({_AFTER_TOTAL})?|all( products| items)?|average")
_MOST_ROWS_SUMMED = 5_000  # in a longer table, only the word shows a total


def key_of(text: str) -> str:
    """A name as it is compared: any letter case, spacing and hyphens, and without a spreadsheet's text mark."""
    text = unicodedata.normalize("NFKC", text).replace("\ufeff", "").replace("\u200b", "").replace("_", " ")
    return " ".join(re.sub(r"(?<=[^\W\d])-(?=[^\W\d])", " ", text).split()).casefold().lstrip("'")


def header_score(cells: list[str], wanted: set[str], has_periods: bool) -> tuple[int, int]:
    """How much a row looks like the header.

    Wanted names count first; then the number of words, which a title has fewer of, and a row of numbers none. With
    ``has_periods``, dates head columns as words do.
    """
    keys = [key_of(cell) for cell in cells[:2000]]
    headings = sum(bool(_WORD.match(key) or (has_periods and _PERIOD.match(key))) for key in keys)
    if has_periods:
        headings += _longest_count(keys)
    return len(wanted.intersection(keys)), headings


def _longest_count(keys: list[str]) -> int:
    """How many cells count 1, 2, 3 and so on, as numbered periods do; 0 for fewer than three."""
    first = keys.index("1") if "1" in keys else len(keys)
    counted = sum(
        1 for _ in itertools.takewhile(lambda cell: cell[1] == str(cell[0]), enumerate(keys[first:], start=1))
    )
    return counted if counted >= 3 else 0


def looks_like_a_period(text: str) -> bool:
    return bool(_PERIOD.match(text) or re.fullmatch(r"[^\W\d]{3,9}([- ]\d{2,4})", text))


class HeaderSpotter:
    """Knows a header when it comes again, as where two exports were pasted together."""

    def __init__(self, header: list[str]):
        self._keys = [key_of(name) for name in header]
        self._words = set(filter(_WORD.match, self._keys))
        # What `probe_of` makes of the headings. Most rows have none of these, and need no closer look.
        spellings = (*header, *self._keys, *(key.replace(" ", "_") for key in self._keys))
        self.probes = {probe_of(name) for name in spellings} - {""}

    def is_header(self, cells: list[str]) -> bool:
        """Whether the row repeats the header, or has most of its words and nothing but words beside them."""
        if self.probes.isdisjoint(map(probe_of, cells)):
            return False
        keys = [key_of(cell) for cell in cells]
        if keys == self._keys:
            return True
        shared = len(self._words.intersection(keys))
        others = set(keys) - {"", *self._keys}
        return shared >= 2 and 2 * shared > len(self._words) and all(map(_WORD.match, others))


def probe_of(cell: str) -> str:
    return cell.strip().lower()


def is_summary_word(text: str) -> bool:
    return bool(_SUMMARY.fullmatch(key_of(text).rstrip(".:")))


def is_only_a_total(name: str) -> bool:
    """Whether a name is such as "Total" or "Grand total:", which no product is called."""
    return bool(_ONLY_A_TOTAL.fullmatch(key_of(name).strip(".:*- ")))


def words_in(cells: Sequence[str]) -> list[str]:
    """The cells that are text, and not a number or a spreadsheet's error."""
    return [cell for cell in cells if re.search(r"[^\W\d]", cell) and cell[0] not in "#0123456789"]


def last_sums_up(rows: Sequence[Row], width: int) -> tuple[str, int]:
    """As ``summary_kind``, for a table's last row against those above it that are no summaries."""
    if len(rows) - 1 > _MOST_ROWS_SUMMED:
        return "", 0
    *above, last = (cells for _, cells in rows)
    return summary_kind(last[:width], [row for row in above if not any(map(is_summary_word, words_in(row)[:1]))])


def _number(text: str) -> tuple[float, float]:
    """A cell's number with either decimal mark, and how far rounding may have moved it."""
    parts = re.fullmatch(r"[^\w.,-]*(-?\d*)(?:[.,](\d+))?\s*(%?)\W*", text.strip())
    if not parts or not (parts[1].strip("-") or parts[2]):
        return np.nan, 0.0
    scale, decimals = 0.01 if parts[3] else 1.0, len(parts[2] or "")
    rounding = 0.51 * 10.0**-decimals if decimals > 1 else 0.0
    return float(f"{parts[1] or 0}.{parts[2] or 0}") * scale, scale * rounding


def summary_kind(candidate: Sequence[str], others: Sequence[Sequence[str]]) -> tuple[str, int]:
    """Whether all of a row's numbers are the "total" or the "average" of the others, and how many figures show it.

    It is ("", 0) if they are neither.
    """
    values, slack = np.array([_number(text) for text in candidate]).reshape(-1, 2).T
    filled = np.flatnonzero(~np.isnan(values))
    if len(others) < 2 or not filled.size:
        return "", 0
    table = np.array([[_number(row[at])[0] for at in filled.tolist()] for row in others])
    sums, counts = np.nansum(table, axis=0), np.maximum(1, (~np.isnan(table)).sum(axis=0))
    varies = np.nan_to_num(np.abs(table - sums / counts)).max(axis=0) > 1e-12
    for kind, expected, telling in (("total", sums, (sums != 0) & (counts > 1)), ("average", sums / counts, varies)):
        if telling.any() and np.all(np.abs(values[filled] - expected) <= slack[filled] + 1e-9 * np.abs(expected)):
            return kind, int(telling.sum())
    return "", 0
