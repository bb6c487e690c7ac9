"""What a total or an average looks like. That alone never makes a complete record less than data."""

import re
from collections.abc import Sequence

import numpy as np

from leadtime.tables.cells import Row, key_of

# These mark a total wherever they stand in a cell, as in "North Total".
CLEAR_WORDS = (
    "totals?|sub-?total|summe|gesamt|gesamtsumme|gesamtergebnis|zwischensumme|totale|totaal|totalt|yhteensä|razem|celkem"
    "|toplam|итого|всего|合计|合計|总计|總計|합계"
)
# These do only as the whole cell.
OTHER_WORDS = "sum|somme|suma|soma|summa|zusammen|σ|all (?:products|items)|average|avg|durchschnitt|moyenne|promedio"
_MORE_AVERAGES = r"mean|mittel\w*|media|média|gemiddeld\w*|среднее|平均"
_SUMMARY = re.compile(rf"(.* )?({CLEAR_WORDS})( .*)?|{OTHER_WORDS}|{_MORE_AVERAGES}")
_MOST_ROWS_SUMMED = 5_000  # in a longer table, only the word shows a total


def is_summary_word(text: str) -> bool:
    return bool(_SUMMARY.fullmatch(key_of(text).rstrip(".:")))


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
    """Roughly, with either decimal mark: its value, and how far rounding may have moved it."""
    parts = re.fullmatch(r"[^\w.,-]*(-?\d*)(?:[.,](\d+))?\s*(%?)\W*", text.strip())
    if not parts or not (parts[1].strip("-") or parts[2]):
        return np.nan, 0.0
    scale, decimals = 0.01 if parts[3] else 1.0, len(parts[2] or "")
    rounding = 0.51 * 10.0**-decimals if decimals > 1 else 0.0
    return float(f"{parts[1] or 0}.{parts[2] or 0}") * scale, scale * rounding


def summary_kind(candidate: Sequence[str], others: Sequence[Sequence[str]]) -> tuple[str, int]:
    """("total" or "average", the figures that show it) if all of the candidate's numbers are such; else ("", 0)."""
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
