"""Normalised mixtures: the log evidence is 0, and the masses are the weights."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .case import Case, rotation, whole_number


def separate(rng: np.random.Generator) -> Case:
    """1 to 50 correlated Gaussians of one shape, in 2 to 50 dimensions."""
    dim, modes = whole_number(rng, 2, 50), whole_number(rng, 1, 50)
    sds = np.exp(rng.uniform(-1, 0.5, dim)) * np.ones((modes, 1))
    return _gaussians(rng, _means(rng, modes, dim), sds, rng.dirichlet(np.full(modes, 3.0)))


def unequal(rng: np.random.Generator, volumes: float = 1e4) -> Case:
    """2 to 20 Gaussians in 2 to 50 dimensions, whose volumes span a factor of ``volumes``, and widths 30 at most."""
    dim, modes = whole_number(rng, 2, 50), whole_number(rng, 2, 20)
    narrowing = min(volumes ** (1 / dim), 30.0) ** -np.r_[0, 1, rng.random(modes - 2)]
    sds = narrowing[:, None] * np.exp(rng.uniform(-0.3, 0.3, dim))
    return _gaussians(rng, _means(rng, modes, dim), sds, rng.dirichlet(np.full(modes, 3.0)))


def needles(rng: np.random.Generator) -> Case:
    """``unequal`` with volumes that span 10¹²: in many dimensions, beyond any search by values and gradients."""
    return unequal(rng, 1e12)


def nested(rng: np.random.Generator) -> Case:
    """1 to 3 slabs in 2 to 20 dimensions, each with a spike 3 to 30 times narrower that holds 10% to 90% of its mass.

    Seen from its slab's centre, the ball in which a spike dominates fills a thousandth of the directions or more.
    """
    dim, slabs = whole_number(rng, 2, 20), whole_number(rng, 1, 3)
    means, ratio = _means(rng, slabs, dim), np.exp(rng.uniform(math.log(3), math.log(30), (slabs, 1)))
    ball = np.sqrt(2 * dim * np.log(ratio)) / ratio
    offset = rng.uniform(0.3, 1, (slabs, 1)) * np.minimum(ball * 100 ** (1 / (dim - 1)), math.sqrt(dim))
    direction = rng.normal(size=(slabs, dim))
    spikes = means + offset * direction / np.linalg.norm(direction, axis=1, keepdims=True)
    weights, share = rng.dirichlet(np.full(slabs, 3.0)), rng.uniform(0.1, 0.9, slabs)
    sds = np.r_[np.ones((slabs, 1)), 1 / ratio] * np.ones(dim)
    return _gaussians(rng, np.r_[means, spikes], sds, np.r_[weights * (1 - share), weights * share])


def skewed(rng: np.random.Generator) -> Case:
    """1 to 12 modes in 2 to 30 dimensions, each a product of sinh-arcsinh densities (Jones and Pewsey 2009), bent."""
    dim, modes = whole_number(rng, 2, 30), whole_number(rng, 1, 12)
    turn, means = rotation(rng, dim), torch.tensor(_means(rng, modes, dim))
    sds = torch.tensor(np.exp(rng.uniform(-1, 0, dim) + rng.uniform(-1, 1, (modes, 1)) / dim))
    skews = torch.tensor(rng.uniform(-1, 1, (modes, dim)) * min(0.8, 1.5 / math.sqrt(dim)))
    bends = torch.tensor(np.c_[np.zeros(modes), rng.uniform(-0.4, 0.4, modes), np.zeros((modes, dim - 2))])
    cosh, sinh, constants = skews.cosh(), skews.sinh(), -sds.log().sum(1) - dim / 2 * math.log(2 * math.pi)

    def log_parts(x: Tensor) -> Tensor:
        u = ((x @ turn)[:, None] - means) / sds
        u = u - bends * u[..., :1].square()  # a shear, which keeps volume
        root = (1 + u.square()).sqrt()
        normal = u * cosh - root * sinh  # sinh(asinh u - skew)
        return ((cosh - u / root * sinh).log() - normal.square() / 2).sum(2) + constants

    return _mixture(rng, log_parts, dim, rng.dirichlet(np.full(modes, 3.0)))


def _means(rng: np.random.Generator, modes: int, dim: int) -> np.ndarray:
    """At 0.6 to 3 times the spread of the default start, N(0, 5²)."""
    return rng.normal(size=(modes, dim)) * math.exp(rng.uniform(math.log(3), math.log(15)))


def _gaussians(rng: np.random.Generator, means: np.ndarray, sds: np.ndarray, weights: np.ndarray) -> Case:
    dim = means.shape[1]
    turn, precisions, pulls = rotation(rng, dim), torch.tensor(sds**-2).T, torch.tensor(means / sds**2).T
    constants = torch.tensor(-(np.log(sds) + (means / sds) ** 2 / 2).sum(1) - dim / 2 * math.log(2 * math.pi))

    def log_parts(x: Tensor) -> Tensor:
        y = x @ turn
        return y @ pulls - y.square() @ precisions / 2 + constants

    return _mixture(rng, log_parts, dim, weights)


def _mixture(rng: np.random.Generator, log_parts: Callable[[Tensor], Tensor], dim: int, weights: np.ndarray) -> Case:
    """A fifth of them hide their gradient."""
    masses, hidden = torch.tensor(weights), rng.random() < 0.2

    def log_joint(x: Tensor) -> Tensor:
        return log_parts(x.detach() if hidden else x) + masses.log()

    return Case(
        lambda x: log_joint(x).logsumexp(1),
        {"dim": dim},
        dim,
        len(masses),
        0.0,
        masses,
        lambda x: log_joint(x).softmax(1),
    )
