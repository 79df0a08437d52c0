"""A round's draws by split HMC, with the step sizes adapting, and what they say of each group's Gaussian."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from ...kernels.leapfrog import GradientPoints, jitter, select
from ...kernels.split_hmc import turns
from ...mixtures.low_rank import own_rows
from ...support.randomness import uniform
from ...support.trees import portable
from ...targets.density import Density
from ..hmc.groups import Groups

ACCEPTANCE = 0.85  # of trajectories. The best for a Gaussian is lower, but tails are stiffer than the bulk.
GAIN = 0.8  # the change in the log step size, for each unit by which its acceptance is off
BISECTIONS = 40


@portable
@dataclass(frozen=True)
class Statistics:
    """Of one round. Tensors are ``[K]``."""

    log_masses: Tensor
    most_log_masses: Tensor  # upper bounds on them
    divergent: Tensor  # the share of the trajectories
    owners: Tensor  # the group that stands for each, or -1
    acceptance: float  # of jumps within a mode
    least_acceptance: float  # the same, from the draw where a Gaussian is thinnest
    correlation: float  # of the slowest coordinate, across an accepted trajectory
    autocorrelation: float  # the same from one draw to the next, rejections and jumps included
    largest_log_r: float


class HMCDraws(NamedTuple):
    """Each is ``[K, n, draws, ...]``."""

    x: Tensor
    log_p: Tensor
    gradient: Tensor
    moves: Tensor  # the squared step of each accepted trajectory, summed over n and draws: [K, dim]
    accepted: Tensor
    diverged: Tensor
    log_r: Tensor  # π over the group's own Gaussian, at the draws
    offer_log_r: Tensor  # and at as many draws from that Gaussian

    def statistics(self, owners: Tensor) -> Statistics:
        most, x = self.most_log_masses, self.x - self.x.mean((1, 2), keepdim=True)
        log_masses, variances = self._bridged().minimum(most), x.square().mean((1, 2))
        acceptance, least = (
            (self.offer_log_r - log_r).clamp_max(0).exp().nan_to_num(0.0).mean((1, 2))
            for log_r in (self.log_r, self.log_r.amax((1, 2), keepdim=True))
        )
        steps = self.moves / self.accepted.sum((1, 2))[:, None], x.diff(dim=2).square().mean((1, 2))
        correlations = ((1 - each / variances / 2).nan_to_num(1.0).max() for each in steps)
        numbers = torch.stack([log_masses.softmax(0) @ acceptance, least.min(), *correlations, self.log_r.max()])
        return Statistics(log_masses, most, self.diverged.to(x).mean((1, 2)), owners, *numbers.tolist())

    @property
    def most_log_masses(self) -> Tensor:
        """Upper bounds: E_π log R exceeds the log mass by a divergence, however poor the fit. The rest is chance."""
        means = self.log_r.mean(2)
        return means.mean(1) + 3 * means.std(1) / math.sqrt(means.shape[1])

    def _bridged(self) -> Tensor:
        """Log masses by bridge sampling: where Σ σ(log R - log c) of the offers is Σ σ(log c - log R) of the draws."""
        draws, offers = self.log_r.flatten(1), self.offer_log_r.flatten(1)
        high = draws.amax(1, keepdim=True).maximum(offers.amax(1, keepdim=True)) + 1
        low = offers.amax(1, keepdim=True).clamp_min(high - 1e6).minimum(draws.amin(1, keepdim=True)) - 20
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            sides = (torch.nn.functional.logsigmoid(each).logsumexp(1) for each in (offers - middle, middle - draws))
            above = torch.gt(*sides)[:, None]
            low, high = middle.where(above, low), high.where(above, middle)
        return high[:, 0]


def drawn(
    groups: Groups, sizes: Tensor, ceilings: Tensor, steps: int, draws: int, density: Density, generator: Generator
) -> tuple[Groups, Tensor, HMCDraws]:
    """Make draws of a trajectory and a jump within the group's mode. The ``[K]`` step ``sizes`` adapt as it goes."""
    fit, labels, rows = groups.fit, groups.labels, []
    moves = torch.zeros_like(groups.x)

    def log_ratio(points: GradientPoints) -> Tensor:
        return points.log_p - own_rows(fit.log_components(fit.distances(points.x))[..., None], labels)[:, 0]

    for _ in range(draws):
        angles = turns(sizes[labels] * jitter(len(labels), sizes, generator))
        points, acceptance, accepted, diverged = groups.trajectory(density, angles, steps, generator)
        sizes = (sizes * (GAIN * (groups.by_group(acceptance).mean(1) - ACCEPTANCE)).exp()).minimum(ceilings)
        moves += (points.x - groups.x).square()
        y = fit.draw(labels, generator)[0]
        offers = GradientPoints(y, *density.with_gradient(y))
        log_r, offer_log_r = log_ratio(points), log_ratio(offers)
        jumped = offer_log_r - log_r > uniform(log_r.shape, log_r, generator).log()
        groups = groups.moved(select(jumped & offers.gradient.isfinite().all(1), offers, points))
        rows.append((*groups.points, accepted, diverged, log_r, offer_log_r))
    x, log_p, gradient, *rest = (groups.by_group(torch.stack(field, 1)) for field in zip(*rows, strict=True))
    return groups, sizes, HMCDraws(x, log_p, gradient, groups.by_group(moves).sum(1), *rest)
