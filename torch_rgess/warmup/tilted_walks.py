"""Random walks on π times a power of the weight π/q. They only explore, and need not be exact."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from ..mixtures.mixture import Mixture
from ..support.randomness import log_uniform, normal, resample, uniform
from ..targets.density import Density

LogWeight = Callable[[Tensor, Tensor], Tensor]
"""``(x, log π) -> [n]``: the log of the importance weight π/q, over its mean."""

THIN = math.log(8)  # a region is under-covered where the weight is this large
DEEP = math.log(100)  # and deeply so here, where a chain enters less than once in a default run
STEPS = 8  # between two resamplings
LEVELS = (THIN, -math.inf, DEEP, DEEP, DEEP, DEEP)  # the weight that some must have reached after each, to go on
SOME = 0.01  # of the walks
SPLITTING = 0.25  # walks are resampled by this power of their tilt: gently, so as to stay in many regions


class Walks(NamedTuple):
    x: Tensor
    log_p: Tensor
    weights: Tensor  # their logs
    step_size: Tensor
    momentum: Tensor


def tilted_walks(
    density: Density, mixture: Mixture, x: Tensor, log_p: Tensor, log_weight: LogWeight, generator: Generator
) -> Tensor:
    """The under-covered points that walks from ``x`` pass; none, if next to no walk reaches one at first.

    A step has the shape of the nearest component, but unlike an ellipse it is not tied to that one's place. It also
    keeps some momentum, and so follows a ridge beyond where the component's shape fits.
    """
    visited: list[tuple[Tensor, Tensor]] = []
    walks = Walks(x, log_p, log_weight(x, log_p), torch.full_like(log_p, density.dim**-0.5), torch.zeros_like(x))
    for number, level in enumerate(LEVELS):
        if number:
            rows = resample(SPLITTING * _log_tilt(walks.weights), len(x), generator)
            walks = Walks(*(field[rows] for field in walks))
        loop = density.graphs.loop(walk, walks, mixture.assign(walks.x), mixture, density, log_weight, generator)
        for _ in range(STEPS // 2):
            walks = loop.step(2)
            visited.append((loop.own(walks.x), walks.weights > THIN))
        if (walks.weights > level).sum() < SOME * len(x):
            break
    points, thin = map(torch.cat, zip(*visited, strict=True))
    return points[thin] if number else x[:0]


def walk(
    walks: Walks, nearest: Tensor, mixture: Mixture, density: Density, log_weight: LogWeight, generator: Generator
) -> Walks:
    """One Metropolis step of every walk. Static shapes, no host read."""
    x, log_p, weights, step_size, momentum = walks
    lengths = (step_size * log_uniform(0.5, 4, step_size.shape, x, generator))[:, None]
    step = lengths * mixture.colour(nearest, normal(x.shape, x, generator))
    step = step + 0.8 * uniform(lengths.shape, x, generator) * momentum
    y = density.coordinates.into_domain(x + step, all_rows=density.graphs.enabled)
    new_log_p = density.explore(y)
    new_weights = log_weight(y, new_log_p)
    gain = new_log_p + _log_tilt(new_weights) - log_p - _log_tilt(weights)
    moved = gain > uniform(gain.shape, x, generator).log()
    return Walks(
        torch.where(moved[:, None], y, x),
        torch.where(moved, new_log_p, log_p),
        torch.where(moved, new_weights, weights),
        step_size * torch.where(moved, 1.25, 0.9),  # in balance when a third of the steps are taken
        torch.where(moved[:, None], 0.6 * momentum + step, 0.8 * momentum),
    )


def _log_tilt(log_weights: Tensor) -> Tensor:
    """The tilt is the weight up to ``DEEP``, and beyond that grows only as its log."""
    return log_weights.clamp_max(DEEP) + (log_weights - DEEP).clamp_min(0).log1p()
