"""The run folder's files: their names, and writes that are whole or not at all. docs/format.md has the format."""

import json
import math
import os
import tempfile
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from ..errors import InputError, first_line

FORMAT = 3
RUN, STATUS, SUMMARY = "run.json", "status.json", "summary.json"
MIXTURE, DATA = "mixture.safetensors", "data.safetensors"
DRAWS, CHECKPOINTS, SUPERSEDED, EVENTS = "draws", "checkpoints", "superseded", "tensorboard"
CHECKSUMS = "crc32"  # in a safetensors file's metadata
RENAME_WAITS = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 5.0)  # seconds
MOVED = "If the run's folder was moved or renamed, resume the run where it is now."


class WriteError(OSError):
    """The run folder could not be written."""


def block_path(folder: Path, number: int, rank: int) -> Path:
    return folder / DRAWS / f"{number:06d}-rank{rank}.safetensors"


def checkpoint_path(folder: Path, number: int, rank: int) -> Path:
    return folder / CHECKPOINTS / f"{number:08d}-rank{rank}.safetensors"


def calls_path(folder: Path, rank: int) -> Path:
    return folder / CHECKPOINTS / f"calls-rank{rank}.safetensors"


def checkpoint_numbers(folder: Path, rank: int, upto: float = math.inf) -> list[int]:
    return [number for number in _numbers(folder / CHECKPOINTS, rank) if number <= upto]


def block_numbers(folder: Path, rank: int) -> list[int]:
    return _numbers(folder / DRAWS, rank)


def _numbers(folder: Path, rank: int) -> list[int]:
    stems = (path.name.removesuffix(f"-rank{rank}.safetensors") for path in folder.glob(f"*-rank{rank}.safetensors"))
    return sorted(int(stem) for stem in stems if stem.isdecimal())


def make_subfolder(path: Path) -> None:
    """Make a folder within the run's, but never that itself: what went into a new one would be lost to the run."""
    with _writing(path):
        path.mkdir(exist_ok=True)


def write_bytes(path: Path, content: bytes) -> None:
    partial = path.with_name(f".{path.name}.partial")
    with _writing(path):
        try:
            with partial.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())  # or a power cut could keep the new name and lose the content
            _replace(partial, path)
        except OSError:
            with suppress(OSError):
                partial.unlink()
            raise


def _replace(source: Path, path: Path) -> None:
    """Rename over a file. Windows refuses that while a reader or a virus scanner has the file open."""
    for seconds in RENAME_WAITS:
        with suppress(PermissionError):
            source.replace(path)
            return
        time.sleep(seconds)
    source.replace(path)


def supersede(folder: Path, first: int, rank: int) -> Path:
    """Move a rank's blocks from ``first`` on into a new folder, and return that."""
    make_subfolder(folder / SUPERSEDED)
    with _writing(folder / SUPERSEDED):
        place = Path(tempfile.mkdtemp(prefix=f"{first:06d}-", dir=folder / SUPERSEDED))
        place.chmod(folder.stat().st_mode)
        for path in [block_path(folder, number, rank) for number in block_numbers(folder, rank) if number >= first]:
            path.rename(place / path.name)
    return place


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        remedy = "Free some space or fix the folder's permissions, then resume the run."
        raise WriteError(
            f"Could not write {path}: {error.strerror or error}. What was saved before is intact. "
            + (MOVED if isinstance(error, FileNotFoundError) else remedy)
        ) from error


def write_json(path: Path, content: Any) -> None:
    write_bytes(path, json.dumps(_strict(content), indent=1, allow_nan=False, default=str).encode() + b"\n")


def write_tensors(path: Path, tensors: dict[str, Tensor]) -> None:
    tensors = {name: tensor.cpu().contiguous() for name, tensor in tensors.items()}
    write_bytes(path, save(tensors, {CHECKSUMS: json.dumps(checksums(tensors))}))


def checksums(tensors: dict[str, Tensor]) -> dict[str, int]:
    """A checksum of each CPU tensor's dtype, shape and bytes."""
    return {
        name: zlib.crc32(
            tensor.detach().contiguous().view(-1).view(torch.uint8).numpy().data if tensor.numel() else b"",
            zlib.crc32(f"{tensor.dtype}{list(tensor.shape)}".encode()),
        )
        for name, tensor in tensors.items()
    }


def read_json(path: Path) -> Any:
    with reading(path):
        return json.loads(path.read_bytes())


class TensorFile:
    """An open safetensors file. Those of formats 1 and 2 have no checksums, and only their length is checked."""

    def __init__(self, file: Any) -> None:
        self.unchecked, self.names = file, sorted(file.keys())
        self._checksums = None if (metadata := file.metadata()) is None else json.loads(metadata[CHECKSUMS])
        if self._checksums is not None and sorted(self._checksums) != self.names:
            raise ValueError("its tensors are not those that were written")

    def read(self, name: str) -> Tensor:
        tensor = self.unchecked.get_tensor(name)
        if self._checksums is not None and checksums({name: tensor})[name] != self._checksums[name]:
            raise ValueError(f"{name!r} fails its checksum")
        return tensor

    def verify(self) -> None:
        for name in self.names:
            self.read(name)


@contextmanager
def open_tensors(path: Path) -> Iterator[TensorFile]:
    with reading(path), safe_open(path, "pt", device="cpu") as file:
        yield TensorFile(file)


def read_tensors(path: Path) -> dict[str, Tensor]:
    with open_tensors(path) as file:
        return {name: file.read(name).clone() for name in file.names}


def read_run(folder: Path) -> dict[str, Any]:
    if not (folder / RUN).is_file():
        inner = sorted(folder.glob(f"*/{RUN}"))
        hint = f" It holds runs of its own, such as {inner[0].parent}." if inner else " Check the path."
        raise InputError(f"{folder} is not a run folder: it has no {RUN}.{hint}")
    run = read_json(folder / RUN)
    if not isinstance(run, dict) or not isinstance(run.get("format"), int):
        raise InputError(f"{folder / RUN} was not written by torch_rgess: it has no format number.")
    if run["format"] > FORMAT:
        raise InputError(
            f"{folder} has format {run['format']}, newer than this release's {FORMAT}. Upgrade torch_rgess."
        )
    if not all(isinstance(run.get(key), dict) for key in ("settings", "layout")):
        raise InputError(f"{folder / RUN} is damaged: it lacks the run's settings or layout. Restore it from a copy.")
    return run


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn any failure to read a file, or what it holds, into an error that names it."""
    try:
        yield
    except InputError:
        raise
    except (OSError, SafetensorError, ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(
            f"{path} is missing, truncated or damaged ({first_line(error)}). Restore it from a copy."
        ) from None


def _strict(node: Any) -> Any:
    """Make a record strict JSON: NaN becomes null, and an infinity a string."""
    if isinstance(node, Tensor):
        return _strict(node.tolist())
    if isinstance(node, dict):
        return {key: _strict(value) for key, value in node.items()}
    if isinstance(node, list | tuple):
        return [_strict(value) for value in node]
    if isinstance(node, float) and not math.isfinite(node):
        return None if math.isnan(node) else str(node)
    return node.item() if hasattr(node, "item") else node
