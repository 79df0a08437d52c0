"""A triangular polynomial map, which straightens curved ridges."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..support.trees import portable


@portable
@dataclass(frozen=True)
class Bending:
    """z = y + Σ c · aᵖ bᑫ over terms, where a and b are projections of z, standardised and clamped.

    No projection is its own ancestor, so the map keeps volume. Beyond the clamps it is a translation.
    """

    parents: Tensor  # [dim, 2 terms] the projections of z that are each term's a, and then each one's b
    powers: Tensor  # [2 terms] p and q
    frames: Tensor  # [4, 2 terms] each parent's centre and scale, and the limits of its t
    coefficients: Tensor  # [terms, dim] c
    depth: int  # the longest line of descent

    def forward(self, y: Tensor) -> Tensor:
        z = y
        for _ in range(self.depth):  # each pass makes one more generation exact
            z = y.addmm(self._terms(z), self.coefficients)
        return z

    def inverse(self, z: Tensor) -> Tensor:
        return z.addmm(self._terms(z), self.coefficients, alpha=-1)

    def pull_back(self, z: Tensor, gradient: Tensor) -> Tensor:
        """The gradient in y, from that in z."""
        t = self._standardised(z)
        inside = (self.frames[2] < t) & (t < self.frames[3])
        slopes = inside * self.powers / self.frames[1] * t ** (self.powers - 1).clamp_min(0)
        slopes = slopes * (t**self.powers).roll(len(self.coefficients), 1)
        total = gradient
        for _ in range(self.depth):
            parts = (total @ self.coefficients.T).repeat(1, 2) * slopes
            total = gradient.addmm(parts, self.parents.T)
        return total

    def _standardised(self, z: Tensor) -> Tensor:
        centres, scales, low, high = self.frames
        return ((z @ self.parents - centres) / scales).clamp(low, high)

    def _terms(self, z: Tensor) -> Tensor:
        return torch.mul(*(self._standardised(z) ** self.powers).chunk(2, 1))
