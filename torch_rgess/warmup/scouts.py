"""Random walks that are drawn to where the mixture is too thin. They only explore, and need not be exact."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..mixtures.mixture import Mixture
from ..support.randomness import log_uniform, normal, resample, uniform
from .context import Context

LogWeight = Callable[[Tensor, Tensor], Tensor]
"""``(x, log π) -> [n]``: the log of the importance weight π/q, over its mean."""

THIN = math.log(8)  # a hole is where the weight is this large
DEEP = math.log(100)  # and a deep one, which a chain enters less than once in a default run
LEG_STEPS = 8
LEGS = (THIN, -math.inf, DEEP, DEEP, DEEP, DEEP)  # the weight that some must have reached after each, to go on
SOME = 0.01  # of the scouts
PUSH = 1.0  # beyond ``DEEP``, the lure grows as this power of the log weight
SPLITTING = 0.25  # between legs, scouts multiply by this power of their lure: gently, so as to stay in many holes


def scout(context: Context, mixture: Mixture, x: Tensor, log_p: Tensor, log_weight: LogWeight) -> Tensor | None:
    """The points in holes that walks from ``x`` passed, under the density π · lure; None if there were next to none.

    A step has the shape of the nearest component, but unlike an ellipse it is not tied to that one's place. It also
    keeps some of the scout's recent course, and so follows a ridge beyond where the component's shape fits.
    """
    generator, weights = context.generator, log_weight(x, log_p)
    reach, course, trail = torch.full_like(log_p, context.dim**-0.5), torch.zeros_like(x), []
    for leg, wanted in enumerate(LEGS):
        if leg:
            rows = resample(SPLITTING * _log_lure(weights), len(x), generator)
            x, log_p, weights, reach, course = (field[rows] for field in (x, log_p, weights, reach, course))
        nearest = mixture.assign(x)
        for count in range(LEG_STEPS):
            lengths = (reach * log_uniform(0.5, 4, reach.shape, x, generator))[:, None]
            step = lengths * mixture.colour(nearest, normal(x.shape, x, generator))
            step = step + 0.8 * uniform(lengths.shape, x, generator) * course
            y = context.density.target.folded(x + step)
            new_log_p = context.density.explore(y)
            new_weights = log_weight(y, new_log_p)
            gain = new_log_p + _log_lure(new_weights) - log_p - _log_lure(weights)
            moved = gain > uniform(gain.shape, x, generator).log()
            x, course = (
                torch.where(moved[:, None], y, x),
                torch.where(moved[:, None], 0.6 * course + step, 0.8 * course),
            )
            log_p, weights = torch.where(moved, new_log_p, log_p), torch.where(moved, new_weights, weights)
            reach = reach * torch.where(moved, 1.25, 0.9)  # in balance when a third of the steps are taken
            if count % 2:
                trail.append(x[weights > THIN])
        if context.group.mean(weights > wanted) < SOME:
            break
    points = torch.cat(trail)
    # Every rank needs some points to fit to.
    return None if leg == 0 or context.group.total(len(points) == 0)[0] else points


def _log_lure(log_weights: Tensor) -> Tensor:
    return log_weights.clamp_max(DEEP) + PUSH * (log_weights - DEEP).clamp_min(0).log1p()
