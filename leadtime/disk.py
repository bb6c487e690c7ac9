"""Reads files as text, and writes them whole or not at all. Errors name their file."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import secrets
import shutil
import stat
import tempfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dp.errors import InputError, TooLarge

PathLike = str | os.PathLike[str]

_outputs: ContextVar[tuple[PathLike, ...]] = ContextVar("outputs", default=())

# Longest first: UTF-32's little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SAMPLE = 1 << 20
_PACKINGS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh91AY": bz2.open, b"\xfd7zXZ\0": lzma.open}
_WESTERN = ("cp1252", "cp1250", "cp1254", "cp1257", "mac_roman", "cp850")
_OTHER_SCRIPTS = ("cp1251", "cp1253", "cp1255", "cp1256", "cp932", "gb18030", "cp949", "big5")


class FileError(InputError):
    """An input error whose message starts with its file."""


class FileTooLarge(FileError, TooLarge):
    """A file is past a size limit."""


@contextmanager
def about(path: PathLike) -> Iterator[None]:
    """Names the file in those input errors of a block that name none yet."""
    try:
        yield
    except FileError:
        raise
    except InputError as error:
        raise (FileTooLarge if isinstance(error, TooLarge) else FileError)(f"{path}: {error}") from None


@contextmanager
def naming_failures(path: PathLike, failure: str = "cannot write") -> Iterator[None]:
    """Turns an error of the system into one that names the path."""
    try:
        yield
    except OSError as error:
        raise FileError(f"{path}: {failure}: {error.strerror or error}") from None


def _resolved(path: PathLike) -> Path:
    with suppress(FileNotFoundError, NotADirectoryError):
        os.stat(path)  # raises for a loop of links, or a name that is too long
    return Path(os.path.realpath(path))


def _descriptor(path: PathLike) -> int | None:
    """The descriptor behind a name such as /dev/stdout, which must be written to and not replaced."""
    number = re.fullmatch(r"/(?:dev|proc/self)/fd/(\d+)", os.fspath(path))
    return int(number[1]) if number else {"/dev/stdout": 1, "/dev/stderr": 2}.get(os.fspath(path))


def _is_a_stream(path: PathLike) -> bool:
    """Whether it is a pipe or a device, which takes what is written and has no files beside it."""
    is_special = os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path))
    return is_special or _descriptor(path) is not None


def journal_beside(output: PathLike) -> Path | None:
    """The file in which a long job keeps its finished parts, until the output is whole."""
    return None if _is_a_stream(output) else Path(f"{output}.partial")


def _hidden_name() -> str:
    return f".{secrets.token_hex(6)}"


def _require_replaceable(file: Path) -> None:
    """A rename would ignore that a file is read-only. On Windows it fails while another program has the file open."""
    if not file.exists():
        return
    if not file.stat().st_mode & (stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH):
        raise PermissionError("it is read-only")
    try:
        os.close(os.open(file, os.O_WRONLY))  # this neither empties it nor changes its date
    except PermissionError:
        raise PermissionError("permission is denied; if it is open in Excel or another program, close it") from None


def _nearest_folder(target: Path) -> Path:
    """The innermost of a path's folders that exists already."""
    nearest = next((parent for parent in target.parents if os.path.lexists(parent)), target.parent)
    if not nearest.is_dir():
        raise NotADirectoryError(f"{nearest.name or nearest} is not a folder")
    return nearest


def require_room_for(path: PathLike, failure: str = "cannot write") -> None:
    """Refuses a place where no file or folder can be made. Only a trial can tell, and it leaves nothing behind."""
    with naming_failures(path, failure):
        target = _resolved(path)
        folder = _nearest_folder(target)
        trial = folder / _hidden_name()
        if folder == target.parent:
            trial.touch(exist_ok=False)
            trial.unlink()
            return
        try:
            (trial / target.relative_to(folder)).mkdir(parents=True)
        finally:
            shutil.rmtree(trial, ignore_errors=True)


