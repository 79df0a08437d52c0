"""A text table's columns as arrays."""

from collections import Counter
from collections.abc import Iterator
from functools import partial

import numpy as np

from ..errors import InputError
from .body import Body, Column, read_body, warn
from .cells import decimal_mark, number
from .layout import Row, Table, bare_table, data_test, named_table
from .text import Text
from .wanted import Wanted, absent


def read_table(text: Text, wanted: Wanted, decimal: str | None, unnamed: bool) -> dict[str, np.ndarray]:
    """The wanted columns that it has. Other columns may hold anything."""
    source = str(text.path)
    table = (bare_table(text, wanted.required) if unnamed else None) or named_table(text, wanted)
    places = {} if table is None else wanted.places(table.header.cells)
    bare = None if unnamed else bare_table(text)
    # Over rows of numbers, a header is a comment or a row of years that has a name that is asked for.
    named = places if table is not None and table.header.comment else places.keys() & {*wanted.names}
    if bare is not None and {*named} <= {*bare.header.cells}:
        return _without_header(bare, text, wanted, decimal)
    if table is None or not any(map(data_test(table.rows()), table.rows())):
        raise InputError(f"{source} needs a row of column names and then at least one row of data.")
    header = table.header
    for name in wanted.required:
        if name not in places and unnamed:
            raise InputError(
                f"{source}, row {header.line}: {' '.join(header.cells)[:60]!r} names no column {name!r}, and the file "
                f"does not open with {len(wanted.required)} plain numbers. Add a row that names "
                f"{', '.join(wanted.required)}; or keep just those columns, in that order, with only # comments above "
                "them."
            )
        if name not in places:
            raise absent(f"{source}, row {header.line}", "column", name, header.cells)
    counts = Counter(header.cells)
    for name, index in places.items():
        if counts[header.cells[index]] > 1:
            raise InputError(f"{source}, row {header.line}: two columns are named {name!r}. Rename one.")
    return _columns(table, text, places, wanted, decimal)


def _without_header(table: Table, text: Text, wanted: Wanted, decimal: str | None) -> dict[str, np.ndarray]:
    source, numbers, rows = str(text.path), table.header.cells, table.rows
    first = next(rows())
    if first.cells == numbers:
        raise InputError(
            f"{source}, row {first.line}: {' '.join(numbers)[:40]!r} could be data, or the column numbers that pandas "
            "writes. Name the columns in the file's first row."
        )
    if table.delimiter == "," and len(numbers) == 2 and decimal != "." and wanted.sole is not None:
        if decimal == ",":
            table = Table(Row(0, ["0"]), lambda: (row._replace(cells=[",".join(row.cells)]) for row in rows()), ";")
            numbers = table.header.cells
        elif all("." not in cell for row in rows() if not row.comment for cell in row.cells):
            raise InputError(
                f"{source}, row {first.line}: the comma could separate two columns or be a decimal mark. Say which is "
                "the decimal mark: target.decimal=point or target.decimal=comma."
            )
    if wanted.sole is None:
        places = wanted.places(numbers)
        for name in set(wanted.required) - set(places):
            raise absent(f"{source} has no header", "column", name, numbers)
        return _columns(table, text, places, wanted, decimal)
    groups, missing = (set(numbers * (wanted.sole in names)) for names in (wanted.groups or (), wanted.missing))
    each = Wanted(numbers, [], groups or None, missing)
    values = np.stack(list(_columns(table, text, each.places(numbers), each, decimal).values()), 1)
    values = values.ravel() if 1 in values.shape else values
    if each.levels:
        if len(numbers) > 1:
            raise InputError(f"{source}: groups must be one column. Pick it, as in +target.columns.{wanted.sole}=0.")
        wanted.levels[wanted.sole] = each.levels["0"]
    warn(f"{source} has no header, so all of it was read as {wanted.sole!r}, of shape {list(values.shape)}.")
    return {wanted.sole: values}


def _columns(
    table: Table, text: Text, places: dict[str, int], wanted: Wanted, decimal: str | None
) -> dict[str, np.ndarray]:
    body = read_body(table, text, places, wanted)
    numeric = {name: cells for name, cells in body.columns.items() if not wanted.are_groups(name, cells)}
    delimiter = table.delimiter if len(table.header.cells) > 1 else ","
    mark = decimal or decimal_mark(body.source, body.lines, numeric, delimiter)
    numbers = {
        name: np.fromiter(_numbers(body, name, cells, mark, name in wanted.missing), float, len(body.lines))
        for name, cells in numeric.items()
    }
    listed = {place for name, place in places.items() if name in (wanted.groups or ())}
    if doubt := body.labels.checked(body.source, {places[name]: numbers[name] for name in numbers}, listed):
        warn(doubt)
    return {
        name: numbers[name] if name in numbers else wanted.coded(name, cells, partial(body.place, name))
        for name, cells in body.columns.items()
    }


def _numbers(body: Body, name: str, cells: Column, mark: str, may_lack: bool) -> Iterator[float]:
    for at, cell in enumerate(cells):
        try:
            yield number(cell, mark, may_lack)
        except ValueError as error:
            raise InputError(f"{body.place(name, at)}: {error}") from None
