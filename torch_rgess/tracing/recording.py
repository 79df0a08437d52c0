"""The operations that a function performs, below vmap and autograd, with every size as a function of the rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.multiprocessing.reductions import StorageWeakRef
from torch.utils._python_dispatch import TorchDispatchMode

from ..support.memory import return_freed_memory

aten = torch.ops.aten
ROWS = 3  # of the recording that is kept; another has one more
LARGE = 2**20  # bytes, from which a result that depends on the inputs is not kept alive
_BRANCHES = (tuple, list, dict)


class Untraceable(Exception):
    """Repeating the function's operations would not be the same as calling it."""


@dataclass(frozen=True)
class Size:
    """``each`` · rows + ``extra``."""

    each: int
    extra: int


@dataclass(frozen=True)
class Slot:
    """A tensor, by the order in which it was first seen."""

    number: int


class Call(NamedTuple):
    op: Any
    args: tuple
    kwargs: dict[str, Any]
    result: Any  # a slot, several, or whatever else the operation returned


class Recording(NamedTuple):
    calls: list[Call]
    output: Slot
    tensors: list[Tensor]  # by slot, the inputs first. Of one that depends on them, trust only the shape and kind
    shapes: list[tuple[int | Size, ...]]
    written: set[Slot]  # those whose memory some operation changes in place


def record(function: Callable[..., Tensor], rows: Tensor, *others: Tensor) -> Recording:
    """Record the operations that ``function`` performs.

    ``function`` must treat all ``rows`` alike, whatever their values: as under vmap, which forbids a branch.
    """

    def run(count: int) -> tuple[_Recorder, Slot]:
        inputs = [rows[torch.arange(count, device=rows.device) % len(rows)], *(each.clone() for each in others)]
        with _Recorder(inputs) as recorder:
            output = function(*inputs)
        return recorder, recorder.slot(output)

    other = run(ROWS + 1)[0]
    other_shapes = [tuple(tensor.shape) for tensor in other.tensors]
    other.tensors.clear()
    one, output = run(ROWS)
    calls = [Call(*call) for call in _merged(one.calls, other.calls)]
    shapes = _merged([tuple(tensor.shape) for tensor in one.tensors], other_shapes)
    written = {Slot(number) for number, memory in enumerate(one.memories) if memory in one.written}
    return Recording(calls, output, one.tensors, shapes, written)


def mapped(function: Callable[[Any], Any], tree: Any) -> Any:
    if not isinstance(tree, _BRANCHES):
        return function(tree)
    if isinstance(tree, dict):
        return {key: mapped(function, value) for key, value in tree.items()} if tree else {}
    parts = [mapped(function, each) if isinstance(each, _BRANCHES) else function(each) for each in tree]
    return parts if isinstance(tree, list) else tuple(parts)


def leaves(tree: Any) -> list[Any]:
    found: list[Any] = []
    mapped(found.append, tree)
    return found


class _Recorder(TorchDispatchMode):
    def __init__(self, inputs: Sequence[Tensor]) -> None:
        super().__init__()
        self.calls: list[Call] = []
        self.tensors: list[Tensor] = []  # kept alive, so that no id or address is used twice
        self.memories: list[int] = []  # by slot
        self.slots: dict[int, Slot] = {}  # by id
        self.varying = set(range(len(inputs)))  # the slots that depend on the inputs
        # Of those that are not kept: where each lay, since its id may be used again; and what reserves that address.
        self.released: dict[int, tuple] = {}
        self.reserved: list[StorageWeakRef] = []
        self.outside: set[int] = set()  # memory that was there before
        self.made = {_memory(each) for each in inputs}
        self.written: set[int] = set()
        self.laid_out: set[int] = set()
        self._read_varying = False  # the call at hand
        mapped(self._new, list(inputs))

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or torch imports its compiler, which takes seconds

    def __torch_dispatch__(self, op: Any, types: Any, args: Sequence = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        # A program may lay out a result differently, unless the layout was asked for.
        by_layout = op is aten.as_strided.default and _memory(args[0]) not in self.laid_out
        if by_layout or torch.Tag.nondeterministic_seeded in op.tags:
            raise Untraceable(f"it calls {op}")
        if op is aten.lift_fresh.default:  # torch.tensor([...]), which the function may go on to change
            op = aten.clone.default
        self._read_varying = False
        slots, named = mapped(self.slot, (tuple(args), kwargs))
        if op._schema.is_mutable:
            for place, argument in enumerate(op._schema.arguments):
                if argument.alias_info is not None and argument.alias_info.is_write:
                    self.written.update(
                        map(_memory, leaves(args[place] if place < len(args) else kwargs[argument.name]))
                    )
            if self.written & self.outside:
                raise Untraceable("it changes a tensor that outlives the call")
        result = op(*args, **kwargs)
        if op in (aten.new_empty_strided.default, aten.new_zeros.default):
            self.laid_out.add(_memory(result))
        first = len(self.tensors)
        self.calls.append(Call(op, slots, named, mapped(self._new, result)))
        if self._read_varying:
            for number in range(first, len(self.tensors)):
                self._release(number)
        return result

    def _release(self, number: int) -> None:
        self.varying.add(number)
        if (storage := (tensor := self.tensors[number]).untyped_storage()).nbytes() >= LARGE:
            self.released[id(tensor)] = _place(tensor)
            self.reserved.append(StorageWeakRef(storage))
            self.tensors[number] = tensor.new_empty(()).expand(tensor.shape)
            if tensor.nbytes >= LARGE:  # and not a small view
                return_freed_memory()

    def slot(self, value: Any) -> Any:
        if not isinstance(value, Tensor):
            return value
        if id(value) not in self.slots or (id(value) in self.released and self.released[id(value)] != _place(value)):
            if _memory(value) in self.made and _memory(value) not in self.outside:
                raise Untraceable("it makes a view that torch does not report")
            self.outside.add(_memory(value))
            self._new(value)
        slot = self.slots[id(value)]
        self._read_varying |= slot.number in self.varying
        return slot

    def _new(self, value: Any) -> Any:
        if not isinstance(value, Tensor):
            return value
        self.slots[id(value)] = Slot(len(self.tensors))
        self.tensors.append(value)
        self.released.pop(id(value), None)
        self.memories.append(_memory(value))
        self.made.add(self.memories[-1])
        return self.slots[id(value)]


def _memory(tensor: Tensor) -> int:
    return tensor.untyped_storage()._cdata


def _place(tensor: Tensor) -> tuple:
    return _memory(tensor), tensor.storage_offset(), tensor.shape, tensor.stride(), tensor.dtype


def _merged(first: Any, second: Any) -> Any:
    """One tree, with a ``Size`` wherever the two recordings have different integers."""
    if isinstance(first, dict) and first.keys() == second.keys():
        return {key: _merged(first[key], second[key]) for key in first}
    if isinstance(first, list | tuple) and isinstance(second, list | tuple) and len(first) == len(second):
        return (list if isinstance(first, list) else tuple)(map(_merged, first, second))
    if first == second or (first != first and second != second):
        return first
    if type(first) is int and type(second) is int:
        return Size(second - first, first - ROWS * (second - first))
    raise Untraceable("its operations depend on the number of rows")
