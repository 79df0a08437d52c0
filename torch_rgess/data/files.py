"""Users' data files as arrays. Nothing in a file is executed or unpickled."""

import codecs
import difflib
import gzip
import io
import json
import zipfile
import zlib
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from .tables import match_names, read_table

_MARKS = [  # UTF-32's marks begin with UTF-16's, so they come first
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def read_data(
    path: Path,
    required: Collection[str],
    optional: Collection[str] | None,
    decimal: str | None = None,
    unnamed: bool = False,
) -> dict[str, Any]:
    """The ``required`` columns or fields, and those of ``optional`` that are there; None means all the rest.

    With ``unnamed``, a table may lack a header if it has just the required columns, in their order.
    """
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if suffix in (".json", ".npz"):
        fields = _json_fields(path) if suffix == ".json" else _npz_fields(path)
        names = match_names(list(fields), required, optional)
        for name in set(required) - set(names):
            raise missing(path, "field", name, list(fields))
        return {name: _checked(path, name, fields[list(fields)[index]]) for name, index in names.items()}
    if suffix not in (".csv", ".tsv", ".txt", ".dat", ".data", ""):
        raise InputError(f"{path}: cannot read {suffix} files. Save the data as CSV, JSON or npz.")
    header, columns = read_table(read_text(path), str(path), required, optional, decimal, unnamed)
    for name in required:
        if name not in columns and unnamed:
            raise InputError(
                f"{path}, row {header.line}: {' '.join(header.cells)[:60]!r} names no column {name!r}, and the file "
                f"does not open with {len(required)} plain numbers. Add a row that names {', '.join(required)}; or "
                "keep just those columns, in that order, with only # comments above them."
            )
        if name not in columns:
            raise missing(path, "column", name, header.cells, f", row {header.line}")
    return columns


def read_text(path: Path) -> str:
    """Unzipped if need be, and decoded by its byte-order mark or the pattern of its bytes."""
    content = _read_bytes(path)
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is a spreadsheet or an archive, not text. Export it as CSV.")
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if encoding is None and content[:200].count(0) > len(content[:200]) // 4:
        encoding = "utf-16-le" if content[1:200:2].count(0) > content[0:200:2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding is not None:
            raise InputError(f"{path} is not valid {encoding} ({error.reason}). Save it again as UTF-8.") from None
        text = content.decode("cp1252", errors="replace")  # digits are the same in every legacy code page
    return text.lstrip("\ufeff").rstrip("\x1a\x00")


def missing(path: Path, kind: str, name: str, present: list[str], where: str = "") -> InputError:
    close = difflib.get_close_matches(name, present, 1)
    hint = f"Rename {close[0]!r}, or the function's argument." if close else "Add it, or give it under target.args."
    return InputError(f"{path}{where}: there is no {kind} {name!r}, only {', '.join(map(repr, present[:20]))}. {hint}")


def _read_bytes(path: Path) -> bytes:
    try:
        content = path.read_bytes()
        return gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"Cannot read {path}: {getattr(error, 'strerror', None) or error}. Check the file.") from None


def _json_fields(path: Path) -> dict[str, Any]:
    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(fields := dict(pairs)) < len(pairs):
            twice = next(key for key in fields if sum(key == other for other, _ in pairs) > 1)
            raise InputError(f"{path}: the field {twice!r} appears twice. Keep one.")
        return fields

    try:
        content = json.loads(read_text(path), object_pairs_hook=unique)
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}, column {error.colno}: not valid JSON ({error.msg}).") from None
    if isinstance(content, list) and content and all(isinstance(record, dict) for record in content):
        keys = dict.fromkeys(key for record in content for key in record)
        return {key: [record.get(key) for record in content] for key in keys}
    if not isinstance(content, dict):
        raise InputError(f'{path} must hold named fields, such as {{"y": [1, 2]}}, or a list of such records.')
    return content


def _npz_fields(path: Path) -> dict[str, Any]:
    content = _read_bytes(path)
    try:
        if not content.startswith(b"PK"):
            raise ValueError("it is not a zip archive")
        with np.load(io.BytesIO(content), allow_pickle=False) as archive:
            return {name: archive[name] for name in archive.files}
    except (ValueError, OSError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path} is not an npz of plain arrays ({error}). Save it with numpy.savez.") from None


def _checked(path: Path, name: str, value: Any) -> Any:
    """A Python number for a scalar, else an array: of floats, unless an npz says otherwise."""
    if isinstance(value, np.ndarray):
        if value.dtype.kind not in "biuf":
            raise InputError(f"{path}: the field {name!r} holds {value.dtype}, not numbers. Code it as numbers.")
        array = value.astype(value.dtype.newbyteorder("="))
    else:
        cells = np.array(value, dtype=object)
        for index, cell in np.ndenumerate(cells):
            if not isinstance(cell, int | float):
                what = "has rows of different lengths" if isinstance(cell, list) else f"is {json.dumps(cell)[:40]}"
                raise InputError(f"{path}: the field {name}{list(index) or ''} {what}, where a number is needed.")
        array = cells.astype(np.float64) if cells.ndim else np.array(value)
    if not np.isfinite(array).all():
        place = np.argwhere(~np.isfinite(array))[0].tolist()
        raise InputError(f"{path}: the field {name}{place or ''} is NaN or infinite. Fill it in or drop it.")
    return array if array.ndim else array.item()
