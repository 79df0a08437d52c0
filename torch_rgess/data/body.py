"""One pass over a table's rows, which keeps the wanted cells alone and says which rows it left out."""

import warnings
from array import array
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import NamedTuple

from ..errors import InputError, SamplingWarning
from ..support.memory import check_memory
from .cells import is_number
from .layout import Row, Table, data_test
from .source import TO_SHRINK
from .summaries import Labels
from .text import Text
from .wanted import Wanted

BATCH_CELLS = 2**15
CELL_BYTES = 24  # a wanted cell as text, as a number, and in a matrix
# What is said of rows that may have held data, given their count and the first.
OMISSIONS = {
    "above": "{count} row(s) above the column names were left out, from row {line} on.",
    "comment": "{count} row(s) that open with # were left out, from row {line} on.",
    "repeat": "{count} row(s) that repeat the column names were left out, from row {line} on. If they are data, rename "
    "a column.",
    "quote": "{count} line(s) were read as part of a quoted cell, and not as rows, from row {line} on. If they are "
    "rows, close or remove the quote in the row before.",
    "blank": "row {line}: skipped as blank, with {count} in all. That may be a missing value: write NA for one.",
}


class Column:
    """Cells joined in long runs of bytes. As strings of their own they would take ten times the room."""

    def __init__(self) -> None:
        self._runs: list[bytes] = []

    def extend(self, cells: Sequence[str]) -> None:
        self._runs.append("\0".join(cell.replace("\0", "\ufffd") for cell in cells).encode())

    def __iter__(self) -> Iterator[str]:
        for run in self._runs:
            yield from run.decode().split("\0")


class Body(NamedTuple):
    source: str
    lines: Sequence[int]  # of each row of data
    columns: dict[str, Column]
    labels: Labels

    def place(self, name: str, at: int) -> str:
        return f"{self.source}, row {self.lines[at]}, column {name!r}"


def read_body(table: Table, text: Text, places: dict[str, int], wanted: Wanted) -> Body:
    source, width = str(text.path), len(table.header.cells)
    cells = min(text.line_count * (len(places) + 1), text.characters)
    check_memory(
        CELL_BYTES * cells, f"Reading {len(places)} column(s) of the {text.line_count:,} rows of {source}", TO_SHRINK
    )
    lines, columns, labels = array("q"), {name: Column() for name in places}, Labels()
    batch: list[list[str]] = []
    short, remarks = None, False

    def flush() -> None:
        for name, place in places.items() if batch else ():
            columns[name].extend([cells[place] if place < len(cells) else "" for cells in batch])
        batch.clear()

    for row in _data_rows(table, source, places, wanted):
        if len(row.cells) > width:
            raise _misfit(source, row, table)
        if len(row.cells) < width:
            short = short or row
        elif table.delimiter == " " and not remarks:
            remarks = not is_number(row.cells[-1])
        lines.append(row.line)
        labels.add(row)
        batch.append(row.cells)
        if len(batch) >= max(BATCH_CELLS // width, 16):
            flush()
    flush()
    if not lines:
        raise InputError(f"{source} needs a row of column names and then at least one row of data.")
    # Between spaces, a missing cell moves the later ones along. Only a closing remark can safely be absent.
    if short is not None and table.delimiter == " " and not remarks and any(places.values()):
        raise _misfit(source, short, table)
    return Body(source, lines, columns, labels)


def _data_rows(table: Table, source: str, places: dict[str, int], wanted: Wanted) -> Iterator[Row]:
    """The rows that hold data. At their end, it warns of each kind of omission."""
    header, is_data, counts, firsts = table.header, data_test(table.rows()), Counter[str](), dict[str, int]()
    reach = max(places.values(), default=0)
    # An empty row may be a row of missing values if the table has one column, or all that is wanted may be missing.
    gaps_matter = len(header.cells) == 1 or places.keys() <= {*wanted.missing}

    def omit(kind: str, line: int, count: int = 1) -> None:
        counts[kind] += count
        firsts.setdefault(kind, line)

    def is_like_data(row: Row) -> bool:
        return len(row.cells) > reach and any(is_number(row.cells[place].lstrip("# ")) for place in places.values())

    for row in table.above:
        if not row.comment and is_like_data(row):
            omit("above", row.line)
    last = header.line
    for row in chain([header], table.rows()):
        first = row.line - row.lines + 1
        if row.lines > 1:
            omit("quote", first + 1, row.lines - 1)
        if gaps_matter and 0 < last < first - 1:
            omit("blank", last + 1, first - last - 1)
        last = row.line
        if row is header:
            continue
        if not is_data(row):
            if is_like_data(row) or (len(row.cells) >= len(header.cells) and any(map(is_number, row.cells))):
                omit("comment", row.line)
        elif header.line and row.cells == header.cells:
            omit("repeat", row.line)
        else:
            yield row
    for kind, count in counts.items():
        warn(f"{source}: {OMISSIONS[kind].format(count=count, line=firsts[kind])}")


def _misfit(source: str, row: Row, table: Table) -> InputError:
    return InputError(
        f"{source}, row {row.line}: {len(row.cells)} cells under {len(table.header.cells)} column names. Name every "
        f"column, write NA in an empty cell, and quote any name or cell that contains {table.delimiter!r}."
    )


def warn(message: str) -> None:
    warnings.warn(message, SamplingWarning, stacklevel=3)
