"""From a recording to a function. What does not depend on the inputs is computed once, and nothing twice."""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, fx

from .draft import Draft
from .recording import Call, Recording, Size, Slot, Untraceable, aten, leaves, mapped
from .rewrites import regrouped, rewritten
from .stacking import stacked
from .tolerance import as_written
from .values import Shape, Value, has_rows, per_row
from .writer import Writer

# These Python bindings take the same arguments as the operations, and a third less time to call.
_UNARY = ("neg", "exp", "log", "log1p", "sqrt", "rsqrt", "abs", "sigmoid", "reshape", "cat", "stack", "mm")
DIRECT: dict[Any, Callable] = {
    **{getattr(aten, name).Tensor: getattr(torch, name) for name in ("add", "sub", "mul", "div")},
    **{getattr(aten, name).default: getattr(torch, name) for name in _UNARY},
    aten.pow.Tensor_Scalar: torch.pow,
    aten.sum.dim_IntList: torch.sum,
    aten.where.self: torch.where,
}


class Program(NamedTuple):
    run: Callable[..., Tensor]
    width: int  # the largest tensor that it computes, for each row


def program(recording: Recording, inputs: int, regroup: bool) -> Program:
    """Turn a recording into a function.

    With ``regroup``, sums and products may be taken in another order, and small rows laid out otherwise.
    """
    builder = _Builder(recording, inputs, regroup)
    for call in recording.calls:
        builder.add(call)
    builder.graph.output(builder.argument(builder.value(recording.output)))
    draft = builder.draft
    vars(builder).clear()  # it refers to itself, and would hold its copies of the data until garbage is collected
    draft.prune()
    draft = stacked(draft) if regroup else draft
    graph = draft.graph
    for node in graph.nodes:
        node.target = DIRECT.get(node.target, node.target)
    constants = [draft.constants[node] for node in graph.nodes if node in draft.constants]
    shapes = [draft.values[node].shape for node in graph.nodes if node in draft.values]
    forward = fx.GraphModule({}, graph).forward

    def run(*given: Tensor) -> Tensor:
        with torch.inference_mode():
            result = forward(len(given[0]), *given, *constants)
        return result.clone(memory_format=torch.contiguous_format)  # a plain tensor, and the caller's own

    return Program(run, max((per_row(each) for each in shapes if has_rows(each)), default=1))


