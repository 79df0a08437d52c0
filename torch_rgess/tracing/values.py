"""What is known of a tensor while a program is built."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

from torch import Tensor, fx

from .recording import Size

Shape = tuple[int | Size, ...]


@dataclass(eq=False)
class Value:
    shape: Shape
    like: Tensor  # of the same dtype and device; if ``fixed``, the value itself
    node: fx.Node | None
    fixed: bool = False  # the same in every call
    core: "Value | None" = None  # a smaller tensor that this one only repeats
    source: "Value | None" = None  # a tensor of which this one is only another shape
    make: "Callable[[], Value] | None" = None  # in place of a node, until something needs the elements
    # Other ways to write it, from which a sum can be had without the elements:
    affine: Any = None
    polynomial: Any = None
    indexed: Any = None
    plain: float | None = None  # the Python number that it was made from, which takes no host read

    @classmethod
    def of(cls, tensor: Tensor) -> "Value":
        tensor = tensor.detach()
        core = tensor[tuple(slice(None) if stride else slice(1) for stride in tensor.stride())]
        return cls(tuple(tensor.shape), tensor, None, True, None if core.shape == tensor.shape else cls.of(core))

    @classmethod
    def number(cls, number: float, like: Tensor) -> "Value":
        """A constant that is filled in on the device, which needs no upload."""
        return cls((), like.new_full((), number), None, True, plain=number)

    @property
    def bare(self) -> "Value":
        return self.core or self


def has_rows(shape: Shape) -> bool:
    return any(isinstance(size, Size) for size in shape)


def per_row(shape: Shape) -> int:
    return math.prod(size.each if isinstance(size, Size) else size for size in shape)


def broadcast(*shapes: Shape) -> Shape:
    sizes = zip_longest(*map(reversed, shapes), fillvalue=1)
    return tuple(next((size for size in axis if size != 1), 1) for axis in sizes)[::-1]
