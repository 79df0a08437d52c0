"""A function's arguments as their tensors, and a key for all the rest."""

import copy
from collections.abc import Callable, Hashable
from types import MethodType
from typing import Any

import torch
from torch import Tensor


class Graphable:
    """An object whose attributes are looked into: a graph made with one serves any other of the same shapes."""


def with_tensors(function: Callable[[Tensor], Any], tree: Any) -> Any:
    """A copy of ``tree`` with ``function`` applied to each tensor, in a fixed order."""
    if isinstance(tree, Tensor):
        return function(tree)
    if isinstance(tree, list | tuple):
        items = [with_tensors(function, each) for each in tree]
        return type(tree)(*items) if hasattr(tree, "_fields") else type(tree)(items)
    if isinstance(tree, Graphable):
        twin = copy.copy(tree)
        vars(twin).update({name: with_tensors(function, value) for name, value in vars(tree).items()})
        return twin
    return tree


def tensors_of(tree: Any) -> list[Tensor]:
    found: list[Tensor] = []
    with_tensors(found.append, tree)
    return found


def signature(tree: Any) -> Hashable:
    """A key that is equal for trees that differ only in their tensors' values. Other objects count by id."""
    if isinstance(tree, Tensor):
        return tree.shape, tree.dtype
    if isinstance(tree, list | tuple):
        return type(tree), *map(signature, tree)
    if isinstance(tree, Graphable):
        return type(tree), *((name, signature(value)) for name, value in vars(tree).items())
    if isinstance(tree, MethodType):
        return id(tree.__self__), tree.__func__
    return tree if isinstance(tree, int | float | str | None) else id(tree)


def copy_into(targets: Any, sources: Any) -> None:
    """Copy one tree's tensors into another's, in one launch for each dtype."""
    groups: dict[torch.dtype, list[tuple[Tensor, Tensor]]] = {}
    for target, source in zip(tensors_of(targets), tensors_of(sources), strict=True):
        if target is not source:
            groups.setdefault(target.dtype, []).append((target, source))
    for pairs in groups.values():
        torch._foreach_copy_([target for target, _ in pairs], [source for _, source in pairs])
