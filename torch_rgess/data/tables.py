"""A text table's columns as arrays."""

import itertools
import warnings

import numpy as np

from ..errors import InputError, SamplingWarning
from .cells import decimal_mark, is_number, number
from .layout import Row, Table, bare_table, data_rows, named_table
from .summaries import summary_row
from .wanted import Wanted, absent


def read_table(text: str, source: str, wanted: Wanted, decimal: str | None, unnamed: bool) -> dict[str, np.ndarray]:
    """The wanted columns that it has. Other columns may hold anything."""
    table = (bare_table(text, source, wanted.required) if unnamed else None) or named_table(text, source, wanted)
    places = {} if table is None else wanted.places(table.header.cells)
    bare = None if unnamed else bare_table(text, source)
    # Over rows of numbers, a header is a comment or a row of years that has a name that is asked for.
    named = places if table is not None and table.header.comment else places.keys() & {*wanted.names}
    if bare is not None and {*named} <= {*bare.header.cells}:
        return _without_header(bare, source, wanted, decimal)
    if table is None or not data_rows(table.rows):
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
    for name, index in places.items():
        if header.cells.count(header.cells[index]) > 1:
            raise InputError(f"{source}, row {header.line}: two columns are named {name!r}. Rename one.")
    return _columns(table, source, places, wanted, decimal)


def _without_header(table: Table, source: str, wanted: Wanted, decimal: str | None) -> dict[str, np.ndarray]:
    numbers, first = table.header.cells, table.rows[0]
    if first.cells == numbers:
        raise InputError(
            f"{source}, row {first.line}: {' '.join(numbers)[:40]!r} could be data, or the column numbers that pandas "
            "writes. Name the columns in the file's first row."
        )
    if table.delimiter == "," and len(numbers) == 2 and decimal != "." and wanted.sole is not None:
        if decimal == ",":
            rows = [row._replace(cells=[",".join(row.cells)]) for row in table.rows]
            table, numbers = Table(Row(0, ["0"]), rows, ";"), ["0"]
        elif all("." not in cell for row in data_rows(table.rows) for cell in row.cells):
            raise InputError(
                f"{source}, row {first.line}: the comma could separate two columns or be a decimal mark. Say which is "
                "the decimal mark: target.decimal=point or target.decimal=comma."
            )
    if wanted.sole is None:
        places = wanted.places(numbers)
        for name in set(wanted.required) - set(places):
            raise absent(f"{source} has no header", "column", name, numbers)
        return _columns(table, source, places, wanted, decimal)
    groups, missing = (numbers * (wanted.sole in names) for names in (wanted.groups or (), wanted.missing))
    each = Wanted(numbers, [], groups or None, missing)
    values = np.stack(list(_columns(table, source, each.places(numbers), each, decimal).values()), 1)
    values = values.ravel() if 1 in values.shape else values
    if each.levels:
        if len(numbers) > 1:
            raise InputError(f"{source}: groups must be one column. Pick it, as in +target.columns.{wanted.sole}=0.")
        wanted.levels[wanted.sole] = each.levels["0"]
    _warn(f"{source} has no header, so all of it was read as {wanted.sole!r}, of shape {list(values.shape)}.")
    return {wanted.sole: values}


def _columns(
    table: Table, source: str, places: dict[str, int], wanted: Wanted, decimal: str | None
) -> dict[str, np.ndarray]:
    header, body = table.header, _body(table, source, places)
    cells = {name: [row.cells[i] if i < len(row.cells) else "" for row in body] for name, i in places.items()}
    groups = {name for name, column in cells.items() if wanted.are_groups(name, column)}
    lines, numeric = [row.line for row in body], {name: cells[name] for name in cells if name not in groups}
    mark = decimal or decimal_mark(source, lines, numeric, table.delimiter if len(header.cells) > 1 else ",")
    columns = {}
    for name, column in cells.items():
        where = [f"{source}, row {line}, column {name!r}" for line in lines]
        if name in groups:
            columns[name] = wanted.coded(name, column, where)
        else:
            gaps = name in wanted.missing
            columns[name] = np.array([number(cell, mark, at, gaps) for cell, at in zip(column, where, strict=True)])
    if (row := summary_row(body, {places[name]: columns[name] for name in numeric})) is not None:
        raise InputError(
            f"{source}, row {row.line}: {' '.join(row.cells)[:40]!r} looks like a row of totals or statistics, not "
            "data. Remove such rows, or comment them out with #. If it is data, change its label."
        )
    return columns


def _body(table: Table, source: str, places: dict[str, int]) -> list[Row]:
    header, width = table.header, len(table.header.cells)
    body = [row for row in data_rows(table.rows) if header.line == 0 or row.cells != header.cells]
    if not body:
        raise InputError(f"{source} needs a row of column names and then at least one row of data.")
    # Between spaces, a missing cell moves the later ones along. Only a closing remark can safely be absent.
    remarks = any(len(row.cells) == width and not is_number(row.cells[-1]) for row in body)
    strict = table.delimiter == " " and not remarks and any(places.values())
    for row in body:
        if len(row.cells) > width or (strict and len(row.cells) < width):
            raise InputError(
                f"{source}, row {row.line}: {len(row.cells)} cells under {width} column names. Name every column, "
                f"write NA in an empty cell, and quote any name or cell that contains {table.delimiter!r}."
            )
    kept = {row.line for row in body}
    skipped = [row for row in table.rows if row.line not in kept and row.comment and len(row.cells) >= width]
    if skipped := [row for row in skipped if any(is_number(cell.lstrip("# ")) for cell in row.cells)]:
        _warn(f"{source}: {len(skipped)} row(s) that open with # were left out, from row {skipped[0].line} on.")
    pairs = itertools.pairwise([header, *table.rows][header.line == 0 :])
    if width == 1 and (gaps := [a.line + 1 for a, b in pairs if b.line > a.line + 1]):
        _warn(f"{source}, row {gaps[0]}: skipped as blank. With one column, that may be a missing value.")
    return body


def _warn(message: str) -> None:
    warnings.warn(message, SamplingWarning, stacklevel=3)
