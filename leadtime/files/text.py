"""The one place where bytes become text."""

import codecs
import re
from pathlib import Path

from leadtime.files.naming import FileError, FileTooLarge, PathLike

# Longest first: UTF-32's little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SAMPLE = 1 << 20
_CODE_PAGES = [
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "cp1255",
    "cp1256",
    "cp932",
    "gb18030",
    "cp949",
    "big5",
]


def checked_file(path: PathLike, limit: int) -> Path:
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
    if size > limit:
        raise FileTooLarge(f"{path}: {size / 1e6:,.0f} MB is past the limit of {limit / 1e6:,.0f} MB")
    return file


def detect_encoding(file: Path, declared: str | None = None) -> tuple[str, bool]:
    """The encoding, and whether it is a guess among legacy code pages."""
    if declared is not None:
        try:
            b" ".decode(declared, "ignore")
        except LookupError:
            raise FileError(f"{file}: --encoding: unknown encoding {declared!r}") from None
        return ("utf-8-sig" if codecs.lookup(declared).name == "utf-8" else declared), False
    with file.open("rb") as stream:
        block = stream.read(_SAMPLE)
        for mark, encoding in _MARKS:
            if block.startswith(mark):
                return encoding, False
        even, odd = block[0:2000:2].count(0), block[1:2000:2].count(0)
        if max(even, odd) > max(len(block[:2000]) / 8, 8 * min(even, odd)):
            return ("utf-16-be" if even > odd else "utf-16-le"), False
        if b"\0" in block.rstrip(b"\0"):
            raise FileError(f"{file}: not a text file")
        decoder = codecs.getincrementaldecoder("utf-8")()
        try:
            while block:
                decoder.decode(block)
                following = stream.read(_SAMPLE)
                decoder.decode(b"", final=not following)
                block = following
        except UnicodeDecodeError:
            return _code_page(block), True
    return "utf-8", False


def _code_page(block: bytes) -> str:
    """Western text has its accents one or two at a time; other scripts come in runs, which a detector can tell."""
    words = re.findall(rb"[^\x00-\x2f]*[\x80-\xff][^\x00-\x2f]*", block[:200_000])
    sample = b" ".join(words)
    in_runs = sum(map(len, re.findall(rb"[\x80-\xff]{3,}", sample)))
    if 2 * in_runs > len(re.findall(rb"[\x80-\xff]", sample)):
        from charset_normalizer import from_bytes

        if best := from_bytes(sample, cp_isolation=_CODE_PAGES).best():
            return best.encoding
    return "latin-1" if re.search(rb"[\x81\x8d\x8f\x90\x9d]", block) else "cp1252"


def read_text(path: PathLike, limit: int) -> str:
    """A small file's text, with any line ends turned into newlines."""
    file = checked_file(path, limit)
    encoding, _ = detect_encoding(file)
    try:
        return file.read_text(encoding=encoding).lstrip("\ufeff").rstrip("\x1a\0")
    except UnicodeError:
        raise FileError(f"{path}: not valid {encoding} text; save it as UTF-8") from None
