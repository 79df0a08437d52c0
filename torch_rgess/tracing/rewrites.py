"""Cheaper operations with the same result, up to rounding."""

from dataclasses import replace
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from ..support import devices
from ..support.logs import log_total
from . import affine, polynomials
from .groups import Grouping, Indexed, common_grouping, is_column
from .layouts import LONG
from .recording import aten, leaves
from .values import Shape, Value, broadcast, per_row
from .writer import Writer, arithmetic

RESHAPES = {aten.view.default, aten._unsafe_view.default, aten.unsqueeze.default, aten.squeeze.dim, aten.squeeze.dims}
ALIASES = {aten.detach.default, aten.alias.default, aten.expand.default, *RESHAPES}
FILLS = {aten.ones_like.default: 1, aten.new_ones.default: 1, aten.zeros_like.default: 0, aten.new_zeros.default: 0}
SOFTMAXES = {aten._log_softmax.default, aten._softmax.default}
FEW_TERMS = 4  # of a logsumexp, for taking them two at a time


def regrouped(
    write: Writer, op: Any, args: tuple, kwargs: dict[str, Any], shape: Shape, like: Tensor, as_written: bool
) -> Value:
    """``rewritten``, and with arithmetic in another order. Of a ``as_written`` result, only sums over data are."""
    if op is aten.sum.dim_IntList and not kwargs and args[1] and args[0].shape and like.is_floating_point():
        axes = sorted(axis % len(args[0].shape) for axis in args[1])
        if (total := polynomials.summed(write, args[0], axes)) is not None:
            return write.reshaped(total, shape)
        if args[0].affine is not None and not as_written:
            return write.reshaped(affine.summed(write, args[0], axes), shape)
    if op is aten.mm.default and (product := polynomials.contracted(write, *args)) is not None:
        return product
    if (grouped := _by_group(write, op, args, kwargs, shape, like, as_written)) is not None:
        return grouped
    step = arithmetic(op, args, kwargs, like)
    if step is None or (step.left.fixed and step.right.fixed):
        result = rewritten(write, op, args, kwargs, shape, like)
        if op in ALIASES:
            return result
    else:
        if (same := _unchanged(*step)) is not None:
            return write.expanded(same, shape)
        result = write.do(*step) if as_written else affine.combined(write, step)
    args = tuple(each.bare if isinstance(each, Value) and torch.Tag.pointwise in op.tags else each for each in args)
    return write.expanded(polynomials.follow(write, op, args, step, result.bare, as_written), shape)


def rewritten(write: Writer, op: Any, args: tuple, kwargs: dict[str, Any], shape: Shape, like: Tensor) -> Value:
    if (op in ALIASES or (op is aten.permute.default and args[1] == [0])) and args[0].shape == shape:
        return args[0]
    if op is aten.expand.default:
        return write.expanded(args[0].bare, shape)
    if op in RESHAPES:
        return write.expanded(args[0].bare, shape) if args[0].bare.shape == () else write.reshaped(args[0], shape)
    if op in FILLS or op is aten.full_like.default:
        return write.expanded(Value.number(FILLS[op] if op in FILLS else args[1], like), shape)
    if op is aten.pow.Tensor_Scalar and args[1] == 1 and args[0].like.dtype == like.dtype:  # a square's derivative
        return args[0]
    core = args[0].core if op in SOFTMAXES else None  # a mixture's weights, repeated for each observation
    if core is not None and len(core.shape) == len(shape) and core.shape[args[1]] == shape[args[1]]:
        return write.expanded(write.emit(op, (core, *args[1:]), kwargs, core.shape, like), shape)
    if torch.Tag.pointwise in op.tags and op is not aten.clone.default:
        return _pointwise(write, op, args, kwargs, shape, like)
    if not devices.is_accelerator(like.device):
        return (
            _indexing(write, op, args, shape, like)
            or _log_sum(write, op, args, shape, like)
            or write.emit(op, args, kwargs, shape, like)
        )
    return write.emit(op, args, kwargs, shape, like)


