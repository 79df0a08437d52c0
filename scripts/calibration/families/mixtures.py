"""Normalised mixtures, with exact draws. A fifth of them hide their gradient, up to 50 dimensions."""

import math
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy.special import softmax

from ...backends import backend
from .case import Case, Reference, exact_count, log_uniform, rotation, whole_number

LOG_ROOT_2PI = math.log(2 * math.pi) / 2


def separate(rng: np.random.Generator) -> Case:
    """1 to 50 correlated Gaussians of one shape, in 2 to 50 dimensions."""
    dim, modes = whole_number(rng, 2, 50), whole_number(rng, 1, 50)
    sds = np.exp(rng.uniform(-1, 0.5, dim)) * np.ones((modes, 1))
    return _gaussians(rng, _means(rng, modes, dim), sds, rng.dirichlet(np.full(modes, 3.0)))


def unequal(rng: np.random.Generator) -> Case:
    """2 to 20 Gaussians in 2 to 50 dimensions, whose volumes span a factor of 10⁴, and widths 30 at most."""
    dim, modes = whole_number(rng, 2, 50), whole_number(rng, 2, 20)
    narrowing = min(1e4 ** (1 / dim), 30.0) ** -np.r_[0, 1, rng.random(modes - 2)]
    sds = narrowing[:, None] * np.exp(rng.uniform(-0.3, 0.3, dim))
    return _gaussians(rng, _means(rng, modes, dim), sds, rng.dirichlet(np.full(modes, 3.0)))


def nested(rng: np.random.Generator) -> Case:
    """1 to 3 slabs in 2 to 20 dimensions, each with a spike 3 to 30 times narrower that holds 10% to 90% of its mass.

    Seen from its slab's centre, the ball in which a spike dominates fills a thousandth of the directions or more.
    """
    dim, slabs = whole_number(rng, 2, 20), whole_number(rng, 1, 3)
    means, ratio = _means(rng, slabs, dim), log_uniform(rng, 3, 30, (slabs, 1))
    ball = np.sqrt(2 * dim * np.log(ratio)) / ratio
    offset = rng.uniform(0.3, 1, (slabs, 1)) * np.minimum(ball * 100 ** (1 / (dim - 1)), math.sqrt(dim))
    direction = rng.normal(size=(slabs, dim))
    spikes = means + offset * direction / np.linalg.norm(direction, axis=1, keepdims=True)
    weights, share = rng.dirichlet(np.full(slabs, 3.0)), rng.uniform(0.1, 0.9, slabs)
    sds = np.r_[np.ones((slabs, 1)), 1 / ratio] * np.ones(dim)
    return _gaussians(rng, np.r_[means, spikes], sds, np.r_[weights * (1 - share), weights * share])


def skewed(rng: np.random.Generator) -> Case:
    """1 to 12 skewed and bent modes in 2 to 30 dimensions."""
    return _skewed(rng, whole_number(rng, 2, 30), whole_number(rng, 1, 12))


def many_dimensions(rng: np.random.Generator) -> Case:
    """2 to 5 skewed and bent modes in 50 to 300 dimensions."""
    return _skewed(rng, whole_number(rng, 50, 300), whole_number(rng, 2, 5))


def _skewed(rng: np.random.Generator, dim: int, modes: int) -> Case:
    """Each mode is a product of sinh-arcsinh densities (Jones and Pewsey 2009), under a shear that keeps volume."""
    means = _means(rng, modes, dim)
    sds = np.exp(rng.uniform(-1, 0, dim) + rng.uniform(-1, 1, (modes, 1)) / dim)
    skews = rng.uniform(-1, 1, (modes, dim)) * min(0.8, 1.5 / math.sqrt(dim))
    bends = np.c_[np.zeros(modes), rng.uniform(-0.4, 0.4, modes), np.zeros((modes, dim - 2))]

    def standard(xp: SimpleNamespace) -> Callable:
        bend, cosh, sinh = map(xp.array, (bends, np.cosh(skews), np.sinh(skews)))

        def log_density(u: Any) -> Any:
            u = u - bend * u[..., :1] ** 2
            root = xp.sqrt(1 + u**2)
            normal = u * cosh - root * sinh  # sinh(asinh u - skew)
            return (xp.log(cosh - u / root * sinh) - normal**2 / 2).sum(-1)

        return log_density

    def from_normal(noise: np.ndarray, mode: np.ndarray) -> np.ndarray:
        u = np.sinh(np.arcsinh(noise) + skews[mode])
        return u + bends[mode] * u[:, :1] ** 2

    return _mixture(rng, means, sds, rng.dirichlet(np.full(modes, 3.0)), standard, from_normal)


def _means(rng: np.random.Generator, modes: int, dim: int) -> np.ndarray:
    """At 0.6 to 3 times the spread of the default start, N(0, 5²)."""
    return rng.normal(size=(modes, dim)) * log_uniform(rng, 3, 15)


def _gaussians(rng: np.random.Generator, means: np.ndarray, sds: np.ndarray, weights: np.ndarray) -> Case:
    return _mixture(rng, means, sds, weights, lambda xp: lambda u: (u**2).sum(-1) / -2, lambda noise, mode: noise)


def _mixture(
    rng: np.random.Generator,
    means: np.ndarray,
    sds: np.ndarray,
    weights: np.ndarray,
    standard: Callable[[SimpleNamespace], Callable],
    from_normal: Callable[[np.ndarray, np.ndarray], np.ndarray],
) -> Case:
    """On random axes. ``standard`` is each mode's log-density once it is centred and scaled, less its (2π)^(-dim/2)."""
    modes, dim = means.shape
    axes, log_constants = rotation(rng, dim), np.log(weights) - np.log(sds).sum(1) - dim * LOG_ROOT_2PI

    def log_joint(xp: SimpleNamespace) -> Callable:
        turn, centres, scales, constants = map(xp.array, (axes, means, 1 / sds, log_constants))
        log_density = standard(xp)
        return lambda x: log_density(((x @ turn)[..., None, :] - centres) * scales) + constants

    def build(xp: SimpleNamespace) -> Callable:
        parts = log_joint(xp)
        return lambda x: xp.logsumexp(parts(x), -1)

    def reference(rng: np.random.Generator) -> Reference:
        mode = rng.choice(modes, exact_count(dim), p=weights)
        return Reference((means[mode] + sds[mode] * from_normal(rng.normal(size=(len(mode), dim)), mode)) @ axes.T, 0.0)

    def membership(x: np.ndarray) -> np.ndarray:
        return softmax(log_joint(backend("numpy"))(x), 1)

    return Case(build, dim, reference, membership, hides_gradient=bool(rng.random() < 0.2 and dim <= 50))
