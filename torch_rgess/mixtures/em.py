"""Expectation maximisation for Gaussian and Student-t mixtures."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..support.graphs.cache import EAGER
from .linalg import identity, outer, safe_cholesky
from .mixture import Mixture
from .moments import Fit, Moments, moments

RIDGE = 1e-9  # in units of the starting covariance: keeps a component on duplicate points invertible
MIN_DF = 1.0  # the Cauchy; heavier tails throw proposals beyond any float


def fit_em(points: Tensor, start: Mixture, fit: Fit) -> Mixture:
    """Fit by maximum likelihood from ``start``, in its family. A component with no points keeps its shape."""
    graphs = fit.graphs if fit.group.size == 1 else EAGER
    mixture, previous, settings = start, -math.inf, replace(fit, iterations=0, tolerance=0.0, step=0)
    for _ in range(fit.iterations):
        update, mean = graphs.call(em_step, points, mixture, start, settings)
        root, failed = torch.linalg.cholesky_ex(update.scatter)
        if math.isnan(score := float(mean.masked_fill(failed.any(), torch.nan))):  # one host read serves both
            root, score = safe_cholesky(update.scatter), float(mean)
        mixture = Mixture.from_fields(update.weights, update.means, start.factors @ root, update.df)
        if abs(score - previous) < fit.tolerance:
            break
        previous = score
    return mixture


class Update(NamedTuple):
    weights: Tensor
    means: Tensor
    scatter: Tensor  # in the coordinates in which the starting components are standard normals
    df: Tensor | None

    def mixture(self, start: Mixture) -> Mixture:
        return Mixture.from_fields(self.weights, self.means, start.factors @ safe_cholesky(self.scatter), self.df)


def em_step(points: Tensor, mixture: Mixture, start: Mixture, fit: Fit) -> tuple[Update, Tensor]:
    """Make one EM step. Also returns the mean log-likelihood before it. No host read."""
    sums = moments(points, mixture, fit)
    return maximise(sums, mixture, start, fit), sums.log_likelihood / sums.mass.sum()


def maximise(sums: Moments, mixture: Mixture, start: Mixture, fit: Fit) -> Update:
    dim, eye = mixture.dim, identity(mixture.means)
    weights = (sums.mass / sums.mass.sum()).clamp_min(1e-12)
    count = torch.where(weights > 1e-12, sums.mass.square() / sums.squared_mass.clamp_min(1e-30), 0.0)
    # Dividing by Σ r u in place of Σ r has the same fixed point and gets there sooner (Kent, Tyler and Vardi 1994).
    pull = sums.pull.clamp_min(1e-30)
    shift = sums.first / pull[:, None]
    scatter = sums.second / pull[:, None, None] - outer(shift)
    df = mixture.df
    if df is not None:
        df, growth = _update_df(sums, df, dim, count, fit.max_df)
        scatter = scatter * growth[:, None, None]
    # From here on, coordinates are those in which the starting component is a standard normal.
    change = start.whiteners @ mixture.factors
    scatter = change @ scatter @ change.mT
    means = mixture.means + (mixture.factors @ shift[..., None])[..., 0]
    trust = count / (count + 2) if fit.shrink else (count > 0).to(count.dtype)
    if fit.shrink:
        scatter = _shrunk(scatter, count)
    scatter = torch.lerp(eye, scatter.nan_to_num(0.0), trust[:, None, None]) + RIDGE * eye
    means = torch.lerp(start.means, means, trust[:, None])
    return Update(weights / weights.sum(), means, scatter, df)


def _shrunk(scatter: Tensor, count: Tensor) -> Tensor:
    """Shrink toward a multiple of the identity by the share of the difference that noise explains (Ledoit-Wolf)."""
    dim = scatter.shape[-1]
    size = scatter.diagonal(dim1=1, dim2=2).mean(1).clamp_min(1e-30)[:, None, None]
    sphere = size * identity(scatter)
    signal = ((scatter - sphere) / size).square().sum((1, 2))
    # A Wishart's squared error is d(d + 1)/n; the factor 2 allows for correlation between a chain's draws.
    noise = 2 * dim * (dim + 1) / count.clamp_min(1e-9)
    return torch.lerp(scatter, sphere, (noise / signal.clamp_min(1e-30)).clamp_max(1)[:, None, None])


def _update_df(sums: Moments, df: Tensor, dim: int, count: Tensor, max_df: float) -> tuple[Tensor, Tensor]:
    """A Fisher-scoring step in 1/ν, and the factor by which the scale matrix must follow it.

    EM's own update of ν takes hundreds of iterations near a Gaussian, because ν and the scale trade off.
    The information matrix is that of Lange, Little and Taylor (1989), with s the log of a common scale factor.
    """
    mass, both = sums.mass.clamp_min(1e-30), df + dim
    score_df = ((both / 2).digamma() - (df / 2).digamma() + 1 - (sums.log_tail + sums.pull) / mass) / 2
    score_s = (sums.second.diagonal(dim1=1, dim2=2).sum(1) / mass - dim) / 2
    curvature = ((df / 2).polygamma(1) - (both / 2).polygamma(1)) / 4
    info_df = curvature - dim * (both + 4) / (2 * df * both * (both + 2))
    info_cross = -dim / (both * (both + 2))
    slope = 2 / (df * both)  # -I(s, ν) / I(s, s)
    step = (score_df + slope * score_s) / (info_df + slope * info_cross).clamp_min(1e-30)
    step = step.nan_to_num(0.0) * count / (count + 20)  # a handful of points says nothing about tails
    inverse = (1 / df - step / df.square()).clamp(0.5 / df, 2 / df).clamp(1 / max_df, 1 / MIN_DF)
    return 1 / inverse, (-2 * df / both * (inverse - 1 / df)).clamp(-0.5, 0.5).exp()