def require_writable(path: PathLike) -> None:
    """Refuses before the work a file that ``replacing`` would fail to write after it. It changes nothing."""
    with naming_failures(path):
        if (descriptor := _descriptor(path)) is not None:
            os.write(descriptor, b"")
        elif _is_a_stream(path):
            if not os.access(path, os.W_OK):  # to open a pipe would wait for its reader
                raise PermissionError("permission is denied")
        elif os.path.isdir(path):
            raise IsADirectoryError("it is a folder")
        else:
            _require_replaceable(_resolved(path))
            require_room_for(path)


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A temporary path with the same ending, which becomes ``path`` if the block succeeds.

    A pipe or a device gets a copy of it instead.
    """
    with naming_failures(path):
        target, descriptor = _resolved(path), _descriptor(path)
        if descriptor is not None or (target.exists() and not target.is_file()):
            with tempfile.TemporaryDirectory() as folder:
                yield (draft := Path(folder, f"draft{Path(path).suffix}"))
                with draft.open("rb") as source, open(path if descriptor is None else os.dup(descriptor), "wb") as sink:
                    shutil.copyfileobj(source, sink)
            return
        _require_replaceable(target)
        draft = target.with_name(_hidden_name() + target.suffix[:20])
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
    """Notes that a file is an input, so that no result replaces it. It is called for every file that is read."""
    for output in _outputs.get():
        if os.path.exists(output) and os.path.samefile(output, file):
            raise FileError(f"{output}: cannot write: the command also reads this file")


@contextmanager
def guarding(outputs: Iterable[PathLike | None]) -> Iterator[None]:
    """Stops a command, before its work, if a result cannot be written or would replace an input or another result."""
    named, taken = tuple(filter(None, outputs)), set[Path]()
    for output in named:
        require_writable(output)
        target = _resolved(output)
        if target in taken and _descriptor(output) is None:
            raise FileError(f"{output}: cannot write: the command also writes another result to this file")
        if any(other in target.parents or target in other.parents for other in taken):
            raise FileError(f"{output}: cannot write: one result's file would be the folder of another")
        taken.add(target)
    token = _outputs.set(named)
    try:
        yield
    finally:
        _outputs.reset(token)


@contextmanager
def open_bytes(file: Path) -> Iterator[Any]:
    """The file's content, unpacked if it is compressed."""
    with file.open("rb") as stream:
        head = stream.read(8)
    try:
        with next((unpack for mark, unpack in _PACKINGS.items() if head.startswith(mark)), open)(file, "rb") as stream:
            yield stream
    except (EOFError, OSError, lzma.LZMAError, zlib.error) as error:
        raise FileError(f"{file}: cannot read: {error}") from None


def is_packed(file: Path) -> bool:
    with open_bytes(file) as stream:
        return not isinstance(stream, io.BufferedReader)


def _unpacked_size(stream: Any, limit: int) -> int:
    size = 0
    while size <= limit and (block := stream.read(_SAMPLE)):
        size += len(block)
    return size


def checked_file(path: PathLike, limit: int, when_unpacked: bool = True) -> Path:
    """A file that can be read, and is within the limit. A reader that counts for itself can spare the unpacking."""
    file = Path(path)
    try:
        size = file.stat().st_size
        if not file.is_file():
            raise FileError(f"{path}: cannot read: it is {'a folder' if file.is_dir() else 'not an ordinary file'}")
        file.open("rb").close()
    except (OSError, ValueError) as error:
        if isinstance(error, FileError):
            raise
        raise FileError(f"{path}: cannot read: {getattr(error, 'strerror', None) or error}") from None
    protect_input(file)
    if when_unpacked and is_packed(file):
        with open_bytes(file) as stream:
            size = _unpacked_size(stream, limit)
    if size > limit:
        raise FileTooLarge(f"{path}: {size / 1e6:,.0f} MB is past the limit of {limit / 1e6:,.0f} MB")
    return file


@dataclass(frozen=True)
class Encoding:
    """How to decode a file, and how sure that is."""

    name: str
    errors: str = "strict"
    note: str = ""  # set where the reading is a guess
    is_doubtful: bool = False  # a guess between scripts, which often fails on a few words
    is_code_page: bool = False  # one that was guessed


