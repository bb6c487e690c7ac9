"""Results as rows: a table in a notebook, and a DataFrame where pandas is installed."""

import dataclasses
from collections.abc import Mapping
from html import escape
from typing import Any, TypeVar

import numpy as np

Record = dict[str, Any]
Item = TypeVar("Item")
_ROWS_SHOWN = 60


def record_of(result: Any) -> Record:
    """A dataclass or a mapping as one row. Nested ones get dotted names; series of numbers are left out."""
    if dataclasses.is_dataclass(result):
        result = {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}
    record: Record = {}
    for name, value in result.items():
        if isinstance(value, Mapping) or dataclasses.is_dataclass(value):
            record |= {f"{name}.{key}": part for key, part in record_of(value).items()}
        elif isinstance(value, tuple):
            record[name] = "; ".join(map(str, value))
        elif not isinstance(value, list | np.ndarray):
            record[name] = value
    return record


class Tabular:
    """A result with rows, and with remarks that must not be parted from them, such as what is unproven."""

    def to_records(self) -> list[Record]:
        """The rows, each as a dictionary by column."""
        return [record_of(self)]

    def _remarks(self) -> list[str]:
        return []

    def to_frame(self) -> Any:
        """The rows as a pandas DataFrame, with any remarks in its ``attrs["notes"]``.

        Raises:
            ImportError: pandas is not installed. ``to_records`` works without it.
        """
        try:
            import pandas
        except ImportError:
            raise ImportError("to_frame needs pandas: pip install pandas, or use to_records()") from None
        frame = pandas.DataFrame(self.to_records())
        frame.attrs["notes"] = list(filter(None, self._remarks()))
        return frame

    def _repr_html_(self) -> str:
        lines, remarks = _shown(self)
        html = "".join(_line("td" if at else "th", line) for at, line in enumerate(lines))
        paragraphs = "".join(f"<p>{escape(remark)}</p>" for remark in remarks)
        return f'<div style="overflow-x:auto"><table>{html}</table></div>{paragraphs}'


class Rows(list[Item], Tabular):
    """A list of results that is also a table."""

    def to_records(self) -> list[Record]:
        """The rows, each as a dictionary by column."""
        return [item.to_records()[0] if isinstance(item, Tabular) else record_of(item) for item in self]


def _shown(result: Tabular) -> tuple[list[list[str]], list[str]]:
    """The lines of its table, and the remarks under that."""
    records = result.to_records()
    columns = list(dict.fromkeys(name for record in records for name in record))
    rows = [[_text(record.get(name)) for name in columns] for record in records[:_ROWS_SHOWN]]
    lines = [columns, *rows]
    if 0 < len(rows) < len(columns) / 3:  # a few wide rows read better on their side
        lines = [list(line) for line in zip(*lines, strict=True)]
    hidden = f"{len(records) - len(rows):,} more rows are in to_frame()." if len(records) > len(rows) else ""
    return lines, list(filter(None, (hidden, *result._remarks())))


def as_text(result: Tabular) -> str:
    """For a terminal, what a notebook shows."""
    lines, remarks = _shown(result)
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    table = ("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)
    return "\n".join([*table, *remarks])


def _text(value: Any) -> str:
    if value is None:
        return ""
    if not isinstance(value, float):
        return str(value)
    return f"{value:,.2f}" if abs(value) >= 1e4 else f"{round(value, 9) + 0.0:,.6g}"


def _line(tag: str, cells: list[str]) -> str:
    return "<tr>" + "".join(f"<{tag}>{escape(str(cell))}</{tag}>" for cell in cells) + "</tr>"
