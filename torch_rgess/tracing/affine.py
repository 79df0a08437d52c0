"""A tensor as core · scale + offset, where the last two cost next to nothing.

A density ends in a chain of such steps: negate, divide by the variance, subtract the normaliser, add a weight. They
become one pass over the core, or none if it is then summed.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..support import devices
from .layouts import LONG, SHORT
from .recording import aten
from .values import Shape, Value, broadcast, per_row
from .writer import Arithmetic, Writer


class Affine(NamedTuple):
    core: Value
    scale: Value | None = None
    offset: Value | None = None


def combined(write: Writer, step: Arithmetic) -> Value:
    kind, left, right = step
    plain = write.do(kind, left, right)
    flipped = not _dominates(left, right, plain.shape)
    whole, part = (right, left) if flipped else (left, right)
    if not _dominates(whole, part, plain.shape) or (flipped and kind == "div"):
        return plain
    form: Affine = whole.affine or Affine(whole)
    # Scaling an offset would undo a careful (x - centre) / sd, so that begins a new form.
    if form.offset is not None and kind in ("mul", "div"):
        form = Affine(whole)
    merges, one = form.core is not whole, Value.number(1, whole.like)
    core, scale, offset = form
    if kind in ("mul", "div"):
        scale = part if scale is None and kind == "mul" else write.do(kind, scale or one, part)
    elif kind == "sub" and flipped:
        scale = write(aten.neg.default, scale or one)
        offset = part if offset is None else write.do("sub", part, offset)
    elif offset is None:
        offset = part if kind == "add" else write(aten.neg.default, part)
    else:
        offset = write.do(kind, offset, part)
    result = _written(write, Affine(core, scale, offset)) if merges else plain
    return Value(result.shape, result.like, result.node, affine=Affine(core, scale, offset))


def summed(write: Writer, value: Value, axes: Sequence[int]) -> Value:
    """With the axes kept."""
    form: Affine | None = value.affine
    sizes = [value.shape[axis] for axis in axes]
    if form is None or not all(isinstance(size, int) and size > 0 for size in sizes):
        return write.summed(value, axes)
    for part in filter(None, form[1:]):
        shape = broadcast(part.shape, (1,) * len(value.shape))
        if any(shape[axis] != 1 for axis in axes):
            return write.summed(value, axes)
    count = Value.number(per_row(tuple(sizes)), value.like)
    offset = form.offset and write.do("mul", form.offset, count)
    return _written(write, Affine(write.summed(form.core, axes), form.scale, offset))


def _dominates(whole: Value, part: Value, shape: Shape) -> bool:
    small = part.fixed or LONG * per_row(part.shape) <= per_row(shape)
    return small and whole.shape == shape and not whole.fixed


def _written(write: Writer, form: Affine) -> Value:
    core, scale, offset = form
    if scale is None or offset is None:
        return write.do("add", core, offset) if offset else write.do("mul", core, scale) if scale else core
    if not devices.is_accelerator(core.like.device) and per_row(core.shape) > SHORT**2:
        return write(scaled_and_shifted, core, scale, offset)
    return write(torch.addcmul, offset, core, scale)


def scaled_and_shifted(core: Tensor, scale: Tensor, offset: Tensor) -> Tensor:
    """core · scale + offset. A CPU does not vectorise ``addcmul`` if two of its arguments are broadcast."""
    return (core * scale).add_(offset)
