"""CSV as people save it. Python's csv module splits the cells; this finds the delimiter, header and decimal mark."""

import csv
import io
import itertools
import math
import re
import unicodedata
import warnings
from collections.abc import Collection, Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..errors import InputError, SamplingWarning

DELIMITERS = ",;\t| "
LOOK_AHEAD = 200  # rows in which to find the header
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_NUMBER_LIKE = re.compile(r"[+-]?[\d.,' ]*\d[\d.,]*([eE][+-]?\d+)?", re.ASCII)
_TOTALS = re.compile(r"(grand |sub)?(totals?|sum|summe|mean|average)\s*:?", re.IGNORECASE)
_TRUTH = {"true": 1.0, "false": 0.0}


class Row(NamedTuple):
    line: int
    cells: list[str]


def read_table(
    text: str,
    source: str,
    required: Collection[str],
    optional: Collection[str] | None,
    decimal: str | None,
    unnamed: bool = False,
) -> tuple[Row, dict[str, np.ndarray]]:
    """The header, and the wanted columns that it has. Other columns may hold anything."""
    bare = _bare_table(text, source, list(required)) if unnamed else None
    table, delimiter = bare or _named_table(text, source, [*required, *(optional or [])])
    if len(table) < 2:
        raise InputError(f"{source} needs a row of column names and then at least one row of data.")
    header, body = table[0], [row for row in table[1:] if row.cells != table[0].cells]
    names = match_names(header.cells, required, optional)
    if set(required) - set(names):
        return header, dict.fromkeys(names, np.empty(0))
    for name, index in names.items():
        if header.cells.count(header.cells[index]) > 1:
            raise InputError(f"{source}, row {header.line}: two columns are named {name!r}. Rename one.")
    for row in body:
        if len(row.cells) > len(header.cells):
            raise InputError(
                f"{source}, row {row.line}: {len(row.cells)} cells under {len(header.cells)} column names. "
                f"Name every column, and quote any cell that contains {delimiter!r}."
            )
    if any(_TOTALS.fullmatch(cell) for cell in body[-1].cells):
        raise InputError(f"{source}, row {body[-1].line}: this looks like a row of totals, not data. Remove it.")
    if len(header.cells) == 1 and (
        gaps := [a.line + 1 for a, b in itertools.pairwise([header, *body]) if b.line > a.line + 1]
    ):
        message = f"{source}, row {gaps[0]}: skipped as blank. With one column, that may be a missing value."
        warnings.warn(message, SamplingWarning, stacklevel=2)
    cells = {name: [row.cells[i] if i < len(row.cells) else "" for row in body] for name, i in names.items()}
    mark = decimal or _decimal_mark(source, body, cells, delimiter if len(header.cells) > 1 else ",")
    return header, {
        name: np.array([_number(cell, mark, source, row, name) for row, cell in zip(body, column, strict=True)])
        for name, column in cells.items()
    }


def _named_table(text: str, source: str, wanted: list[str]) -> tuple[list[Row], str]:
    """The rows from the header on, and their delimiter."""
    # The first delimiter wins a tie, so that a one-column file is not split at its spaces.
    layouts = [(_layout(text, source, delimiter, wanted), delimiter) for delimiter in DELIMITERS]
    (_, start), delimiter = max(layouts, key=lambda layout: layout[0][0])
    return list(itertools.islice(split_rows(text, source, delimiter), start, None)), delimiter


def _bare_table(text: str, source: str, names: list[str]) -> tuple[list[Row], str] | None:
    """The same under a header of ``names``, if the file opens with that many numbers."""
    for delimiter in DELIMITERS:
        with suppress(InputError):
            first = next(split_rows(text, source, delimiter), Row(0, []))
            if len(first.cells) == len(names) and all(map(_is_number, first.cells)):
                break
    else:
        return None
    for comment in text.splitlines()[: first.line - 1]:  # NumPy writes its header as one
        words = re.findall(r"[a-z]+", comment.casefold())
        if set(names) <= set(words):
            names = sorted(names, key=words.index)
    return [Row(0, names), *split_rows(text, source, delimiter)], delimiter


