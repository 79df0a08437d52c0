"""Interceptors of torch calls made by the user's code."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch._C._functorch import is_batchedtensor
from torch.overrides import TorchFunctionMode

_CHECKED = {
    torch.linalg.cholesky: torch.linalg.cholesky_ex,
    torch.linalg.inv: torch.linalg.inv_ex,
    torch.inverse: torch.linalg.inv_ex,
    Tensor.inverse: torch.linalg.inv_ex,
    torch.linalg.solve: torch.linalg.solve_ex,
}
_IN_PLACE_SAMPLERS = {Tensor.normal_, Tensor.uniform_, Tensor.cauchy_, Tensor.exponential_, Tensor.log_normal_}


class NanForFailure(TorchFunctionMode):
    """A failed factorisation gives NaN for that matrix, where torch would raise for the whole batch."""

    def __torch_function__(self, func: Callable, types: Any, args: Sequence = (), kwargs: Any = None) -> Any:
        if func not in _CHECKED:
            return func(*args, **(kwargs or {}))
        values, info = _CHECKED[func](*args, **(kwargs or {}))
        return torch.where(info.reshape(info.shape + (1,) * (values.dim() - info.dim())) != 0, torch.nan, values)


class BatchedSamplers(TorchFunctionMode):
    """Lets distributions that fill an empty tensor in place draw a different value for each row of a vmap."""

    def __init__(self, batched_zero: Tensor) -> None:
        super().__init__()
        self.zero = batched_zero

    def __torch_function__(self, func: Callable, types: Any, args: Sequence = (), kwargs: Any = None) -> Any:
        if func in _IN_PLACE_SAMPLERS:
            args = (args[0] + self.zero.to(args[0]), *args[1:])
        return func(*args, **(kwargs or {}))


class Meter(TorchFunctionMode):
    """Measures a target by what it computes, never by a clock, so that choices based on it repeat."""

    ROWS = 13  # a prime, so that few tensors have a multiple of it by accident

    def __init__(self) -> None:
        super().__init__()
        self.calls = 0  # torch calls in one evaluation
        self.work = 0  # elements produced for each row
        self.width = 1  # the largest intermediate, for each row

    def __torch_function__(self, func: Callable, types: Any, args: Sequence = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if isinstance(result, Tensor):
            self.calls += 1
            size, rest = (result.numel(), 0) if is_batchedtensor(result) else divmod(result.numel(), self.ROWS)
            if not rest and func not in (Tensor.expand, Tensor.expand_as, torch.broadcast_to):  # these cost nothing
                self.work, self.width = self.work + size, max(self.width, size)
        return result
