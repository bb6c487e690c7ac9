"""Rewrites the table of what needs which method in large-models.md, from what the engines declare."""

import re
from pathlib import Path

from leadtime.engines.engine import SearchesLevels
from leadtime.engines.table import all_engines
from leadtime.model.features import ANY_HOOK, WORDS

PAGE = Path(__file__).with_name("large-models.md")
_TABLE = re.compile(r"^\| Feature \|.*\n(?:\|.*\n)+", re.MULTILINE)


def _as_written(name: str, words: str) -> str:
    if name.startswith(("method_", "model_")):
        return f"`--{words}`"
    if name == "dynamics":
        return f"{words}, unless they override a function in the last row"
    return f"`{words}`" if name == words else words


def method_table() -> str:
    """Features that the same methods support share a row."""
    engines = all_engines()
    rows: dict[tuple[bool, ...], list[str]] = {}
    of_any_dynamics = tuple("dynamics" in engine.supports for engine in engines)
    for name, words in WORDS.items():
        supported = tuple(name in engine.supports for engine in engines)
        if name in ANY_HOOK and supported == of_any_dynamics:
            continue  # only the exceptions are listed
        rows.setdefault(supported, []).append(_as_written(name, words))
    searching = tuple(issubclass(engine, SearchesLevels) for engine in engines)
    rows.setdefault(searching, []).append("`ration`")
    lines = [["Feature", *(engine.title.removeprefix("the ") for engine in engines)]]
    lines.append(["---"] * len(lines[0]))
    for supported in sorted(rows, key=sum, reverse=True):
        lines.append(
            ["; ".join(dict.fromkeys(rows[supported])), *("yes" if is_supported else "" for is_supported in supported)]
        )
    return "".join(f"| {' | '.join(cells)} |\n" for cells in lines)


def updated_page() -> str:
    page, count = _TABLE.subn(lambda _: method_table(), PAGE.read_text(encoding="utf-8"))
    assert count == 1, "the page has lost its table"
    return page


if __name__ == "__main__":
    PAGE.write_text(updated_page(), encoding="utf-8")
