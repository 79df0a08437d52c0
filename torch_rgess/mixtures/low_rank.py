"""Gaussians whose covariances are a diagonal plus a low rank, so that a row costs dim · rank and not dim²."""

import math
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..support import devices
from ..support.trees import portable
from .linalg import identity, triangular_root
from .mixture import CPU_CHUNK, GPU_CHUNK, Mixture


@portable
class LowRank(Mixture):
    """Σ = D (I + U (Λ - I) Uᵀ) D. Its ``dim`` × ``dim`` matrices are made only if they are asked for.

    Attributes:
        scales: ``[K, dim]``, the diagonal of D.
        directions: ``[K, dim, rank]``, the orthonormal columns of U.
        variances: ``[K, rank]``, the diagonal of Λ.
    """

    df = None

    def __init__(self, weights: Tensor, means: Tensor, scales: Tensor, directions: Tensor, variances: Tensor) -> None:
        self.weights, self.means, self.scales, self.directions, self.variances = (
            field.contiguous() for field in (weights, means, scales, directions, variances)
        )
        self.dim, self.log_weights = means.shape[1], self.weights.log()[:, None]
        log_volumes = self.scales.log().sum(1) + self.variances.log().sum(1) / 2
        self._log_peaks = -(log_volumes + self.dim / 2 * math.log(2 * math.pi))[:, None]
        axes = self.directions * self.scales[..., None]
        self._covariance_parts = self.scales[:, None].square(), axes, (axes * (self.variances - 1)[:, None]).mT
        self.chunk_rows = max((GPU_CHUNK if devices.is_accelerator(means.device) else CPU_CHUNK) // means.numel(), 64)

    @classmethod
    def from_fields(cls, **fields: Tensor) -> "LowRank":  # type: ignore[override]
        return cls(**fields)

    @classmethod
    def diagonal(cls, means: Tensor, scales: Tensor) -> "LowRank":
        """Gaussians with diagonal covariances and equal weights."""
        weights = means.new_full((len(means),), 1 / len(means))
        return cls(weights, means, scales, means.new_zeros(*means.shape, 0), means.new_zeros(len(means), 0))

    def to_fields(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("weights", "means", "scales", "directions", "variances")}

    @cached_property
    def factors(self) -> Tensor:  # type: ignore[override]
        return triangular_root((self.stretched(identity(self.means)[None], 0.5) * self.scales[:, None]).mT)

    def dense(self) -> Mixture:
        return Mixture.from_fields(self.weights, self.means, self.factors)

    def leading(self, count: int) -> Tensor:
        axes = self.directions[:, :count]
        inner = identity(axes.mT) + (axes * (self.variances - 1)[:, None]) @ axes.mT
        return self.scales[:, :count, None] * torch.linalg.cholesky_ex(inner).L

    def whiten(self, x: Tensor) -> Tensor:
        return self.stretched((x - self.means[:, None]) / self.scales[:, None], -0.5).mT

    def colour(self, component: Tensor, noise: Tensor) -> Tensor:
        return own_rows(self.stretched(noise[None], 0.5) * self.scales[:, None], component)

    def spread(self, component: Tensor, vectors: Tensor) -> Tensor:
        squares, axes, weighted = self._covariance_parts
        if len(self) == 1:  # every leapfrog step comes here
            return (vectors * squares[0]).addmm_(vectors @ axes[0], weighted[0])
        return own_rows(torch.baddbmm(vectors * squares, vectors @ axes, weighted), component)

    def pulls(self, x: Tensor) -> Tensor:
        return self.stretched((x - self.means[:, None]) / self.scales[:, None], -1) / self.scales[:, None]

    def stretched(self, vectors: Tensor, power: float) -> Tensor:
        """(I + U (Λ - I) Uᵀ)ᵖ = I + U (Λᵖ - I) Uᵀ, times ``[K, n, dim]`` or ``[1, n, dim]``."""
        if self.variances.shape[1] == 0:
            return vectors
        along = (vectors @ self.directions) * (self.variances**power - 1)[:, None]
        return torch.baddbmm(vectors, along, self.directions.mT)


def own_rows(values: Tensor, component: Tensor) -> Tensor:
    """Pick from ``[K, n, dim]`` values each row's own component's, ``[n, dim]``."""
    if len(values) == 1:
        return values[0]
    rows = torch.arange(len(component), device=component.device)
    return values.flatten(0, 1).index_select(0, component * len(component) + rows)
