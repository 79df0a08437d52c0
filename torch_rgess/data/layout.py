"""The rows of a text table. Python's csv module splits the cells; this finds the delimiter and the header."""

import csv
import io
import itertools
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from ..errors import InputError
from .cells import is_number, trimmed
from .wanted import Wanted

DELIMITERS = ",;\t| "
LOOK_AHEAD = 200  # rows in which to find the header
_BRACKETS = re.compile(r"\([^()]*\)|\[[^\[\]]*\]")
_COMMENT = re.compile(r"#(?!N/A|DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!)")  # a spreadsheet's errors are cells

Score = tuple[float, ...]


class Row(NamedTuple):
    line: int
    cells: list[str]
    comment: bool = False
    quoted: bool = False  # its first cell


class Table(NamedTuple):
    header: Row  # on line 0 if the file has none
    rows: list[Row]  # those after it, comments included
    delimiter: str


def named_table(text: str, source: str, wanted: Wanted) -> Table | None:
    # The first delimiter wins a tie, so that a one-column file is not split at its spaces.
    found = [(*_best_header(text, source, delimiter, wanted), delimiter) for delimiter in DELIMITERS]
    _, header, delimiter = max(found, key=lambda each: each[0])
    rows = list(split_rows(text, source, delimiter))
    header = header or next((row for row in rows if not row.comment), None)
    return header and Table(header, [row for row in rows if row.line > header.line], delimiter)


def bare_table(text: str, source: str, names: list[str] | None = None) -> Table | None:
    """If the file opens with plain numbers: as many as ``names``, or any number of them, named "0", "1" and so on."""
    fitting = []
    for delimiter in DELIMITERS:
        with suppress(InputError):
            first = next((row for row in split_rows(text, source, delimiter) if not row.comment), Row(0, []))
            plain = all(is_number(cell) and " " not in cell for cell in first.cells)
            if first.cells and plain and (names is None or len(names) == len(first.cells)):
                fitting.append((first, delimiter))
    if not fitting:
        return None
    first, delimiter = max(fitting, key=lambda each: len(each[0].cells))
    rows = [row for row in split_rows(text, source, delimiter) if row.line >= first.line]
    if names is None:
        return Table(Row(0, [str(index) for index in range(len(first.cells))]), rows, delimiter)
    for comment in text.splitlines()[: first.line - 1]:  # NumPy writes its header as one
        words = re.findall(r"[a-z]+", comment.casefold())
        if set(names) <= set(words):
            names = sorted(names, key=words.index)
    return Table(Row(0, names), rows, delimiter)


def split_rows(text: str, source: str, delimiter: str) -> Iterator[Row]:
    """Rows with trimmed cells, less blank rows and empty cells at the end."""
    opening: list[str] = []  # the first line of the row being read

    def lines() -> Iterator[str]:
        for line in io.StringIO(text, newline=None):
            opening.append(line.lstrip(" "))
            comment = len(opening) == 1 and _COMMENT.match(opening[0]) and line.count('"') % 2
            yield line.replace('"', "") if comment else line  # a stray quote in a comment would swallow rows

    reader = csv.reader(lines(), delimiter=delimiter, skipinitialspace=True)
    try:
        for raw in reader:
            cells, start = [trimmed(cell) for cell in raw], opening[0]
            opening.clear()
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                prose = re.match(r'"#+ ', start) and not any(map(is_number, cells))  # quoted by a spreadsheet
                yield Row(reader.line_num, cells, bool(_COMMENT.match(start) or prose), start.startswith('"'))
    except csv.Error as error:
        raise InputError(f"{source}, row {reader.line_num}: {error}. Look for an unclosed quote.") from None


def data_rows(rows: list[Row]) -> list[Row]:
    """Without comments. Where every row opens with #, as in a column of colours, it is part of the cell."""
    return [row for row in rows if not row.comment] or [row for row in rows if not re.match(r"#+( |$)", row.cells[0])]


def _best_header(text: str, source: str, delimiter: str, wanted: Wanted) -> tuple[Score, Row | None]:
    """The row that best explains those below it, and how well."""
    try:
        rows = list(itertools.islice(split_rows(text, source, delimiter), LOOK_AHEAD))
    except InputError:
        return (-1,), None
    best: tuple[Score, Row | None] = (-1,), None
    for index, row in enumerate(rows):
        below = data_rows(rows[index + 1 :])[:20]
        for cells in _readings(row, below, delimiter) if below else []:
            named = len(wanted.places(cells).keys() & {*wanted.names})
            fits = sum(len(each.cells) == len(cells) for each in below) / len(below)
            numeric = any(map(is_number, below[0].cells))
            if not named and any(map(is_number, cells)):
                continue
            if row.comment and not ((named or wanted.optional is None) and fits > 0.8):
                continue
            if (score := (named, numeric, fits > 0.8, fits if delimiter != " " else 0.9 * fits)) > best[0]:
                best = score, row._replace(cells=cells)
    return best


def _readings(row: Row, below: list[Row], delimiter: str) -> Iterator[list[str]]:
    """The column names that ``row`` could be giving."""
    cells, line = row.cells, " ".join(row.cells)
    if row.comment:  # as numpy.savetxt writes it, with a header that need not have the data's delimiter
        first = cells[0].lstrip("#").strip()
        bare = [first, *cells[1:]] if first or delimiter != " " else cells[1:]
        yield _with_units(bare) if delimiter == " " else bare
        yield _with_units(re.split(r"[\s,;]+", line.lstrip("# ")))
    if delimiter == " ":
        if not row.quoted and re.search(r"[,;|]", _BRACKETS.sub("", line)):
            return  # the spaces are within its names
        cells = _with_units(cells)
    yield cells
    if all(len(each.cells) == len(cells) + 1 for each in below) and _are_row_names(below, len(cells), delimiter):
        yield ["", *cells]


def _with_units(words: list[str]) -> list[str]:
    """With each unit in brackets joined to the name before it."""
    names: list[str] = []
    for word in words:
        unclosed = names and sum(map(names[-1].count, "([")) > sum(map(names[-1].count, ")]"))
        if unclosed or (names and word.startswith(("(", "["))):
            names[-1] += f" {word}"
        else:
            names.append(word)
    return names


def _are_row_names(rows: list[Row], columns: int, delimiter: str) -> bool:
    """R writes them first, with no name of their own above. A number split at its decimal comma is not one."""
    names = [row.cells[0] for row in rows]
    if len(set(names)) < len(names):
        return False
    if all(row.quoted for row in rows):
        return True
    counted = columns > 1 and names == [str(count + 1) for count in range(len(rows))]
    worded = not any(map(is_number, names)) and all(is_number(row.cells[1]) for row in rows)
    return delimiter != "," and (counted or worded)
