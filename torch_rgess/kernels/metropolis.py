"""The two Metropolis-Hastings baselines."""

import torch
from torch import Generator, Tensor

from .base import Kernel, Points
from .published import Published


class RegionalMetropolis(Published):
    """The paper's regional Metropolis-Hastings move.

    Theorem 1, corrected: draw x' from f_I, and accept by π(x') f_J(x) / π(x) f_I(x') whether or not J = I.
    """

    slices = False
    max_tries = 1

    def auxiliary(self, points: Points, generator: Generator | None) -> Tensor:
        return self.mixture.draw(points.region, generator)[0] - self.centre(points)


class RandomWalk(Kernel):
    """x' ~ N(x, Σ), with Σ the covariance of the mixture's one Gaussian component."""

    slices = False
    max_tries = 1

    def locate(self, x: Tensor, log_p: Tensor, generator: Generator | None) -> Points:
        return Points(x, log_p, log_p, torch.zeros_like(log_p, dtype=torch.long), torch.zeros_like(log_p))

    def centre(self, points: Points) -> Tensor:
        return points.x
