"""The paper's four separated Gaussians."""

import math
from typing import Any

import torch
from torch import Tensor

from ..errors import check_amount
from .base import Problem, normal_start

FOUR_MEANS = [[25.0, 50.0], [5.0, 5.0], [50.0, 5.0], [50.0, 50.0]]


def four_modes(start_mean: float = 5.0, start_variance: float = 5.0, **like: Any) -> Problem:
    """Four Gaussians of variance 10 and weight ¼. The default start is the paper's narrow one, inside one mode."""
    check_amount("target.start_variance", start_variance)
    means = torch.tensor(FOUR_MEANS, **like)

    def log_prob(x: Tensor) -> Tensor:
        squares = (x[:, 0] - means[:, :1]).square() + (x[:, 1] - means[:, 1:]).square()
        return (squares / -20).logsumexp(0) - math.log(4 * 20 * math.pi)

    return Problem(log_prob, {"dim": 2, "init": normal_start(start_mean, start_variance, 2, like)})
