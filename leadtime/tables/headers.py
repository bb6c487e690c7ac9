"""Which row of a table is its header, and which later rows are headers again."""

import re

from leadtime.tables.cells import key_of

_WORD = re.compile(r"[^\W\d]")
_PERIOD = re.compile(r"(19|20)\d\d([-/. ]?\w|$)|\d\d?[-/.]\w+[-/.]\d|\d\d?[-/.](19|20)\d\d$")


def header_score(cells: list[str], wanted: set[str], has_periods: bool) -> tuple[int, int]:
    """Wanted names first; then the most words, which a title has fewer of, and a row of numbers none.

    With ``has_periods``, dates head columns as words do.
    """
    keys = [key_of(cell) for cell in cells[:2000]]
    headings = sum(bool(_WORD.match(key) or (has_periods and _PERIOD.match(key))) for key in keys)
    return len(wanted.intersection(keys)), headings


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
