"""Funnels and bent ridges. Each coordinate is normal given earlier ones, which gives exact draws and the evidence."""

import math
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np

from .case import Case, Reference, exact_count, log_uniform, whole_number


def funnels(rng: np.random.Generator) -> Case:
    """Neal's (2003), in 3 to 50 dimensions: one or two log variances of sd 1 to 3, each with its own coordinates."""
    dim = whole_number(rng, 3, 50)
    count = 1 if dim < 5 else int(rng.integers(1, 3))
    sds = np.r_[rng.uniform(1, 3, count), log_uniform(rng, 0.3, 3, dim - count)]
    means = np.r_[np.zeros(count), rng.normal(size=dim - count)]
    halves = np.zeros((dim, dim))  # x @ halves is the log of the factor on each sd
    halves[np.arange(dim - count) % count, np.arange(count, dim)] = 0.5

    def build(xp: SimpleNamespace) -> Callable:
        mean, sd, links = map(xp.array, (means, sds, halves[:count]))

        def log_prob(x: Any) -> Any:
            log_factor = x[..., :count] @ links
            return (((x - mean) / sd * xp.exp(-log_factor)) ** 2 / -2 - log_factor).sum(-1)

        return log_prob

    def reference(rng: np.random.Generator) -> Reference:
        noise = sds * rng.normal(size=(exact_count(dim), dim))
        return Reference(means + noise * np.exp(noise @ halves), _log_volume(sds))

    return Case(build, dim, reference)


def ridges(rng: np.random.Generator) -> Case:
    """In 2 to 20 dimensions: up to four coordinates lie within 0.03 to 0.5 of a parabola or a sine of an earlier one.

    The first has an sd of 1 to 3. As in the hybrid Rosenbrock (Pagani et al. 2022), one bend may follow another.
    """
    dim = whole_number(rng, 2, 20)
    bent = min(whole_number(rng, 1, 4), dim - 1)
    sds = np.r_[rng.uniform(1, 3), log_uniform(rng, 0.03, 0.5, bent), log_uniform(rng, 0.3, 3, dim - 1 - bent)]
    parents = [int(rng.integers(min(child, 2))) for child in range(1, bent + 1)]
    wavy, sizes = rng.random(bent) < 0.3, rng.choice([-1, 1], bent) * log_uniform(rng, 0.2, 1, bent)
    shapes = np.where(wavy, 0, sizes), np.where(wavy, 3 * sizes, 0)

    def build(xp: SimpleNamespace) -> Callable:
        square, sine, sd = map(xp.array, (*shapes, sds))

        def log_prob(x: Any) -> Any:
            parent = x[..., parents]
            off = x[..., 1 : bent + 1] - square * parent**2 - sine * xp.sin(parent)
            return ((xp.concatenate([x[..., :1], off, x[..., bent + 1 :]], -1) / sd) ** 2).sum(-1) / -2

        return log_prob

    def reference(rng: np.random.Generator) -> Reference:
        x = sds * rng.normal(size=(exact_count(dim), dim))
        for child, (parent, square, sine) in enumerate(zip(parents, *shapes, strict=True), 1):
            x[:, child] += square * x[:, parent] ** 2 + sine * np.sin(x[:, parent])
        return Reference(x, _log_volume(sds))

    return Case(build, dim, reference)


def _log_volume(sds: np.ndarray) -> float:
    return float(np.log(sds * math.sqrt(2 * math.pi)).sum())
