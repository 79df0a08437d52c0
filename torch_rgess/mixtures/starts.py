"""Mixtures for a fit to start from."""

import math

import torch
from torch import Generator, Tensor

from ..support.randomness import permutation, uniform
from ..support.ranks import ALONE, Group
from ..support.sums import running_sum, sum_by
from .linalg import safe_cholesky
from .mixture import Mixture

SEEDING_ROWS = 4096  # more would not move the centres


def overall(points: Tensor, group: Group = ALONE) -> Mixture:
    """One Gaussian with the mean and covariance of ``[n, dim]`` points, made invertible whatever they are."""
    total, count = group.sum(points.sum(0), points.new_full((), len(points)))
    mean = total / count
    centred = points - mean
    covariance = group.sum(centred.T @ centred)[0] / (count - 1).clamp_min(1)
    variance = covariance.diagonal()
    # A coordinate that does not vary beyond rounding has no scale of its own, and gets 1.
    constant = variance <= (16 * torch.finfo(points.dtype).eps * mean).square()
    # Too few points span a subspace, which a kernel built on them could never leave.
    ridge = torch.where(count > points.shape[1] + 1, 1e-12, 0.1) * variance
    factor = safe_cholesky((covariance + torch.where(constant, 1.0, ridge).diag())[None])
    return Mixture.from_fields(points.new_ones(1), mean[None], factor)


def kmeans_start(points: Tensor, size: int, df: float | None, generator: Generator, group: Group = ALONE) -> Mixture:
    """``size`` components at k-means++ centres, each with the pooled covariance within clusters."""
    whole = overall(points, group)
    if size > 1:
        (sample,) = group.join(points[permutation(len(points), generator)[: SEEDING_ROWS // group.size]])
        whole = group.decide(lambda: _clusters(sample, size, whole, generator))
    return whole if df is None else whole.replace(df=torch.full_like(whole.weights, df))


def _clusters(points: Tensor, size: int, whole: Mixture, generator: Generator) -> Mixture:
    scale = whole.factors[0].norm(dim=1)
    z = (points - whole.means) / scale
    centres = z[:1]
    nearest = (z - centres).square().sum(1)
    for _ in range(size - 1):  # k-means++ is sequential by nature: each centre depends on those before
        # The greedy form (Arthur and Vassilvitskii 2007): the best of several candidates drawn by squared distance.
        cumulative = running_sum(nearest)
        marks = uniform((3 + int(math.log(size)),), z, generator) * cumulative[-1]
        candidates = z[torch.searchsorted(cumulative, marks).clamp_max(len(z) - 1)]
        closer = torch.cdist(candidates, z).square().minimum(nearest)
        best = closer.sum(1).argmin()
        centres, nearest = torch.cat([centres, candidates[best][None]]), closer[best]
    for _ in range(3):  # Lloyd's steps; the fitter does the rest
        labels = torch.cdist(z, centres).argmin(1)
        counts = torch.bincount(labels, minlength=size).to(z.dtype)
        means = sum_by(labels, z, size) / counts.clamp_min(1)[:, None]
        centres = torch.where(counts[:, None] > 0, means, centres)
    within = (z - centres[labels]) * scale
    # One point's worth of the overall covariance covers clusters that are all single or duplicate points.
    factor = safe_cholesky((within.T @ within + whole.covariances) / (len(z) + 1))
    weights = (counts + 1) / (len(z) + size)
    return Mixture.from_fields(weights, whole.means + centres * scale, factor.expand(size, -1, -1))
