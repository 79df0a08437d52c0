"""A map that scales coordinates by a function of a few others, which opens a funnel's neck."""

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
class Rescaling:
    """z = (c + exp(φ(h) B) · y) A, where h are the ``scales``, which it leaves as they are."""

    scales: Tensor  # [H] their numbers among the coordinates
    frames: Tensor  # [2, H] their centres and sds
    slopes: Tensor  # [2 H, dim] B
    centres: Tensor  # [dim] c, the point that a neck closes on
    basis: Tensor | None = None  # [dim, dim] A, of determinant ±1

    def forward(self, y: Tensor) -> Rescaled:
        features = self._features(y)
        log_factors = features @ self.slopes
        factors = log_factors.exp()
        z = self.centres.addcmul(factors, y)
        return Rescaled(z if self.basis is None else z @ self.basis, features, log_factors, factors)

    def inverse(self, z: Tensor) -> Tensor:
        along = z if self.basis is None else torch.linalg.solve_ex(self.basis, z, left=False).result
        return (along - self.centres) * (-self._features(z) @ self.slopes).exp()

    def pull_back(self, y: Tensor, at: Rescaled, gradient: Tensor) -> Tensor:
        """The gradient in y of the log-density with its Jacobian, from that in z of the one without."""
        gradient = at.factors * (gradient if self.basis is None else gradient @ self.basis.T)
        linear, curved = ((gradient * y + 1) @ self.slopes.T).chunk(2, 1)
        by_scale = linear.addcmul(curved, torch.div(*at.features.chunk(2, 1))) / self.frames[1]
        return gradient.index_add(1, self.scales, by_scale)

    def _features(self, y: Tensor) -> Tensor:
        return features_of((y.index_select(1, self.scales) - self.frames[0]) / self.frames[1])
