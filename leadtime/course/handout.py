"""Writes the course to a folder, with or without its answers.

A lesson marks its answers in two ways. In text, an answer is a ``<details>`` block. In code, it is the line
``# Model answer`` and the rest of that cell.
"""

import json
import os
import re
from pathlib import Path
from typing import Any

from leadtime.course.sliders import WIDGET
from leadtime.disk import FileError, PathLike, naming_failures, write_text

LESSONS = Path(__file__).with_name("lessons")

_FOLDED_ANSWER = re.compile(r"\s*<details>.*?</details>", re.DOTALL)
_MODEL_ANSWER = re.compile(r"\s*^# Model answer$.*", re.DOTALL | re.MULTILINE)


def write_course(folder: PathLike, *, answers: bool = False) -> list[Path]:
    """Writes the course's notebooks, the files that they read, and a list of the lessons.

    It never replaces a file. One that is there already must be just as it would be written, or nothing is written.

    Args:
        folder: Where to write. It is made if it does not exist.
        answers: Whether to include the answers to the exercises.

    Returns:
        The course's files in the folder.

    Raises:
        InputError: The folder holds a different file under one of the course's names, or cannot be written.

    Example:
        >>> from leadtime.course import write_course
        >>> write_course("homework")[0].name
        '1-two-periods.ipynb'
    """
    texts = {Path(folder, source.name): _text_of(source, answers) for source in _sources()}
    _require_a_folder(folder)
    missing = [path for path in texts if not os.path.lexists(path)]
    changed = [path for path in texts if path not in missing and not _holds(path, texts[path])]
    if changed:
        others = f" (and so do {', '.join(path.name for path in changed[1:])})" if changed[1:] else ""
        raise FileError(
            f"{changed[0]}: differs from the file that would be written{others}. "
            "Nothing was written; name a new folder, or move what differs"
        )
    for path in missing:
        write_text(path, texts[path])
    return list(texts)


def _sources() -> list[Path]:
    """The notebooks in their order, and then the other files."""
    notebooks = sorted(LESSONS.glob("*.ipynb"), key=lambda path: int(path.name.partition("-")[0]))
    others = [path for pattern in ("*.md", "*.toml", "*.csv") for path in sorted(LESSONS.glob(pattern))]
    return notebooks + [path for path in others if path.name != "ruff.toml"]


def _require_a_folder(folder: PathLike) -> None:
    if "\0" in os.fspath(folder):
        raise FileError(f"{os.fspath(folder)!r}: cannot write the course: a name cannot hold a NUL")
    with naming_failures(folder, "cannot write the course"):
        target = Path(folder).absolute()
        nearest = next(path for path in (target, *target.parents) if os.path.lexists(path))
        if not nearest.is_dir():
            raise FileError(f"{folder}: cannot write the course: {nearest.name} is not a folder")


def _holds(path: Path, text: str) -> bool:
    content = text.encode()
    with naming_failures(path, "cannot read"):
        return path.is_file() and path.stat().st_size == len(content) and path.read_bytes() == content


def _text_of(source: Path, answers: bool) -> str:
    text = source.read_text("utf-8")
    if source.suffix != ".ipynb":
        return text
    notebook = json.loads(text)
    _drop_widgets(notebook)
    if not answers:
        _drop_answers(notebook)
    return json.dumps(notebook, indent=1, ensure_ascii=False) + "\n"


def _drop_widgets(notebook: dict[str, Any]) -> None:
    """A stored widget has lost its kernel, and Jupyter would show an error in place of the still picture."""
    notebook["metadata"].pop("widgets", None)
    for cell in notebook["cells"]:
        for output in cell.get("outputs", ()):
            output.get("data", {}).pop(WIDGET, None)


def _drop_answers(notebook: dict[str, Any]) -> None:
    """The lesson keeps its outputs, so that it can be read before it is run. The exercises lose theirs."""
    in_exercises = False
    for cell in notebook["cells"]:
        source = "".join(cell["source"])
        if cell["cell_type"] == "markdown":
            in_exercises = in_exercises or "## Exercises" in source
            source = _FOLDED_ANSWER.sub("", source)
        else:
            source, found = _MODEL_ANSWER.subn("", source)
            if found or in_exercises:
                cell.update(outputs=[], execution_count=None, metadata={})
        cell["source"] = source.splitlines(keepends=True)
