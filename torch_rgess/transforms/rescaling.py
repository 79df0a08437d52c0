"""Maps that scale coordinates by a function of a few others, the scales h, and so open a funnel's neck."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..support.trees import portable


class Rescaled(NamedTuple):
    z: Tensor
    features: Tensor
    log_factors: Tensor  # [n, dim] whose sum is the log of the Jacobian's determinant
    factors: Tensor


def features_of(t: Tensor) -> Tensor:
    """t and √(1 + t²), so that a log factor may have one slope far below a scale's centre, and another far above."""
    return torch.cat([t, t.square().add(1).sqrt()], 1)


@portable
@dataclass(frozen=True)
class AxisRescaling:
    """z = c + exp(φ(h) B) · y. It leaves the scales as they are."""

    scales: Tensor  # [H] their numbers among the coordinates
    frames: Tensor  # [2, H] their centres and sds
    slopes: Tensor  # [2 H, dim] B
    centres: Tensor  # [dim] c, the point that a neck closes on

    def forward(self, y: Tensor) -> Rescaled:
        features = self._features(y)
        log_factors = features @ self.slopes
        factors = log_factors.exp()
        return Rescaled(self.centres.addcmul(factors, y), features, log_factors, factors)

    def inverse(self, z: Tensor) -> Tensor:
        return (z - self.centres) * (-self._features(z) @ self.slopes).exp()

    def pull_back(self, y: Tensor, at: Rescaled, gradient: Tensor) -> Tensor:
        """The gradient in y of the log-density with its Jacobian, from that in z of the one without."""
        gradient = at.factors * gradient
        linear, curved = ((gradient * y + 1) @ self.slopes.T).chunk(2, 1)
        by_scale = linear.addcmul(curved, torch.div(*at.features.chunk(2, 1))) / self.frames[1]
        return gradient.index_add(1, self.scales, by_scale)

    def _features(self, y: Tensor) -> Tensor:
        return features_of((y.index_select(1, self.scales) - self.frames[0]) / self.frames[1])


@portable
@dataclass(frozen=True)
class GaussianRescaling:
    """z = c + (w P / λ + y / √λ) A, with precisions λ = w Λ and weights w = (1, exp(β (h - h₀))).

    It standardises a product of Gaussians, one for each scale and one more, that are diagonal in one basis.
    """

    scales: Tensor  # [H]
    exponents: Tensor  # [2, H] h₀ and β
    precisions: Tensor  # [1 + H, dim] Λ
    pulls: Tensor  # [1 + H, dim] P, each Gaussian's gradient at c
    centres: Tensor  # [dim] c
    basis: Tensor  # [dim, dim] A, of determinant ±1

    def forward(self, y: Tensor) -> Rescaled:
        weights, precisions, means = self._given_scales(y)
        factors = precisions.rsqrt()
        return Rescaled(self.centres.addmm(means.addcmul(factors, y), self.basis), weights, factors.log(), factors)

    def inverse(self, z: Tensor) -> Tensor:
        _, precisions, means = self._given_scales(z)
        return (torch.linalg.solve_ex(self.basis, z - self.centres, left=False).result - means) * precisions.sqrt()

    def pull_back(self, y: Tensor, at: Rescaled, gradient: Tensor) -> Tensor:
        variances, gradient = at.factors.square(), gradient @ self.basis.T
        means, own = at.features @ self.pulls * variances, gradient * at.factors
        by_precision = (own * y + 1).div(2).addcmul(gradient, means) * variances
        by_weight = (gradient * variances) @ self.pulls[1:].T - by_precision @ self.precisions[1:].T
        return own.index_add(1, self.scales, by_weight * at.features[:, 1:] * self.exponents[1])

    def _given_scales(self, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        logs = (y.index_select(1, self.scales) - self.exponents[0]) * self.exponents[1]
        weights = torch.nn.functional.pad(logs, (1, 0)).exp()
        precisions = weights @ self.precisions
        return weights, precisions, weights @ self.pulls / precisions


Rescaling = AxisRescaling | GaussianRescaling
