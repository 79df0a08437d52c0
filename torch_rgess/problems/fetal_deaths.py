"""The paper's mixture of two binomials, for fetal deaths in litters of mice."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import SigmoidTransform, TransformedDistribution

from .base import Problem, normal_start

# Litter size: the number of litters with 0, 1, 2, ... dead fetuses (Brooks et al. 1997, as tabulated in the paper).
LITTERS = {
    1: [7],
    2: [7],
    3: [6],
    4: [5, 2, 1],
    5: [8, 2, 1, 0, 1, 1],
    6: [8],
    7: [4, 4, 2, 1],
    8: [7, 7, 1],
    9: [8, 9, 7, 1, 1],
    10: [22, 17, 2, 0, 1, 0, 0, 1, 1],
    11: [30, 18, 9, 1, 2, 0, 1, 0, 1],
    12: [54, 27, 12, 2, 1, 0, 2, 1],
    13: [46, 30, 8, 4, 1, 1, 0, 1],
    14: [43, 21, 13, 3, 1, 0, 0, 1, 0, 1],
    15: [22, 22, 5, 2, 1],
    16: [6, 6, 3, 0, 1, 1],
    18: [3, 0, 2, 1],
}
LITTER_CELLS = [(size, dead, count) for size, row in LITTERS.items() for dead, count in enumerate(row) if count]


def litters(**like: Any) -> Problem:
    """γ Binomial(n, μ) + (1 - γ) Binomial(n, v), with uniform priors: without them the logits' density is improper."""
    size, dead, count = torch.tensor([list(map(float, cell)) for cell in LITTER_CELLS], **like).T
    design = torch.stack([torch.ones_like(size), dead, size - dead])
    coefficients = sum(times * math.log(math.comb(n, x)) for n, x, times in LITTER_CELLS)

    def log_prob(p: Tensor) -> Tensor:
        (gamma, mu, v), (not_gamma, not_mu, not_v) = p.log().unbind(1), (-p).log1p().unbind(1)
        first, second = torch.stack([gamma, mu, not_mu], 1) @ design, torch.stack([not_gamma, v, not_v], 1) @ design
        return torch.logaddexp(first, second) @ count + coefficients

    init = TransformedDistribution(normal_start(0.0, 5.0, 3, like), SigmoidTransform())
    return Problem(log_prob, {"dim": 3, "init": init, "bounds": [(0, 1)] * 3, "names": ["gamma", "mu", "v"]})
