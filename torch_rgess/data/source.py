"""A data file's bytes, unpacked as they are read, and the limits on what a file may hold."""

import gzip
import shutil
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any

from ..errors import InputError
from ..support.memory import out_of_memory_explained

MAX_BYTES = 16 * 10**9  # once unpacked
MAX_NESTING = 32  # NumPy's own limit on axes, in many of its functions
PIECE = 2**18
TO_SHRINK = "Keep only the rows and columns that are needed, or save them with numpy.savez."


class Source:
    """A file that can be read more than once. A pipe is first copied to a temporary file."""

    def __init__(self, path: Path, stack: ExitStack) -> None:
        self.path, self._stack, self._file = path, stack, path
        if not path.is_file():
            with path.open("rb") as pipe:
                self._file = self._copied(pipe)
        with self._file.open("rb") as file:
            self._packed = file.read(2) == b"\x1f\x8b"
        check_size(path, self._file.stat().st_size)

    def open(self) -> Any:
        return gzip.open(self._file) if self._packed else self._file.open("rb")

    def pieces(self, file: IO[bytes]) -> Iterator[bytes]:
        size = 0
        for piece in iter(partial(file.read, PIECE), b""):
            check_size(self.path, size := size + len(piece))
            yield piece

    def unpacked(self) -> Path:
        """A plain file with this content."""
        if not self._packed:
            return self._file
        with self.open() as file:
            return self._copied(file)

    def _copied(self, file: IO[bytes]) -> Path:
        copy = Path(tempfile.mkdtemp()) / "data"
        self._stack.callback(shutil.rmtree, copy.parent, ignore_errors=True)
        with copy.open("wb") as out:
            out.writelines(self.pieces(file))
        return copy


@contextmanager
def opened(path: Path) -> Iterator[Source]:
    """Open the file. However the reading fails within the block, the error names it."""
    try:
        with out_of_memory_explained(f"Reading {path}", TO_SHRINK), ExitStack() as stack:
            yield Source(path, stack)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"Cannot read {path}: {getattr(error, 'strerror', None) or error}. Check the file.") from None
    except RecursionError:
        raise too_nested(path) from None


def check_size(path: Path, size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(f"{path} unpacks to over {MAX_BYTES / 1e9:g} GB, the limit for a data file. {TO_SHRINK}")


def too_nested(path: Path) -> InputError:
    return InputError(f"{path} is nested more than {MAX_NESTING} deep, the limit for a data file. Flatten it.")
