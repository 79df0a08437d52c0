"""Sums of sinusoids, in the log-density and in the data. The answers come from quadrature."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import one_hot

from .case import Case, rotation, whole_number

AMPLITUDE_SD = 2.0  # of the prior, in units of the noise
FREQUENCY_BINS = 25


def ripples(rng: np.random.Generator) -> Case:
    """A Gaussian in 2 to 20 dimensions, with three sinusoids added to its log along one to three oblique axes."""
    dim = whole_number(rng, 2, 20)
    axes, turn = min(whole_number(rng, 1, 3), dim), rotation(rng, dim)
    heights, phases = torch.tensor(rng.uniform(1, 5, (axes, 3))), torch.tensor(rng.uniform(0, 7, (axes, 3)))
    rates = torch.tensor(rng.uniform(1, 12 / axes, (axes, 3)))

    def rippled(y: Tensor) -> Tensor:
        return (heights * (rates * y[..., None] + phases).sin()).sum(-1) - y.square() / 8

    def log_prob(x: Tensor) -> Tensor:
        y = x @ turn
        return rippled(y[:, :axes]).sum(1) - y[:, axes:].square().sum(1) / 2

    grid = torch.linspace(-16, 16, 32_001, dtype=torch.float64)
    values = rippled(grid[:, None].expand(-1, axes)).T
    log_evidence = float(values.logsumexp(1).sum()) + axes * math.log(1e-3) + (dim - axes) / 2 * math.log(2 * math.pi)
    # Each rippled axis is cut at its valleys; the parts are the cells that hold mass, and all the rest.
    cuts, masses = [], grid.new_ones(1)
    for line in values:
        cuts.append(grid[1:-1][(line[1:-1] < line[:-2]) & (line[1:-1] < line[2:])])
        masses = torch.outer(masses, torch.bincount(torch.bucketize(grid, cuts[-1]), line.softmax(0))).flatten()
    heavy = masses > 0.005
    part = torch.where(heavy, heavy.cumsum(0), 0)

    def membership(x: Tensor) -> Tensor:
        cell = torch.zeros(len(x), dtype=torch.long)
        for column, valleys in zip((x @ turn).T.contiguous(), cuts, strict=False):
            cell = cell * (len(valleys) + 1) + torch.bucketize(column, valleys)
        return one_hot(part[cell], int(heavy.sum()) + 1)

    return Case(log_prob, {"dim": dim}, dim, int(heavy.sum()), log_evidence, torch.bincount(part, masses), membership)


def signals(rng: np.random.Generator) -> Case:
    """One or two sinusoids in 60 noisy, unevenly timed points, with up to 30 to 150 cycles; some are barely there.

    The coordinates are each one's frequency and its two amplitudes, which integrate out in closed form.
    """
    count, top = int(rng.integers(1, 3)), rng.uniform(30, 150)
    times = torch.tensor(2 * math.pi * rng.uniform(-0.5, 0.5, 60))
    y = torch.tensor(rng.normal(size=60))
    for _ in range(count):
        y += rng.uniform(0.7, 2) * (rng.uniform(1, top) * times + rng.uniform(0, 7)).sin()
    constant = -count * math.log(2 * math.pi * AMPLITUDE_SD**2 * (top - 1))

    def log_prob(x: Tensor) -> Tensor:
        frequency, a, b = x.view(len(x), count, 3, 1).unbind(2)
        fit = (a * (frequency * times).sin() + b * (frequency * times).cos()).sum(1)
        return constant - (y - fit).square().sum(1) / 2 - (a.square() + b.square()).sum((1, 2)) / (2 * AMPLITUDE_SD**2)

    points = FREQUENCY_BINS * round(top)  # 0.04 cycles apart, which is under a peak's sd
    step = (top - 1) / points
    angles = (1 + step * (torch.arange(points) + 0.5).double())[:, None] * times
    marginal = _log_marginal(torch.stack([angles.sin(), angles.cos()], 1), y, count)
    log_evidence = float(marginal.flatten().logsumexp(0)) + count * math.log(step / (top - 1))
    masses = marginal.view(points, -1).logsumexp(1).softmax(0).view(FREQUENCY_BINS, -1).sum(1)

    def membership(x: Tensor) -> Tensor:
        """By the first frequency, so that one order alone is wrong."""
        return one_hot(((x[:, 0] - 1) / (top - 1) * FREQUENCY_BINS).long(), FREQUENCY_BINS)

    bounds = [(1, top), (None, None), (None, None)] * count
    return Case(log_prob, {"bounds": bounds}, 3 * count, int((masses > 0.005).sum()), log_evidence, masses, membership)


def _log_marginal(basis: Tensor, y: Tensor, count: int) -> Tensor:
    """The log-likelihood with the amplitudes integrated out, on a grid of ``count`` axes; ``basis`` is [grid, 2, n].

    With the first sinusoid whitened to W, what is left for the second has the inner product I - WᵀW.
    """

    def gain(p: Tensor, q: Tensor, r: Tensor, u: Tensor, v: Tensor) -> Tensor:
        """For the precision [[p, q], [q, r]] and the pull (u, v)."""
        determinant = p * r - q * q
        return ((r * u * u - 2 * q * u * v + p * v * v) / determinant - (determinant * AMPLITUDE_SD**4).log()) / 2

    precision, pull = basis @ basis.mT + torch.eye(2) / AMPLITUDE_SD**2, basis @ y
    own = precision[:, 0, 0], precision[:, 0, 1], precision[:, 1, 1], *pull.T
    first = gain(*own) - y @ y / 2
    if count == 1:
        return first
    rows = []
    for white in torch.linalg.solve_triangular(torch.linalg.cholesky(precision), basis, upper=False).split(32):
        sine, cosine, data = white @ basis[:, 0].T, white @ basis[:, 1].T, (white @ y)[..., None]
        pairs = (sine, sine), (sine, cosine), (cosine, cosine), (sine, data), (cosine, data)
        rows.append(gain(*(whole - (a * b).sum(1) for whole, (a, b) in zip(own, pairs, strict=True))))
    return first[:, None] + torch.cat(rows)
