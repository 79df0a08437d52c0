"""Fitting each group's Gaussian to HMC's recent draws, and the transform under which Gaussians fit them best."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from ...mixtures.fisher import fit_fisher
from ...mixtures.low_rank import LowRank
from ...transforms.transform import Transform, carried, carried_gradients
from ..transforms.fit_bending import fit_bending
from ..transforms.fit_rescaling import fit_rescalings

ROWS, ELEMENTS = 4096, 2**22  # the most that transforms are fitted to
WORTHWHILE, REFIT = (
    0.85,
    0.95,
)  # the share of the cost to come under: for a first transform, which takes time; and later


class Pool(NamedTuple):
    """Draws and their gradients, ``[K, n, draws, dim]`` each."""

    x: Tensor
    gradient: Tensor

    def under(self, before: Transform, after: Transform) -> "Pool":
        if before is after or not (before or after):
            return self
        x = carried(self.x, before, after)[0]
        return Pool(x, carried_gradients(x, self.gradient, before, after))


def fitted(pool: Pool, before: LowRank, generator: Generator) -> LowRank:
    """Fit to draws and their gradients. The mean x̄ + Σḡ is exact for a Gaussian, and ḡ is 0 for any target."""
    x, gradient = (each.flatten(1, 2) for each in pool)
    mean, pull = x.mean(1), gradient.mean(1)
    fit = fit_fisher(x - mean[:, None], gradient - pull[:, None], before, generator)
    shift = fit.spread(torch.arange(len(fit), device=x.device), pull)
    # At a wall ḡ is not 0, and may be large; the noise that this removes is a small part of an sd.
    limit = 4 * x.std(1) / math.sqrt(x.shape[1] / 4)
    return fit.replace(means=mean + shift.clamp(-limit, limit))


def better_transform(
    pool: Pool, current: Transform, fit: LowRank, generator: Generator
) -> tuple[Transform, float] | None:
    """The best transform by a third of the chains, of those fitted to the rest, and its cost over ``current``'s."""
    every = math.ceil(max(pool.x[..., 0].numel() / ROWS, pool.x.numel() / ELEMENTS))
    parts = (each.flip(2)[:, :, ::every].tensor_split([2 * each.shape[1] // 3], 1) for each in pool)
    train, held_out = map(Pool._make, zip(*parts, strict=True))
    if not (candidates := list(_candidates(train, current))):
        return None
    costs = [
        _cost(held_out.under(current, each), fitted(train.under(current, each), fit, generator))
        for each in (current, *candidates)
    ]
    ratio, best = (torch.stack(costs[1:]) / costs[0]).nan_to_num(torch.inf).min(0)
    return (candidates[int(best)], float(ratio)) if ratio < (REFIT if current else WORTHWHILE) else None


def _cost(pool: Pool, fit: LowRank) -> Tensor:
    """The leapfrog steps that an independent draw takes, up to a factor.

    In the fit's whitened frame, λ = sd(y) sd(gradient) is a coordinate's width over its width given the others. The
    length of a trajectory goes as the root of the largest, and the step size as (Σ λ²)^(-1/4).
    """
    x, gradient = (each.flatten(1, 2) for each in pool)
    wide = fit.stretched((x - fit.means[:, None]) / fit.scales[:, None], -0.5).var(1)
    squares = wide * fit.stretched(gradient * fit.scales[:, None], 0.5).var(1)
    return (squares.amax(1) * squares.sum(1)).log().mean().div(4).exp()


def _candidates(pool: Pool, current: Transform) -> Iterator[Transform]:
    plain = pool.under(current, Transform())
    bending = fit_bending(plain.x.flatten(0, 2))
    for rescaling in fit_rescalings(*(each.flatten(0, 2) for each in plain)):
        yield Transform(None, rescaling)
    if bending is not None:
        yield (alone := Transform(bending))
        for rescaling in fit_rescalings(*(each.flatten(0, 2) for each in pool.under(current, alone))):
            yield Transform(bending, rescaling)