def match_names(present: list[str], required: Collection[str], optional: Collection[str] | None) -> dict[str, int]:
    """Where each wanted name is: exactly, or else the only one that differs just by case, spaces or hyphens."""
    places = {}
    for name in [*required, *(optional or [])]:
        loose = [index for index, other in enumerate(present) if _key(other) == _key(name)]
        if name in present or len(loose) == 1:
            places[name] = present.index(name) if name in present else loose[0]
    if optional is None:
        places |= {name: index for index, name in enumerate(present) if name and index not in places.values()}
    return places


def split_rows(text: str, source: str, delimiter: str) -> Iterator[Row]:
    """Rows with trimmed cells, less blank rows, comments and empty cells at the end."""
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    try:
        for raw in reader:
            cells = [_trimmed(cell) for cell in raw]
            while cells and not cells[-1]:
                cells.pop()
            if cells and not (
                cells[0].startswith("#") and re.match(r"#+( |$)", cells[0]) and not any(map(_is_number, cells))
            ):
                yield Row(reader.line_num, cells)
    except csv.Error as error:
        raise InputError(f"{source}, row {reader.line_num}: {error}. Look for an unclosed quote.") from None


def _trimmed(cell: str) -> str:
    if not cell.isascii():  # no-break and thin spaces, zero-width marks, and the typographic minus
        cell = re.sub("[\u00a0\u2009\u202f]", " ", re.sub("[\u200b\u200e\u200f\ufeff]", "", cell)).replace(
            "\u2212", "-"
        )
    return cell.strip()


def _key(name: str) -> str:
    return re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFKC", name).strip().casefold())


def _is_number(cell: str) -> bool:
    return bool(_NUMBER_LIKE.fullmatch(cell))


def _layout(text: str, source: str, delimiter: str, wanted: list[str]) -> tuple[tuple[float, ...], int]:
    """How well ``delimiter`` explains the file, and which row is then the header."""
    try:
        rows = list(itertools.islice(split_rows(text, source, delimiter), LOOK_AHEAD))
    except InputError:
        return (-1,), 0
    best: tuple[tuple[float, ...], int] = (-1,), 0
    keys = {_key(name) for name in wanted}
    for index, header in enumerate(rows[:-1]):
        below = rows[index + 1 : index + 21]
        named = len(keys & set(map(_key, header.cells)))
        if not named and any(map(_is_number, header.cells)):
            continue
        fits = sum(len(row.cells) == len(header.cells) for row in below) / len(below)
        numeric = any(map(_is_number, below[0].cells))
        if (score := (named, numeric, fits > 0.8, fits if delimiter != " " else 0.9 * fits)) > best[0]:
            best = score, index
    return best


def _grouped(cell: str, separator: str) -> bool:
    """Whether ``separator`` could be separating thousands in ``cell``."""
    return bool(re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}({re.escape(separator)}\d{{3}})+([^\d{separator}]\d*)?", cell))


def _decimal_mark(source: str, body: list[Row], cells: dict[str, list[str]], delimiter: str) -> str:
    """The mark that some cell settles; failing that, the one that goes with the delimiter, if the file has no other."""
    unsettled: dict[str, tuple[int, str, str]] = {}
    for name, column in cells.items():
        for row, cell in zip(body, column, strict=True):
            for mark, other in (".,", ",."):
                if mark in cell and _is_number(cell):
                    if not _grouped(cell, mark):
                        return mark
                    if cell.count(mark) > 1:
                        return other
                    unsettled.setdefault(mark, (row.line, name, cell))
    usual, unusual = (",", ".") if delimiter == ";" else (".", ",")
    if unusual in unsettled:
        line, name, cell = unsettled[unusual]
        raise InputError(
            f"{source}, row {line}, column {name!r}: in {cell!r}, {unusual!r} could be a decimal mark or separate "
            "thousands. Say which is the decimal mark: target.decimal=point or target.decimal=comma."
        )
    return usual


def _number(cell: str, mark: str, source: str, row: Row, name: str) -> float:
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
    if _is_number(cell):
        problem += f" with {mark!r} as the decimal mark, which this file uses"
    raise InputError(f"{source}, row {row.line}, column {name!r}: {problem}. Correct it or remove the row.")
