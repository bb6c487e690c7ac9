"""Rows of text, and how names in them are compared."""

import re
import unicodedata

Row = tuple[int, list[str]]  # its line number, and its cells


def key_of(text: str) -> str:
    """A name as it is compared: any letter case, spacing and hyphens, and without a spreadsheet's text mark."""
    text = unicodedata.normalize("NFKC", text).replace("\ufeff", "").replace("\u200b", "").replace("_", " ")
    return " ".join(re.sub(r"(?<=[^\W\d])-(?=[^\W\d])", " ", text).split()).casefold().lstrip("'")


def number_text(value: float) -> str:
    if value.is_integer():
        return str(int(value))
    text = repr(value)
    return text + "0" if text[-4:-3] == "." and "e" not in text else text  # 1.234 could be read as thousands
