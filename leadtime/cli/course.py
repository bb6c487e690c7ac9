"""The command that hands out the course."""

from pathlib import Path
from typing import Annotated

import typer

from leadtime.cli.common import AsJson, job


def course(
    folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="Where to write. No file there is replaced.")],
    answers: Annotated[bool, typer.Option("--answers", help="Include the answers to the exercises.")] = False,
    as_json: AsJson = False,
) -> None:
    """Write the course's notebooks, to set as homework."""
    with job(as_json) as run:
        from leadtime.course.handout import write_course
        from leadtime.results.page import Page

        files = write_course(folder, answers=answers)
        lessons = sum(path.suffix == ".ipynb" for path in files)
        page = Page().say(
            f"Wrote {lessons} lessons to {folder}, {'with' if answers else 'without'} the answers.",
            f"Start with {folder / 'README.md'}.",
        )
        run.finish({"folder": str(folder), "answers": answers, "files": [str(path) for path in files]}, page)


COMMANDS = (course,)
