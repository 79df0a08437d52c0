"""The operations that rewrites are made of, each with the shape of its result."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..support import devices
from .layouts import by_column, has_short_axes, long_axis_innermost
from .recording import aten
from .values import Shape, Value, broadcast, per_row

Emit = Callable[[Any, tuple, dict[str, Any], Shape, Tensor], Value]
"""An operation without side effects, its arguments, and the shape and kind of its result."""

_ARITHMETIC = {
    **{
        getattr(getattr(aten, name), form): name
        for name in ("add", "sub", "mul", "div")
        for form in ("Tensor", "Scalar")
    },
    aten.rsub.Scalar: "rsub",
}


class Arithmetic(NamedTuple):
    kind: str  # "add", "sub", "mul" or "div"
    left: Value
    right: Value


def arithmetic(op: Any, args: tuple, kwargs: dict[str, Any], like: Tensor) -> Arithmetic | None:
    """The operation in one form, on tensors before their broadcasting, if all is in one floating dtype."""
    if op is aten.neg.default:
        op, args = aten.mul.Tensor, (args[0], -1)
    if op not in _ARITHMETIC or kwargs or len(args) != 2 or not like.is_floating_point():
        return None
    if not all(
        each.like.dtype == like.dtype if isinstance(each, Value) else isinstance(each, int | float) for each in args
    ):
        return None
    left, right = (_least(each) if isinstance(each, Value) else Value.number(each, like) for each in args)
    return Arithmetic("sub", right, left) if op is aten.rsub.Scalar else Arithmetic(_ARITHMETIC[op], left, right)


def _least(value: Value) -> Value:
    """Data that are all one number, such as a prior's variances, are that number."""
    value, data = value.bare, value.bare.like
    readable = value.fixed and not devices.is_accelerator(data.device)
    same = readable and data.dim() > 0 and data.numel() > 0 and data.amin() == data.amax()
    return Value.of(data[(0,) * data.dim()]) if same else value


@dataclass(frozen=True)
class Writer:
    emit: Emit
    by_column: bool  # whether small rows may be stored so

    def __call__(self, op: Any, *values: Value) -> Value:
        """An elementwise operation within one dtype."""
        shape = broadcast(*(each.shape for each in values))
        return self.emit(op, self.laid_out(values, shape), {}, shape, values[0].like)

    def laid_out(self, args: Sequence[Any], shape: Shape) -> tuple[Any, ...]:
        """The arguments of an elementwise operation. Its result, and what comes of that, follow their layout."""
        values = [each for each in args if isinstance(each, Value) and each.shape]
        if not values or any(devices.is_accelerator(each.like.device) for each in values):
            return tuple(args)
        args = tuple(long_axis_innermost(each, shape) for each in args)
        if not (self.by_column and has_short_axes(shape)) or all(each.shape == shape for each in values):
            return args
        return tuple(
            self.emit(by_column, (each, 0), {}, each.shape, each.like)
            if isinstance(each, Value) and each.shape[:1] == shape[:1] and per_row(each.shape) > 1
            else each
            for each in args
        )

    def do(self, kind: str, left: Value, right: Value) -> Value:
        return self(getattr(aten, kind).Tensor, left, right)

    def expanded(self, core: Value, shape: Shape) -> Value:
        if core.shape == shape:
            return core
        if core.fixed and all(isinstance(size, int) for size in shape):
            return replace(Value.of(core.like.expand(shape)), core=core)  # type: ignore[arg-type]

        def make() -> Value:
            return self.emit(aten.expand.default, (core, list(shape)), {}, shape, core.like)

        return Value(shape, core.like, None, core=core, make=make)

    def reshaped(self, value: Value, shape: Shape) -> Value:
        """A reshaped value. It is not a view, which other rewrites may have made impossible by changing a layout."""
        if value.shape == shape:
            return value
        source = value.source or value
        if source.shape == shape:
            return source
        result = self.emit(aten.reshape.default, (source, list(shape)), {}, shape, value.like)
        return result if result.fixed else replace(result, source=source)

    def cast(self, value: Value, dtype: torch.dtype) -> Value:
        if value.like.dtype == dtype:
            return value
        like = value.like.new_empty((), dtype=dtype)
        return self.emit(aten._to_copy.default, (value,), {"dtype": dtype}, value.shape, like)

    def summed(self, value: Value, axes: Sequence[int]) -> Value:
        """The sum over some axes, which are kept."""
        shape = tuple(1 if axis in axes else size for axis, size in enumerate(value.shape))
        return self.emit(aten.sum.dim_IntList, (value, list(axes), True), {}, shape, value.like)

    def times(self, value: Value, matrix: Tensor) -> Value:
        shape = value.shape[0], matrix.shape[1]
        return self.emit(aten.mm.default, (value, Value.of(matrix)), {}, shape, value.like)

    def transposed(self, value: Value) -> Value:
        return self.emit(aten.t.default, (value,), {}, value.shape[::-1], value.like)
