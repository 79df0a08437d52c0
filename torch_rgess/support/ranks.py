"""Every exchange between ranks. A single process is the group of one, where each of them does nothing."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from ..errors import InputError, first_line
from .trees import flatten, unflatten
from .usage import Spent

Tree = TypeVar("Tree")
PIECE_BYTES = 2**26  # from all ranks together


class RankError(RuntimeError):
    """Another rank failed or vanished, so this one cannot go on."""


class Group:
    """The ranks that share one population of chains."""

    def __init__(self, device: torch.device | None = None, distributed: bool = False) -> None:
        if distributed and not (dist.is_available() and dist.is_initialized()):
            raise InputError("distributed=True needs a process group. Call torch.distributed.init_process_group first.")
        self.device = torch.device("cpu") if device is None else device
        self.rank, self.size = (dist.get_rank(), dist.get_world_size()) if distributed else (0, 1)
        # Not by the backend's name: a plain init_process_group() has none, and on a GPU machine serves CUDA alone.
        on_gpu = distributed and "cpu:" not in dist.get_backend_config()
        self._wire = torch.device("cuda", torch.cuda.current_device()) if on_gpu else torch.device("cpu")

    def share_of(self, total: int, rank: int | None = None) -> int:
        """How many of ``total`` items a rank holds; the first ranks take the remainder."""
        return total // self.size + ((self.rank if rank is None else rank) < total % self.size)

    def rows_of(self, total: int) -> slice:
        """Which of ``total`` items this rank holds."""
        first = sum(self.share_of(total, rank) for rank in range(self.rank))
        return slice(first, first + self.share_of(total))

    def sum(self, *tensors: Tensor) -> list[Tensor]:
        """Each tensor summed over the ranks, in one message."""
        if self.size == 1:
            return list(tensors)
        flat = torch.cat([tensor.reshape(-1).to(self._wire, torch.float64) for tensor in tensors])
        with self._exchange():
            dist.all_reduce(flat)
        parts = flat.split([tensor.numel() for tensor in tensors])
        return [part.view(tensor.shape).to(tensor) for part, tensor in zip(parts, tensors, strict=True)]

    def total(self, *numbers: float) -> list[float]:
        if self.size == 1:
            return list(numbers)
        return self.sum(torch.tensor(numbers, dtype=torch.float64, device=self._wire))[0].tolist()

    def mean(self, values: Tensor) -> float:
        """The mean of all ranks' ``values``."""
        total, count = self.total(float(values.sum()), values.numel())
        return total / max(count, 1)

    def gather(self, tree: Tree, device: torch.device | None = None) -> list[Tree]:
        """Every rank's ``tree``, in order of rank."""
        if self.size == 1:
            return [tree]
        parcels: list[Any] = [None] * self.size
        with self._exchange():
            dist.all_gather_object(parcels, flatten(tree))
        return [unflatten(outline, tensors, device or self.device) for outline, tensors in parcels]

    def join(self, *tensors: Tensor) -> list[Tensor]:
        """Each tensor with all ranks' rows."""
        return [torch.cat(parts) for parts in zip(*self.gather(tensors), strict=True)]

    def join_on_host(self, parts: list[Tensor]) -> Tensor:
        """All ranks' rows, from as many large CPU tensors on each. ``parts`` is emptied as they are copied."""
        counts = self.gather([len(part) for part in parts])
        whole = parts[0].new_empty(sum(map(sum, counts)), *parts[0].shape[1:])
        shares = [rows.split(own) for rows, own in zip(whole.split([*map(sum, counts)]), counts, strict=True)]
        step = max(PIECE_BYTES // whole.element_size() // self.size, 1)
        for places in zip(*shares, strict=True):
            own = places[self.rank].copy_(parts.pop(0)).flatten()
            # In pieces, since under NCCL they pass through each GPU.
            for first in range(0, max(place.numel() for place in places) if self.size > 1 else 0, step):
                for place, piece in zip(places, self.gather(own[first : first + step], whole.device), strict=True):
                    place.flatten()[first : first + step] = piece
        return whole

    def decide(self, compute: Callable[[], Tree]) -> Tree:
        """What ``compute`` returns on the first rank, where alone it runs."""
        answer: Any = compute() if self.rank == 0 else None
        return self.gather(answer)[0]

    @contextmanager
    def failing_together(self) -> Iterator[None]:
        """If this rank raises, the others raise too at their next exchange, and name the cause."""
        try:
            yield
            self.total(0)
        except Exception as error:
            if self.size > 1 and not isinstance(error, RankError):
                with suppress(RuntimeError):
                    self._roll_call(f"rank {self.rank} failed with {first_line(error)}")
            raise

    @contextmanager
    def spending_together(self) -> Iterator[None]:
        """If one rank runs into a cap, all leave this block by ``Spent``."""
        try:
            yield
            self.total(0)
        except Spent as spent:
            if self.size > 1 and not spent.shared:
                self._roll_call(None, spent=True)
            raise

    @contextmanager
    def _exchange(self) -> Iterator[None]:
        try:
            self._roll_call(None)
            yield
        except RankError:
            raise
        except RuntimeError as error:
            raise RankError(f"Lost contact with another rank, which may have died ({first_line(error)}).") from error

    def _roll_call(self, failure: str | None, spent: bool = False) -> None:
        # Every exchange opens with this same one, so a failing rank can answer whichever the others have reached.
        news = torch.tensor([failure is not None, spent], dtype=torch.float32, device=self._wire)
        dist.all_reduce(news)
        failed, capped = news.tolist()
        if capped and not failed:
            raise Spent(shared=True)
        if failed:
            failures: list[Any] = [None] * self.size
            dist.all_gather_object(failures, failure)
            raise RankError(f"The run stopped because {'; '.join(filter(None, failures))}")


ALONE = Group()
