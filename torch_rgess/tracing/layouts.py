"""Memory layouts under which a CPU vectorises. It does so along the innermost axis, which must be a long one."""

from typing import Any

from torch import Tensor

from .recording import Size
from .values import Shape, Value, per_row

SHORT = 8  # an axis that does not fill a vector register twice
LONG = 4 * SHORT


def has_short_axes(shape: Shape) -> bool:
    """Whether the rows are a tensor's only long axis."""
    return len(shape) > 1 and isinstance(shape[0], Size) and per_row(shape[-1:]) <= SHORT and per_row(shape) <= SHORT**2


def by_column(tensor: Tensor, rows: int) -> Tensor:
    """Store a tensor with the ``rows`` innermost: broadcasting within a row of 2 x 2 is then twenty times as fast."""
    return tensor if tensor.stride(rows) == 1 else tensor.movedim(rows, -1).contiguous().movedim(-1, rows)


def long_axis_innermost(value: Any, shape: Shape) -> Any:
    """Data that make a result of shape [..., 150, 2] are stored by column."""
    if not (isinstance(value, Value) and value.fixed and value.like.dim() > 1 and isinstance(short := shape[-1], int)):
        return value
    if not (1 < short <= SHORT and value.like.shape[-2] >= LONG):
        return value
    return Value.of(value.like.expand(*value.like.shape[:-1], short).mT.contiguous().mT)
