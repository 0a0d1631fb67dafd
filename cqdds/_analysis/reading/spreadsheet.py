"""Decoding text, and parsing numbers as spreadsheets, MATLAB, pandas and R write them."""

import csv
import io
import json
import math
import re
from collections.abc import Iterable
from contextlib import suppress
from typing import TypeAlias

# A line number and its cells.
Row: TypeAlias = tuple[int, list[str]]

DELIMITERS = "\t;,|"
# The first bytes of .xlsx, .xls and MAT-files.
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"MATLAB 5", b"MATLAB 7")
# Maps typographic minus signs, spaces and apostrophes to ASCII.
_PLAIN_SIGNS = str.maketrans("−–\u00a0\u202f’", "--  '")
_MISSING = frozenset(["", "na", "n/a", "<na>", "none", "null", "missing", "-", "--", "—"])
# As Python prints NumPy's scalars and arrays of one number.
_WRAPPED = re.compile(r"np\.float\d+\((.+)\)|\[(.+)\]")
# A mean with its deviation, such as 1.5 ± 0.2 or 1.5 (0.2).
_ESTIMATE = re.compile(r"'?([^ ±(]+) ?(?:±|\+/-|\() ?(?:[\d.]|nan|inf).*", re.I)
_DECORATED = re.compile(r"[^\w]*\d+([.,]\d|%|e[-+])(?!.*[^\W\d]{3})", re.I)


def _number_pattern(decimal: str, groups: str) -> re.Pattern[str]:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{groups} ']\d{{3}})+)"
    digits = rf"({whole}([{decimal}]\d*)?|[{decimal}]\d+)"
    return re.compile(rf"[+-]?({digits}(e[+-]?\d+)?|inf|infinity|nan)", re.I | re.ASCII)


# The commonest form of number, which `float` parses directly.
_PLAIN = re.compile(r"-?[0-9]+(\.[0-9]+)?([eE][+-]?[0-9]+)?")
# The pattern of a number, by its decimal mark.
_NUMBERS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


def decode(content: bytes, encoding: str | None) -> str:
    if content.startswith(_WORKBOOKS):
        raise ValueError("this is a workbook or a MAT-file; save it as CSV")
    # This detects UTF-16 and UTF-32, by a byte-order mark or the positions of zero bytes.
    if (marked := json.detect_encoding(content)) != "utf-8":
        encoding = marked
    elif b"\0" not in content and b"\x1b" not in content:
        # Text in a code page is hardly ever valid as UTF-8 too.
        with suppress(UnicodeDecodeError):
            return content.decode()
    try:
        return content.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"the encoding {encoding!r} is unknown") from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"line {line} is not {encoding or 'UTF-8'} text; save the file as UTF-8, or "
            "name its encoding, as in --encoding cp1252"
        ) from None


def split(text: str, delimiter: str) -> list[Row]:
    """The rows that are not empty, with cells trimmed and empty last cells dropped."""
    lines = io.StringIO(text.rstrip("\x1a"), newline="")
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows = []
    try:
        for raw in reader:
            cells = [cell.strip().strip("\ufeff\u200b") for cell in raw]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                rows.append((reader.line_num, cells))
    except csv.Error as error:
        raise ValueError(f"line {reader.line_num} is not CSV: {error}") from None
    return rows


def check_quotes(text: str, delimiter: str) -> None:
    """Raise if a quotation is never closed, since it would swallow all later rows."""
    if '"' not in text:
        return
    lines = io.StringIO(text + "\n\n", newline="")
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    *_, (before, _), (_, last) = (0, []), *((reader.line_num, row) for row in reader)
    if last:
        raise ValueError(f"line {before + 1} opens a quotation that is never closed")


def number(text: str, decimal: str) -> float | None:
    if decimal == "." and _PLAIN.fullmatch(text):
        return float(text)
    text = text.translate(_PLAIN_SIGNS)
    if not _NUMBERS[decimal].fullmatch(text):
        return None
    groups = "., '".replace(decimal, "")
    return float(text.translate(str.maketrans(decimal, ".", groups)))


def is_number(text: str) -> bool:
    return any(number(text, decimal) is not None for decimal in _NUMBERS)


def cost(text: str, decimal: str) -> float | None:
    """Parse a cost. Return NaN for a missing value, and None for any other text."""
    if decimal == "." and _PLAIN.fullmatch(text):
        return float(text)
    # The number itself, without a deviation or brackets.
    match = _WRAPPED.fullmatch(text) or _ESTIMATE.fullmatch(text)
    bare = (match[match.lastindex or 0] if match else text).strip()
    return math.nan if text.lower() in _MISSING else number(bare, decimal)


def value(text: str, decimal: str | None = None) -> float:
    """Parse a number, or return NaN. The decimal mark is guessed unless it is given."""
    found = cost(text, decimal or ("," if text.rfind(",") > text.rfind(".") else "."))
    return math.nan if found is None else found


def is_value(text: str) -> bool:
    """Whether a cell that is not empty could stand for a cost."""
    return bool(text) and any(cost(text, decimal) is not None for decimal in _NUMBERS)


def resembles_a_number(text: str) -> bool:
    """Whether text is a decorated number, such as `95%`, `1.5e-3*` or `1.5 × 10^3`."""
    return _DECORATED.match(text) is not None


def is_estimate(text: str) -> bool:
    """Whether text is a mean with its deviation, such as `1.5 ± 0.2`."""
    return _ESTIMATE.fullmatch(text) is not None and is_value(text)


def decimal_mark(
    cells: Iterable[tuple[int, str]], delimiter: str, given: str | None = None
) -> str:
    """Infer the decimal mark from the unambiguous numbers among (line, text) cells.

    Raises ValueError if they disagree, or if a number such as 1,234 remains ambiguous.
    """
    proofs: dict[str, str] = {}
    doubt = None
    for line, text in cells:
        if "," not in text and "." in proofs:
            continue
        with_point, with_comma = cost(text, "."), cost(text, ",")
        if (with_point is None) != (with_comma is None):
            proofs.setdefault(
                "," if with_point is None else ".", f"{text} on line {line}"
            )
        elif with_point is not None and "," in text:
            doubt = doubt or f"{text} on line {line}"
    if len(proofs) == 2:
        raise ValueError(f"the decimal marks differ: {proofs['.']}, but {proofs[',']}")
    if proofs or not doubt:
        return next(iter(proofs), ".")
    if given or delimiter == ";":
        return given or ","
    raise ValueError(
        f"the comma in {doubt} is ambiguous; give --decimal , or --decimal ."
    )
