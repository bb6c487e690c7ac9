"""Writing a file whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from leadtime.files.naming import FileError, PathLike


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A temporary path with the same ending, which becomes ``path`` if the block succeeds."""
    target = Path(path).resolve()
    if target.exists() and not target.is_file():
        raise FileError(f"{path}: cannot write: it is not an ordinary file")
    draft = target.with_name(f".{secrets.token_hex(6)}{target.suffix}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield draft
        with draft.open("r+b") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        raise FileError(f"{path}: cannot write: {error.strerror or error}") from None
    finally:
        if draft.parent.is_dir():
            draft.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    with replacing(path) as draft:
        draft.write_bytes(text.encode())


def check_outputs(outputs: Iterable[PathLike | None], inputs: Iterable[PathLike | None]) -> None:
    """Stops a command, before its work, from writing over a folder, an input or another of its results."""
    taken = {Path(str(path)).resolve() for path in inputs if path is not None}
    taken |= {path.with_name(path.name.rpartition("#")[0]) for path in taken if "#" in path.name[1:]}
    for output in filter(None, outputs):
        target = Path(output).resolve()
        if target in taken or target.is_dir():
            cause = "it is a folder" if target.is_dir() else "the command also reads or writes this file"
            raise FileError(f"{output}: cannot write: {cause}")
        taken.add(target)
