"""The rows of a text table. Python's csv module splits the cells; this finds the delimiter and the header."""

import csv
import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from ..errors import InputError
from .cells import is_number, trimmed
from .text import Text
from .wanted import Wanted

DELIMITERS = ",;\t| "
LOOK_AHEAD, LOOK_AHEAD_CELLS = 200, 100_000  # the rows, and the cells, in which to find the header
_BRACKETS = re.compile(r"\([^()]*\)|\[[^\[\]]*\]")
_PROSE = re.compile(r'"#+ ')
_COMMENT = re.compile(r"#(?!N/A|DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!)")  # a spreadsheet's errors are cells

Score = tuple[float, ...]


class Row(NamedTuple):
    line: int
    cells: list[str]
    comment: bool = False
    quoted: bool = False  # its first cell
    lines: int = 1  # that it spans, up to ``line``


class Table(NamedTuple):
    header: Row  # on line 0 if the file has none
    rows: Callable[[], Iterator[Row]]  # those after it, comments included, read afresh at each call
    delimiter: str
    above: Sequence[Row] = ()  # the header


def named_table(text: Text, wanted: Wanted) -> Table | None:
    # The first delimiter wins a tie, so that a one-column file is not split at its spaces.
    found = [(*_best_header(_opening_rows(text, each), each, wanted), each) for each in DELIMITERS]
    _, best, delimiter = max(found, key=lambda each: each[0])
    if (header := best or next((row for row in _rows_after(0, text, delimiter) if not row.comment), None)) is None:
        return None
    above = [row for row in _opening_rows(text, delimiter) if row.line < header.line]
    return Table(header, partial(_rows_after, header.line, text, delimiter), delimiter, above)


def bare_table(text: Text, names: list[str] | None = None) -> Table | None:
    """Read a table that has no header.

    If the file opens with plain numbers: as many as ``names``, or any number of them, named "0", "1" and so on.
    """
    fitting = []
    for delimiter in DELIMITERS:
        with suppress(InputError):
            first = next((row for row in _rows_after(0, text, delimiter) if not row.comment), Row(0, []))
            plain = all(is_number(cell) and " " not in cell for cell in first.cells)
            if first.cells and plain and (names is None or len(names) == len(first.cells)):
                fitting.append((first, delimiter))
    if not fitting:
        return None
    first, delimiter = max(fitting, key=lambda each: len(each[0].cells))
    rows = partial(_rows_after, first.line - 1, text, delimiter)
    if names is None:
        return Table(Row(0, [str(index) for index in range(len(first.cells))]), rows, delimiter)
    for comment in itertools.islice(text.lines(), first.line - 1):  # NumPy writes its header as one
        words = re.findall(r"[a-z]+", comment.casefold())
        if set(names) <= set(words):
            names = sorted(names, key=words.index)
    return Table(Row(0, names), rows, delimiter)


def _rows_after(after: int, text: Text, delimiter: str, strict: bool = True) -> Iterator[Row]:
    """Rows with trimmed cells, less blank rows and empty cells at the end. ``strict`` refuses a quote left open."""
    opening, start, ended = "", 0, False  # the first line of the row being read, and its number

    def lines() -> Iterator[str]:
        nonlocal opening, start, ended
        for number, line in enumerate(text.lines(), 1):
            if not opening:
                opening, start = line.lstrip(" ") or " ", number
                if _COMMENT.match(opening) and line.count('"') % 2:
                    line = line.replace('"', "")  # a stray quote in a comment would swallow rows
            yield line
        ended = True

    reader = csv.reader(lines(), delimiter=delimiter, skipinitialspace=True)
    try:
        for raw in reader:
            if ended and strict and reader.line_num > start:
                raise csv.Error("its cell runs on to the end of the file")
            cells, first, opening = list(map(trimmed, raw)), opening, ""
            while cells and not cells[-1]:
                cells.pop()
            if cells and reader.line_num > after:
                prose = _PROSE.match(first) and not any(map(is_number, cells))  # quoted by a spreadsheet
                comment, spanned = bool(_COMMENT.match(first) or prose), reader.line_num - start + 1
                yield Row(reader.line_num, cells, comment, first.startswith('"'), spanned)
    except csv.Error as error:
        raise InputError(f"{text.path}, row {start}: {error}. Look for an unclosed quote there.") from None


def _opening_rows(text: Text, delimiter: str) -> list[Row]:
    """The rows in which to find the header. A fault among them is left for the reading of the whole."""
    rows, cells = [], 0
    with suppress(InputError):
        for row in itertools.islice(_rows_after(0, text, delimiter, strict=False), LOOK_AHEAD):
            rows.append(row)
            if (cells := cells + len(row.cells)) > LOOK_AHEAD_CELLS and len(rows) > 3:
                break
    return rows


def data_test(rows: Iterable[Row]) -> Callable[[Row], bool]:
    """What tells data from comments among these rows. Where all open with #, as colours do, it is part of the cell."""
    if any(not row.comment for row in rows):
        return lambda row: not row.comment
    return lambda row: not re.match(r"#+( |$)", row.cells[0])


def _best_header(rows: list[Row], delimiter: str, wanted: Wanted) -> tuple[Score, Row | None]:
    """The row that best explains those below it, and how well."""
    best: tuple[Score, Row | None] = (-1,), None
    for index, row in enumerate(rows):
        below = list(itertools.islice(filter(data_test(rows[index + 1 :]), rows[index + 1 :]), 20))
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
    """Join each unit in brackets to the name before it."""
    names: list[str] = []
    for word in words:
        unclosed = names and sum(map(names[-1].count, "([")) > sum(map(names[-1].count, ")]"))
        if unclosed or (names and word.startswith(("(", "["))):
            names[-1] += f" {word}"
        else:
            names.append(word)
    return names


def _are_row_names(rows: list[Row], columns: int, delimiter: str) -> bool:
    """Whether the first column holds row names.

    R writes them first, with no name of their own above. A number split at its decimal comma is not one.
    """
    names = [row.cells[0] for row in rows]
    if len(set(names)) < len(names):
        return False
    if all(row.quoted for row in rows):
        return True
    counted = columns > 1 and names == [str(count + 1) for count in range(len(rows))]
    worded = not any(map(is_number, names)) and all(is_number(row.cells[1]) for row in rows)
    return delimiter != "," and (counted or worded)
