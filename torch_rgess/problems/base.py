"""What a built-in problem is."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, Normal


class Problem(NamedTuple):
    """A target with the arguments of ``sample`` that belong to it."""

    target: Any
    options: dict[str, Any]
    remark: Callable[[Tensor], str] | None = None  # a closing line, from the posterior mean


def normal_start(mean: float, variance: float, dim: int, like: dict[str, Any]) -> Distribution:
    return Independent(Normal(torch.full((dim,), mean, **like), math.sqrt(variance)), 1)