@contextmanager
def open_text(file: Path, encoding: Encoding) -> Iterator[io.TextIOWrapper]:
    """Any line ends are read as newlines."""
    with open_bytes(file) as stream:
        yield io.TextIOWrapper(stream, encoding.name, encoding.errors)


def detect_encoding(file: Path, declared: str | None = None, expected: Iterable[str] = ()) -> Encoding:
    """Finds a file's encoding. ``expected`` are words that it should hold, which tell code pages apart."""
    if declared is not None:
        try:
            b" ".decode(declared, "ignore")
        except LookupError:
            raise FileError(f"{file}: --encoding: unknown encoding {declared!r}") from None
        return Encoding("utf-8-sig" if codecs.lookup(declared).name == "utf-8" else declared)
    with open_bytes(file) as stream:
        head = block = stream.read(_SAMPLE)
        for mark, name in _MARKS:
            if block.startswith(mark):
                return Encoding(name)
        even, odd = block[0:2000:2].count(0), block[1:2000:2].count(0)
        if max(even, odd) > max(len(block[:2000]) / 8, 8 * min(even, odd)):
            return Encoding("utf-16-be" if even > odd else "utf-16-le")
        if b"\0" in block.rstrip(b"\0"):
            raise FileError(f"{file}: not a text file (it has a NUL byte)")
        decoder = codecs.getincrementaldecoder("utf-8")()
        try:
            while block:
                decoder.decode(block)
                following = stream.read(_SAMPLE)
                decoder.decode(b"", final=not following)
                block = following
        except UnicodeDecodeError:
            return _not_utf8(block if block is head else head + block, expected)
    return Encoding("utf-8")


def _not_utf8(sample: bytes, expected: Iterable[str]) -> Encoding:
    as_utf8 = sample.decode("utf-8", "replace")
    if 4 * as_utf8.count("\ufffd") < len(re.findall(r"[^\x00-\x7f]", as_utf8)):
        return Encoding("utf-8", "replace", "the file is UTF-8 with a few invalid bytes, which were replaced")
    words = [word.casefold() for word in expected if not word.isascii()]
    if words:
        for name in (*_WESTERN, *_OTHER_SCRIPTS):
            text = sample.decode(name, "replace").casefold()
            if all(word in text for word in words):
                return Encoding(name, "replace")
    # Western text has its accents one or two at a time; other scripts come in runs.
    high = b" ".join(re.findall(rb"[\x80-\xff]+", sample))
    name = "latin-1" if re.search(rb"[\x81\x8d\x8f\x90\x9d]", high) else "cp1252"
    in_runs = 2 * sum(len(run) for run in high.split() if len(run) > 2) > len(high.replace(b" ", b""))
    if in_runs:
        from charset_normalizer import from_bytes

        lines = b"\n".join(line for line in sample.splitlines()[:5000] if not line.isascii())
        best = from_bytes(lines, cp_isolation=list(_OTHER_SCRIPTS)).best()
        name = best.encoding if best else name
    return Encoding(name, "replace", f"the file is not UTF-8 and was read as {name}", in_runs, is_code_page=True)


def read_text(path: PathLike, limit: int, comment: str | None = None, declared: str | None = None) -> str:
    """A small file's text, with any line ends turned into newlines.

    Text in a doubtful code page is refused, except after the ``comment`` mark, where it does no harm.
    """
    file = checked_file(path, limit)
    encoding = detect_encoding(file, declared)
    try:
        with open_text(file, encoding) as stream:
            text = stream.read().lstrip("\ufeff").rstrip("\x1a\0")
    except UnicodeError:
        raise FileError(f"{path}: not valid {encoding.name} text; save it as UTF-8") from None
    for number, line in enumerate(text.split("\n") if encoding.is_doubtful and comment else (), start=1):
        if not line.partition(comment or "")[0].isascii():
            raise FileError(f"{path}: line {number}: cannot tell which code page this is in; save the file as UTF-8")
    return text