def _by_group(
    write: Writer, op: Any, args: tuple, kwargs: dict[str, Any], shape: Shape, like: Tensor, as_written: bool
) -> Value | None:
    """``effects[group]``, its gradient, and what is made of it alone: each once for a group, not for an observation."""
    if op is aten.index_put.default and args[3:] == (True,) and (grouping := Grouping.of(*args[:2])):
        if (totals := polynomials.summed_by_group(write, args[2], grouping)) is None:
            return None
        if grouping.observed is None:
            return regrouped(write, aten.add.Tensor, (args[0], totals), {}, shape, like, as_written)
        return rewritten(write, op, (args[0], [None, grouping.observed], totals, True), {}, shape, like)
    if op is aten.index.Tensor and (grouping := Grouping.of(*args)):
        effects, small = args[0], (shape[0], grouping.count)
        if grouping.observed is not None:  # another group's effect may be infinite, and must not enter a sum
            effects = rewritten(write, op, (effects, [None, grouping.observed]), {}, small, like)
    elif grouping := common_grouping(op, args, kwargs, shape):
        small = (shape[0], grouping.count)
        args = tuple(_for_groups(write, each, grouping.count) if isinstance(each, Value) else each for each in args)
        effects = regrouped(write, op, args, kwargs, small, like, as_written)
    else:
        return None
    result = rewritten(write, aten.index.Tensor, (effects, [None, grouping.labels]), {}, shape, like)
    indexed = Indexed(effects, grouping)
    return replace(result, indexed=indexed, polynomial=polynomials.of_effects(write, indexed))


def _for_groups(write: Writer, value: Value, count: int) -> Value:
    """The same with a column for each group, where it has one for each observation."""
    if value.indexed is not None:
        return value.indexed.effects
    return value if is_column(value) else write.expanded(value.bare, (*value.shape[:-1], count))


def _unchanged(kind: str, left: Value, right: Value) -> Value | None:
    """The other operand, if one is a plain 0 or 1 that does nothing."""
    for neutral, other in ((right, left), (left, right))[: 2 if kind in ("add", "mul") else 1]:
        number = neutral.like if neutral.plain is None else neutral.plain
        if neutral.fixed and neutral.shape == () and number == (kind in ("mul", "div")):
            return other
    return None


def _pointwise(write: Writer, op: Any, args: tuple, kwargs: dict[str, Any], shape: Shape, like: Tensor) -> Value:
    """Do an elementwise operation before broadcasting: a distribution takes the log of its scale for every datum."""
    tensors = [each for each in leaves((args, kwargs)) if isinstance(each, Value)]
    kinds = {each.like.dtype for each in tensors} - {torch.bool}
    # With several dtypes, losing its axes would change a tensor's say in the result's. A few do not broadcast.
    if len(kinds) > 1 or kwargs.keys() - {"alpha"} or op.overloadpacket in (aten.masked_fill, aten.rrelu_with_noise):
        return write.emit(op, args, kwargs, shape, like)
    args = tuple(each.bare if isinstance(each, Value) else each for each in args)
    small = broadcast(*(each.shape for each in args if isinstance(each, Value)))
    args = write.laid_out(args, small)
    if op is aten.xlogy.Tensor and args[0].fixed and kinds == {like.dtype}:  # xlogy is several times slower than log
        inside, zero = args[1], Value.of(args[0].like == 0)
        if zero.like.any():
            inside = write.emit(aten.where.self, (zero, Value.number(1, like), inside), {}, small, like)
        op, args = aten.mul.Tensor, (args[0], write.emit(aten.log.default, (inside,), {}, inside.shape, like))
    return write.expanded(write.emit(op, args, kwargs, small, like), shape)


def _log_sum(write: Writer, op: Any, args: tuple, shape: Shape, like: Tensor) -> Value | None:
    """A cheaper ``logsumexp``. torch's takes ten operations, and forty times as long for a term that underflows."""
    if op is not aten.logsumexp.default or len(args[1]) != 1 or not args[0].shape or args[0].like.dtype != like.dtype:
        return None
    value, axis = args[0], args[1][0] % len(args[0].shape)
    terms, rest = value.shape[axis], (*value.shape[:axis], *value.shape[axis + 1 :])
    if not isinstance(terms, int) or terms < 2 or not like.is_floating_point():
        return None
    if terms > FEW_TERMS and per_row(value.shape) < LONG:
        return None
    function = pairwise_log_sum if terms <= FEW_TERMS else log_total
    return write.reshaped(write.emit(function, (value, axis), {}, rest, like), shape)


def pairwise_log_sum(terms: Tensor, axis: int) -> Tensor:
    return reduce(torch.logaddexp, terms.unbind(axis))


def _indexing(write: Writer, op: Any, args: tuple, shape: Shape, like: Tensor) -> Value | None:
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
    places = write.expanded(Value.of((index.like % length).view(-1, *[1] * (len(wide) - axis - 1))), wide)
    if adds:
        return write.emit(aten.scatter_add.default, (source, axis, places, args[2]), {}, shape, like)
    return write.emit(aten.gather.default, (source, axis, places), {}, shape, like)
