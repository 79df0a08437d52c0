"""A mixture's components under a symmetry. Where the chart is not linear, their shapes follow it to first order."""

import torch
from torch import Tensor

from ..mixtures.linalg import triangular_root
from ..mixtures.mixture import Mixture
from .chart import Chart
from .fundamental_domain import FundamentalDomain

STEP = 0.01  # of an axis, for the differences


def imaged(mixture: Mixture, chart: Chart, elements: Tensor) -> Mixture:
    """Move each component by its own of ``[K, size]`` group elements."""
    count, dim = mixture.means.shape
    points = mixture.means[:, None] + STEP * torch.cat([mixture.factors.mT, -mixture.factors.mT], 1)
    moved = chart.moved(points.flatten(0, 1), elements.repeat_interleave(2 * dim, 0)).view(count, 2, dim, dim)
    factors = triangular_root(chart.between(moved[:, 0], moved[:, 1]).mT / (2 * STEP))
    return mixture.replace(means=chart.moved(mixture.means, elements), factors=factors)


def into_domain(mixture: Mixture, domain: FundamentalDomain) -> Mixture:
    """Move every component so that its mean lies in the fundamental domain."""
    if not len(rows := domain.outside(mixture.means).nonzero()[:, 0]):
        return mixture
    moved = imaged(
        mixture.select(rows), domain.chart, domain.canonical_elements(domain.chart.to_y(mixture.means[rows]))
    )
    means, factors = mixture.means.index_copy(0, rows, moved.means), mixture.factors.index_copy(0, rows, moved.factors)
    return mixture.replace(means=means, factors=factors)


def everywhere(mixture: Mixture, domain: FundamentalDomain) -> Mixture:
    """The mixture with its components in every copy of the domain."""
    rows = torch.arange(len(mixture), device=mixture.means.device).repeat(domain.order)
    return imaged(mixture.select(rows), domain.chart, domain.everything().repeat_interleave(len(mixture), 0))


def moments(mixture: Mixture, chart: Chart) -> tuple[Tensor, Tensor]:
    """``[size]`` each: the mean and sd in y of the first component."""
    mean = chart.to_y(mixture.means[:1])[0]
    ends = chart.to_y(mixture.means[0] + torch.cat([mixture.factors[0].T, -mixture.factors[0].T]))
    return mean, ((ends - mean).square().sum(0) / 2).sqrt()
