"""A CPU that is treated as a GPU: the run makes a GPU's choices, and its graphs are recorded and replayed.

Like a CUDA graph, a recording keeps no reference to memory from outside, runs no Python, and cannot hold a host read.
It says nothing of speed, nor of what CUDA's own libraries allow.
"""

import contextlib
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import torch
from torch import Tensor
from torch.multiprocessing.reductions import StorageWeakRef
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from torch_rgess.support import devices
from torch_rgess.support.graphs import cuda

aten = torch.ops.aten
READS = {"_local_scalar_dense", "equal", "allclose", "nonzero", "masked_select", "bincount", "_unique2", "unique_dim"}
READS |= {"_linalg_eigh", "_linalg_svd", "_linalg_check_errors", "item", "is_nonzero"}
ALLOCATIONS = {"empty", "empty_like", "new_empty", "empty_strided", "new_empty_strided", "_unsafe_view"}


def kind_of(op: Any, args: tuple, kwargs: dict[str, Any]) -> str | None:
    """What the operation would be on a GPU."""
    name = op.overloadpacket.__name__
    if op is aten.lift_fresh.default:
        return "uploads"
    by_mask = name in ("index", "index_put", "index_put_") and any(
        getattr(i, "dtype", 0) == torch.bool for i in args[1]
    )
    if name in READS or by_mask or (op is aten.repeat_interleave.Tensor and not kwargs.get("output_size")):
        return "reads"
    return None if op.is_view or name in ALLOCATIONS else "launches"


class Outside:
    """A tensor by its address alone."""

    def __init__(self, tensor: Tensor) -> None:
        self.memory, self.dtype = StorageWeakRef(tensor.untyped_storage()), tensor.dtype
        self.layout = tensor.storage_offset(), tensor.shape, tensor.stride()

    def tensor(self) -> Tensor:
        if self.memory.expired():
            raise ReferenceError("a graph read memory that has been freed")
        return torch.empty(0, dtype=self.dtype).set_(
            torch.UntypedStorage._new_with_weak_ptr(self.memory.cdata), *self.layout
        )


class Recording(TorchDispatchMode):
    """Recording runs the operations, where a capture does not, so the first replay has nothing to do."""

    def __init__(self, gpu: "StandIn") -> None:
        super().__init__()
        self.gpu, self.calls, self.own, self.fresh = gpu, [], set(), True

    def __torch_dispatch__(self, op: Any, types: Any, args: tuple = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if kind_of(op, args, kwargs) in ("reads", "uploads"):
            self.gpu.counts["failed captures"] += 1
            raise RuntimeError(f"operation not permitted when stream is capturing: {op}")
        given = {_memory(each) for each in tree_leaves((args, kwargs)) if isinstance(each, Tensor)}
        result = op(*args, **kwargs)
        made = [
            each if isinstance(each, Tensor) and _memory(each) not in given else None for each in tree_leaves(result)
        ]
        if op._schema.is_mutable or any(each is not None for each in made):
            held = tree_map_only(
                Tensor, lambda each: each if _memory(each) in self.own else Outside(each), (args, kwargs)
            )
            self.calls.append((op, held, made))
        self.own |= {_memory(each) for each in made if each is not None}
        return result

    def replay(self) -> None:
        self.gpu.counts["replays"] += 1
        calls, self.fresh = [] if self.fresh else self.calls, False
        with self.gpu.uncounted(), torch.inference_mode():
            for op, held, made in calls:
                args, kwargs = tree_map_only(Outside, Outside.tensor, held)
                for place, value in zip(made, tree_leaves(op(*args, **kwargs)), strict=True):
                    if place is not None:
                        place.copy_(value)


class _Operations(TorchDispatchMode):
    def __init__(self, see: Callable[[Any, tuple, dict[str, Any]], None]) -> None:
        super().__init__()
        self.see = see

    def __torch_dispatch__(self, op: Any, types: Any, args: tuple = (), kwargs: Any = None) -> Any:
        self.see(op, args, kwargs or {})
        return op(*args, **(kwargs or {}))


class _Downloads(TorchFunctionMode):
    """These reach no operation on a CPU."""

    def __init__(self, gpu: "StandIn") -> None:
        super().__init__()
        self.gpu = gpu

    def __torch_function__(self, func: Callable, types: Any, args: tuple = (), kwargs: Any = None) -> Any:
        self.gpu.counts["reads"] += self.gpu.counting and func in (Tensor.tolist, Tensor.cpu)
        return func(*args, **(kwargs or {}))


class StandIn(contextlib.ExitStack):
    """For a ``with`` block. Without ``graphs`` nothing is captured."""

    def __init__(self, graphs: bool = True) -> None:
        super().__init__()
        self.graphs, self.counting = graphs, True
        self.counts: Counter[str] = Counter()

    def __enter__(self) -> "StandIn":
        self.enter_context(mock.patch.object(devices, "is_accelerator", lambda _: True))
        parts = {"can_capture": lambda _: self.graphs, "aside": contextlib.nullcontext, "capture": self._capture}
        self.enter_context(mock.patch.multiple(cuda, **parts, release=lambda: None))
        return self

    def watch(self, see: Callable[[Any, tuple, dict[str, Any]], None]) -> None:
        """Show every operation from now on."""
        self.enter_context(_Operations(see))

    def count(self) -> None:
        """From now on, what happens outside graphs."""

        def see(*call: Any) -> None:
            if self.counting and (kind := kind_of(*call)):
                self.counts[kind] += 1

        self.enter_context(_Downloads(self))
        self.watch(see)

    @contextlib.contextmanager
    def uncounted(self) -> Iterator[None]:
        before, self.counting = self.counting, False
        try:
            yield
        finally:
            self.counting = before

    def _capture(self, function: Callable[[], Any], *_: Any) -> tuple[Callable[[], None], Any]:
        with self.uncounted(), Recording(self) as recording:
            outputs = function()
        self.counts["captures"] += 1
        return recording.replay, outputs


def _memory(tensor: Tensor) -> int:
    return tensor.untyped_storage()._cdata
