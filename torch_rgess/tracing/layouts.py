"""Memory layouts under which a CPU vectorises. It does so along the innermost axis, which must be a long one."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from .recording import Size
from .values import Shape, Value, per_row

SHORT = 8  # an axis that does not fill a vector register twice
LONG = 4 * SHORT


def laid_out(emit: Callable[..., Value], args: Sequence[Any], shape: Shape) -> tuple[Any, ...]:
    """The arguments of an elementwise operation. Its result, and what is computed from that, follow their layout."""
    values = [each for each in args if isinstance(each, Value) and each.shape]
    if not values or any(each.like.device.type != "cpu" for each in values):
        return tuple(args)
    args = tuple(_long_axis_innermost(each, shape) for each in args)
    stubby = len(shape) > 1 and isinstance(shape[0], Size) and per_row(shape[-1:]) <= SHORT
    if not stubby or per_row(shape) > SHORT**2 or all(each.shape == shape for each in values):
        return args
    return tuple(
        emit(by_column, (each,), {}, each.shape, each.like)
        if isinstance(each, Value) and each.shape[:1] == shape[:1] and per_row(each.shape) > 1
        else each
        for each in args
    )


def by_column(tensor: Tensor) -> Tensor:
    """With the rows innermost: broadcasting within a row of 2 x 2 is then twenty times as fast."""
    return tensor if tensor.stride(0) == 1 else tensor.movedim(0, -1).contiguous().movedim(-1, 0)


def _long_axis_innermost(value: Any, shape: Shape) -> Any:
    """Data that make a result of shape [..., 150, 2] are stored by column."""
    if not (isinstance(value, Value) and value.fixed and value.like.dim() > 1 and isinstance(short := shape[-1], int)):
        return value
    if not (1 < short <= SHORT and value.like.shape[-2] >= LONG):
        return value
    return Value.of(value.like.expand(*value.like.shape[:-1], short).mT.contiguous().mT)
