"""Writing a file whole or not at all, and never over an input."""

import os
import re
import secrets
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from leadtime.disk.naming import FileError, PathLike

_outputs: ContextVar[tuple[PathLike, ...]] = ContextVar("outputs", default=())


@contextmanager
def _named(path: PathLike) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise FileError(f"{path}: cannot write: {error.strerror or error}") from None


def _resolved(path: PathLike) -> Path:
    with suppress(FileNotFoundError):
        os.stat(path)  # raises for a loop of links, or a name that is too long
    return Path(os.path.realpath(path))


def _descriptor(path: PathLike) -> int | None:
    """That of a name such as /dev/stdout, which must be written to and not replaced."""
    number = re.fullmatch(r"/(?:dev|proc/self)/fd/(\d+)", os.fspath(path))
    return int(number[1]) if number else {"/dev/stdout": 1, "/dev/stderr": 2}.get(os.fspath(path))


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A temporary path with the same ending, which becomes ``path`` if the block succeeds.

    A pipe or a device gets a copy of it instead.
    """
    with _named(path):
        target, descriptor = _resolved(path), _descriptor(path)
        if descriptor is not None or (target.exists() and not target.is_file()):
            with tempfile.TemporaryDirectory() as folder:
                yield (draft := Path(folder, f"draft{Path(path).suffix}"))
                with draft.open("rb") as source, open(path if descriptor is None else os.dup(descriptor), "wb") as sink:
                    shutil.copyfileobj(source, sink)
            return
        draft = target.with_name(f".{secrets.token_hex(6)}{target.suffix[:20]}")
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
            yield draft
            with draft.open("r+b") as written:
                os.fsync(written.fileno())
            if target.exists():
                shutil.copymode(target, draft)
            draft.replace(target)
        finally:
            with suppress(OSError):
                draft.unlink()


def write_text(path: PathLike, text: str) -> None:
    with replacing(path) as draft:
        draft.write_bytes(text.encode())


def protect_input(file: Path) -> None:
    """Called for every file that is read, so also for those that another file names."""
    for output in _outputs.get():
        if os.path.exists(output) and os.path.samefile(output, file):
            raise FileError(f"{output}: cannot write: the command also reads this file")


@contextmanager
def guarding(outputs: Iterable[PathLike | None]) -> Iterator[None]:
    """Stops a command, before its work, from writing over a folder, an input or another of its results."""
    named, taken = tuple(filter(None, outputs)), set[Path]()
    for output in named:
        with _named(output):
            target = _resolved(output)
        if target.is_dir() or (target in taken and _descriptor(output) is None):
            cause = "it is a folder" if target.is_dir() else "the command also writes another result to this file"
            raise FileError(f"{output}: cannot write: {cause}")
        taken.add(target)
    token = _outputs.set(named)
    try:
        yield
    finally:
        _outputs.reset(token)
