"""The run folder's files: their names, and writes that are whole or not at all. docs/run-folders.md has the format."""

import json
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from ..errors import InputError

FORMAT = 2
RUN, STATUS, SUMMARY = "run.json", "status.json", "summary.json"
MIXTURE, DATA = "mixture.safetensors", "data.safetensors"


class WriteError(OSError):
    """The run folder could not be written."""


def block_path(folder: Path, number: int, rank: int) -> Path:
    return folder / "draws" / f"{number:06d}-rank{rank}.safetensors"


def checkpoint_path(folder: Path, number: int, rank: int) -> Path:
    return folder / "checkpoints" / f"{number:08d}-rank{rank}.safetensors"


def calls_path(folder: Path, rank: int) -> Path:
    return folder / "checkpoints" / f"calls-rank{rank}.safetensors"


def checkpoint_numbers(folder: Path, rank: int, upto: float = math.inf) -> list[int]:
    paths = (folder / "checkpoints").glob(f"[0-9]*-rank{rank}.safetensors")
    return sorted(number for path in paths if (number := int(path.name.split("-")[0])) <= upto)


def write_bytes(path: Path, content: bytes) -> None:
    partial = path.with_name(f".{path.name}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())  # or a power cut could keep the new name and lose the content
        partial.replace(path)
    except OSError as error:
        with suppress(OSError):
            partial.unlink()
        raise WriteError(
            f"Could not write {path}: {error.strerror or error}. What was saved before is intact. "
            "Free some space or fix the folder's permissions, then resume the run."
        ) from error


def write_json(path: Path, content: Any) -> None:
    write_bytes(path, json.dumps(_strict(content), indent=1, allow_nan=False, default=str).encode() + b"\n")


def write_tensors(path: Path, tensors: dict[str, Tensor]) -> None:
    write_bytes(path, save({name: tensor.cpu().contiguous() for name, tensor in tensors.items()}))


def read_json(path: Path) -> Any:
    with _reading(path):
        return json.loads(path.read_bytes())


@contextmanager
def open_tensors(path: Path) -> Iterator[Any]:
    """Opening checks that the file is as long as its header says."""
    with _reading(path), safe_open(path, "pt", device="cpu") as file:
        yield file


def read_tensors(path: Path) -> dict[str, Tensor]:
    with open_tensors(path) as file:
        return {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118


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
    return run


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, SafetensorError, json.JSONDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"{path} is missing, truncated or damaged ({error}). Restore it from a copy.") from None


def _strict(node: Any) -> Any:
    """JSON has no NaN or infinity: the first becomes null, the second a string."""
    if isinstance(node, Tensor):
        return _strict(node.tolist())
    if isinstance(node, dict):
        return {key: _strict(value) for key, value in node.items()}
    if isinstance(node, list | tuple):
        return [_strict(value) for value in node]
    if isinstance(node, float) and not math.isfinite(node):
        return None if math.isnan(node) else str(node)
    return node.item() if hasattr(node, "item") else node
