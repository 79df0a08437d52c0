"""Nested state as JSON plus named tensors, for messages between ranks and for checkpoints.

A flattened class can be read back only by code in which it has the same name and fields. What must outlast a release
is first turned into plain dicts, in ``storage``.
"""

import dataclasses
import math
from typing import Any, TypeVar

import torch
from torch import Tensor

Class = TypeVar("Class", bound=type)
_CLASSES: dict[str, Any] = {}


class StaleError(Exception):
    """The outline holds a class that this code does not have in that shape."""


def portable(cls: Class) -> Class:
    """Let instances be flattened: a dataclass, or a class with ``to_fields`` and ``from_fields``."""
    _CLASSES[cls.__name__] = cls
    return cls


def flatten(tree: Any) -> tuple[Any, dict[str, Tensor]]:
    """A strict-JSON outline of ``tree``, and the CPU tensors that it refers to."""
    tensors: dict[str, Tensor] = {}

    def outline(node: Any, path: str) -> Any:
        if isinstance(node, Tensor):
            tensors[path] = node.detach().to("cpu", copy=True).contiguous()
            return {"$tensor": path}
        if isinstance(node, float) and not math.isfinite(node):
            return {"$float": str(node)}
        if isinstance(node, list | tuple):
            return [outline(item, f"{path}/{index}") for index, item in enumerate(node)]
        if isinstance(node, dict):
            return {key: outline(item, f"{path}/{key}") for key, item in node.items()}
        if type(node).__name__ in _CLASSES:
            if dataclasses.is_dataclass(node):
                fields = {field.name: getattr(node, field.name) for field in dataclasses.fields(node)}
            else:
                fields = node.to_fields()
            return {"$class": type(node).__name__, **outline(fields, path)}
        return node

    return outline(tree, ""), tensors


def unflatten(outline: Any, tensors: dict[str, Tensor], device: torch.device) -> Any:
    """The inverse of ``flatten``; tuples come back as lists."""
    if isinstance(outline, list):
        return [unflatten(item, tensors, device) for item in outline]
    if not isinstance(outline, dict):
        return outline
    if "$tensor" in outline:
        # A copy has torch's own alignment, on which the rounding of matrix products can depend.
        return tensors[outline["$tensor"]].to(device, copy=True)
    if "$float" in outline:
        return float(outline["$float"])
    fields = {key: unflatten(item, tensors, device) for key, item in outline.items() if key != "$class"}
    if "$class" not in outline:
        return fields
    cls = _CLASSES.get(outline["$class"])
    if cls is None or (dataclasses.is_dataclass(cls) and {each.name for each in dataclasses.fields(cls)} != {*fields}):
        raise StaleError(outline["$class"])
    return getattr(cls, "from_fields", cls)(**fields)
