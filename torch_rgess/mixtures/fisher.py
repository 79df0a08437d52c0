"""Gaussians fitted to points and their gradients, by Fisher divergence (Seyboldt, Carlson and Carpenter's nutpie).

The fit solves Σ Cov(g) Σ = Cov(x). For a Gaussian target g = -Σ⁻¹(x - μ), so any dim + 1 points give Σ exactly,
whether or not they are draws from it. A fit to the points alone would need many times dim.
"""

import math

import torch
from torch import Generator, Tensor

from ..support.randomness import normal
from .linalg import identity
from .low_rank import LowRank

MOST_DIRECTIONS = 48  # where the rows are too few to fit all: so many of the widest, and as many of the stiffest
HELD_OUT = 1 / 3
# The least change of variance that earns a direction its cost. With all of them, jumps may come to work, and for that
# small errors add up. With a few, only the length of a trajectory is at stake.
SLIGHT_CHANGE, LARGE_CHANGE = 1.05, 2.0
RIDGE = 1e-13  # of a matrix's largest eigenvalue: what an eigensolver cannot tell from zero


def fit_fisher(offsets: Tensor, slopes: Tensor, before: LowRank, generator: Generator) -> LowRank:
    """New covariances, from ``[K, n, dim]`` points and gradients that are centred, or are differences.

    The last rows are held out, so they should come from other chains than the first.
    """
    scales = (offsets.square().sum(1) / slopes.square().sum(1)) ** 0.25
    scales = torch.where(scales.isfinite() & (scales > 0), scales, before.scales)
    x, g = offsets / scales[:, None], slopes * scales[:, None]
    cut, dim = round((1 - HELD_OUT) * x.shape[1]), x.shape[2]
    full = cut > 1.2 * dim
    if full:
        directions = _principal_axes(x[:, :cut], g[:, :cut])
    else:
        count = max(min(MOST_DIRECTIONS, cut // 8, dim // 2), 1)
        basis = torch.linalg.qr(torch.cat([_leading(part[:, :cut], count, generator) for part in (x, g)], 2)).Q
        directions = basis @ _principal_axes(x[:, :cut] @ basis, g[:, :cut] @ basis)
    # Measured on fresh rows, a direction that was only noise comes out near 1.
    variances = ((x[:, cut:] @ directions).square().sum(1) / (g[:, cut:] @ directions).square().sum(1)).sqrt()
    variances = torch.where(variances.isfinite() & (variances > 0), variances, 1.0)
    changes = variances.log().abs()
    rank = int((changes > math.log(SLIGHT_CHANGE if full else LARGE_CHANGE)).sum(1).max())
    kept = changes.topk(rank).indices
    directions = directions.take_along_dim(kept[:, None], 2)
    return LowRank(before.weights, before.means, scales, directions, variances.take_along_dim(kept, 1))


def _principal_axes(x: Tensor, g: Tensor) -> Tensor:
    """The eigenvectors of the solution, which is A (A Cov(g) A)^(-1/2) A for A = Cov(x)^(1/2)."""
    root = _power(x.mT @ x, 0.5)
    return torch.linalg.eigh(_scaled(root @ _power((g @ root).mT @ (g @ root), -0.5) @ root)).eigenvectors


def _power(matrices: Tensor, power: float) -> Tensor:
    """A power of positive semi-definite matrices, up to a factor."""
    values, vectors = torch.linalg.eigh(_scaled(matrices))
    return (vectors * values.maximum(RIDGE * values[:, -1:])[:, None] ** power) @ vectors.mT


def _scaled(matrices: Tensor) -> Tensor:
    """Scale matrices to a largest entry of 1. Chains that never moved give the identity."""
    scaled = matrices / matrices.abs().amax((1, 2), keepdim=True)
    return torch.where(scaled.isfinite().all((1, 2), keepdim=True), scaled, identity(matrices))


def _leading(rows: Tensor, count: int, generator: Generator) -> Tensor:
    """``[K, dim, count]``: about the span of the top principal components, by subspace iteration."""
    basis = rows.mT @ normal((len(rows), rows.shape[1], count), rows, generator)
    for _ in range(2):
        basis = rows.mT @ (rows @ torch.linalg.qr(basis.nan_to_num(0.0, 0.0, 0.0)).Q)
    return basis.nan_to_num(0.0, 0.0, 0.0)
