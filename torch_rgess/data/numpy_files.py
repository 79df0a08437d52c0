"""The wanted arrays of an npy or npz file. The others are not loaded, and nothing is unpickled."""

import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np

from ..errors import InputError
from ..support.memory import check_memory
from .source import TO_SHRINK, Source, check_size
from .wanted import Wanted

MAPPED_BYTES = 2**22  # of a file's rows at once


def read_numpy(source: Source, suffix: str, wanted: Wanted) -> Any:
    """Fields by name; or the one array of a file with no names, if one argument takes it whole."""
    file = source.unpacked()
    try:
        with file.open("rb") as stream:
            opening = stream.read(6)
        if not opening.startswith((b"PK", b"\x93NUMPY")):
            raise ValueError("it is in neither of NumPy's formats")
        return (_archive if opening.startswith(b"PK") else _array)(source.path, file, wanted)
    except InputError:
        raise
    except (ValueError, EOFError, SyntaxError, TokenError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(
            f"{source.path} is not an {suffix[1:]} of plain arrays ({error}). Save it with numpy.save or numpy.savez."
        ) from None


def _archive(path: Path, file: Path, wanted: Wanted) -> dict[str, Any]:
    with np.load(file, allow_pickle=False) as archive:
        places = set(wanted.places(archive.files).values())
        _check(path, sum(archive.zip.infolist()[place].file_size for place in places))
        fields = {name: archive[name] if place in places else None for place, name in enumerate(archive.files)}
    if any(isinstance(value, bytes) for value in fields.values()):
        raise ValueError("it holds other files")
    return fields


def _array(path: Path, file: Path, wanted: Wanted) -> Any:
    def mapped() -> np.ndarray:
        return np.load(file, mmap_mode="r", allow_pickle=False)

    whole = mapped()
    if whole.dtype.names:
        names = list(whole.dtype.names)
        picks: dict[int, Any] = {place: names[place] for place in wanted.places(names).values()}
    elif wanted.sole is not None:
        return _copied(path, mapped, {0: ...})[0]
    else:
        names = [str(column) for column in range(whole.shape[1] if whole.ndim > 1 else 1)]
        picks = {place: np.s_[:, place] if whole.ndim > 1 else ... for place in wanted.places(names).values()}
    copies = _copied(path, mapped, picks)
    return {name: copies.get(place) for place, name in enumerate(names)}


def _copied(path: Path, mapped: Callable[[], np.ndarray], picks: dict[int, Any]) -> dict[int, np.ndarray]:
    """What each index picks. The file is mapped afresh for each run of rows, so that its pages do not pile up."""
    whole = mapped()
    _check(path, sum(whole[pick].nbytes for pick in picks.values()))
    if whole.nbytes <= MAPPED_BYTES or not whole.ndim or not whole.flags.c_contiguous:
        return {place: np.array(whole[pick]) for place, pick in picks.items()}
    copies = {place: np.empty(whole[pick].shape, whole[pick].dtype) for place, pick in picks.items()}
    for first in range(0, len(whole), step := max(MAPPED_BYTES // whole.strides[0], 1)):
        rows = mapped()[first : first + step]
        for place, pick in picks.items():
            copies[place][first : first + step] = rows[pick]
    return copies


def _check(path: Path, size: int) -> None:
    check_size(path, size)
    check_memory(1.5 * size, f"Reading the arrays in {path}", TO_SHRINK)
