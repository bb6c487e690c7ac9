"""A short document that prints in a terminal and displays in a notebook."""

import re
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from html import escape

WIDTH, SCREEN_LINES = 80, 24  # of a plain terminal
_NARROW_COLUMNS = 4
_PAGE_WIDTH, _WRAPPED = 96, 14  # in characters: what the report fits, and where a long cell wraps


@dataclass(frozen=True)
class Grid:
    """A table of text."""

    header: Sequence[str]
    rows: list[Sequence[str]]

    @property
    def numeric(self) -> list[bool]:
        """Columns of numbers are set flush right."""
        return [all(not row[at] or row[at][0] in "0123456789+-" for row in self.rows) for at in range(len(self.header))]


@dataclass
class Page:
    """Sentences, named facts and tables, in the order in which they are shown."""

    blocks: list[str | dict[str, str] | Grid] = field(default_factory=list)
    is_one_screen: bool = False  # then it gives up blank lines until it fits

    def say(self, *paragraphs: str) -> "Page":
        self.blocks.extend(filter(None, paragraphs))
        return self

    def gap(self) -> "Page":
        """Parts two sentences by a blank line."""
        self.blocks.append("")
        return self

    def facts(self, facts: dict[str, str]) -> "Page":
        self.blocks.append(facts)
        return self

    def table(self, header: Sequence[str], rows: Iterable[Sequence[str]]) -> "Page":
        if listed := list(rows):
            self.blocks.append(Grid(header, listed))
        return self

    def text(self) -> str:
        parts = []
        for before, block in zip([None, *self.blocks], self.blocks, strict=False):
            # Sentences stay together, and so does a table with the sentence that introduces it.
            joined = isinstance(before, str) and (isinstance(block, str) or before.endswith(":"))
            parts.append(("" if joined or before is None else "\n") + _as_text(block))
        lines = re.sub("\n{3,}", "\n\n", "\n".join(parts)).splitlines()
        while self.is_one_screen and len(lines) >= SCREEN_LINES and "" in lines:  # the prompt needs a line too
            lines.remove("")
        return "\n".join(lines)

    def html(self) -> str:
        return "\n".join(_as_html(block) for block in self.blocks if block)


def promises_key(page: Page, states: Iterable[str]) -> Page:
    """Explains a table's "promised 1+0", where it has that and the page has not done so yet."""
    key = "'Promised 1+0' means 1 unit for the nearest cycle start, 0 for the one after, and so on."
    is_needed = any(re.search(r"promised \d+\+", state) for state in states)
    return page.say(key) if is_needed and key not in page.blocks else page


def _as_text(block: str | dict[str, str] | Grid) -> str:
    if isinstance(block, str):
        return textwrap.fill(block, WIDTH, break_long_words=False, break_on_hyphens=False)
    if isinstance(block, dict):
        indent = max(map(len, block)) + 2
        wrapped = (
            textwrap.fill(
                value,
                WIDTH,
                initial_indent=key.ljust(indent),
                subsequent_indent=" " * indent,
                break_on_hyphens=False,
            )
            for key, value in block.items()
        )
        return "\n".join(wrapped)
    rows, numeric = [block.header, *block.rows], block.numeric
    widths = [max(len(row[at]) for row in rows) for at in range(len(block.header))]
    lines = (
        "  ".join(c.rjust(w) if right else c.ljust(w) for c, w, right in zip(row, widths, numeric, strict=True))
        for row in rows
    )
    return "\n".join(line.rstrip() for line in lines)


def _as_html(block: str | dict[str, str] | Grid) -> str:
    if isinstance(block, str):
        return f"<p>{escape(block)}</p>"
    left = ' style="text-align:left"'
    if isinstance(block, dict):
        rows = "".join(
            f"<tr><th{left}>{escape(key)}</th><td{left}>{escape(value)}</td></tr>" for key, value in block.items()
        )
        return f"<table>{rows}</table>"
    styles = [' style="text-align:right"' if right else left for right in block.numeric]

    head = "".join(f"<th{style}>{escape(name)}</th>" for name, style in zip(block.header, styles, strict=True))
    # The labels let a narrow page set a wide table's rows as blocks.
    starts = [f'<td{style} data-label="{escape(name)}">' for name, style in zip(block.header, styles, strict=True)]
    body = "".join(
        "<tr>" + "".join(f"{start}{escape(cell)}</td>" for start, cell in zip(starts, row, strict=True)) + "</tr>"
        for row in block.rows
    )
    words = zip([max(name.split() or [""], key=len) for name in block.header], *block.rows, strict=True)
    width = sum(2 + min(_WRAPPED, max(map(len, column))) for column in words)
    kind = ""
    if width > _PAGE_WIDTH:
        kind = ' class="wide widest"'
    elif len(block.header) > _NARROW_COLUMNS:
        kind = ' class="wide"'
    return f'<div class="scroll"><table{kind}><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table></div>'