class _Builder:
    def __init__(self, recording: Recording, inputs: int, regroup: bool) -> None:
        self.recording, self.draft, self.write = recording, Draft(), Writer(self.pure, by_column=regroup)
        self.graph, self.careful = self.draft.graph, False  # whether the call at hand is a delicate one
        self.as_written = as_written(recording) if regroup else None
        self.rows = self.graph.placeholder("rows")
        self.values = {
            Slot(number): Value(
                recording.shapes[number], recording.tensors[number], self.graph.placeholder(f"x{number}")
            )
            for number in range(inputs)
        }
        self.draft.inputs += self.graph.nodes
        self.known: dict[Any, Any] = {}  # what has been computed, by operation and arguments

    def value(self, leaf: Any) -> Any:
        if isinstance(leaf, Slot) and leaf not in self.values:
            self.values[leaf] = Value.of(self.recording.tensors[leaf.number])
        return self.values[leaf] if isinstance(leaf, Slot) else leaf

    def add(self, call: Call) -> None:
        recording, op, results = self.recording, call.op, leaves(call.result)
        args, kwargs = mapped(self.value, (call.args, call.kwargs))
        written = not recording.written.isdisjoint([*results, *_slots(call)])
        self.careful = self.as_written is None or not self.as_written.isdisjoint(results)
        fixed = not written and _all_fixed((args, kwargs))
        if not fixed and _reads_values(call, args):
            raise Untraceable(f"{op} reads values on the host")
        if not fixed and op.overloadpacket in (aten.index, aten.index_put, aten.index_put_):
            args = (args[0], [part for each in args[1] for part in _plain_index(each, args[0])], *args[2:])
        slots = [each for each in results if isinstance(each, Slot)]
        if fixed:
            self.values |= {slot: Value.of(recording.tensors[slot.number]) for slot in slots}
        elif isinstance(call.result, Slot) and not written:
            like, shape = recording.tensors[call.result.number], recording.shapes[call.result.number]
            given = self.write, op, args, kwargs, shape, like
            value = rewritten(*given) if self.as_written is None else regrouped(*given, self.careful)
            self.values[call.result] = value
        else:
            node = self.graph.call_function(op, *mapped(self.argument, (args, kwargs)))
            if op._schema.is_mutable or not slots:  # the latter is a check that raises
                self.draft.effects.add(node)
            if written:
                self.draft.in_place.append(node)
            for place, slot in enumerate(results):
                if isinstance(slot, Slot):
                    part = node if slot is call.result else self.graph.call_function(operator.getitem, (node, place))
                    self.values[slot] = Value(recording.shapes[slot.number], recording.tensors[slot.number], part)

    def pure(self, op: Any, args: tuple, kwargs: dict[str, Any], shape: Shape, like: Tensor) -> Value:
        if _all_fixed((args, kwargs)):
            args, kwargs = mapped(lambda leaf: leaf.like if isinstance(leaf, Value) else leaf, (args, kwargs))
            return Value.of(op(*args, **kwargs))
        args, kwargs = mapped(self.argument, (args, kwargs))
        key = op, repr((args, kwargs))
        if key not in self.known:
            self.known[key] = self.graph.call_function(op, args, kwargs)
            self.draft.pure.add(self.known[key])
        if self.careful:
            self.draft.as_written.add(self.known[key])
        return Value(shape, like, self.known[key])

    def argument(self, leaf: Any) -> Any:
        if isinstance(leaf, Size):
            if leaf not in self.known:
                scaled = self.graph.call_function(operator.mul, (self.rows, leaf.each))
                self.known[leaf] = self.graph.call_function(operator.add, (scaled, leaf.extra))
            return self.known[leaf]
        if not isinstance(leaf, Value):
            return leaf
        if leaf.node is None:
            leaf.node = self._constant(leaf.like) if leaf.make is None else self.argument(leaf.make())
        self.draft.values.setdefault(leaf.node, leaf)
        return leaf.node

    def _constant(self, tensor: Tensor) -> fx.Node:
        """The value for a constant. Equal numbers are one, so what is computed from them is seen to be the same."""
        key = (tensor.dtype, tensor.device, repr(tensor.item())) if tensor.shape == () and tensor.is_cpu else object()
        if key not in self.known:
            self.known[key] = self.draft.constant(tensor)
        return self.known[key]


def _plain_index(index: Value | None, source: Value) -> list[Value | None]:
    """A constant index as whole numbers on the source's device: a mask or a list would cost a GPU a wait each time."""
    if index is None or not index.fixed or not index.shape:
        return [index]
    numbers = index.like.nonzero().T.contiguous() if index.like.dtype == torch.bool else index.like[None]
    return [Value.of(each) for each in numbers.to(source.like.device)]


def _slots(call: Call) -> list[Slot]:
    return [leaf for leaf in leaves((call.args, call.kwargs)) if isinstance(leaf, Slot)]


def _all_fixed(tree: Any) -> bool:
    return all(leaf.fixed if isinstance(leaf, Value) else not isinstance(leaf, Size) for leaf in leaves(tree))


def _reads_values(call: Call, args: tuple) -> bool:
    """Whether the function may have acted on a number that the operation gave it, or on its result's shape."""
    if call.op is aten.index.Tensor:
        return any(each is not None and not each.fixed and each.like.dtype == torch.bool for each in args[1])
    numbers = any(not isinstance(each, Slot | None) for each in leaves(call.result))
    return numbers or torch.Tag.dynamic_output_shape in call.op.tags
