"""Errors that name their file, once."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

from dp.errors import InputError, TooLarge

PathLike = str | os.PathLike[str]


class FileError(InputError):
    """An input error whose message starts with its file."""


class FileTooLarge(FileError, TooLarge):
    pass


@contextmanager
def about(path: PathLike) -> Iterator[None]:
    """Names the file in those input errors of a block that name none yet."""
    try:
        yield
    except FileError:
        raise
    except InputError as error:
        raise (FileTooLarge if isinstance(error, TooLarge) else FileError)(f"{path}: {error}") from None
