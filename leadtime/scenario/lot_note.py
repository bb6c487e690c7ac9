"""The note by which a model that was fitted in lots says so. It travels in the scenario's file, to every report."""

from collections.abc import Iterable

_OPENING = "All quantities are in lots of "


def lot_note(lot_size: float) -> str:
    size = f"{lot_size:,.10g}"
    return f"{_OPENING}{size}: one unit here is {size} of the log's, and prices and costs are per lot."


def lot_notes_in(notes: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(note for note in notes if note.startswith(_OPENING)))
