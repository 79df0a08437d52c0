"""The fields of JSON and NumPy files as arrays. Nothing in a file is executed or unpickled."""

import io
import json
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from .text import read_bytes, read_text
from .wanted import HOW_TO_MASK, Wanted, absent


def read_fields(path: Path, suffix: str, wanted: Wanted) -> dict[str, Any]:
    fields = _numpy(path, suffix) if suffix in (".npy", ".npz") else _from_pandas(path, _json(path), wanted)
    if not isinstance(fields, dict):  # one array, with no names
        if wanted.sole is not None:
            return {wanted.sole: _checked(path, wanted.sole, fields, wanted)}
        array = fields if isinstance(fields, np.ndarray) else np.array(fields, dtype=object)
        columns = np.moveaxis(array, 1, 0) if array.ndim > 1 else [array]
        fields = {str(index): each.tolist() if each.dtype == object else each for index, each in enumerate(columns)}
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


def _json(path: Path) -> Any:
    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(fields := dict(pairs)) < len(pairs):
            twice = next(key for key in fields if sum(key == other for other, _ in pairs) > 1)
            raise InputError(f"{path}: the field {twice!r} appears twice. Keep one.")
        return fields

    text, decoder, end = read_text(path).rstrip(), json.JSONDecoder(object_pairs_hook=unique), 0
    values: list[Any] = []
    try:
        while end < len(text) or not values:  # several values are one record to a line
            start = next((at for at in range(end, len(text)) if not text[at].isspace()), end)
            value, end = decoder.raw_decode(text, start)
            values.append(value)
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}, column {error.colno}: not valid JSON ({error.msg}).") from None
    return values[0] if len(values) == 1 else values


def _from_pandas(path: Path, content: Any, wanted: Wanted) -> Any:
    """Named fields or one array, from any of ``to_json``'s orientations."""
    if isinstance(content, dict) and not wanted.places(list(content)).keys() & {*wanted.names}:
        rows = content.get("data")
        if "schema" in content and isinstance(rows, list):
            content = rows
        elif isinstance(names := content.get("columns"), list) and isinstance(rows, list):
            if not all(isinstance(row, list) and len(row) == len(names) for row in rows):
                raise InputError(f'{path}: each row of "data" must have one value for each of "columns".')
            content = [dict(zip(map(str, names), row, strict=True)) for row in rows]
        elif _are_records(rows := list(content.values())) and wanted.places(list(rows[0])).keys() & {*wanted.names}:
            content = rows
    if isinstance(content, list) and _are_records(content):
        keys = dict.fromkeys(key for record in content for key in record)
        return {key: [record.get(key) for record in content] for key in keys}
    if not content or not isinstance(content, dict | list):
        raise InputError(f'{path} must hold named fields, such as {{"y": [1, 2]}}, or a list of such records.')
    return content


def _are_records(values: list[Any]) -> bool:
    return bool(values) and all(isinstance(value, dict) for value in values)


def _numpy(path: Path, suffix: str) -> Any:
    content = read_bytes(path)
    try:
        if not content.startswith((b"PK", b"\x93NUMPY")):
            raise ValueError("it is in neither of NumPy's formats")
        loaded = np.load(io.BytesIO(content), allow_pickle=False)
        if isinstance(loaded, np.ndarray):
            return {name: loaded[name] for name in loaded.dtype.names} if loaded.dtype.names else loaded
        with loaded:
            return {name: loaded[name] for name in loaded.files}
    except (ValueError, OSError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(
            f"{path} is not an {suffix[1:]} of plain arrays ({error}). Save it with numpy.save or numpy.savez."
        ) from None


def _checked(path: Path, name: str, value: Any, wanted: Wanted) -> Any:
    """A Python number for a scalar, else an array: of codes for text, and of floats unless NumPy says otherwise."""
    typed = isinstance(value, np.ndarray)
    cells = np.char.decode(value, errors="replace") if typed and value.dtype.kind == "S" else value
    cells = cells if typed else np.array(value, dtype=object)
    if cells.ndim and cells.size and (name in (wanted.groups or ()) or _is_text(cells)):
        labels = ["" if cell is None or cell != cell else str(cell) for cell in cells.ravel().tolist()]
        if wanted.are_groups(name, labels):
            places = [f"{path}: the field {name}{list(index)}" for index in np.ndindex(cells.shape)]
            return wanted.coded(name, labels, places).reshape(cells.shape)
    if typed:
        if value.dtype.kind not in "biuf":
            raise InputError(f"{path}: the field {name!r} holds {value.dtype}, not numbers. Code it as numbers.")
        array = value.astype(value.dtype.newbyteorder("="))
    else:
        for index, cell in np.ndenumerate(cells):
            if not isinstance(cell, int | float) and not (cell is None and name in wanted.missing):
                what = "has rows of different lengths" if isinstance(cell, list) else f"is {json.dumps(cell)[:40]}"
                advice = f" {HOW_TO_MASK}" * (cell is None)
                raise InputError(
                    f"{path}: the field {name}{list(index) or ''} {what}, where a number is needed.{advice}"
                )
        array = cells.astype(np.float64) if cells.ndim or value is None else np.array(value)
    if (bad := np.isinf(array) if name in wanted.missing else ~np.isfinite(array)).any():
        place = np.argwhere(bad)[0].tolist()
        raise InputError(
            f"{path}: the field {name}{place or ''} is NaN or infinite. Fill it in or drop it. {HOW_TO_MASK}"
        )
    return array if array.ndim else array.item()


def _is_text(cells: np.ndarray) -> bool:
    return cells.dtype.kind == "U" or (cells.dtype == object and all(isinstance(c, str | None) for c in cells.flat))
