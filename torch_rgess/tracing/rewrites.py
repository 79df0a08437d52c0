"""Cheaper operations with the same result, up to rounding."""

from collections.abc import Callable
from dataclasses import replace
from itertools import zip_longest
from typing import Any

import torch
from torch import Tensor

from .recording import aten, leaves
from .values import Shape, Value

Emit = Callable[[Any, tuple, dict[str, Any], Shape, Tensor], Value]
"""An operation without side effects, its arguments, and the shape and kind of its result."""

RESHAPES = {aten.view.default, aten._unsafe_view.default, aten.unsqueeze.default, aten.squeeze.dim, aten.squeeze.dims}
ALIASES = {aten.detach.default, aten.alias.default, aten.expand.default, *RESHAPES}
SHORT = 8  # an axis that does not fill a vector register twice
ARITHMETIC = {aten.add.Tensor, aten.sub.Tensor, aten.mul.Tensor, aten.div.Tensor}


def rewritten(emit: Emit, op: Any, args: tuple, kwargs: dict[str, Any], shape: Shape, like: Tensor) -> Value:
    if op in ALIASES and args[0].shape == shape:
        return args[0]
    if op is aten.expand.default:
        return _expanded(emit, args[0].core or args[0], shape)
    if op in RESHAPES:
        if args[0].core is not None and args[0].core.shape == ():
            return _expanded(emit, args[0].core, shape)
        # Not a view, which the other rewrites may have made impossible by changing a layout.
        return emit(aten.reshape.default, (args[0], list(shape)), {}, shape, like)
    if op is aten.ones_like.default:
        return _expanded(emit, Value.of(like.new_ones(())), shape)
    if op is aten.pow.Tensor_Scalar and args[1] == 1 and args[0].like.dtype == like.dtype:  # a square's derivative
        return args[0]
    if torch.Tag.pointwise in op.tags and op is not aten.clone.default:
        return _pointwise(emit, op, args, kwargs, shape, like)
    if like.device.type == "cpu" and (indexed := _indexing(emit, op, args, shape, like)) is not None:
        return indexed
    return emit(op, args, kwargs, shape, like)


def _expanded(emit: Emit, core: Value, shape: Shape) -> Value:
    if core.shape == shape:
        return core
    return replace(emit(aten.expand.default, (core, list(shape)), {}, shape, core.like), core=core)


def _pointwise(emit: Emit, op: Any, args: tuple, kwargs: dict[str, Any], shape: Shape, like: Tensor) -> Value:
    """Before broadcasting and not after it: a distribution takes the log of its one scale for each observation."""
    tensors = [each for each in leaves((args, kwargs)) if isinstance(each, Value)]
    kinds = {each.like.dtype for each in tensors} - {torch.bool}
    # With several dtypes, losing its axes would change a tensor's say in the result's. A few do not broadcast.
    if len(kinds) > 1 or kwargs.keys() - {"alpha"} or op.overloadpacket in (aten.masked_fill, aten.rrelu_with_noise):
        return emit(op, args, kwargs, shape, like)
    args = tuple(each.core or each if isinstance(each, Value) else each for each in args)
    sizes = zip_longest(*(reversed(each.shape) for each in args if isinstance(each, Value)), fillvalue=1)
    small = tuple(next((size for size in axis if size != 1), 1) for axis in sizes)[::-1]
    if like.device.type == "cpu":
        args = tuple(map(_long_axis_innermost, args))
    if op in ARITHMETIC and kinds == {like.dtype} and like.is_floating_point() and not kwargs:
        # A Python number is made into a tensor on every call.
        args = tuple(each if isinstance(each, Value) else Value.of(like.new_tensor(each)) for each in args)
        for one, other in (args, args[::-1]) if op is aten.mul.Tensor else ():
            if one.fixed and one.shape == () and other.like.dtype == like.dtype and one.like == 1:
                return _expanded(emit, other, shape)
    if op is aten.xlogy.Tensor and args[0].fixed and kinds == {like.dtype}:  # xlogy is several times slower than log
        inside, zero = args[1], Value.of(args[0].like == 0)
        if zero.like.any():
            inside = emit(aten.where.self, (zero, Value.of(like.new_ones(())), inside), {}, small, like)
        op, args = aten.mul.Tensor, (args[0], emit(aten.log.default, (inside,), {}, inside.shape, like))
        return _expanded(emit, emit(op, args, {}, small, like), shape)
    return _expanded(emit, emit(op, args, kwargs, small, like), shape)


def _long_axis_innermost(value: Any) -> Any:
    """Data of shape [150, 2] are stored by column. What is computed from them follows, and so is vectorised."""
    if not (isinstance(value, Value) and value.fixed and value.like.dim() > 1):
        return value
    long, short = value.like.shape[-2:]
    return Value.of(value.like.mT.contiguous().mT) if 1 < short <= SHORT and long >= 4 * SHORT else value


def _indexing(emit: Emit, op: Any, args: tuple, shape: Shape, like: Tensor) -> Value | None:
    """``effects[group]`` and its gradient, for which a CPU has kernels that are five times as fast."""
    adds = op is aten.index_put.default and args[3:] == (True,)
    if op is not aten.index.Tensor and not adds:
        return None
    source, (*before, index) = args[:2]
    if any(before) or index is None or not index.fixed or index.like.dtype != torch.long or len(index.shape) != 1:
        return None
    axis = len(before)
    if not isinstance(length := source.shape[axis], int):
        return None
    wide = (*source.shape[:axis], index.shape[0], *source.shape[axis + 1 :])
    if adds and args[2].shape != wide:
        return None
    places = _expanded(emit, Value.of((index.like % length).view(-1, *[1] * (len(wide) - axis - 1))), wide)
    if adds:
        return emit(aten.scatter_add.default, (source, axis, places, args[2]), {}, shape, like)
    return emit(aten.gather.default, (source, axis, places), {}, shape, like)
