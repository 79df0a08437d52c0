"""A target with its known answer."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor


@dataclass(frozen=True)
class Case:
    log_prob: Callable[[Tensor], Tensor]
    options: dict[str, Any]  # all that the sampler is told: the dimension or the bounds
    dim: int
    modes: int
    log_evidence: float
    masses: Tensor  # [parts] of a partition of the space that tells the modes apart
    membership: Callable[[Tensor], Tensor]  # [n, dim] -> [n, parts], each row summing to one

    def mass_error(self, draws: Tensor) -> float:
        """The total variation between the draws' shares and the true masses."""
        shares = sum(self.membership(rows).sum(0) for rows in draws.split(4096)) / len(draws)
        return float((shares - self.masses).abs().sum() / 2)


def whole_number(rng: np.random.Generator, low: int, high: int) -> int:
    """From low to high inclusive, evenly on a log scale."""
    return int(math.exp(rng.uniform(math.log(low), math.log(high + 1))))


def rotation(rng: np.random.Generator, dim: int) -> Tensor:
    return torch.tensor(np.linalg.qr(rng.normal(size=(dim, dim)))[0])
