"""Numbers or booleans in text, as people type masks and as programs and spreadsheets save them."""

import codecs
import re
import unicodedata
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from sparsescan.errors import InputError
from sparsescan.io.limits import MOST_TEXT_BYTES, memory
from sparsescan.io.stored import Arrays, Stored

_BOOLEANS = {"true": 1.0, "false": 0.0}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?|nan")
_WRAPPING = str.maketrans(dict.fromkeys("[](){}\"'`“”‘’\ufeff\x1a", " "))
# What spreadsheets put in place of a value. It must not pass for a heading or a comment.
_MISSING = re.compile(
    r"""(?:^|[,;\t])\s*"?(#(?:n/a|name\?|[a-z/0]+!)|n/?a|null|none|inf(?:inity)?)"?\s*(?:$|[,;\t])""",
    re.IGNORECASE,
)
_COLUMN_FIRST = re.compile(r"(col(umn)?|kx|line)s? (row|ky|depth)s?")


def contents(path: Path, resources: ExitStack) -> Arrays:
    if (size := path.stat().st_size) > MOST_TEXT_BYTES:
        raise InputError(
            f"too large: {memory(size)} of text, and the limit is {memory(MOST_TEXT_BYTES)}"
        )
    text = unicodedata.normalize("NFKC", decode(path.read_bytes())).replace("−", "-")
    rows: list[list[float]] = []
    notes, heading = [], ""
    for number, line in enumerate(text.splitlines(), 1):
        if missing := _MISSING.search(line):
            raise InputError(f"line {number}: {missing[1]!r} stands in place of a value")
        words = _words(re.split("[#%]", line)[0], number)
        values = [_value(word) for word in words]
        if words and None not in values:
            rows.append([value for value in values if value is not None])
        elif words and not rows and _is_heading(words, values):
            notes.append(f"Skipped line {number} of {path.name} as a heading.")
            heading = " ".join(words)
        elif words:
            word = words[values.index(None)][:20]
            raise InputError(f"line {number}: {word!r} is neither a number nor true or false")
    if not rows:
        raise InputError("holds no numbers")
    # Lines of unequal length are one list that was wrapped.
    array = np.array(rows) if len(set(map(len, rows))) == 1 else np.concatenate(rows)
    if array.shape[1:] == (2,) and _COLUMN_FIRST.fullmatch(heading):
        array = array[:, ::-1]
        notes.append("By that heading, each pair has its column first.")
    return {"": Stored.of(array, notes=tuple(notes))}


def decode(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return content.decode("utf-32")
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16")
    if 0 in content[:2]:
        return content.decode("utf-16-le" if content[0] else "utf-16-be")
    # Digits are the same in every code page, so only headings and comments can be garbled.
    return content.decode("utf-8-sig", errors="replace")


def _words(line: str, number: int) -> list[str]:
    blank = line.strip() in ('""', "''")
    line = line.translate(_WRAPPING).strip().lower()
    if re.fullmatch(r"[01]{8,}", line):
        return list(line)
    if re.search(r"[;\t]", line.rstrip(",;")):
        # Between semicolons or tabs, a lone comma is a decimal mark.
        line = re.sub(r"(?<![^;\s])([+-]?\d+),(\d+)(?![\d,.])", r"\1.\2", line)
    cells = re.split(r"\s*[,;|]\s*|\s+", line.rstrip(",;| \t"))
    if blank or ("" in cells and any(_value(cell) is not None for cell in cells)):
        raise InputError(f"line {number} has an empty cell")
    return [cell for cell in cells if cell]


def _value(word: str) -> float | None:
    return float(word) if _NUMBER.fullmatch(word) else _BOOLEANS.get(word)


def _is_heading(words: list[str], values: list[float | None]) -> bool:
    """Text that begins with a word, and is not a mistyped value or a labelled list."""
    numbers = sum(value is not None for value in values)
    return values[0] is None and words[0][0].isalpha() and numbers < len(words) / 2
