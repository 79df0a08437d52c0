"""The fields of JSON and NumPy files as arrays. Nothing in a file is executed or unpickled."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from .json_files import read_json
from .numpy_files import read_numpy
from .source import MAX_NESTING, Source, too_nested
from .text import Text
from .wanted import HOW_TO_MASK, Wanted, absent


def read_fields(source: Source, suffix: str, wanted: Wanted) -> dict[str, Any]:
    path = source.path
    # Each reader names every field, and leaves None in those that cannot be wanted.
    fields = read_numpy(source, suffix, wanted) if suffix in (".npy", ".npz") else read_json(Text(source), wanted)
    if not isinstance(fields, dict):  # one array, with no names
        assert wanted.sole is not None
        return {wanted.sole: _checked(path, wanted.sole, fields, wanted)}
    places = wanted.places(names := list(fields))
    for name in wanted.required:
        if name not in places:
            raise absent(str(path), "field", name, names)
    chosen = {name: fields[names[index]] for name, index in places.items()}
    # pandas keys each column by its index. The first column's order holds for all.
    index = next((list(value) for value in chosen.values() if isinstance(value, dict)), [])
    for name, value in chosen.items():
        if isinstance(value, dict):
            if value.keys() != set(index):
                raise InputError(f"{path}: the field {name!r} has other rows than the rest. Give each the same keys.")
            chosen[name] = [value[key] for key in index]
    return {name: _checked(path, name, value, wanted) for name, value in chosen.items()}


def _checked(path: Path, name: str, value: Any, wanted: Wanted) -> Any:
    """A Python number for a scalar, else an array: of codes for text, and of floats unless NumPy says otherwise."""
    typed = isinstance(value, np.ndarray)
    if _axes(value) > MAX_NESTING:
        raise too_nested(path)
    cells = np.char.decode(value, errors="replace") if typed and value.dtype.kind == "S" else value
    cells = cells if typed else np.array(value, dtype=object)
    if cells.ndim and cells.size and (name in (wanted.groups or ()) or _is_text(cells)):
        labels = ["" if cell is None or cell != cell else str(cell) for cell in cells.ravel().tolist()]
        if wanted.are_groups(name, labels):

            def place(at: int) -> str:
                return f"{path}: the field {name}{list(map(int, np.unravel_index(at, cells.shape)))}"

            return wanted.coded(name, labels, place).reshape(cells.shape)
    if typed:
        if value.dtype.kind not in "biuf":
            raise InputError(f"{path}: the field {name!r} holds {value.dtype}, not numbers. Code it as numbers.")
        array = value.astype(value.dtype.newbyteorder("="), copy=False)
    else:
        for index, cell in np.ndenumerate(cells):
            if not isinstance(cell, int | float) and not (cell is None and name in wanted.missing):
                what = "has rows of different lengths" if isinstance(cell, list) else f"is {json.dumps(cell)[:40]}"
                advice = f" {HOW_TO_MASK}" * (cell is None)
                raise InputError(
                    f"{path}: the field {name}{list(index) or ''} {what}, where a number is needed.{advice}"
                )
        try:
            array = cells.astype(np.float64)
        except OverflowError:
            raise InputError(f"{path}: the field {name!r} has a number beyond float64's range. Correct it.") from None
        array = np.array(value) if isinstance(value, int) and abs(value) < 2**63 else array
    if (bad := np.isinf(array) if name in wanted.missing else ~np.isfinite(array)).any():
        place = np.argwhere(bad)[0].tolist()
        raise InputError(
            f"{path}: the field {name}{place or ''} is NaN or infinite. Fill it in or drop it. {HOW_TO_MASK}"
        )
    return array if array.ndim else array.item()


def _axes(value: Any) -> int:
    count = 0
    while isinstance(value, list):
        count, value = count + 1, value[0] if value else None
    return count + getattr(value, "ndim", 0)


def _is_text(cells: np.ndarray) -> bool:
    return cells.dtype.kind == "U" or (cells.dtype == object and all(isinstance(c, str | None) for c in cells.flat))
