"""The kept draws, in memory or in a run folder."""

import hashlib
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Protocol

import torch
from torch import Tensor

from ..engine.layout import RELABELLED
from ..errors import InputError
from ..storage import files
from ..support.memory import check_memory

MARKED_CHAINS = 2
BLOCK_VALUES = 2**22


class Draws(Protocol):
    """The kept blocks, wherever they are."""

    def read(self, name: str, chains: slice = ..., thin: int = ...) -> Tensor:
        """One field of all blocks, ``[chain, draw, ...]``."""

    def blocks(self, name: str) -> Iterator[Tensor]:
        """The same field in consecutive runs of draws, each small enough to copy."""

    def names(self) -> list[str]:
        """Of the fields."""

    def __len__(self) -> int:
        """Draws for each chain."""


class HeldDraws:
    def __init__(self, fields: dict[str, Tensor]) -> None:
        self.fields = fields

    def read(self, name: str, chains: slice = slice(None), thin: int = 1) -> Tensor:
        return self.fields[name][chains, ::thin]

    def __len__(self) -> int:
        return self.fields["log_prob"].shape[1]

    def blocks(self, name: str) -> Iterator[Tensor]:
        field = self.fields[name]
        yield from field.split(max(BLOCK_VALUES // max(field[:, :1].numel(), 1), 1), 1)

    def names(self) -> list[str]:
        return list(self.fields)


class StoredDraws:
    marks: dict[tuple[int, int], bytes] | None = None  # by block and rank; a pickle of release 0.1 has none

    def __init__(self, folder: Path, blocks: int, ranks: int, partial: bool = False, verify: bool = True) -> None:
        """Open the blocks of a run folder. Without ``verify``, damage shows only when a field is read."""
        self.folder, self.ranks = folder, ranks
        self.lengths: list[int] = []
        self.damage: str | None = None
        self.marks = {}
        for block in range(blocks):
            try:
                for rank in range(ranks):
                    with files.open_tensors(files.block_path(folder, block, rank)) as file:
                        if verify:
                            file.verify()
                        length = file.unchecked.get_slice("log_prob").get_shape()[1]
                        self.marks[block, rank] = _mark(file)
            except InputError as error:
                if not partial:
                    raise InputError(f"{error} rg.load(folder, partial=True) opens the draws before it.") from None
                self.damage = str(error)
                break
            self.lengths.append(length)

    def __len__(self) -> int:
        return sum(self.lengths)

    def names(self) -> list[str]:
        if not self.lengths:
            return []
        with self._open(0, 0) as file:
            return file.names

    def blocks(self, name: str, thin: int = 1) -> Iterator[Tensor]:
        done = 0
        for block, length in enumerate(self.lengths):
            first, done = -done % thin, done + length
            if first >= length:
                continue
            shards = []
            for rank in range(self.ranks):
                with self._open(block, rank) as file:
                    shards.append(file.read(name)[:, first::thin])
            yield torch.cat(shards)

    def read(self, name: str, chains: slice = slice(None), thin: int = 1) -> Tensor:
        whole, kept = None, 0
        for part in (block[chains] for block in self.blocks(name, thin)):
            if whole is None:
                shape = len(part), math.ceil(len(self) / thin), *part.shape[2:]
                remedy = "Use fewer draws, by result.subsample(4000) or rg.load(folder, thin=...)."
                check_memory(math.prod(shape) * part.element_size(), f"Reading {name} of shape {list(shape)}", remedy)
                whole = part.new_empty(shape)
            whole[:, kept : kept + part.shape[1]] = part
            kept += part.shape[1]
        assert whole is not None
        return whole

    @contextmanager
    def _open(self, block: int, rank: int) -> Iterator[files.TensorFile]:
        with files.open_tensors(files.block_path(self.folder, block, rank)) as file:
            if self.marks is not None and _mark(file) != self.marks[block, rank]:
                raise InputError(
                    f"{self.folder} no longer holds this result's draws: another run has been written there, or they "
                    "are damaged. Restore the folder, or open the run that is there now with rg.load."
                )
            yield file


def _mark(file: files.TensorFile) -> bytes:
    """A hash of a block's content, so that a copy or a retraced block is still known for the same."""
    digest = hashlib.blake2b(digest_size=16)
    for name in file.names:
        field = file.unchecked.get_slice(name)
        with torch.device("cpu"):  # safetensors makes a slice on the default device
            values = field[:MARKED_CHAINS]
        digest.update(f"{name}{field.get_shape()}".encode() + values.flatten().view(torch.uint8).numpy().tobytes())
    return digest.digest()


class Thinned:
    def __init__(self, draws: StoredDraws, thin: int) -> None:
        self.draws, self.thin = draws, thin

    def __len__(self) -> int:
        return math.ceil(len(self.draws) / self.thin)

    def names(self) -> list[str]:
        return self.draws.names()

    def blocks(self, name: str) -> Iterator[Tensor]:
        return self.draws.blocks(name, self.thin)

    def read(self, name: str, chains: slice = slice(None), thin: int = 1) -> Tensor:
        return self.draws.read(name, chains, thin * self.thin)


class Relabelled:
    """The same draws in one copy of a symmetric posterior."""

    def __init__(self, draws: Draws) -> None:
        self.draws = draws

    def __len__(self) -> int:
        return len(self.draws)

    def names(self) -> list[str]:
        return [name for name in self.draws.names() if not name.startswith(RELABELLED)]

    def blocks(self, name: str) -> Iterator[Tensor]:
        return self.draws.blocks(self._stored(name))

    def read(self, name: str, chains: slice = slice(None), thin: int = 1) -> Tensor:
        return self.draws.read(self._stored(name), chains, thin)

    def _stored(self, name: str) -> str:
        return RELABELLED + name if RELABELLED + name in self.draws.names() else name
