"""Values that were computed outside torch, joined to autograd by a derivative that is given."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


def with_derivative(x: Tensor, value: Tensor, pull_back: Callable[[Tensor], Tensor]) -> Tensor:
    """``value`` as a function of ``x``. ``pull_back`` maps a gradient by the value to one by ``x``."""
    return _Given.apply(x, value, pull_back) if x.requires_grad and torch.is_grad_enabled() else value


class _Given(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, value: Tensor, pull_back: Callable[[Tensor], Tensor]) -> Tensor:
        ctx.pull_back = pull_back
        return value.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return ctx.pull_back(gradient), None, None
