"""Random walks that are drawn to where the mixture is too thin. They only explore, and need not be exact."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from ..mixtures.mixture import Mixture
from ..support.randomness import log_uniform, normal, resample, uniform
from ..targets.density import Density
from .context import Context

LogWeight = Callable[[Tensor, Tensor], Tensor]
"""``(x, log π) -> [n]``: the log of the importance weight π/q, over its mean."""

THIN = math.log(8)  # an under-covered region is where the weight is this large
DEEP = math.log(100)  # and a deep one, which a chain enters less than once in a default run
LEG_STEPS = 8
LEGS = (THIN, -math.inf, DEEP, DEEP, DEEP, DEEP)  # the weight that some must have reached after each, to go on
SOME = 0.01  # of the tilted walks
PUSH = 1.0  # beyond ``DEEP``, the lure grows as this power of the log weight
# Between legs, tilted walks multiply by this power of their lure: gently, so as to stay in many under-covered regions
SPLITTING = 0.25


class Walks(NamedTuple):
    x: Tensor
    log_p: Tensor
    weights: Tensor  # their logs
    reach: Tensor  # of a step
    course: Tensor


def tilted_walks(context: Context, mixture: Mixture, x: Tensor, log_p: Tensor, log_weight: LogWeight) -> Tensor | None:
    """The points in under-covered regions that walks from ``x`` passed, under the density π · lure; None if there
    were next to none.

    A step has the shape of the nearest component, but unlike an ellipse it is not tied to that one's place. It also
    keeps some of the walk's recent course, and so follows a ridge beyond where the component's shape fits.
    """
    generator, trail = context.generator, []
    walks = Walks(x, log_p, log_weight(x, log_p), torch.full_like(log_p, context.dim**-0.5), torch.zeros_like(x))
    for leg, wanted in enumerate(LEGS):
        if leg:
            rows = resample(SPLITTING * _log_lure(walks.weights), len(x), generator)
            walks = Walks(*(field[rows] for field in walks))
        constants = mixture.assign(walks.x), mixture, context.density, log_weight, generator
        loop = context.graphs.loop(walk, walks, *constants)
        for _ in range(LEG_STEPS // 2):
            walks = loop.step(2)
            trail.append(walks.x[walks.weights > THIN])
        if context.group.mean(walks.weights > wanted) < SOME:
            break
    points = torch.cat(trail)
    # Every rank needs some points to fit to.
    return None if leg == 0 or context.group.total(len(points) == 0)[0] else points


def walk(
    walks: Walks, nearest: Tensor, mixture: Mixture, density: Density, log_weight: LogWeight, generator: Generator
) -> Walks:
    """One step. Static shapes, no host read."""
    x, log_p, weights, reach, course = walks
    lengths = (reach * log_uniform(0.5, 4, reach.shape, x, generator))[:, None]
    step = lengths * mixture.colour(nearest, normal(x.shape, x, generator))
    step = step + 0.8 * uniform(lengths.shape, x, generator) * course
    y = density.target.into_domain(x + step, all_rows=density.graphs.enabled)
    new_log_p = density.explore(y)
    new_weights = log_weight(y, new_log_p)
    gain = new_log_p + _log_lure(new_weights) - log_p - _log_lure(weights)
    moved = gain > uniform(gain.shape, x, generator).log()
    return Walks(
        torch.where(moved[:, None], y, x),
        torch.where(moved, new_log_p, log_p),
        torch.where(moved, new_weights, weights),
        reach * torch.where(moved, 1.25, 0.9),  # in balance when a third of the steps are taken
        torch.where(moved[:, None], 0.6 * course + step, 0.8 * course),
    )


def _log_lure(log_weights: Tensor) -> Tensor:
    return log_weights.clamp_max(DEEP) + PUSH * (log_weights - DEEP).clamp_min(0).log1p()
