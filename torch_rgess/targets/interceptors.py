"""Interceptors of torch calls made by the user's code."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor
from torch._C._functorch import is_batchedtensor
from torch.nn.functional import binary_cross_entropy_with_logits, logsigmoid
from torch.overrides import TorchFunctionMode

from ..support import devices

_CHECKED = {
    torch.linalg.cholesky: torch.linalg.cholesky_ex,
    torch.linalg.inv: torch.linalg.inv_ex,
    torch.inverse: torch.linalg.inv_ex,
    Tensor.inverse: torch.linalg.inv_ex,
    torch.linalg.solve: torch.linalg.solve_ex,
}
_RAISING = ContextVar("raising", default=False)


@contextmanager
def raising() -> Iterator[None]:
    """Within this block a failed factorisation raises as usual, for code that catches that itself."""
    token = _RAISING.set(True)
    try:
        yield
    finally:
        _RAISING.reset(token)


class NanForFailure(TorchFunctionMode):
    """A failed factorisation gives NaN for that matrix, where torch would raise for the whole batch."""

    def __torch_function__(self, func: Callable, types: Any, args: Sequence = (), kwargs: Any = None) -> Any:
        if func not in _CHECKED or _RAISING.get():
            return func(*args, **(kwargs or {}))
        values, info = _CHECKED[func](*args, **(kwargs or {}))
        return torch.where(info.reshape(info.shape + (1,) * (values.dim() - info.dim())) != 0, torch.nan, values)


class FusedLogistic(TorchFunctionMode):
    """Computes a Bernoulli's log-density in a few passes over the data, where vmap would take two dozen."""

    def __torch_function__(self, func: Callable, types: Any, args: Sequence = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func is binary_cross_entropy_with_logits and len(args) == 2 and args[0].dtype == args[1].dtype:
            options = {key: value for key, value in kwargs.items() if value is not None}
            if options.keys() == {"reduction"} and options["reduction"] == "none":
                logits, y = args
                readable = not (devices.is_accelerator(y.device) or is_batchedtensor(y) or y.requires_grad)
                if readable and ((y == 0) | (y == 1)).all():
                    return -logsigmoid((2 * y - 1) * logits)
                return (1 - y) * logits - logsigmoid(logits)
        return func(*args, **kwargs)


class Meter(TorchFunctionMode):
    """Measures a target by what it computes, never by a clock, so that choices based on it repeat."""

    ROWS = 13  # a prime, so that few tensors have a multiple of it by accident

    def __init__(self) -> None:
        super().__init__()
        self.calls = 0  # torch calls in one evaluation
        self.work = 0  # elements produced for each row
        self.blind = False  # values left torch, so the real cost is unknown
        self.width = 1  # the largest intermediate, for each row
        self.on_short_axes = 0  # the part of ``work`` in large results whose last axis is too short to vectorise
        self.singles: dict[int, Tensor] = {}  # the float32 tensors that were read, by id

    def __torch_function__(self, func: Callable, types: Any, args: Sequence = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        for each in args:
            if isinstance(each, Tensor) and each.dtype == torch.float32 and not is_batchedtensor(each):
                self.singles[id(each)] = each
        self.blind |= func in (Tensor.numpy, Tensor.__array__, Tensor.tolist) and args[0].numel() % self.ROWS == 0
        if isinstance(result, Tensor):
            self.calls += 1
            size, rest = (result.numel(), 0) if is_batchedtensor(result) else divmod(result.numel(), self.ROWS)
            if not rest and func not in (Tensor.expand, Tensor.expand_as, torch.broadcast_to):  # these cost nothing
                self.work, self.width = self.work + size, max(self.width, size)
                self.on_short_axes += size * (size >= 64 and result.shape[-1] <= 4)
        return result
