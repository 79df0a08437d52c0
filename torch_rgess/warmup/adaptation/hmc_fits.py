"""Fitting each group's Gaussian to HMC's recent draws, and the transform under which Gaussians fit them best."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from ...mixtures.fisher import fit_fisher
from ...mixtures.low_rank import LowRank
from ...targets.density import Density
from ...transforms.transform import IDENTITY, Transform, carried, carried_gradients
from ..transforms.fit_bending import fit_bending
from ..transforms.fit_rescaling import fit_rescalings

ROWS, ELEMENTS = 4096, 2**22  # the most that transforms are fitted to
OVERHEAD = 0.12  # the time that a rescaling adds to a step, or a bending of one generation
RISK = 0.4  # added for any transform, since it may hold a chain in a tail that no draw has shown
WORTHWHILE = 0.88  # the share of the cost that a change must come under


class Pool(NamedTuple):
    """Draws, their gradients and their log-densities, ``[K, n, draws, ...]`` each."""

    x: Tensor
    gradient: Tensor
    log_p: Tensor

    def under(self, before: Transform, after: Transform) -> "Pool":
        if before is after or not (before or after):
            return self
        x, change = carried(self.x, before, after)
        return Pool(x, carried_gradients(x, self.gradient, before, after), self.log_p + change)


def fitted(pool: Pool, before: LowRank, generator: Generator) -> LowRank:
    """Fit to draws and their gradients. The mean x̄ + Σḡ is exact for a Gaussian, and ḡ is 0 for any target."""
    x, gradient = (each.flatten(1, 2) for each in pool[:2])
    mean, pull = x.mean(1), gradient.mean(1)
    fit = fit_fisher(x - mean[:, None], gradient - pull[:, None], before, generator)
    shift = fit.spread(torch.arange(len(fit), device=x.device), pull)
    # At a wall ḡ is not 0, and may be large; the noise that this removes is a small part of an sd.
    limit = 4 * x.std(1) / math.sqrt(x.shape[1] / 4)
    return fit.replace(means=mean + shift.clamp(-limit, limit))


def better_transform(
    pool: Pool, fit: LowRank, density: Density, generator: Generator
) -> tuple[Transform, float] | None:
    """The best transform by a third of the chains, of those fitted to the rest, and its cost over the present one's."""
    every, current = (
        math.ceil(max(pool.x[..., 0].numel() / ROWS, pool.x.numel() / ELEMENTS)),
        density.coordinates.transform,
    )
    parts = (each.flip(2)[:, :, ::every].tensor_split([2 * each.shape[1] // 3], 1) for each in pool)
    train, held_out = map(Pool._make, zip(*parts, strict=True))

    def judged(transform: Transform) -> tuple[Transform, float]:
        cost = _cost(held_out.under(current, transform), fitted(train.under(current, transform), fit, generator))
        layers = (transform.rescaling is not None) + (
            0 if transform.bending is None else (2 + transform.bending.depth) / 3
        )
        return transform, float(cost.nan_to_num(torch.inf)) * (1 + OVERHEAD * layers + RISK * bool(transform))

    def rescaled(outer: Transform) -> list[tuple[Transform, float]]:
        z, gradient = (each.flatten(0, 2) for each in train.under(current, outer)[:2])
        fits = fit_rescalings(z, gradient, lambda at: density.changed(transform=outer).with_gradient(at)[1])
        return [judged(replace(outer, rescaling=each)) for each in fits]

    candidates, bending = rescaled(IDENTITY), fit_bending(current.forward(train.x.flatten(0, 2))[0])
    if not (candidates or bending or current):
        return None
    candidates.append(plain := judged(IDENTITY))
    if bending is not None:
        candidates.append(bent := judged(Transform(bending)))
        candidates += rescaled(bent[0]) if bent[1] < plain[1] else []
    (best, cost), present = min(candidates, key=lambda pair: pair[1]), (judged(current) if current else plain)[1]
    return (best, cost / present) if cost < WORTHWHILE * present else None


def _cost(pool: Pool, fit: LowRank) -> Tensor:
    """The leapfrog steps that an independent draw takes, up to a factor.

    In the fit's whitened frame, λ = sd(y) sd(gradient) is a coordinate's width over its width given the others. The
    length of a trajectory goes as the root of the largest, and the step size as (Σ λ²)^(-1/4). However long it is, it
    changes the log-density by a variance of only dim/2, so a wider one takes several.
    """
    x, gradient = (each.flatten(1, 2) for each in pool[:2])
    wide = fit.stretched((x - fit.means[:, None]) / fit.scales[:, None], -0.5).var(1)
    squares = wide * fit.stretched(gradient * fit.scales[:, None], 0.5).var(1)
    trajectories = 1 + pool.log_p.flatten(1).var(1) / (fit.dim / 2)
    return ((squares.amax(1) * squares.sum(1)).log() / 4 + trajectories.log()).mean().exp()
