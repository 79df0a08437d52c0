"""A user's data file as the arguments of a function."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from .fields import read_fields
from .source import opened
from .tables import read_table
from .text import Text
from .wanted import Wanted

TABLES = (".csv", ".tsv", ".tab", ".txt", ".dat", ".data", "")
FIELDS = (".json", ".jsonl", ".ndjson", ".npy", ".npz")


class Data(dict[str, Any]):
    levels: dict[str, list[str]]  # for each argument of group codes, the name of each code


def read_data(
    path: Path,
    required: Collection[str],
    optional: Collection[str] | None,
    decimal: str | None = None,
    unnamed: bool = False,
    *,
    columns: Mapping[str, Any] | None = None,
    groups: Collection[str] | None = None,
    missing: Collection[str] = (),
) -> Data:
    """The ``required`` arguments, and those of ``optional`` that are there; None means all the rest of the file.

    Args:
        unnamed: a table may lack a header if it has just the required columns, in their order.
        columns: for an argument, the column that it comes from, or a list of them for a matrix.
        groups: the arguments to code as integers even if they hold numbers. Text always is, unless this is None.
        missing: those that may have gaps, which become NaN.
    """
    columns = dict(columns or {})
    sources = {
        name: [str(each) for each in (source if isinstance(source, list) else [source])]
        for name, source in columns.items()
    }

    def spelt(arguments: Collection[str]) -> list[str]:
        return list(dict.fromkeys(column for name in arguments for column in sources.get(name, [name])))

    candidates = [] if columns else [*(required or optional or [])]
    rest = None if optional is None else [name for name in optional if name not in columns]
    sole = candidates[0] if len(candidates) == 1 else None
    wanted = Wanted(spelt([*required, *columns]), rest, None if groups is None else spelt(groups), spelt(missing), sole)
    found = _read(path, wanted, decimal, unnamed)

    used = set(spelt(columns)) - {*required, *(optional or [])}
    data = Data({name: values for name, values in found.items() if name not in used})
    data.levels = {name: levels for name, levels in wanted.levels.items() if name in data and name not in columns}
    for name, source in sources.items():
        data[name] = _matrix(path, name, source, found, wanted) if isinstance(columns[name], list) else found[source[0]]
        if source[0] in wanted.levels:
            data.levels[name] = wanted.levels[source[0]]
    return data


def _read(path: Path, wanted: Wanted, decimal: str | None, unnamed: bool) -> dict[str, Any]:
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if suffix not in (*FIELDS, *TABLES):
        raise InputError(f"{path}: cannot read {suffix} files. Save the data as CSV, JSON, npy or npz.")
    with opened(path) as source:
        if suffix in FIELDS:
            return read_fields(source, suffix, wanted)
        return read_table(Text(source), wanted, decimal, unnamed)


def _matrix(path: Path, name: str, source: list[str], found: dict[str, Any], wanted: Wanted) -> np.ndarray:
    if coded := [column for column in source if column in wanted.levels]:
        raise InputError(f"{path}: {coded[0]!r} names groups, so it cannot be a column of {name!r}. Pass it by itself.")
    if len({np.shape(found[column]) for column in source}) != 1:
        raise InputError(f"{path}: {name!r} needs one or more columns of the same length; got {source}.")
    return np.stack([found[column] for column in source], -1)
