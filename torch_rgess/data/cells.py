"""A table's cells as numbers, with whichever decimal mark the file uses."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence

from ..errors import InputError
from .wanted import GAPS, HOW_TO_MASK

_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_NUMBER_LIKE = re.compile(r"[+-]?[\d.,' ]*\d[\d.,]*([eE][+-]?\d+)?", re.ASCII)
_TRUTH = {"true": 1.0, "false": 0.0}


def is_number(cell: str) -> bool:
    return bool(_NUMBER_LIKE.fullmatch(cell))


def trimmed(cell: str) -> str:
    if not cell.isascii():  # no-break and thin spaces, zero-width marks, and the typographic minus
        cell = re.sub("[\u00a0\u2009\u202f]", " ", re.sub("[\u200b\u200e\u200f\ufeff]", "", cell)).replace(
            "\u2212", "-"
        )
    return cell.strip()


def _grouped(cell: str, separator: str) -> bool:
    """Whether ``separator`` could be separating thousands in ``cell``."""
    return bool(re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}({re.escape(separator)}\d{{3}})+([^\d{separator}]\d*)?", cell))


def decimal_mark(source: str, lines: Sequence[int], cells: Mapping[str, Iterable[str]], delimiter: str) -> str:
    """The mark that some cell settles; failing that, the one that goes with the delimiter, if the file has no other."""
    unsettled: dict[str, tuple[int, str, str]] = {}
    for name, column in cells.items():
        for line, cell in zip(lines, column, strict=True):
            for mark, other in (".,", ",."):
                if mark in cell and is_number(cell):
                    if not _grouped(cell, mark):
                        return mark
                    if cell.count(mark) > 1:
                        return other
                    unsettled.setdefault(mark, (line, name, cell))
    usual, unusual = (",", ".") if delimiter == ";" else (".", ",")
    if unusual in unsettled:
        line, name, cell = unsettled[unusual]
        raise InputError(
            f"{source}, row {line}, column {name!r}: in {cell!r}, {unusual!r} could be a decimal mark or separate "
            "thousands. Say which is the decimal mark: target.decimal=point or target.decimal=comma."
        )
    return usual


def number(cell: str, mark: str, may_lack: bool) -> float:
    """A cell's number. Raises ``ValueError``, with the problem and advice, if it has none."""
    if may_lack and cell.casefold() in GAPS:
        return math.nan
    plain = cell
    for separator in (" ", "'", "," if mark == "." else "."):
        if separator in plain and _grouped(plain, separator):
            plain = plain.replace(separator, "")
    if mark == "." or "." not in plain:
        plain = plain.replace(mark, ".")
        if _PLAIN.fullmatch(plain) and math.isfinite(value := float(plain)):
            return value
    if cell.lower() in _TRUTH:
        return _TRUTH[cell.lower()]
    problem = f"{cell!r} is not a number" if cell else "the cell is empty"
    if is_number(cell):
        problem += f" with {mark!r} as the decimal mark, which this file uses"
    advice = HOW_TO_MASK if cell.casefold() in GAPS else "If the column names groups, list it in target.groups."
    raise ValueError(f"{problem}. Correct it or remove the row. {advice}")
