"""Sinusoids added to a log-density. Its axes are independent, so the answers come from quadrature along each."""

import math
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy.special import logsumexp, softmax

from ...backends import backend
from .case import Case, Reference, exact_count, one_hot, rotation, whole_number

STEP = 1e-3


def ripples(rng: np.random.Generator) -> Case:
    """A Gaussian in 2 to 20 dimensions, with three sinusoids added to its log along one to three oblique axes."""
    dim = whole_number(rng, 2, 20)
    count, axes = min(whole_number(rng, 1, 3), dim), rotation(rng, dim)
    waves = [rng.uniform(low, high, (count, 3)) for low, high in ((1, 5), (0, 7), (1, 12 / count))]

    def rippled(xp: SimpleNamespace) -> Callable:
        heights, phases, rates = map(xp.array, waves)
        return lambda y: (heights * xp.sin(rates * y[..., None] + phases)).sum(-1) - y**2 / 8

    def build(xp: SimpleNamespace) -> Callable:
        turn, along = xp.array(axes), rippled(xp)

        def log_prob(x: Any) -> Any:
            y = x @ turn
            return along(y[..., :count]).sum(-1) - (y[..., count:] ** 2).sum(-1) / 2

        return log_prob

    grid = np.arange(-20, 20, STEP)
    lines = rippled(backend("numpy"))(grid[:, None].repeat(count, 1)).T

    def reference(rng: np.random.Generator) -> Reference:
        y = rng.normal(size=(exact_count(dim), dim))
        for axis, line in enumerate(lines):
            y[:, axis] = rng.choice(grid, len(y), p=softmax(line)) + STEP * rng.uniform(-0.5, 0.5, len(y))
        return Reference(y @ axes.T, logsumexp(lines, 1, STEP).sum() + (dim - count) / 2 * math.log(2 * math.pi))

    # Each rippled axis is cut at its valleys; the parts are the cells that hold mass, and all the rest.
    cuts, masses = [], np.ones(1)
    for line in lines:
        cuts.append(grid[1:-1][(line[1:-1] < line[:-2]) & (line[1:-1] < line[2:])])
        masses = np.outer(masses, np.bincount(np.searchsorted(cuts[-1], grid), softmax(line))).ravel()
    heavy = masses > 0.005
    part = np.where(heavy, heavy.cumsum(), 0)

    def membership(x: np.ndarray) -> np.ndarray:
        places = [np.searchsorted(valleys, column) for valleys, column in zip(cuts, (x @ axes).T, strict=False)]
        return one_hot(part[np.ravel_multi_index(places, [len(valleys) + 1 for valleys in cuts])], heavy.sum() + 1)

    return Case(build, dim, reference, membership)
