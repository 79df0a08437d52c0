"""Applying a function to many rows, a bounded number at a time."""

from collections.abc import Callable, Iterator
from typing import TypeVar

import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_unflatten

from .usage import check_deadline

Output = TypeVar("Output")


def chunks(*inputs: Tensor, rows: int) -> Iterator[tuple[Tensor, ...]]:
    """The inputs' rows in even pieces of at most ``rows``. A run's cap on time is checked between them."""
    count = max(-(-len(inputs[0]) // rows), 1)
    for number, pieces in enumerate(zip(*(each.tensor_split(count) for each in inputs), strict=True)):
        if number and not torch.compiler.is_compiling():
            check_deadline()
        yield pieces


def map_chunks(function: Callable[..., Output], *inputs: Tensor, rows: int, axis: int = 0) -> Output:
    """``function`` of each chunk, joined along ``axis``. It returns a tensor, or a tuple or dict of them.

    The results go straight into one allocation. Small ones that stayed alive between the large temporaries would keep
    the allocator from using that space again, and the process would grow by a temporary for each chunk.
    """
    total = len(inputs[0])
    if total <= rows:
        return function(*inputs)
    wholes: list[Tensor] = []
    done = 0
    for pieces in chunks(*inputs, rows=rows):
        parts, structure = tree_flatten(function(*pieces))
        wholes = wholes or [part.new_empty(*part.shape[:axis], total, *part.shape[axis + 1 :]) for part in parts]
        for whole in wholes:
            whole.narrow(axis, done, len(pieces[0])).copy_(parts.pop(0))
        done += len(pieces[0])
    return tree_unflatten(wholes, structure)
